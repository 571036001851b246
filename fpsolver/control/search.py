"""The search for a local optimum: explore on paths, make sure of a minimum, and polish on grids or on more
paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.exploration import SMOOTHING, Explorer
from fpsolver.control.history import Iterate, Phase, SearchState, Verdict
from fpsolver.control.optimiser import Optimiser
from fpsolver.control.paper.damping import Damping
from fpsolver.control.polish import Polisher, Unresolved
from fpsolver.control.quasi_newton import Ending
from fpsolver.control.starts import kicked, scattered
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TERMINAL, TOTAL, Quantities
from fpsolver.montecarlo.pathwise import differentiable
from fpsolver.montecarlo.smoothing import jumps
from fpsolver.pde.accuracy.refinement import Refiner
from fpsolver.settings import Settings
from fpsolver.status import Status, Stop

# A first descent that gains less than this share of the cost may have started on a saddle or a plateau. So
# many large changes of the start are then tried.
_LITTLE_GAIN, _ESCAPES = 0.05, 4
# A minimum is kicked by this share of its sizes, and again, at most so many times, while that gains much. A
# candidate replaces another if it gains the last of these shares.
_KICK, _MOST_KICKS, _REAL_GAIN = 0.03, 4, 2e-3
# Candidates are compared at this relative tolerance.
SCREENING_RTOL = 1e-3
# Each round of a search by sampling has this many times the paths of the last.
_MORE_PATHS, _MOST_DESCENTS = 4, 500
UNMOVED = (
    "no step improves on the start, which is a local optimum; to look for a better one, "
    "give a guess or more starts"
)
_PLATEAU = (
    "the start lies on a plateau, and no change of it moved the cost; "
    "give a guess that reaches the target, more starts, or a smooth cost"
)


class Candidate(NamedTuple):
    """A rough local minimum, with the optimiser that knows its curvature.
    `merit` is what candidates are ranked by, and `fitted` is that on the model that it was found with."""

    control: Array
    total: float
    terminal: float
    merit: float
    fitted: float
    reason: Stop
    optimiser: Optimiser

    @classmethod
    def of(
        cls, ending: Ending, total: float, terminal: float, merit: float, optimiser: Optimiser
    ) -> "Candidate":
        if ending.reason is Stop.RUNAWAY:
            merit = -math.inf
        elif ending.reason is Stop.INFEASIBLE or math.isnan(merit):
            merit = math.inf
        return cls(
            ending.control, total, terminal, float(merit), ending.value.total, ending.reason, optimiser
        )


class Search:
    def __init__(
        self,
        problem: Problem,
        start: Array | SearchState,
        settings: Settings,
        budget: Budget,
        on_accept: Callable[[SearchState], object],
    ) -> None:
        self.problem, self.settings, self.budget, self.on_accept = problem, settings, budget, on_accept
        first = start.iterates[0].control if isinstance(start, SearchState) else start
        self.explorer = Explorer(problem, first, settings, budget)
        self.scales, self.optimiser = self.explorer.scales, Optimiser(problem, self.explorer.scales)
        self.iterates = [
            Iterate(Phase.START, first, *self.explorer.start_score.values[[TOTAL, TERMINAL]].tolist())
        ]
        self.final: Refiner | None = (
            None  # the last judgement of the best control, if that was to the tolerance
        )
        self._allowed_gap = 0.0
        if isinstance(start, SearchState):
            self.iterates = list(start.iterates)
            self.optimiser.multipliers = (
                start.multipliers if start.multipliers.size else self.optimiser.multipliers
            )

    @property
    def state(self) -> SearchState:
        return SearchState(
            self.iterates,
            Damping(self.scales.controls, self.scales.cost, 1.0),
            None,
            self.optimiser.multipliers,
        )

    def _accept(self, phase: Phase, control: Array, total: float, terminal: float) -> None:
        """A control that is scored again keeps its place. Earlier scores that were too hopeful are dropped,
        so that without constraints the history never rises."""
        if np.array_equal(control, self.iterates[-1].control):
            phase = self.iterates.pop().phase
        while (
            len(self.iterates) > 1
            and not total <= self.iterates[-1].total <= self.iterates[-2].total
            and not self.problem.constraints
        ):
            self.iterates.pop()
        self.iterates = [*self.iterates, Iterate(phase, control, float(total), float(terminal))]
        self.on_accept(self.state)

    def run(self, explored: Candidate | None = None) -> Verdict:
        """`explored` is the rough minimum from the start, if that has been found."""
        try:
            self.on_accept(self.state)
            if self.iterates[-1].phase not in (Phase.EXPLORE, Phase.POLISH):
                best = explored or self.explore(self.state.kept.control)
                self.optimiser = best.optimiser
                self._accept(Phase.EXPLORE, best.control, best.total, best.terminal)
            return self._verdict(
                self._on_more_paths() if self.settings.method == "sampling" else self._polished()
            )
        except Unresolved as reason:
            return Verdict(Status.UNRESOLVED, f"the search stopped: {reason}")

    def _verdict(self, ending: Ending) -> Verdict:
        if ending.reason is Stop.RUNAWAY:
            raise Unresolved(Stop.RUNAWAY.value)
        if ending.reason is Stop.INFEASIBLE:
            return Verdict(Status.UNRESOLVED, Stop.INFEASIBLE.value)
        if ending.gap > self._allowed_gap:
            message = (
                f"the cost may lie {ending.gap:.1e} above the optimum, "
                f"where {self._allowed_gap:.1e} is allowed; loosen rtol, or smooth its kinks"
            )
            return Verdict(Status.UNRESOLVED, message, ending.gap, ending.slope)
        return Verdict(Status.CONVERGED, UNMOVED * (len(self.iterates) == 1), ending.gap, ending.slope)

    def on_rough_grids(self, control: Array, optimiser: Optimiser) -> Candidate | None:
        rough = replace(self.settings, rtol=max(self.settings.rtol, SCREENING_RTOL))
        polisher = Polisher(self.problem, rough, self.budget, optimiser)
        try:
            ending = polisher.run(control, self.scales.cost / 10, lambda *_: None, rough=True)
        except Unresolved:
            return None
        value = ending.value
        return Candidate.of(ending, value.cost, value.terminal, value.total, optimiser)

    def descend(
        self, control: Array, optimiser: Optimiser | None = None, rtol: float = 0.0
    ) -> Candidate | None:
        """On paths if their derivative serves, and else on rough grids.
        An `optimiser` is from near a minimum."""
        near, optimiser = optimiser is not None, optimiser or Optimiser(self.problem, self.scales)
        if not differentiable(self.problem):
            return self.on_rough_grids(control, optimiser)
        if (descended := self.explorer.descend(control, optimiser, near, rtol)) is None:
            return None
        ending, values = descended[0], descended[1].values
        merit = optimiser.merit(values[TOTAL], values[Quantities(self.problem).constraints])
        return Candidate.of(ending, values[TOTAL], values[TERMINAL], merit, optimiser)

    def explore(self, start: Array) -> Candidate:
        """A rough minimum that is no saddle and no plateau."""
        problem, seed, before = self.problem, self.settings.seed, self.iterates[-1]
        unmoved = Candidate(
            start, before.total, before.terminal, before.total, before.total, Stop.STALLED, self.optimiser
        )
        candidates = list(filter(None, [self.descend(start)]))
        stuck = not candidates or (
            candidates[0].reason is Stop.INFEASIBLE
            if problem.constraints
            else before.total - candidates[0].merit < _LITTLE_GAIN * self.size(unmoved)
        )
        if stuck:
            others = scattered(problem, start, self.scales.controls, _ESCAPES, seed)
            if (
                not problem.constraints
                and all(self.explorer.score(u).values[TOTAL] == before.total for u in others)
                and not any(c.merit < before.total for c in candidates)
            ):
                raise Unresolved(_PLATEAU)
            candidates += filter(None, (self.descend(u, rtol=SCREENING_RTOL) for u in others))
        best = candidates[0] if candidates else unmoved
        for other in [*candidates[1:], *[unmoved] * (not problem.constraints and differentiable(problem))]:
            best = other if other.merit < best.merit - _REAL_GAIN * self.size(other) else best
        return best if best is unmoved else self.past_saddles(best)

    def size(self, candidate: Candidate) -> float:
        return self.scales.of_cost(candidate.total, candidate.terminal)

    def past_saddles(self, best: Candidate) -> Candidate:
        """Kicks a rough minimum, to see whether the cost falls on another side."""
        problem, seed = self.problem, self.settings.seed
        for kick in range(_MOST_KICKS):
            if best.reason in (Stop.RUNAWAY, Stop.INFEASIBLE):
                break
            again = self.descend(
                kicked(problem, best.control, _KICK * self.scales.controls, (seed, kick, 1)),
                best.optimiser.copy(),
                rtol=SCREENING_RTOL,
            )
            gain = best.merit - again.merit if again else 0.0
            best = again if again and gain > _REAL_GAIN * self.size(best) else best
            if not gain > _LITTLE_GAIN * self.size(best):
                break
        if best.reason is Stop.RUNAWAY:
            raise Unresolved(Stop.RUNAWAY.value)
        if best.reason is Stop.INFEASIBLE or (problem.constraints and jumps(problem)):
            best.optimiser.ease()
        return best

    def _polished(self) -> Ending:
        polisher, last = Polisher(self.problem, self.settings, self.budget, self.optimiser), self.iterates[-1]

        def accept(control: Array, refiner: Refiner) -> None:
            assert refiner.best is not None
            start, total = self.iterates[0], refiner.best.outcome.values[TOTAL]
            # The start was scored on a few paths, which may have been lucky.
            if start.total < total and len(self.iterates) > 1 and not self.problem.constraints:
                again = polisher.judge(start.control, abs(total), final=False).best
                self.iterates[0] = (
                    Iterate(start.phase, start.control, *again.outcome.values[[TOTAL, TERMINAL]].tolist())
                    if again
                    else start
                )
            self._accept(Phase.POLISH, control, *refiner.best.outcome.values[[TOTAL, TERMINAL]])

        try:
            ending = polisher.run(last.control, self.scales.of_cost(last.total, last.terminal), accept)
        finally:
            judged = polisher.final
            self.final = (
                judged if judged and np.array_equal(judged.control, self.iterates[-1].control) else None
            )
        self._allowed_gap = polisher.tolerance(ending.value.cost, ending.value.terminal)
        return ending

    def _on_more_paths(self) -> Ending:
        """The gap of a fit to N paths falls as 1 / N. What the next fit gains on its own paths is the sum of
        the two gaps, so that a fifth of it is left. Fitting ends when that is under the standard error of the
        final score."""
        explorer, settings, share = self.explorer, self.settings, SMOOTHING[-1]
        while True:
            control, share = self.iterates[-1].control, share / 2
            sampler, explorer.paths = explorer.sampler(control), _MORE_PATHS * explorer.paths
            if not settings.steps:
                explorer.steps = max(explorer.steps, len(sampler.calibrated(explorer.paths)[0]))
            score = explorer.score(control)
            size = self.scales.of_cost(*score.values[[TOTAL, TERMINAL]])
            self._allowed_gap = allowed = max(
                settings.rtol * size, score.standard_errors[TOTAL] * math.sqrt(score.paths / settings.paths)
            )
            model = explorer.fixed_paths(control, share, key=explorer.paths).value_and_gradient
            if (
                ending := self.optimiser.run(
                    model, control, lambda *_, allowed=allowed: allowed / 10, _MOST_DESCENTS
                )
            ) is None:
                raise Unresolved(
                    "some paths did not stay finite; give more steps, or give the controls bounds"
                )
            control = ending.control
            if self.problem.constraints and ending.reason is Stop.CONVERGED:
                control = self.optimiser.restored(model, control, settings.rtol * self.scales.constraints)
            self._accept(Phase.POLISH, control, *explorer.costs(control))
            # A smoothed jump leaves a gap of its own, which falls more slowly.
            ending = ending._replace(
                gap=ending.gap + ending.gain / (1 if jumps(self.problem) else 1 + _MORE_PATHS)
            )
            enough = ending.gap <= allowed and (
                not self.problem.constraints or _MORE_PATHS * explorer.paths > settings.paths
            )
            if enough or explorer.paths >= settings.paths or ending.reason in (Stop.RUNAWAY, Stop.INFEASIBLE):
                return ending
