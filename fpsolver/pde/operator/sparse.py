"""The generator as a SciPy sparse matrix: slow, obvious, and equal to the kernels."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.pde.operator.exits import GridExits
from fpsolver.pde.operator.kernels import CROSS, DRIFT, LOSS, StencilTerm
from fpsolver.pde.space.projection import kron
from fpsolver.pde.space.stencils import DAMPING, FIRST, GHOSTS, SCHEMES, SECOND


@functools.lru_cache(maxsize=64)
def _band(scheme: str, row: int | None, n: int) -> Any:
    """Return the map from n nodes and their ghosts to the nodes: one of the stencils, or else the
    identity."""
    if row is None:
        return scipy.sparse.eye_array(n, n + 2 * GHOSTS, k=GHOSTS, format="csr")
    return scipy.sparse.diags_array(
        SCHEMES[scheme].band(row), offsets=range(2 * GHOSTS + 1), shape=(n, n + 2 * GHOSTS), format="csr"
    )


def _padded(on_nodes: Any, rows: int = 0, columns: int = 0) -> Any:
    """Return a matrix with more rows and columns of zeros, for the places of a queue."""
    if not (rows or columns):
        return on_nodes
    padded = scipy.sparse.csr_array(on_nodes, copy=True)
    padded.resize(on_nodes.shape[0] + rows, on_nodes.shape[1] + columns)
    return padded


def parts(exits: GridExits, terms: list[StencilTerm]) -> Iterator[tuple[int | None, bool, Any]]:
    """Yield (term, magnitude, matrix), such that L is the sum of diag(coefficient) @ matrix.

    The coefficient is that of the term, or its `magnitude`, or 1 if there is no term.
    """
    grid = exits.grid
    count = len(grid.unknowns)
    nodes = math.prod(grid.shape)
    extension = _padded(kron(grid.extensions), columns=count - nodes)
    if exits.ghosts is not None:
        extension = extension + exits.ghosts
    if exits.transfers is not None:
        yield None, False, exits.transfers
    for t, term in enumerate(terms):
        if term.kind == LOSS:
            yield t, False, -scipy.sparse.eye_array(count)
            continue
        for row in {DRIFT: (FIRST, DAMPING), CROSS: (FIRST,)}.get(term.kind, (SECOND,)):
            bands = (
                _band(grid.scheme_name, row if i in (term.axis, term.other) else None, n)
                for i, n in enumerate(grid.shape)
            )
            yield t, row == DAMPING, _padded(kron(bands) @ extension, rows=count - nodes)


def dense(exits: GridExits, terms: list[StencilTerm], fields: Array) -> Array:
    """Return the `matrix` as an array, which is quicker on a small grid."""
    total = np.zeros((len(exits.grid.unknowns),) * 2)
    for t, magnitude, part in parts(exits, terms):
        coefficient = 1.0 if t is None else fields[t, exits.grid.unknowns, None]
        total += (np.abs(coefficient) if magnitude else coefficient) * part.toarray()
    return total


def matrix(exits: GridExits, terms: list[StencilTerm], fields: Array) -> Any:
    """Return L on the grid's `unknowns`, with the coefficients in `fields`."""
    grid = exits.grid
    total = scipy.sparse.csr_array((len(grid.unknowns),) * 2)
    for t, magnitude, part in parts(exits, terms):
        coefficient = np.ones(len(grid.unknowns)) if t is None else fields[t, grid.unknowns]
        total += scipy.sparse.diags_array(np.abs(coefficient) if magnitude else coefficient) @ part
    total.eliminate_zeros()
    return total
