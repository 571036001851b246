"""Every reported quantity from paths, each with its standard error and the bias of its time step."""

import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.errors import OverBudget
from fpsolver.expressions.functions import Rough
from fpsolver.model.quantities import RUNNING, TOTAL, Quantities
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.readings import FinalReading, curve_readings
from fpsolver.montecarlo.simulator import (
    BLOCK,
    LENGTH,
    Simulator,
    fewest_steps,
    halved,
    in_blocks,
    steps_before,
    stream,
)

# An error is so many standard errors, plus the bias.
STANDARD_ERRORS = 3
# The bias is measured on this share of the paths, and on so many at least.
_PILOT_SHARE, PILOT_PATHS = 1 / 16, 8 * BLOCK
# The step is halved until the bias is this share of the standard error.
# For a path that takes more than this work, some 500 steps of a small model, the share grows as its square.
_BIAS_SHARE, _DEAR_PATH = 0.3, 3e4
# A quantity that hardly scatters still has its bias brought to this share of its size, over the root of the
# paths.
_LEAST_SCATTER = 1e-4
_MOST_STEPS = 100_000
# A change is told from zero once it is so many of its standard errors.
_SIGNIFICANT = 2.0
# How much the bias is trusted to fall on halving the step. Second order would give 4, and a wall where the
# noise dies or a jump may give as little as the root of 2. A slower fall that is seen counts, down to the
# last of these.
_SMOOTH_FALL, _FIRST_ORDER_FALL, _SINGULAR_FALL, _SLOWEST_FALL = 3.0, 1.8, 1.3, 1.1
# Three meshes cost this many times the coarsest.
_THREE_MESHES = 7
# The moments of the blocks that wait to be added take about so many numbers for each time of a curve.
_NUMBERS_PER_READING = 1000
# Reading one time off a block takes about this work, and so does turning its moments into quantities.
READING_WORK = 3e6
_VALUES, _BIASES = 0, 1  # keys of the random streams


@dataclass(frozen=True)
class Sampled:
    """Vectors over the `Quantities`. `hurried` tells whether a deadline cut the estimate short."""

    values: Array
    standard_errors: Array
    biases: Array
    paths: int
    steps: int
    hurried: bool = False

    @property
    def errors(self) -> Array:
        return STANDARD_ERRORS * self.standard_errors + self.biases


class Run(NamedTuple):
    """On each mesh, from the coarsest: the values, their standard errors, and those of each change to the
    next."""

    values: Array
    errors: Array
    change_errors: Array
    paths: int


class Calibration(NamedTuple):
    """A mesh, and what the paths that chose it have found on it."""

    rows: Array
    pilot: Sampled


class Sampler:
    """Estimates under one control. `key` sets its random numbers apart from other uses of the seed.

    Past the deadline, an estimate ends with the paths that it has.
    """

    def __init__(
        self,
        simulator: Simulator,
        control: Array,
        seed: int,
        key: int = 0,
        times: Sequence[float] = (),
    ) -> None:
        self.simulator, self.problem, self.control = simulator, simulator.problem, control
        self.quantities, self.budget = Quantities(self.problem, times), simulator.budget
        self._stream = functools.partial(stream, seed, key)
        self._final = FinalReading(simulator, self.quantities)
        self._readings = [*curve_readings(simulator, self.quantities), self._final]
        self.step_work = simulator.step_work

    def mesh(self, steps: float | None = None) -> Array:
        count = steps or fewest_steps(self.problem, len(self.control))
        return self.simulator.mesh(self.control, count, stops=self.quantities.times)

    def run(self, coarse: Array, paths: int, halvings: int = 0) -> Run:
        """On a mesh and on its halvings, all driven by the same Brownian paths."""
        simulator, meshes = (
            self.simulator,
            list(itertools.accumulate(range(halvings), lambda m, _: halved(m), initial=coarse)),
        )
        stops = [0, *steps_before(coarse, np.array([reading.time for reading in self._readings]))]

        simulator.hold(len(self._readings) * (simulator.count * BLOCK + _NUMBERS_PER_READING))
        examples: list[Array] = []  # the states of the first block, at each reading

        def job(number: int, size: int) -> list[Moments]:
            rng = self._stream(_BIASES if halvings else _VALUES, number)
            start, noise = self.problem.initial.sample(rng, size), simulator.noise(rng, size)
            blocks, gathered = [simulator.block(start) for _ in meshes], []
            for reading, stretch in zip(self._readings, itertools.pairwise(stops), strict=True):
                for first, stop in simulator.chunks(*stretch, size << halvings, 2 - 0.5**halvings):
                    normals = noise(first << halvings, stop << halvings)
                    for level in reversed(range(len(meshes))):
                        simulator.step(blocks[level], meshes[level][first << level : stop << level], normals)
                        normals = (normals[::2] + normals[1::2]) / math.sqrt(2) if level else normals
                self.budget.allow_overtime(READING_WORK)
                gathered.append(Moments.of(np.vstack([reading.of(block) for block in blocks])))
                examples.extend([np.array(simulator.states(blocks[-1]))] if number == 0 else [])
            return gathered

        finished = in_blocks(job, paths)
        moments = next(finished)
        with suppress(OverBudget):
            for more in finished:
                moments = [a + b for a, b in zip(moments, more, strict=True)]
                if self.budget.late and moments[0].count >= PILOT_PATHS:
                    break
        return self._assembled(moments, meshes, examples)

    def _assembled(self, moments: list[Moments], meshes: list[Array], examples: list[Array]) -> Run:
        count, size = len(meshes), self.quantities.size
        run = Run(
            np.zeros((count, size)), np.zeros((count, size)), np.zeros((count - 1, size)), moments[0].count
        )
        for reading, gathered, states in zip(self._readings, moments, examples, strict=True):
            tables = [reading.quantities(mean) for mean in np.split(gathered.mean, count)]
            slopes = [np.kron(np.eye(count)[level], table[:, 1:]) for level, table in enumerate(tables)]
            for level, table in enumerate(tables):
                run.values[level, reading.places] = table[:, 0]
                run.errors[level, reading.places] = reading.standard_errors(gathered, slopes[level], states)
            for level, (a, b) in enumerate(itertools.pairwise(slopes)):
                run.change_errors[level, reading.places] = gathered.standard_errors(b - a)
        for values, rows in zip(run.values, meshes, strict=True):
            efforts = np.zeros(size)
            efforts[self._final.integrals] = self.simulator.efforts(rows).sum(axis=1)
            efforts[TOTAL] = efforts[RUNNING]
            values += efforts
        return run

    @functools.cached_property
    def _trusted_falls(self) -> Array:
        problem, falls = self.problem, np.full(self.quantities.size, _FIRST_ORDER_FALL)
        walls = [
            (i, side)
            for i, state in enumerate(problem.states)
            for side in (0, 1)
            if state.walls[side].is_wall
        ]
        noisy = {row for row, _ in problem.noise_entries}
        rough = [r for _, e in problem.coefficients for r in e.atoms(Rough) if r.has(*problem.symbols)]
        if any(r.jumps for r in rough) or any(
            i in noisy and problem.noise_dies(i, side) for i, side in walls
        ):
            falls[:] = _SINGULAR_FALL
        elif self.simulator.heun and not (
            rough or walls or self.simulator.closed_loop or problem.noise.has(*problem.symbols)
        ):
            falls[:] = _SMOOTH_FALL
        return falls

    def _biases(self, run: Run) -> Array:
        """Of each of three meshes. If each change is `fall` times smaller than the one before, those after
        the last add up to last / (fall - 1). The fall is measured, since the order may be under one."""
        before, last = np.abs(np.diff(run.values, axis=0))
        seen = (before + run.change_errors[0]) / np.maximum(last - run.change_errors[1], np.finfo(float).tiny)
        fall = np.clip(seen, _SLOWEST_FALL, self._trusted_falls)
        # The change before bounds the last where that is lost in its noise, and a last that is small by luck.
        last = np.maximum(last + run.change_errors[1], (before - run.change_errors[0]) / (1 + _SMOOTH_FALL))
        finest = last / (fall - 1)
        return np.array([finest + last + before + run.change_errors[0], finest + last, finest])

    def calibrated(self, paths: int, steps: int | None = None, allowed: Array | None = None) -> Calibration:
        """A mesh and its bias: of about `steps` if they are given, else fine enough for so many paths, or for
        the bias that is `allowed`."""
        pilot, coarse = min(paths, max(PILOT_PATHS, int(paths * _PILOT_SHARE))), self.mesh(steps)
        most_steps = min(_MOST_STEPS, self.budget.left / self.step_work / paths)
        run = self.run(coarse, pilot, 2)
        while True:
            biases, meshes = self._biases(run), [coarse, halved(coarse), halved(halved(coarse))]
            each = [
                Calibration(rows, Sampled(values, errors, bias, run.paths, len(rows)))
                for rows, values, errors, bias in zip(meshes, run.values, run.errors, biases, strict=True)
            ]
            scatter = run.errors[-1] * math.sqrt(run.paths) + _LEAST_SCATTER * np.abs(run.values[-1])
            shares = (
                _BIAS_SHARE
                * np.maximum([[len(rows) * self.step_work / _DEAR_PATH] for rows in meshes], 1) ** 2
            )
            too_large = ~(biases <= (shares * scatter / math.sqrt(paths) if allowed is None else allowed))
            for calibration, short in zip(each, too_large, strict=True):
                if steps or not short.any():
                    return calibration
            seen = too_large[-1] & ~(
                np.abs(run.values[-1] - run.values[-2]) <= _SIGNIFICANT * run.change_errors[-1]
            )
            # Noise in the change falls with the step too, and a finer pilot is cheaper than one with all the
            # paths.
            larger = not seen.any() and 4 * pilot * _THREE_MESHES <= 4 * paths
            if (
                self.budget.late
                or not (larger or 2 * len(meshes[-1]) <= most_steps)
                or (not seen.any() and not larger and allowed is None)
            ):
                return each[-1]
            pilot, coarse = (4 * pilot, coarse) if larger else (pilot, meshes[1])
            try:
                run = self.run(coarse, pilot, 2)
            except OverBudget:
                return each[-1]

    def estimate(self, paths: int, steps: int | None = None, allowed: Array | None = None) -> Sampled:
        rows, pilot = self.calibrated(paths, steps, allowed)
        with suppress(OverBudget):
            if (run := self.run(rows, paths)).paths >= pilot.paths:
                return Sampled(
                    run.values[0], run.errors[0], pilot.biases, run.paths, len(rows), run.paths < paths
                )
        return replace(pilot, hurried=True)

    def trace(self, rows: Array, paths: int, marks: Indices) -> tuple[Array, Array, Array]:
        """Paths after each of so many steps: those times, the states (times, states, paths), and the
        weights."""
        simulator = self.simulator

        def job(number: int, size: int) -> Array:
            rng = self._stream(_VALUES, number)
            block, kept = simulator.block(self.problem.initial.sample(rng, size)), []
            for first, stop in itertools.pairwise([0, *marks]):
                simulator.run([block], rows[first:stop], simulator.noise(rng, size))
                kept.append(np.vstack([simulator.states(block), block[simulator.rows.weight]]))
            return np.array(kept)

        traced = np.concatenate(list(in_blocks(job, paths)), axis=2)
        return np.append(0, np.cumsum(rows[:, LENGTH]))[marks], traced[:, :-1], traced[:, -1]

    def cloud(self, rows: Array, paths: int = 256, times: int = 9) -> tuple[Array, Array]:
        """Where the law goes: some even times, and the states (times, states, paths) at those."""
        return self.trace(rows, paths, evenly(len(rows), times))[:2]


def evenly(steps: int, count: int) -> Indices:
    return np.unique(np.linspace(0, steps, count).round().astype(int))
