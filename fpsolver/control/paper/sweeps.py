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
from fpsolver.control.paper.intervals import Intervals
from fpsolver.control.working_grid import WILDEST_TRIAL
from fpsolver.errors import InputError, OverBudget
from fpsolver.pde.stepping.cost_to_go import CostToGo

# A new value must gain this share of what its Hamiltonian promises.
# Else it is damped so much harder, so many times.
_FAIR_SHARE = 0.25
_TRIES, _HARDER = 6, 4.0


def first_damping(intervals: Intervals, control: Array, cost: float) -> Damping:
    allowed = intervals.system.controls
    slopes = np.empty((len(control), 2, control.shape[1]))
    for k, hamiltonian in intervals.hamiltonians(control):
        slopes[k] = derivatives(allowed, hamiltonian, control[k])
    return Damping.first(allowed, slopes, cost)


def sweep(intervals: Intervals, reference: Array, damping: Damping) -> Array:
    """Return a control that costs no more than the reference on this grid."""
    control = reference.copy()
    mu = intervals.propagator.initial()
    for k, (here, later) in enumerate(itertools.pairwise(intervals.costs_to_go(reference))):
        control[k], mu = _step(intervals, k, reference[k], mu, here, later, damping)
    return control


def _step(
    intervals: Intervals, k: int, u: Array, mu: Array, here: CostToGo, later: CostToGo, damping: Damping
) -> tuple[Array, Array]:
    """Return the value of the control on the interval k, and the masses at its end."""
    budget = intervals.propagator.budget
    spent = budget.spent
    hamiltonian = intervals.linearise(k, u, mu, later.combined(here.weights(mu)))
    usual_work = budget.spent - spent
    level = hamiltonian(u)[0]
    before = here(mu)
    for attempt in range(_TRIES):
        v = least(
            intervals.system, hamiltonian, u, *damping.times(_HARDER**attempt).on_interval(intervals.count)
        )
        predicted = hamiltonian(v)[0] - level
        if not predicted < -1e-14 * damping.cost:
            break
        moved = intervals.propagator.grid.copy(mu)
        try:
            with budget.at_most(WILDEST_TRIAL * usual_work):
                change = intervals.forward(k, v, moved) + later(moved) - before
        except (OverBudget, InputError):
            change = math.inf
        if change <= _FAIR_SHARE * predicted:
            return v, moved
    intervals.forward(k, u, mu)
    return u, mu


def literal_sweep(intervals: Intervals, reference: Array, damping: Damping) -> Array:
    """Return the paper's update: the least Hamiltonian at the start of each interval, held over all of it."""
    control = reference.copy()
    mu = intervals.propagator.initial()
    _, reach = damping.times(0).on_interval(intervals.count)
    for k, (u, here) in enumerate(zip(reference, intervals.costs_to_go(reference), strict=False)):
        hamiltonian = intervals.instant(k * intervals.length, u, mu, here.combined(here.weights(mu)))
        control[k] = least(intervals.system, hamiltonian, u, np.zeros(len(u)), reach)
        intervals.forward(k, control[k], mu)
    return control
