"""The horizon cut into pieces, over each of which the coefficients are held still."""

import math
from collections.abc import Sequence

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import function, values, with_slopes
from fpsolver.model.problem import Problem
from fpsolver.model.visibility import time_slices
from fpsolver.pde.operator.dynamics import frame_numbers
from fpsolver.pde.space.grid import Grid

# The fourth-order commutator-free Magnus step: two flows, each of a mean over the two Gauss points of a
# slice.
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3
# Times closer than this share of the horizon are one.
_SAME_TIME = 1e-12
# A cap is set anew at least this often, since a law is seldom fast all the time.
_CAP_STRETCHES = 8


class Schedule:
    """`interval` is the control interval of each piece, and `ends` the time at which it ends."""

    def __init__(
        self, problem: Problem, grid: Grid, intervals: int, stops: Sequence[float] | Array = ()
    ) -> None:
        self.problem, self.grid, self.intervals = problem, grid, intervals
        horizon, self.varies = problem.horizon, problem.time_dependent or grid.frame is not None
        wanted = [np.linspace(0, horizon, intervals + 1), np.asarray(stops, float), problem.switching_times]
        wanted += [grid.frame.knots] if grid.frame else []
        wanted += [np.linspace(0, horizon, _CAP_STRETCHES + 1)] if grid.cap and intervals == 1 else []
        cuts = np.sort(np.concatenate(wanted))
        cuts = cuts[np.append(True, np.diff(cuts) > _SAME_TIME * horizon)]
        starts, lengths, shares = cuts[:-1], np.diff(cuts), np.array([[1.0, 0.0]])
        limits = grid.cap.over(starts, cuts[1:]) if grid.cap else np.zeros((len(starts), 2))
        if self.varies:
            needed = np.ceil(
                lengths / horizon * (time_slices(problem) if problem.time_dependent else 1) - 1e-9
            )
            counts = np.ceil(np.maximum(needed, 1) * grid.slice_factor).astype(int)
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            lengths, shares = np.repeat(lengths / counts, counts), _MAGNUS
            starts = np.repeat(starts, counts) + within * lengths
            limits = np.repeat(limits, counts, axis=0)
        each = len(shares)
        self.durations = np.repeat(lengths / each, each)
        self.ends = (starts[:, None] + lengths[:, None] * np.arange(1, each + 1) / each).ravel()
        self.interval: Indices = ((self.ends - self.durations / 2) * (intervals / horizon)).astype(int)
        self._times = np.repeat(starts[:, None] + lengths[:, None] * _GAUSS, each, axis=0)
        self._shares = np.tile(shares, (len(starts), 1))
        self._first = np.searchsorted(self.interval, np.arange(intervals + 1))
        # Once walls have met, nothing moves, but the effort is still paid.
        self._last_time = grid.frame.knots[-1] if grid.frame else horizon
        moving = self.durations * (self._times[:, 0] < self._last_time)
        self._pieces = self._table(moving, self._times, self._shares, np.repeat(limits, each, axis=0))

    def _table(self, durations: Array, times: Array, shares: Array, limits: Array) -> Array:
        grid, times = self.grid, np.minimum(times, self._last_time) * self.varies
        frames = [frame_numbers(grid.frame, column) for column in times.T] if grid.frame else []
        controls = np.zeros((len(durations), len(self.problem.controls.names)))
        return np.column_stack([durations, controls, times, shares, limits, *frames])

    def of(self, k: int) -> slice:
        """The pieces of one interval."""
        return slice(self._first[k], self._first[k + 1])

    def finished_by(self, times: Array) -> Indices:
        """How many pieces lie before each of the stops."""
        return np.searchsorted(self.ends, times + 2 * _SAME_TIME * self.problem.horizon)

    def pieces(self, control: Array, which: slice = slice(None)) -> Array:
        """Under a whole control, or under one value for all of `which`."""
        pieces = self._pieces[which].copy()
        pieces[:, 1 : 1 + control.shape[-1]] = control[self.interval[which]] if control.ndim == 2 else control
        return pieces

    def instant(self, t: float, u: Array) -> Array:
        """A piece of no duration, whose coefficients are those of one time."""
        times, cap = np.full((1, 2), t), self.grid.cap
        piece = self._table(
            np.zeros(1), times, np.array([[1.0, 0.0]]), cap.over(*times.T) if cap else 0 * times
        )[0]
        piece[1 : 1 + len(u)] = u
        return piece

    def efforts(self, control: Array) -> Array:
        """The part of each of the problem's integrands that holds no state, on each interval, and then its
        derivative in each control: shape (1 + controls, integrands, intervals)."""
        symbols = self.problem.controls.symbols
        expressions = with_slopes(tuple(parts.effort for parts in self.problem.integrands.values()), symbols)
        rates = values(expressions, (TIME, *symbols), self._times, *control[self.interval].T[..., None])
        on_pieces = (rates * self._shares).sum(axis=2) * self.durations
        return np.add.reduceat(on_pieces, self._first[:-1], axis=1).reshape(
            1 + len(symbols), -1, self.intervals
        )

    def effort_on(self, k: int, u: Array) -> Array:
        """The effort of the running cost on one interval, followed by its derivative in each control."""
        symbols, which = self.problem.controls.symbols, self.of(k)
        terms = function(with_slopes((self.problem.effort,), symbols), (TIME, *symbols))(
            self._times[which], *u
        )
        weights = self._shares[which] * self.durations[which, None]
        return np.array([(term * weights).sum() for term in terms])
