"""The horizon cut into pieces, over each of which the coefficients are held still."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array, Indices
from fpsolver.core.efforts import cut_at_zeros, effort_slopes, efforts, moving_switches
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Integrand
from fpsolver.core.system import System
from fpsolver.pde.operator.coefficients import instants
from fpsolver.pde.operator.dynamics import frame_numbers
from fpsolver.pde.space.grid import Grid

# The fourth-order commutator-free Magnus step crosses a slice of time in two pieces. The coefficients of each
# are a weighted mean of those at the two Gauss points of the slice.
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3
_FIRST_INSTANT_ALONE = np.array([[1.0, 0.0]])
_NO_FIELDS = np.empty((0, 0, 0))
# Times closer than this share of the horizon are one.
_SAME_TIME = 1e-12
# A cap is set anew at least this often, since a law is seldom fast all the time.
_CAP_STRETCHES = 8
_ECHOES = np.arange(1, 4)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Consecutive pieces of time under some `inputs`. A slice of a schedule is a schedule.

    table:    a row for each piece, as the kernels read it: its duration, and the `Coefficients.scalars`
    ends:     the time at which each piece ends
    times:    the two instants of each piece
    weights:  the weights of those instants in an integral over time
    fields:   for each piece, the fields of a coupling at its two instants, as the stepper reads them
    """

    inputs: Inputs
    table: Array
    ends: Array
    times: Array
    weights: Array
    fields: Array = field(default_factory=lambda: _NO_FIELDS)

    @classmethod
    def of(
        cls,
        system: System,
        grid: Grid,
        stops: Sequence[float] | Array = (),
        looks: Sequence[float] | Array = (),
    ) -> "Schedule":
        """Return the whole horizon, cut wherever something breaks, and at each of the `stops`.

        It stops at the `looks` too. Those grow in number with the slices, and so are not sliced again.
        """
        cuts = _cuts(system, grid, stops)
        starts = cuts[:-1]
        lengths = np.diff(cuts)
        limits = grid.cap.over(starts, cuts[1:]) if grid.cap else np.zeros((len(starts), 2))
        shares = _FIRST_INSTANT_ALONE
        if _varies(system, grid):
            wanted = lengths / system.horizon * (system.time_slices if system.time_dependent else 1)
            counts = np.ceil(np.maximum(np.ceil(wanted - 1e-9), 1) * grid.slice_factor).astype(int)
            within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            lengths = np.repeat(lengths / counts, counts)
            starts = np.repeat(starts, counts) + within * lengths
            limits = np.repeat(limits, counts, axis=0)
            shares = MAGNUS
        if len(looks):
            cuts = _distinct(np.concatenate([starts, looks, [system.horizon]]), system.horizon)
            limits = limits[np.searchsorted(starts, (cuts[:-1] + cuts[1:]) / 2) - 1]
            starts, lengths = cuts[:-1], np.diff(cuts)
        return cls._of_slices(system, grid, starts, lengths, shares, limits)

    @classmethod
    def of_slice(cls, system: System, grid: Grid, start: float, length: float) -> "Schedule":
        """Return the two pieces of one slice."""
        starts, lengths = np.array([[start], [length]])
        limits = grid.cap.over(starts, starts + lengths) if grid.cap else np.zeros((1, 2))
        return cls._of_slices(system, grid, starts, lengths, MAGNUS, limits)

    @classmethod
    def joined(cls, parts: Sequence["Schedule"]) -> "Schedule":
        names = ("table", "ends", "times", "weights", "fields")
        return cls(
            parts[0].inputs, *(np.concatenate([getattr(each, name) for each in parts]) for name in names)
        )

    @classmethod
    def _of_slices(
        cls, system: System, grid: Grid, starts: Array, lengths: Array, shares: Array, limits: Array
    ) -> "Schedule":
        each = len(shares)
        durations = np.repeat(lengths / each, each)
        ends = (starts[:, None] + lengths[:, None] * np.arange(1, each + 1) / each).ravel()
        times = np.repeat(starts[:, None] + lengths[:, None] * _GAUSS, each, axis=0)
        shares = np.tile(shares, (len(starts), 1))
        table = _table(system, grid, durations, times, shares, np.repeat(limits, each, axis=0))
        return cls(system.inputs, table, ends, times, shares * durations[:, None])

    @classmethod
    def instant(cls, system: System, grid: Grid, t: float | Array, duration: float = 0.0) -> "Schedule":
        """Return a piece for each time t, over which the coefficients are those of that time."""
        times = np.column_stack([t, t])
        limits = grid.cap.over(*times.T) if grid.cap else 0 * times
        shares = np.tile(_FIRST_INSTANT_ALONE, (len(times), 1))
        table = _table(system, grid, np.full(len(times), duration), times, shares, limits)
        return cls(system.inputs, table, times[:, 0] + duration, times, shares * duration)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: slice) -> "Schedule":
        return Schedule(
            self.inputs,
            self.table[which],
            self.ends[which],
            self.times[which],
            self.weights[which],
            self.fields[which],
        )

    def under(self, inputs: Inputs) -> "Schedule":
        """Return the same pieces under other values of the inputs, which must have no breaks within them."""
        columns = _input_columns(inputs, self.times)
        kept = self.table[:, : self.table.shape[1] - columns.shape[1]]
        return Schedule(inputs, np.hstack([kept, columns]), self.ends, self.times, self.weights)

    def divided(self, shares: Sequence[Array]) -> "Schedule":
        """Return each piece in parts that last these shares of it, for the kernels. They keep its times."""
        owner = np.repeat(np.arange(len(self)), list(map(len, shares)))
        table = self.table[owner]
        table[:, 0] *= np.concatenate(shares)
        return Schedule(self.inputs, table, self.ends[owner], self.times[owner], self.weights[owner])

    def columns_of(self, symbols: Sequence[Symbol]) -> Indices:
        """Return the columns of the table that hold some uniform inputs, with the shape (instants,
        symbols)."""
        uniform = self.inputs.uniform.symbols
        count = len(instants(self.inputs))
        columns = np.arange(self.table.shape[1] - count * len(uniform), self.table.shape[1])
        return columns.reshape(count, -1)[:, [uniform.index(symbol) for symbol in symbols]]

    def finished_by(self, times: Array) -> Indices:
        """Return how many pieces lie before each of some times at which the schedule stops."""
        return np.searchsorted(self.ends, times + 2 * _SAME_TIME * self.ends[-1])

    def split(self, times: Array) -> list["Schedule"]:
        """Return the pieces before the first of some stops, those between each two, and those after the
        last."""
        marks = [0, *self.finished_by(times), len(self)]
        return [self[first:stop] for first, stop in itertools.pairwise(marks)]

    def efforts(self, integrands: Sequence[Integrand]) -> Array:
        """Return the effort of each integrand on each piece, with the shape (integrands, pieces)."""
        times, weights = self._effort_rule(integrands)
        return (efforts(integrands, self.inputs, times) * weights).sum(axis=2)

    def effort_gradient(self, integrands: Sequence[Integrand], prices: Array) -> Array:
        """Return the gradient of prices . efforts over all pieces, in the vector of the free inputs."""
        times, weights = map(np.ravel, self._effort_rule(integrands))
        return self.inputs.pullback(times, effort_slopes(integrands, prices, self.inputs, times) * weights)

    def _effort_rule(self, integrands: Sequence[Integrand]) -> tuple[Array, Array]:
        """Return the instants of the efforts and their weights, with a row for each piece."""
        if not (moving := moving_switches(integrands, self.inputs)):
            return self.times, self.weights
        edges = cut_at_zeros(moving, self.inputs, self.ends - self.weights.sum(axis=1), self.ends)
        lengths = np.diff(edges)
        times = np.hstack([edges[:, :-1] + share * lengths for share in _GAUSS])
        return times, np.tile(lengths / len(_GAUSS), len(_GAUSS))


def _varies(system: System, grid: Grid) -> bool:
    return system.time_dependent or grid.frame is not None


def _cuts(system: System, grid: Grid, stops: Sequence[float] | Array) -> Array:
    wanted: list[Any] = [[0, system.horizon], system.breaks, system.switching_times, stops]
    # A flux starts from zero, so what it does at first comes back after each of the next delays.
    wanted += [np.minimum(flux.delay * _ECHOES, system.horizon) for flux in system.coupling.fluxes.values()]
    if grid.frame:
        wanted.append(grid.frame.knots)
    if grid.cap and not len(system.breaks):
        wanted.append(np.linspace(0, system.horizon, _CAP_STRETCHES + 1))
    return _distinct(np.concatenate(wanted), system.horizon)


def _distinct(times: Array, horizon: float) -> Array:
    cuts = np.sort(times)
    return cuts[np.append(True, np.diff(cuts) > _SAME_TIME * horizon)]


def _input_columns(inputs: Inputs, times: Array) -> Array:
    return np.hstack([inputs.columns(times[:, k]) for k in instants(inputs)])


def _table(system: System, grid: Grid, durations: Array, times: Array, shares: Array, limits: Array) -> Array:
    # Once walls have met, nothing moves. Coefficients that do not follow time all get the same time, so that
    # the kernel need not load them again.
    last_time = grid.frame.knots[-1] if grid.frame else math.inf
    seen = np.minimum(times, last_time) * _varies(system, grid)
    frames = [frame_numbers(grid.frame, column) for column in seen.T] if grid.frame else []
    moving = durations * (times[:, 0] < last_time)
    return np.column_stack([moving, seen, shares, limits, *frames, _input_columns(system.inputs, times)])
