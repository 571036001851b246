"""Text to SymPy, by a grammar of our own. The text is never run, and never handed to SymPy.

comparison = sum (("<" | "<=" | ">" | ">=" | "==" | "!=") sum)*
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom (("^" | "**") signed)?
atom       = number | name | name "'" | name "(" comparison ("," comparison)* ")" | "(" comparison ")"
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from fpsolver.errors import InputError, suggestion
from fpsolver.expressions.functions import (
    COMPARISONS,
    Group,
    OfLaw,
    exp,
    grouped,
    number,
    power,
    steep,
    total,
)
from fpsolver.text.decoding import plain

MAX_TOKENS = 4000
MAX_DEPTH = 40
MAX_POWER = 200
# Keeping the order of a sum or product nests its tree two levels for each part. SymPy recurses over trees,
# so the parts that would raise one above this height are taken in any order.
_ORDERED_HEIGHT = 48

# From the meaning of each name to an expression. That of a function is under its name with a bracket.
Builder = Callable[[Mapping[str, Any]], Expr]
# What builds a call, and the least and the most arguments that it takes.
Callee = tuple[Callable[..., Expr], int, int]
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern}'?)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<stray>\S))"
)
_REMEDIES = {
    "=": "compare with ==",
    "%": "write mod(a, b)",
    "|": "write abs(...)",
    "&": "multiply comparisons to combine them",
    ".": "write functions without a prefix, like sin(x)",
    "[": "group with round brackets",
    "'": "a prime follows the name of a state, as in x'; write a derivative as diff(..., x)",
}


class Parsed(NamedTuple):
    """An expression with the tokens and the nesting it has once every name is written out."""

    expression: Expr
    size: int = 1
    depth: int = 0


def parse(text: str, resolve: Callable[[str], Parsed], functions: Mapping[str, Callee]) -> Parsed:
    """Read `text`; `resolve` gives the meaning of a name or raises InputError."""
    syntax = _syntax(text)
    called = {f"{name}(": _function(name, count, functions) for name, count in syntax.calls}
    meanings = {name: resolve(name) for name, _ in syntax.names}
    size = syntax.size + sum(meanings[name].size - 1 for name, _ in syntax.names)
    depth = max([syntax.depth, *(own + meanings[name].depth for name, own in syntax.names)])
    _require_small(size, depth)
    expressions = {name: meaning.expression for name, meaning in meanings.items()}
    return Parsed(syntax.build(expressions | called), size, depth)


def _function(name: str, count: int, functions: Mapping[str, Callee]) -> Callable[..., Expr]:
    if name == "std" and name not in functions:
        raise InputError("there is no function 'std'; write sqrt(var(...))")
    if name not in functions:
        raise InputError(
            f"{name!r} is not a function; write {name}*(...) for a product, or {suggestion(name, functions)}"
        )
    build, least, most = functions[name]
    if not least <= count <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise InputError(f"{name} was given {count} argument(s); give it {wanted}")
    return build


@functools.lru_cache(maxsize=1024)
def _syntax(text: str) -> "_Parser":
    """Return the syntax of a text. It is read once, whatever its parameters come to mean."""
    return _Parser(text)


def _require_small(size: int, depth: int) -> None:
    if size > MAX_TOKENS:
        raise InputError(f"written out, it is over the limit of {MAX_TOKENS} symbols; simplify it")
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH}; simplify it")


def _tokens(text: str) -> list[tuple[str, str]]:
    tokens = []
    for match in _TOKEN.finditer(plain(text).strip()):
        kind = match.lastgroup or ""
        if kind == "stray":
            remedy = _REMEDIES.get(match[kind], "use numbers, names, + - * / ^, comparisons and functions")
            raise InputError(f"the character {match[kind]!r} is not allowed; {remedy}")
        tokens.append((kind, match[kind]))
        if len(tokens) > MAX_TOKENS:
            break
    return tokens


def _folded(expression: Expr) -> Expr:
    """Return a constant as one float, so that SymPy never computes with huge exact numbers."""
    if expression.free_symbols or expression.has(OfLaw):
        if expression.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
            raise InputError("part of it is not a finite real number; look for a division by zero")
        return expression
    try:
        value = float(expression)
    except (TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            "a constant in it is not a finite real number; look for an overflow, a division by zero, "
            "or a root or logarithm of a negative number"
        )
    return number(value)


def _power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        try:
            return _folded(sympy.Float(math.pow(base, exponent)))
        except (OverflowError, ValueError):
            raise InputError(
                f"{float(base):g}^{float(exponent):g} is not a finite real number; use a smaller power, "
                "and no fractional power of a negative number"
            ) from None
    if exponent.is_Number:
        inner = [abs(power.exp) for power in base.atoms(sympy.Pow) if power.exp.is_Number]
        if abs(exponent) * max(inner, default=1) > MAX_POWER:
            raise InputError(f"a power in it is over the limit of {MAX_POWER}; use a smaller one")
        exponent = number(2 * float(exponent)) / 2
    return _folded(power(base, exponent))


@functools.lru_cache(maxsize=16384)
def _height(expression: Expr) -> int:
    return 1 + max(map(_height, expression.args), default=0)


def _in_order(operation: type[Expr], parts: list[Expr]) -> Expr:
    """Combine the parts from left to right, for x - 1e8 - t keeps digits that x - (1e8 + t) loses."""
    combined = parts[0]
    taken = 1
    while taken < len(parts) - 1 and _height(combined) < _ORDERED_HEIGHT:
        combined = operation(combined, parts[taken])
        combined = Group(combined) if combined.func is operation else combined
        taken += 1
    return grouped(operation(combined, *parts[taken:]))


def _multiplied(factors: list[Expr]) -> Expr:
    """Return a product. Only steep factors can overflow on the way, so the order of the others is free."""
    flat = [part for factor in factors for part in sympy.Mul.make_args(factor)]
    if sum(map(steep, flat)) > 2 and not all(isinstance(part, exp) for part in flat if steep(part)):
        return _in_order(sympy.Mul, [Group(factor) if factor.is_Mul else factor for factor in factors])
    # exp(a)*exp(b) is inf*0 where exp(a + b) is fine. Those of different symbols stay apart, to separate.
    exponents: dict[frozenset[Expr], list[Expr]] = {}
    others = []
    for part in flat:
        if isinstance(part, exp) and not part.has(OfLaw):
            exponents.setdefault(frozenset(part.free_symbols), []).append(grouped(part.args[0]))
        else:
            others.append(part)
    return sympy.Mul(*others, *(exp(total(terms)) for terms in exponents.values()))


def _compared(signs: list[str], sides: list[Expr]) -> Expr:
    pairs = zip(signs, itertools.pairwise(sides), strict=True)
    return sympy.Mul(*(grouped(COMPARISONS[sign](left - right)) for sign, (left, right) in pairs))


def _summed(signs: list[str], terms: list[Expr]) -> Expr:
    return _folded(
        _in_order(
            sympy.Add,
            [-term if sign == "-" else term for sign, term in zip(["+", *signs], terms, strict=True)],
        )
    )


def _product(signs: list[str], factors: list[Expr]) -> Expr:
    pairs = list(zip(["*", *signs], factors, strict=True))
    if any(sign == "/" and factor == 0 for sign, factor in pairs):
        raise InputError("it divides by zero; check the parameters in it")
    return _folded(_multiplied([power(factor, -1) if sign == "/" else factor for sign, factor in pairs]))


class _Parser:
    """`build` makes the expression. `names` has each use of a name, with how deeply it is nested.

    `calls` has each use of a function, with the number of its arguments.
    """

    def __init__(self, text: str) -> None:
        self.tokens = [*_tokens(text), ("end", "")]
        self.names = list[tuple[str, int]]()
        self.calls = list[tuple[str, int]]()
        self.size = len(self.tokens) - 1
        self.depth = 0
        self.position = 0
        self._nesting = 0
        _require_small(self.size, 0)
        self.build = self._comparison()
        self._expect("")

    def _take(self, *signs: str) -> str:
        token = self.tokens[self.position][1]
        self.position += token in signs
        return token if token in signs else ""

    def _expect(self, sign: str) -> None:
        kind, token = self.tokens[self.position]
        before = self.tokens[self.position - 1][1]
        if token == sign:
            self.position += 1
        elif token in ("and", "or", "if"):
            raise InputError(
                f"{token!r} is not allowed; write (a)*(b) for and, max(a, b) for or, where(a, b, c) for if"
            )
        elif kind in ("name", "number") or token == "(":
            raise InputError(f"an operator is missing before {token!r}; write {before}*{token} for a product")
        elif token == ",":
            raise InputError("a comma is out of place; write decimals with a point, like 0.5")
        else:
            raise InputError("its brackets do not match; add or remove one")

    def _chain(
        self,
        part: Callable[[], Builder],
        allowed: Iterable[str],
        join: Callable[[list[str], list[Expr]], Expr],
    ) -> Builder:
        parts = [part()]
        signs = []
        while sign := self._take(*allowed):
            signs.append(sign)
            parts.append(part())
        return (lambda meanings: join(signs, [build(meanings) for build in parts])) if signs else parts[0]

    def _comparison(self) -> Builder:
        return self._chain(self._sum, COMPARISONS, _compared)

    def _sum(self) -> Builder:
        return self._chain(lambda: self._chain(self._signed, "*/", _product), "+-", _summed)

    def _signed(self) -> Builder:
        self._nesting += 1
        self.depth = max(self.depth, self._nesting)
        _require_small(0, self.depth)
        sign = self._take("+", "-")
        base = self._signed() if sign else self._atom()
        exponent = self._signed() if not sign and self._take("^", "**") else None
        self._nesting -= 1
        if exponent:
            return lambda meanings: _power(base(meanings), exponent(meanings))
        return (lambda meanings: -base(meanings)) if sign == "-" else base

    def _atom(self) -> Builder:
        kind, token = self.tokens[self.position]
        self.position += 1
        if kind == "number":
            constant = _folded(sympy.Float(float(token)))
            return lambda _: constant
        if kind == "name" and self._take("("):
            return self._call(token)
        if kind == "name":
            self.names.append((token, self._nesting))
            return lambda meanings: meanings[token]
        if token == "(":
            inner = self._comparison()
            self._expect(")")
            return inner
        where = f"before {token!r}" if token else "at the end"
        raise InputError(f"a number or a name is missing {where}; complete the expression")

    def _call(self, name: str) -> Builder:
        arguments = [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._expect(")")
        self.calls.append((name, len(arguments)))
        return lambda meanings: _folded(
            grouped(meanings[f"{name}("](*(each(meanings) for each in arguments)))
        )
