"""Gives a point of a search its cost with an error, on a geometry that is made for that point.

An optimiser exploits the errors of the grid that it runs on: the spacing, the box, the cap and the frame. So
nothing that it finds is believed until it has been judged anew.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.scales import Scales
from fpsolver.core.readings import COSTS, TERMINAL, TOTAL, Layout
from fpsolver.core.system import System
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.refinement.estimate import Assessment
from fpsolver.pde.refinement.history import RATIOS
from fpsolver.pde.refinement.race import Refined, refine
from fpsolver.settings import Settings
from fpsolver.status import Stop

# The cost above an optimum is quadratic in the error of the gradient, so this accuracy will do until the end.
ROUGH_RTOL = 2e-2
# Until then, a box is wider by so many deviations, for the control is going to change.
_ROOM = 1.0


class Judgement(NamedTuple):
    """The refinement of the `system` at one point. A `final` one was to the user's tolerance."""

    system: System
    refined: Refined
    final: bool

    @property
    def point(self) -> Array:
        return self.system.inputs.vector

    @property
    def best(self) -> Assessment:
        assert self.refined.best is not None
        return self.refined.best

    @property
    def rtol(self) -> float:
        return self.refined.analysis.target.rtol

    @property
    def apart(self) -> float:
        """How far the costs of the two finest levels lie apart."""
        return float(abs(self.best.values[TOTAL] - self.best.coarser.values[TOTAL]))

    @property
    def costs(self) -> tuple[float, float]:
        """The total and the terminal cost."""
        return float(self.best.values[TOTAL]), float(self.best.values[TERMINAL])


class Judge:
    """Each judgement may take the work of one `evaluate`, and adds what it took to the search's `budget`."""

    def __init__(self, system: System, settings: Settings, budget: Budget, scales: Scales) -> None:
        self.rough_rtol = max(ROUGH_RTOL, settings.rtol)
        self._system = system
        self._settings = settings
        self._budget = budget
        self._constraint_sizes = scales.constraints
        self._needed_a_frame = False
        self._fineness = 0.0
        self._room = 0.0

    def widen(self) -> None:
        """Give every later judgement a wider box, whose mirror leaves less to exploit."""
        self._room += _ROOM

    def keep_above(self, judgement: Judgement, levels: int) -> None:
        """Let no later judgement end under so many levels above the finest of this one.

        Levels that a control has been fitted to may agree by chance.
        """
        ratio = RATIOS[len(judgement.best.solution.grid.axes)]
        self._fineness = max(self._fineness, judgement.best.fineness * ratio**levels)

    def roughly(self, point: Array, size: float, rtol: float = math.inf) -> Judgement:
        """Judge the goals alone, to the `rough_rtol` at least. The cost is expected to be about `size`."""
        rtol = min(rtol, self.rough_rtol)

        def atol(layout: Layout) -> Array:
            allowed = np.full(layout.size, math.inf)
            allowed[COSTS] = rtol * size / 4
            allowed[layout.constraints] = rtol * self._constraint_sizes / 4
            return allowed

        system = self._system.at(point)
        return Judgement(system, self._refined(system, rtol, atol, (), _ROOM), False)

    def fully(self, point: Array, size: float, affordable_misses: Array) -> Judgement:
        """Judge as `evaluate` does, or more strictly if a goal is tiny or a constraint is dear."""
        settings = self._settings

        def atol(layout: Layout) -> Array:
            allowed = np.full(layout.size, settings.atol)
            if not settings.chosen_atol:
                allowed[COSTS] = min(settings.atol, settings.rtol * size)
                allowed[layout.constraints] = np.minimum(
                    settings.atol, settings.rtol * self._constraint_sizes
                )
            allowed[layout.constraints] = np.minimum(allowed[layout.constraints], affordable_misses)
            return allowed

        system = self._system.at(point)
        return Judgement(system, self._refined(system, settings.rtol, atol, settings.times, 0.0), True)

    def _refined(
        self,
        system: System,
        rtol: float,
        atol: Callable[[Layout], Array],
        times: tuple[float, ...],
        room: float,
    ) -> Refined:
        settings = self._settings
        room += self._room
        target = Target(rtol, atol, settings.scheme, settings.grid, times, room, not self._needed_a_frame)
        target = replace(target, reused=True, fineness=self._fineness)
        budget = Budget(settings.max_work, self._budget.memory, self._budget.deadline)
        refined = refine(Transient.of_fewest_axes(system, target), budget)
        self._budget.spent += budget.spent
        self._needed_a_frame = bool(refined.best and refined.best.solution.grid.frame)
        if refined.stop is Stop.INTERRUPT:
            raise KeyboardInterrupt
        # A level that was only wanted for its fineness may be over budget.
        met = refined.best and refined.best.excess.max() <= 1 and refined.best.fineness < self._fineness
        return replace(refined, stop=Stop.CONVERGED) if met else refined
