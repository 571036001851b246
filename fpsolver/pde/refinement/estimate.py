"""The error of the finest level, part by part, from a history of three levels or more."""

import math
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.sensitivity import ALIASING_SAFETY
from fpsolver.pde.analyses.solution import ROUGH_ORDER, UNRESOLVED_LAW, Part, Solution, Source, roughness
from fpsolver.pde.refinement.history import Criterion, History
from fpsolver.pde.refinement.richardson import TRUSTED_ORDER, erratic_error, richardson_error, rough_error
from fpsolver.pde.stepping.polynomials import TIME_ORDER

# Displacement times slope is the first-order error of a box or a cap. This is the margin on it.
TRUNCATION_SAFETY = 2.0
# The change on halving the steps is half their error even at first order, to which stiff problems can fall.
_TIME_SAFETY, STIFF_TIME_SAFETY = 1.3, 2.2
# Levels that each take this many times the steps of the last show the error of time among their changes.
_VISIBLY_MORE_STEPS = 1.15
# Rates of exchange between wells that differ by more than this between levels are made by the grid's errors.
_STEADY_MIXING = 1.3


@dataclass(frozen=True, eq=False)
class Assessment:
    """A `solution` with its `errors`, which are the sum of their `parts`.

    `excess` is each error over its tolerance, and `coarser` is the level before.
    """

    solution: Solution
    coarser: Solution
    parts: dict[Part, Array]
    errors: Array
    excess: Array

    @property
    def values(self) -> Array:
        return self.solution.values

    @property
    def worst(self) -> int:
        """The place whose error is largest against its tolerance."""
        return int(self.excess.argmax())


def assess(history: History, criterion: Criterion) -> Assessment:
    """Return the finest level with its errors, or the coarsest if the criterion judges it from above."""
    assert criterion.tolerances is not None
    solution = history.levels[0 if criterion.from_above else -1]
    spacing = spacing_error(history, criterion)
    shares = axis_errors(history, criterion)
    shares = shares if shares.any() else roughness(solution.masses) + 1e-300
    parts = {Part(Source.SPACING, i): spacing * share for i, share in enumerate(shares / shares.sum())}
    parts |= {part: TRUNCATION_SAFETY * solution.truncation(part) for part in solution.displacements}
    parts |= solution.floors
    parts[Part(Source.TIME)] = time_error(history)

    errors = np.nan_to_num(np.sum(list(parts.values()), axis=0), nan=math.inf, posinf=math.inf)
    excess = criterion.excess(errors, solution.values)
    excess[np.isinf(criterion.tolerances(solution.values)) & ~np.isinf(solution.values)] = 0
    return Assessment(solution, solution if criterion.points else history.levels[-2], parts, errors, excess)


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
        errors = errors + fine.mixing.sensitivities
    # A fixed grid that misses the tolerance may lie before the asymptotic range, and no finer one will tell.
    if fine.negative_mass > UNRESOLVED_LAW or (
        criterion.points and in_tolerances(errors, history, criterion) > 1
    ):
        errors = np.maximum(errors, erratic_error(ladder))
    if orders[0] == ROUGH_ORDER:
        errors = np.maximum(errors, rough_error(ladder, criterion.ratio**ROUGH_ORDER))
    aliasing = fine.sensitivities.aliasing
    errors = np.maximum(errors, rough_error(ladder[-3:], criterion.ratio**TRUSTED_ORDER) * (aliasing > 0))
    errors = np.maximum(errors, ALIASING_SAFETY * aliasing)
    return errors + np.abs(coarse.values - fine.values) * criterion.from_above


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


def shares_its_steps(level: Solution) -> bool:
    """Return whether all levels have this one's error of time, as they do with slices and implicit steps."""
    return bool(level.steps.sliced or level.steps.implicit)


def hides_time_error(history: History) -> bool:
    """Return whether there is an error of time that the changes between the levels do not show."""
    explicit = np.array([level.steps.explicit for level in history.levels[-3:]])
    shown = explicit[0] and (explicit[1:] > _VISIBLY_MORE_STEPS * explicit[:-1]).all()
    return shares_its_steps(history.levels[-1]) or bool(explicit[-1] and not shown)


def time_error(history: History) -> Array:
    """Return the error of time of the finest level, from the last level whose steps were halved."""
    finest = history.levels[-1]
    if history.halving is None or not hides_time_error(history):
        return np.zeros_like(finest.values)
    level, change = history.halving
    if shares_its_steps(finest):
        return STIFF_TIME_SAFETY * change
    return _TIME_SAFETY * min(level.steps.explicit / finest.steps.explicit, 1) ** (TIME_ORDER - 1) * change
