"""The choice of a control value at one time: the least Hamiltonian, damped towards a reference."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.controls import ControlSet
from fpsolver.core.pointwise import COUPLED_PASSES, least_between
from fpsolver.core.system import System
from fpsolver.expressions.functions import degree

# Gives the Hamiltonian at a control value v, up to a constant, followed by its derivative in each control.
MeanHamiltonian = Callable[[Array], Array]
# The first sweep is damped so that, by the gradient alone, it would gain this share of the cost.
_FIRST_GAIN = 3.0
_LEAST_STRENGTH = 1e-2


def _slope_and_hessian(hamiltonian: MeanHamiltonian, u: Array, steps: Array) -> tuple[Array, Array]:
    """Return the gradient, and the Hessian by its differences, which is exact for a quadratic."""
    slope = hamiltonian(u)[1:]
    rows = np.array([(hamiltonian(u + shift)[1:] - slope) for shift in np.diag(steps)]) / steps[:, None]
    return slope, (rows + rows.T) / 2


def derivatives(allowed: ControlSet, hamiltonian: MeanHamiltonian, u: Array) -> Array:
    """Return the first and the second derivative in each control, with the shape (2, controls)."""
    widths = allowed.upper - allowed.lower
    steps = np.minimum(1e-3 * (np.abs(u) + 1), widths / 4) + (widths == 0)
    steps = np.where(u + steps > allowed.upper, -steps, steps)
    slope, hessian = _slope_and_hessian(hamiltonian, u, steps)
    return np.array([slope, hessian.diagonal()])


@dataclass(frozen=True)
class Damping:
    """A change of the control by `sizes`, held over the whole horizon, is charged `strength` times `cost`.

    The sizes come from the problem itself, which makes the search the same in any units.
    """

    sizes: Array
    cost: float
    strength: float

    @classmethod
    def first(cls, allowed: ControlSet, sampled: Array, cost: float) -> "Damping":
        """Return the damping of a first sweep, from the `derivatives` on each interval and the cost's
        size."""
        slopes, bends = np.abs(sampled).sum(axis=0)
        sizes = np.fmin(np.sqrt(cost / bends), allowed.upper - allowed.lower)
        sizes = np.where(np.isfinite(sizes), sizes, cost / slopes)
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        steepness = len(sampled) * float(np.nansum((sampled[:, 0] * sizes / cost) ** 2))
        return cls(sizes, cost, 1.0).times(steepness / (2 * _FIRST_GAIN))

    def times(self, factor: float) -> "Damping":
        return Damping(self.sizes, self.cost, max(self.strength * factor, _LEAST_STRENGTH))

    def on_interval(self, intervals: int) -> tuple[Array, Array]:
        """Return the weight of each squared change, and the change that would be charged the whole cost."""
        weights = self.strength * self.cost / self.sizes**2 / intervals
        return weights, np.sqrt(self.cost / weights)


@functools.lru_cache(maxsize=1)
def _is_quadratic(system: System) -> bool:
    """Return whether the Hamiltonian is a polynomial of at most the second degree in the control."""
    running = system.readings.running
    parts = [*system.hamiltonian_factors.values(), running.effort, running.alive]
    return all(degree(part, set(system.controls.symbols)) <= 2 for part in parts)


def least(system: System, hamiltonian: MeanHamiltonian, u: Array, damping: Array, reach: Array) -> Array:
    """Return the allowed v within `reach` of u that makes hamiltonian(v) + damping . (v - u)^2 least."""
    lower = np.maximum(system.controls.lower, u - reach)
    upper = np.minimum(system.controls.upper, u + reach)
    if _is_quadratic(system):
        slope, hessian = _slope_and_hessian(hamiltonian, u, reach)
        hessian += 2 * np.diag(damping)
        scale = np.sqrt(hessian.diagonal())
        if (scale > 0).all() and np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > 1e-12:
            v = u - np.linalg.solve(hessian, slope)
            coupled = np.count_nonzero(hessian) > len(u)
            if not coupled or ((lower <= v) & (v <= upper)).all():
                return np.clip(v, lower, upper)

    def damped(j: int, value: Any) -> float:
        trial = np.where(np.arange(len(u)) == j, value, v)
        return float(hamiltonian(trial)[0] + damping @ (trial - u) ** 2)

    v = u.copy()
    for _, j in itertools.product(range(COUPLED_PASSES if len(u) > 1 else 1), range(len(u))):
        value = least_between(partial(damped, j), lower[j], upper[j], u[j], reach[j])
        v[j] = value if damped(j, value) < damped(j, v[j]) else v[j]
    return v
