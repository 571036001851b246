"""The logarithm of a density, in a form that keeps its digits where the density underflows."""

import functools

import sympy
from sympy import Expr

from fpsolver.expressions.functions import (
    Choose,
    LogSize,
    LogSum,
    Magnitude,
    Step,
    cosh,
    exp,
    grouped,
    opened,
    total,
)


def logarithm(density: Expr) -> Expr:
    """Return log |density|, which is minus infinity where the density is zero."""
    inner = opened(density)
    if isinstance(inner, exp):
        return grouped(inner.args[0])
    if isinstance(inner, cosh):
        return total([LogSum(inner.args[0], -inner.args[0]), -LogSize(2)])
    if isinstance(inner, Choose):
        return Choose(inner.args[0], *map(logarithm, inner.args[1:]))
    if inner.is_Mul:
        return total(map(logarithm, inner.args))
    if inner.is_Pow and inner.exp.is_Number:
        return inner.exp * logarithm(inner.base)
    if inner.is_Add and inner.has(exp, cosh) and all(map(_is_never_negative, inner.args)):
        return functools.reduce(LogSum, map(logarithm, inner.args))
    return LogSize(inner)


def _is_never_negative(expression: Expr) -> bool:
    inner = opened(expression)
    if inner.is_Add or inner.is_Mul:
        return all(map(_is_never_negative, inner.args))
    if isinstance(inner, sympy.Pow):
        return bool(inner.exp.is_even or not inner.exp.is_Integer) or _is_never_negative(inner.base)
    return bool(inner >= 0) if inner.is_Number else isinstance(inner, exp | cosh | Step | Magnitude)
