"""The generator as a SciPy sparse matrix: slow, obvious, and equal to the kernels."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array
from fpsolver.pde.operator.equation import Term
from fpsolver.pde.operator.kernels import CROSS, DRIFT, KILLING
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.resets import Resets, kron
from fpsolver.pde.space.stencils import DAMPING, FIRST, GHOSTS, SECOND


def _band(grid: Grid, row: int | None, n: int) -> Any:
    """From n nodes and their ghosts to the nodes: a row of the scheme's weights, or else the node itself."""
    if row is None:
        return scipy.sparse.eye_array(n, n + 2 * GHOSTS, k=GHOSTS)
    return scipy.sparse.diags_array(
        grid.scheme.band(row), offsets=range(2 * GHOSTS + 1), shape=(n, n + 2 * GHOSTS)
    )


def parts(grid: Grid, terms: list[Term], resets: Resets) -> Iterator[tuple[int | None, bool, Any]]:
    """L is the sum of these matrices, each times the coefficient of a term, or its magnitude, or else 1."""
    count, nodes = len(grid.unknowns), math.prod(grid.shape)
    extension = kron(grid.extensions) @ scipy.sparse.eye_array(nodes, count)
    if grid.resets:
        extension = extension + resets.ghosts
        yield None, False, scipy.sparse.eye_array(count, count - nodes, k=-nodes) @ resets.waiting
    for t, term in enumerate(terms):
        if term.kind == KILLING:
            yield t, False, -scipy.sparse.eye_array(count)
            continue
        for row in {DRIFT: (FIRST, DAMPING), CROSS: (FIRST,)}.get(term.kind, (SECOND,)):
            bands = (
                _band(grid, row if i in (term.axis, term.other) else None, n)
                for i, n in enumerate(grid.shape)
            )
            yield t, row == DAMPING, scipy.sparse.eye_array(count, nodes) @ (kron(bands) @ extension)


def matrix(grid: Grid, terms: list[Term], resets: Resets, fields: Array) -> Any:
    """L on the grid's `unknowns`, with these coefficients."""
    total = scipy.sparse.csr_array((len(grid.unknowns),) * 2)
    for t, magnitude, part in parts(grid, terms, resets):
        coefficient = np.ones(len(grid.unknowns)) if t is None else fields[t, grid.unknowns]
        total += scipy.sparse.diags_array(np.abs(coefficient) if magnitude else coefficient) @ part
    total.eliminate_zeros()
    return total
