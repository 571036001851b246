"""From functions to values on a grid.

A function is sampled at the nodes where that is accurate, and projected by quadrature inside the cells along
the axes where it jumps or kinks.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import Rough, switches
from fpsolver.expressions.numeric import bisect, has_seam, rough_points, values
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import GHOSTS

CHUNK = 2_000_000
_NO_CUTS = np.empty(0)
# Places within this share of a cell differ by round-off.
_AT_AN_END = 1e-11
# Around a tangent, three cells are each cut into 16 parts, which divides the error there by 64.
_NEAR_TANGENT = np.linspace(-1, 2, 49)


def lagrange(axis: Axis, index: Array, reach: int) -> tuple[Array, Any]:
    """Return the weights that interpolate at `index`, and the nodes or ghosts that they belong to."""
    weights, nodes = axis.interpolation(index, reach, ghosts=GHOSTS)
    return weights, nodes + GHOSTS


def deposit(axis: Axis, index: Array, mass: Array, reach: int) -> Any:
    """Return the sparse matrix, nodes and ghosts by points, that spreads `mass` times a value from each
    point."""
    weights, rows = lagrange(axis, index.ravel(), reach)
    starts = np.arange(0, weights.size + 1, 2 * reach)
    data = (weights * mass.reshape(-1, 1)).ravel()
    return scipy.sparse.csc_array((data, rows.ravel(), starts), shape=(axis.points + 2 * GHOSTS, index.size))


def smooth_pieces(axis: Axis, cuts: Array) -> Array:
    """Return the indices between which both the interpolant and a function that breaks at `cuts` are
    smooth."""
    first = axis.first_index
    edges = np.concatenate([[first, first + axis.points], np.arange(axis.points), axis.index(cuts)])
    return np.unique(np.clip(edges, first, first + axis.points))


def along(linear_map: Callable[[Array], Array], array: Array, axis: int) -> Array:
    moved = np.moveaxis(array, axis, 0)
    return np.moveaxis(linear_map(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


class Integral:
    """The integral of an expression against each interpolating function, along the axes in `cuts`.

    It is taken in the index or, `by_length`, in the states. It is not yet folded from the ghosts. Other axes
    are sampled at their nodes.
    """

    def __init__(
        self, grid: Grid, expression: Expr, cuts: dict[int, Array], reach: int, *, by_length: bool = False
    ) -> None:
        self.grid = grid
        self.expression = expression
        self.reach = reach
        self.by_length = by_length
        self.symbols = [Symbol(axis.name) for axis in grid.axes]
        self.order = 5 if len(cuts) <= 2 else 3
        self.edges = {}
        self.rules = {}
        self.at = [
            axis.nodes if expression.has(symbol) else axis.nodes[:1]
            for axis, symbol in zip(grid.axes, self.symbols, strict=True)
        ]
        self.oblique = [switch for switch in switches(expression) if len(switch.free_symbols) > 1]
        # The exact integral runs along the axis that crosses the jumps most squarely.
        sides = values(self.oblique, self.symbols, *grid.nodes) > 0
        self.inner = max(cuts, key=lambda i: np.count_nonzero(np.diff(sides, axis=i + 1)))
        for i, extra in cuts.items():
            axis = grid.axes[i]
            rough = rough_points(expression, self.symbols[i], axis.lower, axis.upper)
            grazing = self._grazing_cuts(i, sides) if len(cuts) == 2 and i != self.inner else _NO_CUTS
            self.edges[i] = edges = smooth_pieces(axis, np.concatenate([extra, rough, grazing]))
            index, weight = self._rule(axis, edges[:-1], edges[1:])
            self.at[i], self.rules[i] = axis.position(index.ravel()), deposit(axis, index, weight, reach)

    def _grazing_cuts(self, outer: int, sides: Any) -> Array:
        """Return close cuts around the places where a curved jump is tangent to the inner axis.

        The inner integral grows as a root there, and the error of Gauss's rule would leap from grid to grid.
        """
        crossings = np.diff(sides, axis=self.inner + 1).sum(axis=self.inner + 1, keepdims=True)
        turns = np.abs(np.diff(crossings, axis=outer + 1)) > 1
        cells = np.unique(np.nonzero(turns)[outer + 1])
        return self.grid.axes[outer].position((cells[:, None] + _NEAR_TANGENT).ravel())

    def _rule(self, axis: Axis, left: Array, right: Array) -> tuple[Array, Array]:
        index, weight = gauss(left, right, self.order)
        return index, weight * axis.width_at(axis.position(index)) if self.by_length else weight

    def result(self) -> Array:
        others = [i for i in range(len(self.at)) if i != self.inner]
        if not others:
            return self._inner_integral(self.at)
        outer = max(others, key=lambda i: len(self.at[i]))
        parts = []
        for part in np.array_split(self.at[outer], min(len(self.at[outer]), 1 + self._count() // CHUNK)):
            integrals = self._inner_integral([part if i == outer else x for i, x in enumerate(self.at)])
            for i in self.rules.keys() - {self.inner, outer}:
                integrals = along(self.rules[i].dot, integrals, i)
            parts.append(integrals)
        whole = np.concatenate(parts, axis=outer)
        return along(self.rules[outer].dot, whole, outer) if outer in self.rules else whole

    def _count(self) -> int:
        return math.prod(map(len, self.at))

    def _inner_integral(self, at: list[Array]) -> Array:
        integrals = along(
            self.rules[self.inner].dot, values([self.expression], self.symbols, *np.ix_(*at))[0], self.inner
        )
        if self.oblique:
            self._split_crossed_pieces(integrals, at)
        return integrals

    def _split_crossed_pieces(self, integrals: Array, at: list[Array]) -> None:
        """On each line along the inner axis, redo the pieces that a slanted jump or kink crosses."""
        inner = self.inner
        axis = self.grid.axes[self.inner]
        edges = self.edges[self.inner]
        corners = np.ix_(*(axis.position(edges) if i == inner else x for i, x in enumerate(at)))
        flips = np.diff(values(self.oblique, self.symbols, *corners) > 0, axis=inner + 1)
        where = np.nonzero(flips.any(axis=0))
        which = np.moveaxis(flips, 0, -1)[where].T.argmax(axis=0)

        def on_lines(expressions: Sequence[Expr], index: Array) -> Array:
            lines = [axis.position(index) if i == inner else x[where[i], None] for i, x in enumerate(at)]
            return values(expressions, self.symbols, *lines)

        left = edges[where[inner]]
        right = edges[where[inner] + 1]
        root = bisect(
            lambda s: on_lines(self.oblique, s[:, None])[which, np.arange(s.size), 0] > 0, left, right
        )
        # A crossing at the end of a piece splits nothing, and may be a pole that has no value.
        inside = np.minimum(root - left, right - root) > _AT_AN_END
        where, left, root, right = (
            tuple(each[inside] for each in where),
            left[inside],
            root[inside],
            right[inside],
        )
        for sign, start, stop in ((-1, left, right), (1, left, root), (1, root, right)):
            index, weight = self._rule(axis, start, stop)
            shares, rows = lagrange(axis, index, self.reach)
            target = tuple(rows if i == inner else line[:, None, None] for i, line in enumerate(where))
            np.add.at(
                integrals, target, (sign * weight * on_lines([self.expression], index)[0])[..., None] * shares
            )


def rough_axes(axes: Sequence[Axis], expression: Expr) -> set[int]:
    """Return the axes along which an expression jumps or kinks, the seam of a periodic one included."""
    rough = set().union(*(switch.free_symbols for switch in switches(expression)))
    return {
        i
        for i, axis in enumerate(axes)
        if Symbol(axis.name) in rough
        or (axis.periodic and has_seam(expression, Symbol(axis.name), axis.upper - axis.lower))
    }


@functools.lru_cache(maxsize=64)
def _fit(axis: Axis, reach: int) -> Callable[[Array], Array]:
    """Return the map from integrals against the interpolating functions of an axis to node values.

    Linear interpolation gives local means, which cannot overshoot. Higher orders give the least-squares fit.
    """
    end = Boundary.PERIODIC if axis.periodic else Boundary.OPEN if reach == 1 else Boundary.NATURAL
    fold = Grid((replace(axis, ends=(end, end)),)).extensions[0].T
    if reach == 1:
        return lambda integrals: fold @ integrals
    from scipy.sparse.linalg import splu  # slow to import, and smooth problems do not need it

    edges = smooth_pieces(axis, _NO_CUTS)
    index, weight = gauss(edges[:-1], edges[1:], 8)
    spread = fold @ deposit(axis, index, np.sqrt(weight), reach)
    overlaps = splu(scipy.sparse.csc_array(spread @ spread.T))
    return lambda integrals: overlaps.solve(fold @ integrals)


def node_values(
    grid: Grid, expression: Expr, reach: int, states: int | None = None, cuts: dict[int, Array] | None = None
) -> Array:
    """Return an expression on the nodes. If only so many axes are `states`, the others are just sampled.

    Along an axis that has `cuts` it is integrated between those, even if it is smooth.
    """
    rough = dict.fromkeys(rough_axes(grid.axes[:states], expression), _NO_CUTS) | (cuts or {})
    if not rough:
        return values([expression], [Symbol(axis.name) for axis in grid.axes], *grid.nodes)[0]
    integrals = Integral(grid, expression, rough, reach).result()
    for i in rough:
        integrals = along(_fit(grid.axes[i], reach), integrals, i)
    return integrals


def cost_values(grid: Grid, expression: Expr, t: float = 0.0) -> Array:
    """Return node values whose pairing with masses is the mean of the expression, to the order of the
    scheme."""
    if grid.frame and not switches(expression):
        return values(
            [expression], [Symbol(axis.name) for axis in grid.axes], *grid.frame.to_states(t, grid.nodes)
        )[0]
    if grid.frame:
        expression = grid.frame.substituted(t, expression, [Symbol(axis.name) for axis in grid.axes])
    return node_values(grid, expression, grid.scheme.reach)


def coefficient_values(grid: Grid, expression: Expr) -> Array:
    """Return node values of a drift or a diffusion, which must not overshoot at a jump or a kink."""
    roughs = expression.atoms(Rough)
    gentle = roughs and not any(rough.bends for rough in roughs)
    return node_values(grid, expression, grid.scheme.reach if gentle else 1)


def kron(factors: Iterable[Any]) -> Any:
    """Return the Kronecker product of some sparse matrices."""
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)
