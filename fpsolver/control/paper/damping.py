"""The choice of a control value at one time: the least Hamiltonian, damped towards a reference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.problem import Problem

# Of a control value v: a number, followed by its derivative in each component of v.
Objective = Callable[[Array], Array]
# The first sweep is damped so that, by the gradient alone, it would gain this share of the cost.
_FIRST_GAIN = 3.0
_LEAST_STRENGTH = 1e-2


def curvature(hamiltonian: Objective, u: Array, steps: Array) -> Array:
    """The Hessian by differences of the gradient, which is exact for a quadratic."""
    slope = hamiltonian(u)[1:]
    rows = np.array([(hamiltonian(u + shift)[1:] - slope) for shift in np.diag(steps)]) / steps[:, None]
    return (rows + rows.T) / 2


def derivatives(problem: Problem, hamiltonian: Objective, u: Array) -> Array:
    """Shape (2, controls): the first and the second derivative in each control."""
    allowed = problem.controls
    widths = allowed.upper - allowed.lower
    steps = np.minimum(1e-3 * (np.abs(u) + 1), widths / 4) + (widths == 0)
    steps = np.where(u + steps > allowed.upper, -steps, steps)
    return np.array([hamiltonian(u)[1:], curvature(hamiltonian, u, steps).diagonal()])


@dataclass(frozen=True)
class Damping:
    """A change of the control by `sizes`, held over the whole horizon, is charged `strength` times `cost`.

    The sizes come from the problem itself, which makes the search the same in any units.
    """

    sizes: Array
    cost: float
    strength: float

    @classmethod
    def first(cls, problem: Problem, sampled: Array, cost: float) -> "Damping":
        """From the `derivatives` on each interval under the starting control, and the size of the cost."""
        slopes, bends = np.abs(sampled).sum(axis=0)
        sizes = np.fmin(np.sqrt(cost / bends), problem.controls.upper - problem.controls.lower)
        sizes = np.where(np.isfinite(sizes), sizes, cost / slopes)
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        steepness = len(sampled) * float(np.nansum((sampled[:, 0] * sizes / cost) ** 2))
        return cls(sizes, cost, 1.0).times(steepness / (2 * _FIRST_GAIN))

    def times(self, factor: float) -> "Damping":
        return Damping(self.sizes, self.cost, max(self.strength * factor, _LEAST_STRENGTH))

    def on_interval(self, intervals: int) -> tuple[Array, Array]:
        """The weight of each squared change, and the change that would be charged the whole cost."""
        weights = self.strength * self.cost / self.sizes**2 / intervals
        return weights, np.sqrt(self.cost / weights)


def least(problem: Problem, hamiltonian: Objective, u: Array, damping: Array, reach: Array) -> Array:
    """The allowed v within `reach` of u that makes hamiltonian(v) + damping . (v - u)^2 least."""
    lower = np.maximum(problem.controls.lower, u - reach)
    upper = np.minimum(problem.controls.upper, u + reach)
    if problem.quadratic:
        hessian = curvature(hamiltonian, u, reach) + 2 * np.diag(damping)
        scale = np.sqrt(hessian.diagonal())
        if (scale > 0).all() and np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > 1e-12:
            v = u - np.linalg.solve(hessian, hamiltonian(u)[1:])
            coupled = np.count_nonzero(hessian) > len(u)
            if not coupled or ((lower <= v) & (v <= upper)).all():
                return np.clip(v, lower, upper)

    def damped(v: Array) -> Array:
        return hamiltonian(v) + np.append(damping @ (v - u) ** 2, 2 * damping * (v - u))

    return _searched(damped, u, lower, upper)


def _searched(objective: Objective, u: Array, lower: Array, upper: Array) -> Array:
    """A scan along each control, so that a saddle or a poor well at u is left, and then L-BFGS-B."""
    from scipy.optimize import minimize  # slow to import

    best, level = u, objective(u)[0]
    lowest, change = level, 0.0
    for j in range(len(u)):
        for value in u[j] + np.outer([1, 0.6, 0.3, 0.1], [lower[j] - u[j], upper[j] - u[j]]).ravel():
            v = np.where(np.arange(len(u)) == j, value, best)
            sampled = objective(v)[0]
            change = max(change, abs(sampled - level)) if np.isfinite(sampled) else change
            if sampled < lowest:
                best, lowest = v, sampled
    if not change:
        return u
    widths = np.where(upper > lower, upper - lower, 1.0)

    def scaled(z: Array) -> tuple[float, Array]:
        sampled = objective(best + widths * z)
        if not np.isfinite(sampled).all():
            return 10.0, np.zeros(len(z))
        return (sampled[0] - lowest) / change, sampled[1:] * widths / change

    bounds = np.column_stack([lower - best, upper - best]) / widths[:, None]
    options = {"maxfun": 30, "gtol": 1e-7, "ftol": 1e-13}
    z = minimize(scaled, np.zeros(len(u)), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return np.clip(best + widths * z, lower, upper)
