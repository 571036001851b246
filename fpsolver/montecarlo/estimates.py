"""Costs and observed quantities from paths, each with its standard error and its time-step bias."""

import functools
import itertools
import math
import operator
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.functions import Rough
from fpsolver.montecarlo.simulator import BLOCK, Simulator, fewest_steps, halved, in_blocks, mesh, stream

_PILOT_PATHS = 8 * BLOCK
# The step is halved until the bias is this share of the standard error.
_BIAS_SHARE = 0.3
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Moments:
    """The mean of a vector over `count` paths, and the sum of the outer products of its deviations."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array) -> "Moments":
        with np.errstate(all="ignore"):
            mean = rows.mean(axis=1)
            return cls(rows.shape[1], mean, np.einsum("ip,jp->ij", *[rows - mean[:, None]] * 2))

    def __add__(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        between = np.outer(shift, shift) * self.count * other.count / count
        return Moments(count, self.mean + shift * other.count / count, self.scatter + other.scatter + between)

    def standard_errors(self, slopes: Array) -> Array:
        """Of quantities with these derivatives in the mean, a row for each."""
        variances = np.einsum("qi,ij,qj->q", slopes, self.scatter, slopes)
        return np.sqrt(np.abs(variances) / self.count / max(self.count - 1, 1))


@dataclass(frozen=True)
class Sampled:
    """Vectors over the total, terminal and running cost, the observed quantities and the absorbing walls."""

    values: Array
    standard_errors: Array
    biases: Array
    paths: int
    steps: int


class Sampler:
    """Estimates under one control. `key` sets its random numbers apart from other uses of the seed."""

    def __init__(self, simulator: Simulator, control: Array, seed: int, key: int = 0) -> None:
        self.simulator, self.problem, self.control = simulator, simulator.problem, control
        self._stream = functools.partial(stream, seed, key)
        self._features = [feature for _, feature in self.problem.features]

    def _quantities(self, mean: Array, effort: float) -> tuple[Array, Array]:
        """Their values, and their derivatives in the mean readings."""
        statistics, unit = self.problem.statistics.values(), np.eye(len(mean))
        ends = itertools.pairwise(np.cumsum([0, *(len(s.features) for s in statistics)]))
        rows = [
            np.append(s.value(mean[a:b]), s.gradient(mean[a:b]) @ unit[a:b])
            for s, (a, b) in zip(statistics, ends, strict=True)
        ]
        running, *walls = np.column_stack([mean, unit])[len(self._features) :]
        running[0] += effort
        table = np.array([rows[0] + running, rows[0], running, *rows[1:], *walls])
        return table[:, 0], table[:, 1:]

    def on_mesh(self, rows: Array, paths: int) -> tuple[Array, Array]:
        """Values and standard errors."""
        simulator = self.simulator

        def job(number: int, size: int) -> Moments:
            rng = self._stream(0, number)
            block = simulator.block(self.problem.initial.sample(rng, size))
            simulator.run([block], rows, simulator.noise(rng, size))
            return Moments.of(simulator.readings(block, self._features))

        moments = functools.reduce(operator.add, in_blocks(job, paths))
        found, slopes = self._quantities(moments.mean, simulator.effort(rows))
        return found, moments.standard_errors(slopes)

    def _change_on_halving(self, coarse: Array, paths: int) -> tuple[Array, Array, Array]:
        """On common Brownian paths: the change, its standard error, and the spread of one path's result."""
        simulator, fine = self.simulator, halved(coarse)

        def job(number: int, size: int) -> Moments:
            rng = self._stream(1, number)
            start, noise = self.problem.initial.sample(rng, size), simulator.noise(rng, size)
            blocks = simulator.block(start), simulator.block(start)
            for first, stop in simulator.chunks(len(fine), size):
                normals = noise(first, stop)
                simulator.step(blocks[0], fine[first:stop], normals)
                simulator.step(
                    blocks[1], coarse[first // 2 : stop // 2], (normals[::2] + normals[1::2]) / math.sqrt(2)
                )
            return Moments.of(np.vstack([simulator.readings(block, self._features) for block in blocks]))

        moments = functools.reduce(operator.add, in_blocks(job, paths))
        means = np.split(moments.mean, 2)
        (a, a_slopes), (b, b_slopes) = map(self._quantities, means, map(simulator.effort, (fine, coarse)))
        spread = moments.standard_errors(np.hstack([a_slopes, 0 * b_slopes])) * math.sqrt(paths)
        return (
            np.abs(a - b),
            moments.standard_errors(np.hstack([a_slopes, -b_slopes])),
            spread + 1e-4 * np.abs(a) + 1e-12,
        )

    @property
    def _second_order(self) -> bool:
        problem = self.problem
        rough = any(expression.has(Rough) for _, expression in problem.coefficients)
        walled = np.isfinite(self.simulator.ranges).any()
        return self.simulator.heun and not (rough or walled or problem.noise.has(*problem.symbols))

    def calibrated(self, paths: int, steps: int | None, most_work: float) -> tuple[Array, Array]:
        """A mesh and its bias: of about `steps` if they are given, else fine enough for so many paths.

        `most_work` limits the paths times the steps.
        """
        problem, pilot = self.problem, min(paths, max(_PILOT_PATHS, paths // 16))
        # What is left after a halving is a third of the change at second order; a half leaves a margin.
        left = 0.5 if self._second_order else 1.0
        if steps is not None:
            rows = mesh(problem, self.control, steps)
            change, error, _ = self._change_on_halving(rows, pilot)
            return rows, (1 + left) * (change + error)
        coarse = mesh(problem, self.control, fewest_steps(problem, len(self.control)))
        while True:
            change, error, spread = self._change_on_halving(coarse, pilot)
            fine, bias = halved(coarse), left * (change + error)
            too_large = ~(bias <= _BIAS_SHARE * spread / math.sqrt(paths))
            seen = too_large & ~(change <= 2 * error)
            if seen.any() and 2 * len(fine) <= min(_MOST_STEPS, most_work / paths):
                coarse = fine
            elif too_large.any() and not seen.any() and pilot < paths:
                pilot = min(4 * pilot, paths)  # the change cannot yet be told from zero
            else:
                return fine, bias

    def estimate(self, paths: int, steps: int | None, most_work: float) -> Sampled:
        rows, biases = self.calibrated(paths, steps, most_work)
        return Sampled(*self.on_mesh(rows, paths), biases, paths, len(rows))

    def trace(self, rows: Array, paths: int, times: int) -> tuple[Array, Array, Array]:
        """Paths at about so many times: those times, the states (times, states, paths), the weights."""
        simulator = self.simulator
        marks = np.unique(np.linspace(0, len(rows), times).round().astype(int))

        def job(number: int, size: int) -> Array:
            rng = self._stream(0, number)
            block = simulator.block(self.problem.initial.sample(rng, size))
            kept = [block.copy()]
            for first, stop in itertools.pairwise(marks):
                simulator.run([block], rows[first:stop], simulator.noise(rng, size))
                kept.append(block.copy())
            return np.array(kept)

        found = np.concatenate(list(in_blocks(job, paths)), axis=2)
        return (
            np.append(0, np.cumsum(rows[:, 1]))[marks],
            found[:, : simulator.count],
            found[:, simulator.count],
        )
