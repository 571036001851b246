"""What the finite size of a population costs, from the same replicas and noise in smaller groups."""

import math
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.montecarlo.estimates import STANDARD_ERRORS, Gathered, Ladder, Sampled

# Each replica is run again as so many populations.
DIVISIONS = (4, 16)
# Four times the size leaves at least the first share of a bias, as if that fell with the root of the size.
# Where a clear bias keeps more than the second, a few members rule an average, and no series bounds it.
_LEAST_LEFT, _MOST_LEFT = 0.5, 0.7
# The averages of the smallest groups scatter four times as widely as those of the replicas. Under this
# factor, the scatter has grown until the model itself limits it.
_PARTED = 2.0
# A difference under this share of a value tells nothing.
_ROUND_OFF = 1e-12


class Replicated(NamedTuple):
    """The estimates of each replica, and what all of them have shown together."""

    ladders: list[Ladder]
    pooled: Gathered

    @property
    def values(self) -> Array:
        return np.array([each.values[0] for each in self.ladders])


def standard_error(table: Array) -> Array:
    """Return that of the mean of some rows, widened so that three of them cover as Student's law needs."""
    count = len(table)
    z = STANDARD_ERRORS
    student = 1 + (z**2 + 1) / (4 * (count - 1)) + (5 * z**4 + 16 * z**2 + 3) / (96 * (count - 1) ** 2)
    return student * table.std(axis=0, ddof=1) / math.sqrt(count)


def have_parted(whole: Replicated, smallest: Replicated) -> bool:
    """Tell whether the replicas differ by more than small fluctuations about one course."""
    large, small = whole.pooled.averages, smallest.pooled.averages
    scatter = large.std(axis=0) - _ROUND_OFF * np.abs(large).max(axis=0)
    return bool((_PARTED * scatter > small.std(axis=0)).any())


def bias_of_feeling(sampled: Sampled, whole: Replicated, small: Replicated, smaller: Replicated) -> Array:
    """Return that of feeling finitely many others: the sum of the changes that larger sizes would bring."""
    count = min(len(each.ladders) for each in (whole, small, smaller))
    first, second = np.diff([each.values[:count] for each in (whole, small, smaller)], axis=0)
    size, noise = np.abs(first.mean(axis=0)), standard_error(first)
    change = size + noise
    seen = change > sampled.standard_errors + _ROUND_OFF * np.abs(sampled.values)
    further = np.abs(second.mean(axis=0)) - standard_error(second)
    left = np.divide(change, np.maximum(further, change), out=np.zeros_like(change), where=seen)
    stalled = (left > _MOST_LEFT) & (size > STANDARD_ERRORS * noise)
    left = left.clip(_LEAST_LEFT, _MOST_LEFT)
    return np.where(stalled, math.inf, change * left / (1 - left))


def bias_of_reading(whole: Replicated, pooled: Ladder) -> Array:
    """Return that of a curved function of one replica's means. It falls at least as the root of the size."""
    return np.abs(whole.values.mean(axis=0) - pooled.values[0]) / (1 - len(whole.ladders) ** -0.5)
