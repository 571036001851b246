"""Initial laws of one state, their product, and a law given by samples."""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.quadrature import GAUSS_ORDER, gauss
from fpsolver.core.states import State
from fpsolver.errors import InputError

# A normal density is below 1e-17 of its peak past this many standard deviations.
_REACH = 9.0
_MOST_CUT_OFF = 0.01
_MARGINAL_POINTS = 401


@dataclass(frozen=True)
class Law:
    """A law that lives on [lower, upper]: uniform there, or a point if the two are equal."""

    lower: float
    upper: float

    @property
    def centre(self) -> float:
        return (self.lower + self.upper) / 2

    def density(self, x: Array) -> Array:
        """Up to a factor."""
        return np.ones_like(x)

    @property
    def mass(self) -> float:
        """The integral of the `density`."""
        edges = np.linspace(self.lower, self.upper, _MARGINAL_POINTS)
        x, weights = gauss(edges[:-1], edges[1:], GAUSS_ORDER)
        return float((weights * self.density(x)).sum())

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(self.lower, self.upper, count)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        drawn = self._draw(rng, count)
        while (outside := (drawn < self.lower) | (drawn > self.upper)).any():
            drawn[outside] = self._draw(rng, int(outside.sum()))
        return drawn

    def share_outside(self, state: State) -> float:
        """Positive if any of the law lies outside the range; a uniform law may have none there."""
        return float(self.lower < state.lower or self.upper > state.upper)


@dataclass(frozen=True)
class Normal(Law):
    mean: float
    std: float

    def density(self, x: Array) -> Array:
        return np.exp(-0.5 * ((x - self.mean) / self.std) ** 2)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(self.mean, self.std, count)

    def share_outside(self, state: State) -> float:
        law = statistics.NormalDist(self.mean, self.std)
        return law.cdf(state.lower) + 1 - law.cdf(state.upper)


@dataclass(frozen=True)
class VonMises(Law):
    """Density exp(kappa cos(angle)), the angle going once round in `period`."""

    kappa: float
    period: float

    def density(self, x: Array) -> Array:
        return np.exp(-2 * self.kappa * np.sin(math.pi * (x - self.centre) / self.period) ** 2)

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.centre + rng.vonmises(0, self.kappa, count) * self.period / math.tau


def normal(mean: float, std: float, state: State) -> Law:
    if std < 0:
        raise InputError(f"the standard deviation is {std:g}; give zero or more")
    if state.periodic and std > 2 * state.length:
        return Law(state.lower, state.upper)  # flat to 1e-34 once wrapped
    return Normal(mean - _REACH * std, mean + _REACH * std, mean, std) if std else Law(mean, mean)


def uniform(lower: float, upper: float, state: State) -> Law:
    if lower > upper:
        raise InputError(f"the lower end {lower:g} is above the upper end {upper:g}; swap them")
    if state.periodic and upper - lower > 100 * state.length:
        raise InputError("it goes round the range more than 100 times; give one turn")
    return Law(lower, upper)


def vonmises(mean: float, kappa: float, state: State) -> Law:
    if kappa < 0:
        raise InputError(f"kappa is {kappa:g}; give zero or more")
    period = state.length if state.periodic else math.tau
    half = period / math.pi * math.asin(min(1.0, _REACH / 2 / math.sqrt(kappa or 1)))
    return VonMises(mean - half, mean + half, kappa, period)


FAMILIES = {"normal": normal, "uniform": uniform, "vonmises": vonmises}


def confined(law: Law, state: State) -> Law:
    """Return the law within the state's range. Only a thin tail may be cut off."""
    if state.periodic:
        return law
    outside = law.share_outside(state)
    if outside > _MOST_CUT_OFF:
        share = f"{outside:.0%} of it" if outside < 1 else "it"
        raise InputError(
            f"{share} lies outside the range [{state.lower:g}, {state.upper:g}]; "
            "move or narrow the initial law, or widen the range"
        )
    if outside > 1e-6:
        warnings.warn(
            f"the initial law of {state.name} has {outside:.1e} of its mass outside the range; "
            "that tail is cut off and the rest rescaled",
            stacklevel=2,
        )
    return replace(law, lower=max(law.lower, state.lower), upper=min(law.upper, state.upper))


@dataclass(frozen=True)
class Independent:
    laws: tuple[Law, ...]

    @property
    def centre(self) -> list[float]:
        return [law.centre for law in self.laws]

    def marginal(self, axis: int) -> tuple[Array, Array]:
        """Return points along one state, and their masses."""
        law = self.laws[axis]
        x = np.linspace(law.lower, law.upper, _MARGINAL_POINTS)
        return x, law.density(x) / law.density(x).sum()

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.array([law.sample(rng, count) for law in self.laws])


@dataclass(frozen=True, eq=False)
class Samples:
    """Equal masses at `points`, shape (states, count)."""

    points: Array

    @property
    def centre(self) -> list[float]:
        return list(np.median(self.points, axis=1))

    def marginal(self, axis: int) -> tuple[Array, Array]:
        """Return points along one state, and their masses."""
        return self.points[axis], np.full(self.points.shape[1], 1 / self.points.shape[1])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.ascontiguousarray(self.points[:, rng.integers(self.points.shape[1], size=count)])


def samples(table: Any, states: tuple[State, ...], lines: Sequence[int] | None = None) -> Samples:
    """Return the law of an array of the shape (count, states), or of a column for each state's name.

    A table from a file has the `lines` of its rows.
    """
    try:
        if hasattr(table, "keys"):
            table = np.column_stack([table[state.name] for state in states])
        points = np.array(table, float)
    except (KeyError, TypeError, ValueError):
        points = np.empty(0)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != len(states) or not points.size:
        names = ", ".join(state.name for state in states)
        raise InputError(f"it is not a table of samples; give a row for each, with the columns {names}")
    for state, column in zip(states, points.T, strict=True):
        inside = np.isfinite(column) & (state.periodic | ((state.lower <= column) & (column <= state.upper)))
        if not inside.all():
            row = int(np.argmin(inside))
            sample = f"sample {row + 1}" + (f", in line {lines[row]}," if lines else "")
            raise InputError(
                f"{sample} has {state.name} = {column[row]:g}, outside the range "
                f"[{state.lower:g}, {state.upper:g}]; remove it or widen the range"
            )
    return Samples(np.ascontiguousarray(points.T))
