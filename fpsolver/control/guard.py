"""Checks a control on a finer grid, because an optimiser exploits the errors of the grid that it runs on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy.box import Box
from fpsolver.pde.accuracy.outcome import TERMINAL, TOTAL, Outcome, costs, transient
from fpsolver.pde.accuracy.refinement import RATIO, TIME_RATIO
from fpsolver.pde.budget import Budget
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator

_FINER = {1: 1.5, 2: 1.5, 3: 4 / 3, 4: 1.25}


class Verdict(NamedTuple):
    """`total` and `terminal` are those of the finer grid, and `size` is what errors are measured against.

    `gap` is how far the working grid is off, and `leaks` what each end of the box could add to that.
    """

    total: float
    terminal: float
    size: float
    gap: float
    leaks: Array
    outcome: Outcome

    def agrees(self, share: float) -> bool:
        return bool(max(self.gap, self.leaks.max()) <= share * self.size)


@dataclass(frozen=True)
class Guard:
    """A working grid and the finer one that judges it."""

    problem: Problem
    grid: Grid
    budget: Budget
    atol: float

    def _propagator(self, grid: Grid) -> Propagator:
        return Propagator(self.problem, grid, self.problem.controls.intervals, self.budget)

    @cached_property
    def propagator(self) -> Propagator:
        return self._propagator(self.grid)

    @property
    def _times_apart(self) -> bool:
        """Whether finer spacing alone may leave the time step as it is."""
        return self.problem.time_dependent or len(self.grid.axes) == 1

    @cached_property
    def finer(self) -> Propagator:
        grid = replace(
            self.grid, time_factor=self.grid.time_factor * (TIME_RATIO if self._times_apart else 1)
        )
        for i in range(len(grid.axes)):
            grid = grid.scaled(i, _FINER[len(grid.axes)])
        return self._propagator(grid)

    def verdict(self, control: Array) -> Verdict:
        found, fine = transient(self.propagator, control), costs(self.finer, control)
        size = max(abs(fine[TOTAL]), self._scatter(found.masses), 50 * self.atol, 1e-300)
        gap = np.nan_to_num(abs(fine[TOTAL] - found.values[TOTAL]), nan=np.inf)
        return Verdict(
            fine[TOTAL], fine[TERMINAL], size, gap, found.leaks * found.sensitivities[TOTAL] / 10, found
        )

    def _scatter(self, mu: Array) -> float:
        """The spread of the terminal cost over the population: a size for a cost that happens to be zero."""
        terminal = self.problem.terminal
        influence = self.propagator.weighted_features(
            terminal, terminal.gradient(self.propagator.means(terminal, mu))
        )
        return float(np.sqrt(np.maximum(influence**2 @ mu - (influence @ mu) ** 2, 0))) / 4

    def improved(
        self, control: Array, verdict: Verdict, share: float, accepted: Array, fixed: bool
    ) -> "Guard":
        """The guard of a better grid for `control`. A `fixed` grid may move its box but keeps its points."""
        grid, allowed = self.grid, share * verdict.size
        # Ripples of an unresolved law also reach the edges, so those only count once it is resolved.
        wanting = verdict.leaks > allowed / 2
        if verdict.gap > allowed and not fixed:
            wanting &= verdict.outcome.leaks > 1e-2
        if wanting.any():
            box = Box(self.problem, accepted, share)
            for i, side in np.argwhere(wanting).tolist():
                grid = box.widened(grid, i, side, 0.6 if verdict.outcome.leaks[i, side] > 1e-2 else 0.2)
        elif not fixed:
            grid = self._refined(control, verdict, accepted)
        return replace(self, grid=grid.with_points(self.grid.shape) if fixed else grid)

    def _refined(self, control: Array, verdict: Verdict, accepted: Array) -> Grid:
        """One rung up along the axes, or in time, that account for most of the gap."""
        grid, count = self.grid, len(self.grid.axes)
        shorter = replace(grid, time_factor=grid.time_factor * TIME_RATIO)
        options = [*(grid.scaled(i, RATIO) for i in range(count)), shorter]
        changes = np.abs(
            [self._propagator(option).cost(control) - verdict.outcome.values[TOTAL] for option in options]
        )
        # Shorter steps also change how ripples alias, which says nothing about the time error.
        changes[count] *= changes[count] > changes[:count].max() / 2
        for i in np.flatnonzero(~(changes < 0.3 * changes.max())).tolist():
            grid = (
                replace(grid, time_factor=shorter.time_factor)
                if i == count
                else self._tightened(grid, i, accepted)
            )
        return grid

    def _tightened(self, grid: Grid, i: int, accepted: Array) -> Grid:
        """More points on an axis, or a smaller box if the law has drawn back from most of this one."""
        axis = grid.axes[i]
        if "open" in axis.ends:
            snug = Box(self.problem, accepted, 1e-3).grid(grid.scheme_name).axes[i]
            shorter = snug.upper - snug.lower < (axis.upper - axis.lower) / 2
            if shorter and snug.widths.min() < axis.widths.min() / RATIO:
                return grid.with_axis(i, snug)
        return grid.scaled(i, RATIO)
