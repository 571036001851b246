"""Turns the functions of the law in a coefficient into the averages of a `Coupling`."""

import enum
from collections.abc import Collection, Sequence

import sympy
from sympy import Expr, Symbol

from fpsolver.core.coupling import Coupling, Flux, has_partner, partner
from fpsolver.errors import InputError
from fpsolver.expressions.functions import (
    TIME,
    Covariance,
    Expect,
    FluxOf,
    Larger,
    OfLaw,
    OverTime,
    ToTarget,
    grouped,
    opened,
    total,
)
from fpsolver.problem.averages import Reducer, kernel_terms

NO_WALL = 'rate takes the name of a state that has boundary = "absorbing"; write it like rate(v)'


class Chooser(enum.Enum):
    """Who sets the control. Unless it follows the clock alone, members differ in it as in their states."""

    CLOCK = enum.auto()
    PLANNER = enum.auto()
    MEMBER = enum.auto()


class Averager(Reducer):
    """Gathers the averages of one problem. The states in `walled` have an absorbing wall.

    It averages over the partner's states. Under feedback, its `steered` controls are among them.
    """

    def __init__(
        self,
        states: Sequence[Symbol],
        steered: Sequence[Symbol],
        centre: Sequence[float],
        loses_mass: bool,
        walled: Collection[str],
    ) -> None:
        self._own_states = tuple(states)
        self._steered = tuple(steered)
        self._primes = {symbol: partner(symbol) for symbol in (*states, *steered)}
        self._walled = walled
        self._means: dict[Expr, Symbol] = {}
        self._fluxes: dict[Flux, Symbol] = {}
        self._kernels: dict[Expr, Symbol] = {}
        super().__init__(tuple(self._primes.values()), centre, loses_mass)

    @property
    def coupling(self) -> Coupling:
        return Coupling(
            {symbol: feature for feature, symbol in self._means.items()},
            {symbol: flux for flux, symbol in self._fluxes.items()},
            {symbol: kernel for kernel, symbol in self._kernels.items()},
        )

    def reduced(self, expression: Expr, nested: bool = False) -> Expr:
        """Return an expression with a formula in the averages for each function of the law."""
        if isinstance(expression, ToTarget | OverTime):
            raise InputError(
                "a distance, an integral or a peak is not supported in what one member feels; "
                "write it with E, var, cov and rate"
            )
        if isinstance(expression, FluxOf):
            return self._flux(*expression.args)
        if isinstance(expression, Expect | Covariance):
            inner = [self.reduced(argument, nested=True) for argument in expression.args]
            if not any(map(has_partner, inner)):
                if any(each.has(*self._kernels.values()) for each in inner):
                    raise InputError("an average of an average over x' is not supported; write only one")
                inner = [each.xreplace(self._primes) for each in inner]
            expression = expression.func(*inner)
        formula = super().reduced(expression, nested)
        # From a point, a variance is the difference of two equal moments, and its root must have a value.
        is_variance = isinstance(expression, Covariance) and len(set(expression.args)) == 1
        return Larger(formula, sympy.S.Zero) if is_variance else formula

    def _flux(self, state: Expr, delay: Expr = sympy.S.Zero) -> Symbol:
        if str(state) not in self._walled:
            raise InputError(NO_WALL)
        if not (delay.is_Number and delay >= 0):
            raise InputError("the delay of a rate is a constant of zero or more; write it like rate(v, 0.5)")
        return self._fluxes.setdefault(Flux(str(state), float(delay)), Symbol(f"#flux{len(self._fluxes)}"))

    def products(self, integrand: Expr) -> list[tuple[Expr, Expr]]:
        return kernel_terms(integrand, self.states, self.centre, (*self._own_states, *self.states))

    def moment(self, feature: Expr) -> Expr:
        if feature.is_Number and not self.loses_mass:
            return feature
        factor, feature = feature.as_coeff_Mul()
        if feature.has(*self._own_states):
            return factor * self._kernels.setdefault(feature, Symbol(f"#field{len(self._kernels)}"))
        feature = feature.xreplace({primed: own for own, primed in self._primes.items()})
        return factor * self._means.setdefault(feature, Symbol(f"#average{len(self._means)}"))

    def with_rates(self, expression: Expr) -> Expr:
        """Return a quantity of the law with a symbol for each rate, and its other functions as they are."""
        return expression.xreplace(
            {call: self.reduced(call) for call in sorted(expression.atoms(FluxOf), key=str)}
        )

    def by_member(self, cost: Expr, *, selfish: bool) -> tuple[Expr, Expr]:
        """Return what one member pays of a cost, given the averages, and the rest, which is of the law alone.

        A planner's member pays only the terms in which its own control meets the law. A `selfish` one also
        pays each term with its own state, and what a term E(...), var(...) or cov(...) is the mean of.
        """
        inner, own = opened(cost), (*self._own_states, *self._steered)
        if not any(call.has(*own) for call in cost.atoms(OfLaw)):
            return sympy.S.Zero, cost
        if inner.is_Add:
            paid, rest = zip(*(self.by_member(term, selfish=selfish) for term in inner.args), strict=True)
            return total(paid), total(rest)
        plain = [factor for factor in sympy.Mul.make_args(inner) if factor.free_symbols <= {TIME}]
        if plain:
            others = sympy.Mul(*(factor for factor in inner.args if factor not in plain))
            first, second = (sympy.Mul(*plain) * part for part in self.by_member(others, selfish=selfish))
            return first, second
        bare = inner.xreplace(
            {call: call.func(*[k] * len(call.args)) for k, call in enumerate(inner.atoms(OfLaw))}
        )
        if bare.has(*(own if selfish else self._steered)):
            if bare.has(*self._own_states) and has_partner(inner):
                raise InputError("a state beside an average over x' is not supported here; put it inside")
            return self.reduced(inner), sympy.S.Zero
        if selfish and isinstance(inner, Expect | Covariance):
            return self._averaged_in(inner), sympy.S.Zero
        return sympy.S.Zero, cost

    def _averaged_in(self, call: Expr) -> Expr:
        """Return the function of a member's state whose mean is a call of E or cov."""
        if isinstance(call, Covariance):
            mass = Expect(sympy.S.One)
            a, b = (grouped(each - Expect(each) / mass) for each in call.args)
            if has_partner(call):
                raise InputError("var and cov over x' are not supported in a game's cost; write them with E")
            return self.reduced(a * b / mass)
        return self.reduced(call if has_partner(call) else grouped(call.args[0]))
