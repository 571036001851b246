"""The linear system of one implicit step of a chain, (I - w L) x = b, and that of its transpose.

An incomplete factorisation keeps the five points along each axis. In one state that is exact, and otherwise
it preconditions BiCGStab (van der Vorst, 1992).
"""

import math
from typing import NamedTuple

from numba import uint64

from fpsolver.compiled.linking import IndexTable, IndexVector, Table, Vector, linked

# A node has these neighbours along each axis, in this order. The corners of the planes follow them.
OFFSETS = (-2, -1, 1, 2)
# BiCGStab works in so many vectors.
KRYLOV_VECTORS = 6
_MOST_ITERATIONS = 400


class Links(NamedTuple):
    """Jumps at fixed rates, as compressed sparse rows."""

    starts: IndexVector
    targets: IndexVector
    rates: Vector


class Implicit(NamedTuple):
    """The matrix diagonal - lengths (rates + links), and its factors.

    rates:    of the jumps to the `neighbours`, a row for each. Further rows follow them
    lengths:  the length of the implicit step at each node
    factors:  a row for each node, with its entries for the `OFFSETS` of each axis, and then 1 / pivot
    exact:    whether the factors leave nothing out
    """

    neighbours: IndexTable
    rates: Table
    links: Links
    lengths: Vector
    diagonal: Vector
    factors: Table
    exact: bool
    spare: Table


@linked
def factorise(matrix: Implicit) -> None:
    neighbours = matrix.neighbours
    rates = matrix.rates
    factors = matrix.factors
    last = factors.shape[1] - 1
    for i in range(len(factors)):
        length = -matrix.lengths[i]
        pivot = matrix.diagonal[i]
        for k in range(0, last, 4):
            # The jumps that go round a periodic axis are left out.
            far = neighbours[k, i]
            near = neighbours[k + 1, i]
            two_below = one_below = 0.0
            one_above = length * rates[k + 2, i] if neighbours[k + 2, i] > i else 0.0
            if near < i:
                entry = length * rates[k + 1, i]
                if far < i and rates[k, i] != 0:
                    two_below = length * rates[k, i] * factors[far, last]
                    pivot -= two_below * factors[far, k + 3]
                    entry -= two_below * factors[far, k + 2]
                one_below = entry * factors[near, last]
                pivot -= one_below * factors[near, k + 2]
                one_above -= one_below * factors[near, k + 3]
            factors[i, k] = two_below
            factors[i, k + 1] = one_below
            factors[i, k + 2] = one_above
            factors[i, k + 3] = length * rates[k + 3, i] if neighbours[k + 3, i] > i else 0.0
        factors[i, last] = 1 / pivot


@linked
def precondition(matrix: Implicit, x: Vector, transposed: bool) -> None:
    """Solve with the factors, in place."""
    neighbours = matrix.neighbours
    factors = matrix.factors
    last = factors.shape[1] - 1
    if transposed:
        for i in range(len(x)):
            value = x[i] * factors[i, last]
            for k in range(2, last, 4):
                x[uint64(neighbours[k, i])] -= factors[i, k] * value
                x[uint64(neighbours[k + 1, i])] -= factors[i, k + 1] * value
            x[i] = value
        for i in range(len(x) - 1, -1, -1):
            value = x[i]
            for k in range(0, last, 4):
                x[uint64(neighbours[k + 1, i])] -= factors[i, k + 1] * value
                x[uint64(neighbours[k, i])] -= factors[i, k] * value
        return
    for i in range(len(x)):
        value = x[i]
        for k in range(0, last, 4):
            value -= factors[i, k] * x[uint64(neighbours[k, i])]
            value -= factors[i, k + 1] * x[uint64(neighbours[k + 1, i])]
        x[i] = value
    for i in range(len(x) - 1, -1, -1):
        value = x[i]
        for k in range(2, last, 4):
            value -= factors[i, k + 1] * x[uint64(neighbours[k + 1, i])]
            value -= factors[i, k] * x[uint64(neighbours[k, i])]
        x[i] = value * factors[i, last]


@linked
def multiply(matrix: Implicit, x: Vector, out: Vector, transposed: bool) -> None:
    links = matrix.links
    lengths = matrix.lengths
    for i in range(len(x)):
        out[i] = matrix.diagonal[i] * x[i]
    for k in range(len(matrix.neighbours)):
        others = matrix.neighbours[k]
        rates = matrix.rates[k]
        if transposed:
            for i in range(len(x)):
                out[uint64(others[i])] -= lengths[i] * rates[i] * x[i]
        else:
            for i in range(len(x)):
                out[i] -= lengths[i] * rates[i] * x[uint64(others[i])]
    for i in range(len(links.starts) - 1):
        for j in range(links.starts[i], links.starts[i + 1]):
            if transposed:
                out[links.targets[j]] -= lengths[i] * links.rates[j] * x[i]
            else:
                out[i] -= lengths[i] * links.rates[j] * x[links.targets[j]]


@linked
def _preconditioned(matrix: Implicit, x: Vector, out: Vector, transposed: bool) -> None:
    """Apply M^-1 A, or its transpose. So a residual is an error of p one way, and a mass the other way."""
    if transposed:
        copy = matrix.spare[KRYLOV_VECTORS - 1]
        for i in range(len(x)):
            copy[i] = x[i]
        precondition(matrix, copy, True)
        multiply(matrix, copy, out, True)
    else:
        multiply(matrix, x, out, False)
        precondition(matrix, out, False)


@linked
def _inner(a: Vector, b: Vector, weights: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i] * weights[i]) * (b[i] * weights[i])
    return total


@linked
def iterate(matrix: Implicit, x: Vector, weights: Vector, fall: float, transposed: bool) -> int:
    """Solve the preconditioned system in place, until the weighted residual has fallen to that share.

    Return the number of iterations.
    """
    spare = matrix.spare
    residual = spare[0]
    shadow = spare[1]
    direction = spare[2]
    image = spare[3]
    second = spare[4]
    for i in range(len(x)):
        residual[i] = shadow[i] = direction[i] = x[i]
        x[i] = 0
    overlap = _inner(residual, residual, weights)
    enough = fall * fall * overlap
    for count in range(1, _MOST_ITERATIONS + 1):
        _preconditioned(matrix, direction, image, transposed)
        alpha = overlap / _inner(shadow, image, weights)
        if not math.isfinite(alpha):
            return count
        for i in range(len(x)):
            x[i] += alpha * direction[i]
            residual[i] -= alpha * image[i]
        if _inner(residual, residual, weights) <= enough:
            return count
        _preconditioned(matrix, residual, second, transposed)
        omega = _inner(second, residual, weights) / _inner(second, second, weights)
        for i in range(len(x)):
            x[i] += omega * residual[i]
            residual[i] -= omega * second[i]
        size = _inner(residual, residual, weights)
        if size <= enough:
            return count
        before = overlap
        overlap = _inner(shadow, residual, weights)
        if abs(overlap) > 1e-8 * math.sqrt(size * _inner(shadow, shadow, weights)):
            beta = overlap / before * alpha / omega
            for i in range(len(x)):
                direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
        else:
            # Mass that flows leaves its first residual behind, and the method would break down on that.
            overlap = size
            for i in range(len(x)):
                shadow[i] = direction[i] = residual[i]
    return _MOST_ITERATIONS


@linked
def solve(matrix: Implicit, x: Vector, weights: Vector, fall: float, transposed: bool) -> int:
    """Solve the factorised system in place. Return the number of iterations."""
    if not transposed:
        precondition(matrix, x, False)
    count = 0 if matrix.exact else iterate(matrix, x, weights, fall, transposed)
    if transposed:
        precondition(matrix, x, True)
    return count
