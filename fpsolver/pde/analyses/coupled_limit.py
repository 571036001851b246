"""The limit of a coupled law. There may be several or none, so the law is followed there from its start."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.system import System
from fpsolver.errors import NoSolution
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.solution import ALIASING, Part, Passage, Solution, Source, TimeSteps
from fpsolver.pde.analyses.stationary import DIRECT_STATES, Stationary, forgets_its_start, ramp
from fpsolver.pde.coupling.march import March, Slicing
from fpsolver.pde.coupling.mean_field import MeanField
from fpsolver.pde.coupling.rest import Frozen, Rest
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.status import Stop

# The first run has this share of the horizon. Each later one doubles the time, in so many slices or more.
_FIRST_RUN, _MOST_RUNS, _RUN_SLICES = 1 / 4, 32, 2
# Distances between laws are shares of the mass. A state of rest is sought once a run moves less than the
# first, and is reached within the second. Along a neutral direction a run may still move the third.
_SLOW, _ARRIVED, _CREEPING = 0.02, 1e-5, 1e-3
# A motion that keeps this share of itself from one run to the next does not die out exponentially.
_LASTING = 0.6
# A law that hardly moves in a run of so many slices is at a phase transition, or too near to one.
_MOST_SLOW_SLICES = 2000
# What is left to go is at most so many times the last change, even where the law nears its limit as t^-1/2.
_TO_COME = 3.0
# A limit is disturbed by the first share, and is unstable if the law then ends the second away.
_KICK, _ELSEWHERE = 1e-3, 0.05
# The law oscillates once a run has so many turns, and their swing is within this share of the last run's.
_TURNS, _SAME_SWING = 16, 0.1
# A law with a conserved quantity is looked ahead so many times its past, or round-off would wear that away.
_AHEAD = 100.0
# A pull along a neutral direction is the model's own if it is over round-off, and changes by less than this
# factor between so many grids and two boxes.
_LEAST_PULL, _SAME_PULL, _PULLING_GRIDS = 1e-11, 1.5, 3
# Courses are compared so many times in each run.
_COMPARED_TIMES = 16
# Its slices are chosen for accuracy, so each piece takes one implicit step.
_NO_IMPLICIT_RATE = 1e-30


class CoupledLimit(Stationary):
    """Marches in ever longer runs until Newton's method finds a state of rest close by."""

    def __init__(self, system: System, target: Target) -> None:
        if system.loses_mass:
            raise system.refusal(
                "stationary is not supported where a population reads its own law and loses mass for good; "
                "evaluate at a long horizon, or give the wall a reset"
            )
        super().__init__(system, target)
        self._is_stable = False
        self._pulls: list[tuple[Grid, float]] = []

    def propagator(self, grid: Grid, budget: Budget, stops: Sequence[float] | Array = ()) -> Propagator:
        return Propagator(
            self.system, replace(grid, slice_factor=grid.slice_factor * _NO_IMPLICIT_RATE), budget
        )

    def read(self, propagator: Propagator) -> Solution:
        self._require_no_pull()
        approach = _Approach(self, propagator)
        solution = approach.limit()
        self._pulls.append((propagator.grid, approach.pull))
        self._require_no_pull()
        solution.passage = approach.passage()
        solution.steps = TimeSteps(sliced=True)
        solution.doubts[ALIASING] += math.inf if approach.blind else 0
        if not self._is_stable:
            approach.require_stable(solution.masses)
            self._is_stable = True
        solution.overhead = approach.march.overhead
        return solution

    def _require_no_pull(self) -> None:
        """Tell a law that creeps too slowly to follow from one that only the errors of a grid move."""
        grids, pulls = [grid for grid, _ in self._pulls], [pull for _, pull in self._pulls]
        boxes = {tuple((axis.lower, axis.upper) for axis in each.axes) for each in grids}
        closed = all(math.isfinite(end) for state in self.system.states for end in state.ends)
        varied = len({each.shape for each in grids}) >= _PULLING_GRIDS and (closed or len(boxes) > 1)
        if varied and _LEAST_PULL < max(pulls) < _SAME_PULL * min(pulls):
            raise NoSolution(Stop.UNSETTLED.value, Stop.UNSETTLED)


class _Reached(NamedTuple):
    """The law after one run, and how far that run has moved its mass."""

    solution: Solution
    moved: float


def _dies_out(reached: list[_Reached]) -> bool:
    """Return whether the runs slow down as they do near a firm state of rest, and not in a bottleneck.

    Each is twice as long as the one before, so an exponential approach squares its fall.
    """
    *_, before, last = _SLOW, *(each.moved for each in reached)
    return last**3 <= _TO_COME * _ARRIVED * before**2


class _Approach:
    """The way to the limit on one grid."""

    def __init__(self, analysis: CoupledLimit, propagator: Propagator) -> None:
        self._analysis = analysis
        self._propagator = propagator
        self._system = analysis.system
        self._grid = grid = propagator.grid
        self._mean_field = MeanField(propagator.stepper)
        self._factor = round(grid.slice_factor / _NO_IMPLICIT_RATE)
        slicing = Slicing(analysis.slicing.rtol / self._factor**4)
        self.march = March(self._mean_field, propagator.initial(), slicing)
        self._forgets = forgets_its_start(self._system, grid)
        self._t = self.pull = 0.0
        self.blind = any(pair.blind for pair in self._mean_field.pairs)

    def _measured(self, mu: Array, averages: Array) -> Solution:
        self._mean_field.load(averages)
        return self._analysis.measured(self._propagator, self._grid.copy(mu))

    def _run(self, length: float) -> Array:
        """March on, and return the course of the averages in their sizes, with a row for each slice."""
        march, count = self.march, _RUN_SLICES * self._factor
        first = len(march.slices)
        starts = self._t + length * np.arange(count) / count
        march.over(
            Schedule.joined([Schedule.of_slice(self._system, self._grid, t, length / count) for t in starts])
        )
        march.mu /= march.mu.sum()
        self._t += length
        return np.array([each.gist for each in march.slices[first:]]) / march.sizes

    def _frozen(self, averages: Array) -> Frozen:
        return Frozen(self._mean_field, averages, math.inf if self._forgets else _AHEAD * self._t)

    def _rest(self, mu: Array, averages: Array) -> Rest:
        if len(self._grid.axes) > DIRECT_STATES:
            return Rest(mu, averages, True)
        return self._frozen(averages).rest(mu, self._mean_field.spread(self.march.sizes))

    def limit(self) -> Solution:
        march, began, swing = self.march, self._t, 0.0
        reached: list[_Reached] = []
        for _ in range(_MOST_RUNS):
            before = march.mu.copy()
            course = self._run(self._t - began or _FIRST_RUN * self._system.horizon)
            swing = self._swing(course, swing)
            if (moved := float(np.abs(march.mu - before).sum())) > _SLOW:
                reached = []
                continue
            averages = march.slices[-1].final
            reached.append(_Reached(self._measured(march.mu, averages), moved))
            rest = self._rest(march.mu, averages)
            near = np.abs(rest.mu - march.mu).sum() < _ARRIVED
            if near and (self._creeps(reached) if rest.neutral else _dies_out(reached)):
                return self._polished(rest, reached)
            if len(course) > _MOST_SLOW_SLICES * self._factor:
                break
        raise NoSolution(f"{Stop.UNSETTLED.value}, even by t = {self._t:.3g}", Stop.UNSETTLED)

    def _swing(self, course: Array, before: float) -> float:
        """Return how far the averages have swung in a run, unless that shows that they never stop."""
        widest = course[:, np.ptp(course, axis=0).argmax()]
        swing = float(np.ptp(widest))
        crossings = np.count_nonzero(np.diff(widest > widest.min() + swing / 2))
        if crossings >= _TURNS and swing > _ARRIVED and abs(swing - before) < _SAME_SWING * before:
            raise NoSolution(
                f"{Stop.OSCILLATING.value}: it does so undamped at t = {self._t:.3g}", Stop.OSCILLATING
            )
        return swing

    def _creeps(self, reached: list[_Reached]) -> bool:
        """Return whether the last run changed next to nothing, or goes on as the errors of a grid would."""
        if len(reached) < 2 or reached[-1].moved > _CREEPING:
            return False
        before, last = reached[-2:]
        change = np.abs(last.solution.values - before.solution.values)
        small = (_TO_COME**2 * change <= self._analysis.tolerances(last.solution.values)).all()
        return bool(small and last.moved < _ARRIVED) or last.moved > _LASTING * before.moved

    def _polished(self, rest: Rest, reached: list[_Reached]) -> Solution:
        """Return the readings after one more step. Its change, and a neutral run's, is their error."""
        first = self._measured(rest.mu, rest.averages)
        again = self._rest(rest.mu, rest.averages)
        solution, self.pull = self._measured(again.mu, again.averages), again.pull
        left = np.abs(solution.values - first.values)
        if rest.neutral:
            left += np.abs(reached[-1].solution.values - reached[-2].solution.values)
        if self._forgets and len(self._grid.axes) <= DIRECT_STATES:
            # Wells that have not yet exchanged their mass keep the shares that they started with.
            frozen = self._frozen(again.averages)
            own, other = (
                self._measured(frozen.limit(mu), again.averages) for mu in (again.mu, ramp(self._grid))
            )
            left += np.abs(own.values - other.values)
        solution.floors[Part(Source.SETTLING)] = _TO_COME * left
        return solution

    def passage(self) -> Passage:
        runs = np.linspace(0, _MOST_RUNS, _MOST_RUNS * _COMPARED_TIMES)
        return Passage(*self.march.passage(_FIRST_RUN * self._system.horizon * 2**runs))

    def require_stable(self, masses: Array) -> None:
        """Disturb the law, and see that it comes back. A symmetric start may rest where no other would."""
        grid, mu = self._grid, self.march.mu
        waves = (np.cos(np.outer([2, 4], np.pi * np.arange(n) / n) + 1).sum(axis=0) for n in grid.shape)
        mu *= 1 + _KICK * grid.field(sum(grid.along(i, wave) for i, wave in enumerate(waves)))
        try:
            stable = np.abs(self.limit().masses - masses).sum() < _ELSEWHERE
        except NoSolution:
            stable = False
        if not stable:
            raise NoSolution(Stop.UNSTABLE.value, Stop.UNSTABLE)
