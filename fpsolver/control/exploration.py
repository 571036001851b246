"""The cheap part of a search: L-BFGS on a few fixed paths, which need no box and take any number of
states."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.optimiser import Optimiser
from fpsolver.control.quasi_newton import Ending
from fpsolver.control.scales import Scales
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TERMINAL, TOTAL
from fpsolver.montecarlo.estimates import Sampled, Sampler
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.simulator import BLOCK, Simulator, fewest_steps
from fpsolver.montecarlo.smoothing import jumps, smoothing
from fpsolver.settings import Settings
from fpsolver.status import Stop

PATHS = 256
# Fresh paths judge what the fixed ones have found. Their key keeps them apart from those of the report.
_JUDGING_PATHS, _JUDGING = BLOCK, 3
# A quicker look takes so many, under a key that no fit has.
_ROUGH_PATHS, _UNFITTED = 512, 1
# Steps are halved, up to so many, while that changes the cost by this share and by twice its standard error.
_MOST_STEPS, _STEP_BIAS = 8192, 0.01
# A descent goes on, so many times at most, if its control turns out to need more steps.
_MOST_ROUNDS = 3
# The widths of smoothed jumps, one after the other, as shares of the law's distance from them.
SMOOTHING = (1.0, 0.5, 0.2)
# A widely smoothed chance may never get small. So there the multipliers of constraints are updated only so
# many times, which leads towards them.
_WIDE_UPDATES = 2
# Paths are not fitted to a tighter relative tolerance than this. A cost under this share of the start's comes
# from a few stray paths, and is fitted up to so many times more loosely.
_RTOL, _SHARE_OF_START, _LOOSER = 1e-4, 0.05, 10
# The most steps of a descent, and of one from near a minimum.
_MOST_DESCENTS, _MOST_NEARBY = 400, 30


class Explorer:
    """`steps` grow as the controls that it meets need them. A search by sampling raises the `paths`."""

    def __init__(self, problem: Problem, start: Array, settings: Settings, budget: Budget) -> None:
        self.problem, self._start, self._settings, self.budget = problem, start, settings, budget
        self._sharp = Simulator(problem, settings.integrator, budget)
        self.steps, self.paths = settings.steps or fewest_steps(problem, len(start)), PATHS
        self._made: dict[tuple[int, ...], FixedPaths] = {}
        self._unfitted: tuple[int, FixedPaths] | None = None
        self.start_score = self.score(start)

    @cached_property
    def scales(self) -> Scales:
        scales, settings = (
            Scales.of(self.problem, self._start, self.start_score, *self._cloud(self._start)),
            self._settings,
        )
        return replace(
            scales, negligible=settings.atol / settings.rtol if settings.atol and settings.rtol else math.inf
        )

    def sampler(self, control: Array) -> Sampler:
        return Sampler(self._sharp, control, self._settings.seed, _JUDGING)

    def _cloud(self, control: Array) -> tuple[Array, Array]:
        sampler = self.sampler(control)
        return sampler.cloud(sampler.mesh(self.steps))

    def score(self, control: Array) -> Sampled:
        """On the same fresh paths for every control, after taking as many steps as this one needs."""
        sampler = self.sampler(control)
        judged = np.append(TOTAL, sampler.quantities.constraints)
        while True:
            run = sampler.run(sampler.mesh(self.steps), _JUDGING_PATHS, halvings=1)
            change, scatter = np.abs(run.values[1] - run.values[0]), run.errors[1] * math.sqrt(run.paths)
            allowed = _STEP_BIAS * np.maximum(np.abs(run.values[1]), scatter) + 2 * run.change_errors[0]
            if (
                (change <= allowed)[judged].all()
                or self._settings.steps
                or self.steps >= _MOST_STEPS
                or self.budget.late
            ):
                return Sampled(
                    run.values[1], run.errors[1], change + run.change_errors[0], run.paths, 2 * self.steps
                )
            self.steps *= 2

    def merit(self, control: Array, optimiser: Optimiser, paths: int) -> float:
        sampler = self.sampler(control)
        values = sampler.run(sampler.mesh(2 * self.steps), paths).values[0]
        merit = optimiser.merit(values[TOTAL], values[sampler.quantities.constraints])
        return math.inf if math.isnan(merit) else merit

    def roughly(self, control: Array, objective: Objective) -> Objective.Value:
        """Far sooner than `score`, and with no error. No control is fitted to these paths either."""
        if self._unfitted is None or self._unfitted[0] != self.steps:
            key = (self._settings.seed, _UNFITTED)
            self._unfitted = self.steps, FixedPaths(self._sharp, self.steps, _ROUGH_PATHS, key)
        return self._unfitted[1].value(control, objective)

    def costs(self, control: Array) -> list[float]:
        """The total and the terminal cost on the fresh paths."""
        return self.score(control).values[[TOTAL, TERMINAL]].tolist()

    def fixed_paths(self, control: Array, share: float, key: int = 0) -> FixedPaths:
        """With the jumps smoothed for the law under this control."""
        seed, name = (self._settings.seed, key), (self.steps, self.paths, key)
        if jumps(self.problem):
            smooth = Simulator(
                self.problem,
                self._settings.integrator,
                self.budget,
                smoothing(self.problem, control, *self._cloud(control), share),
            )
            return FixedPaths(smooth, self.steps, self.paths, seed)
        if name not in self._made:
            self._made = {name: FixedPaths(self._sharp, self.steps, self.paths, seed)}
        return self._made[name]

    def fit(
        self, control: Array, optimiser: Optimiser, near: bool, rtol: float, most_steps: int
    ) -> Ending | None:
        """To the fixed paths. From `near` a minimum, the jumps are sharp from the start."""
        shares = SMOOTHING if jumps(self.problem) and not near else SMOOTHING[-1:]

        def tolerance(total: float, terminal: float) -> float:
            size = self.scales.of_cost(total, terminal)
            return max(rtol, _RTOL, self._settings.rtol) * float(
                np.clip(_SHARE_OF_START * self.scales.cost, size, _LOOSER * size)
            )

        most_steps //= len(shares)
        for share in shares[:-1]:
            model = self.fixed_paths(control, share).value_and_gradient
            if (ending := optimiser.run(model, control, tolerance, most_steps, 0.0, _WIDE_UPDATES)) is None:
                return None
            control = ending.control
            if self.problem.constraints:
                optimiser.ease()
        model = self.fixed_paths(control, shares[-1]).value_and_gradient
        return optimiser.run(model, control, tolerance, most_steps)

    def descend(
        self, control: Array, optimiser: Optimiser, near: bool = False, rtol: float = 0.0
    ) -> tuple[Ending, Sampled] | None:
        """A local minimum, and its score on fresh paths."""
        most_steps = _MOST_NEARBY if near else _MOST_DESCENTS
        for _ in range(_MOST_ROUNDS):
            steps = self.steps
            if (ending := self.fit(control, optimiser, near, rtol, most_steps)) is None:
                return None
            if ending.reason is Stop.RUNAWAY:
                return ending, self.start_score
            score = self.score(ending.control)
            if self.steps == steps:
                break
            near, control = True, ending.control if np.isfinite(score.values[TOTAL]) else control
        return (ending, score) if ending else None
