"""Translates a grid and its terms into the index tables that the kernels read."""

from typing import Any

import numpy as np

from fpsolver.arrays import Array, Indices, aligned_zeros
from fpsolver.compiled.program import NO_ROWS
from fpsolver.model.states import Boundary
from fpsolver.pde.operator.equation import Accounts, Term
from fpsolver.pde.operator.kernels import CROSS, DRIFT, KILLING, Couplings, Operator, Stencils
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.resets import Resets
from fpsolver.pde.space.stencils import DAMPING, FIRST, GHOSTS, SECOND
from fpsolver.threads import thread_count

# Nodes times terms. With fewer, starting and joining a thread costs more than it saves.
_WORK_PER_THREAD = 16_000


def _table(rows: Any, columns: int) -> Indices:
    return np.array(rows, np.int64).reshape(-1, columns)


def _node_span(grid: Grid) -> tuple[int, int]:
    slowest, start = grid.order[0], grid.span[0]
    return start + GHOSTS * grid.strides[slowest], start + (GHOSTS + grid.shape[slowest]) * grid.strides[
        slowest
    ]


def _groups(grid: Grid, i: int) -> tuple[int, int, int, int]:
    """(start, count, distance, length): a layer across an axis is `count` runs of `length`, `distance`
    apart."""
    place = grid.order.index(i)
    lo, hi = _node_span(grid) if place else grid.span
    distance = grid.strides[grid.order[place - 1]] if place else hi - lo
    return lo, (hi - lo) // distance, distance, grid.strides[i]


def _couplings(matrix: Any, rows: Indices, columns: Indices) -> Couplings:
    entries = matrix.tocoo()
    return Couplings(
        _table(np.column_stack([rows[entries.row], columns[entries.col]]), 2), entries.data.astype(float)
    )


def operator(grid: Grid, terms: list[Term], fields: Array, resets: Resets) -> Operator:
    nodes, strides, queued = _node_span(grid), grid.strides, grid.queue.stop > grid.queue.start
    spans = [(lo, grid.size if queued else hi) for lo, hi in (nodes, grid.span)]
    some_node, inner = (
        grid.span[0] + GHOSTS * sum(strides),
        sorted({t.other for t in terms if t.kind == CROSS}),
    )
    rows = [
        (
            *(
                t.kind,
                strides[t.axis],
                strides[t.other],
                inner.index(t.other) if t.kind == CROSS else some_node,
            ),
            *(spans[0] if t.kind == KILLING else grid.span if grid.order[0] in (t.axis, t.other) else nodes),
        )
        for t in terms
    ]
    stencils = Stencils(
        _table(rows, 6),
        fields,
        grid.scheme.weights,
        aligned_zeros(len(inner), grid.size),
        np.array([strides[j] for j in inner], np.int64),
        NO_ROWS,
        np.empty(0, np.int64),
        _table([*spans, grid.span], 2),
    )
    returns = waiting = Couplings(_table([], 2), np.empty(0))
    used = {axis for term in terms for axis in (term.axis, term.other)}
    if grid.resets:
        returns = _couplings(resets.ghosts, grid.padded(np.arange(grid.size)).ravel(), grid.unknowns)
        waiting, used = (
            _couplings(resets.waiting, np.arange(grid.size)[grid.queue], grid.unknowns),
            {*grid.order},
        )
    planes: list[tuple[int, ...]] = []
    links: list[tuple[int, int, bool]] = []
    shares: list[float] = []
    # The slowest axis comes last, so that it alone has to reach the corners.
    for i in (i for i in reversed(grid.order) if i in used):
        first_link, extension, stride = len(links), grid.extensions[i], strides[i]
        for ghost in (*range(GHOSTS), *range(grid.shape[i] + GHOSTS, grid.shape[i] + 2 * GHOSTS)):
            for entry in range(*extension.indptr[ghost : ghost + 2]):
                node = GHOSTS + int(extension.indices[entry])
                links.append((ghost * stride, node * stride, entry == extension.indptr[ghost]))
                shares.append(extension.data[entry])
        planes.append((*_groups(grid, i), first_link, len(links)))
    threads = max(1, min(thread_count(), (nodes[1] - nodes[0]) * len(terms) // _WORK_PER_THREAD))
    return Operator(
        stencils, _table(planes, 6), _table(links, 3), np.array(shares, float), returns, waiting, threads
    )


def open_edges(grid: Grid, terms: list[Term], accounts: Accounts) -> tuple[Indices, Array]:
    """For each layer of nodes near an open end, and each term along that axis: a row (account, term, and the
    layer's groups), and the weights of the coefficient and of its magnitude.

    Their sum is the rate at which the mirror moves mass inward, in cells: L on the distance inward as the
    mirror continues it, less L on the true distance.
    """
    rows, weights = [], []
    for t, term in enumerate(terms):
        axis, (start, *group) = grid.axes[term.axis], _groups(grid, term.axis)
        for side in (
            side for side in (0, 1) if axis.ends[side] is Boundary.OPEN and term.kind not in (CROSS, KILLING)
        ):
            excess = np.pad(2 * np.arange(GHOSTS)[::-1] + 1.0, (0, axis.points + GHOSTS))[:: 1 - 2 * side]
            first, damping, second = (
                np.correlate(excess, grid.scheme.band(r), "valid") for r in (FIRST, DAMPING, SECOND)
            )
            for j in np.flatnonzero(second):
                rows.append((accounts.pushed[term.axis, side], t, start + (GHOSTS + j) * group[-1], *group))
                weights.append((first[j], damping[j]) if term.kind == DRIFT else (second[j], 0))
    return _table(rows, 6), np.array(weights, float).reshape(-1, 2)
