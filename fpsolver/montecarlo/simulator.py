"""Blocks of paths under one control, on a mesh of time steps."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.model.functions import TIME
from fpsolver.model.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.visibility import time_slices
from fpsolver.montecarlo import compiled, steps
from fpsolver.montecarlo.elementary import standard_normal
from fpsolver.threads import thread_count

BLOCK = 1024
_NORMALS_AT_ONCE = 2**16
_BLOCKS_AT_ONCE = 64
_FEWEST_STEPS = 32
Found = TypeVar("Found")
# Standard normal numbers for the steps from `first` to `stop`: shape (steps, Wiener processes, paths).
Noise = Callable[[int, int], Array]


def stream(seed: int, *key: int) -> np.random.Generator:
    """An independent generator for each key. A block has its own, so threads cannot change a result."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def in_blocks(job: Callable[[int, int], Found], paths: int) -> Iterator[Found]:
    """job(block number, its paths) for each block in order, on all threads, a bounded number at a time."""
    sizes = (min(BLOCK, paths - first) for first in range(0, paths, BLOCK))
    if paths <= BLOCK or thread_count() == 1:
        yield from itertools.starmap(job, enumerate(sizes))
        return
    numbered = enumerate(sizes)
    with ThreadPoolExecutor(thread_count(), initializer=lambda: np.seterr(all="ignore")) as pool:
        while wave := list(itertools.islice(numbered, _BLOCKS_AT_ONCE)):
            yield from pool.map(job, *zip(*wave, strict=True))


def fewest_steps(problem: Problem, intervals: int) -> int:
    return max(intervals, _FEWEST_STEPS, time_slices(problem) if problem.time_dependent else 0)


def mesh(problem: Problem, control: Array, count: float, start: float = 0.0) -> Array:
    """Rows (middle time, length, control values) from `start` on, about `count` to the horizon.

    No step straddles a jump of the control or of a coefficient.
    """
    horizon = problem.horizon
    cuts = np.concatenate([np.linspace(0, horizon, len(control) + 1), problem.switching_times, [start]])
    cuts = np.unique(cuts[cuts >= start])
    parts = np.ceil(np.diff(cuts) * count / horizon - 1e-6).astype(int)
    lengths = np.repeat(np.diff(cuts) / np.maximum(parts, 1), parts)
    middles = start + np.cumsum(lengths) - lengths / 2
    return np.column_stack([middles, lengths, control[(middles * len(control) / horizon).astype(int)]])


def halved(rows: Array) -> Array:
    fine = np.repeat(rows, 2, axis=0)
    fine[:, 1] /= 2
    fine[:, 0] += fine[:, 1] * np.tile([-0.5, 0.5], len(rows))
    return fine


class Simulator:
    def __init__(self, problem: Problem, integrator: str) -> None:
        self.problem, self.heun = problem, integrator == "heun"
        self.count, self.processes = len(problem.states), problem.noise.cols
        entries = [
            (i, j) for i in range(self.count) for j in range(self.processes) if problem.noise[i, j] != 0
        ]
        self._expressions = [*problem.drift, problem.state_cost, *(problem.noise[entry] for entry in entries)]
        self._model = compiled.model(problem, self._expressions)
        self._advance = steps.compiled_advance() if hasattr(self._model, "address") else steps.advance
        self.ranges = np.array(
            [(-math.inf, math.inf) if s.periodic else (s.lower, s.upper) for s in problem.states]
        )
        walls = [(i, self.ranges[i, side], 1 - 2 * side) for i, side in problem.absorbing_walls]
        confined = bool(np.isfinite(self.ranges).any())
        self._geometry = (
            np.array(entries, np.int64).reshape(-1, 2),
            self.ranges,
            np.array(walls, float).reshape(-1, 3),
            confined,
        )

    def block(self, x: Array) -> Array:
        """Paths that start at the columns of x."""
        block = np.zeros((self.count + 2 + len(self.problem.absorbing_walls), x.shape[1]))
        block[: self.count], block[self.count] = x, 1
        return block

    def noise(self, rng: np.random.Generator, paths: int) -> Noise:
        return lambda first, stop: standard_normal(rng, (stop - first, self.processes, paths))

    def chunks(self, count: int, paths: int) -> Iterator[tuple[int, int]]:
        """Runs of an even number of steps, whose noise stays in the cache."""
        length = 2 * max(1, _NORMALS_AT_ONCE // (2 * paths * max(self.processes, 1)))
        return ((first, min(first + length, count)) for first in range(0, count, length))

    def step(self, block: Array, rows: Array, normals: Array) -> None:
        work = np.empty((2, len(self._expressions), block.shape[1]))
        trials = np.empty((2, self.count, block.shape[1]))
        self._advance(self._model, block, rows, normals, self._geometry, self.heun, work, trials)

    def run(self, blocks: Sequence[Array], rows: Array, noise: Noise) -> None:
        """Carry each block over the mesh `rows` in place, all on the same noise."""
        for first, stop in self.chunks(len(rows), blocks[0].shape[1]):
            normals = noise(first, stop)
            for block in blocks:
                self.step(block, rows[first:stop], normals)

    def readings(self, block: Array, features: Sequence[Expr]) -> Array:
        """Rows: each feature times the surviving weight, the state's running cost, each wall's take."""
        problem = self.problem
        wrapped = (state.wrapped(row) for state, row in zip(problem.states, block, strict=False))
        return np.vstack(
            [values(features, problem.symbols, *wrapped) * block[self.count], block[self.count + 1 :]]
        )

    def effort(self, rows: Array) -> float:
        """The running cost that holds no state, by Gauss's rule on each step."""
        times = rows[:, 0] + rows[:, 1] * np.array([[-1], [1]]) / math.sqrt(12)
        found = values([self.problem.effort], (TIME, *self.problem.controls.symbols), times, *rows[:, 2:].T)
        return float(found[0].mean(axis=0) @ rows[:, 1])
