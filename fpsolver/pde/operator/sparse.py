"""The generator as a SciPy sparse matrix: slow, obvious, and equal to the kernels."""

import functools
from typing import Any

import scipy.sparse

from fpsolver.pde.operator.generator import Generator
from fpsolver.pde.operator.kernels import CROSS, DRIFT
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import GHOSTS


def _stencil(grid: Grid, row: int, *axes: int) -> Any:
    """One of the scheme's stencils along each of `axes`, acting on the nodes in C order."""
    factors = [
        scipy.sparse.diags_array(
            grid.scheme.band(row), offsets=range(2 * GHOSTS + 1), shape=(n, n + 2 * GHOSTS)
        )
        @ grid.extensions[i]
        if i in axes
        else scipy.sparse.eye_array(n)
        for i, n in enumerate(grid.shape)
    ]
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)


def matrix(generator: Generator) -> Any:
    """L with the coefficients that the generator holds."""
    grid = generator.grid
    count = grid.inner(grid.field()).size
    total = scipy.sparse.csr_array((count, count))
    for term, field in zip(generator.terms, generator.fields, strict=True):
        coefficient = scipy.sparse.diags_array(grid.inner(field).ravel())
        total += coefficient @ _stencil(grid, 0 if term.kind in (DRIFT, CROSS) else 2, term.axis, term.other)
        if term.kind == DRIFT:
            total += abs(coefficient) @ _stencil(grid, 1, term.axis)
    total.eliminate_zeros()
    return total
