"""The functions that a text may call: the built-in ones, derivatives, and a problem's own tables."""

import math
from collections.abc import Mapping
from functools import partial

from sympy import Expr

from fpsolver.core.controls import slope_symbol
from fpsolver.errors import InputError
from fpsolver.expressions.continuity import jumps_with
from fpsolver.expressions.functions import CALLABLE, OfLaw
from fpsolver.expressions.splines import Spline
from fpsolver.expressions.tabulated import tabulated
from fpsolver.problem.parser import Callee


def functions(tables: Mapping[str, Spline]) -> dict[str, Callee]:
    """Return each function by its name. A table hides a built-in one, so a new word takes no name away."""
    derivatives: dict[str, Callee] = {"diff": (_derivative, 2, 2), "dot": (_slope, 1, 1)}
    own: dict[str, Callee] = {name: (partial(_looked_up, spline), 1, 1) for name, spline in tables.items()}
    return CALLABLE | derivatives | own


def _looked_up(spline: Spline, at: Expr) -> Expr:
    if at.is_Number and math.isnan(spline(float(at))):
        raise InputError(spline.shortfall(float(at)))
    return tabulated(spline)(at)


def _derivative(expression: Expr, variable: Expr) -> Expr:
    if not variable.is_Symbol:
        raise InputError(
            "diff takes a state, a control or t as its second argument; write it like diff(x^2, x)"
        )
    if expression.has(OfLaw):
        raise InputError("diff is not supported around E, var or cov; put it inside them")
    if jumps_with(expression, variable, -math.inf, math.inf):
        raise InputError(
            f"diff is given what may jump in {variable}, and a jump has no finite slope; "
            'smooth it, or give a table kind = "cubic"'
        )
    return expression.diff(variable)


def _slope(control: Expr) -> Expr:
    if not control.is_Symbol:
        raise InputError("dot takes the name of a control; write it like dot(u)")
    return slope_symbol(control.name)
