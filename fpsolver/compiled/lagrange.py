"""Lagrange's interpolation in tables on even nodes, at scattered points."""

import math

from fpsolver.compiled.linking import IndexTable, IndexVector, Table, Vector, linked

# The rows of a description of the axes: their nodes, whether they are periodic, and the nodes of a stencil.
NODES, PERIODIC, WIDTH = range(3)


@linked
def _stencil(index: float, axis: IndexVector, slope: bool, weights: Vector, nodes: IndexVector) -> None:
    """Write the nodes around an index, and their weights in the value there or in its `slope`."""
    count = axis[NODES]
    width = axis[WIDTH]
    first = math.floor(index + 1 - width / 2)
    first = first if axis[PERIODIC] else min(max(first, 0), count - width)
    for k in range(width):
        value = 1.0
        derivative = 0.0
        divisor = 1.0
        for j in range(width):
            if j != k:
                derivative = derivative * (index - first - j) + value
                value *= index - first - j
                divisor *= k - j
        weights[k] = (derivative if slope else value) / divisor
        nodes[k] = (first + k) % count


@linked
def interpolate_between(
    tables: Table,
    axes: IndexTable,
    along: int,
    indices: Table,
    mixtures: Table,
    weights: Table,
    nodes: IndexTable,
    out: Vector,
) -> None:
    """Write a mixture of some flat `tables` at each row of `indices`, or its slope `along` an axis.

    `axes` has a row for each axis, and `mixtures` one for each point. `weights` and `nodes` are room for a
    stencil along each axis.
    """
    last = len(axes) - 1
    lines = 1
    for i in range(last):
        lines *= axes[i, WIDTH]
    for point in range(len(out)):
        for i in range(last + 1):
            _stencil(indices[point, i], axes[i], i == along, weights[i], nodes[i])
        total = 0.0
        for line in range(lines):
            weight = 1.0
            place = 0
            left = line
            for i in range(last):
                k = left % axes[i, WIDTH]
                left //= axes[i, WIDTH]
                weight *= weights[i, k]
                place = (place + nodes[i, k]) * axes[i + 1, NODES]
            for row in range(len(tables)):
                on_line = 0.0
                for k in range(axes[last, WIDTH]):
                    on_line += weights[last, k] * tables[row, place + nodes[last, k]]
                total += weight * mixtures[point, row] * on_line
        out[point] = total
