"""Writes an expression as a sum of products weight(other symbols) * shape(states), where it can.

The shapes are then evaluated once on a grid, or averaged over the law. Powers are multiplied out about a
centre near which the law lives: x^2 - 2 x u + u^2 has no digit of (x - u)^2 left when both are far from zero.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from fpsolver.expressions.functions import MILD_POWER, Group, cos, grouped, number, opened, power, sin, total
from fpsolver.expressions.numeric import values

# Each shape is a field on the grid. This is enough for the highest power of a sum of three terms.
_MAX_PRODUCTS = 128
_ONE, _ZERO = sympy.S.One, sympy.S.Zero
Products = dict[Expr, Expr]
# The value of a shape at a point near which the law lives.
AtCentre = Callable[[Expr], Expr]


class Separated(NamedTuple):
    """expression = sum(weights[i] * shapes[i]) + remainder"""

    weights: tuple[Expr, ...]
    shapes: tuple[Expr, ...]
    remainder: Expr


def expand(expression: Expr, states: tuple[Symbol, ...], centre: Sequence[float]) -> Separated:
    """Return the expression as such a sum. A polynomial is taken in the distance from a `centre`."""
    products, remainder = _Separator(states, lambda shape: at_centre(shape, states, centre)).parts(expression)
    return Separated(tuple(products), tuple(products.values()), remainder)


def at_centre(expression: Expr, states: tuple[Symbol, ...], centre: Sequence[float]) -> Expr:
    """Return the value of an expression at a point of the states, or zero if it has none there."""
    if not expression.free_symbols <= set(states):
        return _ZERO
    if expression.is_Number:
        return expression
    value = float(values([expression], states, *centre)[0])
    return number(value if math.isfinite(value) else 0.0)


def split(expression: Expr, states: tuple[Symbol, ...], *, weighted: bool) -> tuple[Expr, Expr]:
    """Return the terms without a state and those with one.

    2 (b + c(x)) counts as two terms, and so does a(u) (b + c(x)) if `weighted`.
    """
    if not expression.has(*states):
        return expression, _ZERO
    inner = opened(expression)
    if inner.is_Add:
        free, bound = zip(*[split(term, states, weighted=weighted) for term in inner.args], strict=True)
        return total(free), total(bound)
    if inner.is_Mul:
        factor, rest = inner.as_independent(*states, as_Add=False) if weighted else inner.as_coeff_Mul()
        if isinstance(rest, Group):
            without, within = split(rest, states, weighted=weighted)
            if without != 0:
                return factor * without, factor * within
    return _ZERO, expression


def _collected(pairs: Iterable[tuple[Expr, Expr]]) -> Products:
    shapes = defaultdict(list)
    for weight, shape in pairs:
        factor, weight = weight.as_coeff_Mul()
        shapes[weight].append(factor * shape)
    return {weight: shape for weight, terms in shapes.items() if (shape := total(terms)) != 0}


def _times(left: Products, right: Products) -> Products:
    return _collected((a * b, left[a] * right[b]) for a in left for b in right)


def _flat_sum(terms: Iterable[Expr]) -> Expr:
    """Return the sum with all brackets opened, so that the constants in them cancel exactly."""
    waiting = list(terms)
    constants = []
    others = []
    while waiting:
        factor, rest = waiting.pop().as_coeff_Mul()
        if opened(rest).is_Add:
            waiting += [factor * term for term in opened(rest).args]
        elif rest == 1 and factor.is_finite:
            constants.append(float(factor))
        else:
            others.append(factor * rest)
    return total([number(math.fsum(constants)), *others])


class _Separator:
    def __init__(self, states: tuple[Symbol, ...], at_centre: AtCentre) -> None:
        self.states = frozenset(states)
        self.at_centre = at_centre

    def parts(self, expression: Expr) -> tuple[Products, Expr]:
        """Return the products and the remainder."""
        symbols = expression.free_symbols
        if symbols <= self.states:
            return _collected([(_ONE, grouped(expression))]), _ZERO
        if not symbols & self.states:
            return _collected([(grouped(expression), _ONE)]), _ZERO
        inner = opened(expression)
        if inner.is_Add:
            parts = [self.parts(term) for term in inner.args]
            pairs = (pair for products, _ in parts for pair in products.items())
            return _collected(pairs), total(remainder for _, remainder in parts)
        products = None
        if inner.is_Mul:
            parts = [self.parts(factor) for factor in inner.args]
            factor, rest = inner.as_coeff_Mul()
            if all(remainder == 0 for _, remainder in parts):
                products = self._product([products for products, _ in parts])
            elif not rest.is_Mul:
                return _times({_ONE: factor}, parts[-1][0]), factor * parts[-1][1]
        elif inner.is_Pow and inner.exp.is_Integer:
            products = self._power(inner.base, int(inner.exp))
        elif isinstance(inner, sin | cos):
            products = self._wave(inner)
        return ({}, grouped(expression)) if products is None else (products, _ZERO)

    def _product(self, factors: list[Products]) -> Products | None:
        factors = [_centred(factor, self.at_centre) for factor in factors]
        products = {_ONE: _ONE}
        for factor in factors:
            if len(products := _times(products, factor)) > _MAX_PRODUCTS:
                return None
        return products

    def _power(self, base: Expr, exponent: int) -> Products | None:
        products, remainder = self.parts(base)
        if remainder != 0:
            return None
        if len(products) == 1:
            ((weight, shape),) = products.items()
            if abs(exponent) > MILD_POWER and (size := abs(self.at_centre(shape))) > 1:
                # A steep power of the shape alone could overflow where that of the product does not.
                weight *= size
                shape /= size
            return _collected([(power(weight, exponent), power(shape, exponent))])
        return self._product([products] * exponent) if 0 < exponent <= MILD_POWER else None

    def _wave(self, call: Expr) -> Products | None:
        products, remainder = self.parts(call.args[0])
        angle = products.pop(_ONE, _ZERO)
        if remainder != 0 or any(shape.free_symbols for shape in products.values()):
            return None
        shift = total(weight * shape for weight, shape in products.items())
        slope = cos(angle) if isinstance(call, sin) else -sin(angle)
        return _collected([(cos(shift), call.func(angle)), (sin(shift), slope)])


def _centred(products: Products, at_centre: AtCentre) -> Products:
    """Return the same sum, as its value at the centre plus shapes that vanish there."""
    if len(products) < 2:
        return products
    levels = {weight: at_centre(shape) for weight, shape in products.items()}
    pairs = [(weight, grouped(products[weight] - level)) for weight, level in levels.items()]
    return _collected([*pairs, (_flat_sum(weight * level for weight, level in levels.items()), _ONE)])
