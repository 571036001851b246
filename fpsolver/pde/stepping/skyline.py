"""(1 - shift L)^-1 in one state, by Gaussian elimination within the envelope of the matrix.

The envelope holds the band, the corners of a periodic axis and the rows of an exit alike. There is no
pivoting, which keeps the digits of masses that are many orders of magnitude below the largest.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Indices
from fpsolver.compiled.linking import IndexTable, IndexVector, Table, Vector, linked


class Skyline(NamedTuple):
    """envelope: a row (first column, offset, first row, offset) for each i. Entry (i, j) lies at the first
              offset of i plus j below the diagonal, and else at the second offset of j plus i
    entries:  rows (place in `factors`, term or -1, place in its field, whether its magnitude counts)
    """

    envelope: IndexTable
    entries: IndexTable
    weights: Vector
    factors: Vector
    unknowns: IndexVector
    compact: Vector


_NO_ROWS, _NO_NUMBERS = np.empty((0, 4), np.int64), np.empty(0)
NO_SKYLINE = Skyline(_NO_ROWS, _NO_ROWS, _NO_NUMBERS, _NO_NUMBERS, np.empty(0, np.int64), _NO_NUMBERS)


def skyline(parts: Iterable[tuple[int | None, bool, Any]], unknowns: Indices) -> Skyline:
    """Return the envelope and the entries of L, from the `parts` of its sparse matrix."""
    listed = [(-1 if term is None else term, magnitude, part.tocoo()) for term, magnitude, part in parts]
    rows, columns, weights = (
        np.concatenate([getattr(p, a) for *_, p in listed]) for a in ("row", "col", "data")
    )
    terms, magnitudes = (np.repeat([part[i] for part in listed], [p.nnz for *_, p in listed]) for i in (0, 1))
    diagonal = np.arange(len(unknowns))
    first_column = diagonal.copy()
    first_row = diagonal.copy()
    np.minimum.at(first_column, rows, columns)
    np.minimum.at(first_row, columns, rows)
    ends = np.cumsum(np.concatenate([diagonal - first_column, diagonal - first_row + 1]))
    below = ends[: len(diagonal)] - diagonal
    above = ends[len(diagonal) :] - diagonal - 1
    places = np.where(columns < rows, below[rows] + columns, above[columns] + rows)
    envelope, entries = (
        np.column_stack(table).astype(np.int64)
        for table in ([first_column, below, first_row, above], [places, terms, unknowns[rows], magnitudes])
    )
    return Skyline(envelope, entries, weights, np.zeros(ends[-1]), unknowns, np.zeros(len(unknowns)))


@linked
def factorise(matrix: Skyline, fields: Table, shift: float) -> None:
    """Compute Doolittle's factors of 1 - shift L, with the diagonal of the upper one inverted."""
    envelope, a = matrix.envelope, matrix.factors
    for k in range(len(a)):
        a[k] = 0.0
    for k, entry in enumerate(matrix.entries):
        coefficient = 1.0 if entry[1] < 0 else fields[entry[1], entry[2]]
        a[entry[0]] -= shift * matrix.weights[k] * (abs(coefficient) if entry[3] else coefficient)
    for i in range(len(envelope)):
        first_column = envelope[i, 0]
        row = envelope[i, 1]
        first_row = envelope[i, 2]
        column = envelope[i, 3]
        for j in range(first_column, i):
            total = a[row + j]
            for k in range(max(first_column, envelope[j, 2]), j):
                total -= a[row + k] * a[envelope[j, 3] + k]
            a[row + j] = total * a[envelope[j, 3] + j]
        for j in range(first_row, i + 1):
            total = a[column + j]
            for k in range(max(first_row, envelope[j, 0]), j):
                total -= a[envelope[j, 1] + k] * a[column + k]
            a[column + j] = total
        a[column + i] = 1 / (1 + a[column + i])


@linked
def solve(matrix: Skyline, vector: Vector, transposed: bool) -> None:
    """Replace a vector by (1 - shift L)^-1 times it, or by the transpose of that times it."""
    envelope, a, x = matrix.envelope, matrix.factors, matrix.compact
    down, up = (2, 0) if transposed else (0, 2)
    for i in range(len(x)):
        total = vector[matrix.unknowns[i]]
        offset = envelope[i, down + 1]
        for j in range(np.uint64(envelope[i, down]), np.uint64(i)):
            total -= a[np.uint64(offset) + j] * x[j]
        x[i] = total * a[offset + i] if transposed else total
    for i in range(len(x) - 1, -1, -1):
        offset = envelope[i, up + 1]
        vector[matrix.unknowns[i]] = value = x[i] if transposed else x[i] * a[offset + i]
        for j in range(np.uint64(envelope[i, up]), np.uint64(i)):
            x[j] -= a[np.uint64(offset) + j] * value
