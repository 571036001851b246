"""A table as a function in an expression."""

import functools
import itertools
import math
from typing import ClassVar

import numpy as np
import sympy
from sympy import Expr

from fpsolver.expressions.functions import Call, Group, Rough, number, opened, sin
from fpsolver.expressions.splines import Spline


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
    def switch(self) -> Expr:
        return sin(math.pi * _function(Lookup, self.spline.counter)(*self.args))


_serial = itertools.count()


@functools.lru_cache(maxsize=256)
def _function(base: type[Lookup], spline: Spline) -> type[Lookup]:
    members = {"spline": spline, "jumps": spline.smoothness < 0, "bends": spline.smoothness <= 0}
    return type(f"table{next(_serial)}", (base,), members)


def tabulated(spline: Spline) -> type[Lookup]:
    return _function(Tabulated, spline)
