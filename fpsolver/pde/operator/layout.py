"""Translates a grid and its terms into the index tables that the kernels read."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.operator.kernels import Operator
from fpsolver.pde.operator.terms import Term
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import GHOSTS
from fpsolver.threads import thread_count

# With fewer, starting and joining a thread costs more than it saves.
_NODES_PER_THREAD = 12_000


def operator(grid: Grid, terms: list[Term], fields: Array) -> Operator:
    start, stop = grid.span
    slowest, strides = grid.order[0], grid.strides
    nodes = (start + GHOSTS * strides[slowest], start + (GHOSTS + grid.shape[slowest]) * strides[slowest])
    some_node = start + GHOSTS * sum(strides)
    rows = [
        (t.kind, strides[t.axis], strides[t.other], some_node, *(grid.span if slowest in t[1:3] else nodes))
        for t in terms
    ]
    planes: list[tuple[int, ...]] = []
    links: list[tuple[int, int, bool]] = []
    shares: list[float] = []
    used = {axis for term in terms for axis in (term.axis, term.other)}
    # The slowest axis comes last, so that it alone has to reach the corners.
    for i in (i for i in reversed(grid.order) if i in used):
        first_link, extension, stride = len(links), grid.extensions[i], strides[i]
        for ghost in (*range(GHOSTS), *range(grid.shape[i] + GHOSTS, grid.shape[i] + 2 * GHOSTS)):
            for entry in range(*extension.indptr[ghost : ghost + 2]):
                node = GHOSTS + int(extension.indices[entry])
                links.append((ghost * stride, node * stride, entry == extension.indptr[ghost]))
                shares.append(extension.data[entry])
        distance = stop - start if i == slowest else strides[grid.order[grid.order.index(i) - 1]]
        lo, hi = grid.span if i == slowest else nodes
        planes.append((lo, (hi - lo) // distance, distance, stride, first_link, len(links)))
    return Operator(
        np.array(rows, np.int64).reshape(-1, 6),
        fields,
        grid.scheme.weights,
        np.array(planes, np.int64).reshape(-1, 6),
        np.array(links, np.int64).reshape(-1, 3),
        np.array(shares, float),
        np.array([nodes, grid.span], np.int64),
        max(1, min(thread_count(), (nodes[1] - nodes[0]) // _NODES_PER_THREAD)),
    )
