"""Checks a sweep of the descent on a finer grid, because a descent exploits the errors of the grid that it
runs on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.states import Boundary
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TERMINAL, TOTAL, Quantities
from fpsolver.pde.accuracy.outcome import Outcome, Part, Source, transient
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator

# By the number of states: how many times the points of each axis the finer grid has.
_FINER = {1: 1.5, 2: 1.5, 3: 4 / 3, 4: 1.25}
# One refinement of the working grid: in its spacing, and in its time steps.
_REFINEMENT, _SHORTER_STEPS = 4 / 3, 2
# An axis is refined if it changes the cost by this share of what the worst one does.
_LOUD = 0.3
# Ripples of an unresolved law also reach the edges. An end that pushes mass back by this many cells has real
# mass, and moves out by the larger of these shares of its axis.
_REAL_DISPLACEMENT, _WIDENINGS = 0.03, (0.2, 0.6)
# A cost that is near zero is measured against this many atol, or this share of its scatter over the
# population.
_ATOLS, _SHARE_OF_SCATTER = 50, 0.25


class Check(NamedTuple):
    """`total` and `terminal` are those of the finer grid, and `size` is what errors are measured against.

    `gap` is how far the working grid is off, and `leaks` what each end of the box could add to that.
    """

    total: float
    terminal: float
    size: float
    gap: float
    leaks: dict[Part, float]
    outcome: Outcome

    def agrees(self, share: float) -> bool:
        return bool(max([self.gap, *self.leaks.values()]) <= share * self.size)


def _with_shorter_steps(grid: Grid) -> Grid:
    return replace(
        grid, time_factor=grid.time_factor * _SHORTER_STEPS, slice_factor=grid.slice_factor * _SHORTER_STEPS
    )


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

    @cached_property
    def finer(self) -> Propagator:
        # There, finer spacing alone may leave the time step as it is.
        times_apart = self.problem.time_dependent or len(self.grid.axes) == 1
        grid = _with_shorter_steps(self.grid) if times_apart else self.grid
        for i in range(len(grid.axes)):
            grid = grid.scaled(i, _FINER[len(grid.axes)])
        return self._propagator(grid)

    def check(self, control: Array) -> Check:
        working, fine = (
            transient(p, control, Quantities(self.problem)) for p in (self.propagator, self.finer)
        )
        total = fine.values[TOTAL]
        size = max(
            abs(total), _SHARE_OF_SCATTER * self._scatter(working), _ATOLS * self.atol, np.finfo(float).tiny
        )
        leaks = {
            part: working.truncation(part)[TOTAL]
            for part in working.displacements
            if part.source is Source.BOX
        }
        gap = np.nan_to_num(abs(total - working.values[TOTAL]), nan=np.inf)
        return Check(total, fine.values[TERMINAL], size, gap, leaks, working)

    def _scatter(self, outcome: Outcome) -> float:
        terminal, mu = self.problem.terminal, self.grid.field(outcome.masses)
        influence = self.propagator.weighted_features(terminal, terminal.gradient(outcome.means))
        return float(np.sqrt(np.maximum(influence**2 @ mu - (influence @ mu) ** 2, 0)))

    def improved(self, control: Array, check: Check, share: float, accepted: Array, fixed: bool) -> "Guard":
        """The guard of a better grid for `control`. A `fixed` grid may move its box but keeps its points."""
        grid, allowed = self.grid, share * check.size
        real = {part: check.outcome.displacements[part] > _REAL_DISPLACEMENT for part in check.leaks}
        resolved = fixed or check.gap <= allowed
        if wanting := [
            part for part, leak in check.leaks.items() if leak > allowed / 2 and (resolved or real[part])
        ]:
            box = fixed_geometry(self.problem, accepted, grid.scheme_name, share).box
            for part in wanting:
                grid = grid.with_axis(
                    part.axis, box.widened(part.axis, grid.axes[part.axis], part.side, _WIDENINGS[real[part]])
                )
        elif not fixed:
            grid = self._refined(control, check, accepted, share)
        return replace(self, grid=grid.with_points(self.grid.shape) if fixed else grid)

    def _refined(self, control: Array, check: Check, accepted: Array, share: float) -> Grid:
        """Along the axes, or in time, that account for most of the gap."""
        grid, count = self.grid, len(self.grid.axes)
        options = [*(grid.scaled(i, _REFINEMENT) for i in range(count)), _with_shorter_steps(grid)]
        changes = np.abs(
            [self._propagator(option).cost(control) - check.outcome.values[TOTAL] for option in options]
        )
        # Shorter steps also change how ripples alias, which says nothing about the time error.
        changes[count] *= changes[count] > changes[:count].max() / 2
        for i in np.flatnonzero(~(changes < _LOUD * changes.max())).tolist():
            grid = _with_shorter_steps(grid) if i == count else self._tightened(grid, i, accepted, share)
        return grid

    def _tightened(self, grid: Grid, i: int, accepted: Array, share: float) -> Grid:
        """More points on an axis, or a smaller box if the law has drawn back from most of this one."""
        axis = grid.axes[i]
        if Boundary.OPEN in axis.ends:
            snug = fixed_geometry(self.problem, accepted, grid.scheme_name, share).grid().axes[i]
            shorter = snug.upper - snug.lower < (axis.upper - axis.lower) / 2
            if shorter and snug.widths.min() < axis.widths.min() / _REFINEMENT:
                return grid.with_axis(i, snug)
        return grid.scaled(i, _REFINEMENT)
