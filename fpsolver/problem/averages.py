"""A quantity of the final law, in the form F(E phi_1, ..., E phi_r)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.expressions.functions import Covariance, Expect, grouped, number, total
from fpsolver.expressions.numeric import values
from fpsolver.expressions.separation import expand, split


@dataclass(frozen=True)
class Statistic:
    """`formula` is F, written in `moments`: one symbol for the mean of each of the `features` phi."""

    features: tuple[Expr, ...]
    moments: tuple[Symbol, ...]
    formula: Expr

    @cached_property
    def _slopes(self) -> tuple[Expr, ...]:
        return tuple(self.formula.diff(moment) for moment in self.moments)

    @cached_property
    def linear(self) -> bool:
        return not any(slope.free_symbols for slope in self._slopes)

    def value(self, means: Array) -> float:
        return float(values([self.formula], self.moments, *means)[0] if self.moments else self.formula)

    def gradient(self, means: Array) -> Array:
        return values(self._slopes, self.moments, *means) if self.moments else np.empty(0)


def statistic(expression: Expr, states: Sequence[Symbol], centre: Sequence[float], leaky: bool) -> Statistic:
    """Take E, var and cov apart. `leaky` says that walls absorb, so that E(1) may be under 1."""
    reducer = _Reducer(tuple(states), centre, leaky)
    if not expression.has(Expect, Covariance):
        formula = reducer.mean(expression) if expression.free_symbols else expression
    else:
        averaged, bare = split(reducer.reduced(expression), tuple(states), weighted=False)
        formula = total([averaged, reducer.mean(bare)])
    used = {feature: moment for feature, moment in reducer.moments.items() if formula.has(moment)}
    return Statistic(tuple(used), tuple(used.values()), formula)


class _Reducer:
    """Moments are taken about the initial centre: a variance far from the origin would cancel away."""

    def __init__(self, states: tuple[Symbol, ...], centre: Sequence[float], leaky: bool) -> None:
        self.states, self.centre, self.leaky = states, centre, leaky
        self.moments: dict[Expr, Symbol] = {}

    def reduced(self, expression: Expr, nested: bool = False) -> Expr:
        if isinstance(expression, Expect):
            inner = self.reduced(expression.args[0], nested=True)
            shift = self._at_centre(inner) if nested else 0
            return total([shift * self.mean(sympy.S.One), self.mean(grouped(inner - shift))])
        if isinstance(expression, Covariance):
            a, b = (self._deviation(self.reduced(argument, nested=True)) for argument in expression.args)
            mass = self.mean(sympy.S.One)
            return total([self.mean(a * b) / mass, -self.mean(a) * self.mean(b) / mass**2])
        if not expression.has(Expect, Covariance):
            return expression
        return expression.func(*(self.reduced(argument, nested) for argument in expression.args))

    def mean(self, integrand: Expr) -> Expr:
        return total(weight * self._moment(shape) for weight, shape in self._products(integrand))

    def _deviation(self, expression: Expr) -> Expr:
        """The expression less its value at the centre."""
        products = self._products(expression)
        return total(weight * grouped(shape - self._at_centre(shape)) for weight, shape in products)

    def _products(self, integrand: Expr) -> list[tuple[Expr, Expr]]:
        weights, shapes, remainder = expand(integrand, self.states, self._at_centre)
        if remainder != 0:
            raise InputError(
                "an average inside another is supported only in a polynomial, like E((x - E(x))^3), or as "
                "the shift of a sine or cosine; for a pair cost use fpsolver.independent_copies"
            )
        return list(zip(weights, shapes, strict=True))

    def _moment(self, feature: Expr) -> Expr:
        if feature.is_Number and not self.leaky:
            return feature
        factor, feature = feature.as_coeff_Mul()
        return factor * self.moments.setdefault(feature, Symbol(f"#mean{len(self.moments)}"))

    def _at_centre(self, expression: Expr) -> Expr:
        if not expression.free_symbols <= set(self.states):
            return sympy.S.Zero
        if expression.is_Number:
            return expression
        value = float(values([expression], self.states, *self.centre)[0])
        return number(value if math.isfinite(value) else 0.0)
