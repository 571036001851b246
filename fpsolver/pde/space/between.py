"""Densities and functions between the nodes of a grid, at points of the states, to the order of the scheme.

Tables come several at once, for the nodes of a panel of time, and each point has its own `mixture` of them.
Beyond an open end a table keeps its last value, so that moving the end shows what that value leaves in doubt.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled.lagrange import interpolate_between
from fpsolver.core.states import Boundary
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import inverse
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import CHUNK, along
from fpsolver.pde.space.walls import smoothing

# Near a kink or a jump, a value errs by about this share of the tenth difference there. Where a table is
# smooth, that is under the error of the scheme.
ROUGH_DIFFERENCE, ROUGH_SHARE = 10, 1 / 200
# A slope errs by so many times that, for each cell.
_SLOPE_GAIN = 3.0


class Sample(NamedTuple):
    """Values at some points, and a bound on what a kink within the reach of their stencils does to them."""

    values: Array
    roughness: Array


def _interpolated(
    axes: Sequence[Axis],
    widths: Sequence[int],
    tables: Array,
    indices: Array,
    mixtures: Array,
    slope: int = -1,
) -> Array:
    described = np.array(
        [(axis.points, axis.periodic, width) for axis, width in zip(axes, widths, strict=True)]
    )
    room = np.empty((len(axes), max(widths)))
    out = np.empty(len(indices))
    flat = np.ascontiguousarray(tables).reshape(len(tables), -1)
    interpolate_between(
        flat, described, slope, indices, np.ascontiguousarray(mixtures), room, room.astype(np.int64), out
    )
    return out


def _roughness(axes: Sequence[Axis], tables: Array, among: Sequence[int]) -> Array:
    total = np.zeros(tables.shape)
    for i in (i for i in among if axes[i].points > ROUGH_DIFFERENCE):
        ends = [(ROUGH_DIFFERENCE // 2 * (j == 1 + i),) * 2 for j in range(tables.ndim)]
        if axes[i].periodic:
            total += np.abs(np.diff(np.pad(tables, ends, "wrap"), ROUGH_DIFFERENCE, axis=1 + i))
        else:
            total += np.pad(np.abs(np.diff(tables, ROUGH_DIFFERENCE, axis=1 + i)), ends, "edge")
    return ROUGH_SHARE * total


def _indices(axes: Sequence[Axis], z: Sequence[Array]) -> Array:
    """Return the index along each axis, with the shape (points, axes)."""
    columns = []
    for axis, row in zip(axes, np.broadcast_arrays(*z), strict=True):
        lower, upper = (0.0 if end is Boundary.OPEN else 0.5 for end in axis.ends)
        index = np.nan_to_num(axis.index(row.ravel()))
        columns.append(
            index % axis.points if axis.periodic else np.clip(index, -lower, axis.points - 1 + upper)
        )
    return np.column_stack(columns)


def nearest_turn(grid: Grid, t: Array, x: Sequence[Any]) -> list[Any]:
    """Return states with each periodic one that a frame carries in the turn that the frame is in."""
    turned = list(x)
    for row, i in enumerate(grid.frame.carried if grid.frame else ()):
        assert grid.frame
        if (state := grid.frame.states[i]).periodic and x[i] is not None:
            turned[i] = x[i] + state.length * np.round((grid.frame.at(t)[0][row] - x[i]) / state.length)
    return turned


def coordinates(grid: Grid, t: Array, x: Sequence[Array]) -> Sequence[Array]:
    """Return those of the grid, for points that have all the states."""
    return grid.frame.from_states(t, nearest_turn(grid, t, x)) if grid.frame else x


def nearest_nodes(grid: Grid, t: Array, x: Any) -> tuple[Any, ...]:
    return tuple((np.rint(_indices(grid.axes, coordinates(grid, t, x))).astype(int) % grid.shape).T)


def function_at(
    grid: Grid, tables: Array, mixtures: Array, t: Array, x: Sequence[Array]
) -> tuple[Sample, Sample]:
    """Return a function at some points, and its gradient in the states with the shape (states, points)."""
    axes, count = grid.axes, len(grid.axes)
    indices = _indices(axes, coordinates(grid, t, x))
    widths = [max(2 * grid.scheme.reach, 4)] * count
    rough = _interpolated(
        axes, [2] * count, _roughness(axes, tables, range(count)), indices, np.abs(mixtures)
    )
    cells = np.array(
        [axis.width_at(axis.position(index)) for axis, index in zip(axes, indices.T, strict=True)]
    )
    slopes = (
        np.array([_interpolated(axes, widths, tables, indices, mixtures, i) for i in range(count)]) / cells
    )
    doubts = _SLOPE_GAIN * np.abs(rough) / cells
    if frame := grid.frame:
        carried, turning = list(frame.carried), inverse(frame.at(t)[1])
        slopes[carried] = np.einsum("jip,jp->ip", turning, slopes[carried])
        doubts[carried] = np.einsum("jip,jp->ip", np.abs(turning), doubts[carried])
        for i, logarithm in zip(frame.carried, frame.logarithms, strict=True):
            slopes[i] /= x[i] - logarithm.wall if logarithm else 1
            doubts[i] /= np.abs(x[i] - logarithm.wall) if logarithm else 1
    return Sample(_interpolated(axes, widths, tables, indices, mixtures), np.abs(rough)), Sample(
        slopes, doubts
    )


class Marginal:
    """The density of the `held` states, from masses with the shape (tables, *nodes).

    Where a frame mixes other states into the held ones, the density is summed along the lines on which the
    held ones are constant. Each line is followed over the nodes of the axes that it crosses most squarely.
    """

    def __init__(self, grid: Grid, held: Sequence[int], masses: Array) -> None:
        self._grid = grid
        self._held = list(held)
        self._carried = carried = list(grid.frame.carried if grid.frame else ())
        self._rows = [row for row, i in enumerate(carried) if i in held]
        mixed = carried if self._rows and grid.frame and grid.frame.coupled else []
        self._kept = sorted({*held, *mixed})
        self._axes = [grid.axes[i] for i in self._kept]
        tables = masses.sum(axis=tuple(1 + i for i in range(len(grid.axes)) if i not in self._kept))
        self._tables, rougher = tables, tables
        for k, axis in (pair for pair in enumerate(self._axes) if pair[1].walled):
            self._tables = along(smoothing(axis, grid.scheme_name).dot, self._tables, 1 + k)
            rougher = along(smoothing(axis, grid.scheme_name, True).dot, rougher, 1 + k)
        # Beside a wall the polynomial's error does not fall evenly, so levels may agree by chance.
        self._wall_errors = np.abs(self._tables - rougher)

    def peaks(self, t: Array) -> Array:
        """Return the density in each table, at its time, where the law is densest on the nodes."""
        grid = self._grid
        densities = self._tables / math.prod(np.ix_(*(axis.widths for axis in self._axes)))
        top = np.unravel_index(densities.reshape(len(t), -1).argmax(axis=1), densities.shape[1:])
        z = [
            axis.nodes[top[self._kept.index(i)] if i in self._kept else [0]]
            for i, axis in enumerate(grid.axes)
        ]
        x = grid.frame.to_states(t, z) if grid.frame else z
        return self.at(np.eye(len(t)), t, np.array([x[i] for i in self._held])).values

    def at(self, mixtures: Array, t: Array, x: Array) -> Sample:
        """Return the density at some points, whose held states are the rows of x."""
        crossed = math.prod(axis.points for axis in self._axes) ** (1 - len(self._held) / len(self._kept))
        parts = np.array_split(np.arange(len(t)), min(len(t), math.ceil(8 * len(t) * crossed / CHUNK)))
        found = [self._at(mixtures[part], t[part], x[:, part]) for part in parts]
        return Sample(*map(np.concatenate, zip(*found, strict=True)))

    def _at(self, mixtures: Array, t: Array, x: Array) -> Sample:
        grid, frame = self._grid, self._grid.frame
        states: list[Any] = [
            x[self._held.index(i)] if i in self._held else None for i in range(len(grid.axes))
        ]
        if not (frame and self._rows):
            return self._on_lines(mixtures, {i: states[i][:, None] for i in self._held}, [])
        states = nearest_turn(grid, t, states)
        centre, spread = frame.at(t)
        pivots, crossed = self._pivots(spread[..., len(t) // 2])
        turning = inverse(spread[np.ix_(self._rows, pivots)])
        lines = [line.ravel() for line in np.meshgrid(*(grid.axes[self._carried[j]].nodes for j in crossed))]
        y = np.zeros((len(self._rows), len(t), len(lines[0]) if lines else 1))
        turns: list[list[float]] = []
        for own, row in zip(y, self._rows, strict=True):
            i, logarithm = self._carried[row], frame.logarithms[row]
            own += ((logarithm.of(states[i]) if logarithm else states[i]) - centre[row])[:, None]
            own -= sum(np.outer(spread[row, j], line) for j, line in zip(crossed, lines, strict=True))
            length = frame.states[i].length
            turns.append([-length, 0, length] if frame.states[i].periodic else [0])
        z = {i: states[i][:, None] for i in self._held}
        z |= {self._carried[j]: line for j, line in zip(crossed, lines, strict=True)}
        total = np.zeros((2, len(t)))
        for turn in itertools.product(*turns):
            solved = np.einsum("jip,ipl->jpl", turning, y + np.reshape(turn, (-1, 1, 1)))
            z |= {self._carried[j]: row for j, row in zip(pivots, solved, strict=True)}
            total += self._on_lines(mixtures, z, [self._carried[j] for j in crossed])
        volumes = frame.distances(states, self._held) / np.abs(np.linalg.det(np.moveaxis(turning, -1, 0)))
        return Sample(*np.divide(total, volumes, out=np.zeros_like(total), where=volumes > 0))

    def _pivots(self, spread: Array) -> tuple[list[int], list[int]]:
        """Return the frame's coordinates that are solved for on a line, and those whose nodes it crosses."""
        among = [j for j, i in enumerate(self._carried) if i in self._kept]
        per_cell = spread[self._rows] * [self._grid.axes[i].step for i in self._carried]
        choices = itertools.combinations(among, len(self._rows))
        pivots = max(choices, key=lambda chosen: abs(np.linalg.det(per_cell[:, chosen])))
        return list(pivots), [j for j in among if j not in pivots]

    def _on_lines(self, mixtures: Array, z: dict[int, Array], crossed: Sequence[int]) -> Sample:
        """Return the sum along each line, for coordinates that broadcast to the shape (points, places)."""
        axes, count = self._axes, len(mixtures)
        indices = _indices(axes, [z[i] for i in self._kept])
        mixtures = np.repeat(mixtures, len(indices) // count, axis=0)
        between = [k for k, i in enumerate(self._kept) if i not in crossed]
        cells = math.prod(axes[k].width_at(axes[k].position(indices[:, k])) for k in between)

        def summed(tables: Array, width: int, weights: Array) -> Array:
            widths = [width if k in between else 1 for k in range(len(axes))]
            return (
                (_interpolated(axes, widths, tables, indices, weights) / cells).reshape(count, -1).sum(axis=1)
            )

        rough = summed(_roughness(axes, self._tables, between) + self._wall_errors, 2, np.abs(mixtures))
        return Sample(summed(self._tables, max(2 * self._grid.scheme.reach, 4), mixtures), np.abs(rough))
