"""The objective on a fixed set of paths: a smooth function of the control, with an exact gradient.

The gradient is the reverse-mode derivative of the steps, so it costs a few times the paths in any number of
states.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.elementary import standard_normal
from fpsolver.compiled.program import NO_NUMBERS, Program
from fpsolver.core.laws import Independent
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.kernels import retreat
from fpsolver.montecarlo.simulator import CONTROLS, MIDDLE, NO_TAPE, Simulator, in_blocks, stream
from fpsolver.runtime.threads import at_most_threads, thread_count

# The paths that go through the steps together: as many as a register holds.
_BLOCK = 256
# Each starting point is the middle one of so many neighbours in a larger sample.
_STRATUM = 16
# Noise and states are kept for the gradient while they are fewer numbers than this, and else made again.
_KEPT_NUMBERS = 2.5e7
# Kept blocks, or those being worked on, have this share of the memory, since a search holds several sets.
_SHARE_OF_MEMORY = 0.25
_STREAM = 6


def differentiable(problem: Problem) -> bool:
    """Whether the pathwise derivative sees all that a control does.
    It misses a reset, and a wall without noise."""
    noisy = {row for row, _ in problem.noise_entries}
    return all(wall.reset is None and wall.axis in noisy for wall in problem.absorbing_walls)


class FixedPaths:
    """Their starts are stratified, and their noise comes in opposite pairs."""

    def __init__(self, simulator: Simulator, steps: int, paths: int, key: tuple[int, ...]) -> None:
        self.simulator, self.problem, self.paths, self._key = simulator, simulator.problem, paths, key
        controls, budget = self.problem.controls, simulator.budget
        self.mesh = simulator.mesh(controls.guess, steps)
        self._interval = (self.mesh[:, MIDDLE] * controls.intervals / self.problem.horizon).astype(int)
        per_path = len(self.mesh) * (simulator.rows.size + 2 * simulator.processes)
        simulator.hold(_BLOCK * per_path + paths * simulator.rows.size)
        room = _SHARE_OF_MEMORY * budget.memory / 8
        self._keeps = paths * per_path < min(_KEPT_NUMBERS, room)
        self._threads = int(np.clip(room / (_BLOCK * per_path), 1, thread_count()))
        self._kept: dict[int, tuple[Array, Array, Array]] = {}
        step = simulator.graph
        adjoints = [graph.field("adjoint", i) for i in range(len(step.before))]
        slopes = graph.pullback(zip(step.after, adjoints, strict=True), [*step.before, *step.controls])
        changed = {
            i: slope for i, (slope, old) in enumerate(zip(slopes, adjoints, strict=False)) if slope is not old
        }
        self._back = Program(
            step.scalars, [step.normals, step.before, adjoints], changed, slopes[len(adjoints) :]
        )

    @cached_property
    def _ending(self) -> tuple[Program, Program]:
        """The sum of each feature and each integral over a block; and the derivative of a weighted sum of
        those."""
        step, rows = self.simulator.graph, self.simulator.rows
        convert = graph.converter(dict(zip(self.problem.symbols, step.seen(step.before), strict=True)))
        features = [
            convert(self.simulator.rewrite(f)) * step.before[rows.weight]
            for f in Objective(self.problem).features
        ]
        readings = [*features, *(step.before[row] for row in rows.paid)]
        weights = [graph.scalar("weight", i) for i in range(len(readings))]
        adjoint = graph.pullback(zip(readings, weights, strict=True), step.before)
        return Program([], [step.before], sums=readings), Program(
            weights, [step.before], dict(enumerate(adjoint))
        )

    def _inputs(self, number: int, size: int) -> tuple[Array, Array, Array]:
        """The start of a block, its noise, and room for its tape."""
        self.simulator.budget.allow_overtime(len(self.mesh) * size * self.simulator.step_work)
        if number in self._kept:
            return self._kept[number]
        rng, initial, simulator = (
            stream(self._key[0], _STREAM, *self._key[1:], number),
            self.problem.initial,
            self.simulator,
        )
        if isinstance(initial, Independent):
            start = rng.permuted(
                np.sort(initial.sample(rng, _STRATUM * size))[:, _STRATUM // 2 :: _STRATUM], axis=1
            )
        else:
            start = initial.sample(rng, size)
        half = standard_normal(rng, (len(self.mesh), simulator.processes, size // 2))
        inputs = (
            start,
            np.concatenate([half, -half], axis=2),
            np.empty((len(self.mesh), simulator.rows.size, size)),
        )
        self._kept |= {number: inputs} if self._keeps else {}
        return inputs

    def _mean(self, job: Callable[[int, int], Array]) -> Any:
        with at_most_threads(self._threads):
            return sum(in_blocks(job, self.paths, _BLOCK)) / self.paths

    def _rows(self, control: Array) -> Array:
        rows = self.mesh.copy()
        rows[:, CONTROLS:] = control[self._interval]
        return rows

    def _forward(
        self, rows: Array, efforts: Array, objective: Objective, taped: bool
    ) -> tuple[Objective.Value, dict[int, Array]]:
        """The objective, and each block at the horizon."""
        simulator, (sums, _), ends = self.simulator, self._ending, dict[int, Array]()

        def forward(number: int, size: int) -> Array:
            start, normals, tape = self._inputs(number, size)
            simulator.step(block := simulator.block(start), rows, normals, tape if taped else NO_TAPE)
            ends[number] = block
            return sums.run(NO_NUMBERS, block)

        means, paid = np.split(self._mean(forward), [len(objective.features)])
        return objective(means, paid + efforts.sum(axis=1)), ends

    def value(self, control: Array, objective: Objective) -> Objective.Value:
        rows = self._rows(control)
        return self._forward(rows, self.simulator.efforts(rows), objective, False)[0]

    def value_and_gradient(self, control: Array, objective: Objective) -> tuple[Objective.Value, Array]:
        self.simulator.budget.require(0)
        simulator, rows, (_, seeds) = self.simulator, self._rows(control), self._ending
        efforts = simulator.efforts(rows, slopes=True).reshape(-1, len(simulator.rows.paid), len(rows))
        value, ends = self._forward(rows, efforts[0], objective, self._keeps)

        def backward(number: int, size: int) -> Array:
            start, normals, tape = self._inputs(number, size)
            if not self._keeps:
                simulator.step(simulator.block(start), rows, normals, tape)
            adjoint, gradients = np.empty_like(ends[number]), np.zeros((len(rows), control.shape[1]))
            seeds.run(np.append(value.by_means, value.by_integrals), ends[number], out=adjoint)
            with self._back.running():
                retreat(self._back.code, rows, normals, tape, adjoint, gradients, self._back.registers())
            return gradients

        on_steps = self._mean(backward) + (value.by_integrals @ efforts[1:]).T
        gradient = np.zeros_like(control)
        np.add.at(gradient, self._interval, on_steps)
        return value, gradient
