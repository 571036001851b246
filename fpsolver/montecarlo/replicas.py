"""Estimates for a coupled system, from independent replicas of a finite population.

The paths of one population are not independent, so only the scatter between replicas tells their error.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.inputs import Inputs
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.estimates import STANDARD_ERRORS, Ladder, Sampled, Sampler
from fpsolver.montecarlo.populations import Interacting
from fpsolver.montecarlo.simulator import Simulator, in_blocks

# There are so many replicas, or fewer if each would have under the first number of paths, or more if over the
# second. A deadline may leave as few as the last.
_REPLICAS, _FEWEST_PATHS, _MOST_PATHS, _FEWEST_REPLICAS = 16, 256, 2**16, 4
# The bias of a finite population is measured by dividing each replica into so many groups.
_GROUPS = 4
# It is taken to fall no faster than the root of the size. Where a few members rule an average it falls far
# more slowly, which a second division shows. These are the limits on the share that is left by _GROUPS times
# the size.
_LEAST_LEFT, _MOST_LEFT = 0.5, 0.95
# A rate is a count over one step, whose scatter grows as the step shrinks and biases any curved function of
# it. So a replica has at least so many paths for each step.
_PATHS_PER_STEP = 16


def _count_and_size(paths: int) -> tuple[int, int]:
    count = max(min(_REPLICAS, paths // _FEWEST_PATHS), math.ceil(paths / _MOST_PATHS), _FEWEST_REPLICAS)
    return count, _GROUPS**2 * max(math.ceil(paths / count / _GROUPS**2), 1)


class Replicas(Sampler):
    """Each replica is the only block of a plain `Sampler`, with its own random numbers."""

    def __init__(
        self, simulator: Simulator, inputs: Inputs, seed: int, key: int = 0, times: Sequence[float] = ()
    ) -> None:
        super().__init__(simulator, inputs, seed, key, times)
        self._plain = Sampler(simulator, inputs, seed, key, times)

    def run(self, coarse: Array, paths: int, halvings: int = 0) -> Ladder:
        return _combined(self._each(self.simulator, coarse, paths, halvings))

    def _most_steps(self, paths: int) -> float:
        counted = _count_and_size(paths)[1] / _PATHS_PER_STEP if self.system.coupling.fluxes else math.inf
        return min(super()._most_steps(paths), counted)

    def _single(self, simulator: Simulator, size: int, number: int = 0) -> Sampler:
        """Return the plain sampler of one replica."""
        own = copy.copy(self._plain)
        own.simulator, own.block, own.budget = simulator, size, self.budget
        own.stream = lambda *key: self.stream(*key, number)
        return own

    def _each(self, simulator: Simulator, coarse: Array, paths: int, halvings: int = 0) -> list[Ladder]:
        count, size = _count_and_size(paths)

        def job(number: int, _: int) -> Ladder:
            return self._single(simulator, size, number).run(coarse, size, halvings)

        found: list[Ladder] = []
        try:
            for ladder in in_blocks(job, count, 1):
                found.append(ladder)
        except OverBudget:
            if len(found) < _FEWEST_REPLICAS:
                raise
        return found

    def _with_finite_size(self, sampled: Sampled, mesh: Array, whole: list[Ladder]) -> Sampled:
        """Add the bias of the population's size, from the same replicas and noise in smaller groups."""
        simulator, paths = self.simulator, sum(each.paths for each in whole)

        def changes(groups: int) -> Array:
            divided = Interacting(
                simulator.system, "heun" if simulator.heun else "euler", self.budget, groups
            )
            pairs = zip(whole, self._each(divided, mesh, paths), strict=False)
            return np.array([small.values[0] - large.values[0] for large, small in pairs])

        first = changes(_GROUPS)
        change = np.abs(first.mean(axis=0)) + _standard_error(first)
        left = np.full_like(change, _LEAST_LEFT)
        if (seen := change > sampled.standard_errors).any():
            second = np.array([b - a for a, b in zip(first, changes(_GROUPS**2), strict=False)])
            further = np.abs(second.mean(axis=0)) - _standard_error(second)
            left[seen] = (change[seen] / np.maximum(further, change)[seen]).clip(_LEAST_LEFT, _MOST_LEFT)
        return replace(sampled, biases=sampled.biases + change * left / (1 - left))

    def _measured(self, mesh: Array, paths: int, biases: Array) -> Sampled:
        whole = self._each(self.simulator, mesh, paths)
        run = _combined(whole)
        sampled = Sampled(run.values[0], run.errors[0], biases, run.paths, len(mesh), run.paths < paths)
        return self._with_finite_size(sampled, mesh, whole)

    def settled(self, paths: int) -> Sampled:
        found = super().settled(paths)
        self.budget.spend(2 * found.steps * paths * self.step_work)
        return self._measured(self.mesh(found.steps), paths, found.biases)

    def second_thoughts(self, paths: int) -> Iterator[Sampled]:
        """One population comes first. It claims too small an error, so what agrees with it needs no more."""
        spent = self.budget.spent
        yield self._single(self.simulator, paths).settled(paths)
        self.budget.spent = spent
        yield self.settled(paths)

    def estimate(self, paths: int, steps: int | None = None, allowed: Array | None = None) -> Sampled:
        mesh, pilot = self.calibrated(paths, steps, allowed)
        with suppress(OverBudget):
            return self._measured(mesh, paths, pilot.biases)
        return replace(pilot, biases=np.full_like(pilot.biases, math.inf), hurried=True)


def _standard_error(table: Array) -> Array:
    """Return that of the mean of some rows, widened so that three of them cover as Student's law needs."""
    count = len(table)
    z = STANDARD_ERRORS
    student = 1 + (z**2 + 1) / (4 * (count - 1)) + (5 * z**4 + 16 * z**2 + 3) / (96 * (count - 1) ** 2)
    return student * table.std(axis=0, ddof=1) / math.sqrt(count)


def _combined(ladders: list[Ladder]) -> Ladder:
    """Return the mean of some replicas. What none of them has met counts as it does for independent paths."""
    values = np.array([each.values for each in ladders])
    alone = np.median([each.errors for each in ladders], axis=0) / math.sqrt(len(ladders))
    errors = np.maximum(_standard_error(values), alone)
    return Ladder(
        values.mean(axis=0),
        errors,
        _standard_error(np.diff(values, axis=1)),
        sum(each.paths for each in ladders),
    )


def sampler_of(
    simulator: Simulator, inputs: Inputs, seed: int, key: int = 0, times: Sequence[float] = ()
) -> Sampler:
    return (Replicas if simulator.system.coupling else Sampler)(simulator, inputs, seed, key, times)
