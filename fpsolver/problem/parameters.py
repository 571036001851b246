"""Which parameters stay live: as symbols in the terms, and as inputs that give those symbols their values.

The others are bound, which puts their numbers in their places. A parameter is bound wherever its value
decides the structure of a problem, and not only the size of a coefficient: in a range or the horizon, in an
exponent, beside a jump, or where it makes a term vanish.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.core.states import State
from fpsolver.expressions.functions import Expect, Foreign, OfLaw, Rough
from fpsolver.expressions.numeric import has_seam, values
from fpsolver.problem.averages import is_linear
from fpsolver.problem.scope import Scope

# The keys whose values act during the motion, and those that are no expression or count only where used.
_COEFFICIENT = re.compile(r"states\.\w+\.(drift|noise)|killing|cost\.running")
_PASSIVE = re.compile(r"title|states\.\w+\.(label|unit|boundary)|define\.\w+|(tables|free)\..*")


def live_parameters(
    written: Mapping[str, Any],
    parameters: Mapping[str, float],
    states: Sequence[State],
    scope: Scope,
    free: Collection[str] = (),
) -> dict[str, float]:
    """Return the parameters that can stay live. `written` has each value of a problem under its dotted key.

    If some are `free`, only those are considered, whatever their values: a search changes them.
    """
    coefficients = [
        entry for key in filter(_COEFFICIENT.fullmatch, written) for entry in _entries(written[key])
    ]
    elsewhere = [
        entry
        for key, value in written.items()
        if not (_COEFFICIENT.fullmatch(key) or _PASSIVE.fullmatch(key))
        for entry in _entries(value)
    ]
    names = (scope.names_in(*coefficients) & set(free or parameters)) - scope.names_in(*elsewhere)
    symbolic = scope.keeping(names)
    for entry in coefficients:
        used = scope.names_in(entry) & names
        coefficient = symbolic.symbolic(entry) if used else None
        if not (
            _may_stay_live(coefficient, parameters, states, is_cost=entry is written.get("cost.running"))
            and (free or are_generic(parameters, [coefficient]))
        ):
            names -= used
    return {name: value for name, value in parameters.items() if name in names}


def _entries(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _may_stay_live(
    coefficient: Expr | None, parameters: Mapping[str, float], states: Sequence[State], *, is_cost: bool
) -> bool:
    if coefficient is None or coefficient.has(Rough, Foreign):
        return False
    symbols = list(map(Symbol, parameters))
    calls = coefficient.atoms(OfLaw)
    if is_cost and not is_linear(coefficient, [state.symbol for state in states]):
        return False
    if not is_cost and any(call.has(*symbols) for call in calls):
        return False
    in_exponent = any(power.exp.has(*symbols) for power in coefficient.atoms(sympy.Pow))
    bare = coefficient.replace(Expect, lambda inner: inner) if is_cost else _without(calls, coefficient)
    seamed = any(state.periodic and has_seam(bare, state.symbol, state.length) for state in states)
    return not (in_exponent or seamed)


def _without(calls: Iterable[Expr], coefficient: Expr) -> Expr:
    return coefficient.xreplace({call: Symbol(f"#call{k}") for k, call in enumerate(calls)})


def are_generic(parameters: Mapping[str, float], coefficients: Iterable[Expr]) -> bool:
    """Return whether each part of the coefficients that depends on parameters alone is finite and not
    zero."""
    symbols = list(map(Symbol, parameters))
    parts = {
        part
        for coefficient in coefficients
        for part in sympy.preorder_traversal(coefficient)
        if part.free_symbols and part.free_symbols <= set(symbols) and not part.has(OfLaw)
    }
    numbers = values(sorted(parts, key=sympy.default_sort_key), symbols, *parameters.values())
    return bool((np.isfinite(numbers) & (numbers != 0)).all())
