"""From the rows of a control file to equal intervals of the horizon."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.controls import MAX_INTERVALS
from fpsolver.errors import InputError

# A time within this share of the horizon is the horizon.
_AT_END = 1e-6
# Times of equal intervals are often saved with few digits, and may be off by this share of one. Other times
# must be nearly exact.
_EVEN_SLACK = 0.02


def from_steps(starts: Array, values: Array, horizon: float, intervals: int) -> Array:
    """Return the step function that takes `values[i]` from `starts[i]` on, on equal intervals.

    The problem's own `intervals` are used if the steps fit them, else the fewest that do fit.
    """
    _require_within(starts, horizon)
    inside = starts < horizon * (1 - _AT_END)
    shares = starts[inside] / horizon
    values = values[inside]
    rows = np.arange(len(shares))
    if _fits(shares, rows, len(rows), _EVEN_SLACK):
        return np.repeat(values, 1 if intervals % len(rows) else intervals // len(rows), axis=0)
    if inside.all() and len(rows) > 2 and _fits(shares, rows, 1 / shares[1], _EVEN_SLACK):
        raise InputError(
            f"the evenly spaced rows stop at t = {starts[-1]:g} but the horizon is {horizon:g}; add the "
            f"missing rows, or end with a row at t = {horizon:g} to hold the last value"
        )
    count, marks = _division(shares, horizon, intervals)
    return values[np.searchsorted(marks, np.arange(count), side="right") - 1]


def from_knots(times: Array, values: Array, horizon: float, intervals: int) -> Array:
    """Return the broken line through some rows, at the ends of equal intervals."""
    rows = np.arange(len(times))
    if len(rows) > 1 and _fits(times / horizon, rows, rows[-1], _EVEN_SLACK):
        return values
    _require_within(times, horizon)
    if times[-1] < horizon * (1 - _AT_END):
        raise InputError(
            f"its rows stop at t = {times[-1]:g}, as those of steps do, but the problem's control is linear; "
            f"give its value at t = {horizon:g} too, or remove controls.shape"
        )
    count, marks = _division(times / horizon, horizon, intervals)
    return np.column_stack([np.interp(np.arange(count + 1), marks, column) for column in values.T])


def _require_within(times: Array, horizon: float) -> None:
    if (np.diff(times) <= 0).any():
        at = times[1:][np.diff(times) <= 0][0]
        raise InputError(f"t = {at:g} does not come after the row above it; sort the rows and drop repeats")
    if abs(times[0]) > 1e-9 * horizon:
        raise InputError(f"the first row has t = {times[0]:g}; t is the start of an interval, so begin at 0")
    if times[-1] > horizon * (1 + _AT_END):
        raise InputError(f"t = {times[-1]:g} is past the horizon {horizon:g}; drop those rows or raise it")


def _division(shares: Array, horizon: float, intervals: int) -> tuple[int, Array]:
    """Return a number of equal intervals on whose ends some shares of the horizon fall, and those ends."""
    exact = math.lcm(*(Fraction(share).limit_denominator(2000).denominator for share in shares))
    for count, slack in ((intervals, 1e-3), (min(exact, MAX_INTERVALS), 1e-6)):
        marks = np.rint(shares * count)
        if _fits(shares, marks, count, slack) and np.diff(marks).all():
            return count, marks
    raise InputError(
        f"its times do not fall on any equal division of [0, {horizon:g}]; round them to multiples of "
        f"{horizon / intervals:.10g}, the length of the problem's intervals"
    )


def _fits(shares: Array, marks: Any, count: float, slack: float) -> bool:
    """Return whether each share of the horizon is within `slack` intervals of its mark."""
    return bool(np.abs(shares * count - marks).max() <= slack)
