"""The nodes of a chain: a product of axes with nodes on the walls, and then the places where mass waits."""

import functools
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array, Indices
from fpsolver.core import laws
from fpsolver.core.density import JointDensity
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import TIME, Foreign, Rough
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman.linear import OFFSETS, Links

# The rate of an exit that is taken at once: on an absorbing wall, and on stopping.
AT_ONCE = 1e40
# A rough feature is averaged over so many points in each half of a cell, by the number of states.
_SUBCELLS = {1: 8, 2: 3, 3: 1}
# An initial law is integrated on at least so many pieces, by a rule of so many points.
_START_PIECES, _GAUSS_POINTS = 36, 4
_SAMPLES_AT_ONCE = 20_000
# An axis is extended by gaps that grow by this factor, unless less than this share of a gap is missing.
_GAP_GROWTH, _SLIVER = 1.6, 1e-6


class Ticks(NamedTuple):
    """The nodes of one axis, both ends included. On a periodic one, the last is the first again."""

    nodes: Array
    ends: tuple[Boundary, Boundary]

    @property
    def periodic(self) -> bool:
        return self.ends[0] is Boundary.PERIODIC

    @property
    def distinct(self) -> Array:
        return self.nodes[:-1] if self.periodic else self.nodes

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The distance from each node to the one below and the one above, or zero at an end."""
        gaps = np.diff(self.nodes)
        return (np.roll(gaps, 1), gaps) if self.periodic else (np.append(0, gaps), np.append(gaps, 0))

    @property
    def widths(self) -> Array:
        return np.add(*self.gaps) / 2

    def extended(self, wider: "Ticks") -> "Ticks":
        """Return the same nodes, and more beyond each end as far as a wider axis goes.

        The gaps grow by a factor from node to node, until they are those of the wider axis.
        """
        gaps = np.diff(wider.nodes)
        sides: list[list[float]] = [[], []]
        for side, more in enumerate(sides):
            end, outward = wider.nodes[-side], 2 * side - 1
            x, gap = self.nodes[-side], np.diff(self.nodes)[-side]
            while (left := outward * (end - x)) > _SLIVER * gap:
                gap = min(_GAP_GROWTH * gap, gaps[np.searchsorted(wider.nodes[1:-1], x + outward * gap / 2)])
                more.append(x := x + outward * gap if left > 1.5 * gap else end)
        lower, upper = (
            new if more else old for new, old, more in zip(wider.ends, self.ends, sides, strict=True)
        )
        return Ticks(np.concatenate([sides[0][::-1], self.nodes, sides[1]]), (lower, upper))

    def interpolation(self, x: Array, points: int = 4) -> tuple[Indices, Array]:
        """Return the nodes around each x and Lagrange's weights, both of the shape (len(x), points)."""
        nodes = self.nodes
        x = nodes[0] + np.mod(x - nodes[0], np.ptp(nodes)) if self.periodic else np.clip(x, *nodes[[0, -1]])
        first = np.clip(np.searchsorted(nodes, x) - points // 2, 0, len(nodes) - points)
        around = first[:, None] + np.arange(points)
        at = nodes[around].T
        weights = [
            math.prod((x - at[j]) / (at[k] - at[j]) for j in range(points) if j != k) for k in range(points)
        ]
        return around % len(self.distinct), np.stack(weights, axis=1)

    def interpolated(self, table: Array, x: Array, axis: int, points: int = 4) -> Array:
        """Return a table with one of its dimensions at the places x."""
        around, weights = self.interpolation(x, points)
        return np.moveaxis((np.moveaxis(table, axis, -1)[..., around] * weights).sum(axis=-1), -1, axis)

    def deposit(self, x: Array, masses: Array) -> Array:
        """Return the masses at x on the nodes, along the first dimension. Their low moments stay the same."""
        around, weights = self.interpolation(x)
        deposited = np.zeros((len(self.distinct), *masses.shape[1:]))
        for nodes, shares in zip(around.T, weights.T, strict=True):
            np.add.at(deposited, nodes, (masses.T * shares).T)
        return deposited


class Stencil(NamedTuple):
    """The rows of the geometry that belong to one axis. Weights apply to differences from the node's own p.

    slope, bend:  the weights of the central first and second derivative, for the neighbours below and above
    up, down:     the weights that make an upwind slope of third order, for the neighbours -1, 1 and 2, or 1,
                  -1 and -2
    inner:        one where there is room for those
    interior:     one where there are neighbours on both sides
    outward:      -1 and 1 on the lower and the upper edge of a box, where that is no wall
    """

    x: Any
    below: Any
    above: Any
    slope_below: Any
    slope_above: Any
    bend_below: Any
    bend_above: Any
    up_behind: Any
    up_near: Any
    up_far: Any
    down_behind: Any
    down_near: Any
    down_far: Any
    inner: Any
    interior: Any
    outward: Any


def _stencil(ticks: Ticks) -> Stencil:
    below, above = ticks.gaps
    interior = (below * above > 0) * 1.0
    # At an end the slope is zero, as if a mirror stood there. On an absorbing wall nothing moves.
    moves = np.ones_like(below)
    outward = np.zeros_like(below)
    for side, end in enumerate(ticks.ends):
        moves[-side] = end is not Boundary.ABSORBING
        outward[-side] = (2 * side - 1) * (end is Boundary.OPEN)
    with np.errstate(divide="ignore", invalid="ignore"):
        down, up = (np.where(gap > 0, 2 * moves / (gap * (below + above)), 0) for gap in (below, above))
    inner = interior * np.roll(interior, 1) * np.roll(interior, -1)

    def towards(shift: int, ahead: Array, behind: Array, gap_ahead: Array, gap_behind: Array) -> list[Array]:
        """Return the weights of the change in the second derivative to the next node, times about a third."""
        share = inner * gap_behind / (below + above + np.roll(gap_ahead, shift))
        far = np.roll(ahead, shift)
        return [-share * behind, -share * (far + np.roll(behind, shift) + ahead), share * far]

    rows = (
        ticks.distinct,
        below,
        above,
        -down * above / 2,
        up * below / 2,
        down,
        up,
        *towards(-1, up, down, above, below),
        *towards(1, down, up, below, above),
        inner,
        interior,
        outward,
    )
    return Stencil._make(rows)


def planes(system: System) -> list[tuple[int, int]]:
    """Return the pairs of states whose noises are correlated."""
    pairs = itertools.combinations(range(len(system.states)), 2)
    return [pair for pair in pairs if system.diffusion[pair] != 0]


CORNERS = list(itertools.product((-1, 1), repeat=2))


class Lattice:
    """Vectors over its nodes have those of the product first, in C order, and then those that wait.

    Mass that waits for its reset passes so many `waits`, which lie at its destination.
    """

    def __init__(self, system: System, axes: Sequence[Ticks], waits: int) -> None:
        self.system = system
        self.axes = tuple(axes)
        self.shape = tuple(len(ticks.distinct) for ticks in axes)
        self.inside = math.prod(self.shape)
        self._index = np.arange(self.inside).reshape(self.shape)
        self._waits = waits
        self.coordinates = np.array(np.broadcast_arrays(*np.ix_(*(each.distinct for each in axes))))
        self.coordinates = self.coordinates.reshape(len(axes), -1)
        self.walls = {exit: self._on_wall(exit) for exit in system.exits if exit.wall}
        self._jumps: list[tuple[Indices, Indices, Array]] = []
        self._queue_rates = [np.zeros(self.inside)]
        for exit, nodes in self.walls.items():
            if exit.destination and len(nodes):
                self._link(exit, nodes)
        self.size = self.coordinates.shape[1]

    def _on_wall(self, exit: Exit) -> Indices:
        assert exit.wall
        axis, side = exit.wall
        reached = self.axes[axis].ends[side] is Boundary.ABSORBING
        return self._index.take(-side, axis).ravel() if reached else np.empty(0, int)

    def _link(self, exit: Exit, nodes: Indices) -> None:
        """Add the jumps from a wall to its destination, through a queue if there is a delay.

        A queue is an axis of its own, along which mass flows by upwind differences of second order.
        """
        assert exit.destination
        destination = values(exit.destination, self.system.symbols, *self.coordinates[:, nodes])
        count = self._waits if exit.delay else 0
        waiting = self.coordinates.shape[1] + np.arange(count * len(nodes)).reshape(count, len(nodes))
        self.coordinates = np.hstack([self.coordinates, *[destination] * count])
        onward = [(row[:, None], np.ones((len(row), 1))) for row in waiting] + [
            self.interpolation(destination)
        ]

        def jump(sources: Indices, place: int, rate: float) -> None:
            targets, shares = onward[place]
            self._jumps.append((np.repeat(sources, targets.shape[1]), targets.ravel(), rate * shares.ravel()))

        jump(nodes, 0, AT_ONCE)
        for place, row in enumerate(waiting):
            weights = np.array([2, -0.5] if place < count - 1 else [1]) * count / exit.delay
            for ahead, rate in enumerate(weights, 1):
                jump(row, place + ahead, rate)
            self._queue_rates.append(np.full(len(row), weights.sum()))

    @cached_property
    def links(self) -> Links:
        if not self._jumps:
            return Links(np.zeros(1, int), np.zeros(0, int), np.zeros(0))
        sources, targets, rates = map(np.concatenate, zip(*self._jumps, strict=True))
        order = np.argsort(sources, kind="stable")
        return Links(np.searchsorted(sources[order], np.arange(self.size + 1)), targets[order], rates[order])

    @cached_property
    def neighbours(self) -> Indices:
        """The neighbours along each axis, and at the corners of each plane. A missing one is the node."""

        def shifted(index: Indices, axis: int, offset: int) -> Indices:
            own = np.arange(self.shape[axis])
            moved = (own + offset) % len(own)
            return index.take(
                moved if self.axes[axis].periodic else np.where(moved == own + offset, moved, own), axis
            )

        rows = [shifted(self._index, axis, offset) for axis in range(len(self.axes)) for offset in OFFSETS]
        rows += [
            shifted(shifted(self._index, i, a), j, b) for i, j in planes(self.system) for a, b in CORNERS
        ]
        table = np.tile(np.arange(self.size), (len(rows), 1))
        table[:, : self.inside] = np.reshape(rows, (len(rows), -1))
        return table

    @cached_property
    def geometry(self) -> Array:
        """The `Stencil` of each axis, the rate of leaving a queue, and a row for each absorbing wall."""
        each = len(Stencil._fields)
        table = np.zeros((each * len(self.axes) + 1 + len(self.walls), self.size))
        for i, ticks in enumerate(self.axes):
            along = [-1 if j == i else 1 for j in range(len(self.axes))]
            spread = np.broadcast_to(np.reshape(_stencil(ticks), (each, *along)), (each, *self.shape))
            table[i * each : (i + 1) * each, : self.inside] = spread.reshape(each, -1)
            table[i * each] = self.coordinates[i]
        table[each * len(self.axes)] = np.concatenate(self._queue_rates)
        for row, nodes in zip(table[each * len(self.axes) + 1 :], self.walls.values(), strict=True):
            row[nodes] = 1
        return table

    def interpolation(self, x: Array, points: int = 4) -> tuple[Indices, Array]:
        """Return the nodes around each column of x, and their weights, with a row for each column."""
        nodes = np.zeros((x.shape[1], 1), int)
        shares = np.ones((x.shape[1], 1))
        for ticks, row, count in zip(self.axes, x, self.shape, strict=True):
            around, weights = ticks.interpolation(row, points)
            nodes = (nodes[:, :, None] * count + around[:, None]).reshape(len(row), -1)
            shares = (shares[:, :, None] * weights[:, None]).reshape(len(row), -1)
        return nodes, shares

    def deposit(self, x: Array, masses: Array, points: int = 4) -> Array:
        """Return the masses at the columns of x on the nodes."""
        nodes, shares = self.interpolation(x, points)
        return np.bincount(nodes.ravel(), (masses[:, None] * shares).ravel(), self.size).astype(float)

    def resampled(self, other: "Lattice", vectors: Array) -> Array:
        """Return some vectors over another lattice on this one's nodes."""
        table = other.shaped(vectors)
        for axis, (theirs, own) in enumerate(zip(other.axes, self.axes, strict=True), 1):
            table = theirs.interpolated(table, own.distinct, axis)
        around, weights = (
            other.interpolation(self.coordinates[:, self.inside :])
            if self.size > self.inside
            else (np.zeros((0, 1), int), 0)
        )
        return np.hstack(
            [table.reshape(len(vectors), -1), (vectors[:, around] * weights).sum(axis=-1)]
        ).copy()

    def landed(self, masses: Array) -> Array:
        """Return the masses in the shape of the product, with those that wait at their destination."""
        if self.size > self.inside:
            masses = masses + self.deposit(self.coordinates[:, self.inside :], masses[self.inside :], 2)
        return self.shaped(masses)

    def shaped(self, vectors: Array) -> Array:
        return vectors[..., : self.inside].reshape(*vectors.shape[:-1], *self.shape)

    @cached_property
    def start(self) -> Array:
        """The initial law."""
        initial = self.system.initial
        masses = np.zeros(self.size)
        if isinstance(initial, laws.Samples):
            for part in np.array_split(
                initial.points, 1 + initial.points.shape[1] // _SAMPLES_AT_ONCE, axis=1
            ):
                masses += self.deposit(part, np.ones(part.shape[1]))
        elif isinstance(initial, JointDensity):
            points, weights = zip(*map(_quadrature, self.axes, initial.cuts), strict=True)
            joint = values([initial.expression], self.system.symbols, *np.ix_(*points))[0]
            joint = joint * math.prod(np.ix_(*weights))
            for ticks, x in zip(self.axes, points, strict=True):
                joint = np.moveaxis(ticks.deposit(x, joint), 0, -1)
            masses[: self.inside] = joint.ravel()
        else:
            factors = map(_law_masses, self.axes, initial.laws)
            masses[: self.inside] = functools.reduce(np.multiply.outer, factors).ravel()
        return masses / masses.sum()

    def averaged(self, expression: Expr, t: Array, held: Sequence[int]) -> Array:
        """Return an expression of the `held` states as its mean over each cell: the shape is (times, *nodes).

        It has no length along the other states.
        """
        count = _SUBCELLS[len(held)]
        rules = [
            _subcells(ticks, count) if i in held else (ticks.nodes[:1], np.ones(1))
            for i, ticks in enumerate(self.axes)
        ]
        points, weights = zip(*rules, strict=True)
        fine = values([expression], (TIME, *self.system.symbols), *np.ix_(t, *self.system.wrapped(points)))[0]
        cells = [n for i, size in enumerate(self.shape) for n in ((size, 2 * count) if i in held else (1, 1))]
        return (
            (fine * math.prod(np.ix_(*weights)))
            .reshape(len(t), *cells)
            .sum(axis=tuple(range(2, 1 + len(cells), 2)))
        )

    def features(self, expressions: Sequence[Expr], t: float) -> Array:
        """Return some expressions on the nodes. A rough one is averaged over each cell."""
        variables = (TIME, *self.system.symbols)
        table = values(expressions, variables, t, *self.coordinates)
        for row, expression in zip(table, expressions, strict=True):
            if expression.has(Rough, Foreign):
                row[: self.inside] = self.averaged(expression, np.array([t]), range(len(self.axes))).ravel()
        # No mass stays on an absorbing wall, where a feature need have no value.
        for nodes in self.walls.values():
            table[:, nodes] = np.nan_to_num(table[:, nodes], posinf=0, neginf=0)
        return table


def _subcells(ticks: Ticks, count: int) -> tuple[Array, Array]:
    """Return so many points in each half of each cell, and their shares of the cell."""
    below, above = ticks.gaps
    shares = (np.arange(count) + 0.5) / (2 * count)
    points = ticks.distinct[:, None] + np.hstack([np.outer(-below, shares), np.outer(above, shares)])
    weights = np.repeat(np.column_stack([below, above]) / (count * (below + above))[:, None], count, axis=1)
    return points.ravel(), weights.ravel()


def _quadrature(ticks: Ticks, cuts: Array) -> tuple[Array, Array]:
    edges = np.union1d(cuts, ticks.nodes[(ticks.nodes > cuts.min()) & (ticks.nodes < cuts.max())])
    points, weights = gauss(edges[:-1], edges[1:], _GAUSS_POINTS)
    return points.ravel(), weights.ravel()


def _law_masses(ticks: Ticks, law: laws.Law) -> Array:
    if law.lower == law.upper:
        return ticks.deposit(np.array([law.centre]), np.ones(1))
    x, weights = _quadrature(ticks, np.linspace(law.lower, law.upper, _START_PIECES + 1))
    return ticks.deposit(x, weights * law.density(x))
