"""The paper's law-feedback descent, sweep by sweep, with each sweep checked on a finer grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.guard import Check, Guard
from fpsolver.control.history import Iterate, Phase, SearchState, Verdict
from fpsolver.control.paper.sweeps import first_damping, literal_sweep, projected_norm, sweep
from fpsolver.model.problem import Problem
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.space.frames import BetweenWalls
from fpsolver.settings import Settings
from fpsolver.status import Status

# The two grids agree on the cost of an accepted sweep to this share.
_AGREEMENT = 0.02
# Without a limit, the literal update takes so many sweeps.
_MOST_SWEEPS, _MOST_REJECTIONS, _MOST_REGRIDS = 12, 12, 30
_UNMOVED = (
    "no sweep improves on the start; if it only lies on a plateau or a saddle, give a guess or more starts"
)


class _Stuck(Exception):
    """No grid that is allowed agrees with its finer one."""


class GuardedDescent:
    def __init__(
        self, problem: Problem, settings: Settings, budget: Budget, on_accept: Callable[[SearchState], object]
    ) -> None:
        self.problem, self.settings, self.budget, self.on_accept = problem, settings, budget, on_accept
        self.iterates: list[Iterate] = []

    def run(self, start: Array | SearchState, sweeps: int | None) -> Verdict:
        try:
            self._resume(start) if isinstance(start, SearchState) else self._begin(start)
            status = self._descend(_MOST_SWEEPS if sweeps is None else sweeps)
            gradient = self.guard.propagator.cost_and_gradient(self.best.control)[1]
        except _Stuck as reason:
            return Verdict(Status.UNRESOLVED, f"the search stopped: {reason}")
        unmoved = status == Status.CONVERGED and len(self.iterates) == 1
        slope = projected_norm(self.problem.controls, self.best.control, gradient, self.damping)
        return Verdict(status, _UNMOVED * unmoved, slope=slope)

    @property
    def state(self) -> SearchState:
        return SearchState(self.iterates, self.damping, self.guard.grid)

    @property
    def best(self) -> Iterate:
        return self.iterates[-1]

    def _start_from(self, control: Array) -> Check:
        grid = fixed_geometry(self.problem, control, self.settings.scheme, _AGREEMENT).grid(
            points=self.settings.grid
        )
        self.guard = Guard(self.problem, grid, self.budget, self.settings.atol)
        check = self._settled(control)
        self.damping = first_damping(self.guard.propagator, control, check.size)
        return check

    def _begin(self, control: Array) -> None:
        self._accept(Phase.START, control, self._start_from(control))

    def _resume(self, state: SearchState) -> None:
        if state.grid is None:
            self._start_from(state.iterates[-1].control)
        else:
            resets = tuple(wall for wall in self.problem.absorbing_walls if wall.reset)
            grid = replace(state.grid, frame=BetweenWalls.where_needed(self.problem), resets=resets)
            self.guard, self.damping = (
                Guard(self.problem, grid, self.budget, self.settings.atol),
                state.damping,
            )
        self.iterates = list(state.iterates)
        self.on_accept(self.state)

    def _accept(self, phase: Phase, control: Array, check: Check) -> None:
        self.iterates.append(Iterate(phase, control, float(check.total), float(check.terminal)))
        self.on_accept(self.state)

    def _regrid(self, control: Array, check: Check) -> bool:
        """Move to a better grid for `control`, if one is allowed."""
        accepted = self.best.control if self.iterates else control
        better = self.guard.improved(control, check, _AGREEMENT, accepted, self.settings.grid is not None)
        if better.grid == self.guard.grid:
            return False
        self.guard = better
        return True

    def _settled(self, control: Array) -> Check:
        """The check on the first grid that is good enough for a control."""
        for _ in range(_MOST_REGRIDS):
            check = self.guard.check(control)
            if check.agrees(_AGREEMENT):
                return check
            if not self._regrid(control, check):
                break
        raise _Stuck(f"the grid {self.guard.grid} is off by {check.gap:.1e} against a finer one")

    def _rescore(self) -> None:
        """After a change of grid, score the latest iterates again, and drop those that were no gain."""
        again: list[Iterate] = []
        while self.iterates and (not again or self.best.total < again[0].total):
            check = self.guard.check(self.best.control)
            earlier = replace(self.iterates.pop(), total=float(check.total), terminal=float(check.terminal))
            again = [earlier, *(later for later in again if later.total <= earlier.total)]
        self.iterates += again

    def _offer(self, control: Array) -> Check:
        """Accept a control if the two grids agree on it and the finer cost fell.

        If they differ, the search first moves to a better grid.
        """
        check = self.guard.check(control)
        if not check.agrees(_AGREEMENT) and self._regrid(control, check):
            self._rescore()
            check = self.guard.check(control)
        if check.agrees(_AGREEMENT) and check.total < self.best.total:
            self._accept(Phase.DESCENT, control, check)
        return check

    def _descend(self, sweeps: int) -> Status:
        """Sweep until there are so many, or one gains less than the tolerance."""
        rejections, settings = 0, self.settings
        while True:
            gain = abs(self.iterates[-2].total - self.best.total) if len(self.iterates) > 1 else np.inf
            if gain < settings.rtol * abs(self.best.total) + settings.chosen_atol:
                return Status.CONVERGED
            if self.state.sweeps >= sweeps:
                return Status.ITERATION_LIMIT
            damping, reference = self.damping, self.best.control
            if settings.update == "literal":
                control = literal_sweep(self.guard.propagator, reference, damping)
                self._accept(Phase.DESCENT, control, self._settled(control))
                continue
            control = sweep(self.guard.propagator, reference, damping)
            if np.array_equal(control, reference):
                return Status.CONVERGED
            self.damping = damping.times(0.5)
            check = self._offer(control)
            if self.best.control is control:
                rejections = 0
                continue
            self.damping, rejections = damping.times(2), rejections + 1
            if rejections > _MOST_REJECTIONS:
                if check.agrees(_AGREEMENT):
                    return Status.CONVERGED
                raise _Stuck(f"the grid {self.guard.grid} does not resolve the next sweep")
