"""L and its transpose, applied to a flat vector, and the derivative of <mu, L p> in the coefficients."""

from typing import NamedTuple

from numba import uint64

from fpsolver.arrays import Array, Indices
from fpsolver.compiled import crew
from fpsolver.compiled.linking import IndexTable, IndexVector, Table, Vector, linked
from fpsolver.pde.operator import loops
from fpsolver.runtime.jit import helper, routine, widest_vectors

DRIFT, DIFFUSION, CONSTANT_DIFFUSION, CROSS, LOSS = range(5)
# The passes over the grid: one loads the coefficients, one only moves a vector, and a cross term takes a
# derivative in each other.
LOADING, _MOVING, _INNER, _OUTER = range(4)
# The words that describe a pass to a crew. Each of the vectors takes two.
PASS, _TRANSPOSED, _VECTORS = range(3)
# The columns of a block: its first index, its last + 1, and a bit for each axis among whose ghosts it lies.
BEGIN, END, BEYOND = range(3)
# One more bit marks the queues of the exits.
QUEUE = 1 << 8
# The columns of a term. `EXTRA` is some node for a constant diffusion, and a row of `inner` for a cross term.
# `REACH` has the bits of the blocks that its transpose writes to, besides those of the nodes.
KIND, STRIDE, REACH, EXTRA = range(4)
# (seed, gain, keep, older): out = seed start + gain L last + keep last + older out
Row = tuple[float, float, float, float]
# (out, start, last, masses). Unless `masses` is empty, the slope of each term that has one gains the
# derivative of gain <masses, L last> in its coefficient.
Vectors = tuple[Vector, Vector, Vector, Vector]


class StencilTerm(NamedTuple):
    """A stencil of some kind along `axis`, and for a cross term along `other` too.

    A drift that is split has a second term, whose `other` is no axis.
    """

    kind: int
    axis: int
    other: int


class Stencils(NamedTuple):
    """The terms of L, and the vectors that they work on.

    fields:  each term's coefficient, in grid units, followed by the integrands
    inner:   the derivatives along the second axis of cross terms; `inner_terms` has a row for each
    slopes:  a row for each term that a control steers, and then the occupancy
    steered: for each term, its row of `slopes`, or -1
    blocks:  all the terms pass over one of these while it is still in the first-level cache
    span:    the first index and the last + 1 of the unknowns
    """

    terms: IndexTable
    fields: Table
    weights: Table
    inner: Table
    inner_terms: IndexTable
    slopes: Table
    steered: IndexVector
    blocks: IndexTable
    span: IndexVector


class Couplings(NamedTuple):
    """A sparse matrix: rows (row, column), and their weights."""

    places: IndexTable
    weights: Vector


class Operator(NamedTuple):
    """L, as the kernels read it.

    planes:  a row (start, count, distance, length, first link, last link + 1) for each axis: its ghosts
             come in `count` groups `distance` apart, and each ghost is `length` values long
    links:   rows (ghost, node, whether this is that ghost's first link), as offsets within a group
    shares:  the weight of each link
    returns: what mass that comes back adds to the ghosts; `transfers` is the part of L that is no stencil
    crew:    the threads that share each pass
    """

    stencils: Stencils
    planes: IndexTable
    links: IndexTable
    shares: Vector
    returns: Couplings
    transfers: Couplings
    crew: crew.Crew


@routine
def _fill_ghosts(p: Array, planes: Indices, links: Indices, shares: Array) -> None:
    for plane in planes:
        start = plane[0]
        count = plane[1]
        distance = plane[2]
        length = plane[3]
        for link in range(plane[4], plane[5]):
            ghost = start + links[link, 0]
            node = start + links[link, 1]
            share = shares[link]
            first = links[link, 2]
            if length == 1:
                for at in range(0, count * distance, distance):
                    p[uint64(at + ghost)] = share * p[uint64(at + node)] + (
                        0.0 if first else p[uint64(at + ghost)]
                    )
                continue
            for at in range(0, count * distance, distance):
                if first:
                    loops.assign(p[at + ghost :], p[at + node :], 0, length, share)
                else:
                    loops.add(p[at + ghost :], p[at + node :], 0, length, share)


@routine
def _fold_ghosts(mu: Array, planes: Indices, links: Indices, shares: Array) -> None:
    """Move what lies on the ghosts back to their nodes, which is the transpose of filling them."""
    for index in range(len(planes) - 1, -1, -1):
        plane = planes[index]
        start = plane[0]
        count = plane[1]
        distance = plane[2]
        length = plane[3]
        for link in range(plane[5] - 1, plane[4] - 1, -1):
            ghost = start + links[link, 0]
            node = start + links[link, 1]
            share = shares[link]
            left = 0.0 if links[link, 2] else 1.0
            if length == 1:
                for at in range(0, count * distance, distance):
                    mu[uint64(at + node)] += share * mu[uint64(at + ghost)]
                    mu[uint64(at + ghost)] *= left
                continue
            for at in range(0, count * distance, distance):
                for i in range(uint64(length)):
                    mu[uint64(at + node) + i] += share * mu[uint64(at + ghost) + i]
                    mu[uint64(at + ghost) + i] *= left


@routine
def _couple(matrix: Couplings, out: Array, vector: Array, gain: float, transposed: bool) -> None:
    for k in range(len(matrix.weights)):
        row = matrix.places[k, int(transposed)]
        column = matrix.places[k, 1 - transposed]
        out[row] += gain * matrix.weights[k] * vector[column]


@helper
def _acts(term: Indices, block: Indices, on_ghosts: bool) -> bool:
    return not block[BEYOND] & ~(term[REACH] if on_ghosts else term[REACH] & QUEUE)


@helper
def _at(array: Array) -> int:
    return int(array.ctypes.data)


@helper
def _onto(out: Array) -> tuple[int, int, float]:
    """Return the target of a stencil that adds to a vector."""
    return _at(out), _at(out), 1.0


@routine
def _inner_pass(on: Stencils, last: Array, transposed: bool, block: Indices) -> None:
    widest_vectors()
    begin = block[BEGIN]
    end = block[END]
    p, weights = _at(last), _at(on.weights)
    for j, term in enumerate(on.inner_terms):
        if _acts(term, block, True):
            loops.clear(on.inner[j], begin, end)
            if not transposed:
                loops.first(_onto(on.inner[j]), (p,), (begin, end, term[STRIDE], 1.0), weights)
    for t, term in enumerate(on.terms):
        if transposed and term[KIND] == CROSS and _acts(term, block, True):
            run = (begin, end, term[STRIDE], 1.0)
            loops.first_of_product(_onto(on.inner[term[EXTRA]]), (_at(on.fields[t]), p), run, weights)


@routine
def _add_slope(on: Stencils, term: Indices, slope: Array, mu: Array, p: Array, run: loops.Run) -> None:
    """Add the derivative of a term in its coefficient. The term is linear in it, as the drift is not."""
    widest_vectors()
    if term[KIND] == CROSS:
        loops.weighted_first(_onto(slope), (_at(mu), _at(on.inner[term[EXTRA]])), run, _at(on.weights))
    elif term[KIND] == LOSS:
        loops.add_product(slope, mu, p, run[0], run[1], -run[3])
    else:
        loops.diffusion(_onto(slope), (_at(mu), _at(p)), run, _at(on.weights))


@routine
def _outer_pass(on: Stencils, vectors: Vectors, row: Row, transposed: bool, block: Indices) -> None:
    widest_vectors()
    (out, start, last, masses) = vectors
    (seed, gain, keep, older) = row
    p, weights = _at(last), _at(on.weights)
    begin = block[BEGIN]
    end = block[END]
    # The first stencil also takes the multiple of the start, which saves a pass.
    target, begun = (_at(out), _at(start), seed), keep != 0 or older != 0
    if begun and (seed != 0 or keep != 0 or older != 1):
        loops.blend(out, start, last, begin, end, seed, keep, older)
    for t, term in enumerate(on.terms):
        if not _acts(term, block, transposed):
            continue
        kind = term[KIND]
        f = _at(on.fields[t])
        run = (begin, end, term[STRIDE], gain)
        steered = len(masses) > 0 and on.steered[t] >= 0
        if steered and kind != DRIFT:
            _add_slope(on, term, on.slopes[on.steered[t]], masses, last, run)
        if kind == LOSS or (kind == CROSS and transposed):
            continue
        target, begun = _onto(out) if begun else target, True
        if kind == CONSTANT_DIFFUSION:
            scaled = gain * on.fields[t, term[EXTRA]]
            loops.constant_diffusion(target, (p,), (begin, end, term[STRIDE], scaled), weights)
        elif kind == DRIFT and steered:
            loops.drift_and_slope(target, (f, p, _at(on.slopes[on.steered[t]]), _at(masses)), run, weights)
        elif kind == DRIFT and transposed:
            loops.drift_transposed(target, (f, p), run, weights)
        elif kind == DRIFT:
            loops.drift(target, (f, p), run, weights)
        elif kind == CROSS:
            loops.weighted_first(target, (f, _at(on.inner[term[EXTRA]])), run, weights)
        elif transposed:
            loops.diffusion_transposed(target, (f, p), run, weights)
        else:
            loops.diffusion(target, (f, p), run, weights)
    if not begun:
        loops.assign(out, start, begin, end, seed)
    for t, term in enumerate(on.terms):
        if term[KIND] == LOSS and _acts(term, block, transposed):
            loops.add_product(out, on.fields[t], last, begin, end, -gain)
    for j, term in enumerate(on.inner_terms):
        if transposed and _acts(term, block, True):
            loops.first(_onto(out), (_at(on.inner[j]),), (begin, end, term[STRIDE], gain), weights)


@linked
def _sweep_share(op: Operator, share: int, which: int, vectors: Vectors, row: Row, transposed: bool) -> None:
    widest_vectors()
    first, stop = crew.share_of(op.crew, share, len(op.stencils.blocks))
    for block in op.stencils.blocks[first:stop]:
        if which == _OUTER:
            _outer_pass(op.stencils, vectors, row, transposed, block)
        elif which == _INNER:
            _inner_pass(op.stencils, vectors[2], transposed, block)
        elif row[3]:
            loops.add(vectors[0], vectors[1], block[BEGIN], block[END], row[0])
        else:
            loops.assign(vectors[0], vectors[1], block[BEGIN], block[END], row[0])


@routine
def _sweep(op: Operator, which: int, vectors: Vectors, row: Row, transposed: bool) -> None:
    if len(op.crew.states) > 1:
        op.crew.words[PASS] = which
        op.crew.words[_TRANSPOSED] = transposed
        for i in range(len(vectors)):
            crew.post_vector(op.crew.words, _VECTORS + 2 * i, vectors[i])
        for i in range(len(row)):
            op.crew.numbers[i] = row[i]
        crew.offer(op.crew)
    for share in range(len(op.crew.states)):
        if crew.falls_to_caller(op.crew, share):
            _sweep_share(op, share, which, vectors, row, transposed)
    crew.await_shares(op.crew)


@routine
def sweep_as_posted(op: Operator, share: int) -> None:
    """Do a helper's share of the pass that `_sweep` has offered."""
    words, numbers = op.crew.words, op.crew.numbers
    vectors = (
        crew.posted_vector(words, _VECTORS),
        crew.posted_vector(words, _VECTORS + 2),
        crew.posted_vector(words, _VECTORS + 4),
        crew.posted_vector(words, _VECTORS + 6),
    )
    row = (numbers[0], numbers[1], numbers[2], numbers[3])
    _sweep_share(op, share, words[PASS], vectors, row, words[_TRANSPOSED] != 0)


@linked
def _move_together(op: Operator, out: Vector, vector: Vector, gain: float, adding: bool) -> None:
    _sweep(op, _MOVING, (out, vector, vector, vector), (gain, 0.0, 0.0, 1.0 if adding else 0.0), adding)


@helper
def move(op: Operator, out: Vector, vector: Vector, gain: float, adding: bool) -> None:
    """Write or add a multiple of a vector to `out`.

    Each thread takes the blocks that it has in a stage. If one did all, they would leave the others' caches.
    """
    if len(op.crew.states) > 1:
        _move_together(op, out, vector, gain, adding)
    elif adding:
        loops.add(out, vector, op.stencils.span[0], op.stencils.span[1], gain)
    else:
        loops.assign(out, vector, op.stencils.span[0], op.stencils.span[1], gain)


@linked
def stage(op: Operator, vectors: Vectors, row: Row, transposed: bool) -> None:
    """Apply one `Row` of a recurrence, with L or with its transpose."""
    widest_vectors()
    out, _, last, _ = vectors
    if not transposed:
        _fill_ghosts(last, op.planes, op.links, op.shares)
        _couple(op.returns, last, last, 1.0, transposed)
    if len(op.stencils.inner):
        _sweep(op, _INNER, vectors, row, transposed)
    _sweep(op, _OUTER, vectors, row, transposed)
    _couple(op.transfers, out, last, row[1], transposed)
    if transposed:
        _couple(op.returns, out, out, 1.0, transposed)
        _fold_ghosts(out, op.planes, op.links, op.shares)
