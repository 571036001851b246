"""The last digits of a search, on grids.

Each round judges a point, and then minimises from it on a grid of that judgement. An optimiser gains up to
the error of its grid by exploiting it, so no round aims much closer than that error. The judgements are
rough, and get tighter, until a round settles on a grid that is nearly good enough. The polish ends when a
final judgement is followed by a round with nothing to gain, or bears out the round before it.
"""

import math
from collections.abc import Callable

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.history import Unresolved
from fpsolver.control.judge import ROUGH_RTOL, Judge, Judgement
from fpsolver.control.lagrangian import Score
from fpsolver.control.optimiser import Model, Optimiser
from fpsolver.control.quasi_newton import Ending
from fpsolver.control.working_grid import WorkingGrid
from fpsolver.core.readings import TOTAL
from fpsolver.core.system import System
from fpsolver.pde.stepping.stepper import SETUP_WORK
from fpsolver.settings import Settings
from fpsolver.status import Stop

# Each control that turns out to have exploited its grid makes the rough judgements so much tighter.
_TIGHTER = 4.0
# A round aims at this share of the tolerance, which leaves the rest to the grid that it ran on.
_AIM = 0.25
# A rough round stops once this share of its grid's error is left to gain. The next judgement is then so much
# tighter, which takes one or two more levels.
_SHARE_OF_ERROR, _NEXT_RUNG = 0.3, 8.0
# A round that is above its mark stops once under this share of the way there is left to gain.
_SHARE_OF_DEFICIT = 0.1
# A round has as many steps as cost about five judgements of a small grid, within these limits. A longer one
# risks much work on the errors of its grid.
_ROUND_WORK, _FEWEST_STEPS, _MOST_STEPS = 1.5e9, 20, 200
# A round that has met its aim goes on for this much work, which is a twentieth of a second. A gradient takes
# so many solves, and its Python is worth this much.
_SPARE_WORK, _SOLVES_OF_GRADIENT, PYTHON_WORK = 8e7, 3, 2e6
# A control that may have an optimum at each pattern of on and off gets so many times that work to try others.
_TRIALS_PER_STEP = 10
# A round that stalls, or leaves its grid with under this share of its gap gained, has met those errors. Later
# ones run a level finer, so many times at most.
_FUTILE_GAIN, _MOST_FINER = 0.1, 2
_MOST_ROUNDS, _MOST_REJECTIONS = 40, 4
# A round runs on the level before the finest if their costs differ by less than so many tolerances: for a
# final judgement, and for a rough one. Either is one or two parts in a thousand by default, whose square is
# far under the tolerance of the gap.
_NEAR_FINAL, _NEAR_ROUGH = 5.0, 0.1
# Constraints are met on the working grid to this share of their tolerance.
_FEASIBLE_SHARE, _FINEST_RTOL = 0.1, 1e-9
_UNDONE = "each step that a grid took was undone by a finer one; give more points, or loosen rtol"
_NO_GRID = (
    "no grid resolves the law under the control that was found; raise max_work, or use --method sampling"
)
_INFINITE = "its cost or a constraint is infinite, whatever the control; use another distance or target"
_NO_GRADIENT = "the cost has no finite gradient at the control that was found; give the controls bounds"


class Polisher:
    """Takes a rough minimum to the tolerance.

    `last` is the latest judgement if the report may use it: because it was to the tolerance, or because it
    failed and a stricter one would fail too.
    """

    def __init__(self, system: System, settings: Settings, budget: Budget, optimiser: Optimiser) -> None:
        self.judge = Judge(system, settings, budget, optimiser.scales)
        self.last: Judgement | None = None
        self._settings = settings
        self._budget = budget
        self._optimiser = optimiser
        self._scales = optimiser.scales
        self._layout = system.layout()
        self._rejections = 0
        self._futile_rounds = 0
        self._left_its_grid = False

    def tolerance(self, total: float, terminal: float) -> float:
        return allowed_gap(self._settings, self._scales.of_cost(total, terminal))

    def run(
        self,
        point: Array,
        size: float,
        accept: Callable[[Judgement], object],
        mark: float | None = None,
        *,
        near: bool = False,
    ) -> Ending:
        """Return a minimum that has been judged to the tolerance.

        The cost is expected to be about `size`. `accept` gets each judgement that is no worse than the last.
        With a `mark`, it returns the first rough minimum instead, with the error of its grid in its gap. That
        is found only so closely as to tell whether it may lie under the mark.

        Each round judges a point and minimises from it. A point that is judged worse sends the polish back to
        the one before. A minimisation that settles makes the next judgement tighter, or `final`. All are
        that if the point is known to be `near` the minimum, since a rough grid would lead away from it.
        """
        from_paths = self._optimiser.leave_paths()
        accepted: Judgement | None = None
        ending: Ending | None = None
        fitted: Ending | None = None
        rtol = 0.0 if near else math.inf
        if mark is None and not from_paths:
            rtol = min(rtol, self.judge.rough_rtol / _NEXT_RUNG)  # It has settled on a rough grid before.
        # A loose tolerance asks for little more than a rough judgement gives.
        final = mark is None and self.judge.rough_rtol <= _TIGHTER * self._settings.rtol
        for number in range(_MOST_ROUNDS):
            judgement = self._judged(point, size, final, rtol)
            final = judgement.final
            if judgement.refined.best and not accepted and _is_infinite(judgement):
                raise Unresolved(_INFINITE)
            if accepted and ending and _was_misled(ending, accepted, judgement):
                self._optimiser.descent.curvature.clear()
            if accepted and not self._is_no_worse(judgement, accepted, size):
                self._reject(accepted)
                point = accepted.point
                accepted = fitted = None
                final = False
                continue
            usable = self._is_usable(judgement, size)
            self.last = judgement if final or not usable else None
            if not usable:
                raise Unresolved(_NO_GRID)
            accept(accepted := judgement)
            if final and fitted and (confirmed := self._borne_out(fitted, judgement)):
                return confirmed

            size = self._scales.of_cost(*judgement.costs)
            finest = self._on_finest(judgement, size)
            doubt = 0.0 if final else self._doubt(judgement, size)
            cramped = not self._left_its_grid
            ending, feasible = self._round(judgement, finest, size, doubt, math.inf if mark is None else mark)
            futile = _is_futile(ending, cramped)
            self._futile_rounds += futile
            if futile and ending.stop is Stop.UNTRUSTED:
                self.judge.widen()  # The box is exploited too: its mirror holds an unstable law for nothing.
            retried = futile and not final and mark is None and self._futile_rounds <= _MOST_FINER
            settled = ending.stop.at_minimum and not retried
            if final and (confirmed := self._confirmed(judgement, ending, feasible)):
                return confirmed
            if ending.stop is Stop.RUNAWAY or (mark is not None and settled):
                return ending._replace(gap=ending.gap + judgement.apart)
            point = ending.point
            # A judgement that expected a far larger cost was looser than it should have been.
            strict = final and judgement.best.errors[TOTAL] <= _NEAR_FINAL * self.tolerance(size, size)
            fitted = ending if strict and ending.stop is Stop.CONVERGED else None
            rtol = judgement.rtol / _NEXT_RUNG if settled else rtol
            # A first round that has gained less than its grid's error has left the paths' minimum as it was.
            unexploited = not doubt or (from_paths and number == 0 and ending.gain <= doubt)
            final = (settled and unexploited) or ending.stop is Stop.INFEASIBLE
            if retried or (settled and not unexploited):
                self.judge.keep_above(judgement, 1 + finest)
            elif settled or ending.gain < ROUGH_RTOL * size:
                self.judge.keep_above(judgement, 0)
        remedy = ", or a constraint that is extreme or can only just be met" * bool(
            self._layout.constraints.size
        )
        raise Unresolved(
            f"the control had not settled after {_MOST_ROUNDS} rounds on grids; "
            f"resume the search, or loosen rtol{remedy}"
        )

    def _judged(self, point: Array, size: float, final: bool, rtol: float) -> Judgement:
        """Judge roughly, unless the judgement is `final` or the `rtol` has come near the user's."""
        if final or rtol * size <= _TIGHTER * self.tolerance(size, size):
            judgement = self.judge.fully(point, size, self._affordable_misses(size))
        else:
            judgement = self.judge.roughly(point, size, rtol)
        self._budget.require(0)
        return judgement

    def _doubt(self, judgement: Judgement, size: float) -> float:
        """Return how far `apart` the levels lie, or zero if that does not matter."""
        return judgement.apart if judgement.apart > _NEAR_FINAL * self.tolerance(size, size) else 0.0

    def _affordable_misses(self, size: float) -> Array:
        """Return by how much each constraint may be off, before its multiplier makes that matter."""
        prices = np.abs(self._optimiser.lagrangian.multipliers)
        return _AIM * self.tolerance(size, size) / (np.count_nonzero(prices) * prices + np.finfo(float).tiny)

    def _is_usable(self, judgement: Judgement, size: float) -> bool:
        best = judgement.refined.best
        return bool(best and best.errors[TOTAL] <= _TIGHTER * ROUGH_RTOL * max(size, abs(best.values[TOTAL])))

    def _is_no_worse(self, judgement: Judgement, accepted: Judgement, size: float) -> bool:
        """Return whether the merit has not risen by more than the errors of the two judgements."""
        if not self._is_usable(judgement, size):
            return False
        lagrangian, layout = self._optimiser.lagrangian, self._layout
        new, old = (lagrangian.score(each.best.values[layout.goals]).merit for each in (judgement, accepted))
        errors = [each.best.errors for each in (judgement, accepted)]
        return new <= old + sum(
            e[TOTAL] + np.abs(lagrangian.multipliers) @ e[layout.constraints] for e in errors
        )

    def _reject(self, origin: Judgement) -> None:
        """Take note that the round from a judgement has exploited its grid."""
        self._rejections += 1
        if origin.final:
            self.judge.keep_above(origin, 1)
        self.judge.rough_rtol /= _TIGHTER
        if self._rejections > _MOST_REJECTIONS:
            raise Unresolved(_UNDONE)

    def _confirmed(self, judgement: Judgement, ending: Ending, feasible: bool) -> Ending | None:
        """Return the end of the polish, if the round after a final judgement has found nothing better."""
        allowed = self.tolerance(ending.score.cost, ending.score.terminal)
        covered = ending.gain + ending.gap <= allowed
        settled = ending.stop.at_minimum and (covered or ending.gain <= _AIM * allowed)
        if feasible and (
            settled or (covered and ending.stop is Stop.UNTRUSTED and not self._layout.constraints.size)
        ):
            return ending.undone(judgement.point)
        if ending.stop in (Stop.RUNAWAY, Stop.INFEASIBLE):
            return ending
        within_error = not judgement.refined.converged and ending.gain <= judgement.best.errors[TOTAL]
        return ending.undone(judgement.point) if within_error else None

    def _borne_out(self, fitted: Ending, judgement: Judgement) -> Ending | None:
        """Return the end of the polish, if a minimum on a final grid is judged to cost what it did there.

        The difference is the most that the round can have gained from that grid's errors. Another round might
        get a coarser grid, since the levels agree best at the optimum.
        """
        gap = fitted.gap + abs(judgement.costs[0] - fitted.score.cost)
        covered = gap <= self.tolerance(*judgement.costs) and not self._layout.constraints.size
        return fitted._replace(gap=gap) if covered else None

    def _on_finest(self, judgement: Judgement, size: float) -> bool:
        """Return whether a round needs the judgement's finest level, since the one before is too far off."""
        best = judgement.best
        apart = np.abs(best.values - best.coarser.values)[np.append(TOTAL, self._layout.constraints)]
        near = max(_NEAR_FINAL * self._settings.rtol, _NEAR_ROUGH * judgement.rtol)
        # At a kink in a function of the law, a grid's error is lost in full, and not as its square.
        near *= not self._optimiser.space.oblique
        return bool((apart > near * np.append(size, self._scales.constraints)).any())

    def _round(
        self, judgement: Judgement, finest: bool, size: float, doubt: float, mark: float
    ) -> tuple[Ending, bool]:
        """Minimise from the point that was judged. Also return whether that point meets the constraints."""
        grid = (judgement.best.solution if finest else judgement.best.coarser).grid
        # A level cap lets the next control be fast where this one is slow, at the price of more time steps.
        grid = grid.with_level_cap() if self._left_its_grid else grid
        model = WorkingGrid(judgement, grid, self._optimiser.space, self._budget, self.judge.rough_rtol)
        most_steps = int(np.clip(_ROUND_WORK / judgement.best.solution.work, _FEWEST_STEPS, _MOST_STEPS))

        spare = 0.0 if doubt else _SPARE_WORK / _gradient_work(judgement)
        self._optimiser.descent.spare_steps = int(spare)
        self._optimiser.spare_trials = _TRIALS_PER_STEP * int(spare)

        def aim(score: Score) -> float:
            allowed = self.tolerance(score.cost, score.terminal)
            return max(aim_under(mark, score.merit, allowed), _SHARE_OF_ERROR * doubt)

        ending = self._optimiser.run(model, judgement.point, aim, most_steps // (1 + self._rejections))
        if ending is None:
            raise Unresolved(_NO_GRADIENT)
        self._left_its_grid = ending.stop is Stop.UNTRUSTED
        if self._layout.constraints.size and ending.stop.at_minimum:
            return self._within_constraints(judgement, ending, model, size)
        return ending, True

    def _within_constraints(
        self, judgement: Judgement, ending: Ending, model: Model, size: float
    ) -> tuple[Ending, bool]:
        """Add the price of what a final judgement misses to the gap, if that is little, or else mend it."""
        best, places, lagrangian = judgement.best, self._layout.constraints, self._optimiser.lagrangian
        if judgement.final:
            allowed = judgement.refined.analysis.tolerances(best.values)[places]
        else:
            allowed = max(self._settings.rtol, _FINEST_RTOL) * self._scales.constraints
        allowed = np.minimum(allowed, self._affordable_misses(size))
        misses = np.abs(lagrangian.violations(best.values[self._layout.goals]))
        room = np.maximum(allowed - best.errors[places], 2 * _FEASIBLE_SHARE * allowed)
        if judgement.final and (misses <= room).all():
            price = float(np.abs(lagrangian.multipliers) @ (misses + best.errors[places]))
            return ending._replace(gap=ending.gap + price), True
        restored = self._optimiser.restored(model, ending.point, _FEASIBLE_SHARE * allowed)
        return ending._replace(point=restored), False


def allowed_gap(settings: Settings, size: float) -> float:
    """Return that for a cost of some size. The default atol has no problem's units, and plays no part."""
    return settings.rtol * size + settings.chosen_atol


def aim_under(mark: float, merit: float, tolerance: float) -> float:
    """Return the gap at which a descent may stop, if only a merit under the `mark` matters."""
    return max(_AIM * tolerance, _SHARE_OF_DEFICIT * (merit - mark))


def _is_infinite(judgement: Judgement) -> bool:
    return bool(np.isin(judgement.refined.analysis.layout.goals, judgement.best.solution.infinite).any())


def _gradient_work(judgement: Judgement) -> float:
    return PYTHON_WORK + _SOLVES_OF_GRADIENT * (judgement.best.coarser.work - SETUP_WORK)


def _was_misled(ending: Ending, before: Judgement, after: Judgement) -> bool:
    """Return whether a round ended at a cost that the judgements before and after it contradict.

    It has then learnt the curvature of its grid's errors, which is far too stiff and would hide a gap.
    """
    if after.refined.best is None:
        return True
    errors = before.apart + before.best.errors[TOTAL] + after.best.errors[TOTAL]
    return not abs(after.costs[0] - ending.score.cost) <= errors


def _is_futile(ending: Ending, cramped: bool) -> bool:
    """Return whether a round has met the errors of its grid. One that was `cramped` may only need room."""
    left_its_grid = ending.stop is Stop.UNTRUSTED and ending.gain < _FUTILE_GAIN * ending.gap
    return (left_its_grid and not cramped) or ending.stop is Stop.STALLED
