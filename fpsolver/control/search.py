"""The search for a local optimum.

It explores on a few fixed paths, makes sure that it has a minimum and no saddle, and then polishes that on
grids or on more paths.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.exploration import SMOOTHING, Explorer
from fpsolver.control.history import Iterate, Phase, SearchState, Unresolved, Verdict
from fpsolver.control.judge import Judgement
from fpsolver.control.lagrangian import Score
from fpsolver.control.optimiser import Optimiser
from fpsolver.control.paper.damping import Damping
from fpsolver.control.polish import Polisher
from fpsolver.control.quasi_newton import Ending
from fpsolver.core.readings import TERMINAL, TOTAL
from fpsolver.core.system import System
from fpsolver.montecarlo.estimates import Sampled
from fpsolver.montecarlo.exits import differentiable
from fpsolver.montecarlo.smoothing import jumps
from fpsolver.pde.analyses.reduction import certain_states
from fpsolver.pde.refinement.race import Refined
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
# Where controls cost little, the true gap can be three times its estimate, and more where that is tiny.
# So as far as the tolerance has room, the estimate is multiplied by this, and given this share of it.
_GAP_MARGIN, _LEAST_CLAIM = 3.0, 0.05
# Paths whose standard error is under this share of the cost know more than a rough fit gets out of them.
_QUIET = 1e-3
# Each round of a search by sampling has this many times the paths of the last.
_MORE_PATHS, _MOST_DESCENTS = 4, 500
# The paths of an ODE are all alike, so it takes the fewest that have a standard error.
_ALIKE_PATHS = 4
# They are cheap and exact, so they may try so many other patterns of on and off.
_ODE_TRIALS = 100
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

    `total`, `terminal` and `merit` are from paths that it was not fitted to, or from a grid. Candidates are
    ranked by that merit. `fitted` is the merit on the model that it was found with, which flatters it.
    """

    point: Array
    total: float
    terminal: float
    merit: float
    fitted: float
    stop: Stop
    optimiser: Optimiser

    @property
    def parts(self) -> float:
        """The sum of the sizes of the terminal and the running cost, which may cancel in the total."""
        return abs(self.terminal) + abs(self.total - self.terminal)

    @classmethod
    def of(cls, ending: Ending, score: Score, optimiser: Optimiser) -> "Candidate":
        merit = score.merit
        if ending.stop is Stop.RUNAWAY:
            merit = -math.inf
        elif ending.stop is Stop.INFEASIBLE or math.isnan(merit):
            merit = math.inf
        return cls(
            ending.point, score.cost, score.terminal, merit, ending.score.merit, ending.stop, optimiser
        )

    @classmethod
    def unfitted(cls, point: Array, score: Score, optimiser: Optimiser) -> "Candidate":
        return cls(point, score.cost, score.terminal, score.merit, score.merit, Stop.STEPS, optimiser)


class Search:
    """Goes from a point, or from a saved state, to a local optimum. `on_accept` is told of each iterate.

    `refined` is the last judgement of the best control, if no further one is going to improve on it. A search
    `on_paths` uses no grid.
    """

    def __init__(
        self,
        system: System,
        start: Array | SearchState,
        settings: Settings,
        budget: Budget,
        on_accept: Callable[[SearchState], object],
    ) -> None:
        first = start.iterates[0].point if isinstance(start, SearchState) else np.ravel(start)
        self.system = system.at(first)
        self.constrained = bool(system.readings.limits)
        # Paths then see another cost than grids do, and not only a rougher one.
        self.approximate = bool(system.readings.distances)
        self.settings = settings
        self.budget = budget
        self._is_an_ode = _is_an_ode(system) and not settings.grid
        self.on_paths = settings.method == "sampling" or self._is_an_ode
        self.explorer = Explorer(self.system, settings, budget)
        if self._is_an_ode:
            self.explorer.paths = _ALIKE_PATHS
        self.scales = self.explorer.scales
        self.space = self.explorer.space
        self.optimiser = self.explorer.new_optimiser()
        self.iterates = [self.iterate(Phase.START, first, *_costs(self.explorer.start_score))]
        self.refined: Refined | None = None
        self._on_accept = on_accept
        if isinstance(start, SearchState):
            self.iterates = list(start.iterates)
            if start.multipliers.size:
                self.optimiser.lagrangian = replace(self.optimiser.lagrangian, multipliers=start.multipliers)

    @property
    def state(self) -> SearchState:
        # A saved search may be resumed by the paper's descent, which needs these sizes for its damping.
        damping = Damping(self.scales.controls, self.scales.cost, 1.0)
        return SearchState(self.iterates, damping, self.optimiser.lagrangian.multipliers)

    def iterate(self, phase: Phase, point: Array, total: float, terminal: float) -> Iterate:
        return Iterate(
            phase, self.space.control(point), float(total), float(terminal), self.space.chosen(point)
        )

    @property
    def is_explored(self) -> bool:
        return self.iterates[-1].phase in (Phase.EXPLORE, Phase.POLISH)

    def afresh(self) -> "Search":
        """Return another search from the same start, on the same paths. It tells no one of its iterates."""
        other = copy.copy(self)
        other.iterates = self.iterates[:1]
        other.refined = None
        other._on_accept = lambda state: None
        return other

    def run(self, explored: Candidate | None = None) -> Verdict:
        """Explore, and then polish. `explored` is a rough minimum to go on from, if one is known."""
        try:
            self._on_accept(self.state)
            if not self.is_explored:
                best = explored or self.explore(self.unmoved(self.state.kept))
                if best.stop is Stop.RUNAWAY:
                    raise Unresolved(Stop.RUNAWAY.value)
                self.optimiser = best.optimiser
                if best.stop is Stop.INFEASIBLE or (
                    self.constrained and (self.approximate or jumps(self.system))
                ):
                    self.optimiser.ease(best.total)
                self._accept(Phase.EXPLORE, best.point, best.total, best.terminal)
            polish = self._polish_on_paths if self.on_paths else self._polish_on_grids
            return self._verdict(*polish())
        except Unresolved as reason:
            return Verdict(Status.UNRESOLVED, f"the search stopped: {reason}")

    def _accept(self, phase: Phase, point: Array, total: float, terminal: float) -> None:
        """Add an iterate. One that has only been scored again keeps its place.

        Earlier scores that were too hopeful are dropped, so that without constraints the history never rises.
        """
        iterates = list(self.iterates)
        if np.array_equal(point, iterates[-1].point):
            phase = iterates.pop().phase
        while (
            not self.constrained
            and len(iterates) > 1
            and not total <= iterates[-1].total <= iterates[-2].total
        ):
            iterates.pop()
        self.iterates = [*iterates, self.iterate(phase, point, total, terminal)]
        self._on_accept(self.state)

    def _verdict(self, ending: Ending, allowed_gap: float) -> Verdict:
        if ending.stop is Stop.RUNAWAY:
            raise Unresolved(Stop.RUNAWAY.value)
        if ending.stop is Stop.INFEASIBLE:
            return Verdict(Status.UNRESOLVED, Stop.INFEASIBLE.value)
        if ending.gap > allowed_gap:
            message = (
                f"the cost may lie {ending.gap:.1e} above the optimum, "
                f"where {allowed_gap:.1e} is allowed; loosen rtol, or smooth any kinks"
            )
            return Verdict(Status.UNRESOLVED, message, ending.gap, ending.slope)
        return Verdict(Status.CONVERGED, UNMOVED * (len(self.iterates) == 1), ending.gap, ending.slope)

    def size(self, candidate: Candidate) -> float:
        return self.scales.of_cost(candidate.total, candidate.terminal)

    def on_rough_grids(
        self,
        point: Array,
        optimiser: Optimiser,
        mark: float = math.inf,
        is_known: Callable[[Array, float], bool] = lambda point, cost: False,
    ) -> Candidate | None:
        """Return a rough minimum, which is `fitted` as low as it may lie.

        It is given up above the `mark`, or once a point on the way `is_known` to lead to nothing new.
        """
        rough = replace(self.settings, rtol=max(self.settings.rtol, SCREENING_RTOL))
        polisher = Polisher(self.system, rough, self.budget, optimiser)

        def accept(judgement: Judgement) -> None:
            if is_known(judgement.point, judgement.costs[0]):
                raise Unresolved

        try:
            ending = polisher.run(point, self.scales.cost / 10, accept, mark)
        except Unresolved:
            return None
        return Candidate.of(ending, ending.score, optimiser)._replace(fitted=ending.score.merit - ending.gap)

    def is_surely_lower(self, rough: Candidate, total: float) -> bool:
        """Return whether a minimum on rough grids beats a cost, even if those grids have flattered it."""
        highest = rough.merit + (rough.merit - rough.fitted)
        return highest < total - self.settings.rtol * self.size(rough)

    def descend(self, point: Array, near: Optimiser | None = None, rtol: float = 0.0) -> Candidate | None:
        """Return a rough minimum: on paths if their derivative serves, and else on rough grids.

        If the point is `near` a minimum, the optimiser that found that one goes on.
        """
        optimiser = near or self.explorer.new_optimiser()
        if not self.explorer.admits(point):
            return None
        if not differentiable(self.system):
            return self.on_rough_grids(point, optimiser)
        if (descended := self.explorer.descend(point, optimiser, near is not None, rtol)) is None:
            return None
        ending, sampled = descended
        return Candidate.of(
            ending, optimiser.lagrangian.score(sampled.values[self.explorer.layout.goals]), optimiser
        )

    def unmoved(self, iterate: Iterate | None = None) -> Candidate:
        """Return an iterate as a candidate, by default the start."""
        iterate = iterate or self.iterates[0]
        total = iterate.total
        optimiser = self.optimiser.copy()
        return Candidate(iterate.point, total, iterate.terminal, total, total, Stop.STALLED, optimiser)

    def explore(self, unmoved: Candidate) -> Candidate:
        """Return a rough minimum that is no saddle and no plateau."""
        first = self.descend(unmoved.point)
        candidates = [first] if first else []
        if not first or self._is_stuck(first, unmoved):
            candidates += self._escapes(first, unmoved)
        if not candidates or (differentiable(self.system) and not self.constrained):
            candidates.append(unmoved)
        best = candidates[0]
        for other in candidates[1:]:
            best = other if other.merit < best.merit - _REAL_GAIN * self.size(other) else best
        return best if best is unmoved else self._past_saddles(best)

    def _is_stuck(self, first: Candidate, unmoved: Candidate) -> bool:
        if self.constrained:
            return first.stop is Stop.INFEASIBLE
        return unmoved.total - first.merit < _LITTLE_GAIN * self.size(unmoved)

    def _escapes(self, first: Candidate | None, unmoved: Candidate) -> list[Candidate]:
        """Return the minima that some large changes of the start lead to."""
        others = self.space.scattered(unmoved.point, _ESCAPES, self.settings.seed)
        others = list(filter(self.explorer.admits, others))
        flat = not self.constrained and all(
            _costs(self.explorer.score(u))[0] == unmoved.total for u in others
        )
        if flat and not (first and first.merit < unmoved.total):
            return [self._off_plateau(unmoved)]
        return list(filter(None, (self.descend(point, rtol=SCREENING_RTOL) for point in others)))

    def _off_plateau(self, unmoved: Candidate) -> Candidate:
        """Return a rough minimum from a grid, which may see a chance that no path meets."""
        if not self.on_paths and not math.isfinite(unmoved.total):
            rough = self.on_rough_grids(unmoved.point, self.explorer.new_optimiser())
            if rough and rough.merit < math.inf:
                return rough
        raise Unresolved(_PLATEAU)

    def _past_saddles(self, best: Candidate) -> Candidate:
        """Return a rough minimum after some kicks, which show whether the cost falls on another side."""
        for kick in range(_MOST_KICKS):
            if best.stop in (Stop.RUNAWAY, Stop.INFEASIBLE):
                break
            kicked = self.space.kicked(best.point, _KICK, (self.settings.seed, kick, 1))
            again = self.descend(kicked, best.optimiser.copy(), SCREENING_RTOL)
            # A saddle shows on the fitted model too. A gain on fresh paths alone may be one stray path's.
            gain = best.merit - again.merit if again and again.fitted < best.fitted else 0.0
            best = again if again and gain > _REAL_GAIN * self.size(best) else best
            if not gain > _LITTLE_GAIN * self.size(best):
                break
        return best

    def _polish_on_grids(self) -> tuple[Ending, float]:
        """Return the minimum, and the gap that is allowed there."""
        polisher = Polisher(self.system, self.settings, self.budget, self.optimiser)

        def accept(judgement: Judgement) -> None:
            start = self.iterates[0]
            total, terminal = judgement.costs
            # The start was scored on a few paths, which may have been lucky.
            lucky = start.total < total and not self.constrained
            if (lucky or (self.approximate and self.iterates[-1].phase is not Phase.POLISH)) and len(
                self.iterates
            ) > 1:
                again = polisher.judge.roughly(start.point, abs(total))
                self.iterates[0] = (
                    self.iterate(start.phase, start.point, *again.costs) if again.refined.best else start
                )
            self._accept(Phase.POLISH, judgement.point, total, terminal)

        last = self.iterates[-1]
        point = last.point
        size = (
            self.scales.of_cost(last.total, last.terminal) if math.isfinite(last.total) else self.scales.cost
        )
        # With little noise a grid is narrow, and allows only short steps. Paths then have the digits.
        smooth = last.phase is Phase.EXPLORE and differentiable(self.system) and not jumps(self.system)
        quiet = (
            smooth
            and not self.approximate
            and self.explorer.fitted_error(point, self.optimiser.lagrangian) < _QUIET * size
        )
        if quiet:
            with suppress(Unresolved):
                point = self._refit(point, SMOOTHING[-1])[0].point
        try:
            ending = polisher.run(point, size, accept, near=quiet)
        finally:
            if polisher.last and np.array_equal(polisher.last.point, self.iterates[-1].point):
                self.refined = polisher.last.refined
        allowed = polisher.tolerance(ending.score.cost, ending.score.terminal)
        if 0 < ending.gap < allowed:
            # Of the curvature that the estimate expects, only that of the effort is sure.
            expected = self.scales.least_curvature(ending.score.cost, ending.score.terminal)
            margin = max(_GAP_MARGIN, expected / (2 * self.scales.effort))
            ending = ending._replace(gap=min(margin * ending.gap + _LEAST_CLAIM * allowed, allowed))
        return ending, allowed

    def _polish_on_paths(self) -> tuple[Ending, float]:
        """Fit to ever more paths. Return the minimum, and the gap that is allowed there.

        The gap of a fit to N paths falls as 1 / N. What a fit to 4N gains on its own paths is the sum of the
        two gaps, so a fifth of that is left. Fitting ends when that is under the standard error of the final
        score.
        """
        explorer = self.explorer
        most_paths = explorer.paths * _MORE_PATHS**2 if self._is_an_ode else self.settings.paths
        # An ODE has no mean that would smooth a kink.
        self.optimiser.descent.wary = self._is_an_ode and self.space.oblique
        self.optimiser.spare_trials = _ODE_TRIALS * self._is_an_ode
        smoothing = SMOOTHING[-1]
        while True:
            smoothing /= 2
            explorer.paths *= _MORE_PATHS
            ending, allowed = self._refit(self.iterates[-1].point, smoothing)
            self._accept(Phase.POLISH, ending.point, *_costs(explorer.score(ending.point)))
            # A smoothed jump leaves a gap of its own, which falls more slowly.
            ending = ending._replace(
                gap=ending.gap + ending.gain / (1 if jumps(self.system) else 1 + _MORE_PATHS)
            )
            enough = ending.gap <= allowed and (
                not self.constrained or _MORE_PATHS * explorer.paths > most_paths
            )
            if enough or explorer.paths >= most_paths or ending.stop in (Stop.RUNAWAY, Stop.INFEASIBLE):
                return ending, allowed

    def _refit(self, point: Array, smoothing: float) -> tuple[Ending, float]:
        explorer, settings = self.explorer, self.settings
        if not settings.steps:
            explorer.steps = max(explorer.steps, len(explorer.sampler(point).calibrated(explorer.paths).mesh))
        score = explorer.score(point)
        final_error = score.standard_errors[TOTAL] * math.sqrt(score.paths / settings.paths)
        allowed = max(settings.rtol * self.scales.of_cost(*_costs(score)), final_error)
        model = explorer.model(point, smoothing, key=explorer.paths)
        ending = self.optimiser.run(model, point, lambda _: allowed / 10, _MOST_DESCENTS)
        if ending is None:
            raise Unresolved("some paths did not stay finite; give more steps, or give the controls bounds")
        if self.constrained and ending.stop is Stop.CONVERGED:
            misses = settings.rtol * self.scales.constraints
            if self._is_an_ode and settings.atol:
                misses = np.minimum(misses, settings.atol) / 4  # No sampling error is going to excuse more.
            ending = ending._replace(point=self.optimiser.restored(model, ending.point, misses))
        return ending, allowed


def _is_an_ode(system: System) -> bool:
    """Return whether all states are certain. A grid would have to carry a point."""
    return not (system.exits or system.readings.distances) and len(system.states) == len(
        certain_states(system)
    )


def _costs(sampled: Sampled) -> tuple[float, float]:
    """Return the total and the terminal cost."""
    return float(sampled.values[TOTAL]), float(sampled.values[TERMINAL])
