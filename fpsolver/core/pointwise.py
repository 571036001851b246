"""The least value of a function of one variable, at many points at once."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fpsolver.arrays import Array

# The function is scanned at so many values. Golden sections then close in on the best.
_SCAN, _SECTIONS = 17, 22
_GOLDEN = (3 - math.sqrt(5)) / 2
SEARCH_EVALUATIONS = _SCAN + _SECTIONS
# Several variables that are coupled are taken in turn, so many times.
COUPLED_PASSES = 6


def least_between(function: Callable[[Any], Any], lower: Any, upper: Any, centre: Any, size: Any) -> Array:
    """Return where each entry of function(value) is least, between two finite ends.

    The scan is even within a `size` of the `centre`, and ever coarser beyond, so it leaves a saddle or a poor
    well. All arguments broadcast against the function's result.
    """
    first = np.arcsinh((lower - centre) / size)
    last = np.arcsinh((upper - centre) / size)

    def scanned(index: Any) -> Array:
        share = np.clip(index, 0, _SCAN - 1) / (_SCAN - 1)
        return np.clip(centre + size * np.sinh(first + share * (last - first)), lower, upper)

    levels = np.nan_to_num([function(scanned(index)) for index in range(_SCAN)], nan=np.inf)
    index = levels.argmin(axis=0)
    least = levels.min(axis=0)
    low = scanned(index - 1)
    best = scanned(index)
    high = scanned(index + 1)
    for _ in range(_SECTIONS):
        trial = best + _GOLDEN * (np.where(high - best > best - low, high, low) - best)
        level = function(trial)
        better = level < least
        dropped = np.where(better, best, trial)
        from_below = better == (trial > best)
        low = np.where(from_below, dropped, low)
        high = np.where(from_below, high, dropped)
        best = np.where(better, trial, best)
        least = np.fmin(level, least)
    return best
