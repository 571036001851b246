"""Controls of time, in steps or as broken lines, and the set that they are chosen from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.core.inputs import BrokenLine, Input, Steps
from fpsolver.core.ramps import Ramps
from fpsolver.errors import InputError

MAX_INTERVALS = 100_000
SHAPES = STEPS, LINEAR = "steps", "linear"
# A control that was saved with a few digits may break a limit by this share of its values.
_ROUNDING = 1e-6


def slope_symbol(name: str) -> Symbol:
    """Return the symbol of a control's slope. No user's name can look like it."""
    return Symbol(f"dot({name})")


@dataclass(frozen=True, eq=False)
class Control:
    """`values[k, j]` is the control `names[j]` at `times[k]`, which divide [0, horizon] equally.

    It is held until the next time. A `linear` one goes there in a straight line, and has a last row for the
    horizon. It converts to its array, and `control["u1"]` is one column.
    """

    names: tuple[str, ...]
    values: Array
    horizon: float
    linear: bool = False

    @property
    def intervals(self) -> int:
        return len(self.values) - self.linear

    @property
    def times(self) -> Array:
        """The time of each row."""
        return np.append(0.0, np.arange(1, len(self.values)) * self.horizon / self.intervals)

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
        names = ", ".join(self.names) + ", linear" * self.linear
        return f"Control({names} on {self.intervals} intervals of [0, {self.horizon:g}])"


@dataclass(frozen=True, eq=False)
class ControlSet:
    """The names, the box [lower, upper] and the guess, with a column for each control.

    Steps have a row for each interval. Linear controls have `ramps`, and a row for each end of an interval.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    guess: Array
    ramps: Ramps | None = None

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        return tuple(Symbol(name) for name in self.names)

    @property
    def slopes(self) -> tuple[Symbol, ...]:
        return tuple(map(slope_symbol, self.names)) if self.linear else ()

    @property
    def linear(self) -> bool:
        return self.ramps is not None

    @property
    def intervals(self) -> int:
        return len(self.guess) - self.linear

    def as_input(self, control: Array, horizon: float) -> Input:
        kind = BrokenLine if self.linear else Steps
        return kind((*self.symbols, *self.slopes), control, horizon, free=True)

    def named(self, control: Array, horizon: float) -> Control:
        return Control(self.names, control, horizon, self.linear)

    def box(self, rows: int) -> tuple[Array, Array]:
        """Return the bounds of each entry of a control. They meet at an end that is fixed."""
        lower, upper = (np.tile(bound, (rows, 1)) for bound in (self.lower, self.upper))
        return (self.ramps.pinned(lower), self.ramps.pinned(upper)) if self.ramps else (lower, upper)

    def confined(self, control: Array, horizon: float) -> Array:
        """Return a control that keeps all the limits. One that does is returned as it is."""
        box = self.box(len(control))
        return self.ramps.followed(control, *box, horizon) if self.ramps else np.clip(control, *box)

    def checked(self, control: Any, horizon: float) -> Array:
        """Return any accepted form of a control as an array, with its own number of equal intervals."""
        if control is None:
            return self.guess.copy()
        if isinstance(control, Control):
            self.require_shape(LINEAR if control.linear else STEPS, f"{control} is")
            if set(control.names) != set(self.names) or not math.isclose(control.horizon, horizon):
                raise InputError(
                    f"{control} belongs to another problem; this one needs {', '.join(self.names) or 'none'} "
                    f"on [0, {horizon:g}]"
                )
            control = control.values[:, [control.names.index(name) for name in self.names]]
        wanted = f"give an array of shape (intervals{' + 1' * self.linear}, controls) = {self.guess.shape}"
        try:
            array = np.array(control, float, order="C")
        except (TypeError, ValueError):
            raise InputError(f"the control is not an array of numbers; {wanted}") from None
        if array.ndim == 1 and len(self.names) == 1:
            array = array[:, None]
        if array.shape[1:] != (len(self.names),) or not 0 < len(array) - self.linear <= MAX_INTERVALS:
            raise InputError(f"the control has shape {array.shape}; {wanted}")
        self.require_bounds(array)
        self._require_ramps(array, horizon)
        return self.confined(array, horizon)

    def require_shape(self, shape: str, subject: str) -> None:
        if shape != (own := LINEAR if self.linear else STEPS):
            raise InputError(
                f'{subject} of the shape "{shape}", but the problem has controls.shape = "{own}"; '
                "change one of them"
            )

    def require_bounds(self, control: Array) -> None:
        with np.errstate(invalid="ignore"):
            excess = np.maximum(self.lower - control, control - self.upper)
        for k, j in np.argwhere(~np.isfinite(control) | (excess > _ROUNDING * np.abs(control))):
            raise InputError(
                f"the control {self.names[j]} is {control[k, j]:g} "
                f"{'in row' if self.linear else 'on interval'} {k + 1}; give a finite value "
                f"within controls.bounds = [{self.lower[j]:g}, {self.upper[j]:g}]"
            )

    def _require_ramps(self, control: Array, horizon: float) -> None:
        if not (ramps := self.ramps):
            return
        slack = 2 * _ROUNDING * np.abs(control).max(axis=0)
        for key, row, fixed in (("start", control[0], ramps.start), ("end", control[-1], ramps.end)):
            for j in np.flatnonzero(np.abs(row - fixed) > slack):
                raise InputError(
                    f"the control {self.names[j]} is {row[j]:g} at its {key}; "
                    f"give controls.{key} = {fixed[j]:g} there, or remove that key"
                )
        length = horizon / (len(control) - 1)
        slopes = np.diff(control, axis=0) / length
        for k, j in np.argwhere(np.maximum(ramps.least - slopes, slopes - ramps.most) > slack / length):
            raise InputError(
                f"the control {self.names[j]} has the slope {slopes[k, j]:g} on interval {k + 1}; "
                f"keep it within controls.rate = [{ramps.least[j]:g}, {ramps.most[j]:g}]"
            )

    def divided(self, control: Array, parts: int) -> Array:
        """Return the same function, with each of its intervals in so many parts."""
        if not self.linear:
            return np.repeat(control, parts, axis=0)
        rows = np.arange(len(control))
        places = np.arange(parts * rows[-1] + 1) / parts
        return np.column_stack([np.interp(places, rows, column) for column in control.T])

    def on_own_intervals(self, control: Array) -> Array:
        """Return the same function on this set's intervals."""
        count = len(control) - self.linear
        common = math.lcm(self.intervals, count)
        finest = self.divided(control, common // count)
        own = np.ascontiguousarray(finest[:: common // self.intervals])
        slack = _ROUNDING * self.linear * np.abs(control).max(axis=0)
        if (np.abs(self.divided(own, common // self.intervals) - finest) > slack).any():
            raise InputError(
                f"the control {'bends' if self.linear else 'changes'} inside one of the problem's "
                f"{self.intervals} intervals; set controls.intervals = {count} to start from it"
            )
        return own
