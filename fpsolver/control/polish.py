"""The last digits of a search, on grids.

An optimiser exploits the errors of its grid: the spacing, the box, the cap and the frame. So whatever it
finds is judged anew, with an error, on a geometry that is made for that control. That grid then serves the
next round.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.optimiser import Optimiser
from fpsolver.control.paper.sweeps import WILDEST_TRIAL
from fpsolver.control.quasi_newton import Ending
from fpsolver.errors import InputError, OverBudget
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TERMINAL, TOTAL, Quantities
from fpsolver.pde.accuracy.levels import RATIOS, Assessment
from fpsolver.pde.accuracy.outcome import displacements
from fpsolver.pde.accuracy.refinement import Refiner, Target
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.settings import Settings
from fpsolver.status import Stop

# The cost above an optimum is quadratic in the error of the gradient, so this accuracy will do until the end.
# Each control that turns out to have exploited its grid makes it so much tighter.
ROUGH_RTOL, _TIGHTER = 2e-2, 4.0
# Until then, a box is wider by so many deviations.
_ROOM = 1.0
# A round aims at this share of the tolerance, which leaves the rest to the grid that it ran on.
_AIM = 0.25
# A round has as many steps as cost about five judgements of a small grid, within these limits. A longer one
# risks much work on the errors of its grid.
_ROUND_WORK, _FEWEST_STEPS, _MOST_STEPS = 1.5e9, 20, 200
# A round that stalls, or is fenced in with under this share of its gap gained, has met those errors. Later
# ones run a level finer, up to so many beyond the judge's finest.
_FUTILE_GAIN, _MOST_FINER = 0.1, 1
_MOST_ROUNDS, _MOST_REJECTIONS = 40, 4
# A round runs on the level before the finest if their costs differ by less than so many of its tolerances.
# Either way that is one or two parts in a thousand by default, whose square is far under the tolerance of the
# gap.
_NEAR_ENOUGH = {True: 5.0, False: 0.1}
# A control is off its geometry once the box and the cap displace this many times more than they did under the
# control that it was made for, and more than the share of the cost that is allowed.
_OUTGROWN = 4.0
# Constraints are met on the working grid to this share of their tolerance.
_FEASIBLE_SHARE, _FINEST_RTOL = 0.1, 1e-9


class Unresolved(Exception):
    """The search cannot go on. The message says why, and what to try."""


class _WorkingGrid:
    """The objective on one grid, so many levels finer than the one that was judged.
    It has no value for a control that leaves the geometry, or takes far longer."""

    def __init__(
        self, judged: Assessment, quantities: Quantities, budget: Budget, level: int, allowed: Array
    ) -> None:
        problem, self._budget, self._allowed = quantities.problem, budget, allowed
        grid = judged.coarser.grid if level < 0 else judged.grid
        for i in range(len(grid.axes)) if level > 0 else ():
            grid = grid.scaled(i, RATIOS[len(grid.axes)] ** level)
        self._propagator = Propagator(problem, grid, problem.controls.intervals, budget)
        self._outcome, self._judged = judged.outcome, np.append(TOTAL, quantities.constraints)
        self.work, self._usual = math.inf, np.zeros(0)

    def __call__(self, control: Array, objective: Objective) -> tuple[Objective.Value, Array] | None:
        budget, spent = self._budget, self._budget.spent
        try:
            with budget.at_most(WILDEST_TRIAL * self.work):
                evaluated = self._propagator.value_and_gradient(control, objective)
        except (OverBudget, InputError):
            if math.isinf(self.work):
                raise
            budget.require(WILDEST_TRIAL * self.work)
            return None
        moved = replace(self._outcome, displacements=displacements(self._propagator, self._propagator.totals))
        truncation = sum(map(moved.truncation, moved.displacements), 0 * moved.values)[self._judged]
        if math.isinf(self.work):
            self.work, self._usual = budget.spent - spent, truncation
        return evaluated if (truncation <= np.maximum(_OUTGROWN * self._usual, self._allowed)).all() else None


def _futile(ending: Ending) -> bool:
    fenced_in = ending.reason is Stop.UNTRUSTED and ending.gain < _FUTILE_GAIN * ending.gap
    return fenced_in or ending.reason is Stop.STALLED


class Polisher:
    """`accept` gets each control that has been judged no worse than the last, with the refiner that judged
    it."""

    def __init__(self, problem: Problem, settings: Settings, budget: Budget, optimiser: Optimiser) -> None:
        self.problem, self.settings, self.budget, self.optimiser = problem, settings, budget, optimiser
        self.scales, self._rough_rtol = optimiser.scales, max(ROUGH_RTOL, settings.rtol)
        self.final: Refiner | None = None
        self._followed = False  # whether the last judgement needed a moving frame

    def tolerance(self, total: float, terminal: float) -> float:
        """Of the gap. The default atol has the units of no problem, so it plays no part."""
        return self.settings.rtol * self.scales.of_cost(total, terminal) + self.settings.chosen_atol

    def _affordable_misses(self, size: float) -> Array:
        """By how much each constraint may be off before its multiplier makes that matter to the cost."""
        prices = np.abs(self.optimiser.multipliers)
        return _AIM * self.tolerance(size, size) / (len(prices) * prices + np.finfo(float).tiny)

    def judge(self, control: Array, size: float, *, final: bool) -> Refiner:
        """For a cost of about `size`.
        The final judgement is that of `evaluate`, or stricter if the cost is tiny."""
        settings, rtol = self.settings, self.settings.rtol if final else self._rough_rtol

        def atol(quantities: Quantities) -> Array:
            allowed, own = (
                np.full(quantities.size, settings.atol if final else math.inf),
                bool(settings.chosen_atol),
            )
            for places, scale in (
                (quantities.costs, size),
                (quantities.constraints, self.scales.constraints),
            ):
                allowed[places] = (
                    settings.atol
                    if final and own
                    else np.minimum(allowed[places], rtol * scale / (1 if final else 4))
                )
            if final:
                places = quantities.constraints
                allowed[places] = np.minimum(allowed[places], self._affordable_misses(size))
            return allowed

        target = Target(
            rtol,
            atol,
            settings.scheme,
            settings.grid,
            times=settings.times * final,
            room=_ROOM * (not final),
            fixed_first=not self._followed,
        )
        budget = Budget(settings.max_work, self.budget.memory, self.budget.deadline)
        refiner = Refiner(self.problem, control, target, budget).run()
        self.budget.spent += budget.spent
        self._followed = bool(refiner.best and refiner.best.grid.frame)
        if refiner.obstacle and refiner.obstacle.reason is Stop.INTERRUPT:
            raise KeyboardInterrupt
        return refiner

    def _merit(self, refiner: Refiner) -> tuple[float, float]:
        """The objective, and its error."""
        assert refiner.best is not None
        values, errors, places = (
            refiner.best.outcome.values,
            refiner.best.errors,
            refiner.quantities.constraints,
        )
        merit = self.optimiser.merit(values[TOTAL], values[places])
        return merit, errors[TOTAL] + np.abs(self.optimiser.multipliers) @ errors[places]

    def run(
        self, control: Array, size: float, accept: Callable[[Array, Refiner], object], *, rough: bool = False
    ) -> Ending:
        """To the tolerance, or if `rough` only to a grid's first optimum.
        The ending's control was judged last."""
        best: Refiner | None = None
        final, rejections, least_level = False, 0, -1
        self.optimiser.descent.curvature.distrust()
        for _ in range(_MOST_ROUNDS):
            refiner = self.judge(control, size, final=final)
            self.budget.require(0)
            usable = refiner.best and refiner.best.errors[TOTAL] <= _TIGHTER * ROUGH_RTOL * max(
                size, abs(refiner.best.outcome.values[TOTAL])
            )
            if best and not (
                usable and self._merit(refiner)[0] <= sum(self._merit(best)) + self._merit(refiner)[1]
            ):
                if (rejections := rejections + 1) > _MOST_REJECTIONS:
                    raise Unresolved(
                        "each step that a grid took was undone by a finer one; give more points, "
                        "or loosen rtol"
                    )
                self._rough_rtol, control, best, final = (
                    self._rough_rtol / _TIGHTER,
                    best.control,
                    None,
                    False,
                )
                continue
            self.final = refiner if final or not usable else None
            if not (usable and refiner.best):
                raise Unresolved(
                    "no grid resolves the law under the control that was found; raise max_work, "
                    "or use --method sampling"
                )
            best, judged = refiner, refiner.best
            accept(control, refiner)
            size = self.scales.of_cost(*judged.outcome.values[[TOTAL, TERMINAL]])
            level = (
                self._level(refiner, size, final)
                if final
                else max(self._level(refiner, size, final), least_level)
            )
            ending, feasible = self._round(refiner, level, size, final, rejections)
            settled = ending.reason.at_minimum
            if not (final or rough) and _futile(ending) and level < _MOST_FINER:
                least_level, settled = level + 1, False
            allowed = self.tolerance(ending.value.cost, ending.value.terminal)
            if (
                final
                and feasible
                and settled
                and (ending.gain + ending.gap <= allowed or ending.gain <= _AIM * allowed)
            ):
                return ending.undone(control)
            if (
                ending.reason is Stop.RUNAWAY
                or (rough and settled)
                or (final and ending.reason is Stop.INFEASIBLE)
            ):
                return ending
            if final and refiner.obstacle and ending.gain <= judged.errors[TOTAL]:
                return ending.undone(control)
            control, final = ending.control, settled or ending.reason is Stop.INFEASIBLE
        raise Unresolved(
            f"the control had not settled after {_MOST_ROUNDS} rounds on grids; "
            "resume the search, or loosen rtol"
            + ", or a constraint that is extreme or can only just be met"
            * bool(self.problem.constraints)
        )

    def _level(self, refiner: Refiner, size: float, final: bool) -> int:
        """The grid that a round needs, counted from the judge's finest."""
        judged, places = refiner.best, np.append(TOTAL, refiner.quantities.constraints)
        assert judged is not None
        apart = np.abs(judged.outcome.values - judged.coarser.outcome.values)[places]
        near = _NEAR_ENOUGH[final] * refiner.target.rtol * np.append(size, self.scales.constraints)
        return 0 if (apart > near).any() else -1

    def _round(
        self, refiner: Refiner, level: int, size: float, final: bool, rejections: int
    ) -> tuple[Ending, bool]:
        """A minimisation from the control that was judged; and whether that one meets the constraints."""
        judged, places, optimiser = refiner.best, refiner.quantities.constraints, self.optimiser
        assert judged is not None
        control, sizes = refiner.control, np.append(size, self.scales.constraints)
        working = _WorkingGrid(judged, refiner.quantities, self.budget, level, self._rough_rtol * sizes)
        lefts, shifts = judged.outcome.values[places], np.zeros(len(places))
        if len(places) and (here := working(control, optimiser.objective())):
            shifts = lefts - here[0].lefts
        most_steps = int(np.clip(_ROUND_WORK / judged.work, _FEWEST_STEPS, _MOST_STEPS)) // (1 + rejections)
        ending = optimiser.run(
            working, control, lambda *costs: _AIM * self.tolerance(*costs), most_steps, shifts
        )
        if ending is None:
            raise Unresolved(
                "the cost has no finite gradient at the control that was found; give the controls bounds"
            )
        if not len(places) or not ending.reason.at_minimum:
            return ending, True
        allowed = (
            refiner.tolerances(judged.outcome.values)[places]
            if final
            else max(self.settings.rtol, _FINEST_RTOL) * self.scales.constraints
        )
        allowed = np.minimum(allowed, self._affordable_misses(size))
        room = np.maximum(allowed - judged.errors[places], 2 * _FEASIBLE_SHARE * allowed)
        feasible = bool((np.abs(optimiser.violations(lefts)) <= room).all())
        if feasible and final:
            price = np.abs(optimiser.multipliers) @ (
                np.abs(optimiser.violations(lefts)) + judged.errors[places]
            )
            return ending._replace(gap=ending.gap + float(price)), True
        return ending._replace(
            control=optimiser.restored(working, ending.control, _FEASIBLE_SHARE * allowed, shifts)
        ), False
