"""The layer below `evaluate` and `solve`: one grid, with no error estimate."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control, as_problem, as_settings, require_cost_to_go
from fpsolver.api.keywords import DiscretiseSettings, taking
from fpsolver.arrays import Array
from fpsolver.budget import Budget, refusing
from fpsolver.control.paper.intervals import Intervals
from fpsolver.core.readings import FIRST_CONSTRAINT, cost_alone
from fpsolver.errors import InputError, OverBudget, require_size
from fpsolver.files.folders import Place
from fpsolver.pde.coupling.march import Slicing
from fpsolver.pde.coupling.propagator import propagator_for
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.problem.problem import Problem, system_of
from fpsolver.runtime.threads import computing
from fpsolver.settings import DISCRETISE


class Discretisation:
    """A problem on one grid. `axes` holds each state's nodes, and mass is density times `volumes`.

    A control is accepted in every form that `evaluate` takes. Make one with `discretise`.
    """

    def __init__(
        self, problem: Problem, grid: Grid, memory: float, cuts: Sequence[float] | Array = ()
    ) -> None:
        self.problem = problem
        self.axes = {axis.name: axis.nodes for axis in grid.axes}
        self.shape = grid.shape
        self._system = system_of(problem)
        self._grid = grid
        self._memory = memory
        self._cuts = cuts
        self._of_thread: dict[int, Intervals] = {}

    @property
    def volumes(self) -> Array:
        return self._grid.cells

    def _count(self, control: Array) -> int:
        return len(control) - self.problem.controls.linear

    def _intervals(self, control: Array) -> Intervals:
        """Return this thread's own solver for a control, because it works in place. Only the last is kept."""
        thread = threading.get_ident()
        if thread not in self._of_thread or self._of_thread[thread].count != self._count(control):
            try:
                budget = Budget(memory=self._memory)
                self._of_thread[thread] = Intervals(
                    self._system.under(control), self._grid, budget, self._cuts
                )
            except OverBudget as limit:
                raise InputError(f"grid = {self._grid}: {limit}; give fewer points, or raise it") from None
        return self._of_thread[thread]

    def times(self, control: Any = None) -> Array:
        """Return the ends of the control's intervals, at which `forward` and `backward` hold their values."""
        return np.linspace(0, self.problem.horizon, self._count(as_control(self.problem, control)) + 1)

    @computing()
    def generator(self, t: float = 0.0, u: Any = None) -> Any:
        """Return L(t, u) as a SciPy sparse matrix on the nodes in C order. Masses move by its transpose.

        With a refractory time, the places of the mass that waits follow those of the nodes.
        """
        if self._system.coupling:
            raise InputError("generator is not supported where a population reads its own law; use forward")
        controls = self.problem.controls
        held = replace(controls, ramps=None).checked(None if u is None else np.reshape(u, (1, -1)), 1.0)[:1]
        value = held.repeat(1 + controls.linear, axis=0)
        propagator = self._intervals(controls.guess).propagator
        propagator.stepper.load(propagator.instant(t).under(self._system.steered_by(value)))
        return propagator.stepper.matrix()

    @computing()
    def forward(self, control: Any = None) -> Array:
        """Return the density at the `times`, with the shape (intervals + 1, *shape)."""
        values = as_control(self.problem, control)
        intervals = self._intervals(values)
        landed = partial(intervals.propagator.stepper.exits.landed, keep_moments=True)
        mu = intervals.propagator.initial()
        at_ends = np.empty((intervals.count + 1, *self.shape))
        at_ends[0] = landed(mu)
        for k, pieces in enumerate(intervals.stretches(values)):
            intervals.across(pieces, mu)
            at_ends[k + 1] = landed(mu)
        at_ends /= self.volumes
        return at_ends

    @computing()
    def backward(self, control: Any = None) -> Array:
        """Return the cost-to-go at the `times`. `Fields` says what that is for a cost not linear in the
        law."""
        require_cost_to_go(self._system, "backward")
        values = as_control(self.problem, control)
        intervals = self._intervals(values)
        mu = intervals.propagator.initial()
        at_ends = np.empty((intervals.count + 1, *self.shape))
        stretches = intervals.stretches(values)
        for k, value in enumerate(intervals.costs_to_go(values)):
            at_ends[k] = intervals.propagator.grid.inner(value.function(mu))
            if k < intervals.count and not self._system.readings.terminal.linear:
                intervals.across(stretches[k], mu)
        return at_ends

    @computing()
    def cost(self, control: Any = None) -> float:
        """Return the total cost, by one solve."""
        values = as_control(self.problem, control)
        return self._intervals(values).propagator.cost(self._system.steered_by(values))

    @computing()
    def cost_and_gradient(self, control: Any = None) -> tuple[float, Array]:
        """Return the total cost, and its exact derivative on this grid in each entry of the control."""
        values = as_control(self.problem, control)
        propagator = self._intervals(values).propagator
        goals, gradient = propagator.differentiate(self._system.steered_by(values), cost_alone)
        return float(goals[:FIRST_CONSTRAINT].sum()), gradient.reshape(values.shape)

    def __repr__(self) -> str:
        return f"Discretisation({' x '.join(self.axes)} on {self._grid} points)"


@taking(DISCRETISE)
def discretise(
    problem: Problem | Place,
    control: Any = None,
    *,
    time_factor: float = 1.0,
    **settings: Unpack[DiscretiseSettings],
) -> Discretisation:
    """Return the problem on a box that holds the law under `control`, to about `rtol`.

    `time_factor` multiplies the number of time steps. Walls that move are held at their places of t = 0.
    """
    problem = as_problem(problem)
    chosen = as_settings(problem, settings, DISCRETISE)
    require_size("time_factor", time_factor)
    if time_factor < 1:
        raise InputError(f"time_factor = {time_factor:g} would be unstable; give 1 or more")
    with computing(), refusing("discretise"):
        system = system_of(problem).under(as_control(problem, control))
        grid = fixed_geometry(system, chosen.scheme, chosen.rtol).grid(points=chosen.grid)
        slicing = Slicing(chosen.rtol or chosen.atol)
        if system.coupling:
            propagator_for(system, grid, chosen.budget(), slicing=slicing)
    grid = replace(grid, time_factor=time_factor, slice_factor=time_factor)
    return Discretisation(problem, grid, 1e9 * chosen.max_memory, slicing.cuts)
