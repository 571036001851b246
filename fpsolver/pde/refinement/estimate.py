"""The error of the finest level, part by part, from a history of three levels or more."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.solution import (
    ALIASING,
    RANGE,
    ROUGH_ORDER,
    SIZE,
    UNRESOLVED_LAW,
    Part,
    Solution,
    Source,
    displaced_share,
    roughness,
)
from fpsolver.pde.refinement.history import STEPS, Criterion, History, Relaxation
from fpsolver.pde.refinement.richardson import TRUSTED_ORDER, erratic_error, richardson_error, rough_error
from fpsolver.pde.stepping.polynomials import TIME_ORDER

# The change on halving the time steps is a third of their error even at under the first order.
_TIME_SAFETY = 3.0
# The margin on the error of a box, and the most of that error that a trial is taken to leave.
_BOX_SAFETY, _MOST_LEFT, _MOST_LEFT_OF_TAIL = 1.4, 0.7, 0.95
# From one trial of a box to the next, a change that falls faster than this may be small by chance.
_FASTEST_FALL = 4.0
# What is still displaced in a trial counts by this power of the share that it is of the level's displacement.
_PRESSING = 3
# It counts by the quantity's range, up to this many times its size. The corners of a box can be far beyond
# that.
_MOST_RANGE = 300.0
# Levels that each take this many times the steps of the last show the error of time among their changes.
_VISIBLY_MORE_STEPS = 1.15
# Rates of exchange between wells that differ by more than this between levels are made by the grid's errors.
_STEADY_MIXING = 1.3
# Two courses differ once an average does by this share of its size.
_ASTRAY = 0.2
# A reported error is up to this many times its estimate.
_SPARE_MARGIN = 3.0
# As a share of rtol times its value, it is at least this, and this much of the worst error's share.
_FINEST_CLAIM, _BESIDE_WORST = 1e-3, 0.2
_NO_MASS = 1e-100


@dataclass(frozen=True, eq=False)
class Assessment:
    """A `solution` with its `errors`, which are the sum of their `parts`.

    `excess` is each error over its tolerance, and `coarser` is the level before. `fineness` is that of
    the axis that has been refined most.
    """

    solution: Solution
    coarser: Solution
    parts: dict[Part, Array]
    errors: Array
    excess: Array
    fineness: float

    @property
    def values(self) -> Array:
        return self.solution.values

    @property
    def worst(self) -> int:
        """The place whose error is largest against its tolerance."""
        return int(self.excess.argmax())

    def with_margin(self, relative: Array) -> "Assessment":
        """Return the errors as they are reported: with a further margin wherever the tolerance has room.

        `relative` is the part of each tolerance that comes from rtol.
        An estimate far under the tolerance is the least sure. It may be small by chance, or miss a slowly
        falling error that lies hidden under a quickly falling one.
        """
        share = max(_FINEST_CLAIM, _BESIDE_WORST * min(self.excess.max(), 1))
        # The margin fades out as the estimate nears the tolerance.
        used = np.minimum(self.excess, 1)
        wanted = (
            np.where(used > 0, -np.expm1(_SPARE_MARGIN * np.log1p(-used)) / used, _SPARE_MARGIN) * self.errors
        )
        # The tolerance of an exact zero is the least float, which is no size to claim a share of.
        relative = np.where(relative > np.finfo(float).tiny, relative, 0)
        errors = np.fmax(self.errors, np.fmax(wanted, share * np.nan_to_num(relative, posinf=0)))
        gains = np.where(errors > self.errors, errors / np.maximum(self.errors, np.finfo(float).tiny), 1)
        return replace(self, errors=errors, parts={part: each * gains for part, each in self.parts.items()})


def is_assessable(history: History) -> bool:
    """Return whether there are three levels, and a trial of each setting that needs one."""
    return len(history.levels) > 2 and all(each in history.trials for each in tried_settings(history))


def tried_settings(history: History) -> list[Relaxation]:
    """Return the settings whose error the ladder does not show: maybe the steps, and the box with its cap."""
    return [each for each in (STEPS * hides_time_error(history), bounds_of(history)) if each]


def assess(history: History, criterion: Criterion) -> Assessment:
    """Return the finest level with its errors, or the coarsest if the criterion judges it from above."""
    assert criterion.tolerances is not None and history.plan is not None
    solution = history.levels[0 if criterion.from_above else -1]
    spacing = spacing_error(history, criterion)
    shares = axis_errors(history, criterion)
    shares = shares if shares.any() else roughness(solution.masses) + 1e-300
    parts = {Part(Source.SPACING, i): spacing * share for i, share in enumerate(shares / shares.sum())}
    if limits := bounds_of(history):
        # Their errors were measured together, and go under the name of the one that displaces the most.
        parts[max(limits, key=lambda part: blame(history, criterion, part))] = trial_error(history, limits)
    parts[Part(Source.TIME)] = trial_error(history, STEPS)
    parts |= solution.floors

    errors = np.nan_to_num(np.sum(list(parts.values()), axis=0), nan=math.inf, posinf=math.inf)
    excess = criterion.excess(errors, solution.values)
    excess[np.isinf(criterion.tolerances(solution.values)) & ~np.isinf(solution.values)] = 0
    coarser = solution if criterion.points else history.levels[-2]
    return Assessment(solution, coarser, parts, errors, excess, float(history.plan.fineness.max()))


def in_tolerances(errors: Array, history: History, criterion: Criterion) -> float:
    """Return the largest of some errors, each over the tolerance of its value on the finest level."""
    return float(criterion.excess(errors, history.levels[-1].values).max())


def spacing_error(history: History, criterion: Criterion) -> Array:
    """Return Richardson's estimate, raised wherever the levels may agree by chance."""
    coarse, middle, fine = history.levels[-3:]
    ladder = np.array([level.values for level in history.levels])
    orders = min(fine.orders), max(fine.orders)
    noise = fine.floors[Part(Source.ROUND_OFF)]
    errors = richardson_error(fine.values, middle.values, coarse.values, criterion.ratio, orders, noise)
    if fine.mixing and misses_a_barrier(history):
        errors = errors + fine.mixing.differences
    errors = errors + _if_astray(middle, fine)
    # A fixed grid that misses the tolerance may lie before the asymptotic range, and no finer one will tell.
    if fine.negative_mass > UNRESOLVED_LAW or (
        criterion.points and in_tolerances(errors, history, criterion) > 1
    ):
        errors = np.maximum(errors, erratic_error(ladder))
    if orders[0] <= ROUGH_ORDER:
        errors = np.maximum(errors, rough_error(ladder, criterion.ratio ** orders[0]))
    aliasing = fine.doubts[ALIASING]
    errors = np.maximum(errors, rough_error(ladder[-3:], criterion.ratio**TRUSTED_ORDER) * (aliasing > 0))
    errors = np.maximum(errors, aliasing)
    # A value outside its possible range shows an error of at least that much, whatever the levels say.
    errors = np.maximum(errors, 2 * fine.impossible)
    return errors + np.abs(coarse.values - fine.values) * criterion.from_above


def _if_astray(one: Solution, other: Solution) -> Array:
    """Return the whole range of each value if two solves of a coupled law take different courses, or zero.

    Near an unstable state, the errors of a grid decide when and where the law leaves it. All grids may then
    end in the same wrong place, but they do not get there at the same time.
    """
    if not (one.passage and other.passage):
        return 0 * other.values
    apart = np.abs(one.passage.course - other.passage.course).max(axis=1)
    return np.where((apart > _ASTRAY * other.passage.sizes).any(), other.doubts[RANGE], 0)


def misses_a_barrier(history: History) -> bool:
    """Return whether the grid carries mass between wells by its own errors, and so may put it all in one."""
    before, last = (level.mixing for level in history.levels[-2:])
    if last is None:
        return False
    return before is None or not max(before.rate, last.rate) < _STEADY_MIXING * min(before.rate, last.rate)


def axis_errors(history: History, criterion: Criterion) -> Array:
    """Return the error that each axis had when it was last probed, in tolerances; zeros before any probe."""
    if history.axis_changes is None:
        return np.zeros(criterion.axes)
    changes, times, values, scheme_order = history.axis_changes
    order = scheme_order - 1  # One less is usual before the asymptotic range.
    return criterion.excess(changes, values).max(axis=1) / (times**order - 1)


def bounds_of(history: History) -> Relaxation:
    """Return the open ends and the cap of the finest level."""
    return tuple(history.levels[-1].displacements)


def blame(history: History, criterion: Criterion, part: Part) -> tuple[float, float]:
    """Return what ranks an end or the cap: its own error if that was measured, and what it displaces."""
    measured = (part,) in history.trials
    error = in_tolerances(trial_error(history, (part,)), history, criterion) if measured else 0.0
    return error, abs(history.levels[-1].displacements[part])


def _shares_its_steps(level: Solution) -> bool:
    """Return whether all levels have this one's error of time, as they do with slices and implicit steps."""
    return bool(level.steps.sliced or level.steps.implicit or level.steps.faded)


def hides_time_error(history: History) -> bool:
    """Return whether there is an error of time that the changes between the levels do not show."""
    explicit = np.array([level.steps.explicit for level in history.levels[-3:]])
    shown = explicit[0] and (explicit[1:] > _VISIBLY_MORE_STEPS * explicit[:-1]).all()
    return _shares_its_steps(history.levels[-1]) or bool(explicit[-1] and not shown)


def has_the_finests_steps(level: Solution, history: History) -> bool:
    """Return whether a level takes each kind of inexact step that the finest takes."""
    own, finest = level.steps, history.levels[-1].steps
    return bool((own.explicit or not finest.explicit) and (own.implicit or not finest.implicit))


def trial_error(history: History, settings: Relaxation) -> Array:
    """Return the error that some settings cause on the finest level, from their last trial."""
    finest = history.levels[-1]
    if settings not in history.trials or (settings == STEPS and not hides_time_error(history)):
        return np.zeros_like(finest.values)
    trial = history.trials[settings]
    level = trial.level
    if settings == STEPS:
        fewer = 1 if _shares_its_steps(finest) else min(level.steps.explicit / finest.steps.explicit, 1)
        return _TIME_SAFETY * trial.change * fewer ** (TIME_ORDER - 1) + _if_astray(*trial)
    before, after = (np.abs([each.displacements.get(part, 0.0) for part in settings]) for each in trial)
    # Mass that is further out weighs more, so the error falls more slowly than the displacement does.
    least = min(math.cbrt(after.sum() / (before.sum() + _NO_MASS)), _MOST_LEFT)
    left = np.clip(history.left_by_tail, least, _MOST_LEFT_OF_TAIL)
    # Mass that presses as hard as before is bound for somewhere far beyond, of which the trial says nothing.
    pressing = dict(
        zip(settings, after * np.minimum(after / (before + _NO_MASS), 1) ** _PRESSING, strict=True)
    )
    reach = np.minimum(finest.doubts[RANGE], _MOST_RANGE * finest.doubts[SIZE])
    beyond = displaced_share(trial.relaxed.grid, pressing) * reach
    unseen = sum(finest.unseen(end) for end in settings if end.source is Source.BOX)
    # A finer level may displace more.
    growth = max(sum(abs(finest.displacements[part]) for part in settings) / (before.sum() + _NO_MASS), 1)
    change = trial.change
    # A coupling feeds back the errors of a wider box's coarse tail, which may cancel what that box gains.
    if finest.passage and (earlier := history.superseded.get(settings)):
        change = np.maximum(change, earlier.change / _FASTEST_FALL)
    return _BOX_SAFETY * growth * change / (1 - left) + beyond + unseen + _if_astray(*trial)
