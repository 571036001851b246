"""Writes an expression as a sum of products weight(other symbols) * shape(states), where it can.

The shapes are then evaluated once on a grid, and a change of time or control costs a few multiplications.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

_MAX_PRODUCTS = 40
Products = dict[Expr, Expr]


class Separated(NamedTuple):
    """expression = sum(weights[i] * shapes[i]) + remainder"""

    weights: tuple[Expr, ...]
    shapes: tuple[Expr, ...]
    remainder: Expr


class _Entangled(Exception):
    pass


@functools.lru_cache(maxsize=256)
def separate(expression: Expr, states: tuple[Symbol, ...]) -> Separated:
    parts, remainder = [], []
    for term in sympy.Add.make_args(expression):
        try:
            parts.append(_products(term, frozenset(states)))
        except _Entangled:
            remainder.append(term)
    products = _collected(pair for part in parts for pair in part.items())
    return Separated(tuple(products), tuple(products.values()), sympy.Add(*remainder))


def _collected(pairs: Iterable[tuple[Expr, Expr]]) -> Products:
    shapes = defaultdict(list)
    for weight, shape in pairs:
        factor, weight = weight.as_coeff_Mul()
        shapes[weight].append(factor * shape)
    return {weight: total for weight, terms in shapes.items() if (total := sympy.Add(*terms)) != 0}


def _multiplied(left: Products, right: Products) -> Products:
    products = _collected((a * b, left[a] * right[b]) for a in left for b in right)
    if len(products) > _MAX_PRODUCTS:
        raise _Entangled
    return products


def _products(expression: Expr, states: frozenset[Symbol]) -> Products:
    if expression.free_symbols <= states:
        return {sympy.S.One: expression}
    if not expression.free_symbols & states:
        return {expression: sympy.S.One}
    if expression.is_Add:
        return _collected(pair for term in expression.args for pair in _products(term, states).items())
    if expression.is_Mul:
        return functools.reduce(_multiplied, (_products(factor, states) for factor in expression.args))
    if expression.is_Pow and expression.exp.is_Integer and 0 < expression.exp <= 12:
        return functools.reduce(_multiplied, [_products(expression.base, states)] * int(expression.exp))
    if isinstance(expression, sympy.sin | sympy.cos):
        shift, angle = expression.args[0].as_independent(*states, as_Add=True)
        if angle.free_symbols <= states:
            return _collected(
                [
                    (sympy.cos(shift), expression.func(angle)),
                    (sympy.sin(shift), expression.func(angle + sympy.pi / 2)),
                ]
            )
    raise _Entangled
