"""The whole search for the best control: guarded sweeps, and then the guarded polish."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.descent import first_damping, literal_sweep, sweep
from fpsolver.control.guard import Guard, Verdict
from fpsolver.control.history import Iterate, SearchState
from fpsolver.control.polish import polish, projected_norm
from fpsolver.errors import OverBudget
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy.box import Box
from fpsolver.pde.budget import Budget
from fpsolver.settings import Settings

_AGREEMENT = 0.02
# The polish takes over once a sweep gains less than this share of the cost.
_HAND_OVER = 0.2
_MOST_SWEEPS, _MOST_REJECTIONS, _MOST_REGRIDS = 12, 12, 30
_MOST_POLISH_STEPS = 3000
_STEPS_PER_CHECK = 12


class _Stuck(Exception):
    """No grid that is allowed agrees with its finer one."""


class Search:
    def __init__(
        self, problem: Problem, settings: Settings, on_accept: Callable[[SearchState], object]
    ) -> None:
        self.problem, self.settings, self.on_accept = problem, settings, on_accept
        self.budget = Budget(10 * settings.max_work, 1e9 * settings.max_memory)
        self.iterates: list[Iterate] = []

    def run(self, start: Array | SearchState, sweeps: int | None) -> tuple[str, str]:
        """The status and, if that is "unresolved", why. With a limit on `sweeps` there is no polish."""
        try:
            self._resume(start) if isinstance(start, SearchState) else self._begin(start)
            if sweeps is not None or self.settings.update == "literal":
                return self._descend(_MOST_SWEEPS if sweeps is None else sweeps, 0), ""
            if self.iterates[-1].phase != "polish":
                self._descend(_MOST_SWEEPS, _HAND_OVER)
            self._polish()
        except OverBudget as limit:
            return "unresolved", f"the search stopped: {limit}"
        except _Stuck as reason:
            return "unresolved", f"the search stopped: {reason}"
        return "converged", ""

    @property
    def progress(self) -> SearchState:
        return SearchState(self.iterates, self.damping, self.guard.grid)

    @property
    def best(self) -> Iterate:
        return self.iterates[-1]

    def optimality(self) -> float | None:
        """The size of the projected gradient at the best control, if the budget has room for it."""
        try:
            gradient = self.guard.propagator.cost_and_gradient(self.best.control)[1]
        except OverBudget:
            return None
        return projected_norm(self.problem.controls, self.best.control, gradient, self.damping)

    def _begin(self, control: Array) -> None:
        grid = Box(self.problem, control, 1e-2).grid(self.settings.scheme, self.settings.grid)
        self.guard = Guard(self.problem, grid, self.budget, self.settings.atol)
        verdict = self._settled(control)
        self.damping = first_damping(self.guard.propagator, control, verdict.size)
        self._accept("start", control, verdict)

    def _resume(self, progress: SearchState) -> None:
        assert progress.grid is not None
        self.guard = Guard(self.problem, progress.grid, self.budget, self.settings.atol)
        self.damping, self.iterates = progress.damping, list(progress.iterates)
        self.on_accept(self.progress)

    def _accept(self, phase: str, control: Array, verdict: Verdict) -> None:
        self.iterates.append(Iterate(phase, control, float(verdict.total), float(verdict.terminal)))
        self.on_accept(self.progress)

    def _regrid(self, control: Array, verdict: Verdict, share: float) -> bool:
        """Move to a better grid for `control`, if one is allowed."""
        accepted = self.best.control if self.iterates else control
        better = self.guard.improved(control, verdict, share, accepted, self.settings.grid is not None)
        if better.grid == self.guard.grid:
            return False
        self.guard = better
        return True

    def _settled(self, control: Array) -> Verdict:
        """The verdict on the first grid that is good enough for a control."""
        for _ in range(_MOST_REGRIDS):
            verdict = self.guard.verdict(control)
            if verdict.agrees(_AGREEMENT):
                return verdict
            if not self._regrid(control, verdict, _AGREEMENT):
                break
        raise _Stuck(f"the grid {self.guard.grid} is off by {verdict.gap:.1e} against a finer one")

    def _rescore(self) -> None:
        """After a change of grid, score the latest iterates again, and drop those that were no gain."""
        again: list[Iterate] = []
        while self.iterates and (not again or self.best.total < again[0].total):
            verdict = self.guard.verdict(self.best.control)
            earlier = replace(
                self.iterates.pop(), total=float(verdict.total), terminal=float(verdict.terminal)
            )
            again = [earlier, *(later for later in again if later.total <= earlier.total)]
        self.iterates += again

    def _offer(self, phase: str, control: Array, share: float) -> Verdict:
        """Accept a control if the two grids agree on it and the finer cost fell.

        If they differ by more than `share` of the cost, the search first moves to a better grid.
        """
        verdict = self.guard.verdict(control)
        if not verdict.agrees(share) and self._regrid(control, verdict, share):
            self._rescore()
            verdict = self.guard.verdict(control)
        if verdict.agrees(_AGREEMENT) and verdict.total < self.best.total:
            self._accept(phase, control, verdict)
        return verdict

    def _tolerance(self, cost: float) -> float:
        return self.settings.atol + self.settings.rtol * abs(cost)

    def _descend(self, sweeps: int, worthwhile: float) -> str:
        """Sweep until there are so many, or one gains less than the tolerance or this share of the cost."""
        rejections = 0
        while True:
            if len(self.iterates) > 1:
                gain = abs(self.iterates[-2].total - self.best.total)
                if gain < max(self._tolerance(self.best.total), worthwhile * abs(self.best.total)):
                    return "converged"
            if self.progress.sweeps >= sweeps:
                return "iteration_limit"
            damping, reference = self.damping, self.best.control
            if self.settings.update == "literal":
                control = literal_sweep(self.guard.propagator, reference, damping)
                self._accept("descent", control, self._settled(control))
                continue
            control = sweep(self.guard.propagator, reference, damping)
            if np.array_equal(control, reference):
                return "converged"
            self.damping = damping.times(0.5)
            verdict = self._offer("descent", control, _AGREEMENT)
            if self.best.control is control:
                rejections = 0
                continue
            self.damping, rejections = damping.times(2), rejections + 1
            if rejections > (2 if worthwhile else _MOST_REJECTIONS):
                if worthwhile or verdict.agrees(_AGREEMENT):
                    return "converged"
                raise _Stuck(f"the grid {self.guard.grid} does not resolve the next sweep")

    def _polish(self) -> None:
        """Polish on the grid at hand, and again on each better one that the guard asks for."""
        self._steps_left = _MOST_POLISH_STEPS
        for _ in range(_MOST_REGRIDS):
            grid = self.guard.grid
            agreed = self._polish_on_this_grid()
            if self.guard.grid != grid:
                continue
            if agreed:
                return
            raise _Stuck(f"the grid {grid} does not resolve the next step")
        raise _Stuck(f"the optimum moved on each of {_MOST_REGRIDS} grids")

    def _polish_on_this_grid(self) -> bool:
        """Whether the finer grid agreed on the last step."""
        grid, costs, latest, stopped = self.guard.grid, list[float](), self.best.control, False
        closest = float(np.clip(10 * self.settings.rtol, 1e-7, _AGREEMENT))

        def go_on(control: Array, cost: float) -> bool:
            nonlocal latest, stopped
            latest = control
            costs.append(cost)
            self._steps_left -= 1
            if self._steps_left < 0:
                raise _Stuck(f"the cost is still falling after {_MOST_POLISH_STEPS} steps of the polish")
            window = max(3, len(costs) // 6)
            if len(costs) > window and costs[-1 - window] - cost < self._tolerance(cost):
                return False
            if len(costs) % _STEPS_PER_CHECK == 0:
                # Gains that are smaller than the error of the grid may be no gains.
                gain = (costs[-_STEPS_PER_CHECK] - cost) / max(abs(cost), 1e-300)
                verdict = self._offer("polish", control, share := min(max(gain / 2, closest), _AGREEMENT))
                stopped = self.guard.grid != grid or not verdict.agrees(share)
            return not stopped

        polish(self.guard.propagator, self.best.control, self.damping, go_on)
        return not stopped and self._offer("polish", latest, closest).agrees(closest)
