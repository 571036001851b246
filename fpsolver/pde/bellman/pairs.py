"""A kernel K(x, x') on a lattice: the matrix from the masses to its mean over the partner, at each node."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array, Indices
from fpsolver.budget import Budget
from fpsolver.core.coupling import partner
from fpsolver.core.crowds import between
from fpsolver.expressions.functions import TIME
from fpsolver.pde.bellman.lattice import Lattice, Stencil
from fpsolver.pde.bellman.question import Question

# By the number of states that a kernel holds of the partner: its points in each half of a cell.
_HALF_CELL_POINTS = {1: 4, 2: 1, 3: 1}
# The work of one value of a kernel, and of one entry in a product with the masses.
_VALUE_WORK, _ENTRY_WORK = 20, 0.2


def cell_points(lattice: Lattice, held: Sequence[int], nodes: Indices) -> Iterator[tuple[Array, Array]]:
    """Yield points within the cells of some nodes, along the `held` states, and the share of each."""
    count = _HALF_CELL_POINTS.get(len(held), 1)
    rows = len(Stencil._fields)
    along = [Stencil._make(lattice.geometry[i * rows : (i + 1) * rows, nodes]) for i in held]
    for places in itertools.product((np.arange(-count, count) + 0.5) / (2 * count), repeat=len(held)):
        x, shares = lattice.coordinates[:, nodes], np.ones(len(nodes))
        for i, place, own in zip(held, places, along, strict=True):
            gap, width = own.above if place > 0 else own.below, own.below + own.above
            x[i] += place * gap
            shares *= np.where(width > 0, gap / np.where(width > 0, width, 1), 0.5) / count
        yield x, shares


class LatticePairs:
    """Masses and fields have the shape (times, nodes). Nodes that are alike to the kernel share a row."""

    def __init__(self, question: Question, lattice: Lattice, budget: Budget, kernel: Expr) -> None:
        self._question = question
        self._lattice = lattice
        self._budget = budget
        self._kernel = kernel
        symbols = question.posed.symbols
        self._held = [i for i, x in enumerate(symbols) if kernel.has(partner(x))]
        self._own, self._rows = self._distinct([i for i, x in enumerate(symbols) if kernel.has(x)])
        self._others, self._columns = self._distinct(self._held)
        self._moves = question.moves or kernel.has(TIME)
        self._matrix = functools.lru_cache(maxsize=1)(self._new_matrix)

    def _distinct(self, held: list[int]) -> tuple[Indices, Indices]:
        """Return one node for each value of some states, and the number of each node's value."""
        _, first, numbers = np.unique(
            self._lattice.coordinates[held], axis=1, return_index=True, return_inverse=True
        )
        return first, numbers.ravel()

    def _new_matrix(self, t: float) -> Array:
        question, entries = self._question, len(self._own) * len(self._others)
        self._budget.hold(4.0 * entries)
        x = question.to_states(t, self._lattice.coordinates[:, self._own])[..., None]
        matrix = np.zeros((len(self._own), len(self._others)))
        for points, shares in cell_points(self._lattice, self._held, self._others):
            self._budget.spend(_VALUE_WORK * entries)
            matrix += shares * between(question.posed, [self._kernel], t, x, question.to_states(t, points))[0]
        return matrix

    def _product(self, table: Array, t: Array, *, transposed: bool) -> Array:
        summed, spread = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        self._budget.spent += _ENTRY_WORK * len(t) * len(self._own) * len(self._others)
        rows = np.array([np.bincount(summed, row) for row in table])
        groups = [(rows[k : k + 1], own) for k, own in enumerate(t)] if self._moves else [(rows, 0.0)]
        products = [own @ (self._matrix(at) if transposed else self._matrix(at).T) for own, at in groups]
        return np.vstack(products)[:, spread]

    def field(self, masses: Array, t: Array) -> Array:
        return self._product(masses, t, transposed=False)

    def pullback(self, weights: Array, t: Array) -> Array:
        """Return the derivative of sum(weights * field) in the masses."""
        return self._product(weights, t, transposed=True)

    def mean(self, masses: Array, t: Array) -> tuple[Array, Array]:
        """Return the mean over both members at each time, and its derivative in the masses."""
        field = self.field(masses, t)
        return (field * masses).sum(axis=1), field + self.pullback(masses, t)
