"""Ever finer grids of one geometry, and the error of the finest, part by part."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import TooCoarse
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy.cures import Cures, Incurable
from fpsolver.pde.accuracy.outcome import (
    ALIASING_SAFETY,
    UNRESOLVED_LAW,
    Level,
    Outcome,
    Part,
    Source,
    roughness,
)
from fpsolver.pde.fields import MOST_NEGATIVE_MASS
from fpsolver.pde.geometry.candidates import Geometry
from fpsolver.pde.refinement.richardson import TRUSTED_ORDER, erratic_error, richardson_error, rough_error
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.space.stencils import SCHEMES
from fpsolver.pde.stepping.polynomials import TIME_ORDER
from fpsolver.settings import MIN_POINTS
from fpsolver.status import Stop

# By the number of states: the ratio of the spacings of two levels.
# Either way, a level costs 2.4 to 3 times the last.
RATIOS = {1: 4 / 3, 2: 4 / 3, 3: 1.28, 4: 1.22}
# An axis that adds little to the error is still refined by this power of the ratio, so that its error shows.
# At the seventh order that halves its error on each level, which the estimate's lower trusted order and its
# margin cover.
_QUIETEST = 0.35
# Probing the axes costs about a level, so it waits until the error is this many tolerances.
_WORTH_PROBING = 15.0
# One or two more levels divide the error of the spacing by this much.
# From then on, a floor that is over the tolerance ends the refinement.
_IN_SIGHT = 15.0
# Displacement times slope is the first-order error of a box or a cap. This is the margin on it.
_TRUNCATION_SAFETY = 2.0
# The levels are solved again if what was cured was larger than their last change, and than this many
# tolerances.
_WORTH_RESTARTING = 5.0
# With the error of the spacing under this share of the tolerance, curing the rest is worth a second solve of
# the same level. Above it, the next level is the surer buy.
_NEARLY_ALONE = 0.7
# An error of time under this share of the tolerance is left as it is.
_TIME_SHARE = 0.25
# The change on halving the steps is half their error even at first order, to which stiff problems can fall.
_TIME_SAFETY, _STIFF_TIME_SAFETY = 1.3, 2.2
# Levels that each take this many more steps than the last show the time error among their changes.
_VISIBLY_MORE_STEPS = 1.15
# The most that one round multiplies the time steps by.
_MOST_TIME_GAIN = 8.0
# Rates of exchange between wells that differ by more than this between levels are made by the grid's errors.
_STEADY_MIXING = 1.3
# The order at which a jump or a kink in a coefficient converges.
_ROUGH_ORDER = 2
# The claimed error is about this many times the true one, which probing the axes estimates.
_OVERESTIMATE = 10
# So many more levels are beyond any budget.
_MOST_FORESEEN = 20


@dataclass(frozen=True)
class Assessment:
    """`excess` is each quantity's error over its tolerance, and `coarser` is the level before."""

    geometry: Geometry
    grid: Grid
    coarser: Level
    outcome: Outcome
    parts: dict[Part, Array]
    errors: Array
    excess: Array
    work: float

    @property
    def worst(self) -> int:
        return int(self.excess.argmax())


def declared_order(problem: Problem, grid: Grid, i: int) -> int:
    """The order of convergence along an axis."""
    if any(i in rough_axes(grid.axes, e) for e in (*problem.drift, *problem.diffusion, problem.killing)):
        return _ROUGH_ORDER
    return grid.scheme.wall_order if grid.axes[i].walled else grid.scheme.order


class Levels:
    """`solve` gives the level of a grid, and `tolerances` the allowed errors of some values.

    With `points`, the finest level has just those, and only its box, cap and time steps may change. A
    `slice_order` says that `solve` always holds something still over slices of time, with an error of that
    order.
    """

    def __init__(
        self,
        geometry: Geometry,
        solve: Callable[[Grid], Level],
        tolerances: Callable[[Array], Array],
        points: tuple[int, ...] | None = None,
        slice_order: int | None = None,
    ) -> None:
        self._slice_order = slice_order
        self._solve, self._tolerances, self._points = solve, tolerances, points
        self.problem, count = geometry.box.problem, len(geometry.axes)
        self.ratio, self.levels = RATIOS[count], list[Level]()
        # The fineness of each level that has been solved, or that is to be solved again.
        self._finenesses: list[Array] = [np.full(count, self.ratio**-2)]
        self._loudness, self._powers = np.zeros(count), np.ones(count)
        self._time_factor, self._time_change = 1.0, np.zeros(1)
        self._timed: Level | None = None
        self.wasted = self._restart_work = 0.0
        self._cures, self._probed_at = Cures(geometry, self.ratio, fixed_points=bool(points)), 0
        # A fixed grid too coarse to have two levels under it is judged from two above it.
        self._from_above = bool(points and min(points) < MIN_POINTS * self.ratio**2 - 0.5)
        if self._from_above:
            self._finenesses = [np.ones(count)]
        self.assessment: Assessment | None = None
        self.truncation = 0.0  # the error of the box and the cap on the last level, in tolerances

    @property
    def geometry(self) -> Geometry:
        return self._cures.geometry

    def _grid(self, fineness: Array) -> Grid:
        points = self._points and [round(n * f) for n, f in zip(self._points, fineness, strict=True)]
        return self._with_steps(self.geometry.grid(fineness, points), self._time_factor)

    def _with_steps(self, grid: Grid, factor: float) -> Grid:
        return replace(grid, slice_factor=factor) if self._sliced else replace(grid, time_factor=factor)

    @property
    def _sliced(self) -> bool:
        return bool(self._slice_order or self.problem.time_dependent or self.geometry.box.frame)

    def _share(self, errors: Array) -> float:
        """The largest of some errors, in tolerances of the finest level."""
        shares = np.abs(errors) / self._tolerances(self.levels[-1].outcome.values)
        return float(np.nan_to_num(shares, nan=1e300, posinf=1e300).max())

    @property
    def growth(self) -> float:
        """The work of the next level over that of the last: more nodes, and shorter steps."""
        return float(self.ratio ** (self._powers.sum() + 1))

    @property
    def next_work(self) -> float:
        if not self.levels:
            return self._restart_work or self.geometry.first_work / self.growth**2
        return self.levels[-1].work * self.growth

    @property
    def remaining_work(self) -> float:
        """To the tolerance, as far as an estimate of the error can tell."""
        return self.work_to_divide(
            self.assessment.excess.max() if self.assessment and len(self.levels) > 2 else 1
        )

    def work_to_divide(self, excess: float) -> float:
        """The error by so much, if it were to fall at the scheme's full order; and to have three levels."""
        fall = (SCHEMES[self.geometry.scheme].order + 1) * math.log(self.ratio)
        more = max(1, 3 - len(self.levels), min(math.log(max(excess, 1)) / fall, _MOST_FORESEEN))
        return self.next_work * (self.growth**more - 1) / (self.growth - 1)

    def advance(self) -> Stop | None:
        """Solve one more level and mend what it shows. Says why, if no further level can help."""
        if len(self._finenesses) == len(self.levels):
            self._finenesses.append(self._finenesses[-1] * self.ratio**self._powers)
        fineness = self._finenesses[len(self.levels)]
        try:
            self.levels.append(self._solve(self._grid(fineness)))
            return self._judge()
        except TooCoarse:
            self._finenesses, self.levels, self._timed = [fineness * self.ratio], [], None
            return Stop.FIXED_GRID if self._points else None

    def _judge(self) -> Stop | None:
        outcome = self.levels[-1].outcome
        self.truncation = self._share(sum(map(outcome.truncation, outcome.displacements), 0 * outcome.values))
        if len(self.levels) == 1:
            return None
        if len(self.levels) > 2:
            self.assessment = self._assessed()
            if self.assessment.excess.max() <= 1:
                return None
        return self._mend()

    @property
    def converged(self) -> bool:
        return self.assessment is not None and bool(self.assessment.excess.max() <= 1)

    def _restart(self) -> None:
        """The levels so far no longer differ in their spacing alone. The last three are solved again."""
        self.wasted += sum(level.work for level in self.levels)
        self._restart_work = self.levels[-3:][0].work
        self._finenesses, self.levels, self._timed, self._probed_at = self._finenesses[-3:], [], None, 0

    def _time_error(self, *, measure: bool = False) -> Array:
        """From halving the steps on one level: the coarsest of three, or in one state, where that is cheap,
        the finest. The error of slices and of implicit steps is alike on all levels; that of RK4 falls with
        its step."""
        explicit, implicit = np.array([level.steps for level in self.levels[-3:]]).T
        shared = self._sliced or implicit[-1]
        if not shared and (
            not explicit[-1] or ((explicit[1:] > _VISIBLY_MORE_STEPS * explicit[:-1]).all() and explicit[0])
        ):
            return np.zeros(1)
        alone = len(self.geometry.axes) == 1 or not (shared or explicit[0])
        # A policy exploits a coarse grid that does not resolve its law, the more the shorter its slices.
        exploited = self._slice_order and self.levels[-3].outcome.negative_mass > MOST_NEGATIVE_MASS
        index = len(self.levels) - (1 if alone or exploited else 3)
        doubtful = (
            self._timed is None or alone or self._share(self._time_change) > _TIME_SHARE / _STIFF_TIME_SAFETY
        )
        if measure and doubtful and self._timed is not self.levels[index]:
            self._timed = self.levels[index]
            halved = self._solve(self._with_steps(self._timed.grid, 2 * self._time_factor))
            self._time_change = np.abs(halved.outcome.values - self._timed.outcome.values)
        if self._timed is None:
            return np.zeros(1)
        shrinking = min(self._timed.steps.explicit / explicit[-1], 1) ** (TIME_ORDER - 1) if not shared else 1
        return (_STIFF_TIME_SAFETY if shared else _TIME_SAFETY) * shrinking * self._time_change

    def _shorten_steps(self, share: float) -> None:
        gain = min((2 * share / _TIME_SHARE) ** (1 / (self._slice_order or TIME_ORDER)), _MOST_TIME_GAIN)
        self._time_factor = max(math.ceil(self._time_factor * gain), self._time_factor + 1)
        self._restart()

    @property
    def _misses_a_barrier(self) -> bool:
        """Such a grid carries mass between wells by its own errors, and may put all of it on one side."""
        before, last = (level.outcome.mixing for level in self.levels[-2:])
        return bool(last) and not (
            before and last and max(before.rate, last.rate) < _STEADY_MIXING * min(before.rate, last.rate)
        )

    def _spacing_error(self) -> Array:
        coarse, middle, fine = (level.outcome for level in self.levels[-3:])
        grid = self.levels[-1].grid
        orders = [declared_order(self.problem, grid, i) for i in range(len(grid.axes))]
        bounds = self.problem.controls.lower, self.problem.controls.upper
        orders += [_ROUGH_ORDER] * bool(
            self._slice_order and np.isfinite(bounds).any()
        )  # a policy switches there
        noise = fine.floors[Part(Source.ROUND_OFF)]
        errors = richardson_error(
            fine.values, middle.values, coarse.values, self.ratio, (min(orders), max(orders)), noise
        )
        if fine.mixing and self._misses_a_barrier:
            errors = errors + fine.mixing.sensitivities
        # A fixed grid that misses the tolerance may lie before the asymptotic range, and no finer one will
        # tell.
        if fine.negative_mass > UNRESOLVED_LAW or (self._points and self._share(errors) > 1):
            errors = np.maximum(
                errors, erratic_error(np.array([level.outcome.values for level in self.levels]))
            )
        if min(orders) == _ROUGH_ORDER:
            errors = np.maximum(
                errors,
                rough_error(
                    np.array([level.outcome.values for level in self.levels]), self.ratio**_ROUGH_ORDER
                ),
            )
        jumping = rough_error(
            np.array([level.outcome.values for level in self.levels[-3:]]), self.ratio**TRUSTED_ORDER
        )
        errors = np.maximum(errors, jumping * (fine.aliasing > 0))
        errors = np.maximum(errors, ALIASING_SAFETY * fine.aliasing)
        return errors + np.abs(coarse.values - fine.values) * self._from_above

    def _assessed(self) -> Assessment:
        level, spacing = self.levels[0 if self._from_above else -1], self._spacing_error()
        # Every assessment has an error of time, since any may be the last. Ripples inflate that of an
        # unresolved grid, so it is measured again when it comes to matter.
        matters = self._share(spacing) <= max(1, 2 * self._share(self._time_error()))
        time = self._time_error(measure=self._timed is None or matters or self._points is not None)
        outcome = level.outcome
        loudness = self._loudness if self._loudness.any() else roughness(outcome.masses) + 1e-300
        parts = {
            Part(Source.SPACING, i): spacing * share for i, share in enumerate(loudness / loudness.sum())
        }
        parts |= {part: _TRUNCATION_SAFETY * outcome.truncation(part) for part in outcome.displacements}
        parts |= outcome.floors | {Part(Source.TIME): np.broadcast_to(time, spacing.shape)}
        errors = np.nan_to_num(np.sum(list(parts.values()), axis=0), nan=math.inf, posinf=math.inf)
        excess = np.nan_to_num(errors / self._tolerances(outcome.values), nan=1e300, posinf=1e300)
        excess[np.isinf(self._tolerances(outcome.values)) & ~np.isinf(outcome.values)] = 0
        return Assessment(
            self.geometry,
            level.grid,
            level if self._points else self.levels[-2],
            outcome,
            parts,
            errors,
            excess,
            level.work,
        )

    def _mend(self) -> Stop | None:
        """Whatever the next level would not mend by itself."""
        grid, outcome, *_ = self.levels[-1]
        assessed = self.assessment if len(self.levels) > 2 else None
        spacing = self._share(self._spacing_error()) if assessed else math.inf
        shares = {
            part: self._share(_TRUNCATION_SAFETY * outcome.truncation(part)) for part in outcome.displacements
        }
        change = self._share(outcome.values - self.levels[-2].outcome.values)
        last, cure = spacing <= (1 if self._points else _NEARLY_ALONE), self._cures.apply
        try:
            cured = max((cure(*item, change, self.levels, last=last) for item in shares.items()), default=0.0)
        except Incurable:
            return Stop.ROUNDS
        if cured > max(change, _WORTH_RESTARTING) or (cured and self._from_above):
            self._restart()
            return None
        if cured and last:
            self.levels.pop()  # only the finest level is solved again
            return None
        if not assessed:
            return None
        floor = max(self._share(errors) for errors in outcome.floors.values())
        if floor > max(1, spacing / _IN_SIGHT):
            return Stop.FLOOR
        # A finer level lowers the error of the spacing, so the steps are shortened only once theirs is a
        # third of the two. On a fixed grid, it is the only one that can be lowered.
        time = self._share(self._time_error())
        if time > max(_TIME_SHARE, spacing / 2) or (self._points and spacing <= 1 < spacing + 2 * time):
            self._shorten_steps(time)
            return None
        if self._points:
            if len(grid.axes) > 1 and not self._from_above:
                self._probe_axes()  # to say which axis needs more points
                self.assessment = self._assessed()
            return Stop.FIXED_GRID
        due = len(grid.axes) > 1 and len(self.levels) > self._probed_at + 1
        if due and spacing > _WORTH_PROBING and not self._misses_a_barrier:
            self._probe_axes()
        return None

    def _probe_axes(self) -> None:
        """Go from the level before to the last, one axis at a time, and slow the axes that change little."""
        coarse, fine = self._finenesses[-2:]
        count, self._probed_at = len(fine), len(self.levels)
        between = [
            self._solve(self._grid(np.where(np.arange(count) < i, fine, coarse))) for i in range(1, count)
        ]
        steps = np.diff(
            [level.outcome.values for level in (self.levels[-2], *between, self.levels[-1])], axis=0
        )
        order = self.levels[-1].grid.scheme.order - 1  # as is usual before the asymptotic range
        self._loudness = np.array([self._share(change) for change in steps]) / ((fine / coarse) ** order - 1)
        # How much finer each axis must get, as a logarithm, to bring its error under its share of the
        # tolerance.
        needed = np.log(np.maximum(_OVERESTIMATE * count * self._loudness, 1 + 1e-9))
        self._powers = np.clip(needed / needed.max(), _QUIETEST, 1)
