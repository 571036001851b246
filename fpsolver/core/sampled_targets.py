"""A target that is given by samples. Its density is their Gaussian kernel estimate."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from fpsolver.arrays import Array, evenly
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import State
from fpsolver.core.targets import Norms, Quantiles, TargetLaw
from fpsolver.errors import InputError
from fpsolver.expressions.functions import exp, foreign, grouped, number, power, sin, total

# A kernel is under 1e-14 of its peak beyond so many bandwidths.
_REACH = 8
# By the number of states: the Gauss points on a cell of two bandwidths.
_CELL_POINTS = {1: 12, 2: 9, 3: 6}
# The kernels of so many pairs of a place and a sample are held at once.
_PAIRS = 4e6
# The sketch has so many kernels.
_SKETCHED = 16


def scott_bandwidths(points: Array, states: Sequence[State]) -> Array:
    """Return deviation * count^(-1 / (states + 4)) for each state. On a circle that is sqrt(-2 log R)."""
    deviations = points.std(axis=1)
    for i, state in enumerate(states):
        if state.periodic:
            radius = state.length / math.tau
            resultant = np.clip(abs(np.exp(1j * points[i] / radius).mean()), 1e-300, 1)
            deviations[i] = min(radius * math.sqrt(-2 * math.log(resultant)), state.length / math.sqrt(12))
    return deviations * points.shape[1] ** (-1 / (len(states) + 4))


class SampledTarget(TargetLaw):
    """The mean of a kernel around each of the `points`, which have the shape (states, count).

    A kernel is normal, with these `bandwidths`, or on a circle von Mises's. What lies beyond a wall is cut
    off. The quantiles are those of the samples themselves, which need no density.
    """

    def __init__(self, name: str, states: Sequence[State], points: Array, bandwidths: Array) -> None:
        super().__init__(name, states)
        self.points = points
        self.bandwidths = bandwidths
        self.logarithm = foreign(self._logarithm)(*self.symbols)
        self.density = exp(self.logarithm)
        self.features = ()

    def _exponents(self, i: int, x: Array, samples: Array) -> Array:
        state, apart = self.states[i], x[..., None] - samples
        if state.periodic:
            apart = state.length / math.pi * np.sin(math.pi / state.length * apart)
        return -0.5 * (apart / self.bandwidths[i]) ** 2

    def _logarithm(self, *at: Array) -> Array:
        """Kernels are products, so on a product of axes each factor is computed along its own axis alone."""
        places = [np.asarray(x, float) for x in at]
        logs = np.array(-np.inf)
        parts = math.ceil(self.points.shape[1] * max(x.size for x in places) / _PAIRS)
        for part in np.array_split(self.points, min(parts, self.points.shape[1]), axis=1):
            exponents = [self._exponents(i, x, part[i]) for i, x in enumerate(places)]
            tops = [each.max(axis=-1) for each in exponents]
            factors = [np.exp(each - top[..., None]) for each, top in zip(exponents, tops, strict=True)]
            sums = np.einsum(",".join(["...k"] * len(factors)) + "->...", *factors)
            logs = np.logaddexp(logs, np.log(np.maximum(sums, np.finfo(float).tiny)) + sum(tops))
        return logs - math.log(self.points.shape[1])

    def _rule(self, i: int) -> tuple[Array, Array]:
        """Return Gauss's points and weights along a state, on the cells that a kernel reaches."""
        state, width = self.states[i], 2 * self.bandwidths[i]
        if state.periodic:
            edges = np.linspace(*state.ends, math.ceil(state.length / width) + 2)
            left, right = edges[:-1], edges[1:]
        else:
            near = np.arange(-_REACH // 2, _REACH // 2 + 1)
            cells = np.unique(np.add.outer(np.unique(np.floor(self.points[i] / width)), near))
            left, right = (np.clip(width * each, *state.ends) for each in (cells, cells + 1))
        x, weights = gauss(left, right, _CELL_POINTS[len(self.states)])
        return x.ravel(), weights.ravel()

    @cached_property
    def _integrals(self) -> tuple[float, float]:
        """Those of the density and of its square."""
        places, weights = zip(*map(self._rule, range(len(self.states))), strict=True)
        density = np.exp(self._logarithm(*np.ix_(*places)))
        masses = density * math.prod(np.ix_(*weights))
        return float(masses.sum()), float((masses * density).sum())

    def norms(self, t: Array) -> Norms:
        mass, square = self._integrals
        return Norms(np.full(len(t), math.log(mass)), np.full(len(t), square / mass**2), np.zeros(len(t)))

    @cached_property
    def _quantiles(self) -> Quantiles:
        x = np.sort(self.points[0])
        return Quantiles(x, x, np.full(len(x), 1 / len(x)), x, float(x.var()))

    def quantiles(self, t: float) -> Quantiles:
        return self._quantiles

    @cached_property
    def sketch(self) -> Expr:  # type: ignore[override]
        count = self.points.shape[1]
        few = self.points[:, np.argsort(self.points[0])][:, evenly(count - 1, 2 * _SKETCHED + 1)[1::2]]
        widths = self.bandwidths * (count / few.shape[1]) ** (1 / (len(self.states) + 4))

        def exponent(state: State, centre: float, width: float) -> Expr:
            apart = grouped(state.symbol - number(centre))
            if state.periodic:
                apart = number(state.length / math.pi) * sin(number(math.pi / state.length) * apart)
            return number(-0.5 / width**2) * power(apart, 2)

        kernels = (exp(total(map(exponent, self.states, centre, widths))) for centre in few.T)
        return sympy.Float(np.prod(self.bandwidths / widths) / few.shape[1]) * total(kernels)


def sampled_target(name: str, states: Sequence[State], points: Array, given: Array | None) -> SampledTarget:
    """Return the target with the `given` bandwidths, or else with those of Scott's rule."""
    bandwidths = scott_bandwidths(points, states) if given is None else given
    if points.shape[1] < 2 or not (bandwidths > 0).all():
        raise InputError("its samples do not spread; give more of them, or a bandwidth above zero")
    return SampledTarget(name, states, points, bandwidths)
