"""A target: a density that the law is compared with. This one is given by an expression, up to a factor."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from sympy import Expr

from fpsolver.arrays import Array, evenly
from fpsolver.core.cubature import Cubature, Stretching, cubature
from fpsolver.core.density import JointDensity
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import State
from fpsolver.errors import InputError
from fpsolver.expressions.functions import TIME, Foreign, Rough, exp, number, total
from fpsolver.expressions.logarithms import logarithm
from fpsolver.expressions.numeric import values

# A target that moves is located at these shares of the horizon, which no usual period divides.
_LOCATED_AT = (0.03, 0.62, 1.0)
# By the number of states: the most first cells among the located mass, and those of the tails. The tails
# reach this far in z, which is 1e11 widths.
_CORE_CELLS, _TAIL_CELLS, _FARTHEST = {1: 200, 2: 16, 3: 5}, {1: 18, 2: 6, 3: 2}, 27.0
# Beyond this logarithm, a density or its square may leave the range of floats.
_LARGE_LOGARITHM = 200.0
# The constants of a target that moves are polynomials through so many times, if those end this small.
_FITTED_TIMES, _FIT_ERROR = 17, {1: 1e-12, 2: 1e-10, 3: 1e-6}
# An integral that has this share in a pole that never settles, or in its last tails, is infinite.
_DIVERGING = 1e-2
# Quantiles are tabulated on so many parts of each cell, with so many points in each.
_PARTS, _PART_POINTS = 48, 3


class Norms(NamedTuple):
    """At some times: the logarithm of a density's mass; and once that is one, the integral of its square.

    `doubt` is the share by which either may be off.
    """

    log_mass: Array
    square: Array
    doubt: Array


class Quantiles:
    """A law of one state, as cells from `left` to `right` with their `masses` and the `means` in them."""

    def __init__(self, left: Array, right: Array, masses: Array, means: Array, variance: float) -> None:
        self.mean = float(masses @ means)
        self.variance = variance
        self._masses = masses
        self._below = np.cumsum(masses) - masses
        self._left, self._right, self._means = left - self.mean, right - self.mean, means - self.mean
        self._moments = np.cumsum(masses * self._means) - masses * self._means

    def partial_mean(self, shares: Array) -> tuple[Array, Array]:
        """Return G(s), the integral of quantile - mean from 0 to each share s, and its derivative.

        G is odd about 0 and 1, so that the ripples of a distribution function cancel.
        """
        inside = 1 - np.abs(1 - np.abs(shares))
        cell = np.clip(np.searchsorted(self._below, inside, "right") - 1, 0, None)
        masses, first, mean = self._masses[cell], self._left[cell], self._means[cell]
        s = np.clip((inside - self._below[cell]) / masses, 0, 1)
        cubic = first + self._right[cell] - 2 * mean
        square = mean - first - cubic
        partial = self._moments[cell] + masses * s * (first + s * (square + s * cubic))
        return np.where((shares < 0) | (shares > 1), -partial, partial), first + s * (
            2 * square + 3 * s * cubic
        )


class TargetLaw(ABC):
    """A density of the `states` that it holds, up to a factor, as an expression in those and in t.

    logarithm:  that of the `density`; minus infinity where it is zero
    sketch:     an expression of about the same shape and mass that is quick to compute
    features:   what a grid has to see of it
    """

    density: Expr
    logarithm: Expr
    sketch: Expr
    features: tuple[Expr, ...]

    def __init__(self, name: str, states: Sequence[State]) -> None:
        self.name = name
        self.states = tuple(states)
        self.symbols = tuple(state.symbol for state in states)

    @property
    def moves(self) -> bool:
        return bool(self.density.has(TIME))

    @property
    def vanishes(self) -> bool:
        """Whether it is zero on a part of the range of its states."""
        return False

    @abstractmethod
    def norms(self, t: Array) -> Norms: ...

    @abstractmethod
    def quantiles(self, t: float) -> Quantiles:
        """Return those of a target in one state."""

    def at(self, t: float, *x: Array) -> Array:
        """Return the density, with a mass of one."""
        logs = values([self.logarithm], (TIME, *self.symbols), t, *x)[0]
        return np.nan_to_num(np.exp(logs - self.norms(np.array([t])).log_mass[0]))


class WrittenTarget(TargetLaw):
    """Its integrals are taken apart from any grid of the law, which may not reach the target."""

    def __init__(self, name: str, states: Sequence[State], expression: Expr, horizon: float) -> None:
        super().__init__(name, states)
        self._horizon = horizon
        self._times = horizon * np.array(_LOCATED_AT if expression.has(TIME) else [1.0])
        located = [JointDensity(expression.xreplace({TIME: number(t)}), self.states) for t in self._times]
        self._axes = [_stretching(i, located) for i in range(len(states))]
        self.logarithm = logarithm(expression)
        self.density = expression
        if abs(level := float(self._cubature(self._times[-1:]).logs[0, 0])) > _LARGE_LOGARITHM:
            self.logarithm = total([self.logarithm, number(-level)])
            self.density = exp(self.logarithm)
        self.sketch = self.density
        self.features = (self.density,)
        self._at_time = functools.cache(lambda t: self._at_times(np.array([t]))[:, 0])
        self._fit = functools.cache(self._fitted)
        self._quantiles = functools.lru_cache(maxsize=512)(self._tabulated)

    def _logarithm(self, *at: Array) -> Array:
        return values([self.logarithm], (TIME, *self.symbols), *at)[0]

    def _cubature(self, t: Array) -> Cubature:
        return cubature(self._logarithm, [t], self._axes)

    @cached_property
    def vanishes(self) -> bool:
        middles = [axis.place((axis.edges[1:] + axis.edges[:-1]) / 2) for axis in self._axes]
        logs = self._logarithm(*np.ix_(self._times[-1:], *middles))
        # An expression that overflows far out has no logarithm there, although it is not zero.
        return bool(self.density.has(Rough, Foreign) and (logs == -np.inf).any())

    def _at_times(self, t: Array) -> Array:
        """Return the logarithms of the two integrals, and their doubts, with the shape (4, times)."""
        found = map(self._cubature, [t] if len(self.states) == 1 else t[:, None])
        table = np.hstack([np.vstack([each.logs, each.doubts]) for each in found])
        if not np.isfinite(table[0]).all():
            raise InputError(
                f"targets.{self.name} has no mass at t = {t[np.isfinite(table[0]).argmin()]:.4g}; "
                "give a density that is above zero somewhere at all times"
            )
        return table

    def _fitted(self, start: float, end: float) -> Array | None:
        """Return Chebyshev's coefficients of the rows of `_at_times`, if they follow those to the end."""
        nodes = chebyshev.chebpts1(_FITTED_TIMES)
        table = self._at_times(start + (end - start) * (nodes + 1) / 2)
        coefficients = chebyshev.chebfit(nodes, table.T, _FITTED_TIMES - 1)
        return coefficients if np.abs(coefficients[-2:, :2]).max() < _FIT_ERROR[len(self.states)] else None

    def _between(self, t: Array, start: float, end: float) -> Array:
        """Return what `_at_times` does. Many times share a polynomial, on a stretch that is short enough."""
        distinct, order = np.unique(t, return_inverse=True)
        if len(distinct) <= _FITTED_TIMES // 2:
            return np.reshape(list(map(self._at_time, distinct)), (-1, 4)).T[:, order]
        if (coefficients := self._fit(start, end)) is not None:
            return chebyshev.chebval(2 * (t - start) / (end - start) - 1, coefficients)
        table = np.empty((4, len(t)))
        for half in itertools.pairwise([start, (start + end) / 2, end]):
            within = (half[0] <= t) & (t <= half[1])
            table[:, within] = self._between(t[within], *half)
        return table

    def norms(self, t: Array) -> Norms:
        t = np.clip(t, 0, self._horizon) if self.moves else np.zeros(len(t))
        mass, square, *doubts = self._between(t, 0.0, self._horizon)
        diverges = doubts[1] > _DIVERGING
        square = np.where(diverges, np.inf, np.exp(square - 2 * mass))
        return Norms(mass, square, np.abs(doubts[0]) + np.abs(doubts[1]) * ~diverges)

    def quantiles(self, t: float) -> Quantiles:
        return self._quantiles(t * self.moves)

    def _tabulated(self, t: float) -> Quantiles:
        (axis,) = self._axes
        found = self._cubature(np.array([t]))
        cuts = np.append(np.sort(found.left), found.right.max())
        cuts = np.interp(np.arange(_PARTS * len(found.left) + 1) / _PARTS, np.arange(len(cuts)), cuts)
        z, weights = gauss(cuts[:-1], cuts[1:], _PART_POINTS)
        x = axis.place(z)
        with np.errstate(all="ignore"):
            logs = self._logarithm(np.array(t), x) + axis.log_slope(z) - found.logs[0, 0]
            masses = np.nan_to_num(weights * np.exp(logs), posinf=0)
        masses /= masses.sum()
        squares = masses * (x - (masses * x).sum()) ** 2
        far = squares[np.abs(z) > _FARTHEST / 2].sum() > _DIVERGING * squares.sum()
        held = masses.sum(axis=1) > np.finfo(float).tiny
        cells = masses[held].sum(axis=1)
        edges = axis.place(cuts)
        means = (masses * x)[held].sum(axis=1) / cells
        return Quantiles(edges[:-1][held], edges[1:][held], cells, means, math.inf if far else squares.sum())


def _stretching(i: int, located: Sequence[JointDensity]) -> Stretching:
    """Return first cells along a state that hold a target at the times at which it was located."""
    count = len(located[0].states)
    quartiles = np.array([each.quantiles(i, np.array([0.25, 0.75])) for each in located])
    centre, scale = float(quartiles.mean()), float(np.ptp(quartiles))
    cuts = np.unique(np.concatenate([each.cuts[i] for each in located]))
    if len(located) > 1:
        cuts = np.union1d(cuts, np.linspace(centre - scale, centre + scale, len(cuts) // 2))
    core = np.arcsinh((cuts[evenly(len(cuts) - 1, _CORE_CELLS[count] + 1)] - centre) / scale)
    ends = np.clip(np.arcsinh((np.array(located[0].states[i].ends) - centre) / scale), -_FARTHEST, _FARTHEST)
    tails = np.linspace(-_FARTHEST, _FARTHEST, _TAIL_CELLS[count] + 1)
    return Stretching(centre, scale, np.unique(np.clip(np.append(core, tails), *ends)))
