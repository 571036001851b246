"""Refusals of a system whose expressions fail at a place that its law reaches. Each names the key."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.core.probes import within
from fpsolver.core.system import System, features_of
from fpsolver.errors import InputError, shown
from fpsolver.expressions.tabulated import Tabulated


def require_exit_rates(system: System, t: Any, x: Iterable[Any]) -> None:
    """Refuse the rate of an exit that is negative at some points that the law reaches."""
    for exit in system.exits:
        if exit.rate != 0 and (least := system.evaluate([exit.rate], t, x).min()) < 0:
            raise system.refusal(
                f"{exit.key} = {shown(system.origin.written.get(exit.key))} is negative ({least:.3g}) "
                "where the law lives; give a rate of zero or more, like max(..., 0)"
            )


def not_finite(system: System, t: float, x: Iterable[Any]) -> InputError:
    """Return the refusal for a point that the law reaches, and at which some expression has no value."""
    x = system.wrapped(x)
    averaged = system.coupling.means.items()
    keyed = [(key, f) for symbol, f in averaged for key, e in system.keyed_coefficients if e.has(symbol)]
    keyed += system.keyed_coefficients
    keyed += [
        (each.key, feature)
        for each in system.readings
        if each.key
        for feature in features_of(within(each.statistic.probes))
    ]
    key, expression = keyed[int(np.argmin(np.isfinite(system.evaluate([e for _, e in keyed], t, x))))]
    point = zip(system.variables, [t, *x, *system.inputs[0].at(t, x)], strict=False)
    where = ", ".join(f"{symbol} = {value:.4g}" for symbol, value in point)
    remedy = "change the expression, or keep the state away with a range and a boundary"
    return system.refusal(
        f"{key} = {shown(system.origin.written.get(key, 0))} is not finite at {where}, "
        f"where the law lives; {beyond_table(system, expression, t, x) or remedy}"
    )


def beyond_table(system: System, expression: Expr, t: float, x: Sequence[Any]) -> str:
    """Return the complaint about a table that an expression reads beyond its rows, if there is one."""
    for call in sorted(expression.atoms(Tabulated), key=str):
        at, value = system.evaluate([*call.args, call], t, x)
        if math.isfinite(at) and math.isnan(value):
            return call.spline.shortfall(at)
    return ""
