"""Every reported quantity from paths, each with its standard error and the bias of its time step."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Gauge
from fpsolver.core.readings import When
from fpsolver.errors import OverBudget
from fpsolver.expressions.functions import Rough
from fpsolver.montecarlo.courses import PathCourses, follows
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.simulator import (
    BLOCK,
    LENGTH,
    Simulator,
    fewest_steps,
    halved,
    in_blocks,
    steps_before,
    steps_to_follow,
    stream,
)
from fpsolver.montecarlo.unseen import standard_errors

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
# Steps that are far too long may agree on a mean by chance. They have settled once each path agrees too, to
# this share of the scatter between the paths.
_PATHWISE_SHARE = 0.5
# Three meshes cost this many times the coarsest.
_THREE_MESHES = 7
# The moments of the blocks that wait to be added take about so many numbers for each time of a curve.
_NUMBERS_PER_READING = 1000
# A course takes about so many numbers for each path, step and feature.
_NUMBERS_PER_LOOK = 8
# Reading one time off a block takes about this work, and so does turning its moments into quantities.
READING_WORK = 3e6
_SHOWN_POPULATION = 8 * BLOCK
_VALUES, _BIASES = 0, 1  # keys of the random streams


@dataclass(frozen=True)
class Sampled:
    """Estimates of the readings, in their `Layout`. `hurried` tells whether a deadline cut them short.

    A `doubt` says why some biases are infinite.
    """

    values: Array
    standard_errors: Array
    biases: Array
    paths: int
    steps: int
    hurried: bool = False
    doubt: str = ""

    @property
    def errors(self) -> Array:
        return STANDARD_ERRORS * self.standard_errors + self.biases


class Ladder(NamedTuple):
    """Estimates on a mesh and on its halvings, with a row for each mesh from the coarsest.

    `errors` are their standard errors, and `change_errors` are those of each change to the next mesh.
    """

    values: Array
    errors: Array
    change_errors: Array
    paths: int


class Calibration(NamedTuple):
    """A mesh, and the estimates of the paths that chose it."""

    mesh: Array
    pilot: Sampled


class _Look(NamedTuple):
    """A time at which the paths are measured, and the places of the readings that are taken then."""

    time: float
    gauge: Gauge
    places: Indices


@dataclass(frozen=True)
class Gathered:
    """What some paths have shown on a mesh and on its halvings. Those of other paths can be added.

    moments:   those of the probes, at each look
    sums:      of what each of the `courses` reads, on each mesh
    examples:  the starts and the states of the first block, at each look
    averages:  those that each population feels at the horizon, if there is a coupling
    """

    meshes: list[Array]
    courses: list[PathCourses]
    moments: list[Moments]
    sums: list[Array]
    examples: list[Array]
    averages: Array

    @property
    def paths(self) -> int:
        return self.moments[0].count

    def __add__(self, other: "Gathered") -> "Gathered":
        return replace(
            self,
            moments=[a + b for a, b in zip(self.moments, other.moments, strict=True)],
            sums=[a + b for a, b in zip(self.sums, other.sums, strict=True)],
            averages=np.vstack([self.averages, other.averages]),
        )


class Sampler:
    """Estimates the readings under some values of the inputs.

    `key` sets its random numbers apart from other uses of the seed. Past the deadline, an estimate ends with
    the paths that it has.
    """

    def __init__(
        self, simulator: Simulator, inputs: Inputs, seed: int, key: int = 0, times: Sequence[float] = ()
    ) -> None:
        self.simulator = simulator
        self.system = simulator.system.with_inputs(inputs)
        self.layout = layout = self.system.layout(times)
        self.budget = simulator.budget
        self.step_work = simulator.step_work
        self.block = BLOCK
        self.stream: Callable[..., np.random.Generator] = functools.partial(stream, seed, key)
        self._looks = [
            _Look(t, layout.gauge(when, t if when is When.ASKED else None), places)
            for when in (When.ASKED, When.HORIZON)
            for t, places in zip(layout.times[when], layout.table(when).T, strict=True)
        ]

    def mesh(self, steps: float | None = None) -> Array:
        count = steps or fewest_steps(self.simulator.system)
        return self.simulator.mesh(self.system.inputs, count, stops=self.layout.times[When.ASKED])

    def _first_steps(self, most: float) -> float:
        return max(fewest_steps(self.system), min(steps_to_follow(self.system), most))

    def _halvings(self, coarse: Array, count: int) -> list[Array]:
        """Return a mesh, and so many successive halvings of it."""
        return [coarse, *self._halvings(halved(coarse, self.system.inputs), count - 1)] if count else [coarse]

    def run(self, coarse: Array, paths: int, halvings: int = 0) -> Ladder:
        """Return estimates on a mesh and on its halvings, all driven by the same Brownian paths."""
        return self.ladder(self.gathered(coarse, paths, halvings))

    def _stops(self, coarse: Array) -> Indices:
        return steps_before(coarse, np.array([look.time for look in self._looks]))

    def gathered(self, coarse: Array, paths: int, halvings: int = 0) -> Gathered:
        simulator = self.simulator
        meshes = self._halvings(coarse, halvings)
        stops = self._stops(coarse)
        simulator.hold(len(self._looks) * (2 * simulator.count * self.block + _NUMBERS_PER_READING))
        final = self._looks[-1].gauge.probes
        courses = [PathCourses(simulator, final, mesh) for mesh in meshes if follows(final)]
        simulator.hold(
            _NUMBERS_PER_LOOK
            * self.block
            * sum(len(mesh) for mesh in meshes[: len(courses)])
            * len(self.system.features)
        )

        def job(number: int, size: int) -> Gathered:
            rng = self.stream(_BIASES if halvings else _VALUES, number)
            start = self.system.initial.sample(rng, size)
            noise = simulator.noise(rng, size)
            blocks = [simulator.block(start) for _ in meshes]
            moments, examples = [], []
            seen: list[list[Array]] = [[] for _ in courses]
            for look, stretch in zip(self._looks, itertools.pairwise([0, *stops]), strict=True):
                for first, stop in simulator.chunks(*stretch, size << halvings, 2 - 0.5**halvings):
                    normals = noise(first << halvings, stop << halvings)
                    for level in reversed(range(len(meshes))):
                        block, steps = blocks[level], meshes[level][first << level : stop << level]
                        if courses:
                            tape = simulator.taped(block, steps, normals)
                            seen[level].append(courses[level].on_paths(self.system, tape, first << level))
                        else:
                            simulator.step(block, steps, normals)
                        normals = (normals[::2] + normals[1::2]) / math.sqrt(2) if level else normals
                self.budget.allow_overtime(READING_WORK)
                rows = [simulator.measure(block, look.gauge.probes) for block in blocks]
                if look is self._looks[-1]:
                    on_paths = [np.concatenate(each, axis=1) for each in seen]
                    for own, course, table in zip(rows, courses, on_paths, strict=False):
                        own += course.shares(table, self.system.inputs)
                moments.append(Moments.of(np.vstack(rows)))
                if number == 0:
                    examples.append(np.hstack([start, simulator.states(blocks[-1])]))
            sums = [table.sum(axis=2) for table in on_paths]
            return Gathered(meshes, courses, moments, sums, examples, simulator.averages(blocks[-1]))

        finished = in_blocks(job, paths, self.block)
        total = next(finished)
        with suppress(OverBudget):
            for more in finished:
                total += more
                if self.budget.late and total.paths >= PILOT_PATHS:
                    break
        return total

    def _over_time(self, found: Gathered) -> tuple[Array, Array]:
        """Return the integrals and peaks on each mesh, and how much of them the steps leave unseen."""
        over_time, unseen = np.zeros((2, len(found.meshes), len(self._looks[-1].gauge.probes)))
        for level, (course, own) in enumerate(zip(found.courses, found.sums, strict=False)):
            for each in course.read(means := own / found.paths, self.system.inputs):
                over_time[level, each.places] = each.values
                unseen[level, each.places] = course.unseen(each, means, self.system.inputs)
        return over_time, unseen

    def ladder(self, found: Gathered) -> Ladder:
        """Turn the moments of the probes into readings, and their errors by the delta method.

        The moments of the probes over time hold only their scatter.
        """
        meshes, moments = found.meshes, found.moments
        over_time, unseen = self._over_time(found)
        count = len(meshes)
        estimates, errors, change_errors = np.zeros((3, count, self.layout.size))
        efforts = [self.simulator.efforts(self.system.inputs, mesh) for mesh in meshes]
        looks = zip(self._looks, moments, self._stops(meshes[0]), found.examples, strict=True)
        for (_, gauge, places), gathered, stop, x in looks:
            slopes = []
            for level, (means, paid) in enumerate(zip(np.split(gathered.mean, count), efforts, strict=True)):
                measured = means + [
                    paid[probe][stop << level] if probe in paid else 0 for probe in gauge.probes
                ]
                measured += over_time[level] if gathered is moments[-1] else 0
                slopes.append(np.kron(np.eye(count)[level], gauge.jacobian(measured)))
                estimates[level, places] = gauge.values(measured)
                step = meshes[level][(stop << level) - 1, LENGTH] if stop else math.inf
                errors[level, places] = standard_errors(
                    self.system, gauge.probes, gathered, slopes[-1], x, step
                )
                if gathered is moments[-1] and unseen.any():
                    errors[level, places] += np.abs(gauge.jacobian(measured)) @ unseen[level]
            for level, (coarser, finer) in enumerate(itertools.pairwise(slopes)):
                change_errors[level, places] = gathered.standard_errors(finer - coarser)
        return Ladder(estimates, errors, change_errors[:-1], found.paths)

    @functools.cached_property
    def _trusted_fall(self) -> float:
        """The most that the bias is trusted to fall on halving the step, by the weak order of the scheme."""
        system = self.system
        walls = [(i, side) for i, s in enumerate(system.states) for side in (0, 1) if s.walls[side].is_wall]
        rough = [r for e in system.coefficients for r in e.atoms(Rough) if r.has(*system.symbols)]
        dying = any(i in system.diffusion.noisy and system.noise_dies(i, side) for i, side in walls)
        if dying or any(r.jumps for r in rough):
            return _SINGULAR_FALL
        # A peak may lie between two steps, and a root of a variance has no slope at a point.
        first_order = (
            system.readings.courses
            or rough
            or walls
            or system.inputs.spatial
            or system.diffusion.has(*system.coupling.symbols)
            or system.diffusion.has(*system.symbols)
        )
        return _SMOOTH_FALL if self.simulator.heun and not first_order else _FIRST_ORDER_FALL

    def _biases(self, run: Ladder) -> Array:
        """Return the bias of each of three meshes.

        If each change is `fall` times smaller than the one before, those after the last add up to last /
        (fall - 1). The fall is measured, since the order may be under one.
        """
        before, last = np.abs(np.diff(run.values, axis=0))
        seen = (before + run.change_errors[0]) / np.maximum(last - run.change_errors[1], np.finfo(float).tiny)
        fall = np.clip(seen, _SLOWEST_FALL, self._trusted_fall)
        # The change before bounds the last where that is lost in its noise, and a last that is small by luck.
        last = np.maximum(last + run.change_errors[1], (before - run.change_errors[0]) / (1 + _SMOOTH_FALL))
        finest = last / (fall - 1)
        return np.array([finest + last + before + run.change_errors[0], finest + last, finest])

    def _most_steps(self, paths: int) -> float:
        return min(_MOST_STEPS, self.budget.left / self.step_work / paths)

    def calibrated(self, paths: int, steps: int | None = None, allowed: Array | None = None) -> Calibration:
        """Return a mesh with its bias.

        It has about `steps` if those are given. Otherwise its bias is small beside the standard error of so
        many paths, or under what is `allowed`.
        """
        pilot = min(paths, max(PILOT_PATHS, int(paths * _PILOT_SHARE)))
        affordable = min(
            _MOST_STEPS / 4, self.budget.left / self.step_work / max(paths, _THREE_MESHES * pilot)
        )
        coarse = self.mesh(steps or self._first_steps(affordable))
        most_steps = self._most_steps(paths)
        run = self.run(coarse, pilot, 2)
        while True:
            biases = self._biases(run)
            meshes = self._halvings(coarse, 2)
            each = [
                Calibration(mesh, Sampled(values, errors, bias, run.paths, len(mesh)))
                for mesh, values, errors, bias in zip(meshes, run.values, run.errors, biases, strict=True)
            ]
            scatter = run.errors[-1] * math.sqrt(run.paths) + _LEAST_SCATTER * np.abs(run.values[-1])
            shares = (
                _BIAS_SHARE
                * np.maximum([[len(mesh) * self.step_work / _DEAR_PATH] for mesh in meshes], 1) ** 2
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

    def settled(self, paths: int) -> Sampled:
        """Return the estimates of a few paths on steps that are halved until their bias no longer shows.

        It raises `OverBudget` before any run that the budget has no work for.
        """
        coarse = self.mesh(self._first_steps(_MOST_STEPS))
        while True:
            self.budget.spend(_THREE_MESHES * len(coarse) * paths * self.step_work)
            self.budget.spend(READING_WORK * (len(self._looks) - 1))
            run = self.run(coarse, paths, 2)
            biases = self._biases(run)[-1]
            changes = np.abs(run.values[-1] - run.values[-2]), run.change_errors[-1] / _PATHWISE_SHARE
            if (np.maximum(*changes) <= run.errors[-1] + _LEAST_SCATTER * np.abs(run.values[-1])).all():
                return Sampled(run.values[-1], run.errors[-1], biases, run.paths, 4 * len(coarse))
            coarse = halved(coarse, self.system.inputs)

    def second_thoughts(self, paths: int) -> Iterator[Sampled]:
        """Yield `settled` estimates, each dearer than the last. Only the errors of the last are complete."""
        yield self.settled(paths)

    def estimate(self, paths: int, steps: int | None = None, allowed: Array | None = None) -> Sampled:
        mesh, pilot = self.calibrated(paths, steps, allowed)
        with suppress(OverBudget):
            if (run := self.run(mesh, paths)).paths >= pilot.paths:
                return Sampled(
                    run.values[0], run.errors[0], pilot.biases, run.paths, len(mesh), run.paths < paths
                )
        return replace(pilot, hurried=True)

    def trace(self, mesh: Array, paths: int, marks: Indices) -> tuple[Array, Array, Array]:
        """Return the times after so many steps as the `marks` say, the states then, and the weights then.

        The states have the shape (times, states, paths).
        """
        simulator = self.simulator
        # A few paths that feel each other would be a poor population, so they are drawn from a larger one.
        drawn = max(paths, _SHOWN_POPULATION) if self.system.coupling else paths

        def job(number: int, size: int) -> Array:
            rng = self.stream(_VALUES, number)
            block = simulator.block(self.system.initial.sample(rng, size))
            kept = []
            for first, stop in itertools.pairwise([0, *marks]):
                simulator.run([block], mesh[first:stop], simulator.noise(rng, size))
                kept.append(np.vstack([simulator.states(block), simulator.weights(block)])[:, :paths])
            return np.array(kept)

        traced = np.concatenate(list(in_blocks(job, drawn, drawn if self.system.coupling else BLOCK)), axis=2)
        return np.append(0, np.cumsum(mesh[:, LENGTH]))[marks], traced[:, :-1], traced[:, -1]

    def cloud(self, mesh: Array, paths: int = 256, times: int = 9) -> tuple[Array, Array]:
        """Return some even times, and the states of a few paths then, with the shape (times, states,
        paths)."""
        return self.trace(mesh, paths, evenly(len(mesh), times))[:2]
