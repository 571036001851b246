"""Coordinates that move: y = m(t) + A(t) z, where y is a state or the logarithm of its distance from a wall.

A frame need not follow the law closely. The equation in z is exact for any m and A, given their derivatives.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.states import State
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME, Larger, exp, grouped, number
from fpsolver.expressions.numeric import values
from fpsolver.pde.space.axis import Axis

# Where walls meet, the map to a fixed interval is singular. The solve stops this share of the time before.
_SHORT_OF_MEETING = 1e-4
# Towards that time, each stretch between knots is this much shorter than the last.
_CLOSING_RATIO = 0.7


class Motion(NamedTuple):
    """m, A and their derivatives, each with a first axis of times."""

    centre: Array
    spread: Array
    velocity: Array
    stretching: Array


class Logarithm(NamedTuple):
    """y = log(inward (x - wall))"""

    wall: float
    inward: int

    def of(self, x: Any) -> Any:
        return np.log(np.maximum(self.inward * (x - self.wall), np.finfo(float).tiny))

    def undone(self, y: Any) -> Any:
        return self.wall + self.inward * np.exp(y)


@dataclass(frozen=True, eq=False)
class Frame(abc.ABC):
    """Coordinates z that move, with x = m(t) + A(t) z for the states that are `carried`.

    The motion is smooth between the `knots`. A is diagonal at t = 0, and at all times unless it is `coupled`.
    """

    states: tuple[State, ...]
    carried: tuple[int, ...]
    logarithms: tuple[Logarithm | None, ...]
    knots: Array
    coupled: bool

    @abc.abstractmethod
    def motion(self, times: Array) -> Motion: ...

    def at(self, t: Any) -> tuple[Array, Array]:
        """Return m and A. The axes of the times t, if there are several, come after their own."""
        motion = self.motion(np.minimum(np.ravel(t), self.knots[-1]))
        centre, spread = (np.moveaxis(each, 0, -1) for each in motion[:2])
        return centre.reshape(-1, *np.shape(t)), spread.reshape(*spread.shape[:2], *np.shape(t))

    def dilation(self, t: Any, x: Sequence[Any], held: Sequence[int]) -> Any:
        """Return the volume in some states, at x, of a unit volume in their own coordinates."""
        rows = [row for row, i in enumerate(self.carried) if i in held]
        own = self.at(t)[1][np.ix_(rows, rows)]
        return np.abs(np.linalg.det(np.moveaxis(own, (0, 1), (-2, -1)))) * self.distances(x, held)

    def distances(self, x: Sequence[Any], held: Sequence[int]) -> Any:
        """Return dx / dy over some states: where one is a logarithm, the distance from its wall."""
        pairs = zip(self.carried, self.logarithms, strict=True)
        return math.prod(np.abs(x[i] - log.wall) for i, log in pairs if log and i in held)

    def to_states(self, t: Any, z: Sequence[Any]) -> list[Any]:
        """Kept within the ranges, which the corners of a box in z may leave."""
        x = list(z)
        (centre, spread) = self.at(t)
        for row, (i, logarithm) in enumerate(zip(self.carried, self.logarithms, strict=True)):
            state = self.states[i]
            y = centre[row] + sum(a * z[j] for a, j in zip(spread[row], self.carried, strict=True) if a.any())
            x[i] = logarithm.undone(y) if logarithm else y
            if state.periodic or state.moving:
                x[i] = state.wrapped(x[i])
            else:
                x[i] = np.clip(x[i], state.lower, state.upper)
        return x

    def from_states(self, t: Any, x: Sequence[Any]) -> list[Any]:
        z = list(x)
        (centre, spread) = self.at(t)
        y = [log.of(x[i]) if log else x[i] for i, log in zip(self.carried, self.logarithms, strict=True)]
        for i, row in zip(self.carried, inverse(spread), strict=True):
            z[i] = sum(b * (y_j - m) for b, y_j, m in zip(row, y, centre, strict=True))
        return z

    def substituted(
        self, t: Any, expression: Expr, symbols: Sequence[Symbol], written: Callable[[Any], Expr] = number
    ) -> Expr:
        """Return the expression in z, each z named as its state. Entries of m and A are `written`."""
        (centre, spread) = self.at(t)
        meanings = {}
        for row, (i, logarithm) in enumerate(zip(self.carried, self.logarithms, strict=True)):
            y = written(centre[row]) + sum(
                written(a) * symbols[j] for a, j in zip(spread[row], self.carried, strict=True) if a.any()
            )
            state = self.states[i]
            if logarithm:
                y = logarithm.wall + logarithm.inward * exp(y)
            elif not (state.periodic or state.moving):
                y = Larger(grouped(y), number(state.lower)) if np.isfinite(state.lower) else y
                y = -Larger(-grouped(y), number(-state.upper)) if np.isfinite(state.upper) else y
            meanings[symbols[i]] = grouped(y)
        return expression.xreplace(meanings)

    def axes_at_start(self, axes: Sequence[Axis]) -> tuple[Axis, ...]:
        """Return the same nodes, as axes of the states themselves."""
        placed = list(axes)
        (centre, spread) = self.at(0.0)
        for row, (i, logarithm) in enumerate(zip(self.carried, self.logarithms, strict=True)):
            chart = _Chart(axes[i], float(centre[row]), float(spread[row, row]), logarithm)
            lower = chart.state(axes[i].lower)
            upper = chart.state(axes[i].upper)
            placed[i] = _Placed(axes[i].name, lower, upper, axes[i].points, axes[i].ends, chart=chart)
        return tuple(placed)


def inverse(matrices: Array) -> Array:
    """Return the inverse of each matrix, whose rows and columns are the first two axes."""
    return np.moveaxis(np.linalg.inv(np.moveaxis(matrices, (0, 1), (-2, -1))), (-2, -1), (0, 1))


class _Chart(NamedTuple):
    axis: Axis
    centre: float
    spread: float
    logarithm: Logarithm | None

    def state(self, z: Any) -> Any:
        y = self.centre + self.spread * z
        return self.logarithm.undone(y) if self.logarithm else y

    def coordinate(self, x: Any) -> Any:
        return ((self.logarithm.of(x) if self.logarithm else x) - self.centre) / self.spread


@dataclass(frozen=True, kw_only=True)
class _Placed(Axis):
    chart: _Chart

    def even(self, x: Any) -> Any:
        return self.chart.axis.even(self.chart.coordinate(x))

    def from_even(self, z: Any) -> Any:
        return self.chart.state(self.chart.axis.from_even(z))

    def width_at(self, x: Any) -> Any:
        chart = self.chart
        distance = np.abs(x - chart.logarithm.wall) if chart.logarithm else 1.0
        return chart.axis.width_at(chart.coordinate(x)) * chart.spread * distance


@dataclass(frozen=True, eq=False)
class Following(Frame):
    """Cubic Hermite pieces through `values` at the knots: m, and then A beside it, shape (knots, k, 1 + k).

    `leaving` and `arriving` are their slopes at the two ends of each piece, which differ where a control
    jumps.
    """

    values: Array
    leaving: Array
    arriving: Array

    def motion(self, times: Array) -> Motion:
        piece = np.clip(np.searchsorted(self.knots, times, "right") - 1, 0, len(self.knots) - 2)
        length = np.diff(self.knots)[piece][:, None, None]
        s = (times - self.knots[piece])[:, None, None] / length
        first = self.values[piece]
        slope = self.leaving[piece]
        chord = (self.values[piece + 1] - first) / length
        cubic = slope + self.arriving[piece] - 2 * chord
        square = chord - slope - cubic
        value = first + length * s * (slope + s * (square + s * cubic))
        rate = slope + s * (2 * square + 3 * s * cubic)
        return Motion(value[..., 0], value[..., 1:], rate[..., 0], rate[..., 1:])


@dataclass(frozen=True, eq=False)
class BetweenWalls(Frame):
    """Holds moving walls still, at their places of t = 0."""

    centres: tuple[Expr, ...]
    spreads: tuple[Expr, ...]

    @classmethod
    def where_needed(cls, system: System) -> "BetweenWalls | None":
        if not (carried := tuple(i for i, state in enumerate(system.states) if state.moving)):
            return None
        centres = []
        spreads = []
        for state in (system.states[i] for i in carried):
            side = int(not np.isfinite(state.lower))
            spreads.append(
                (state.wall(1) - state.wall(0)) / state.length if np.isfinite(state.length) else sympy.S.One
            )
            centres.append(state.wall(side) - spreads[-1] * state.ends[side])
        knots = np.array([0, system.horizon])
        if np.isfinite(system.closing_time):
            count = int(np.log(_SHORT_OF_MEETING) / np.log(_CLOSING_RATIO)) + 1
            knots = system.closing_time * (1 - _CLOSING_RATIO ** np.arange(count))
        return cls(
            system.states, carried, (None,) * len(carried), knots, False, tuple(centres), tuple(spreads)
        )

    @cached_property
    def _with_rates(self) -> list[Expr]:
        expressions = (*self.centres, *self.spreads)
        return [*expressions, *(e.diff(TIME) for e in expressions)]

    def motion(self, times: Array) -> Motion:
        rows = values(self._with_rates, [TIME], times)
        centre, spread, velocity, stretching = rows.reshape(4, len(self.carried), -1).transpose(0, 2, 1)
        unit = np.eye(len(self.carried))
        return Motion(centre, spread[..., None] * unit, velocity, stretching[..., None] * unit)
