"""The piecewise polynomial through the rows of a table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array

KINDS = ("linear", "cubic", "steps")
# A table reaches this share of its last piece past its ends, since files round their abscissae.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Spline:
    """Is sum over k of coefficients[i, k] (x - knots[i])^k from each knot to the next.

    It has no value, NaN, beyond its `reach`, unless it is `periodic`. `smoothness` counts its continuous
    derivatives: it is 0 for a broken line, and negative if it jumps.
    """

    name: str
    knots: Array
    coefficients: Array
    smoothness: int
    periodic: bool = False

    @classmethod
    def through(cls, name: str, x: Array, y: Array, kind: str, *, periodic: bool = False) -> "Spline":
        """Return one of the `KINDS` through rows with rising abscissae. A step lasts until the next row."""
        if kind == "cubic":
            from scipy.interpolate import CubicSpline  # slow to import

            cubic = CubicSpline(x, y, bc_type="periodic" if periodic else "not-a-knot")
            return cls(name, x, cubic.c[::-1].T, 2, periodic)
        if kind == "linear":
            return cls(name, x, np.column_stack([y[:-1], np.diff(y) / np.diff(x)]), 0, periodic)
        return cls(name, x, y[:-1, None], -1, periodic)

    @cached_property
    def reach(self) -> tuple[float, float]:
        first, second = self.knots[:2]
        before, last = self.knots[-2:]
        return float(first - _ROUNDING * (second - first)), float(last + _ROUNDING * (last - before))

    @property
    def period(self) -> float:
        """Its length if it is periodic, and else zero."""
        return float(self.knots[-1] - self.knots[0]) * self.periodic

    def __call__(self, x: Any) -> Any:
        knots = self.knots
        x = knots[0] + np.mod(x - knots[0], self.period) if self.periodic else np.asarray(x)
        piece = np.searchsorted(knots[1:-1], x, "right")
        value = np.where((x >= self.reach[0]) & (x <= self.reach[1]), 0.0, np.nan)
        for column in self.coefficients.T[::-1]:
            value = value * (x - knots[piece]) + column[piece]
        return value

    def shortfall(self, x: float) -> str:
        """Return the complaint about a place beyond its reach."""
        name, first, last = self.name, self.knots[0], self.knots[-1]
        return (
            f"the table {name} is read at {x:.6g}, but reaches only from {first:.10g} to {last:.10g}; "
            f"add rows, keep within them, or hold its ends by {name}(clip(..., {first:.10g}, {last:.10g}))"
        )

    def rows_before(self, x: Any) -> Any:
        """Return a continuous count of the rows up to x, which passes a whole number at each inner knot."""
        pieces = len(self.knots) - 1
        if self.periodic:
            turns, rest = np.divmod(x - self.knots[0], self.period)
            return turns * pieces + np.interp(self.knots[0] + rest, self.knots, np.arange(pieces + 1))
        return np.clip(np.interp(x, self.knots, np.arange(pieces + 1)), 0.5, pieces - 0.5)

    @cached_property
    def counter(self) -> "Spline":
        """The broken line that is i at the knot i."""
        counts = np.arange(float(len(self.knots)))
        return Spline.through(self.name, self.knots, counts, "linear", periodic=self.periodic)

    @cached_property
    def area(self) -> tuple[float, "Spline"]:
        """The mean of a spline of steps, and the integral of what lies above that."""
        lengths, levels = np.diff(self.knots), self.coefficients[:, 0]
        mean = float(np.average(levels, weights=lengths))
        areas = np.append(0, np.cumsum((levels - mean) * lengths))
        return mean, Spline.through(self.name, self.knots, areas, "linear", periodic=self.periodic)

    @cached_property
    def slope(self) -> "Spline":
        """Its derivative between the knots."""
        powers = np.arange(1, self.coefficients.shape[1])
        lowered = self.coefficients[:, 1:] * powers if len(powers) else 0 * self.coefficients
        return replace(self, coefficients=lowered, smoothness=self.smoothness - 1)
