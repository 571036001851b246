"""The density beside a wall, from the masses there.

The closure leaves a layer in the masses, which has the right low moments and the wrong values. It dies out
tenfold from node to node. So the density on the first nodes is taken from a polynomial that has those
moments, and that meets the masses beyond the layer.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.stencils import SCHEMES, WALL_NODES

# The polynomial replaces so many nodes, and has so many moments.
_LAYER, _MOMENTS = 8, 3
# The smoothing forgets the layer, so some of its singular values are round-off.
_SINGULAR = 1e-9
# By Euler and Maclaurin, the integral of s^k from a wall exceeds its sum over the cells' middles by this.
_BEYOND_MIDPOINTS = np.array([0, -1 / 24, 0, 7 / 960, 0, -31 / 8064, 0, 127 / 30720, 0])


def _beside(end: Boundary, scheme: str) -> Array:
    """Return the matrix from the first masses to the density times the width of a cell, going inwards."""
    shares = 1 / SCHEMES[scheme].wall_volumes(end)
    matrix = np.diag(shares)
    if not end.is_wall or SCHEMES[scheme].positive:
        return matrix
    s = np.arange(WALL_NODES) + 0.5
    powers = np.arange(_MOMENTS + WALL_NODES - _LAYER)
    basis = s[:, None] ** powers
    moments = s ** np.arange(_MOMENTS)[:, None]
    integrals = moments @ basis + _BEYOND_MIDPOINTS[np.add.outer(np.arange(_MOMENTS), powers)]
    sizes = basis[-1]
    fit = np.linalg.solve(
        np.vstack([integrals, basis[_LAYER:]]) / sizes, np.vstack([moments, matrix[_LAYER:]])
    )
    matrix[:_LAYER] = basis[:_LAYER] / sizes @ fit
    return matrix


@functools.lru_cache(maxsize=64)
def _smoothing(points: int, ends: tuple[Boundary, Boundary], scheme: str) -> Any:
    matrix = scipy.sparse.eye_array(points, format="lil")
    if points >= 2 * WALL_NODES:
        matrix[:WALL_NODES, :WALL_NODES] = _beside(ends[0], scheme)
        matrix[-WALL_NODES:, -WALL_NODES:] = _beside(ends[1], scheme)[::-1, ::-1]
        return matrix.tocsr()
    return scipy.sparse.diags_array(1 / SCHEMES[scheme].volumes(points, ends), format="csr")


def smoothed_volumes(axis: Axis, scheme: str) -> Array:
    """Return the lengths by which the smoothed density gives back the whole mass, nearest to the widths."""
    shares = np.ones(axis.points)
    matrix = smoothing(axis, scheme)
    for part in (slice(WALL_NODES), slice(-WALL_NODES, None))[: axis.walled * 2]:
        block = matrix[part, part].toarray().T
        shares[part] += np.linalg.lstsq(block, 1 - block @ shares[part], _SINGULAR)[0]
    return shares * axis.widths


def smoothing(axis: Axis, scheme: str) -> Any:
    """Return the sparse matrix from the masses on an axis to its density times the widths of its cells."""
    return _smoothing(axis.points, axis.ends, scheme)
