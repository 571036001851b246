"""Refines the most promising geometry of an analysis, until the tolerance is met or is out of reach."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fpsolver.budget import Budget
from fpsolver.core.readings import COSTS
from fpsolver.errors import NoSolution, OverBudget
from fpsolver.pde.analyses.analysis import Analysis, Target
from fpsolver.pde.analyses.solution import Solution
from fpsolver.pde.geometry.candidates import Geometry
from fpsolver.pde.refinement.driver import Refinement
from fpsolver.pde.refinement.estimate import Assessment
from fpsolver.pde.refinement.history import Criterion
from fpsolver.pde.space.grid import Grid
from fpsolver.status import Stop

_MOST_ROUNDS = 150
# No other geometry is made while the first has less than this work in prospect: about a tenth of a second.
_WORK_FOR_A_RIVAL = 2e8
# Means can converge on a fixed box that does not resolve the law. It is tried if a solve is under this work.
_WORK_TO_TRY = 5e7
# Another geometry takes over once its prospect is under this share of that of the one at hand.
_TAKE_OVER = 0.5
# Paths are considered once the grid needs this much more work, which is about three seconds' worth. They are
# chosen if they need less than this share of it.
_WORK_TO_CONSIDER_PATHS, _PATH_SHARE = 5e9, 0.25
# Where the tolerance is out of reach even at the full order, only this share of the budget goes on a better
# value.
_HOPELESS_SHARE = 0.1
# A forecast takes the range of a quantity to be this many times its value, and this for an rtol of zero.
_RANGE_OVER_VALUE, _USUAL_RTOL = 2.5, 1e-4

# It is told of each grid before that is solved, and of the best assessment so far.
Watcher = Callable[[Grid, Assessment | None], object]


@dataclass(frozen=True)
class Refined:
    """The `best` assessment of an analysis, if any grid gave one, and why the refinement ended.

    `reason` is that as a clause for a message. `geometry` is the one that was refined last.
    """

    analysis: Analysis
    best: Assessment | None
    stop: Stop
    reason: str
    geometry: Geometry
    work: float

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED


def refine(
    analysis: Analysis,
    budget: Budget,
    geometries: Iterable[Geometry] | None = None,
    *,
    watcher: Watcher = lambda grid, best: None,
    path_work: Callable[[], float] = lambda: math.inf,
) -> Refined:
    """Return the best solution that the budget allows, with its errors.

    Each round solves one more level of the geometry that promises to finish soonest. `path_work` gives the
    work that paths would need to meet the tolerance, and is called only once the grid looks dear.
    """
    best: Assessment | None = None

    def solve(grid: Grid) -> Solution:
        watcher(grid, best)
        return analysis.solve(grid, budget)

    def prospect(refinement: Refinement) -> float:
        return _prospect(refinement, analysis.target)

    target = analysis.target
    axes = len(analysis.system.states)
    criterion = Criterion(axes, analysis.tolerances, target.points, target.reused, target.fineness)
    unmade = (Refinement(analysis, each, criterion, solve) for each in geometries or analysis.geometries())
    leader = next(unmade)
    if math.isfinite(blow_up := leader.geometry.box.pilot.blow_up):
        reason = f"{Stop.BLOW_UP.value}, near t = {blow_up:.2g}"
        return Refined(analysis, None, Stop.BLOW_UP, reason, leader.geometry, budget.spent)
    racing = [leader]
    for _ in range(_MOST_ROUNDS):
        try:
            if prospect(leader) > _WORK_FOR_A_RIVAL:
                racing.extend(unmade)
            if racing != [leader]:
                prospects = [prospect(each) * (_TAKE_OVER if each is leader else 1) for each in racing]
                leader = racing[int(np.argmin(prospects))]
            stop, reason = _advanced(leader, budget, path_work)
        except NoSolution as failure:
            return Refined(analysis, None, failure.reason, str(failure), leader.geometry, budget.spent)
        except KeyboardInterrupt:
            stop, reason = Stop.INTERRUPT, ""
        best = _better(best, leader.assessment)
        if stop is None:
            continue
        # Some stops end the race. After the others, another geometry may still succeed.
        if racing == [leader] or stop in (
            Stop.CONVERGED,
            Stop.SECONDS,
            Stop.INTERRUPT,
            Stop.PATHS_ARE_CHEAPER,
        ):
            return Refined(analysis, best, stop, reason or stop.value, leader.geometry, budget.spent)
        racing.remove(leader)
    return Refined(analysis, best, Stop.ROUNDS, Stop.ROUNDS.value, leader.geometry, budget.spent)


def _advanced(
    refinement: Refinement, budget: Budget, path_work: Callable[[], float]
) -> tuple[Stop | None, str]:
    """Solve one more level, if it is worth its work. Return any reason to stop, with the words of a limit."""
    try:
        remaining = refinement.remaining_work
        dear = remaining > min(_WORK_TO_CONSIDER_PATHS, budget.left)
        if dear and path_work() < min(_PATH_SHARE * remaining, budget.left):
            return Stop.PATHS_ARE_CHEAPER, ""
        if refinement.assessment:
            hopeless = remaining > 2 * budget.left and refinement.next_work > _HOPELESS_SHARE * budget.work
            budget.require(remaining if hopeless else refinement.next_work)
        return refinement.advance(), ""
    except NoSolution:
        raise
    except OverBudget as limit:
        return limit.reason, f"a finer grid is over budget: {limit}"


def _prospect(refinement: Refinement, target: Target) -> float:
    """Return the work that a geometry may take to finish, plus what it has wasted, which bodes ill.

    One solve already shows the error of the box and the cap, which is huge in a frame that does not suit.
    Until three levels give a whole estimate, it may also take a grid that resolves the law itself.
    """
    geometry = refinement.geometry
    cheap = target.fixed_first or geometry.first_work < _WORK_TO_TRY
    hopeful = refinement.assessment or (cheap and not geometry.box.frame)
    resolving = 0 if hopeful else geometry.resolving_work
    truncation = _RANGE_OVER_VALUE * refinement.truncation / (target.rtol or _USUAL_RTOL)
    needed = max(refinement.remaining_work, refinement.work_to_divide(truncation), resolving)
    return needed + refinement.wasted


def _better(best: Assessment | None, later: Assessment | None) -> Assessment | None:
    """Return the later assessment, unless its cost is not finite or its error is clearly larger."""
    if later is None or not np.isfinite(later.values[COSTS]).all():
        return best
    if best is None or later.excess.max() <= 1:
        return later
    return later if later.errors[best.worst] < 2 * best.errors[best.worst] else best
