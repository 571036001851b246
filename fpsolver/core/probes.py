"""Probes: what a back end can measure of the law.

Three are linear in the law: a `Mean`, a `Total` and a `Rate`. A `Pair` and a `Distance` are not. An
`Accumulation` and a `Peak` follow a formula in those over time. Every reported number is a `Statistic`, a
formula in some probes.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.targets import TargetLaw
from fpsolver.core.terms import Exit, Rewrite
from fpsolver.expressions.functions import grouped
from fpsolver.expressions.numeric import values, with_slopes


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


@dataclass(frozen=True)
class Pair:
    """E kernel(X_t, X'_t), over two independent members that both survive."""

    kernel: Expr


@dataclass(frozen=True)
class Distance:
    """How far the survivors' law is from a target: the square of l2 or of wasserstein, or kl itself."""

    kind: str
    target: TargetLaw

    def __str__(self) -> str:
        return f"{self.kind}({self.target.name})"


@dataclass(frozen=True)
class Course:
    """A quantity of the law at each time. Its formula and its features may hold t and the inputs.

    Under a policy a control is no number, and is averaged as a state is. The formula is then the `steered`
    one, if there is such a one.
    """

    key: str
    statistic: "Statistic"
    steered: "Statistic | None"

    def __hash__(self) -> int:
        return hash(
            self.key
        )  # A search looks up a hundred marks at each step, and a formula is slow to hash.

    def changed(self, change: Callable[["Statistic"], "Statistic"]) -> "Course":
        return Course(self.key, change(self.statistic), self.steered and change(self.steered))


@dataclass(frozen=True)
class Accumulation:
    """The integral of a course over the horizon. The stationary analysis gives its rate instead."""

    course: Course


@dataclass(frozen=True)
class Peak:
    """The largest value of a course within a `window` of time.

    With a `mark`, it is the value at that time, plus what the peak lies above the highest mark of the window.
    So the highest mark is the peak, and each is nearly as smooth in the inputs as the course is.
    """

    course: Course
    window: tuple[float, float] = (0.0, math.inf)
    mark: float | None = None


# What is read off all the masses at once, with a derivative in each of them.
OfMasses = Pair | Distance
Probe = Mean | Total | Rate | OfMasses | Accumulation | Peak


def rewritten_probe(probe: Probe, rewrite: Rewrite) -> Probe:
    if isinstance(probe, Mean):
        return Mean(rewrite(probe.feature))
    if isinstance(probe, Total | Rate):
        return replace(probe, tally=probe.tally.rewritten(rewrite))
    return probe if isinstance(probe, OfMasses) else replace(probe, course=_rewritten(probe.course, rewrite))


@functools.lru_cache(maxsize=16)
def _rewritten(course: Course, rewrite: Rewrite) -> Course:
    """All the marks of a peak have the same course."""

    def change(statistic: Statistic) -> Statistic:
        inner = statistic.with_probes(lambda probe: rewritten_probe(probe, rewrite))
        return replace(inner, formula=rewrite(statistic.formula))

    return course.changed(change)


def within(probes: Iterable[Probe]) -> list[Probe]:
    """Return some probes, with those of each course in the place of what follows it over time."""
    nested = (
        each.course.statistic.probes if isinstance(each, Accumulation | Peak) else [each] for each in probes
    )
    return list(dict.fromkeys(probe for own in nested for probe in own))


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
        """Whether it is linear in the law."""
        plain = all(isinstance(probe, Mean | Total | Rate) for probe in self.probes)
        return plain and self.constant_slopes

    @cached_property
    def constant_slopes(self) -> bool:
        return not any(slope.free_symbols for slope in self._slopes)

    def value(self, measured: Array) -> Any:
        """Return the formula at the values of the probes, which may have a further axis of times."""
        if self.arguments == (self.formula,):
            return measured[0]
        return values([self.formula], self.arguments, *measured)[0]

    def gradient(self, measured: Array) -> Array:
        return values(self._slopes, self.arguments, *measured)

    def with_slopes(self, measured: Array, known: Mapping[Symbol, Any], free: Sequence[Symbol] = ()) -> Array:
        """Return the formula of a course, and its slopes in each probe and then in the `free` symbols."""
        formulas = with_slopes((self.formula,), (*self.arguments, *free))
        return values(formulas, (*self.arguments, *known), *measured, *known.values())

    def expanded(self, change: Callable[[Probe], "Statistic"]) -> "Statistic":
        """Return the statistic with a whole statistic in the place of each of its probes."""
        arguments: dict[Probe, Symbol] = {}
        meanings = {}
        for probe, argument in zip(self.probes, self.arguments, strict=True):
            inner = change(probe)
            new = [arguments.setdefault(each, Symbol(f"#part{len(arguments)}")) for each in inner.probes]
            meanings[argument] = grouped(inner.formula.xreplace(dict(zip(inner.arguments, new, strict=True))))
        return Statistic(tuple(arguments), tuple(arguments.values()), self.formula.xreplace(meanings))

    def with_probes(self, change: Callable[[Probe], Probe]) -> "Statistic":
        return replace(self, probes=tuple(map(change, self.probes)))


class Gauge:
    """Several statistics that are read at once. A back end measures their distinct `probes`, in that
    order."""

    def __init__(self, statistics: Iterable[Statistic]) -> None:
        self.statistics = list(statistics)
        self.probes = list(dict.fromkeys(probe for each in self.statistics for probe in each.probes))
        places = {probe: k for k, probe in enumerate(self.probes)}
        self._own = [np.array([places[probe] for probe in each.probes], int) for each in self.statistics]

    def values(self, measured: Array) -> Array:
        return np.array(
            [each.value(measured[own]) for each, own in zip(self.statistics, self._own, strict=True)]
        )

    def jacobian(self, measured: Array) -> Array:
        """Return the derivative of each statistic in each probe, with the shape (statistics, probes)."""
        return self._jacobian(measured) if self._constant_jacobian is None else self._constant_jacobian

    @cached_property
    def _constant_jacobian(self) -> Array | None:
        linear = all(each.constant_slopes for each in self.statistics)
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
