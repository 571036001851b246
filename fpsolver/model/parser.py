"""Text to SymPy, by a grammar of our own. The text is never run, and never handed to SymPy.

comparison = sum (("<" | "<=" | ">" | ">=" | "==" | "!=") sum)*
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom (("^" | "**") signed)?
atom       = number | name | name "(" comparison ("," comparison)* ")" | "(" comparison ")"
"""

import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import sympy
from sympy import Expr

from fpsolver.errors import InputError, suggestion
from fpsolver.model.functions import (
    CALLABLE,
    COMPARISONS,
    Covariance,
    Expect,
    Group,
    exp,
    grouped,
    number,
    power,
    steep,
    total,
)
from fpsolver.reading import plain

MAX_TOKENS = 4000
MAX_DEPTH = 40
MAX_POWER = 200
# Keeping the order of a sum or product nests its tree two levels for each part. SymPy recurses over trees,
# so the parts that would raise one above this height are taken in any order.
_ORDERED_HEIGHT = 48

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<stray>\S))"
)
_REMEDIES = {
    "=": "compare with ==",
    "%": "write mod(a, b)",
    "|": "write abs(...)",
    "&": "multiply comparisons to combine them",
    ".": "write functions without a prefix, like sin(x)",
    "[": "group with round brackets",
}


class Parsed(NamedTuple):
    """An expression with the tokens and the nesting it has once every name is written out."""

    expression: Expr
    size: int = 1
    depth: int = 0


def parse(text: str, resolve: Callable[[str], Parsed]) -> Parsed:
    """Read `text`; `resolve` gives the meaning of a name or raises InputError."""
    return _Parser(text, resolve).whole()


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
    """A constant becomes one float at once, so that SymPy never computes with huge exact numbers."""
    if expression.free_symbols or expression.has(Expect, Covariance):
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
    """From left to right: x - 1e8 - t keeps digits that x - (1e8 + t) loses."""
    found, taken = parts[0], 1
    while taken < len(parts) - 1 and _height(found) < _ORDERED_HEIGHT:
        found = operation(found, parts[taken])
        found = Group(found) if found.func is operation else found
        taken += 1
    return grouped(operation(found, *parts[taken:]))


def _multiplied(factors: list[Expr]) -> Expr:
    """Only steep factors can overflow on the way, so the order of others is free."""
    flat = [part for factor in factors for part in sympy.Mul.make_args(factor)]
    if sum(map(steep, flat)) > 2 and not all(isinstance(part, exp) for part in flat if steep(part)):
        return _in_order(sympy.Mul, [Group(factor) if factor.is_Mul else factor for factor in factors])
    # exp(a)*exp(b) is inf*0 where exp(a + b) is fine. Those of different symbols stay apart, to separate.
    exponents: dict[frozenset[Expr], list[Expr]] = {}
    others = []
    for part in flat:
        if isinstance(part, exp) and not part.has(Expect, Covariance):
            exponents.setdefault(frozenset(part.free_symbols), []).append(grouped(part.args[0]))
        else:
            others.append(part)
    return sympy.Mul(*others, *(exp(total(terms)) for terms in exponents.values()))


class _Parser:
    def __init__(self, text: str, resolve: Callable[[str], Parsed]) -> None:
        self.tokens = [*_tokens(text), ("end", "")]
        self.resolve = resolve
        self.position = self.size = self.depth = self.deepest = 0
        self._grow(len(self.tokens) - 1, 0)

    def whole(self) -> Parsed:
        expression = self._comparison()
        self._expect("")
        return Parsed(expression, self.size, self.deepest)

    def _grow(self, size: int, depth: int) -> None:
        self.size += size
        self.deepest = max(self.deepest, self.depth + depth)
        if self.size > MAX_TOKENS:
            raise InputError(f"written out, it is over the limit of {MAX_TOKENS} symbols; simplify it")
        if self.deepest > MAX_DEPTH:
            raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH}; simplify it")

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

    def _comparison(self) -> Expr:
        left, tests = self._sum(), []
        while sign := self._take(*COMPARISONS):
            right = self._sum()
            tests.append(grouped(COMPARISONS[sign](left - right)))
            left = right
        return sympy.Mul(*tests) if tests else left

    def _sum(self) -> Expr:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return _folded(_in_order(sympy.Add, terms)) if len(terms) > 1 else terms[0]

    def _product(self) -> Expr:
        factors = [self._signed()]
        while sign := self._take("*", "/"):
            factor = self._signed()
            if sign == "/" and factor == 0:
                raise InputError("it divides by zero; check the parameters in it")
            factors.append(factor if sign == "*" else power(factor, -1))
        return _folded(_multiplied(factors)) if len(factors) > 1 else factors[0]

    def _signed(self) -> Expr:
        self._grow(0, 1)
        self.depth += 1
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = _power(value, self._signed())
        self.depth -= 1
        return value

    def _atom(self) -> Expr:
        kind, token = self.tokens[self.position]
        self.position += 1
        if kind == "number":
            return _folded(sympy.Float(float(token)))
        if kind == "name" and self._take("("):
            return self._call(token)
        if kind == "name":
            meaning = self.resolve(token)
            self._grow(meaning.size - 1, meaning.depth)
            return meaning.expression
        if token == "(":
            inner = self._comparison()
            self._expect(")")
            return inner
        where = f"before {token!r}" if token else "at the end"
        raise InputError(f"a number or a name is missing {where}; complete the expression")

    def _call(self, name: str) -> Expr:
        if name == "std":
            raise InputError("there is no function 'std'; write sqrt(var(...))")
        if name not in CALLABLE:
            raise InputError(
                f"{name!r} is not a function; write {name}*(...) for a product, "
                f"or {suggestion(name, CALLABLE)}"
            )
        build, least, most = CALLABLE[name]
        arguments = [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._expect(")")
        if not least <= len(arguments) <= most:
            wanted = str(least) if least == most else f"{least} to {most}"
            raise InputError(f"{name} was given {len(arguments)} argument(s); give it {wanted}")
        return _folded(grouped(build(*arguments)))
