"""Mass that comes back from a wall, stated for the backward function: p(wall) = p(reset).

Masses then move by the transpose. A refractory time tau is a line 0 <= s <= tau behind each node of the wall,
on which L p = dp/ds and p(tau) = p(reset). It is collocated at Radau's points, which is stable at any order.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.core.states import Wall
from fpsolver.expressions.numeric import values
from fpsolver.pde.space.grid import Grid


def kron(factors: Any) -> Any:
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)


@functools.cache
def _radau_derivative(count: int) -> Array:
    """d/ds at the left Radau points of [0, 1], from the values there and, last, at 1."""
    # The roots are real, but NumPy may return them as complex numbers.
    roots = np.polynomial.legendre.legroots([*[0] * (count - 1), 1, 1]).real
    points = np.append((roots + 1) / 2, 1)
    gaps = points[:, None] - points + np.eye(count + 1)
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return (matrix - np.diag(matrix.sum(axis=1)))[:count]


class Resets:
    """Sparse matrices whose columns are the `unknowns` of the grid.

    entries:  for each wall, the value of p at each of its nodes
    ghosts:   what those add to the nodes and ghosts, in C order
    waiting:  the rows of L for the queue
    landing:  the value that a function of the states has for the mass in the queue: that at its reset
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.entries = grid, dict[Wall, Any]()
        self.fastest = 0.0  # a bound on the eigenvalues of the queue
        if not grid.resets:
            return
        count, first = len(grid.unknowns), math.prod(grid.shape)
        ghosts, waiting, landing = (
            [],
            [scipy.sparse.csr_array((0, count))],
            [scipy.sparse.csr_array((0, count))],
        )
        for wall in grid.resets:
            self.entries[wall] = at_reset = self._interpolation(wall, grid.scheme.reach)
            if waits := grid.waits(wall):
                lines, slope = at_reset.shape[0], _radau_derivative(waits) / wall.refractory
                own = scipy.sparse.eye_array(lines * waits, count, k=first, format="csr")
                within = kron([scipy.sparse.eye_array(lines), slope[:, :-1]])
                waiting.append(within @ own + kron([at_reset, slope[:, -1:]]))
                landing.append(kron([at_reset, np.ones((waits, 1))]))
                self.entries[wall], first = own[::waits], first + lines * waits
                self.fastest = max(self.fastest, float(np.abs(np.linalg.eigvals(slope[:, :-1])).max()))
            beside = scipy.sparse.csr_array(grid.missing(wall)[:, None])
            spread = kron(beside if i == wall.axis else e for i, e in enumerate(grid.extensions))
            ghosts.append(spread @ self.entries[wall])
        self.ghosts = sum(ghosts[1:], ghosts[0])
        self.waiting, self.landing = (scipy.sparse.vstack(rows, format="csr") for rows in (waiting, landing))

    def _interpolation(self, wall: Wall, reach: int) -> Any:
        assert wall.reset is not None
        grid = self.grid
        nodes = np.ix_(*(axis.nodes[: 1 if i == wall.axis else None] for i, axis in enumerate(grid.axes)))
        targets = values(wall.reset, [Symbol(axis.name) for axis in grid.axes], *nodes).reshape(
            len(nodes), -1
        )
        lines = targets.shape[1]
        shares, places = np.ones((lines, 1)), np.zeros((lines, 1), int)
        for axis, x in zip(grid.axes, targets, strict=True):
            weights, rows = axis.interpolation(axis.index(x), reach, ghosts=reach * axis.periodic)
            shares = (shares[:, :, None] * weights[:, None]).reshape(lines, -1)
            places = (places[:, :, None] * axis.points + rows[:, None] % axis.points).reshape(lines, -1)
        starts = np.arange(lines + 1) * shares.shape[1]
        return scipy.sparse.csr_array((shares.ravel(), places.ravel(), starts), (lines, len(grid.unknowns)))

    def lifted(self, function: Any) -> Array:
        """A flat vector of the values on the nodes, which the queue has too."""
        grid = self.grid
        flat = grid.field(function)
        if grid.queue.stop > grid.queue.start:
            flat[grid.queue] = self.landing @ flat[grid.unknowns]
        return flat

    @functools.cached_property
    def _linear_landing(self) -> Any:
        waiting = (wall for wall in self.grid.resets if wall.refractory)
        rows = [kron([self._interpolation(w, 1), np.ones((self.grid.waits(w), 1))]) for w in waiting]
        return scipy.sparse.vstack(rows, format="csr")

    def landed(self, mu: Array, *, keep_moments: bool = False) -> Array:
        """The masses on the nodes, with those that wait counted at their reset.

        They are an atom there. To `keep_moments` it is spread with ripples, and else over the nearest nodes.
        """
        grid = self.grid
        if grid.queue.stop == grid.queue.start:
            return grid.inner(mu)
        landing = self.landing if keep_moments else self._linear_landing
        return grid.inner(mu) + (landing.T @ mu[grid.queue])[: math.prod(grid.shape)].reshape(grid.shape)
