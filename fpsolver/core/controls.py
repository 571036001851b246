"""Piecewise-constant controls, and the set that they are chosen from."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.errors import InputError

MAX_INTERVALS = 100_000


def slope_symbol(name: str) -> Symbol:
    """Return the symbol of a control's slope. No user's name can look like it."""
    return Symbol(f"dot({name})")


@dataclass(frozen=True, eq=False)
class Control:
    """`values[k, j]` is the control `names[j]` on the k-th of equal intervals of [0, horizon].

    It converts to its array of shape (intervals, controls), and `control["u1"]` is one column.
    """

    names: tuple[str, ...]
    values: Array
    horizon: float

    @property
    def times(self) -> Array:
        """The start of each interval."""
        return np.append(0.0, np.arange(1, len(self.values)) * self.horizon / len(self.values))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, key: Any) -> Any:
        return self.values[:, self.names.index(key)] if isinstance(key, str) else self.values[key]

    def __repr__(self) -> str:
        return f"Control({', '.join(self.names)} on {len(self)} intervals of [0, {self.horizon:g}])"


@dataclass(frozen=True, eq=False)
class ControlSet:
    """The names, the box [lower, upper] and the guess, of shape (intervals, controls)."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    guess: Array

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        return tuple(Symbol(name) for name in self.names)

    @property
    def intervals(self) -> int:
        return len(self.guess)

    def checked(self, control: Any, horizon: float) -> Array:
        """Return any accepted form of a control as an array, with its own number of equal intervals."""
        if control is None:
            return self.guess.copy()
        if isinstance(control, Control):
            if set(control.names) != set(self.names) or not math.isclose(control.horizon, horizon):
                raise InputError(
                    f"{control} belongs to another problem; this one needs {', '.join(self.names) or 'none'} "
                    f"on [0, {horizon:g}]"
                )
            control = control.values[:, [control.names.index(name) for name in self.names]]
        wanted = f"give an array of shape (intervals, controls) = {self.guess.shape}"
        try:
            array = np.array(control, float, order="C")
        except (TypeError, ValueError):
            raise InputError(f"the control is not an array of numbers; {wanted}") from None
        if array.ndim == 1 and len(self.names) == 1:
            array = array[:, None]
        if array.ndim != 2 or array.shape[1] != len(self.names) or not 0 < len(array) <= MAX_INTERVALS:
            raise InputError(f"the control has shape {array.shape}; {wanted}")
        with np.errstate(invalid="ignore"):
            excess = np.maximum(self.lower - array, array - self.upper)
        # A control that was saved with a few digits may overshoot its bound by the rounding.
        bad = ~np.isfinite(array) | (excess > 1e-6 * np.abs(array))
        if bad.any():
            k, j = np.argwhere(bad)[0]
            raise InputError(
                f"the control {self.names[j]} is {array[k, j]:g} on interval {k + 1}; give a finite value "
                f"within controls.bounds = [{self.lower[j]:g}, {self.upper[j]:g}]"
            )
        return np.clip(array, self.lower, self.upper)

    def on_own_intervals(self, control: Array) -> Array:
        """Return the same step function on this set's intervals."""
        finest = np.repeat(control, self.intervals // math.gcd(self.intervals, len(control)), axis=0)
        grouped = finest.reshape(self.intervals, -1, control.shape[1])
        if (grouped != grouped[:, :1]).any():
            raise InputError(
                f"the control changes inside one of the problem's {self.intervals} intervals; "
                f"set controls.intervals = {len(control)} to start from it"
            )
        return np.ascontiguousarray(grouped[:, 0])


def from_steps(starts: Array, values: Array, horizon: float, intervals: int) -> Array:
    """Return the step function that takes `values[i]` from `starts[i]` on, on equal intervals.

    The problem's own `intervals` are used if the steps fit them, else the fewest that do fit.
    """
    if (np.diff(starts) <= 0).any():
        at = starts[1:][np.diff(starts) <= 0][0]
        raise InputError(f"t = {at:g} does not come after the row above it; sort the rows and drop repeats")
    if abs(starts[0]) > 1e-9 * horizon:
        raise InputError(f"the first row has t = {starts[0]:g}; t is the start of an interval, so begin at 0")
    if starts[-1] > horizon * (1 + 1e-6):
        raise InputError(f"t = {starts[-1]:g} is past the horizon {horizon:g}; drop those rows or raise it")
    inside = starts < horizon * (1 - 1e-6)
    shares = starts[inside] / horizon
    values = values[inside]
    rows = np.arange(len(shares))
    # Times of equal intervals are often saved with few digits; other times must be exact.
    if _fits(shares, rows, len(rows), 0.02):
        return np.repeat(values, 1 if intervals % len(rows) else intervals // len(rows), axis=0)
    if inside.all() and len(rows) > 2 and _fits(shares, rows, 1 / shares[1], 0.02):
        raise InputError(
            f"the evenly spaced rows stop at t = {starts[-1]:g} but the horizon is {horizon:g}; add the "
            f"missing rows, or end with a row at t = {horizon:g} to hold the last value"
        )
    exact = math.lcm(*(Fraction(share).limit_denominator(2000).denominator for share in shares))
    for count, slack in ((intervals, 1e-3), (min(exact, MAX_INTERVALS), 1e-6)):
        marks = np.rint(shares * count)
        if _fits(shares, marks, count, slack) and np.diff(marks).all():
            return values[np.searchsorted(marks, np.arange(count), side="right") - 1]
    raise InputError(
        f"its times do not fall on any equal division of [0, {horizon:g}]; round them to multiples of "
        f"{horizon / intervals:.10g}, the length of the problem's intervals"
    )


def _fits(shares: Array, marks: Any, count: float, slack: float) -> bool:
    """Return whether each share of the horizon is within `slack` intervals of its mark."""
    return bool(np.abs(shares * count - marks).max() <= slack)
