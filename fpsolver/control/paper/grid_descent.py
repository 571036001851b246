"""The paper's law-feedback descent on grids, sweep by sweep.

A sweep exploits the errors of the grid that it runs on. So its control is accepted only once a refinement,
on a box that is made for that control, has confirmed that the cost fell. That refinement's grid then serves
the next sweep.
"""

import math
from collections.abc import Callable

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.history import Iterate, Phase, SearchState, Unresolved, Verdict
from fpsolver.control.paper.intervals import Intervals
from fpsolver.control.paper.sweeps import first_damping, literal_sweep, sweep
from fpsolver.control.working_grid import WILDEST_TRIAL
from fpsolver.core.readings import TERMINAL, TOTAL, Layout, cost_alone
from fpsolver.core.system import System
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.geometry.candidates import Geometry, fixed_geometry
from fpsolver.pde.refinement.race import Refined, refine
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.settings import Settings
from fpsolver.status import Status, Stop

# The cost of an accepted sweep is known to this share.
_SWEEP_RTOL = 0.02
# A cost that is near zero is measured against this many atol, or this share of its scatter over the
# population.
_ATOLS, _SHARE_OF_SCATTER = 50, 0.25
# Without a limit, the literal update takes so many sweeps.
_MOST_SWEEPS, _MOST_REJECTIONS = 12, 12
_UNMOVED = (
    "no sweep improves on the start; if it only lies on a plateau or a saddle, give a guess or more starts"
)


class GridDescent:
    """Goes from a start, or from a saved state. `on_accept` is told of each iterate."""

    def __init__(
        self, system: System, settings: Settings, budget: Budget, on_accept: Callable[[SearchState], object]
    ) -> None:
        self.iterates: list[Iterate] = []
        self._system = system
        self._settings = settings
        self._budget = budget
        self._on_accept = on_accept

    @property
    def state(self) -> SearchState:
        return SearchState(self.iterates, self._damping)

    def run(self, start: Array | SearchState, sweeps: int | None) -> Verdict:
        try:
            self._begin(start)
            status = self._descend(_MOST_SWEEPS if sweeps is None else sweeps)
        except Unresolved as reason:
            return Verdict(Status.UNRESOLVED, f"the search stopped: {reason}")
        unmoved = status is Status.CONVERGED and len(self.iterates) == 1
        return Verdict(status, _UNMOVED * unmoved, slope=self._projected_slope())

    def _begin(self, start: Array | SearchState) -> None:
        if isinstance(start, SearchState):
            self._damping = start.damping
            self.iterates = list(start.iterates)
            self._work_from(self._resolved(self._geometry(start.iterates[-1].control), start.damping.cost))
            self._on_accept(self.state)
            return
        geometry = self._geometry(start)
        size = self._size(geometry)
        judged = self._resolved(geometry, size)
        self._work_from(judged)
        self._damping = first_damping(self._intervals, start, size)
        self._record(Phase.START, start, judged)

    def _geometry(self, control: Array) -> Geometry:
        return fixed_geometry(self._system.under(control), self._settings.scheme, _SWEEP_RTOL)

    def _size(self, geometry: Geometry) -> float:
        """Return the size of the cost, from one solve on a first grid."""
        system = geometry.box.system
        propagator = Propagator(system, geometry.grid(points=self._settings.grid), self._budget)
        solution, mu = self._analysis(system, 0.0).read_with_masses(propagator)
        influence = propagator.terminal_influence(mu)
        scatter = math.sqrt(max(float(influence**2 @ mu - (influence @ mu) ** 2), 0))
        sizes = [abs(solution.values[TOTAL]), _SHARE_OF_SCATTER * scatter, _ATOLS * self._settings.atol]
        return float(np.nanmax([*sizes, np.finfo(float).tiny]))

    def _analysis(self, system: System, size: float) -> Transient:
        def atol(layout: Layout) -> Array:
            return np.where(np.arange(layout.size) == TOTAL, _SWEEP_RTOL**2 * size, math.inf)

        return Transient(system, Target(_SWEEP_RTOL, atol, self._settings.scheme, self._settings.grid))

    def _judged(self, geometry: Geometry, size: float, most_work: float = math.inf) -> Refined:
        budget = Budget(min(most_work, self._settings.max_work), self._budget.memory, self._budget.deadline)
        refined = refine(self._analysis(geometry.box.system, size), budget, [geometry])
        if refined.stop is Stop.INTERRUPT:
            raise KeyboardInterrupt
        self._budget.spend(budget.spent)
        return refined

    def _resolved(self, geometry: Geometry, size: float) -> Refined:
        """Return the judgement of a control that the descent cannot do without."""
        judged = self._judged(geometry, size)
        if not judged.converged:
            raise Unresolved(f"no grid resolves the cost of its control: {judged.reason}")
        return judged

    def _work_from(self, judged: Refined) -> None:
        assert judged.best is not None
        self._intervals = Intervals(judged.analysis.system, judged.best.solution.grid, self._budget)
        self._usual_work = judged.work

    def _record(self, phase: Phase, control: Array, judged: Refined) -> None:
        assert judged.best is not None
        self.iterates = [
            *self.iterates,
            Iterate(phase, control, *judged.best.values[[TOTAL, TERMINAL]].tolist()),
        ]
        self._on_accept(self.state)

    def _descend(self, sweeps: int) -> Status:
        """Sweep until there are so many sweeps, or one gains less than the tolerance."""
        settings = self._settings
        while True:
            totals = [math.inf, *(iterate.total for iterate in self.iterates)]
            if abs(totals[-2] - totals[-1]) < settings.rtol * abs(totals[-1]) + settings.chosen_atol:
                return Status.CONVERGED
            if self.state.sweeps >= sweeps:
                return Status.ITERATION_LIMIT
            if not (found := self._literal() if settings.update == "literal" else self._damped()):
                return Status.CONVERGED
            self._work_from(found[1])
            self._record(Phase.DESCENT, *found)

    def _literal(self) -> tuple[Array, Refined]:
        control = literal_sweep(self._intervals, self.iterates[-1].control, self._damping)
        return control, self._resolved(self._geometry(control), self._damping.cost)

    def _damped(self) -> tuple[Array, Refined] | None:
        """Return a sweep that lowers the cost, damping it ever harder until one does; or None if none
        does."""
        last = self.iterates[-1]
        for _ in range(1 + _MOST_REJECTIONS):
            control = sweep(self._intervals, last.control, self._damping)
            if np.array_equal(control, last.control):
                return None
            judged = self._judged(
                self._geometry(control), self._damping.cost, WILDEST_TRIAL * self._usual_work
            )
            if judged.converged and judged.best and judged.best.values[TOTAL] < last.total:
                self._damping = self._damping.times(0.5)
                return control, judged
            self._damping = self._damping.times(2)
        if not judged.converged:
            raise Unresolved(f"no grid resolves the next sweep: {judged.reason}")
        return None

    def _projected_slope(self) -> float:
        """Return the L2 norm of the gradient in the problem's own sizes, less what pushes against a bound."""
        control, allowed = self.iterates[-1].control, self._system.controls
        _, gradient = self._intervals.propagator.differentiate(self._system.steered_by(control), cost_alone)
        gradient = gradient.reshape(control.shape)
        blocked = np.where(gradient > 0, control <= allowed.lower, control >= allowed.upper)
        norm = np.linalg.norm(np.where(blocked, 0, gradient) * self._damping.sizes)
        return float(norm * math.sqrt(len(control)) / self._damping.cost)
