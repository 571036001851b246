"""The goals of a search on one grid, for points near the one that the grid was judged for."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.differences import differenced
from fpsolver.control.judge import Judgement
from fpsolver.control.space import SearchSpace
from fpsolver.core.inputs import Inputs
from fpsolver.core.readings import FIRST_CONSTRAINT, Weighing, cost_alone
from fpsolver.errors import InputError, OverBudget
from fpsolver.pde.analyses.analysis import Analysis, displacements
from fpsolver.pde.analyses.reduction import reduced
from fpsolver.pde.analyses.solution import displaced_share
from fpsolver.pde.coupling.propagator import propagator_for
from fpsolver.pde.geometry.adapting import adapted
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.quadrature import Quadrature
from fpsolver.pde.stepping.stepper import SETUP_WORK

# A trial control that takes this many times the usual work is given up.
WILDEST_TRIAL = 20
# A control is off its geometry once the box and the cap displace this many times more than they did under the
# control that it was made for, and more than is allowed.
_OUTGROWN = 4.0
# Implicit steps are halved, so many times at most, while the cost changes by this share of the tolerance.
_MOST_HALVINGS, _STEP_SHARE = 6, 0.01
Solved = TypeVar("Solved")


class WorkingGrid:
    """A `Model` on one grid of a judgement, or on the like of it where the structural parameters differ.

    It has no value at a point whose law leaves the geometry, or that takes far more work than the first.
    `allowed` is the relative error that the box and the cap may add.
    """

    def __init__(
        self, judgement: Judgement, grid: Grid, space: SearchSpace, budget: Budget, allowed: float
    ) -> None:
        self._posed = judgement.system
        self._analysis = analysis = judgement.refined.analysis
        self._propagator = _with_enough_steps(analysis, grid, budget)
        self._structural = structural = self._posed.inputs.structural
        # A difference needs the same steps on its two sides.
        self._quadrature = None if structural.size else Quadrature.if_cheaper(self._propagator)
        self._model = differenced(self._adjoint, self._goals, space, structural)
        self._allowed = allowed
        self._usual_work = math.inf

        # The constraints are shifted to their judged values, which undoes the error of a coarser grid.
        judged = judgement.best.values[analysis.layout.goals]
        self._shifts = np.zeros(len(judged))
        if len(judged) > FIRST_CONSTRAINT and (here := self._adjoint(judgement.point, cost_alone)):
            self._shifts[FIRST_CONSTRAINT:] = (judged - here[0])[FIRST_CONSTRAINT:]

    def __call__(self, point: Array, weighing: Weighing) -> tuple[Array, Array] | None:
        found = self._model(point, lambda goals: weighing(goals + self._shifts))
        return found and (found[0] + self._shifts, found[1])

    def _goals(self, point: Array) -> Array | None:
        return self._guarded(point, Propagator.goals)

    def _adjoint(self, point: Array, weighing: Weighing) -> tuple[Array, Array] | None:
        return self._guarded(
            point, lambda own, inputs: (self._quadrature or own).differentiate(inputs, weighing)
        )

    def _propagator_at(self, point: Array) -> Propagator | None:
        own, analysis = self._propagator, self._analysis
        if np.array_equal(point[self._structural], self._posed.inputs.vector[self._structural]):
            return own
        system = self._posed.at(point)
        system = reduced(system) if own.system.inputs.derived else system
        if system.symbols != own.system.symbols or not (grid := adapted(own.grid, own.system, system)):
            return None
        stops = analysis.stops * system.horizon / own.system.horizon if analysis.is_sliced(grid) else ()
        return propagator_for(system, grid, own.budget, stops)

    def _guarded(self, point: Array, solve: Callable[[Propagator, Inputs], Solved]) -> Solved | None:
        budget = self._propagator.budget
        first = math.isinf(self._usual_work)
        spent = budget.spent
        try:
            with budget.at_most(WILDEST_TRIAL * self._usual_work):
                if (propagator := self._propagator_at(point)) is None:
                    return None
                solved = solve(propagator, propagator.system.inputs.with_vector(point))
        except (OverBudget, InputError):
            if first:
                raise
            budget.require(WILDEST_TRIAL * self._usual_work)
            return None

        truncation = displaced_share(propagator.grid, displacements(propagator, propagator.last_integrals))
        if first:
            spared = propagator.prepaid + SETUP_WORK * bool(self._structural.size)
            self._usual_work = budget.spent - spent + spared
            self._allowed = max(_OUTGROWN * truncation, self._allowed)
        return solved if truncation <= self._allowed else None


def _with_enough_steps(analysis: Analysis, grid: Grid, budget: Budget) -> Propagator:
    """Return a propagator whose implicit steps, if it takes any, are short enough.

    In one state a judgement may cross time exactly, and then says nothing of the steps that a gradient takes.
    Slices of time are those of the judgement, whose stops may have made them far shorter than the fewest.
    """
    system, stops = analysis.system, analysis.stops if analysis.is_sliced(grid) else ()
    propagator = propagator_for(system, grid, budget, stops)
    if len(grid.axes) > 1:
        return propagator
    cost = propagator.cost(system.inputs)
    _, implicit_steps = propagator.stepper.inexact_steps
    for _ in range(_MOST_HALVINGS if implicit_steps else 0):
        grid = replace(grid, time_factor=2 * grid.time_factor)
        finer = propagator_for(system, grid, budget, stops)
        change = abs(cost - (cost := finer.cost(system.inputs)))
        if change <= _STEP_SHARE * analysis.target.rtol * abs(cost):
            break
        propagator = finer
    return propagator
