"""Expressions as NumPy functions.

The code is printed from the expression tree with every symbol renamed, so no user text reaches it.
"""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.expressions.functions import NUMPY, Foreign, Group, Rough
from fpsolver.expressions.tabulated import Lookup, Tabulated

_SCAN_POINTS = 8193
BISECTIONS = 50
# A function is read this share of a range to each side of a jump.
_BESIDE = 1e-13
# Longer code gets a line of its own, because Python refuses 200 nested brackets.
_LONGEST_CODE = 200


class _Printer:
    """Follows the tree to the letter. SymPy's printer and its cse both regroup sums and products."""

    def __init__(self, expressions: Sequence[Expr], names: Mapping[Symbol, str]) -> None:
        self.lines: list[str] = []
        self._names: dict[Expr, str] = dict(names)
        self._uses: Counter[Expr] = Counter()
        waiting = list(expressions)
        while waiting:
            self._uses[node := waiting.pop()] += 1
            waiting += node.args if self._uses[node] == 1 else ()

    def of(self, node: Expr) -> str:
        """Code that needs no brackets around it."""
        if node in self._names:
            return self._names[node]
        if node.is_Atom:
            return "nan" if node is sympy.zoo else f"({float(node)!r})"
        code = self._operation(node)
        if self._uses[node] > 1 or len(code) > _LONGEST_CODE:
            code = self._names[node] = self._assigned(code)
        return code

    def _assigned(self, code: str) -> str:
        self.lines.append(f"s{len(self.lines)} = {code}")
        return f"s{len(self.lines) - 1}"

    def _operation(self, node: Expr) -> str:
        if isinstance(node, Group):
            return self.of(node.args[0])
        if node.is_Pow:
            return self._power(self.of(node.base), node.exp)
        if not (node.is_Add or node.is_Mul):
            return f"{type(node).__name__}({', '.join(map(self.of, node.args))})"
        first, *rest = sorted(node.args, key=lambda part: bool(node.is_Mul and _divides(part)))
        code = self.of(first)
        for part in rest:
            if node.is_Mul and _divides(part):
                code += f"/{self._power(self.of(part.base), -part.exp)}"
            elif node.is_Add and part.is_Mul and len(part.args) == 2 and part.args[0] == -1:
                code += f" - {self.of(part.args[1])}"
            else:
                code += f"{'*' if node.is_Mul else ' + '}{self.of(part)}"
        return f"({code})"

    def _power(self, base: str, exponent: Expr) -> str:
        if exponent.is_Rational and exponent.q == 2:
            base = f"sqrt({base})"
            exponent = 2 * exponent
        if not exponent.is_Integer:
            return f"power({base}, {self.of(exponent)})"
        raised = base if abs(exponent) == 1 else f"({base}**{abs(exponent)})"
        return raised if exponent > 0 else f"(1.0/{raised})"


def _divides(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Rational and factor.exp < 0)


def statements(expressions: Sequence[Expr], names: Mapping[Symbol, str]) -> tuple[list[str], list[str]]:
    """Return assignments of the shared parts, and then the code of each expression."""
    code = _Printer(expressions, names)
    return code.lines, [code.of(expression) for expression in expressions]


@functools.lru_cache(maxsize=1024)
def function(expressions: tuple[Expr, ...], symbols: tuple[Symbol, ...]) -> Callable[..., tuple[Any, ...]]:
    """Return f(*symbols), which gives the value of each expression. Its NumPy arguments broadcast."""
    names = {symbol: f"a{i}" for i, symbol in enumerate(symbols)}
    lines, results = statements(expressions, names)
    body = "\n    ".join([*lines, f"return ({''.join(f'{result}, ' for result in results)})"])
    calls = {type(call).__name__: call.call for e in expressions for call in e.atoms(Foreign)}
    calls |= {type(call).__name__: call.spline for e in expressions for call in e.atoms(Lookup)}
    namespace: dict[str, Any] = {**NUMPY, **calls, "power": np.power, "nan": np.nan, "inf": np.inf}
    exec(f"def generated({', '.join(names.values())}):\n    {body}", namespace)
    return namespace["generated"]


@functools.lru_cache(maxsize=256)
def _broadcast(shapes: frozenset[tuple[int, ...]]) -> tuple[int, ...]:
    return np.broadcast_shapes(*shapes)


def values(expressions: Sequence[Expr], symbols: Sequence[Symbol], *at: Any) -> Array:
    """Return the expressions at broadcast arguments, with the shape (expressions, *broadcast shape)."""
    arguments = [np.asarray(argument, float) for argument in at]
    stacked = np.empty((len(expressions), *_broadcast(frozenset(argument.shape for argument in arguments))))
    with np.errstate(all="ignore"):
        for row, value in enumerate(function(tuple(expressions), tuple(symbols))(*arguments)):
            stacked[row] = value
    return stacked


@functools.lru_cache(maxsize=256)
def with_slopes(expressions: tuple[Expr, ...], symbols: tuple[Symbol, ...]) -> tuple[Expr, ...]:
    """Return the expressions, and then all of them differentiated by each symbol in turn."""
    return (*expressions, *(sympy.diff(e, symbol) for symbol in symbols for e in expressions))


def bisect(positive: Callable[[Array], Any], left: Array, right: Array) -> Array:
    """Return where the test `positive` flips between each left and right."""
    at_left = positive(left)
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        beyond = positive(middle) == at_left
        left = np.where(beyond, middle, left)
        right = np.where(beyond, right, middle)
    return (left + right) / 2


@functools.lru_cache(maxsize=256)
def rough_points(
    expression: Expr,
    symbol: Symbol,
    lower: float,
    upper: float,
    wanted: Callable[[Rough], bool] | None = None,
) -> Array:
    """Return the jumps and kinks in [lower, upper] whose place depends on `symbol` alone.

    They are those of all the rough parts, or only of those that are `wanted`.
    """
    scan = np.linspace(lower, upper, _SCAN_POINTS)
    found: list[Array] = [np.empty(0)]

    def zeros(tested: Expr) -> Array:
        def positive(at: Array) -> Any:
            return values([tested], [symbol], at)[0] > 0

        flips = np.flatnonzero(np.diff(positive(scan)))
        return bisect(positive, scan[flips], scan[flips + 1]) if flips.size else scan[:0]

    roughs = (node for node in sympy.postorder_traversal(expression) if isinstance(node, Rough))
    for switch, rough in {node.switch: node for node in roughs}.items():
        if switch.free_symbols != {symbol}:
            continue
        # A window narrower than the scan still holds a turning point of its switch.
        scan = np.union1d(
            scan, zeros((rough.args[0] if isinstance(rough, Tabulated) else switch).diff(symbol))
        )
        if isinstance(rough, Tabulated):
            beside = np.add.outer(np.concatenate(found), np.array([-1, 1]) * _BESIDE * (upper - lower))
            places = _rows_passed(rough, symbol, np.union1d(scan, beside.clip(lower, upper)))
        else:
            places = zeros(switch)
        scan = np.union1d(scan, places)
        found += [places] if wanted is None or wanted(rough) else []
    return np.unique(np.concatenate(found))


def _rows_passed(table: Tabulated, symbol: Symbol, scan: Array) -> Array:
    """Return where the argument of a table passes a row. It is monotone between the points of the scan."""

    def rows_before(at: Array) -> Array:
        return table.spline.rows_before(values(table.args, [symbol], at)[0])

    passed = np.floor(rows_before(scan))
    counts = np.nan_to_num(np.abs(np.diff(passed)))
    # A step of the scan that spans whole periods says nothing of where they lie.
    counts = np.where(counts < len(table.spline.knots), counts, 0).astype(int)
    steps = np.repeat(np.arange(len(counts)), counts)
    rows = (
        np.minimum(passed[steps], passed[steps + 1])
        + 1
        + np.arange(len(steps))
        - (counts.cumsum() - counts)[steps]
    )
    return bisect(lambda at: rows_before(at) >= rows, scan[steps], scan[steps + 1])


@functools.lru_cache(maxsize=256)
def has_seam(expression: Expr, symbol: Symbol, period: float) -> bool:
    """Return whether an expression fails to have this period in a symbol."""
    if not expression.has(symbol):
        return False
    symbols = [symbol, *sorted(expression.free_symbols - {symbol}, key=str)]
    first, *others = np.random.default_rng(0).random((len(symbols), 16))
    here, round_again = (values([expression], symbols, (first + turn) * period, *others) for turn in (0, 1))
    return not np.abs(here - round_again).max() <= 1e-9 * np.abs(here).max()
