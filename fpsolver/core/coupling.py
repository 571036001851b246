"""What the coefficients of a population read of its own law.

Each such *average* is a symbol in the terms. A back end finds its values, and hands them on as an input.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.inputs import Feedback, Input


@cache
def partner(state: Symbol) -> Symbol:
    """Return x', the same state of an independent member."""
    return Symbol(f"{state}'")


def has_partner(expression: Expr) -> bool:
    return any(symbol.name.endswith("'") for symbol in expression.free_symbols)


class Flux(NamedTuple):
    """The rate at which the absorbing walls of a `state` took mass, a `delay` ago."""

    state: str
    delay: float


@dataclass(frozen=True, eq=False)
class Coupling:
    """The meaning of each average.

    means:    E feature(t, X)
    fluxes:   what a wall takes
    kernels:  E kernel(t, x, X'), which is a *field*: a function of the member's own state x
    """

    means: Mapping[Symbol, Expr] = field(default_factory=dict)
    fluxes: Mapping[Symbol, Flux] = field(default_factory=dict)
    kernels: Mapping[Symbol, Expr] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.symbols)

    @cached_property
    def uniform(self) -> tuple[Symbol, ...]:
        """The averages that are the same at all states."""
        return (*self.means, *self.fluxes)

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        return (*self.uniform, *self.kernels)

    @property
    def expressions(self) -> list[Expr]:
        return [*self.means.values(), *self.kernels.values()]

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> "Coupling":
        return replace(self, means={symbol: rewrite(feature) for symbol, feature in self.means.items()})


NO_COUPLING = Coupling()


@dataclass(frozen=True, eq=False)
class Averages(Input):
    """Is straight between its `values` at some `times`. They have the shape (times, symbols)."""

    times: Array
    values: Array
    varies = True

    @property
    def has_course(self) -> bool:
        return len(self.times) > 1

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        return [np.interp(t, self.times, column) for column in self.values.T]


@dataclass(frozen=True, eq=False)
class RoughFields(Feedback):
    """The fields of a coupling, well enough to place a grid. A grid or a path has its own."""

    varies = True
