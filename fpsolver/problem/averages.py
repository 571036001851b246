"""Takes E, var and cov apart, into a formula of means or into an integrand."""

from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from fpsolver.core.probes import Integrand, Mean, Statistic
from fpsolver.errors import InputError
from fpsolver.expressions.functions import Covariance, Expect, grouped, total
from fpsolver.expressions.separation import at_centre, expand, split


def statistic(
    expression: Expr, states: Sequence[Symbol], centre: Sequence[float], loses_mass: bool
) -> Statistic:
    """Return a quantity of the law as F(E phi_1, ..., E phi_r). If it `loses_mass`, E(1) may be under 1."""
    reducer = _Reducer(tuple(states), centre, loses_mass)
    if not expression.has(Expect, Covariance):
        formula = reducer.mean(expression) if expression.free_symbols else expression
    else:
        averaged, bare = split(reducer.reduced(expression), tuple(states), weighted=False)
        formula = total([averaged, reducer.mean(bare)])
    used = {feature: moment for feature, moment in reducer.moments.items() if formula.has(moment)}
    return Statistic(tuple(map(Mean, used)), tuple(used.values()), formula)


class _Reducer:
    """Moments are taken about the initial centre: a variance far from the origin would cancel away."""

    def __init__(self, states: tuple[Symbol, ...], centre: Sequence[float], loses_mass: bool) -> None:
        self.states = states
        self.centre = centre
        self.loses_mass = loses_mass
        self.moments: dict[Expr, Symbol] = {}

    def reduced(self, expression: Expr, nested: bool = False) -> Expr:
        if isinstance(expression, Expect):
            inner = self.reduced(expression.args[0], nested=True)
            shift = at_centre(inner, self.states, self.centre) if nested else 0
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
        """Return the expression less its value at the centre."""
        products = self._products(expression)
        return total(
            weight * grouped(shape - at_centre(shape, self.states, self.centre)) for weight, shape in products
        )

    def _products(self, integrand: Expr) -> list[tuple[Expr, Expr]]:
        weights, shapes, remainder = expand(integrand, self.states, self.centre)
        if remainder != 0:
            raise InputError(
                "an average inside another is supported only in a polynomial, like E((x - E(x))^3), or as "
                "the shift of a sine or cosine; for a pair cost use fpsolver.independent_copies"
            )
        return list(zip(weights, shapes, strict=True))

    def _moment(self, feature: Expr) -> Expr:
        if feature.is_Number and not self.loses_mass:
            return feature
        factor, feature = feature.as_coeff_Mul()
        return factor * self.moments.setdefault(feature, Symbol(f"#mean{len(self.moments)}"))


def integrand(key: str, expression: Expr, states: tuple[Symbol, ...]) -> Integrand:
    """Return an expression that is linear in the law, split into its effort and the part paid while alive."""
    means = {mean: Symbol(f"#mean{i}") for i, mean in enumerate(sorted(expression.atoms(Expect), key=str))}
    marked = expression.xreplace(means)
    weights = {mean: marked.diff(symbol) for mean, symbol in means.items()}
    nested = any(mean.args[0].has(Expect) for mean in means)
    nonlinear = any(weight == 0 or weight.has(*states, *means.values()) for weight in weights.values())
    if expression.has(Covariance) or nested or nonlinear:
        raise InputError(
            "it is not linear in the law; add terms like E(...) or u*E(...), with no var, "
            "cov or product of averages"
        )
    effort, alive = split(marked.xreplace(dict.fromkeys(means.values(), sympy.S.Zero)), states, weighted=True)
    averaged = (weight * grouped(mean.args[0]) for mean, weight in weights.items())
    return Integrand(key, effort, total([alive, *averaged]))
