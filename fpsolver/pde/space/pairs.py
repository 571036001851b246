"""A kernel K(x, x') on a grid: the matrix from the masses to its mean over the partner, at each node."""

import functools
import math
from dataclasses import replace

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.coupling import partner
from fpsolver.expressions.functions import TIME, number, switches
from fpsolver.pde.space.distances import Measurement
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.kernel_survey import KernelSurvey
from fpsolver.pde.space.projection import node_values, rough_axes

# Towards each node, the pieces of a quadrature shrink by this factor, so many times at most. Their error is
# the same on every grid, and at a larger factor it would matter.
_GRADING, _MOST_GRADES = 2.0, 22
# A pole is integrated with each of these numbers of grades. More would bring round-off.
_POLE_GRADES = 12, 14, 16
# A pole whose parts fall more slowly than this between those is not integrable, or barely. Parts under
# the second share of the matrix are noise.
_SLOWEST_RATIO, _ROUND_OFF = 0.95, 1e-8
# The work of one value of a kernel, and the values that each piece of a quadrature takes.
_VALUE_WORK, _PIECE_VALUES = 40, 5
# The work of one entry in a product with the masses.
_ENTRY_WORK = 0.5


class PairMatrix:
    """Masses have the shape of the grid. A field has no length along a state that its kernel does not hold.

    A kernel that holds one state of the partner is integrated within the cells, however narrow or sharp it
    is. With more, only its jumps and kinks are. It is `blind` if a part that is not integrated could hide
    between the nodes, as does one whose distance from the member varies.
    """

    def __init__(self, grid: Grid, kernel: Expr, budget: Budget) -> None:
        self._grid = grid
        self._kernel = kernel
        self._budget = budget
        self._symbols = [Symbol(axis.name) for axis in grid.axes]
        self._own = [i for i, x in enumerate(self._symbols) if kernel.has(x)]
        self._others = [i for i, x in enumerate(self._symbols) if kernel.has(partner(x))]
        self.shape, self._partner_shape = (
            tuple(n if i in held else 1 for i, n in enumerate(grid.shape))
            for held in (self._own, self._others)
        )
        self._moves = bool(grid.frame) or kernel.has(TIME)
        self._cached = functools.lru_cache(maxsize=3)(self._matrix)
        self._survey = KernelSurvey(self._in_coordinates(0.0), grid.axes, self._own, self._others)
        self.blind = self._survey.blind

    def at(self, t: float) -> Array:
        """Return the matrix, with a row for each node of a field."""
        return self._cached(t if self._moves else 0.0)

    def field(self, masses: Array, t: float) -> Array:
        return self._product(self.at(t), masses, self._others).reshape(self.shape)

    def size(self, masses: Array, t: float) -> float:
        """Return the mean magnitude of the kernel for the likeliest member. No symmetry cancels it."""
        own = masses.sum(axis=tuple(i for i in range(masses.ndim) if i not in self._own))
        return abs(self._product(np.abs(self.at(t)[[own.argmax()]]), masses, self._others).item())

    def pullback(self, weights: Array, t: float) -> Array:
        """Return the derivative of sum(weights * field) in the masses."""
        return self._product(self.at(t).T, weights, self._own).reshape(self._partner_shape)

    def measure(self, masses: Array, t: Array) -> Measurement:
        """Return the mean over both members. The masses have a first axis of times."""
        fields = np.array([self.field(*look) for look in zip(masses, t, strict=True)])
        felt = np.array([self.pullback(*look) for look in zip(masses, t, strict=True)])
        terms = (fields * masses).reshape(len(t), -1)
        unknown = np.full(len(t), math.inf if self.blind else 0.0)
        return Measurement(terms.sum(axis=1), fields + felt, np.abs(terms).sum(axis=1), unknown)

    def _product(self, matrix: Array, table: Array, held: list[int]) -> Array:
        self._budget.spent += _ENTRY_WORK * matrix.size
        others = tuple(i for i in range(table.ndim) if i not in held)
        return matrix @ (table.sum(axis=others) if others else table).ravel()

    def _in_coordinates(self, t: float) -> Expr:
        meanings = {TIME: number(t)}
        if frame := self._grid.frame:
            for x in self._symbols:
                meanings[x] = frame.substituted(t, x, self._symbols)
                meanings[partner(x)] = meanings[x].xreplace({each: partner(each) for each in self._symbols})
        return self._kernel.xreplace(meanings)

    def _matrix(self, t: float) -> Array:
        kernel = self._in_coordinates(t)
        if len(self._others) > 1:
            return self._integrated(kernel, None)
        if not self._survey.has_pole:
            coarseness = self._survey.coarseness
            grades = 2 + math.ceil(math.log(coarseness, _GRADING)) if coarseness > 1 else 0
            return self._integrated(kernel, min(grades, _MOST_GRADES))
        # What the grades miss of a power or a logarithm is a geometric series, whose ratio they show.
        first, second, last = (self._integrated(kernel, grades) for grades in _POLE_GRADES)
        before, change = second - first, last - second
        if not np.abs(change).max() > _ROUND_OFF * np.abs(last).max():
            return last
        ratio = np.vdot(change, before) / np.vdot(before, before)
        return last + change * (ratio / (1 - ratio) if ratio < _SLOWEST_RATIO else math.nan)

    def _integrated(self, kernel: Expr, grades: int | None) -> Array:
        """Return the matrix by a quadrature that has so many `grades` of pieces towards each node."""
        grid = self._grid
        partners = tuple(replace(grid.axes[i], name=partner(self._symbols[i]).name) for i in self._others)
        both = Grid((*partners, *(grid.axes[i] for i in self._own)), grid.scheme_name)
        entries = math.prod(both.shape)
        cuts, pieces = {}, _PIECE_VALUES ** len(rough_axes(partners, kernel)) * (1 + len(switches(kernel)))
        if grades is not None:
            offsets = np.outer([-1, 1], _GRADING ** -np.arange(1, 1 + grades)).ravel()
            cuts = {0: partners[0].position(np.add.outer(np.arange(partners[0].points + 1), offsets).ravel())}
            (axis,) = partners
            beside = np.add.outer(axis.nodes, self._survey.offsets).ravel() - axis.lower
            beside = beside % (axis.upper - axis.lower) if axis.periodic else beside
            cuts[0] = np.append(cuts[0], np.clip(axis.lower + beside, axis.lower, axis.upper))
            pieces = max(pieces, _PIECE_VALUES) * (1 + len(offsets) + len(self._survey.offsets))
        self._budget.hold(4.0 * entries * (1 + self._moves))
        self._budget.require_time_for(work := _VALUE_WORK * pieces * entries)
        self._budget.spend(work)
        table = node_values(both, kernel, grid.scheme.reach, len(partners), cuts)
        return np.broadcast_to(table, both.shape).reshape(math.prod(self._partner_shape), -1).T
