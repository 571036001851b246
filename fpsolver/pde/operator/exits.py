"""The exits on a grid, and for the pilot that places it. All that they know of exits is here.

They are stated for the backward function p, and masses move by the transpose.

- An exit at a rate k adds -k p to L p.
- At a wall, p is zero if the mass is lost, and p(destination) if it comes back.
- A delay tau is a queue 0 <= s <= tau behind each node of the wall, on which L p = dp/ds and
  p(tau) = p(destination). It is collocated at Radau's points, which is stable at any order.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from sympy import Expr

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ZERO, Node
from fpsolver.core.system import System
from fpsolver.core.terms import Exit, Wall
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.pde.operator.coefficients import Coefficients
from fpsolver.pde.operator.kernels import CROSS, DRIFT
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import coefficient_values, kron
from fpsolver.pde.space.start import folded
from fpsolver.pde.space.stencils import DAMPING, FIRST, SECOND

# A particle of the pilot goes on from its destination by at most this share of the way back to the wall.
_MOST_CARRIED_ON = 0.1


class GridExits:
    """The exits of a system on its `grid`, which is the given one with room for the queues.

    Mass that comes back needs sparse matrices, whose columns are the `unknowns` of the grid:

    ghosts:     what the values on the walls add to the nodes and ghosts, in C order; or None
    transfers:  the part of L that is no stencil, such as the rows of the queues; or None
    fastest:    a bound on the eigenvalues of the transfers
    """

    def __init__(self, system: System, grid: Grid) -> None:
        self.system = system
        self._queued = [(exit, exit.wall) for exit in system.exits if exit.wall and exit.delay]
        self.grid = (
            replace(grid, queues=tuple(wall.axis for _, wall in self._queued)) if self._queued else grid
        )
        self.ghosts: Any = None
        self.transfers: Any = None
        self.fastest = 0.0
        # For each wall that returns its mass, this gives the value of p on each of its nodes.
        self._on_wall: dict[Exit, Any] = {}
        queue_start = math.prod(grid.shape)
        for exit in (exit for exit in system.exits if exit.destination is not None):
            assert exit.wall, "no key of a problem gives a destination to an exit at a rate"
            queue_start += self._add_return(exit, exit.wall, queue_start)

    def _add_return(self, exit: Exit, wall: Wall, queue_start: int) -> int:
        """Add a wall that returns its mass to the sparse matrices, and return the length of its queue."""
        grid = self.grid
        on_wall = self._at_destination(exit, grid.scheme.reach)
        length = on_wall.shape[0] * grid.waits(wall.axis) if exit.delay else 0
        if exit.delay:
            slope = _radau_derivative(grid.waits(wall.axis)) / exit.delay
            queue = scipy.sparse.eye_array(length, len(grid.unknowns), k=queue_start, format="csr")
            within = kron([scipy.sparse.eye_array(on_wall.shape[0]), slope[:, :-1]])
            self._add_transfers(queue.T @ (within @ queue + kron([on_wall, slope[:, -1:]])))
            self.fastest = max(self.fastest, float(np.abs(np.linalg.eigvals(slope[:, :-1])).max()))
            on_wall = queue[:: grid.waits(wall.axis)]
        beside = scipy.sparse.csr_array(grid.missing(wall)[:, None])
        ghosts = kron(beside if i == wall.axis else own for i, own in enumerate(grid.extensions)) @ on_wall
        self.ghosts = ghosts if self.ghosts is None else self.ghosts + ghosts
        self._on_wall[exit] = on_wall
        return length

    def _add_transfers(self, matrix: Any) -> None:
        self.transfers = matrix if self.transfers is None else self.transfers + matrix

    def _at_destination(self, exit: Exit, reach: int) -> Any:
        """Return the matrix that interpolates p at the destination of each node from which the exit is
        taken."""
        grid = self.grid
        assert exit.destination is not None and grid.frame is None
        lines = [
            axis.nodes[: 1 if exit.wall and exit.wall.axis == i else None] for i, axis in enumerate(grid.axes)
        ]
        targets = values(exit.destination, self.system.symbols, *np.ix_(*lines)).reshape(len(lines), -1)
        count = targets.shape[1]
        shares = np.ones((count, 1))
        places = np.zeros((count, 1), int)
        for axis, x in zip(grid.axes, targets, strict=True):
            weights, rows = axis.interpolation(axis.index(x), reach, ghosts=reach * axis.periodic)
            shares = (shares[:, :, None] * weights[:, None]).reshape(count, -1)
            places = (places[:, :, None] * axis.points + rows[:, None] % axis.points).reshape(count, -1)
        starts = np.arange(count + 1) * shares.shape[1]
        return scipy.sparse.csr_array((shares.ravel(), places.ravel(), starts), (count, len(grid.unknowns)))

    def _landing(self, reach: int) -> Any:
        """Return the matrix that gives each place in the queues the value of a function at its
        destination."""
        rows = [
            kron([self._at_destination(exit, reach), np.ones((self.grid.waits(wall.axis), 1))])
            for exit, wall in self._queued
        ]
        return scipy.sparse.vstack(rows, format="csr")

    @cached_property
    def _accurate_landing(self) -> Any:
        return self._landing(self.grid.scheme.reach)

    @cached_property
    def _linear_landing(self) -> Any:
        return self._landing(1)

    def lifted(self, on_nodes: Any) -> Array:
        """Return a function on the nodes as a flat vector. Mass in a queue counts as lying at its
        destination.
        """
        flat = self.grid.field(on_nodes)
        if self._queued:
            flat[self.grid.queue] = self._accurate_landing @ flat[self.grid.unknowns]
        return flat

    def landed(self, mu: Array, *, keep_moments: bool = False) -> Array:
        """Return the masses on the nodes, with those in the queues moved to their destinations.

        They are an atom there. It goes to the nearest nodes, or to `keep_moments`, to eight with mixed signs.
        """
        grid = self.grid
        if not self._queued:
            return grid.inner(mu)
        landing = self._accurate_landing if keep_moments else self._linear_landing
        return grid.inner(mu) + (landing.T @ mu[grid.queue])[: math.prod(grid.shape)].reshape(grid.shape)

    def on_nodes(self, rows: Array) -> Array:
        """Return what `landed` does to keep moments, for each row: the shape is (rows, *nodes)."""
        grid = self.grid
        count = math.prod(grid.shape)
        masses = rows[:, grid.unknowns[:count]]
        if self._queued:
            masses += (self._accurate_landing.T @ rows[:, grid.queue].T)[:count].T
        return masses.reshape(-1, *grid.shape)

    def as_rows(self, table: Array) -> Array:
        """Return what `lifted` does, for each function of a table of the shape (rows, *nodes)."""
        grid = self.grid
        rows = aligned_zeros(len(table), grid.size)
        rows[:, grid.unknowns[: math.prod(grid.shape)]] = table.reshape(len(table), -1)
        if self._queued:
            rows[:, grid.queue] = (self._accurate_landing @ rows[:, grid.unknowns].T).T
        return rows

    def started(self, padded: Array, nodes: Sequence[Array]) -> tuple[Array, Array]:
        """Return the flat masses of a start that is spread over nodes and ghosts, and what it adds to each
        tally.

        A start near a wall has some mass past it, which takes that exit at once. `nodes` are in the states.
        """
        system, grid = self.system, self.grid
        masses = grid.field(folded(grid, padded))
        tallied = np.zeros(len(system.tallies))
        for exit in system.exits:
            if exit.wall:
                taken = folded(grid, padded, exit.wall)
                price = system.evaluate([exit.price], 0.0, nodes, u=system.controls.guess[0])[0]
                tallied[system.tallies.index(exit)] = taken.sum()
                tallied[system.tallies.index(system.readings.running)] += (
                    (taken * price).mean(axis=exit.wall.axis).sum()
                )
                if exit.destination is not None:
                    masses[grid.unknowns] += self._on_wall[exit].T @ taken.ravel()
        return masses, tallied

    def loss(self, coefficients: Coefficients) -> Node:
        """Return k, the sum of the rates of the exits."""
        return coefficients.averaged(self.system.exit_rate, coefficient_values)

    def outflows(self, coefficients: Coefficients) -> tuple[dict[Exit, Node], Node]:
        """Return the rate at which the mass at each place takes each exit, and the rate at which it pays."""
        outflows = {}
        paying = ZERO
        for exit in self.system.exits:
            if exit.wall:
                outflows[exit] = self._through(exit.wall, coefficients)
                paying += self._paid_along(exit.wall, exit.price, coefficients)
            else:
                outflows[exit] = (
                    coefficients.averaged(exit.rate, coefficient_values) * coefficients.on_unknowns
                )
            paying += outflows[exit] * coefficients.averaged(exit.price)
        return outflows, paying

    def _through(self, wall: Wall, coefficients: Coefficients) -> Node:
        """Return what the stencils take of a value of one on the wall, which is the flux through it."""
        outflow = ZERO
        for term, c in coefficients.stencils.items():
            if term.kind == CROSS and wall.axis in (term.axis, term.other):
                # Two walls share the ghosts of their corner.
                walls = [exit.wall for exit in self.system.exits if exit.wall]
                corners = (w for w in walls if w.axis == term.axis + term.other - wall.axis)
                shared = graph.total(self._weights(other, FIRST, coefficients) for other in corners)
                outflow -= 0.5 * c * self._weights(wall, FIRST, coefficients) * shared
            elif term.kind == DRIFT and term.axis == wall.axis:
                damped = abs(c) * self._weights(wall, DAMPING, coefficients)
                outflow += c * self._weights(wall, FIRST, coefficients) + damped
            elif term.axis == wall.axis:
                outflow += c * self._weights(wall, SECOND, coefficients)
        return outflow

    def _paid_along(self, wall: Wall, price: Expr, coefficients: Coefficients) -> Node:
        """Return what correlated noise adds to the payment, by the slope of the price along the wall."""
        paying = ZERO
        for term, c in coefficients.stencils.items():
            if term.kind == CROSS and wall.axis in (term.axis, term.other) and not self.grid.frame:
                j = term.axis + term.other - wall.axis
                slope = coefficients.averaged(price.diff(self.system.symbols[j])) / coefficients.per_index[j]
                paying += c * self._weights(wall, FIRST, coefficients) * slope
        return paying

    def _weights(self, wall: Wall, row: int, coefficients: Coefficients) -> Node:
        """Return the weight that one of the scheme's stencils gives to the value on a wall, at each node."""
        grid = self.grid
        weights = np.correlate(grid.missing(wall), grid.scheme.band(row), "valid")
        return coefficients.leaf((wall, row), lambda: grid.field(grid.along(wall.axis, weights)))


def crossings(system: System, after: Sequence[Node], t: Node) -> list[Node]:
    """Return, for each exit, whether a particle of the pilot has taken it, if it is at `after` at t.

    Killing takes none, because it brings no mass to a place that it would not reach without.
    """
    convert = graph.converter({TIME: t})
    taken = []
    for exit in system.exits:
        assert exit.wall or exit.destination is None, "the box would miss its destination"
        if wall := exit.wall:
            place = convert(system.states[wall.axis].wall(wall.side))
            taken.append(graph.step(wall.inward * (place - after[wall.axis])))
        else:
            taken.append(ZERO)
    return taken


def take_exits(system: System, before: Array, after: Array, crossed: Any) -> Any:
    """Put the pilot's particles that have `crossed` at their destinations, and return which are lost
    instead."""
    lost = np.zeros(after.shape[1], bool)
    for exit, gone in zip(system.exits, crossed, strict=True):
        if exit.destination is None:
            lost |= gone
            continue
        assert exit.wall is not None
        i, side = exit.wall
        landed = values(exit.destination, system.symbols, *before[:, gone])
        # They go on by as much as the wall has mirrored them, or they would look like a narrow peak.
        wall = system.states[i].ends[side]
        furthest = _MOST_CARRIED_ON * np.abs(wall - landed[i])
        landed[i] += np.clip(wall - after[i, gone], -furthest, furthest)
        after[:, gone] = landed
    return lost


@functools.cache
def _radau_derivative(count: int) -> Array:
    """Return the matrix of d/ds at the left Radau points of [0, 1], from the values there and, last, at 1."""
    # The roots are real, but NumPy may return them as complex numbers.
    roots = np.polynomial.legendre.legroots([*[0] * (count - 1), 1, 1]).real
    points = np.append((roots + 1) / 2, 1)
    gaps = points[:, None] - points + np.eye(count + 1)
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return (matrix - np.diag(matrix.sum(axis=1)))[:count]
