"""The averages of a law that is known by its particles."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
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
        features = system.evaluate(list(system.coupling.means.values()), self.t, self.x)
        return np.append(self.alive * features.mean(axis=1), self.fluxes)

    def fields(self, system: System) -> Array:
        """Return each field at each particle. That counts itself, so that it is never alone."""
        count = self.x.shape[1]
        others = self.x[:, (np.arange(_GUIDING_PARTNERS)[:, None] + np.arange(count)) % count]
        table = between(system, list(system.coupling.kernels.values()), self.t, self.x, others)
        table[:, 0] = np.nan_to_num(table[:, 0], posinf=0, neginf=0)
        return self.alive * table.mean(axis=1)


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
    partners = np.stack([crowd.x[:, :_GUIDING_PARTNERS] for crowd in crowds], axis=1)
    alive = np.array([crowd.alive for crowd in crowds])

    def field(kernel: Expr, t: Any, *x: Any) -> Array:
        latest = np.searchsorted(times, t, "right").clip(1) - 1
        t, *own = (np.asarray(each)[..., None] for each in (t, *x))
        table = between(system, [kernel], t, own, partners[:, latest])[0]
        return alive[latest] * np.nan_to_num(table, posinf=0, neginf=0).mean(axis=-1)

    fields = tuple(functools.partial(field, kernel) for kernel in coupling.kernels.values())
    inputs = [Averages(coupling.uniform, times, uniform), RoughFields(tuple(coupling.kernels), fields)]
    return [each for each in inputs if each.symbols]
