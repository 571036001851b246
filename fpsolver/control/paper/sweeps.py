"""One sweep of the law-feedback descent on one grid.

    J[u] - J[ubar] = sum_k (running cost of u_k) + V_{k+1}(mu_{k+1}) - V_k(mu_k)

V is the cost-to-go under ubar and mu the law under u. A sweep carries mu forward and takes a new u_k only
where its term is negative, so the cost on the grid cannot rise.
"""

import itertools
import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.paper.damping import Damping, derivatives, least
from fpsolver.core.controls import ControlSet
from fpsolver.errors import InputError, OverBudget
from fpsolver.pde.stepping.cost_to_go import CostToGo, costs_to_go
from fpsolver.pde.stepping.propagator import Propagator

# A new value must gain this share of what its Hamiltonian promises.
# Else it is damped so much harder, so many times.
_FAIR_SHARE = 0.25
_TRIES, _HARDER = 6, 4.0
# A trial control that takes this many times the usual work is given up.
WILDEST_TRIAL = 20


def first_damping(propagator: Propagator, control: Array, cost: float) -> Damping:
    slopes = np.empty((len(control), 2, control.shape[1]))
    for k, hamiltonian in propagator.hamiltonians(control):
        slopes[k] = derivatives(propagator.problem, hamiltonian, control[k])
    return Damping.first(propagator.problem, slopes, cost)


def projected_norm(allowed: ControlSet, control: Array, gradient: Array, scales: Damping) -> float:
    """The L2 norm of the gradient in the problem's own scales, less what pushes against a bound."""
    blocked = np.where(gradient > 0, control <= allowed.lower, control >= allowed.upper)
    return float(
        np.linalg.norm(np.where(blocked, 0, gradient) * scales.sizes) * len(control) ** 0.5 / scales.cost
    )


def sweep(propagator: Propagator, reference: Array, damping: Damping) -> Array:
    """A control that costs no more than the reference on this grid."""
    control, mu = reference.copy(), propagator.initial()
    for k, (here, later) in enumerate(itertools.pairwise(costs_to_go(propagator, reference))):
        control[k], mu = _step(propagator, k, reference[k], mu, here, later, damping)
    return control


def _step(
    propagator: Propagator, k: int, u: Array, mu: Array, here: CostToGo, later: CostToGo, damping: Damping
) -> tuple[Array, Array]:
    """The control value for interval k, and the masses at its end."""
    spent = propagator.budget.spent
    hamiltonian = propagator.linearise(k, u, mu, later.combined(here.weights(mu)))
    usual_work, level, before = propagator.budget.spent - spent, hamiltonian(u)[0], here(mu)
    for attempt in range(_TRIES):
        v = least(
            propagator.problem,
            hamiltonian,
            u,
            *damping.times(_HARDER**attempt).on_interval(propagator.intervals),
        )
        predicted = hamiltonian(v)[0] - level
        if not predicted < -1e-14 * damping.cost:
            break
        moved = propagator.grid.copy(mu)
        try:
            with propagator.budget.at_most(WILDEST_TRIAL * usual_work):
                change = propagator.forward(k, v, moved) + later(moved) - before
        except (OverBudget, InputError):
            change = math.inf
        if change <= _FAIR_SHARE * predicted:
            return v, moved
    propagator.forward(k, u, mu)
    return u, mu


def literal_sweep(propagator: Propagator, reference: Array, damping: Damping) -> Array:
    """The paper's update: the least Hamiltonian at the start of an interval, held over all of it."""
    control, mu = reference.copy(), propagator.initial()
    undamped, (_, reach) = np.zeros(reference.shape[1]), damping.times(0).on_interval(propagator.intervals)
    for k, (u, here) in enumerate(zip(reference, costs_to_go(propagator, reference), strict=False)):
        hamiltonian = propagator.instant(k * propagator.step_length, u, mu, here.combined(here.weights(mu)))
        control[k] = least(propagator.problem, hamiltonian, u, undamped, reach)
        propagator.forward(k, control[k], mu)
    return control
