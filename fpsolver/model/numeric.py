"""Expressions as NumPy functions.

The code is printed from the expression tree with every symbol renamed, so no user text reaches it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from fpsolver.arrays import Array
from fpsolver.model.functions import NUMPY, Foreign, switches

_SCAN_POINTS = 8193
BISECTIONS = 50


class _Code(StrPrinter):
    def __init__(self, names: Mapping[Symbol, str]) -> None:
        super().__init__({"order": "none"})
        self.names = names

    def _print_Symbol(self, symbol: Symbol) -> str:
        return self.names[symbol]

    def _print_Float(self, value: Expr) -> str:
        return repr(float(value))

    _print_Rational = _print_Integer = _print_Pi = _print_Exp1 = _print_NaN = _print_Float

    def _print_Pow(self, power: Expr) -> str:
        base, exponent = self._print(power.base), power.exp
        if exponent.is_Rational and exponent.q == 2:
            base, exponent = f"sqrt({base})", 2 * exponent
        if not exponent.is_Integer:
            return f"power({base}, {self._print(exponent)})"
        raised = f"({base})" if abs(exponent) == 1 else f"({base})**{abs(exponent)}"
        return raised if exponent > 0 else f"(1.0/{raised})"


def statements(expressions: Sequence[Expr], names: Mapping[Symbol, str]) -> tuple[list[str], list[str]]:
    """Assignments of the shared parts, and then the code of each expression."""
    shared, reduced = sympy.cse(list(expressions), sympy.numbered_symbols("#shared"), order="none")
    code = _Code({**names, **{symbol: f"s{i}" for i, (symbol, _) in enumerate(shared)}})
    lines = [f"{code.doprint(symbol)} = {code.doprint(part)}" for symbol, part in shared]
    return lines, [code.doprint(expression) for expression in reduced]


@functools.lru_cache(maxsize=1024)
def function(expressions: tuple[Expr, ...], symbols: tuple[Symbol, ...]) -> Callable[..., tuple[Any, ...]]:
    """f(*symbols) -> the value of each expression. Arguments are NumPy values, and broadcast."""
    names = {symbol: f"a{i}" for i, symbol in enumerate(symbols)}
    lines, results = statements(expressions, names)
    body = "\n    ".join([*lines, f"return ({''.join(f'{result}, ' for result in results)})"])
    calls = {type(call).__name__: call.call for e in expressions for call in e.atoms(Foreign)}
    namespace: dict[str, Any] = {**NUMPY, **calls, "power": np.power, "nan": np.nan, "inf": np.inf}
    exec(f"def generated({', '.join(names.values())}):\n    {body}", namespace)
    return namespace["generated"]


def values(expressions: Sequence[Expr], symbols: Sequence[Symbol], *at: Any) -> Array:
    """All the expressions at broadcast arguments, stacked: shape (expressions, *broadcast shape)."""
    arguments = [np.asarray(argument, float) for argument in at]
    stacked = np.empty((len(expressions), *np.broadcast(*arguments).shape))
    with np.errstate(all="ignore"):
        for row, value in enumerate(function(tuple(expressions), tuple(symbols))(*arguments)):
            stacked[row] = value
    return stacked


@functools.lru_cache(maxsize=256)
def with_slopes(expressions: tuple[Expr, ...], symbols: tuple[Symbol, ...]) -> tuple[Expr, ...]:
    """The expressions, and then all of them differentiated by each symbol in turn."""
    return (*expressions, *(sympy.diff(e, symbol) for symbol in symbols for e in expressions))


def bisect(positive: Callable[[Array], Any], left: Array, right: Array) -> Array:
    """Where the test `positive` flips between each left and right."""
    at_left = positive(left)
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        beyond = positive(middle) == at_left
        left, right = np.where(beyond, middle, left), np.where(beyond, right, middle)
    return (left + right) / 2


@functools.lru_cache(maxsize=256)
def rough_points(expression: Expr, symbol: Symbol, lower: float, upper: float) -> Array:
    """The jumps and kinks in [lower, upper] whose place depends on `symbol` alone."""
    scan = np.linspace(lower, upper, _SCAN_POINTS)
    found: list[Array] = [np.empty(0)]
    for switch in switches(expression):
        if switch.free_symbols != {symbol}:
            continue

        def positive(at: Array, tested: Expr = switch) -> Any:
            return values([tested], [symbol], at)[0] > 0

        # A window narrower than the scan still holds a turning point of its switch.
        for tested in (switch.diff(symbol), switch):
            flips = np.flatnonzero(np.diff(positive(scan, tested)))
            if flips.size:
                roots = bisect(functools.partial(positive, tested=tested), scan[flips], scan[flips + 1])
                scan = np.union1d(scan, roots)
                found += [roots] if tested is switch else []
    return np.unique(np.concatenate(found))
