"""Translates a grid and its terms into the index tables that the kernels read."""

from typing import Any

import numpy as np

from fpsolver.arrays import LANES, Array, Indices, aligned_zeros
from fpsolver.compiled.crew import ALONE
from fpsolver.compiled.interpreter import WIDTH
from fpsolver.compiled.program import NO_ROWS
from fpsolver.core.states import Boundary
from fpsolver.pde.operator.exits import GridExits
from fpsolver.pde.operator.kernels import (
    BEGIN,
    BEYOND,
    CROSS,
    DRIFT,
    END,
    LOSS,
    QUEUE,
    REACH,
    Couplings,
    Operator,
    Stencils,
    StencilTerm,
)
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import DAMPING, FIRST, GHOSTS, SECOND
from fpsolver.runtime.threads import thread_count

# Nodes times terms. Two threads were measured to break even at 3,500 to 5,500 each, in two states.
_WORK_PER_THREAD = 6_000
# The values in a block, a few vectors of which fit the first-level cache.
_BLOCK = 1024


def _table(rows: Any, columns: int) -> Indices:
    return np.array(rows, np.int64).reshape(-1, columns)


def _node_span(grid: Grid) -> tuple[int, int]:
    slowest = grid.order[0]
    start = grid.span[0]
    return start + GHOSTS * grid.strides[slowest], start + (GHOSTS + grid.shape[slowest]) * grid.strides[
        slowest
    ]


def _runs(grid: Grid) -> Indices:
    """Return the stretches of a flat vector, as rows like those of the blocks.

    The ghosts of the fastest axis lie between its nodes. Those of the others get stretches of their own,
    which most terms skip: in four states they outnumber the nodes.
    """
    runs = _table([*grid.span, 0], 3)
    slower = grid.order[:-1]
    for i in slower:
        count = grid.shape[i] + 2 * GHOSTS
        edges = np.array([0, GHOSTS, count - GHOSTS, count]) if i == slower[-1] else np.arange(count + 1)
        beyond = np.where((edges[1:] <= GHOSTS) | (edges[:-1] >= count - GHOSTS), 1 << i, 0)
        places = runs[:, [BEGIN]] + edges * grid.strides[i]
        runs = _table(np.stack([places[:, :-1], places[:, 1:], runs[:, [BEYOND]] | beyond], axis=-1), 3)
    queued = grid.queue.stop > grid.queue.start
    return np.vstack([runs, [grid.span[1], grid.size, QUEUE]]) if queued else runs


def _cut(runs: Indices, longest: int) -> Indices:
    """Cut each run into equal blocks. Their number is one or even, so that two threads get the same."""
    lengths = runs[:, END] - runs[:, BEGIN]
    counts = np.where(lengths > longest, 2 * np.ceil(lengths / (2 * longest)), 1).astype(int)
    blocks = runs.repeat(counts, axis=0)
    widths = (LANES * np.ceil(lengths / counts / LANES)).repeat(counts)
    places = np.arange(len(blocks)) - (counts.cumsum() - counts).repeat(counts)
    blocks[:, BEGIN] += (places * widths).astype(int)
    blocks[:, END] = np.minimum(blocks[:, END], blocks[:, BEGIN] + widths)
    return blocks[blocks[:, BEGIN] < blocks[:, END]]


def unknown_blocks(grid: Grid) -> Indices:
    """Return the blocks that hold unknowns, each short enough for the interpreter."""
    runs = _runs(grid)
    return _cut(runs[runs[:, BEYOND] & ~QUEUE == 0], WIDTH)


def stage_work(on: Stencils) -> float:
    """Return at how many places one stage of the transpose applies a stencil or copies a value."""
    reaches = np.concatenate([on.terms[:, REACH], on.inner_terms[:, REACH]])
    acting = (on.blocks[:, [BEYOND]] & ~reaches == 0).sum(axis=1)
    return float((on.blocks[:, END] - on.blocks[:, BEGIN]) @ (1 + acting))


def _groups(grid: Grid, i: int) -> tuple[int, int, int, int]:
    """Return (start, count, distance, length): a layer across an axis is `count` runs of `length`, `distance`
    apart.
    """
    place = grid.order.index(i)
    lo, hi = _node_span(grid) if place else grid.span
    distance = grid.strides[grid.order[place - 1]] if place else hi - lo
    return lo, (hi - lo) // distance, distance, grid.strides[i]


def _couplings(matrix: Any, rows: Indices, columns: Indices) -> Couplings:
    entries = matrix.tocoo()
    return Couplings(
        _table(np.column_stack([rows[entries.row], columns[entries.col]]), 2), entries.data.astype(float)
    )


def _stencils(grid: Grid, terms: list[StencilTerm], fields: Array) -> Stencils:
    (lo, hi) = _node_span(grid)
    strides = grid.strides
    queued = grid.queue.stop > grid.queue.start
    some_node = grid.span[0] + GHOSTS * sum(strides)
    crosses = [t for t in terms if t.kind == CROSS]
    inner = sorted({t.other for t in crosses})
    rows = [
        (
            *(t.kind, strides[t.axis], QUEUE if t.kind == LOSS else 1 << t.axis),
            inner.index(t.other) if t.kind == CROSS else some_node,
        )
        for t in terms
    ]
    inner_rows = [
        (CROSS, strides[j], (1 << j) + sum(1 << t.axis for t in crosses if t.other == j), 0) for j in inner
    ]
    return Stencils(
        _table(rows, 4),
        fields,
        grid.scheme.weights,
        aligned_zeros(len(inner), grid.size),
        _table(inner_rows, 4),
        NO_ROWS,
        np.full(len(terms), -1, np.int64),
        _cut(_runs(grid), _BLOCK),
        np.array([lo, grid.size if queued else hi], np.int64),
    )


def operator(exits: GridExits, terms: list[StencilTerm], fields: Array) -> Operator:
    grid = exits.grid
    stencils = _stencils(grid, terms, fields)
    strides = grid.strides
    returns = transfers = Couplings(_table([], 2), np.empty(0))
    used = {axis for term in terms for axis in (term.axis, term.other)}
    if exits.ghosts is not None:
        returns = _couplings(exits.ghosts, grid.padded(np.arange(grid.size)).ravel(), grid.unknowns)
        used = {*grid.order}
    if exits.transfers is not None:
        transfers = _couplings(exits.transfers, grid.unknowns, grid.unknowns)
    planes: list[tuple[int, ...]] = []
    links: list[tuple[int, int, bool]] = []
    shares: list[float] = []
    # The slowest axis comes last, so that it alone has to reach the corners.
    for i in (i for i in reversed(grid.order) if i in used):
        first_link = len(links)
        extension = grid.extensions[i]
        stride = strides[i]
        for ghost in (*range(GHOSTS), *range(grid.shape[i] + GHOSTS, grid.shape[i] + 2 * GHOSTS)):
            for entry in range(*extension.indptr[ghost : ghost + 2]):
                node = GHOSTS + int(extension.indices[entry])
                links.append((ghost * stride, node * stride, entry == extension.indptr[ghost]))
                shares.append(extension.data[entry])
        planes.append((*_groups(grid, i), first_link, len(links)))
    return Operator(
        stencils, _table(planes, 6), _table(links, 3), np.array(shares, float), returns, transfers, ALONE
    )


def useful_threads(grid: Grid, terms: list[StencilTerm]) -> int:
    """Return how many threads have enough of a pass over the grid to gain from sharing it."""
    first, stop = _node_span(grid)
    return max(1, min(thread_count(), (stop - first) * len(terms) // _WORK_PER_THREAD))


def open_edges(grid: Grid, terms: list[StencilTerm], pushed: Indices) -> tuple[Indices, Array]:
    """Return the tables from which a solve adds up how far each open end pushes mass back.

    An open end is a mirror. The rate at which it moves mass inward, in cells, is L applied to the distance
    inward as the mirror continues it, less L applied to the true distance. For each layer of nodes near the
    end and each term along its axis, the first table has (column of the integrals, term, the layer's groups).
    The second has the weights of the coefficient and of its magnitude.
    """
    rows = []
    weights = []
    for t, term in enumerate(terms):
        axis = grid.axes[term.axis]
        (start, *group) = _groups(grid, term.axis)
        for side in (
            side for side in (0, 1) if axis.ends[side] is Boundary.OPEN and term.kind not in (CROSS, LOSS)
        ):
            excess = np.pad(2 * np.arange(GHOSTS)[::-1] + 1.0, (0, axis.points + GHOSTS))[:: 1 - 2 * side]
            first, damping, second = (
                np.correlate(excess, grid.scheme.band(r), "valid") for r in (FIRST, DAMPING, SECOND)
            )
            for j in np.flatnonzero(second):
                rows.append((pushed[term.axis, side], t, start + (GHOSTS + j) * group[-1], *group))
                weights.append((first[j], damping[j]) if term.kind == DRIFT else (second[j], 0))
    return _table(rows, 6), np.array(weights, float).reshape(-1, 2)
