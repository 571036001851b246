"""L-BFGS-B on the exact gradient of one grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.descent import WILDEST_TRIAL
from fpsolver.control.pointwise import Damping
from fpsolver.errors import InputError, OverBudget
from fpsolver.model.control import ControlSet
from fpsolver.pde.stepping.propagator import Propagator

_MEMORY = 60


def projected_norm(allowed: ControlSet, control: Array, gradient: Array, scales: Damping) -> float:
    """The L2 norm of the gradient in the problem's own scales, less what pushes against a bound."""
    blocked = np.where(gradient > 0, control <= allowed.lower, control >= allowed.upper)
    return float(
        np.linalg.norm(np.where(blocked, 0, gradient) * scales.sizes) * len(control) ** 0.5 / scales.cost
    )


def polish(
    propagator: Propagator, start: Array, damping: Damping, go_on: Callable[[Array, float], bool]
) -> None:
    """Show each iterate and its cost to `go_on`, until that says no or no lower cost is found."""
    from scipy.optimize import minimize  # slow to import

    allowed, budget = propagator.problem.controls, propagator.budget
    spent = budget.spent
    level, slope = propagator.cost_and_gradient(start)
    most_work = WILDEST_TRIAL * (budget.spent - spent)
    # The first step has unit length in these variables, and by the gradient gains a tenth of the cost.
    steepness = float(np.linalg.norm(slope * damping.sizes))
    if not steepness:
        return
    worth = 0.1 * min(damping.cost, abs(level) or damping.cost)
    units = damping.sizes * min(worth / steepness, np.sqrt(len(start)))
    lower, upper = (allowed.lower - start) / units, (allowed.upper - start) / units

    def control_at(z: Array) -> Array:
        z = z.reshape(start.shape)
        return np.where(z <= lower, allowed.lower, np.where(z >= upper, allowed.upper, start + units * z))

    def objective(z: Array) -> tuple[float, Array]:
        try:
            with budget.at_most(most_work):
                cost, gradient = propagator.cost_and_gradient(control_at(z)) if z.any() else (level, slope)
        except (OverBudget, InputError):
            budget.require(most_work)
            cost, gradient = np.inf, slope
        if not np.isfinite(cost + gradient.sum()):
            return 10.0, z  # a wall that sends the line search back
        return (cost - level) / worth, (gradient * units / worth).ravel()

    def report(intermediate_result: Any) -> None:
        if not go_on(control_at(intermediate_result.x), level + worth * intermediate_result.fun):
            raise StopIteration

    bounds = np.column_stack([lower.ravel(), upper.ravel()])
    options = {"maxcor": _MEMORY, "ftol": 1e-14, "gtol": 1e-12, "maxls": 8}
    minimize(
        objective, np.zeros(start.size), (), "L-BFGS-B", True, bounds=bounds, callback=report, options=options
    )
