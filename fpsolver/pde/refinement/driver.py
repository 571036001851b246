"""Carries out the actions of the rule on one geometry, and forecasts the work that they will take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from fpsolver.errors import InputError, NoSolution
from fpsolver.pde.analyses.analysis import Analysis
from fpsolver.pde.analyses.solution import Solution, Source, displaced_share
from fpsolver.pde.geometry.candidates import Geometry
from fpsolver.pde.refinement.estimate import Assessment, assess, in_tolerances, is_assessable, spacing_error
from fpsolver.pde.refinement.history import (
    STEPS,
    Correction,
    Criterion,
    History,
    ProbeAxis,
    Relax,
    Solve,
    SolveLevel,
)
from fpsolver.pde.refinement.richardson import steady_fall
from fpsolver.pde.refinement.rule import axis_powers, next_action
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import SCHEMES
from fpsolver.status import Stop

# So many more levels are beyond any budget.
_MOST_FORESEEN = 20
# The law lives at an end that displaces more than this, so a model that has no value there is at fault.
_LIVED_IN = 1e-9
# A coarse grid may feign a blow-up or an oscillation, so that takes so many, each finer than the last.
_FAILURES_TO_BELIEVE = 2


class Refinement:
    """The `history` of one geometry, and the `action` that the rule has chosen next.

    `solve` gives the solution on a grid. `assessment` is the last that the history allowed.
    """

    def __init__(
        self, analysis: Analysis, geometry: Geometry, criterion: Criterion, solve: Callable[[Grid], Solution]
    ) -> None:
        self.geometry = geometry
        self.history = History()
        self.action = next_action(self.history, criterion)
        self.assessment: Assessment | None = None
        self._analysis = analysis
        self._criterion = criterion
        self._solve = solve
        self._failures = 0

    def advance(self) -> Stop | None:
        """Solve the next level, and whatever the rule needs beside it. Return why, if that is the end."""
        while not isinstance(action := self.action, Stop):
            try:
                self.history = self.history.after(action, self._solve(self._grid(action)))
            except NoSolution as failure:
                plan = action if isinstance(action, SolveLevel) else self.history.plan
                if not (plan and (finer := self._after_failure(plan))):
                    self.assessment = None
                    if self.history.levels:
                        raise NoSolution(
                            f"the grids disagree: only some find that {failure}", failure.reason
                        ) from None
                    raise
                self.action = finer
                return None
            self.action = next_action(self.history, self._criterion)
            if self._criterion.tolerances and is_assessable(self.history):
                self.assessment = assess(self.history, self._criterion)
            if isinstance(self.action, SolveLevel):
                return self._correct(self.action.corrections)
        return action

    def _after_failure(self, plan: SolveLevel) -> SolveLevel | None:
        """Return a new ladder from a finer grid, unless enough grids have found no solution."""
        self._failures += 1
        if self._failures >= _FAILURES_TO_BELIEVE or self._criterion.points:
            return None
        return SolveLevel((plan.fineness * self._criterion.ratio**2,), 0, plan.time_factor)

    def _grid(self, action: Solve) -> Grid:
        levels, plan = self.history.levels, self.history.plan
        if isinstance(action, ProbeAxis):
            coarse, fine = (level.grid for level in levels[-2:])
            return replace(fine, axes=fine.axes[: action.axis + 1] + coarse.axes[action.axis + 1 :])
        if isinstance(action, Relax):
            assert plan is not None
            grid = levels[action.rung].grid
            if action.settings == STEPS:
                return self._analysis.with_steps(grid, 2 * plan.time_factor)
            for source, axis, side in action.settings:
                grid = (
                    grid.with_higher_cap()
                    if source is Source.CAP
                    else self.geometry.tried_wider(axis, side, grid)
                )
            return grid
        fixed = self._criterion.points
        points = [round(n * f) for n, f in zip(fixed, action.fineness, strict=True)] if fixed else None
        return self._analysis.with_steps(self.geometry.grid(action.fineness, points), action.time_factor)

    def _correct(self, corrections: Sequence[Correction]) -> Stop | None:
        """Change the geometry. Return why not, if the model has no value where the ends would go.

        The first time, what presses on them may be aliasing, and the rule chooses again.
        """
        before = self.geometry
        refusals = []
        for part, amount in corrections:
            if part.source is Source.CAP:
                self.geometry = replace(self.geometry, headroom=self.geometry.headroom * amount)
                continue
            try:
                self.geometry = self.geometry.widened(part.axis, part.side, amount)
            except InputError as refusal:
                refusals.append((self.history.levels[-1].displacements[part], refusal))
        if not refusals or self.geometry is not before:
            return None
        if not self.history.hemmed_in:
            self.history = replace(self.history, hemmed_in=True)
            self.action = next_action(self.history, self._criterion)
            return self._correct(self.action.corrections) if isinstance(self.action, SolveLevel) else None
        displaced, worst = max(refusals, key=lambda each: each[0])
        if displaced > _LIVED_IN:
            raise worst
        return Stop.OVERFLOW

    @property
    def _pending(self) -> History:
        return self.history.before(self.action) if isinstance(self.action, SolveLevel) else self.history

    @property
    def wasted(self) -> float:
        return self._pending.wasted

    @property
    def _growth(self) -> float:
        """The work of a level over that of the last: it has more nodes, and shorter steps."""
        return float(self._criterion.ratio ** (axis_powers(self.history, self._criterion).sum() + 1))

    @property
    def next_work(self) -> float:
        if kept := self._pending.levels:
            return (kept[-1].work - kept[-1].overhead) * self._growth
        dropped = self.history.levels[-3:]
        return dropped[0].work if dropped else self.geometry.first_work / self._growth**2

    def work_to_divide(self, excess: float, fall: float = math.inf) -> float:
        """Return the work needed to have three levels, and to divide the error by `excess`.

        Each level divides it as the scheme's full order does, or by the `fall` if that is less.
        """
        fall = min(
            (SCHEMES[self.geometry.scheme].order + 1) * math.log(self._criterion.ratio), math.log(fall)
        )
        more = max(1, 3 - len(self._pending.levels), min(math.log(max(excess, 1)) / fall, _MOST_FORESEEN))
        return self.next_work * (self._growth**more - 1) / (self._growth - 1)

    @property
    def remaining_work(self) -> float:
        """The work that the spacing needs to meet the criterion, as far as the last levels can tell."""
        history, criterion = self._pending, self._criterion
        if not self.assessment or len(history.levels) < 3:
            return self.work_to_divide(1)
        excess = criterion.excess(spacing_error(history, criterion), history.levels[-1].values)
        worst = int(excess.argmax())
        values = [level.values[worst] for level in history.levels]
        fall = steady_fall(values)
        # The guards on erratic changes make the estimate leap, which would send the race to a worse rival.
        change = in_tolerances(history.levels[-1].values - history.levels[-2].values, history, criterion)
        return self.work_to_divide(excess[worst] if fall < math.inf else min(excess[worst], 2 * change), fall)

    @property
    def truncation(self) -> float:
        """A guess at the relative error of the box and the cap on the last level."""
        levels = self._pending.levels
        return displaced_share(levels[-1].grid, levels[-1].displacements) if levels else 0.0
