"""The exact change of the cost between two controls, interval by interval."""

import itertools
import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.paper.intervals import Intervals
from fpsolver.pde.stepping.cost_to_go import CostToGo

INTEGRAL_ORDER = 4


def discrete(intervals: Intervals, reference: Array, target: Array) -> Array:
    """Return (running cost of u_k) + V_{k+1}(mu_{k+1}) - V_k(mu_k) for each interval k.

    V is the cost-to-go of the reference and mu the law of the target u. These sum to J[u] - J[reference].
    With a coupling, each control comes with its own averages.
    """
    mu = intervals.propagator.initial()
    shares = np.zeros(intervals.count)
    old, new = map(intervals.stretches, (reference, target))
    for k, (here, later) in enumerate(itertools.pairwise(intervals.costs_to_go(reference))):
        before = here(mu)
        paid = intervals.across(new[k], mu)
        if not (np.array_equal(old[k].table, new[k].table) and np.array_equal(old[k].fields, new[k].fields)):
            shares[k] = paid + later(mu) - before
    return shares


def integral(steps: Intervals, reference: Array, target: Array) -> Array:
    """Return the integral of <mu, (L(u) - L(ubar)) p + r(u) - r(ubar)> on each interval, by Simpson's rule.

    There is an even number of `steps` to each interval of the controls.
    """
    each = steps.count // len(target)
    simpson = np.array([1, *[4, 2] * (each // 2 - 1), 4, 1]) * steps.length / 3
    mu = steps.propagator.initial()
    shares = np.zeros(len(target))

    def add(step: int, value: CostToGo, side: int) -> None:
        k, node = divmod(step, each)
        # This is just inside the step, so that a coefficient that jumps at its end is taken on the right
        # side.
        t = (step + math.fabs(side - 1e-11)) * steps.length
        p = value.combined(value.weights(mu))
        shares[k] += simpson[node + side] * (
            steps.rate(t, target[k], mu, p) - steps.rate(t, reference[k], mu, p)
        )

    for step, (here, later) in enumerate(
        itertools.pairwise(steps.costs_to_go(np.repeat(reference, each, axis=0)))
    ):
        if step % each == 0:
            add(step, here, 0)
        steps.forward(step, target[step // each], mu)
        add(step, later, 1)
    return shares
