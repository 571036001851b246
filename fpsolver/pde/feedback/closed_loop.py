"""A propagator whose controls are fields, each held still over a slice of time."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.budget import Budget
from fpsolver.compiled.program import NO_NUMBERS
from fpsolver.model.problem import Problem
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import FIRST
from fpsolver.pde.stepping.marching import FREE_OSCILLATION
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper

# Holding the policy of the middle of a slice has an error of this order.
SLICE_ORDER = 2
# Slices before any refinement.
# They shrink to this share of their mean at the horizon, where a policy changes fastest.
_SLICES, _LAST_SLICE = 48, 0.1
# The column of a piece that has the number of its slice, in the place of the first control.
_SLICE = 1
# The Python around each slice, in units of work.
_SLICE_WORK = 2e5


def slice_edges(problem: Problem, grid: Grid) -> Array:
    left = np.linspace(1, 0, 1 + math.ceil(_SLICES * grid.slice_factor))
    return problem.horizon * (1 - left * (_LAST_SLICE + (1 - _LAST_SLICE) * left))


def _by_slice(pieces: Array) -> list[Array]:
    return np.split(pieces, 1 + np.flatnonzero(np.diff(pieces[:, _SLICE]))) if len(pieces) else []


def part_of(pieces: Array, start: float, stop: float) -> Array:
    """Between two times, which count from the start of the first piece."""
    part = pieces.copy()
    part[:, 0] = np.diff(np.clip(np.append(0, pieces[:, 0].cumsum()), start, stop))
    return part[part[:, 0] > 0]


class _Schedule(Schedule):
    def _slices(self, times: Array) -> Indices:
        return np.searchsorted(slice_edges(self.problem, self.grid)[1:-1], times)

    def __init__(self, problem: Problem, grid: Grid, intervals: int, stops: Array) -> None:
        # The slices of the policy are refined, so those of the coefficients within them need not be.
        super().__init__(
            problem, replace(grid, slice_factor=1.0), intervals, np.append(stops, slice_edges(problem, grid))
        )
        self.grid = grid
        self._numbers = self._slices(self.ends - self.durations / 2)

    def pieces(self, control: Array, which: slice = slice(None)) -> Array:
        pieces = self._pieces[which].copy()
        pieces[:, _SLICE] = self._numbers[which]
        return pieces

    def instant(self, t: float, u: Array) -> Array:
        piece = super().instant(t, u)
        piece[_SLICE] = self._slices(np.array(t))
        return piece


class _Stepper(Stepper):
    feedback = True
    # The controls on the nodes over one slice, of shape (controls, *shape).
    policy: Callable[[int], Array]

    def _steer(self, number: float) -> None:
        self.budget.spend(_SLICE_WORK)
        loader, controls = self._marcher.loader, self.policy(int(number))
        for row, control in zip(loader.fixed[len(loader.fixed) - len(controls) :], controls, strict=True):
            # Off the nodes any allowed value will do.
            # Mass that waits for a reset has that of its landing place.
            row[:] = control.flat[0]
            self.grid.inner(row)[...] = control
            if self.grid.resets:
                row[self.grid.queue] = self.resets.lifted(control)[self.grid.queue]
        loader.scalars[0] = math.nan  # so that the coefficients are loaded again

    @property
    def noiseless_speed(self) -> float:
        """About the most cells that the loaded flow crosses in unit time, along the axes without noise."""
        return float(self._marcher.loader.totals[0, FREE_OSCILLATION]) / self.grid.scheme.radii[FIRST]

    def load(self, piece: Array) -> None:
        self._steer(piece[_SLICE])
        super().load(piece)

    def forward(self, pieces: Array, mu: Array) -> Array:
        integrals: list[Array] = [np.empty((0, self.accounts.size))]
        for run in _by_slice(pieces):
            self._steer(run[0, _SLICE])
            integrals.append(super().forward(run, mu))
        return np.vstack(integrals)

    def backward(self, pieces: Array, p: Array, weights: Array = NO_NUMBERS) -> None:
        for run in reversed(_by_slice(pieces)):
            self._steer(run[0, _SLICE])
            super().backward(run, p, weights)


class ClosedLoop(Propagator):
    """For a problem `with_feedback`. The control that its methods take plays no part but for its length.

    It is steered by a function from the number of a slice to the controls on the nodes.
    """

    stepper_type, schedule_type = _Stepper, _Schedule
    stepper: _Stepper

    def __init__(self, problem: Problem, grid: Grid, intervals: int, budget: Budget, stops: Array) -> None:
        super().__init__(problem, grid, intervals, budget, stops)
        self.edges = slice_edges(problem, grid)
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2

    def steer(self, policy: Callable[[int], Array]) -> None:
        self.stepper.policy = policy

    def slices(self) -> list[Array]:
        """The pieces of each."""
        return _by_slice(self.schedule.pieces(NO_NUMBERS))
