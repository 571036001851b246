"""The cheap part of a search: L-BFGS on a few fixed paths, which need no box and serve any states."""

import functools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.differences import differenced
from fpsolver.control.lagrangian import Lagrangian, Score
from fpsolver.control.optimiser import Model, Optimiser
from fpsolver.control.quasi_newton import Ending
from fpsolver.control.scales import Scales
from fpsolver.control.space import SearchSpace
from fpsolver.core.inputs import Inputs
from fpsolver.core.readings import COSTS, FIRST_CONSTRAINT, TOTAL, Readings, Weighing, cost_alone
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.montecarlo.estimates import Sampled, Sampler
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.populations import simulator_for
from fpsolver.montecarlo.replicas import sampler_of
from fpsolver.montecarlo.simulator import BLOCK, Simulator, fewest_steps
from fpsolver.montecarlo.smoothing import jumps, smoothed
from fpsolver.montecarlo.stand_ins import with_stand_ins
from fpsolver.settings import Settings
from fpsolver.status import Stop

PATHS = 256
# Fresh paths judge what the fixed ones have found. Their key keeps them apart from those of the report.
_JUDGING_PATHS, _JUDGING = BLOCK, 3
# A quicker look takes so many and a glance so many, under keys that no fit has.
_ROUGH_PATHS, _UNFITTED = 256, 1
_GLANCE_PATHS, _GLANCING = 32, 2
# Steps are halved, up to so many, while that changes the cost by this share and by twice its standard error.
_MOST_STEPS, _STEP_BIAS = 8192, 0.01
# A descent goes on, so many times at most, if its control turns out to need more steps.
_MOST_ROUNDS = 3
# The widths of smoothed jumps, one after the other, as shares of the law's distance from them.
SMOOTHING = (1.0, 0.5, 0.2)
# A smoothing that misses a constraint by so many times the room that it really has drives the law several
# widths away, and the next one is then wider still.
_MOST_MADE_UP = 10.0
# A widely smoothed chance may never get small. So there the multipliers of constraints are updated only so
# many times, which leads towards them.
_WIDE_UPDATES = 2
# Paths are not fitted to a tighter relative tolerance than this. A cost under this share of the start's comes
# from a few stray paths, and is fitted up to so many times more loosely.
_RTOL, _SHARE_OF_START, _LOOSER = 1e-3, 0.05, 10
# The most steps of a descent, and of one from near a minimum.
_MOST_DESCENTS, _MOST_NEARBY = 400, 30
# The paths of so many values of the structural parameters are kept.
_KEPT_MEMBERS = 4


class _Member(NamedTuple):
    """The sharp paths of one system of a family, and those that have been `made` of them."""

    simulator: Simulator
    made: dict[tuple[int, ...], FixedPaths]


class Explorer:
    """Minimises on a few fixed paths, and scores what it finds on fresh ones.

    It starts from the system's own inputs. Its `steps` grow as the controls that it meets need them, and a
    search by sampling raises its `paths`.
    """

    def __init__(self, system: System, settings: Settings, budget: Budget) -> None:
        self._posed = system
        self.system = system = with_stand_ins(system)
        self.budget = budget
        self.layout = system.layout()
        self.steps = settings.steps or fewest_steps(system)
        self.paths = PATHS
        self._settings = settings
        self._of_member = functools.lru_cache(_KEPT_MEMBERS)(
            lambda member: _Member(simulator_for(with_stand_ins(member), settings.integrator, budget), {})
        )
        self.start_score = self.score(system.inputs.vector)

    def admits(self, point: Array) -> bool:
        """Return whether the parameters of a point make a problem. A start beyond a wall does not."""
        try:
            self._posed.member(point)
        except InputError:
            return False
        return True

    def _member(self, point: Array) -> _Member:
        return self._of_member(self._posed.member(point))

    def _inputs(self, point: Array) -> Inputs:
        return self._member(point).simulator.system.inputs.with_vector(point)

    @cached_property
    def _start_cloud(self) -> tuple[Array, Array]:
        return self._cloud(self.system.inputs.vector)

    @cached_property
    def widths(self) -> Array:
        """How far each state spreads and moves under the start, or 1 if it does neither."""
        return _widths(self._start_cloud[1])

    def widths_under(self, point: Array) -> Array:
        return _widths(self._cloud(point)[1])

    @cached_property
    def scales(self) -> Scales:
        atol, rtol = self._settings.atol, self._settings.rtol
        scales = Scales.of(self.system, self.start_score, *self._start_cloud)
        bounds = list(self._posed.family.bounds.values() if self._posed.family else ())
        if bounds:
            scales = scales.with_parameters(self._glanced_goals, self.system.inputs.vector, bounds)
        return replace(scales, negligible=atol / rtol if atol and rtol else math.inf)

    def _glanced_goals(self, point: Array) -> Array | None:
        return self.glance(point)[0] if self.admits(point) else None

    @cached_property
    def space(self) -> SearchSpace:
        return SearchSpace.of(self._posed, self.scales)

    def new_optimiser(self) -> Optimiser:
        return Optimiser(self.space, self.scales, self.system.readings.limits)

    def sampler(self, point: Array) -> Sampler:
        return sampler_of(self._member(point).simulator, self._inputs(point), self._settings.seed, _JUDGING)

    def _cloud(self, point: Array) -> tuple[Array, Array]:
        sampler = self.sampler(point)
        return sampler.cloud(sampler.mesh(self.steps))

    def score(self, point: Array) -> Sampled:
        """Return the readings on fresh paths, the same for every point, after taking enough steps for it."""
        judged = np.append(TOTAL, self.layout.constraints)
        while True:
            sampled, settled = self.score_at_once(point)
            if self._settings.steps or self.steps >= _MOST_STEPS or self.budget.late or settled[judged].all():
                return sampled
            self.steps *= 2

    def score_at_once(self, point: Array) -> tuple[Sampled, Any]:
        """Return the readings on the fresh paths with today's steps, and whether those suffice for each."""
        sampler = self.sampler(point)
        run = sampler.run(sampler.mesh(self.steps), _JUDGING_PATHS, halvings=1)
        change = np.abs(run.values[1] - run.values[0])
        scatter = run.errors[1] * math.sqrt(run.paths)
        allowed = _STEP_BIAS * np.maximum(np.abs(run.values[1]), scatter) + 2 * run.change_errors[0]
        bias = change + run.change_errors[0]
        return Sampled(run.values[1], run.errors[1], bias, run.paths, 2 * self.steps), change <= allowed

    def goals(self, point: Array, paths: int) -> Array:
        """Return the goals on so many fresh paths."""
        sampler = self.sampler(point)
        return sampler.run(sampler.mesh(2 * self.steps), paths).values[0, self.layout.goals]

    def effort(self, point: Array, running: float) -> float:
        """Return the part of a `running` cost that pays for the control. The rest may hold a reward."""
        system = self._member(point).simulator.system.with_vector(point)
        effort, intervals = system.readings.running.effort, system.controls.intervals
        if not effort.has(*system.inputs.free.symbols):
            return running
        middles = (np.arange(intervals) + 0.5) * system.horizon / intervals
        return system.horizon * float(system.evaluate([effort], middles, system.somewhere).mean())

    def rough_look(self, point: Array) -> tuple[Array, Array]:
        """Return the goals far sooner than `score` does, with no error, and the course of the mean.

        No point is fitted to these paths.
        """
        return self._fixed_paths(point, _ROUGH_PATHS, _UNFITTED).with_course(self._inputs(point))

    def rough_error(self, point: Array, lagrangian: Lagrangian) -> float:
        """Return the standard error of the merit in a `rough_look`."""
        paths = self._fixed_paths(point, _ROUGH_PATHS, _UNFITTED)
        return paths.standard_error(self._inputs(point), lagrangian.weights)

    def glance(self, point: Array) -> tuple[Array, Array]:
        """Return the goals on very few paths, and the course of their mean."""
        self.budget.require(0)
        return self._fixed_paths(point, _GLANCE_PATHS, _GLANCING).with_course(self._inputs(point))

    def fitted_error(self, point: Array, lagrangian: Lagrangian) -> float:
        """Return the standard error of the merit, on the paths that points are fitted to."""
        return self._fixed_paths(point, self.paths, 0).standard_error(self._inputs(point), lagrangian.weights)

    def _fixed_paths(self, point: Array, paths: int, key: int) -> FixedPaths:
        """Return the sharp paths of a key. Those with fewer steps or paths than are now needed are
        dropped."""
        simulator, made = self._member(point)
        name = (self.steps, self.paths, key)
        if name not in made:
            for other in [other for other in made if other[:2] != name[:2]]:
                del made[other]
            made[name] = FixedPaths(simulator, self.steps, paths, (self._settings.seed, key))
        return made[name]

    def model(self, near: Array, smoothing: float, key: int = 0) -> Model:
        """Return the goals on fixed paths, with any jumps smoothed for the law that is `near`."""
        there = self._member(near).simulator.system.with_vector(near)
        cloud = self._cloud(near) if jumps(there) else None

        @functools.lru_cache(_KEPT_MEMBERS)
        def smooth_paths(sharp: System) -> FixedPaths:
            assert cloud is not None
            smooth = smoothed(sharp.with_vector(near), *cloud, smoothing, there)
            simulator = simulator_for(smooth, self._settings.integrator, self.budget)
            return FixedPaths(simulator, self.steps, self.paths, (self._settings.seed, key))

        def paths(point: Array) -> FixedPaths:
            sharp = self._member(point).simulator.system
            return smooth_paths(sharp) if cloud else self._fixed_paths(point, self.paths, key)

        def adjoint(point: Array, weighing: Weighing) -> tuple[Array, Array] | None:
            return paths(point).differentiate(self._inputs(point), weighing) if self.admits(point) else None

        def goals(point: Array) -> Array | None:
            self.budget.require(0)
            return paths(point).goals(self._inputs(point)) if self.admits(point) else None

        return differenced(adjoint, goals, self.space, self.system.inputs.structural)

    def _bears_wide_smoothing(self, point: Array, optimiser: Optimiser) -> bool:
        """Return whether there is a jump, unless it is only a rare risk that the law keeps clear of."""
        system, lagrangian = self.system, optimiser.lagrangian
        if not jumps(system):
            return False
        costs = replace(system, readings=Readings(system.readings[: len(COSTS)]))
        if jumps(costs) or lagrangian.violations(sharp := self.rough_look(point)[0]).any():
            return True
        room = np.abs(sharp[FIRST_CONSTRAINT:] - lagrangian.bounds)
        smooth = self.model(point, SMOOTHING[0])(point, cost_alone)
        return not (smooth and (lagrangian.violations(smooth[0]) > _MOST_MADE_UP * room).any())

    def fit(
        self, point: Array, optimiser: Optimiser, near: bool, rtol: float, most_steps: int
    ) -> Ending | None:
        """Minimise on the fixed paths, as the jumps get sharper. From `near` a minimum they start sharp."""
        widely = not near and self._bears_wide_smoothing(point, optimiser)
        *wide, narrow = SMOOTHING if widely else SMOOTHING[-1:]

        def tolerance(score: Score) -> float:
            size = self.scales.of_cost(score.cost, score.terminal)
            size = float(np.clip(_SHARE_OF_START * self.scales.cost, size, _LOOSER * size))
            return max(rtol, _RTOL, self._settings.rtol) * size

        most_steps //= len(wide) + 1
        for smoothing in wide:
            ending = optimiser.run(self.model(point, smoothing), point, tolerance, most_steps, _WIDE_UPDATES)
            if ending is None:
                return None
            point = ending.point
            if self.system.readings.limits:
                optimiser.ease(ending.score.cost)
        return optimiser.run(self.model(point, narrow), point, tolerance, most_steps)

    def descend(
        self, point: Array, optimiser: Optimiser, near: bool = False, rtol: float = 0.0
    ) -> tuple[Ending, Sampled] | None:
        """Return a local minimum on the fixed paths, and its score on the fresh ones."""
        most_steps = _MOST_NEARBY if near else _MOST_DESCENTS
        for _ in range(_MOST_ROUNDS):
            steps = self.steps
            if (ending := self.fit(point, optimiser, near, rtol, most_steps)) is None:
                return None
            if ending.stop is Stop.RUNAWAY:
                return ending, self.start_score
            score = self.score(ending.point)
            if self.steps == steps:
                break
            near = True
            point = ending.point if np.isfinite(score.values[TOTAL]) else point
        return (ending, score) if ending else None


def _widths(cloud: Array) -> Array:
    widths = cloud.std(axis=(0, 2))
    return np.where(widths > 0, widths, 1.0)
