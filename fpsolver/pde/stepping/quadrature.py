"""A gradient for the price of two plain solves, where the exact one costs three or four.

The gradient is the integral over time of the slope of <mu, L p> in the inputs. Stability makes the steps of a
large grid far shorter than that integrand needs, so a Gauss rule on each piece takes it from snapshots.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.core.inputs import Inputs
from fpsolver.core.readings import Weighing
from fpsolver.pde.stepping.propagator import Adjoint, Propagator
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper
from fpsolver.runtime.threads import at_most_threads, thread_count

# Gauss's rule of two points, on spans of up to so many stages. The fastest mass crosses some 30 cells in one.
_GAUSS, _STAGES_OF_SPAN = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6, 96
# Stopping at the nodes may lengthen a solve so many times. It does so more where a long step is cheap, as
# under a stiff diffusion, and there the integrand has layers that the rule would miss.
_MOST_LENGTHENING = 1.4
# A solve with fewer stages times nodes takes under a hundredth of a second, and gains nothing.
_LEAST_WORK = 5e6


class Quadrature:
    """Differentiates as its propagator does, with so many `spans` in each piece."""

    def __init__(self, propagator: Propagator, spans: Array) -> None:
        self._propagator = propagator
        nodes = [(np.arange(count)[:, None] + _GAUSS).ravel() / count for count in spans]
        self._shares = [np.diff(each, prepend=0, append=1) for each in nodes]
        # A weight is in units of the part that ends at its node.
        self._rule = np.concatenate([np.append(1 / (len(s) - 1) / s[:-1], 0) for s in self._shares])

    @classmethod
    def if_cheaper(cls, propagator: Propagator) -> "Quadrature | None":
        stepper, pieces = propagator.stepper, propagator.schedule
        grid = propagator.grid
        if propagator.follows_goals or propagator.system.coupling:
            return None
        if len(grid.axes) == 1 or (stages := stepper.stages(pieces)).sum() * grid.size < _LEAST_WORK:
            return None
        rule = cls(propagator, np.ceil(stages / _STAGES_OF_SPAN))
        parts = pieces.divided(rule._shares)
        suits = (
            len(parts) <= stepper.room() and stepper.stages(parts).sum() <= _MOST_LENGTHENING * stages.sum()
        )
        return rule if suits else None

    @cached_property
    def _snapshots(self) -> tuple[Array, Array]:
        shape = len(self._rule), self._propagator.grid.size
        return aligned_zeros(*shape), aligned_zeros(*shape)

    @cached_property
    def _second_stepper(self) -> Stepper:
        propagator = self._propagator
        return Stepper(propagator.system, propagator.grid, replace(propagator.budget))

    def differentiate(self, inputs: Inputs, weighing: Weighing) -> tuple[Array, Array]:
        """Return the goals, and the gradient of their weighted sum in the vector of the free inputs."""
        propagator, stepper = self._propagator, self._propagator.stepper
        readings = propagator.system.readings
        pieces, mu = propagator.under(inputs), propagator.initial()
        parts = pieces.divided(self._shares)
        masses, functions = self._snapshots
        # The backward solve of a cost that is linear in the law does not need the forward one.
        linear = all(goal.linear for goal in readings.goals.statistics) and not readings.limits
        independent = linear and thread_count() > 1
        if independent:
            adjoint = propagator.adjoint(np.zeros(len(readings.goals.probes)), weighing)
            integrals = self._side_by_side(parts, mu, adjoint)
        else:
            integrals = stepper.forward(parts, mu, masses)
        firsts = np.append(0, np.flatnonzero(self._rule[:-1] == 0) + 1)
        measured = propagator.measure_goals(pieces, mu, np.add.reduceat(integrals, firsts))
        if not independent:
            adjoint = propagator.adjoint(measured, weighing)
            stepper.backward(parts, adjoint.p, adjoint.of_rates, functions)
        on_pieces = stepper.sampled(parts, self._rule, masses, functions, adjoint.of_rates)
        return readings.goals.values(measured), propagator.gradient(pieces, on_pieces, adjoint, mu)

    def _side_by_side(self, parts: Schedule, mu: Array, adjoint: Adjoint) -> Array:
        """Run each solve on half of the threads, which gains more than sharing each stage does."""
        budget, second, threads = self._propagator.budget, self._second_stepper, thread_count() // 2
        masses, functions = self._snapshots
        second.budget = replace(budget, work=budget.left, spent=0.0)

        def backward() -> None:
            with at_most_threads(threads):
                second.backward(parts, adjoint.p, adjoint.of_rates, functions)

        with ThreadPoolExecutor(1) as aside, at_most_threads(threads):
            done = aside.submit(backward)
            try:
                integrals = self._propagator.stepper.forward(parts, mu, masses)
                done.result()
            except BaseException:
                second.budget.deadline = -np.inf  # It ends at its next pause.
                raise
        budget.spend(second.budget.spent)
        return integrals
