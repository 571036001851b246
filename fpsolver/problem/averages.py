"""Takes the functions of the law apart, into a formula of probes or into an integrand."""

from collections.abc import Callable, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from fpsolver.core.coupling import has_partner, partner
from fpsolver.core.probes import Distance, Integrand, Mean, Pair, Probe, Statistic
from fpsolver.core.targets import TargetLaw
from fpsolver.errors import InputError
from fpsolver.expressions.functions import (
    TIME,
    Covariance,
    Expect,
    FluxOf,
    OfLaw,
    OverTime,
    ToTarget,
    grouped,
    opened,
    total,
)
from fpsolver.expressions.separation import at_centre, expand, split

_NESTED = (
    "an average or a control inside an average is supported only in a polynomial, like E((x - E(x))^3), or "
    "as the shift of a sine or cosine; for a distance between members write it like E(abs(x' - x))"
)


def no_course(call: Expr) -> Statistic:
    if isinstance(call, FluxOf):
        raise InputError(
            "rate is supported in a coefficient, in cost.running, in integral(...), and without a delay in "
            "[observe]; write it there"
        )
    raise InputError(
        "integral and peak are supported only in [observe] and [constraints], and within no other function "
        "of the law; a running cost is integrated already"
    )


def statistic(
    expression: Expr,
    states: Sequence[Symbol],
    centre: Sequence[float],
    loses_mass: bool,
    targets: Mapping[str, TargetLaw],
    over_time: Callable[[Expr], Statistic] = no_course,
) -> Statistic:
    """Return a quantity of the law as a formula in probes. If it `loses_mass`, E(1) may be under 1.

    `over_time` gives the statistic of an integral, a peak or a rate.
    """
    reducer = Reducer(tuple(states), centre, loses_mass, targets, over_time)
    if not expression.has(OfLaw):
        formula = reducer.mean(expression) if expression.has(*states) else expression
    else:
        averaged, bare = split(reducer.reduced(expression), tuple(states), weighted=False)
        formula = total([averaged, reducer.mean(bare)])
    used = {probe: argument for probe, argument in reducer.arguments.items() if formula.has(argument)}
    return Statistic(tuple(used), tuple(used.values()), formula)


def kernel_terms(
    expression: Expr, partners: tuple[Symbol, ...], centre: Sequence[float], allowed: Sequence[Symbol]
) -> list[tuple[Expr, Expr]]:
    """Return an expression as pairs (weight, shape). No weight holds a partner.

    A shape holds nothing else if that can be done, and at most t and the `allowed` symbols.
    """
    weights, shapes, remainder = expand(expression, partners, centre)
    terms = list(zip(weights, shapes, strict=True))
    waiting = [(sympy.S.One, remainder)] * (remainder != 0)
    while waiting:
        outer, part = waiting.pop()
        weight, kernel = opened(part).as_independent(*partners, as_Add=False)
        if kernel.free_symbols <= {TIME, *allowed}:
            terms.append((outer * grouped(weight), grouped(kernel)))
        elif opened(kernel).is_Add:
            waiting += [(outer * grouped(weight), term) for term in opened(kernel).args]
        else:
            raise InputError(_NESTED)
    return terms


class Reducer:
    """Moments are taken about the initial centre: a variance far from the origin would cancel away."""

    def __init__(
        self,
        states: tuple[Symbol, ...],
        centre: Sequence[float],
        loses_mass: bool,
        targets: Mapping[str, TargetLaw] | None = None,
        over_time: Callable[[Expr], Statistic] = no_course,
    ) -> None:
        self.states = states
        self.centre = centre
        self.loses_mass = loses_mass
        self.targets = targets or {}
        self._partners = tuple(map(partner, states))
        self.over_time = over_time
        self.arguments: dict[Probe, Symbol] = {}

    def _argument(self, probe: Probe) -> Symbol:
        return self.arguments.setdefault(probe, Symbol(f"#mean{len(self.arguments)}"))

    def _distance(self, kind: str, target: TargetLaw) -> Expr:
        if kind == "wasserstein" and (len(target.states) > 1 or target.states[0].periodic):
            raise InputError(
                "wasserstein is supported for a target in one state that is not periodic; use l2 or kl"
            )
        argument = self._argument(Distance(kind, target))
        return argument if kind == "kl" else sympy.sqrt(argument)

    def reduced(self, expression: Expr, nested: bool = False) -> Expr:
        if isinstance(expression, ToTarget):
            return self._distance(type(expression).__name__, self.targets[str(expression.args[0])])
        if isinstance(expression, OverTime | FluxOf):
            inner = (no_course if nested else self.over_time)(expression)
            renamed = zip(inner.arguments, map(self._argument, inner.probes), strict=True)
            return grouped(inner.formula.xreplace(dict(renamed)))
        if isinstance(expression, Expect | Covariance) and expression.has(*self._partners):
            return self._over_pairs(expression, nested)
        if isinstance(expression, Expect):
            inner = self.reduced(expression.args[0], nested=True)
            shift = at_centre(inner, self.states, self.centre) if nested else 0
            return total([shift * self.mean(sympy.S.One), self.mean(grouped(inner - shift))])
        if isinstance(expression, Covariance):
            a, b = (self._deviation(self.reduced(argument, nested=True)) for argument in expression.args)
            mass = self.mean(sympy.S.One)
            return total([self.mean(a * b) / mass, -self.mean(a) * self.mean(b) / mass**2])
        if not expression.has(OfLaw):
            return expression
        return expression.func(*(self.reduced(argument, nested) for argument in expression.args))

    def _over_pairs(self, call: Expr, nested: bool) -> Expr:
        """Return E or cov over two members. Where it is a sum of products, their means are taken apart."""
        if nested or any(each.has(*self._partners) for own in call.args for each in own.atoms(OfLaw)):
            raise InputError("an average over x' is not supported inside another average; write only one")
        unprimed = dict(zip(self._partners, self.states, strict=True))

        def product(weight: Expr, shape: Expr) -> Expr:
            if not shape.has(*self.states):
                return self.mean(weight) * self.mean(shape.xreplace(unprimed))
            factor, own = weight.as_independent(*self.states, as_Add=False)
            if not own.free_symbols <= {TIME, *self.states}:
                raise InputError(_NESTED)
            return factor * self._argument(Pair(own * shape))

        def mean(integrand: Expr) -> Expr:
            terms = kernel_terms(integrand, self._partners, self.centre, (*self.states, *self._partners))
            return total(product(*term) for term in terms)

        inner = [grouped(self.reduced(argument, nested=True)) for argument in call.args]
        if isinstance(call, Expect):
            return mean(*inner)
        (a, b), mass = inner, mean(sympy.S.One)
        return total([mean(a * b) / mass, -mean(a) * mean(b) / mass**2])

    def mean(self, integrand: Expr) -> Expr:
        return total(weight * self.moment(shape) for weight, shape in self.products(integrand))

    def _deviation(self, expression: Expr) -> Expr:
        """Return the expression less its value at the centre."""
        products = self.products(expression)
        return total(
            weight * grouped(shape - at_centre(shape, self.states, self.centre)) for weight, shape in products
        )

    def products(self, integrand: Expr) -> list[tuple[Expr, Expr]]:
        weights, shapes, remainder = expand(integrand, self.states, self.centre)
        if remainder.has(*self.arguments.values()):
            raise InputError(_NESTED)
        return [*zip(weights, shapes, strict=True), *[(sympy.S.One, remainder)] * (remainder != 0)]

    def moment(self, feature: Expr) -> Expr:
        if feature.is_Number and not self.loses_mass:
            return feature
        factor, feature = feature.as_coeff_Mul()
        return factor * self._argument(Mean(feature))


def _with_weights(expression: Expr) -> tuple[Expr, dict[Expr, Expr], list[Symbol]]:
    """Return an expression with a symbol for each E(...), its slope in each of those, and the symbols."""
    means = {mean: Symbol(f"#mean{i}") for i, mean in enumerate(sorted(expression.atoms(Expect), key=str))}
    marked = expression.xreplace(means)
    return marked, {mean: marked.diff(symbol) for mean, symbol in means.items()}, list(means.values())


def is_linear(expression: Expr, states: Sequence[Symbol]) -> bool:
    """Return whether a quantity is linear in the law, as E(...) and u*E(...) are."""
    calls = expression.atoms(OfLaw)
    plain = all(isinstance(call, Expect) and not call.args[0].has(OfLaw) for call in calls)
    if not plain or has_partner(expression):
        return False
    _, weights, means = _with_weights(expression)
    return not any(weight == 0 or weight.has(*states, *means) for weight in weights.values())


def by_linearity(expression: Expr, states: Sequence[Symbol]) -> tuple[Expr, Expr]:
    """Return the sum of the terms that are linear in the law, and that of the others."""
    if is_linear(expression, states):
        return expression, sympy.S.Zero
    inner = opened(expression)
    if inner.is_Add:
        linear, others = zip(*(by_linearity(term, states) for term in inner.args), strict=True)
        return total(linear), total(others)
    plain = [factor for factor in sympy.Mul.make_args(inner) if not factor.has(OfLaw, *states)]
    if not plain:
        return sympy.S.Zero, expression
    rest = sympy.Mul(*(factor for factor in inner.args if factor not in plain))
    first, second = (sympy.Mul(*plain) * part for part in by_linearity(rest, states))
    return first, second


def integrand(key: str, expression: Expr, states: tuple[Symbol, ...]) -> Integrand:
    """Return an expression that is linear in the law, split into its effort and the part paid while alive."""
    marked, weights, means = _with_weights(expression)
    effort, alive = split(marked.xreplace(dict.fromkeys(means, sympy.S.Zero)), states, weighted=True)
    averaged = (weight * grouped(mean.args[0]) for mean, weight in weights.items())
    return Integrand(key, effort, total([alive, *averaged]))
