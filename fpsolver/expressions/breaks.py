"""Finds the jumps and kinks of a function from its values, since a Python callable does not name them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array

# The scan sees a window of a hundred-thousandth of its range, and takes a few thousandths of a second.
_SCAN_POINTS = 2**17 + 1
# A fourth difference under this share of the function's size may be round-off once it is zoomed in on.
_VISIBLE = 1e-10
# Each zoom looks at so many points, and keeps the five that have the largest fourth difference.
_ZOOM_POINTS = 17
# After so many zooms the points are 256 times closer. The fourth difference has then fallen by that factor at
# a kink, hardly at all at a jump, and by its fourth power where the function is smooth.
_TELLING_ZOOMS, _AT_JUMP, _AT_KINK = 4, 0.1, 2e-4
_ZOOMS = 14


class Breaks(NamedTuple):
    """The `places` where a function jumps or kinks, and whether it `jumps` at each.

    `bends` are the places where it is smooth, but turns so sharply that they might have been breaks.
    """

    places: Array
    jumps: Any
    bends: Array


def breaks(function: Callable[[Array], Array], lower: float, upper: float) -> Breaks:
    """Return the breaks of a function between two ends. Of several very close ones, it finds one."""
    x = np.linspace(lower, upper, _SCAN_POINTS)
    y = np.nan_to_num(function(x), posinf=0, neginf=0)
    fourth = np.abs(np.diff(y, 4))
    sizes = np.abs(y[2:-2]) + np.abs(y[:: len(y) // _ZOOM_POINTS]).mean()
    visible = np.flatnonzero(fourth > _VISIBLE * sizes)
    around = np.pad(fourth, 3)[visible[:, None] + np.arange(7)]
    peaks = visible[around.argmax(axis=1) == 3]
    left = x[peaks]
    right = x[peaks + 4]
    fall = np.zeros(len(peaks))
    bends = left[:0]
    for zoom in range(1, _ZOOMS + 1):
        if not len(left):
            break
        points = np.linspace(left, right, _ZOOM_POINTS, axis=1)
        closer = np.abs(np.diff(function(points), 4))
        rows = np.arange(len(points))
        first = closer.argmax(axis=1)
        left = points[rows, first]
        right = points[rows, first + 4]
        if zoom == _TELLING_ZOOMS:
            fall = closer.max(axis=1) / fourth[peaks]
            bends = x[peaks + 2][fall <= _AT_KINK]
            left, right, fall = (each[fall > _AT_KINK] for each in (left, right, fall))
    return Breaks((left + right) / 2, fall > _AT_JUMP, bends)
