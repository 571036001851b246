"""The density beside a wall, from the masses there.

The closure leaves a layer in the masses, which has the right mass and mean and the wrong values. It dies out
eightfold from node to node. So the density on the first nodes is taken from a polynomial that has those two
moments, and that meets the masses beyond the layer.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.stencils import SCHEMES

# The polynomial spans at most so many nodes, and replaces this share. Under 1e-7 of the layer is then left.
_SPAN, _REPLACED = 18, 2 / 3
_MOMENTS = np.arange(2)
# By Euler and Maclaurin, the integral of s^k from a wall exceeds its sum over the cells' middles by this.
_BEYOND_MIDPOINTS = np.array([0, -1 / 24, 0, 7 / 960, 0, -31 / 8064, 0, 127 / 30720, 0])
# The smoothing forgets the layer, so some of its singular values are round-off.
_SINGULAR = 1e-12


def _beside(span: int, rougher: bool) -> Array:
    """Return the matrix from the first masses to the density times the width of a cell, going inwards."""
    layer = int(_REPLACED * span)
    layer, reach = (layer - 1, span - 2) if rougher else (layer, span)
    s = np.arange(reach) + 0.5
    powers = np.arange(len(_MOMENTS) + reach - layer)
    basis, moments = s[:, None] ** powers, s ** _MOMENTS[:, None]
    integrals = moments @ basis + _BEYOND_MIDPOINTS[np.add.outer(_MOMENTS, powers)]
    sizes = basis[-1]
    conditions = np.vstack([moments, np.eye(reach)[layer:]])
    fit = np.linalg.solve(np.vstack([integrals, basis[layer:]]) / sizes, conditions)
    matrix = np.eye(span)
    matrix[:layer, :reach] = basis[:layer] / sizes @ fit
    return matrix


def _near_walls(points: int, ends: tuple[Boundary, Boundary], scheme: str) -> list[Any]:
    """Return the nodes that the polynomial of each wall spans, going inwards."""
    walls = [side for side, end in enumerate(ends) if end.is_wall and not SCHEMES[scheme].positive]
    return [np.arange(points)[:: 1 - 2 * side][: min(_SPAN, points // len(walls))] for side in walls]


@functools.lru_cache(maxsize=64)
def _smoothing(points: int, ends: tuple[Boundary, Boundary], scheme: str, rougher: bool) -> Any:
    matrix = scipy.sparse.diags_array(1 / SCHEMES[scheme].volumes(points, ends), format="lil")
    for nodes in _near_walls(points, ends, scheme):
        matrix[np.ix_(nodes, nodes)] = _beside(len(nodes), rougher)
    return matrix.tocsr()


def smoothing(axis: Axis, scheme: str, rougher: bool = False) -> Any:
    """Return the sparse matrix from the masses on an axis to its density times the widths of its cells.

    A `rougher` polynomial has one degree less, and more of the layer. The difference shows the error.
    """
    return _smoothing(axis.points, axis.ends, scheme, rougher)


def smoothed_volumes(axis: Axis, scheme: str) -> Array:
    """Return the lengths by which the smoothed density gives back the whole mass, nearest to the widths."""
    shares = SCHEMES[scheme].volumes(axis.points, axis.ends)
    for nodes in _near_walls(axis.points, axis.ends, scheme):
        block = _beside(len(nodes), False).T
        shares[nodes] = 1 + np.linalg.lstsq(block, 1 - block.sum(axis=1), _SINGULAR)[0]
    return shares * axis.widths
