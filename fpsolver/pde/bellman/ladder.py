"""The error of values that are extrapolated from ever finer meshes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from fpsolver.arrays import Array

# An error needs so many rungs, which give three extrapolated values.
RUNGS = 4
# The change between the last two extrapolated values counts so many times, and the one before it so many. The
# second covers a last change that is small by luck.
_LAST, _BEFORE = 2.5, 1.25
# The readings may show another order than the second, between these. The distance to the limit that it gives
# counts so many times.
_ORDERS, _SAFETY = np.linspace(0.35, 4, 74)[:, None], 1.5
# On a rung of this fineness, the terms beyond the second order may be as large as that itself.
_THIRD_ORDER = 4.0


def multiples() -> Iterator[int]:
    """Yield the fineness of each rung: 2, 3, 4, 6, 8, 12, ... So every rung has the anchors of the first."""
    return (factor << doublings for doublings in itertools.count() for factor in (2, 3))


def extrapolated(fineness: Sequence[float], readings: Sequence[Array]) -> tuple[Array, Array]:
    """Return the limit of some readings at the second order, and its error.

    With too few rungs, that is the last reading, and the error is unknown.
    """
    if len(readings) < RUNGS:
        return readings[-1], np.full_like(readings[-1], np.inf)
    last_rungs = np.array(readings[-RUNGS:])
    squares = np.square(fineness[-RUNGS:])[:, None]
    limits = np.diff(squares * last_rungs, axis=0) / np.diff(squares, axis=0)
    before, last = np.diff(limits, axis=0)
    changes = np.maximum(_LAST * np.abs(last), _BEFORE * np.abs(before))
    # Changes as large as the extrapolation itself show that its order does not hold yet, and count double.
    changes *= 1 + changes / np.maximum(
        changes, _LAST * np.abs(limits[-1] - readings[-1]) + np.finfo(float).tiny
    )
    other = _limit_at_observed_order(np.array(fineness[-3:], float), last_rungs[1:])
    higher = np.abs(limits[-1] - readings[-1]) * _THIRD_ORDER / fineness[-1]
    return limits[-1], np.max([changes, higher, _SAFETY * np.nan_to_num(np.abs(other - limits[-1]))], axis=0)


def _limit_at_observed_order(fineness: Array, readings: Array) -> Array:
    """Return the limit of three readings at the order that fits them, or NaN where they swing."""
    before, last = np.diff(readings, axis=0)
    errors = fineness**-_ORDERS
    falls = (errors[:, 0] - errors[:, 1]) / (errors[:, 1] - errors[:, 2])
    with np.errstate(divide="ignore", invalid="ignore"):
        to_come = np.interp(before / last, falls, errors[:, 2] / (errors[:, 1] - errors[:, 2]))
    return np.where(before * last > 0, readings[-1] + last * to_come, np.nan)
