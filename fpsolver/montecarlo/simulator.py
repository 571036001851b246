"""Blocks of paths under one control, on a mesh of time steps."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.compiled import graph
from fpsolver.compiled.elementary import standard_normal
from fpsolver.compiled.program import Program
from fpsolver.compiled.recurrence import march, march_back
from fpsolver.core.efforts import efforts
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Mean, Pair, Probe, Rate, Total
from fpsolver.core.system import System
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.montecarlo.pairs import pair_shares
from fpsolver.montecarlo.steps import PathStep
from fpsolver.runtime.threads import computing, thread_count

BLOCK = 1024
_NORMALS_AT_ONCE = 2**16
_BLOCKS_AT_ONCE = 64
_FEWEST_STEPS = 32
# The drift is looked at on so many starts, and again after this share of the horizon. A mesh has so many
# steps in the time that it takes to change.
_LOOKED_AT, _MOMENT, _STEPS_PER_RATE = 16, 1e-7, 1.5
# In the grid's unit of work: an instruction of a step for one path, and one normal number.
_INSTRUCTION_WORK, _NORMAL_WORK = 0.5, 12
# A mesh, its two halvings and the efforts on them take up to so many times the numbers of the mesh.
_MESH_COPIES = 20
# Paths stand in where no grid fits, so they may always have so many numbers, 10 MB.
_SMALL_ARRAYS = 1.25e6
NO_TAPE = np.empty((0, 0, 0))
# A mesh has a row for each time step: its middle, its length, and then the values of the uniform inputs.
MIDDLE, LENGTH, INPUTS = range(3)
# The two Gauss points of a step, from its middle and as shares of its length.
_GAUSS = np.array([[-1], [1]]) / math.sqrt(12)
Returned = TypeVar("Returned")
# Standard normal numbers for the steps from `first` to `stop`: shape (steps, Wiener processes, paths).
Noise = Callable[[int, int], Array]


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return an independent generator for each key. Each block has its own, so threads change no result."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def in_blocks(job: Callable[[int, int], Returned], paths: int, each: int = BLOCK) -> Iterator[Returned]:
    """Yield job(block number, its paths) for each block in order. The blocks run on all threads."""
    sizes = (min(each, paths - first) for first in range(0, paths, each))
    if paths <= each or thread_count() == 1:
        yield from itertools.starmap(job, enumerate(sizes))
        return
    numbered = enumerate(sizes)
    with ThreadPoolExecutor(thread_count()) as pool:
        while wave := list(itertools.islice(numbered, _BLOCKS_AT_ONCE)):
            yield from pool.map(computing()(job), *zip(*wave, strict=True))


def fewest_steps(system: System) -> int:
    """Return the steps that give each stretch of the inputs one, and that notice every bump in time."""
    timed = system.time_dependent or system.readings.courses
    return max(len(system.breaks) + 1, _FEWEST_STEPS, system.time_slices if timed else 0)


def steps_to_follow(system: System) -> float:
    """Return the steps in each of which the drift changes little, where the law starts.

    Longer steps can lock onto a rotation, and so can their halves. The rates are the eigenvalues of the
    drift's Jacobian, and the roots of those of its change along the flow.
    """
    count = len(system.states)
    x = system.initial.sample(np.random.default_rng(0), _LOOKED_AT)
    expressions = with_slopes(system.drift, system.symbols)
    here = system.evaluate(expressions, 0.0, x)
    moment = _MOMENT * system.horizon
    change = (system.evaluate(expressions, 0.0, x + moment * here[:count]) - here) / moment
    jacobians = np.nan_to_num([here[count:].T, change[count:].T], posinf=0, neginf=0)
    rates, changes = np.abs(np.linalg.eigvals(jacobians.reshape(2, -1, count, count))).max(axis=2)
    return float(np.median(np.maximum(rates, np.sqrt(changes)))) * system.horizon * _STEPS_PER_RATE


def mesh_under(inputs: Inputs, mesh: Array) -> Array:
    """Return the same time steps, with the values that these inputs have at their middles."""
    return np.column_stack([mesh[:, :INPUTS], inputs.columns(mesh[:, MIDDLE])])


def gauss_times(mesh: Array) -> Array:
    """Return the two Gauss points of each step, with the shape (2, steps). Each stands for half of it."""
    return mesh[:, MIDDLE] + mesh[:, LENGTH] * _GAUSS


def steps_before(mesh: Array, times: Array) -> Any:
    return np.searchsorted(mesh[:, MIDDLE], times)


def halved(mesh: Array, inputs: Inputs) -> Array:
    fine = np.repeat(mesh, 2, axis=0)
    fine[:, LENGTH] /= 2
    fine[:, MIDDLE] += fine[:, LENGTH] * np.tile([-0.5, 0.5], len(mesh))
    return mesh_under(inputs, fine)


class Simulator:
    """The compiled step of a system. It serves any values of the inputs, which a mesh carries.

    All of its paths keep to the time and the memory of the `budget`.
    """

    def __init__(self, system: System, integrator: str, budget: Budget) -> None:
        self.system = system
        self.heun = integrator == "heun"
        self.budget = budget
        self.graph = step = PathStep(system, self.heun)
        self.count = len(system.states)
        self.rows = len(step.before)
        self.processes = len(step.normals)
        changed = {row: new for row, new in enumerate(step.after) if new is not step.before[row]}
        self.program = Program(step.scalars, [step.normals, [], step.before], changed)
        self.step_work = self.program.work * _INSTRUCTION_WORK + self.processes * _NORMAL_WORK
        self.ranges = np.array(
            [(-math.inf, math.inf) if s.periodic or s.moving else s.ends for s in system.states]
        )

    def hold(self, numbers: float) -> None:
        if numbers > _SMALL_ARRAYS:
            self.budget.hold(numbers)

    def mesh(
        self, inputs: Inputs, count: float, start: float = 0.0, stops: Sequence[float] | Array = ()
    ) -> Array:
        """Return the steps from `start` on, of which about `count` would fill the horizon.

        No step straddles a break of an input, a jump of a coefficient, or one of the `stops`.
        """
        self.hold(_MESH_COPIES * count * (INPUTS + len(inputs.symbols)))
        horizon = self.system.horizon
        cuts = np.concatenate(
            [[start, horizon], inputs.breaks_before(horizon), self.system.switching_times, stops]
        )
        cuts = np.unique(cuts[cuts >= start])
        parts = np.ceil(np.diff(cuts) * count / horizon - 1e-6).astype(int)
        lengths = np.repeat(np.diff(cuts) / np.maximum(parts, 1), parts)
        return mesh_under(inputs, np.column_stack([start + np.cumsum(lengths) - lengths / 2, lengths]))

    def block(self, x: Array) -> Array:
        """Return a block of paths that start at the columns of x."""
        block = np.zeros((self.rows, x.shape[1]))
        block[: self.count] = x
        block[self.graph.weight] = 1
        return block

    def noise(self, rng: np.random.Generator, paths: int) -> Noise:
        return lambda first, stop: standard_normal(rng, (stop - first, self.processes, paths))

    def chunks(self, first: int, stop: int, paths: int, copies: float) -> Iterator[tuple[int, int]]:
        """Yield runs of steps whose noise stays in the cache. That noise drives so many `copies` of the
        paths.
        """
        length = max(1, _NORMALS_AT_ONCE // (paths * max(self.processes, 1)))
        for start in range(first, stop, length):
            self.budget.allow_overtime(min(length, stop - start) * paths * copies * self.step_work)
            yield start, min(start + length, stop)

    def step(self, block: Array, mesh: Array, normals: Array, tape: Array = NO_TAPE) -> None:
        with self.program.running():
            march(self.program.code, mesh, normals, block, tape, self.program.registers())

    @cached_property
    def _backward_step(self) -> Program:
        """Carries the adjoint of a block back over one step, and sums the slope in each free input."""
        step = self.graph
        adjoints = [graph.field("adjoint", i) for i in range(len(step.before))]
        wanted = [*step.before, *self.system.inputs.free.scalars()]
        slopes = graph.pullback(zip(step.after, adjoints, strict=True), wanted)
        changed = {i: slopes[i] for i, old in enumerate(adjoints) if slopes[i] is not old}
        return Program(step.scalars, [step.normals, step.before, adjoints], changed, slopes[len(adjoints) :])

    def step_back(self, mesh: Array, normals: Array, tape: Array, sources: Array, adjoint: Array) -> Array:
        """Carry the adjoint of a block back in place. Return the slope in each free input on each step."""
        program = self._backward_step
        slopes = np.zeros((len(mesh), program.totals))
        with program.running():
            march_back(program.code, mesh, normals, tape, sources, adjoint, slopes, program.registers())
        return slopes

    def taped(self, block: Array, mesh: Array, normals: Array) -> Array:
        """Take the steps, and return the block before each of them and after the last."""
        tape = np.empty((len(mesh) + 1, *block.shape))
        self.step(block, mesh, normals, tape[:-1])
        tape[-1] = block
        return tape

    def run(self, blocks: Sequence[Array], mesh: Array, noise: Noise) -> None:
        """Carry each block over the mesh in place, all on the same noise."""
        for first, stop in self.chunks(0, len(mesh), blocks[0].shape[1], len(blocks)):
            normals = noise(first, stop)
            for block in blocks:
                self.step(block, mesh[first:stop], normals)

    def averages(self, block: Array) -> Array:
        """Return the uniform averages that the paths feel, with a row for each group that has its own."""
        return np.empty((0, 0))

    def states(self, block: Array) -> Array:
        """Return the states of a block, within their ranges. A periodic one keeps its whole turns."""
        return np.clip(np.asarray(block[: self.count]), *self.ranges.T[..., None])

    def weights(self, block: Array) -> Array:
        """Return the chance that each path is still alive."""
        return np.asarray(block[self.graph.weight])

    def measure(self, block: Array, probes: Sequence[Probe]) -> Array:
        """Return what each path adds to each probe, with the shape (probes, paths).

        Efforts are left out, and so are the probes over time.
        """
        features = [probe.feature for probe in probes if isinstance(probe, Mean)]
        x = self.system.wrapped(self.states(block))
        means = iter(values(features, self.system.symbols, *x) * self.weights(block))
        rows = np.zeros((len(probes), block.shape[1]))
        for row, probe in zip(rows, probes, strict=True):
            if isinstance(probe, Mean | Total | Rate):
                row[:] = next(means) if isinstance(probe, Mean) else block[self.graph.rows[probe]]
            elif isinstance(probe, Pair):
                row[:] = pair_shares(self.system, probe.kernel, 0.0, np.array(x), self.weights(block))
        return rows

    def efforts(self, inputs: Inputs, mesh: Array) -> dict[Probe, Array]:
        """Return the effort that the total of each integrand has come to, after 0, 1, 2, ... steps."""
        integrands = self.system.readings.integrands
        on_steps = efforts(integrands, inputs, gauss_times(mesh)).mean(axis=1) * mesh[:, LENGTH]
        return {
            Total(each): np.append(0, paid.cumsum()) for each, paid in zip(integrands, on_steps, strict=True)
        }
