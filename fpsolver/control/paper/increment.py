"""The exact change of the cost between two controls, interval by interval."""

import itertools
import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.stepping.cost_to_go import CostToGo, costs_to_go
from fpsolver.pde.stepping.propagator import Propagator

INTEGRAL_ORDER = 4


def discrete(propagator: Propagator, reference: Array, target: Array) -> Array:
    """(running cost of u_k) + V_{k+1}(mu_{k+1}) - V_k(mu_k), which sum to J[u] - J[ubar] to round-off."""
    mu, shares = propagator.initial(), np.zeros(len(target))
    for k, (here, later) in enumerate(itertools.pairwise(costs_to_go(propagator, reference))):
        before = here(mu)
        paid = propagator.forward(k, target[k], mu)
        if not np.array_equal(reference[k], target[k]):
            shares[k] = paid + later(mu) - before
    return shares


def integral(propagator: Propagator, reference: Array, target: Array) -> Array:
    """The integral of <mu, (L(u) - L(ubar)) p + r(u) - r(ubar)> over each interval, by Simpson's rule.

    The propagator has an even number of its own intervals to each of the controls'.
    """
    each = propagator.intervals // len(target)
    simpson = np.array([1, *[4, 2] * (each // 2 - 1), 4, 1]) * propagator.step_length / 3
    mu, shares = propagator.initial(), np.zeros(len(target))

    def add(step: int, value: CostToGo, side: int) -> None:
        k, node = divmod(step, each)
        # Just inside the step, so that a coefficient that jumps at its end is taken on the right side.
        t, p = (step + math.fabs(side - 1e-11)) * propagator.step_length, value.combined(value.weights(mu))
        shares[k] += simpson[node + side] * (
            propagator.rate(t, target[k], mu, p) - propagator.rate(t, reference[k], mu, p)
        )

    for step, (here, later) in enumerate(
        itertools.pairwise(costs_to_go(propagator, np.repeat(reference, each, axis=0)))
    ):
        if step % each == 0:
            add(step, here, 0)
        propagator.forward(step, target[step // each], mu)
        add(step, later, 1)
    return shares
