"""The initial law as masses on a grid.

It is spread by the transpose of interpolation, so a point between nodes or a peak narrower than a cell keeps
its moments.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core import laws
from fpsolver.core.density import JointDensity
from fpsolver.core.quadrature import gauss
from fpsolver.core.states import Boundary, Wall
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import CHUNK, Integral, along, deposit, lagrange
from fpsolver.pde.space.resets import Resets
from fpsolver.pde.space.stencils import GHOSTS
from fpsolver.problem.schema import Initial

# Mass that is cut off counts as no further away than so many lengths of its axis, or a heavy tail would have
# no mean.
_FARTHEST = 10


class Start(NamedTuple):
    """A start near a wall puts some mass past it, which is `absorbed` at once and has `paid` its exit cost.

    `cut_off`, of shape (axes, 2), is the mean number of cells by which the law lies beyond each open end.
    """

    masses: Array
    absorbed: Array
    paid: float
    cut_off: Array


def start(problem: Problem, grid: Grid, resets: Resets, reach: int | None = None) -> Start:
    initial, reach = problem.initial, reach or grid.scheme.reach
    seen = Grid(grid.frame.axes_at_start(grid.axes), grid.scheme_name) if grid.frame else grid
    if isinstance(initial, laws.Samples):
        padded = _sample_masses(seen, initial.points, reach)
    elif isinstance(initial, JointDensity):
        padded = Integral(
            seen, initial.expression, dict(enumerate(initial.cuts)), reach, by_length=True
        ).result()
    else:
        factors = (_law_masses(axis, law, reach) for axis, law in zip(seen.axes, initial.laws, strict=True))
        padded = functools.reduce(np.multiply.outer, factors)
    padded = padded / padded.sum()
    masses, absorbed, paid = grid.field(_folded(grid, padded)), [], 0.0
    for wall in problem.absorbing_walls:
        lost = _folded(grid, padded, wall)
        absorbed.append(lost.sum())
        price = values(
            [problem.exit_cost_at(wall)], problem.variables[: 1 + len(grid.axes)], 0.0, *seen.nodes
        )
        paid += float((lost * price[0]).mean(axis=wall.axis).sum())
        if wall.reset:
            masses[grid.unknowns] += resets.entries[wall].T @ lost.ravel()
    return Start(masses, np.array(absorbed), paid, _cut_off(seen, initial))


def _folded(grid: Grid, padded: Array, wall: Wall | None = None) -> Array:
    """The masses on the nodes once the ghosts have given theirs back, or else those that a wall keeps."""
    for i, extension in enumerate(grid.extensions):
        padded = along((grid.missing(wall)[None] if wall and wall.axis == i else extension.T).dot, padded, i)
    return padded


def _law_masses(axis: Axis, law: laws.Law, reach: int) -> Array:
    edges = np.linspace(law.lower, law.upper, 37)
    if law.upper - law.lower <= 1e-12 * axis.width_at(np.array(law.centre)):
        return deposit(axis, axis.index(np.array([law.centre])), np.ones(1), reach).sum(axis=1)
    first, last = axis.index(np.array([law.lower, law.upper]))
    if not axis.periodic:
        first, last = max(first, 0), min(last, axis.points - 1)
    edges = np.union1d(edges, axis.position(np.arange(math.ceil(first), math.floor(last) + 1)))
    x, weight = gauss(edges[:-1], edges[1:], 6)
    return deposit(axis, axis.index(x), weight * law.density(x), reach).sum(axis=1)


def _sample_masses(grid: Grid, points: Array, reach: int) -> Array:
    shape = [n + 2 * GHOSTS for n in grid.shape]
    masses = np.zeros(math.prod(shape))
    for part in np.array_split(points, 1 + points.shape[1] * (2 * reach) ** len(shape) // CHUNK, axis=1):
        shares, places = np.ones((part.shape[1], 1)), np.zeros((part.shape[1], 1), int)
        for axis, x, size in zip(grid.axes, part, shape, strict=True):
            weights, rows = lagrange(axis, axis.index(x), reach)
            shares = (shares[:, :, None] * weights[:, None]).reshape(len(x), -1)
            places = (places[:, :, None] * size + rows[:, None]).reshape(len(x), -1)
        masses += np.bincount(places.ravel(), shares.ravel(), masses.size)
    return masses.reshape(shape)


def _cut_off(grid: Grid, initial: Initial) -> Array:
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
