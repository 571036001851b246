"""Masses and functions on a grid in a moving frame, as they are seen on one fixed grid of the states."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import along

# By the number of states: the nodes of each fixed axis.
_POINTS = {1: 400, 2: 160, 3: 48, 4: 20}
# Each cell of the frame is cut up, so that its mass lands smoothly, until there are about this many parts.
_PARTS = {1: 4e3, 2: 1.5e4, 3: 3e4, 4: 3e4}
# The fixed axes hold every node that has this share of the largest mass.
_NOTICEABLE = 1e-4


class Resampling:
    """`grid` holds the law at all the `times`. Without a frame it is the given one, and nothing changes.

    A `fineness` multiplies the nodes of the fixed axes.
    """

    def __init__(self, grid: Grid, times: Array, masses: Sequence[Array], fineness: float) -> None:
        self.grid = grid
        self._own = grid
        self._times = times
        self._masses = masses
        self._frame = grid.frame
        if self._frame is None:
            return
        count = len(grid.axes)
        points = round(fineness * _POINTS[count])
        ends = []
        for t, on_nodes in zip(times, masses, strict=True):
            held = np.nonzero(~(on_nodes < _NOTICEABLE * on_nodes.max()))
            x = np.array(
                self._frame.to_states(t, [axis.nodes[j] for axis, j in zip(grid.axes, held, strict=True)])
            )
            ends += [x.min(axis=1), x.max(axis=1)]
        spans = zip(self._frame.states, np.min(ends, axis=0), np.max(ends, axis=0), strict=True)
        self.grid = Grid(
            tuple(
                Axis(s.name, *s.ends, points, s.walls)
                if s.periodic
                else Axis(s.name, low, high, points, (Boundary.OPEN, Boundary.OPEN))
                for s, low, high in spans
            )
        )
        cuts = max(1, round(fineness * (_PARTS[count] / math.prod(grid.shape)) ** (1 / count)))
        indices = [(np.arange(cuts * n) + 0.5) / cuts - 0.5 for n in grid.shape]
        self._parts = np.ix_(*(axis.position(index) for axis, index in zip(grid.axes, indices, strict=True)))
        self._cutting = [_cubic(axis, index) / cuts for axis, index in zip(grid.axes, indices, strict=True)]

    def _landing(self, number: int) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the mass of each part, and along each fixed axis the node below it and the share of the one
        above.
        """
        assert self._frame is not None
        masses = self._masses[number]
        places = []
        for i, matrix in enumerate(self._cutting):
            masses = along(matrix.dot, masses, i)
        for axis, x in zip(
            self.grid.axes, self._frame.to_states(self._times[number], self._parts), strict=True
        ):
            index = np.broadcast_to(axis.index(x), masses.shape).ravel()
            index = index if axis.periodic else np.clip(index, 0, axis.points - 1)
            places.append((below := index.astype(int), index - below))
        return masses.ravel() * (self._masses[number].sum() / (masses.sum() or 1)), places

    def _deposited(self, masses: Array, places: list[tuple[Array, Array]]) -> Array:
        shape = self.grid.shape[: len(places)]
        total = np.zeros(math.prod(shape))
        for corner in itertools.product((0, 1), repeat=len(places)):
            nodes: Any = [below + up for (below, _), up in zip(places, corner, strict=True)]
            shares = math.prod(
                share if up else 1 - share for (_, share), up in zip(places, corner, strict=True)
            )
            total += np.bincount(np.ravel_multi_index(nodes, shape, "wrap"), masses * shares, total.size)
        return total.reshape(shape)

    def masses(self, number: int) -> Array:
        """Return the masses on the fixed grid at one of the times."""
        return self._deposited(*self._landing(number)) if self._frame else self._masses[number]

    def marginals(self, number: int) -> list[Array]:
        masses = self._masses[number]
        if self._frame is None:
            return [masses.sum(axis=tuple({*range(masses.ndim)} - {i})) for i in range(masses.ndim)]
        parts, places = self._landing(number)
        return [self._deposited(parts, [place]) for place in places]

    def function(self, t: float, on_nodes: Array) -> Array:
        """Return a function on the fixed grid. It is linear between the frame's nodes, and constant beyond
        them.
        """
        if self._frame is None:
            return on_nodes
        from fpsolver.compiled.interpolation import interpolate

        x = list(self.grid.nodes)
        centre = self._frame.motion(np.array([min(t, self._frame.knots[-1])])).centre[0]
        for row, i in enumerate(self._frame.carried):
            if (state := self._frame.states[i]).periodic:
                x[i] = x[i] + state.length * np.round((centre[row] - x[i]) / state.length)
        z = np.array([np.broadcast_to(row, self.grid.shape).ravel() for row in self._frame.from_states(t, x)])
        nodes = np.concatenate([axis.nodes for axis in self._own.axes])
        out = np.empty(z.shape[1])
        interpolate(
            on_nodes.ravel(), nodes, np.cumsum([0, *self._own.shape]), z, np.empty(len(z)), np.inf, out
        )
        return out.reshape(self.grid.shape)


def _cubic(axis: Axis, index: Array) -> Array:
    """Return the matrix of cubic interpolation from the nodes to some indices."""
    weights, nodes = axis.interpolation(index, 2, ghosts=2 * axis.periodic)
    matrix = np.zeros((len(index), axis.points))
    np.add.at(matrix, (np.arange(len(index))[:, None], nodes % axis.points), weights)
    return matrix
