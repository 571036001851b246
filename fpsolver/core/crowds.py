"""The averages of a law that is known by its particles."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.coupling import Averages, RoughFields, partner
from fpsolver.core.inputs import Input
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values

# A field that only guides a geometry is a mean over so many partners.
_GUIDING_PARTNERS = 32


class Crowd(NamedTuple):
    """Particles `x` of the shape (states, particles) at the time `t`.

    `alive` is the share of the mass that is left, and `fluxes` has the value of each of the coupling's.
    """

    t: float
    x: Array
    alive: float
    fluxes: Array

    def uniform(self, system: System) -> Array:
        """Return the averages that are the same at all states."""
        features = list(system.coupling.means.values())
        means = system.evaluate(features, self.t, self.x).mean(axis=1) if features else np.empty(0)
        return np.append(self.alive * means, self.fluxes)

    def fields(self, system: System) -> Array:
        """Return each field at each particle. That counts itself, so that it is never alone."""
        kernels, count = list(system.coupling.kernels.values()), self.x.shape[1]
        if not kernels:
            return np.empty((0, count))
        others = sliding_window_view(np.hstack([self.x, self.x[:, : _GUIDING_PARTNERS - 1]]), count, axis=1)
        table = between(system, kernels, self.t, self.x, others)
        table[:, 0] = _finite(table[:, 0])
        return self.alive * table.mean(axis=1)


def _finite(table: Array) -> Array:
    return np.where(np.isfinite(table), table, 0)


def between(
    system: System, kernels: Sequence[Expr], t: Any, x: Iterable[Any], others: Iterable[Any]
) -> Array:
    """Return some kernels between the states x and those of `others`. All of these broadcast."""
    symbols = (TIME, *system.symbols, *map(partner, system.symbols))
    return values(kernels, symbols, t, *system.wrapped(x), *system.wrapped(others))


def as_inputs(system: System, crowds: Sequence[Crowd], uniform: Array) -> list[Input]:
    """Return rough averages from some crowds in the order of time. `uniform` has a row for each."""
    coupling = system.coupling
    times = np.array([crowd.t for crowd in crowds])
    partners = np.stack([crowd.x[:, :_GUIDING_PARTNERS] for crowd in crowds], axis=2)
    alive = np.array([crowd.alive for crowd in crowds])

    def field(kernel: Expr, t: Any, *x: Any) -> Array:
        latest = np.searchsorted(times, t, "right").clip(1) - 1
        # A program hands over its one time for each of its points.
        latest = latest.flat[0] if latest.size and not np.ptp(latest) else latest
        leading = (1,) * max(np.ndim(each) - np.ndim(latest) for each in (t, *x))
        others = partners[:, :, latest].reshape(*partners.shape[:2], *leading, *np.shape(latest))
        table = between(system, [kernel], t, x, others)[0]
        return alive[latest] * _finite(table).mean(axis=0)

    fields = tuple(functools.partial(field, kernel) for kernel in coupling.kernels.values())
    inputs = [Averages(coupling.uniform, times, uniform), RoughFields(tuple(coupling.kernels), fields)]
    return [each for each in inputs if each.symbols]
