"""Probes: the three linear measurements of the law that a back end can take at a time t.

Every reported number is a `Statistic`, which is a formula in some probes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.terms import Exit, Rewrite
from fpsolver.expressions.functions import grouped
from fpsolver.expressions.numeric import values


@dataclass(frozen=True)
class Integrand:
    """A rate that is integrated over time: effort + E alive.

    `effort` holds no state, and is paid in full. `alive` is averaged over the mass that survives. One that is
    `priced` also gathers the price of each exit, as mass takes it.
    """

    key: str
    effort: Expr
    alive: Expr
    priced: bool = False

    def rewritten(self, rewrite: Rewrite) -> "Integrand":
        return replace(self, effort=rewrite(self.effort), alive=rewrite(self.alive))


# Its integral is the mean time for which mass is alive.
LIFETIME = Integrand("lifetime", sympy.S.Zero, sympy.S.One)
# What a back end adds up as time passes: an integrand, or the mass that takes an exit.
Tally = Integrand | Exit


@dataclass(frozen=True)
class Mean:
    """E feature(X_t), over the mass that survives."""

    feature: Expr


@dataclass(frozen=True)
class Total:
    """What a tally has come to by the time t.

    The stationary analysis has no such time, and gives the rate of an integrand in its place. So a mean over
    time is the total of an integrand over that of another whose effort is one.
    """

    tally: Tally


@dataclass(frozen=True)
class Rate:
    """How fast a tally grows at the time t, apart from its effort. For an exit, that is the flux."""

    tally: Tally


Probe = Mean | Total | Rate


def rewritten_probe(probe: Probe, rewrite: Rewrite) -> Probe:
    if isinstance(probe, Mean):
        return Mean(rewrite(probe.feature))
    return replace(probe, tally=probe.tally.rewritten(rewrite))


@dataclass(frozen=True)
class Statistic:
    """A `formula` in some `arguments`, each of which stands for one of the `probes`."""

    probes: tuple[Probe, ...]
    arguments: tuple[Symbol, ...]
    formula: Expr

    @classmethod
    def of(cls, *probes: Probe, formula: Callable[..., Expr] = lambda only: only) -> "Statistic":
        """Return one probe as it is, or a formula in several, such as `operator.truediv`."""
        arguments = tuple(Symbol(f"#probe{i}") for i in range(len(probes)))
        return cls(probes, arguments, formula(*arguments))

    def __add__(self, other: "Statistic") -> "Statistic":
        renamed = {old: Symbol(f"#added{len(self.probes) + i}") for i, old in enumerate(other.arguments)}
        formula = grouped(self.formula) + grouped(other.formula.xreplace(renamed))
        return Statistic(self.probes + other.probes, (*self.arguments, *renamed.values()), formula)

    @cached_property
    def features(self) -> tuple[Expr, ...]:
        """The features of those probes that are means."""
        return tuple(probe.feature for probe in self.probes if isinstance(probe, Mean))

    @cached_property
    def _slopes(self) -> tuple[Expr, ...]:
        return tuple(self.formula.diff(argument) for argument in self.arguments)

    @cached_property
    def linear(self) -> bool:
        return not any(slope.free_symbols for slope in self._slopes)

    def value(self, measured: Array) -> Any:
        """Return the formula at the values of the probes, which may have a further axis of times."""
        if self.arguments == (self.formula,):
            return measured[0]
        return values([self.formula], self.arguments, *measured)[0]

    def gradient(self, measured: Array) -> Array:
        return values(self._slopes, self.arguments, *measured)

    def with_probes(self, change: Callable[[Probe], Probe]) -> "Statistic":
        return replace(self, probes=tuple(map(change, self.probes)))


class Gauge:
    """Several statistics that are read at once. A back end measures their distinct `probes`, in that
    order."""

    def __init__(self, statistics: Iterable[Statistic]) -> None:
        self.statistics = list(statistics)
        self.probes = list(dict.fromkeys(probe for each in self.statistics for probe in each.probes))
        self._own = [np.array(list(map(self.probes.index, each.probes)), int) for each in self.statistics]

    def values(self, measured: Array) -> Array:
        return np.array(
            [each.value(measured[own]) for each, own in zip(self.statistics, self._own, strict=True)]
        )

    def jacobian(self, measured: Array) -> Array:
        """Return the derivative of each statistic in each probe, with the shape (statistics, probes)."""
        return self._jacobian(measured) if self._constant_jacobian is None else self._constant_jacobian

    @cached_property
    def _constant_jacobian(self) -> Array | None:
        linear = all(each.linear for each in self.statistics)
        return self._jacobian(np.zeros(len(self.probes))) if linear else None

    def _jacobian(self, measured: Array) -> Array:
        rows = np.zeros((len(self.statistics), len(self.probes)))
        for row, each, own in zip(rows, self.statistics, self._own, strict=True):
            np.add.at(row, own, each.gradient(measured[own]))
        return rows

    def pullback(self, measured: Array, weights: Array) -> Array:
        """Return weights @ jacobian. A statistic with no weight may have no finite slope, and is left out."""
        return weights[weights != 0] @ self.jacobian(measured)[weights != 0]


def weights_of(tallies: Sequence[Tally], probes: Sequence[Probe], weights: Array) -> Array:
    """Return the weight of each tally's total, given the weights of some probes."""
    by_probe = dict(zip(probes, weights, strict=True))
    return np.array([by_probe.get(Total(tally), 0.0) for tally in tallies])
