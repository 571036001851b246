"""Refines the most promising geometry until the tolerance is met, or until it is clear that it will not
be."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.errors import OverBudget
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import Quantities
from fpsolver.pde.accuracy.levels import Assessment, Levels
from fpsolver.pde.accuracy.outcome import Level, Outcome, transient
from fpsolver.pde.analyses import stationary
from fpsolver.pde.geometry.candidates import Geometry, geometries, long_run_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.stepper import InexactSteps
from fpsolver.status import Stop

# The mass absorbed so far is reported at this many times at least.
_PASSAGE_TIMES = 50
_MOST_ROUNDS = 150
# No other geometry is made while the first has less than this work in prospect: about a tenth of a second.
_WORK_FOR_A_RIVAL = 2e8
# Means can converge on a fixed box that does not resolve the law. It is tried if a solve is under this work.
_WORK_TO_TRY = 5e7
# Another geometry takes over once its prospect is under this share of that of the one at hand.
_TAKE_OVER = 0.5
# Paths are considered once the grid needs this much more work, about three seconds' worth; and they are
# chosen if they need less than this share of it.
_WORK_TO_CONSIDER_PATHS, _PATH_SHARE = 5e9, 0.25
# Where the tolerance is out of reach even at the full order, only this share of the budget goes on a better
# value.
_HOPELESS_SHARE = 0.1


class Obstacle(NamedTuple):
    reason: Stop
    text: str


@dataclass(frozen=True)
class Target:
    """What is asked for. `atol` is one number, or a function from the `Quantities` to one for each.

    `room` widens the box by so many deviations, for a control that is going to change. With `fixed_first`, a
    fixed box that cannot resolve the law is tried even where that is dear.
    """

    rtol: float
    atol: float | Callable[[Quantities], Array]
    scheme: str
    points: tuple[int, ...] | None = None
    stationary: bool = False
    times: tuple[float, ...] = ()
    room: float = 0.0
    fixed_first: bool = False


class Refiner:
    """The search for a grid on which every quantity has error <= atol + rtol |value|."""

    slice_order: int | None = None

    def __init__(self, problem: Problem, control: Array, target: Target, budget: Budget) -> None:
        self.problem, self.target, self.budget = problem, target, budget
        if target.stationary:
            stationary.require_autonomous(problem, control)
        self.control = control[:1] if target.stationary else control
        count = len(control) * math.ceil(_PASSAGE_TIMES / len(control)) * bool(problem.absorbing_walls)
        passage_times = np.linspace(0, problem.horizon, 1 + count * (not target.stationary))[1:]
        self.quantities = Quantities(problem, target.times, passage_times.tolist())
        self.on_progress: Callable[[Grid, Assessment | None], object] = lambda grid, best: None
        # The work that paths would need to meet the tolerance; asked for only once the grid looks dear.
        self.path_work: Callable[[], float] = lambda: math.inf
        self.best: Assessment | None = None
        self.obstacle: Obstacle | None = None

    @cached_property
    def _long_run(self) -> tuple[Geometry, Array]:
        return long_run_geometry(self.problem, self.control, self.target.scheme, self.target.rtol)

    def candidates(self) -> Iterable[Geometry]:
        problem, target = self.problem, self.target
        if target.stationary:
            return [self._long_run[0]]
        return geometries(
            problem, self.control, target.scheme, target.rtol, room=target.room, follow=target.points is None
        )

    def propagator(self, grid: Grid, intervals: int, stops: Array) -> Propagator:
        return Propagator(self.problem, grid, intervals, self.budget, stops)

    def outcome(self, propagator: Propagator) -> Outcome:
        if not self.target.stationary:
            return transient(propagator, self.control, self.quantities)
        return stationary.limit(
            propagator, self.control, self.quantities, self._long_run[1], self.target.rtol
        )

    def _solve(self, grid: Grid) -> Level:
        self.on_progress(grid, self.best)
        spent = self.budget.spent
        propagator = self.propagator(
            grid, len(self.control), np.append(self.quantities.times, self.quantities.passage_times)
        )
        outcome = self.outcome(propagator)
        steps = InexactSteps() if self.target.stationary else propagator.stepper.inexact_steps
        return Level(grid, outcome, self.budget.spent - spent, steps)

    def tolerances(self, values: Array) -> Array:
        atol = self.target.atol
        return self.quantities.tolerances(
            values, self.target.rtol, atol(self.quantities) if callable(atol) else atol
        )

    def run(self, candidates: Iterable[Geometry] | None = None) -> "Refiner":
        """Leaves the `best` assessment, and any `obstacle` that stopped it short of the tolerance."""
        self.obstacle = self._raced(candidates or self.candidates())
        return self

    def _raced(self, candidates: Iterable[Geometry]) -> Obstacle | None:
        entrants = (
            Levels(g, self._solve, self.tolerances, self.target.points, self.slice_order) for g in candidates
        )
        racing = [levels := next(entrants)]
        for _ in range(_MOST_ROUNDS):
            racing += entrants if self._prospect(levels) > _WORK_FOR_A_RIVAL else []
            if len(racing) > 1 or levels not in racing:
                prospects = [self._prospect(each) * (_TAKE_OVER if each is levels else 1) for each in racing]
                levels = racing[int(np.argmin(prospects))]
            try:
                reason = self._giving_up(levels) or levels.advance()
                text = reason.value if reason else ""
            except OverBudget as limit:
                reason, text = limit.reason, f"a finer grid is over budget: {limit}"
            except KeyboardInterrupt:
                reason, text = Stop.INTERRUPT, Stop.INTERRUPT.value
            self._keep(levels.assessment)
            if levels.converged:
                return None
            if reason:
                racing.remove(levels)
                if not racing or reason in (Stop.SECONDS, Stop.INTERRUPT, Stop.PATHS_ARE_CHEAPER):
                    return Obstacle(reason, text)
        return Obstacle(Stop.ROUNDS, Stop.ROUNDS.value)

    def _prospect(self, levels: Levels) -> float:
        """The work that it may take to finish, and what has been spent in vain, which bodes ill.

        One solve already shows the error of the box and the cap, which is huge in a frame that does not suit.
        Until three give a whole estimate, it may also take a grid that resolves the law itself.
        """
        cheap = self.target.fixed_first or levels.geometry.first_work < _WORK_TO_TRY
        hopeful = levels.assessment or (cheap and not levels.geometry.box.frame)
        resolving = 0 if hopeful else levels.geometry.resolving_work
        return max(levels.remaining_work, levels.work_to_divide(levels.truncation), resolving) + levels.wasted

    def _giving_up(self, levels: Levels) -> Stop | None:
        remaining, budget = levels.remaining_work, self.budget
        if remaining > min(_WORK_TO_CONSIDER_PATHS, budget.left) and self.path_work() < min(
            _PATH_SHARE * remaining, budget.left
        ):
            return Stop.PATHS_ARE_CHEAPER
        if levels.assessment:
            hopeless = remaining > 2 * budget.left and levels.next_work > _HOPELESS_SHARE * budget.work
            budget.require(remaining if hopeless else levels.next_work)
        return None

    def _keep(self, assessment: Assessment | None) -> None:
        """A later assessment replaces the best unless its error is clearly larger."""
        if assessment and np.isfinite(assessment.outcome.values[self.quantities.costs]).all():
            best = self.best
            if (
                not best
                or assessment.excess.max() <= 1
                or assessment.errors[best.worst] < 2 * best.errors[best.worst]
            ):
                self.best = assessment
