"""The initial law as masses on a grid.

It is spread by the transpose of interpolation, so a point between nodes or a peak narrower than a cell keeps
its moments.
"""

import functools
import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core import laws
from fpsolver.core.density import Initial, JointDensity
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary
from fpsolver.core.terms import Wall
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import CHUNK, Integral, along, deposit, lagrange
from fpsolver.pde.space.stencils import GHOSTS

# Mass that is cut off counts as no further away than so many lengths of its axis, or a heavy tail would have
# no mean.
_FARTHEST = 10


def spread_start(initial: Initial, grid: Grid, reach: int) -> Array:
    """Return the initial law as masses on the nodes and ghosts of a grid in the states. They sum to one."""
    if isinstance(initial, laws.Samples):
        padded = _sample_masses(grid, initial.points, reach)
    elif isinstance(initial, JointDensity):
        padded = Integral(
            grid, initial.expression, dict(enumerate(initial.cuts)), reach, by_length=True
        ).result()
    else:
        factors = (_law_masses(axis, law, reach) for axis, law in zip(grid.axes, initial.laws, strict=True))
        padded = functools.reduce(np.multiply.outer, factors)
    return padded / padded.sum()


def folded(grid: Grid, padded: Array, wall: Wall | None = None) -> Array:
    """Return the masses on the nodes once the ghosts have given theirs back, or else those that a `wall`
    keeps.
    """
    for i, extension in enumerate(grid.extensions):
        padded = along((grid.missing(wall)[None] if wall and wall.axis == i else extension.T).dot, padded, i)
    return padded


def _law_masses(axis: Axis, law: laws.Law, reach: int) -> Array:
    edges = np.linspace(law.lower, law.upper, 37)
    if law.upper - law.lower <= 1e-12 * axis.width_at(np.array(law.centre)):
        return deposit(axis, axis.index(np.array([law.centre])), np.ones(1), reach).sum(axis=1)
    first, last = axis.index(np.array([law.lower, law.upper]))
    if isinstance(law, laws.Normal) and not axis.periodic:
        # A steep quantity, such as exp(8x), weighs the tail as far as the box goes.
        first, last = 0, axis.points - 1
    elif not axis.periodic:
        first = max(first, 0)
        last = min(last, axis.points - 1)
    edges = np.union1d(edges, axis.position(np.arange(math.ceil(first), math.floor(last) + 1)))
    x, weight = gauss(edges[:-1], edges[1:], 6)
    return deposit(axis, axis.index(x), weight * law.density(x), reach).sum(axis=1)


def _sample_masses(grid: Grid, points: Array, reach: int) -> Array:
    shape = [n + 2 * GHOSTS for n in grid.shape]
    masses = np.zeros(math.prod(shape))
    for part in np.array_split(points, 1 + points.shape[1] * (2 * reach) ** len(shape) // CHUNK, axis=1):
        shares = np.ones((part.shape[1], 1))
        places = np.zeros((part.shape[1], 1), int)
        for axis, x, size in zip(grid.axes, part, shape, strict=True):
            weights, rows = lagrange(axis, axis.index(x), reach)
            shares = (shares[:, :, None] * weights[:, None]).reshape(len(x), -1)
            places = (places[:, :, None] * size + rows[:, None]).reshape(len(x), -1)
        masses += np.bincount(places.ravel(), shares.ravel(), masses.size)
    return masses.reshape(shape)


def cut_off(grid: Grid, initial: Initial) -> Array:
    """Return the mean number of cells by which the law lies beyond each open end, with the shape (axes,
    2)."""
    cells = np.zeros((len(grid.axes), 2))
    for i, axis in enumerate(grid.axes):
        x, masses = initial.marginal(i)
        for side, end in enumerate((axis.lower, axis.upper)):
            if axis.ends[side] is Boundary.OPEN:
                beyond = np.clip((2 * side - 1) * (x - end), 0, _FARTHEST * (axis.upper - axis.lower))
                # It is dropped rather than moved to the end, which is as if it had come a quarter of the axis
                # more.
                cells[i, side] = masses @ (
                    beyond / axis.width_at(np.array(end)) + (beyond > 0) * axis.points / 4
                )
    return cells
