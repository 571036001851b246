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
from fpsolver.core.reactions import STEPPED_OVER, Reactions
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.estimates import Gathered, Ladder, Sampled, Sampler
from fpsolver.montecarlo.finite_size import (
    DIVISIONS,
    Replicated,
    bias_of_feeling,
    bias_of_reading,
    have_parted,
    standard_error,
)
from fpsolver.montecarlo.populations import Interacting
from fpsolver.montecarlo.simulator import LENGTH, Simulator, in_blocks

# There are so many replicas, or fewer if each would have under the first number of paths, or more if over the
# second. A deadline may leave as few as the last.
_REPLICAS, _FEWEST_PATHS, _MOST_PATHS, _FEWEST_REPLICAS = 16, 256, 2**16, 4
_TOO_FEW = (
    "populations of this size are still far from an infinite one, as they are near an unstable state or "
    "where a few members rule an average; use a grid, or far more paths"
)
_NO_TIME = "max_seconds left no time to measure the bias of a finite population; raise it"
_SCOUT = 2  # the key of the random stream of a population that only looks for needles
# A rate is a count over one step, whose scatter grows as the step shrinks and biases any curved function of
# it. So a replica has at least so many paths for each step.
_PATHS_PER_STEP = 16


def _count_and_size(paths: int) -> tuple[int, int]:
    count = max(min(_REPLICAS, paths // _FEWEST_PATHS), math.ceil(paths / _MOST_PATHS), _FEWEST_REPLICAS)
    return count, DIVISIONS[-1] * max(math.ceil(paths / count / DIVISIONS[-1]), 1)


class Replicas(Sampler):
    """Each replica is the only block of a plain `Sampler`, with its own random numbers."""

    def __init__(
        self, simulator: Simulator, inputs: Inputs, seed: int, key: int = 0, times: Sequence[float] = ()
    ) -> None:
        super().__init__(simulator, inputs, seed, key, times)
        self._plain = Sampler(simulator, inputs, seed, key, times)

    def run(self, coarse: Array, paths: int, halvings: int = 0) -> Ladder:
        found = self._each(self.simulator, coarse, paths, halvings)
        return _combined(found.ladders, self._plain.ladder(found.pooled))

    def _most_steps(self, paths: int) -> float:
        counted = _count_and_size(paths)[1] / _PATHS_PER_STEP if self.system.coupling.fluxes else math.inf
        return min(super()._most_steps(paths), counted)

    def _single(self, simulator: Simulator, size: int, number: int = 0) -> Sampler:
        """Return the plain sampler of one replica."""
        own = copy.copy(self._plain)
        own.simulator, own.block, own.budget = simulator, size, self.budget
        own.stream = lambda *key: self.stream(*key, number)
        return own

    def _each(self, simulator: Simulator, coarse: Array, paths: int, halvings: int = 0) -> Replicated:
        count, size = _count_and_size(paths)

        def job(number: int, _: int) -> tuple[Ladder, Gathered]:
            single = self._single(simulator, size, number)
            return single.ladder(gathered := single.gathered(coarse, size, halvings)), gathered

        finished = in_blocks(job, count, 1)
        first, pooled = next(finished)
        found = [first]
        try:
            for ladder, gathered in finished:
                found.append(ladder)
                pooled += gathered
        except OverBudget:
            if len(found) < _FEWEST_REPLICAS:
                raise
        return Replicated(found, pooled)

    def _interacting(self, groups: int = 1) -> Interacting:
        return Interacting(
            self.simulator.system, "heun" if self.simulator.heun else "euler", self.budget, groups
        )

    def _steps_over_a_needle(self, mesh: Array, size: int) -> bool:
        if not (reactions := Reactions(self.system)):
            return False
        simulator, rng = self._interacting(), self.stream(_SCOUT)
        block, noise = simulator.block(self.system.initial.sample(rng, size)), simulator.noise(rng, size)
        averages = [simulator.averages(block)]
        for s in range(len(mesh)):
            simulator.run([block], mesh[s : s + 1], noise)
            averages.append(simulator.averages(block))
        return reactions.stepped_over(np.append(0, mesh[:, LENGTH].cumsum()), np.vstack(averages))

    def _measured(self, mesh: Array, paths: int, of_steps: Array) -> Sampled:
        """Return estimates whose biases are those `of_steps`, and those of a finite population."""
        whole = self._each(self.simulator, mesh, paths)
        run = _combined(whole.ladders, pooled := self._plain.ladder(whole.pooled))
        sampled = Sampled(run.values[0], run.errors[0], of_steps, run.paths, len(mesh), run.paths < paths)
        if self._steps_over_a_needle(mesh, whole.ladders[0].paths):
            return _doubted(sampled, f"{STEPPED_OVER}; give more steps, or widen it")
        small, smaller = (self._each(self._interacting(groups), mesh, run.paths) for groups in DIVISIONS)
        if have_parted(whole, smaller):
            return _doubted(sampled, _TOO_FEW)
        of_feeling = bias_of_feeling(sampled, whole, small, smaller)
        biases = of_steps + of_feeling + bias_of_reading(whole, pooled)
        return replace(sampled, biases=biases, doubt=_TOO_FEW if np.isinf(of_feeling).any() else "")

    def settled(self, paths: int) -> Sampled:
        found = super().settled(paths)
        self.budget.spend((1 + len(DIVISIONS)) * found.steps * paths * self.step_work)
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
        return _doubted(replace(pilot, hurried=True), _NO_TIME)


def _doubted(sampled: Sampled, doubt: str) -> Sampled:
    return replace(sampled, biases=np.full_like(sampled.biases, math.inf), doubt=doubt)


def _combined(ladders: list[Ladder], pooled: Ladder) -> Ladder:
    """Return the mean of some replicas. What none of them has met counts as it does for independent paths."""
    values = np.array([each.values for each in ladders])
    errors = np.maximum(standard_error(values), pooled.errors)
    return Ladder(
        values.mean(axis=0),
        errors,
        standard_error(np.diff(values, axis=1)),
        sum(each.paths for each in ladders),
    )


def sampler_of(
    simulator: Simulator, inputs: Inputs, seed: int, key: int = 0, times: Sequence[float] = ()
) -> Sampler:
    return (Replicas if simulator.system.coupling else Sampler)(simulator, inputs, seed, key, times)
