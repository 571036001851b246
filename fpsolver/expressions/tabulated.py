"""A table as a function in an expression."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.expressions.functions import Call, Group, Magnitude, Rough, grouped, number, opened, sin, total
from fpsolver.expressions.splines import Spline

# A mean is taken over this share of a table's shortest piece at least, which is within its reach.
_NARROWEST = 1e-5


class Lookup(Call):
    """The value of a `spline`. Each spline has a class of its own."""

    spline: ClassVar[Spline]

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        (at,) = args
        if not at.is_Number:
            return cls(opened(at)) if isinstance(at, Group) else None
        with np.errstate(all="ignore"):
            value = float(cls.spline(float(at)))
        return number(value) if math.isfinite(value) else sympy.nan

    def fdiff(self, argindex: int = 1) -> Expr:
        slope = self.spline.slope
        return _function(type(self).__base__, slope)(*self.args) if slope.coefficients.any() else sympy.S.Zero


class Tabulated(Lookup, Rough):
    """A user's table, or a derivative of one. It is rough at each of its rows."""

    @property
    def row(self) -> Expr:
        """A number that is whole at each row, and counts them."""
        return _function(Lookup, self.spline.counter)(*self.args)

    @property
    def switch(self) -> Expr:
        return sin(math.pi * self.row)


_serial = itertools.count()


@functools.lru_cache(maxsize=256)
def _function(base: type[Lookup], spline: Spline) -> type[Lookup]:
    members = {"spline": spline, "jumps": spline.smoothness < 0, "bends": spline.smoothness <= 0}
    return type(f"table{next(_serial)}", (base,), members)


def tabulated(spline: Spline) -> type[Lookup]:
    return _function(Tabulated, spline)


def over_cells(expression: Expr, widths: Mapping[Symbol, Expr]) -> Expr:
    """Return an expression with each table of steps averaged over a cell that has some widths.

    A step that is only sampled errs by its place in the cell, which is of first order.
    """

    def mean(call: Expr) -> Expr:
        (at,) = call.args
        level, area = call.spline.area
        spans = [Magnitude(at.diff(x)) * width for x, width in widths.items() if at.has(x)]
        half = total([*spans, number(_NARROWEST * np.diff(area.knots).min())]) / 2
        above, below = (_function(Lookup, area)(grouped(at) + side * half) for side in (1, -1))
        return total([number(level), grouped(above - below) / (2 * half)])

    return expression.replace(
        lambda part: isinstance(part, Tabulated) and part.jumps and part.has(*widths), mean
    )
