"""Blocks of paths under one control, on a mesh of time steps."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.compiled.elementary import standard_normal
from fpsolver.compiled.program import Program
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.model.problem import Problem
from fpsolver.model.visibility import time_slices
from fpsolver.montecarlo.kernels import march
from fpsolver.montecarlo.steps import Feedback, Rewrite, Step
from fpsolver.runtime.threads import computing, thread_count

BLOCK = 1024
_NORMALS_AT_ONCE = 2**16
_BLOCKS_AT_ONCE = 64
_FEWEST_STEPS = 32
# In the grid's unit of work: an instruction of a step for one path, and one normal number.
_INSTRUCTION_WORK, _NORMAL_WORK = 0.5, 12
# A mesh, its two halvings and the efforts on them take up to so many times the numbers of the mesh.
_MESH_COPIES = 20
# Paths stand in where no grid fits, so they may always have so many numbers, 10 MB.
_SMALL_ARRAYS = 1.25e6
NO_TAPE = np.empty((0, 0, 0))
# The columns of a mesh: the middle of a step, its length, and from there on the controls.
MIDDLE, LENGTH, CONTROLS = range(3)
# The two Gauss points of a step, from its middle and as shares of its length.
_GAUSS = np.array([[-1], [1]]) / math.sqrt(12)
Found = TypeVar("Found")
# Standard normal numbers for the steps from `first` to `stop`: shape (steps, Wiener processes, paths).
Noise = Callable[[int, int], Array]


def stream(seed: int, *key: int) -> np.random.Generator:
    """An independent generator for each key. A block has its own, so threads cannot change a result."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def in_blocks(job: Callable[[int, int], Found], paths: int, each: int = BLOCK) -> Iterator[Found]:
    """job(block number, its paths) for each block in order, on all threads, a bounded number at a time."""
    sizes = (min(each, paths - first) for first in range(0, paths, each))
    if paths <= each or thread_count() == 1:
        yield from itertools.starmap(job, enumerate(sizes))
        return
    numbered = enumerate(sizes)
    with ThreadPoolExecutor(thread_count()) as pool:
        while wave := list(itertools.islice(numbered, _BLOCKS_AT_ONCE)):
            yield from pool.map(computing()(job), *zip(*wave, strict=True))


def fewest_steps(problem: Problem, intervals: int) -> int:
    return max(intervals, _FEWEST_STEPS, time_slices(problem) if problem.time_dependent else 0)


def steps_before(rows: Array, times: Array) -> Any:
    return np.searchsorted(rows[:, MIDDLE], times)


def halved(rows: Array) -> Array:
    fine = np.repeat(rows, 2, axis=0)
    fine[:, LENGTH] /= 2
    fine[:, MIDDLE] += fine[:, LENGTH] * np.tile([-0.5, 0.5], len(rows))
    return fine


class Simulator:
    """`rewrite` may smooth each expression of the model.
    With `feedback`, that replaces the controls of a mesh.
    All paths keep to the time and the memory of the `budget`."""

    def __init__(
        self,
        problem: Problem,
        integrator: str,
        budget: Budget,
        rewrite: Rewrite = lambda e: e,
        feedback: Sequence[Feedback] = (),
    ) -> None:
        self.problem, self.heun, self.rewrite = problem, integrator == "heun", rewrite
        self.closed_loop, self.budget = bool(feedback), budget
        self.graph = step = Step(problem, self.heun, rewrite, feedback)
        self.rows, self.count, self.processes = step.rows, len(problem.states), len(step.normals)
        changed = {
            row: new
            for row, (old, new) in enumerate(zip(step.before, step.after, strict=True))
            if new is not old
        }
        self.program = Program(step.scalars, [step.normals, [], step.before], changed)
        self.step_work = self.program.work * _INSTRUCTION_WORK + self.processes * _NORMAL_WORK
        self.ranges = np.array(
            [(-math.inf, math.inf) if s.periodic or s.moving else s.ends for s in problem.states]
        )

    def hold(self, numbers: float) -> None:
        if numbers > _SMALL_ARRAYS:
            self.budget.hold(numbers)

    def mesh(
        self, control: Array, count: float, start: float = 0.0, stops: Sequence[float] | Array = ()
    ) -> Array:
        """Rows (middle time, length, control values) from `start` on, about `count` to the horizon.

        No step straddles a jump of the control or of a coefficient, or one of `stops`.
        """
        self.hold(_MESH_COPIES * count * (CONTROLS + control.shape[1]))
        horizon = self.problem.horizon
        cuts = np.concatenate(
            [np.linspace(0, horizon, len(control) + 1), self.problem.switching_times, stops, [start]]
        )
        cuts = np.unique(cuts[cuts >= start])
        parts = np.ceil(np.diff(cuts) * count / horizon - 1e-6).astype(int)
        lengths = np.repeat(np.diff(cuts) / np.maximum(parts, 1), parts)
        middles = start + np.cumsum(lengths) - lengths / 2
        return np.column_stack([middles, lengths, control[(middles * len(control) / horizon).astype(int)]])

    def block(self, x: Array) -> Array:
        """Paths that start at the columns of x."""
        block = np.zeros((self.rows.size, x.shape[1]))
        block[: self.count], block[self.rows.weight] = x, 1
        return block

    def noise(self, rng: np.random.Generator, paths: int) -> Noise:
        return lambda first, stop: standard_normal(rng, (stop - first, self.processes, paths))

    def chunks(self, first: int, stop: int, paths: int, copies: float) -> Iterator[tuple[int, int]]:
        """Runs of steps whose noise stays in the cache. It drives so many `copies` of the paths."""
        length = max(1, _NORMALS_AT_ONCE // (paths * max(self.processes, 1)))
        for start in range(first, stop, length):
            self.budget.allow_overtime(min(length, stop - start) * paths * copies * self.step_work)
            yield start, min(start + length, stop)

    def step(self, block: Array, rows: Array, normals: Array, tape: Array = NO_TAPE) -> None:
        with self.program.running():
            march(self.program.code, rows, normals, block, tape, self.program.registers())

    def run(self, blocks: Sequence[Array], rows: Array, noise: Noise) -> None:
        """Carry each block over the mesh `rows` in place, all on the same noise."""
        for first, stop in self.chunks(0, len(rows), blocks[0].shape[1], len(blocks)):
            normals = noise(first, stop)
            for block in blocks:
                self.step(block, rows[first:stop], normals)

    def states(self, block: Array) -> Array:
        """Within their ranges. A periodic one keeps its whole turns."""
        return np.clip(block[: self.count], *self.ranges.T[..., None])

    def features(self, block: Array, features: Sequence[Expr]) -> Array:
        """A row for each, times the surviving weight."""
        wrapped = (
            state.wrapped(row) for state, row in zip(self.problem.states, self.states(block), strict=True)
        )
        return values(features, self.problem.symbols, *wrapped) * block[self.rows.weight]

    def efforts(self, rows: Array, *, slopes: bool = False) -> Array:
        """The part of each integrand that holds no state, on each step, by Gauss's rule: shape (integrands,
        steps).

        With `slopes`, the same for its derivative in each control follows below.
        """
        symbols, efforts = (
            self.problem.controls.symbols,
            tuple(p.effort for p in self.problem.integrands.values()),
        )
        times = rows[:, MIDDLE] + rows[:, LENGTH] * _GAUSS
        rates = values(
            with_slopes(efforts, symbols) if slopes else efforts,
            (TIME, *symbols),
            times,
            *rows[:, CONTROLS:].T,
        )
        return rates.mean(axis=1) * rows[:, LENGTH]
