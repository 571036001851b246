"""The error of the finest of three grids, from the changes between them."""

from collections.abc import Sequence

import numpy as np

from fpsolver.arrays import Array

# The margin on the sum of the changes to come. Roache's grid convergence index has 1.25 for three grids.
_SAFETY = 1.5
# Changes are trusted to fall no faster than at this order, however fast they are seen to. At a ratio of 4/3
# that is a fall of 3, just under RK4's.
TRUSTED_ORDER = 3.8
# The slowest fall that is allowed for. It makes the error 15 times the last change.
_SLOWEST_FALL = 1.1
# Changes within this many times the round-off show no rate.
_NOISY = 3.0
# Changes that fall by this factor are converging at about the second order, or better.
_SETTLED_FALL = 1.7
_ROUGH_CHANGES = 4
# Two falls within this factor of each other show an order.
_STEADY = 1.3


def steady_fall(values: Sequence[float]) -> float:
    """Return the factor by which the last three changes of a value fell steadily, or else infinity."""
    changes = np.diff(values[-4:])
    falls = changes[:-1] / changes[1:]
    steady = len(falls) == 2 and falls.min() > 0 and falls.max() < _STEADY * falls.min()
    return max(float(falls[-1]), _SLOWEST_FALL) if steady else np.inf


def erratic_error(values: Array) -> Array:
    """Return the error on grids that do not resolve the law, from values of the shape (levels, places).

    A mean can still converge there, if the backward function is smooth. If that is not resolved either, the
    values wander, and two can agree by chance. So the last two changes count in full, unless the change
    before them fell too, and kept its direction. A turn shows that another error has taken over, whose rate
    has not yet been seen.
    """
    *earlier, before, last = np.diff(values[-4:], axis=0)
    settled = earlier[0] * np.sign(before) >= _SETTLED_FALL * np.abs(before) if earlier else False
    return np.where(settled, 0, _SAFETY * np.maximum(np.abs(before), np.abs(last)))


def rough_error(values: Array, fall: float) -> Array:
    """Return the largest of the last changes, each divided by the `fall` that the order promises for each
    level since.

    Where a coefficient jumps, the error depends on the place of the jump in its cell, so three grids may
    agree by chance.
    """
    changes = np.abs(np.diff(values[-1 - _ROUGH_CHANGES :], axis=0))[::-1]
    return _SAFETY * (changes.T / fall ** np.arange(len(changes))).max(axis=1) / min(fall - 1, 1)


def richardson_error(
    fine: Array, middle: Array, coarse: Array, ratio: float, orders: tuple[int, int], noise: Array
) -> Array:
    """Return the error of `fine`. Spacings differ by `ratio`, and `orders` are the lowest and the highest.

    If each change is `fall` times smaller than the one before, those still to come add up to
    last / (fall - 1). Two things go wrong before the asymptotic range, and both are guarded against:

    - The last change can be small by luck, as errors of opposite signs cross. It is therefore taken to be no
      smaller than the change before it allows at one order above the highest.
    - The changes can swing. They then show no rate, and the error is from one to two times the last change.
      Values that swing enclose their limit, where values that creep in one direction may have far to go.
    """
    before = np.abs(middle - coarse)
    last = np.maximum(np.abs(fine - middle), before / ratio ** (orders[1] + 1))
    trusted = min(TRUSTED_ORDER, orders[0])
    fall = np.clip(before / np.maximum(last, np.finfo(float).tiny), _SLOWEST_FALL, ratio**trusted)
    steady = _SAFETY * last / (fall - 1)
    erratic = _SAFETY * np.maximum(last, before / ratio**TRUSTED_ORDER)
    swinging = np.where(
        (fine - middle) * (middle - coarse) < 0, np.clip(steady, erratic, 2 * erratic), steady
    )
    return np.where(np.maximum(last, before) <= _NOISY * noise, erratic, swinging)
