"""The goals of a search on a fixed set of paths: a smooth function of the inputs, with an exact gradient.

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
from fpsolver.core.courses import Followed
from fpsolver.core.efforts import effort_slopes
from fpsolver.core.inputs import Inputs
from fpsolver.core.laws import Independent
from fpsolver.core.probes import Mean, Pair, weights_of
from fpsolver.core.readings import Weighing
from fpsolver.montecarlo.courses import PathCourses, follows
from fpsolver.montecarlo.simulator import (
    LENGTH,
    MIDDLE,
    NO_TAPE,
    Simulator,
    gauss_times,
    in_blocks,
    mesh_under,
    stream,
)
from fpsolver.runtime.threads import at_most_threads, thread_count

# The paths that go through the steps together: as many as a register holds.
_BLOCK = 256
# Paths that feel each other are one population, of at most so many.
_POPULATION = 2**14
# Each starting point is the middle one of so many neighbours in a larger sample.
_STRATUM = 16
# Noise and states are kept for the gradient while they are fewer numbers than this, and else made again.
_KEPT_NUMBERS = 2.5e7
# Kept blocks, or those being worked on, have this share of the memory, since a search holds several sets.
_SHARE_OF_MEMORY = 0.25
_STREAM = 6
# The course of the law is its mean at so many times.
_LOOKS = 8


class FixedPaths:
    """Paths with stratified starts, and with noise in opposite pairs. `key` seeds them."""

    def __init__(self, simulator: Simulator, steps: int, paths: int, key: tuple[int, ...]) -> None:
        self.simulator = simulator
        self.system = system = simulator.system
        self.paths = paths
        self._key = key
        self._block = min(paths, _POPULATION) if system.coupling else _BLOCK
        self._goals = system.readings.goals
        self._mesh = simulator.mesh(system.inputs, steps)

        self._courses = (
            PathCourses(simulator, self._goals.probes, self._mesh) if follows(self._goals.probes) else None
        )
        per_path = len(self._mesh) * (simulator.rows + 2 * simulator.processes)
        simulator.hold(self._block * per_path + paths * simulator.rows)
        room = _SHARE_OF_MEMORY * simulator.budget.memory / 8
        self._keeps = paths * per_path < min(_KEPT_NUMBERS, room)
        self._threads = int(np.clip(room / (self._block * per_path), 1, thread_count()))
        self._kept: dict[int, tuple[Array, Array, Array]] = {}

    @cached_property
    def _at_horizon(self) -> tuple[Program, Program]:
        """One program sums each probe over a block. The other gives the adjoint of a weighted sum of them."""
        step = self.simulator.graph
        convert = step.converter(step.before)
        probes = [
            convert(probe.feature) * step.before[step.weight]
            if isinstance(probe, Mean)
            else step.before[step.rows[probe]]
            if probe in step.rows
            else graph.ZERO
            for probe in self._goals.probes
        ]
        weights = [graph.scalar("weight", i) for i in range(len(probes))]
        adjoint = graph.pullback(zip(probes, weights, strict=True), step.before)
        return Program([], [step.before], sums=probes), Program(
            weights, [step.before], dict(enumerate(adjoint))
        )

    def _drawn(self, number: int, size: int) -> tuple[Array, Array, Array]:
        """Return the start of a block, its noise, and room for its tape."""
        simulator = self.simulator
        simulator.budget.allow_overtime(len(self._mesh) * size * simulator.step_work)
        if number in self._kept:
            return self._kept[number]
        rng = stream(self._key[0], _STREAM, *self._key[1:], number)
        initial = self.system.initial
        if isinstance(initial, Independent):
            strata = np.sort(initial.sample(rng, _STRATUM * size))[:, _STRATUM // 2 :: _STRATUM]
            start = rng.permuted(strata, axis=1)
        else:
            start = initial.sample(rng, size)
        half = standard_normal(rng, (len(self._mesh), simulator.processes, size // 2))
        drawn = (
            start,
            np.concatenate([half, -half], axis=2),
            np.empty((len(self._mesh) + 1, simulator.rows, size)),
        )
        if self._keeps:
            self._kept[number] = drawn
        return drawn

    def _mean(self, job: Callable[[int, int], Array]) -> Any:
        with at_most_threads(self._threads):
            return sum(in_blocks(job, self.paths, self._block)) / self.paths

    def _taped(self, number: int, size: int, mesh: Array) -> Array:
        """Run a block, and return it before each step and after the last."""
        start, normals, tape = self._drawn(number, size)
        self.simulator.step(block := self.simulator.block(start), mesh, normals, tape[:-1])
        tape[-1] = block
        return tape

    def _forward(
        self, inputs: Inputs, mesh: Array, taped: bool
    ) -> tuple[Array, dict[int, Array], list[Followed]]:
        """Return the value of each probe, each block at the horizon, and the courses."""
        simulator, courses = self.simulator, self._courses
        sums, _ = self._at_horizon
        ends: dict[int, Array] = {}

        def forward(number: int, size: int) -> Array:
            seen = NO_NUMBERS
            if taped or courses:
                ends[number] = (tape := self._taped(number, size, mesh))[-1].copy()
                seen = (
                    courses.on_paths(self.system.with_inputs(inputs), tape).sum(axis=2) if courses else seen
                )
            else:
                start, normals, _ = self._drawn(number, size)
                simulator.step(block := simulator.block(start), mesh, normals)
                ends[number] = np.asarray(block)
            summed = sums.run(NO_NUMBERS, ends[number])
            if pairs := {k: probe for k, probe in enumerate(self._goals.probes) if isinstance(probe, Pair)}:
                summed[list(pairs)] = simulator.measure(ends[number], list(pairs.values())).sum(axis=1)
            return np.append(summed, seen)

        paid = simulator.efforts(inputs, mesh)
        measured, means = np.split(self._mean(forward), [len(self._goals.probes)])
        measured += [paid[p][-1] if p in paid else 0 for p in self._goals.probes]
        found = courses.read(means.reshape(-1, 2 * len(mesh)), inputs) if courses else []
        for each in found:
            measured[each.places] = each.values
        return measured, ends, found

    def goals(self, inputs: Inputs) -> Array:
        return self._goals.values(self._forward(inputs, mesh_under(inputs, self._mesh), False)[0])

    def with_course(self, inputs: Inputs) -> tuple[Array, Array]:
        """Return the goals, and the mean state of the first paths at a few times: shape (times, states)."""
        simulator = self.simulator
        mesh = mesh_under(inputs, self._mesh)
        measured, _, _ = self._forward(inputs, mesh, self._keeps)
        tape = self._kept[0][2] if self._keeps else self._taped(0, min(self.paths, self._block), mesh)
        looks = tape[len(mesh) * np.arange(1, _LOOKS + 1) // _LOOKS]
        return self._goals.values(measured), looks[:, : simulator.count].mean(axis=2)

    def standard_error(self, inputs: Inputs, weighing: Weighing) -> float:
        """Return that of the weighted sum of the goals, as if the paths were independent."""
        measured, ends, _ = self._forward(inputs, mesh := mesh_under(inputs, self._mesh), False)
        weights = self._goals.pullback(measured, weighing(self._goals.values(measured)))
        each = weights @ self.simulator.measure(np.hstack(list(ends.values())), self._goals.probes)
        if courses := self._courses:
            first = courses.on_paths(
                self.system.with_inputs(inputs), self._taped(0, min(self.paths, self._block), mesh)
            )
            each = each[: self._block] + courses.shares(first, inputs, weights[None])[0]
        return float(each.std() / np.sqrt(self.paths))

    def differentiate(self, inputs: Inputs, weighing: Weighing) -> tuple[Array, Array]:
        """Return the goals, and the gradient of their weighted sum in the vector of the free inputs."""
        simulator = self.simulator
        simulator.budget.require(0)
        mesh = mesh_under(inputs, self._mesh)
        measured, ends, found = self._forward(inputs, mesh, self._keeps)
        goals = self._goals.values(measured)
        weights = self._goals.pullback(measured, weighing(goals))
        _, seeds = self._at_horizon

        def backward(number: int, size: int) -> Array:
            _, normals, tape = self._drawn(number, size)
            tape = tape if self._keeps else self._taped(number, size, mesh)
            sources: Array = NO_TAPE
            on_looks: Array = np.zeros((len(inputs.free.symbols), 0))
            if self._courses:
                sources, on_looks = self._courses.pullback(
                    self.system.with_inputs(inputs), tape, found, weights
                )
            adjoint = np.empty_like(ends[number])
            seeds.run(weights, ends[number], out=adjoint)
            slopes = simulator.step_back(mesh, normals, tape, sources[1:], adjoint)
            return np.hstack([slopes.T, on_looks])

        integrands = self.system.readings.integrands
        times = gauss_times(mesh).ravel()
        of_effort = effort_slopes(
            integrands, weights_of(integrands, self._goals.probes, weights), inputs, times
        )
        gradient = inputs.pullback(times, of_effort * np.tile(mesh[:, LENGTH] / 2, 2))
        on_steps, on_looks = np.hsplit(self._mean(backward), [len(mesh)])
        gradient += self._courses.gradient(inputs, found, weights, on_looks) if self._courses else 0
        return goals, gradient + inputs.pullback(mesh[:, MIDDLE], on_steps)
