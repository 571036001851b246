"""The compiled time steps: a polynomial in L, or in its transpose, applied to a flat vector.

A polynomial is a `table` with a row (seed, gain, keep, older) for each stage of the recurrence

    v[s + 1] = seed v[0] + gain L v[s] + keep v[s] + older v[s - 1],

which covers both Horner's and Clenshaw's. The last row is always (1, step length, 0, 0), so that
the last v is the mean over the step, and a step moves exactly the mass that L moves.
"""

import functools
from typing import Any, NamedTuple

import numba
from numba import uint64

from fpsolver.arrays import Array, Indices
from fpsolver.jit import kernel, routine, widest_vectors
from fpsolver.pde.operator import loops

DRIFT, DIFFUSION, CONSTANT_DIFFUSION, CROSS = range(4)


# All the terms pass over one block while it is still in the first-level cache.
BLOCK = 1024


class Operator(NamedTuple):
    """L, as the kernels read it.

    terms:  a row (kind, stride, second stride, index of some node, first index, last + 1) for each;
            the range is that of the transpose, which also reaches ghosts
    fields: each term's coefficient, in grid units
    planes: a row (start, count, distance, length, first link, last link + 1) for each axis: its ghosts
            come in `count` groups `distance` apart, and each ghost is `length` values long
    links:  rows (ghost, node, whether this is that ghost's first link), as offsets within a group
    shares: the weight of each link
    spans:  the rows (first index, last + 1) of the nodes, and of nodes and ghosts
    """

    terms: Indices
    fields: Array
    weights: Array
    planes: Indices
    links: Indices
    shares: Array
    spans: Indices
    threads: int


@routine
def _fill_ghosts(p: Array, planes: Indices, links: Indices, shares: Array) -> None:
    for plane in planes:
        start, count, distance, length = plane[0], plane[1], plane[2], plane[3]
        for link in range(plane[4], plane[5]):
            ghost, node, share, first = (
                start + links[link, 0],
                start + links[link, 1],
                shares[link],
                links[link, 2],
            )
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
    """The transpose of filling them: what lies on a ghost goes back to its nodes."""
    for index in range(len(planes) - 1, -1, -1):
        plane = planes[index]
        start, count, distance, length = plane[0], plane[1], plane[2], plane[3]
        for link in range(plane[5] - 1, plane[4] - 1, -1):
            ghost, node, share = start + links[link, 0], start + links[link, 1], shares[link]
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
def _stage(
    op: Operator, out: Array, start: Array, last: Array, row: Any, transposed: bool, lo: int, hi: int
) -> None:
    """out = seed start + gain L last + keep last + older out, for the indices from lo to hi."""
    widest_vectors()
    seed, gain, keep, older = row
    terms, weights = op.terms, op.weights
    for begin in range(lo, hi, BLOCK):
        end = min(begin + BLOCK, hi)
        if keep == 0 and older == 0:
            loops.assign(out, start, begin, end, seed)
        elif seed != 0 or keep != 0 or older != 1:
            loops.blend(out, start, last, begin, end, seed, keep, older)
        for t in range(len(terms)):
            kind, stride, field = terms[t, 0], terms[t, 1], op.fields[t]
            first, stop = max(begin, terms[t, 4]), min(end, terms[t, 5])
            run = (first, stop, stride, gain)
            if first >= stop:
                continue
            if kind == CONSTANT_DIFFUSION:
                loops.constant_diffusion(out, last, (first, stop, stride, gain * field[terms[t, 3]]), weights)
            elif kind == DRIFT and transposed:
                loops.drift_transposed(out, field, last, run, weights)
            elif kind == DRIFT:
                loops.drift(out, field, last, run, weights)
            elif kind == DIFFUSION and transposed:
                loops.diffusion_transposed(out, field, last, run, weights)
            elif kind == DIFFUSION:
                loops.diffusion(out, field, last, run, weights)
            elif transposed:
                loops.cross_transposed(out, field, last, run, terms[t, 2], weights)
            else:
                loops.cross(out, field, last, run, terms[t, 2], weights)


@functools.partial(kernel, parallel=True, _nrt=True)
def stage(op: Operator, out: Array, start: Array, last: Array, row: Any, transposed: bool) -> None:
    """One stage over the whole grid. Ghosts are the caller's business."""
    widest_vectors()
    lo, hi = op.spans[int(transposed), 0], op.spans[int(transposed), 1]
    if op.threads == 1:
        _stage(op, out, start, last, row, transposed, lo, hi)
        return
    terms, fields, weights, planes, links, shares, spans, threads = op
    # Shares are whole blocks, so that every node gets the same instructions for any number of threads.
    share = -((lo - hi) // (threads * BLOCK)) * BLOCK
    for thread in numba.prange(threads):
        own = Operator(terms, fields, weights, planes, links, shares, spans, threads)
        begin = lo + thread * share
        _stage(own, out, start, last, row, transposed, begin, min(begin + share, hi))


@kernel
def march(
    op: Operator,
    table: Array,
    steps: int,
    transposed: bool,
    state: Array,
    work: Array,
    extra: Array,
    tape: Array,
) -> None:
    """Take `steps` steps in place; `work` holds two spare vectors.

    Unless it is empty, `extra` is a source to add (backward) or gathers the time integral of the
    masses (transposed), and `tape` receives every v that L is applied to.
    """
    widest_vectors()
    lo, hi = op.spans[0, 0], op.spans[0, 1]
    stages = len(table)
    for step in range(steps):
        last = state
        # A source is a constant 1 beside the vector, and it goes through the same recurrence.
        one, older_one = 1.0, 0.0
        for s in range(stages):
            seed, gain, keep, older = table[s, 0], table[s, 1], table[s, 2], table[s, 3]
            final = s == stages - 1
            out = state if final else work[s % 2]
            if len(tape):
                loops.assign(tape[step * stages + s], last, lo, hi, 1.0)
            if not transposed:
                _fill_ghosts(last, op.planes, op.links, op.shares)
            row = (0.0, gain, 0.0, 1.0) if final else (seed, gain, keep, older)
            stage(op, out, state, last, row, transposed)
            if transposed:
                _fold_ghosts(out, op.planes, op.links, op.shares)
            if len(extra) and not transposed:
                loops.add(out, extra, lo, hi, gain * one)
            elif len(extra) and final:
                loops.add(extra, last, lo, hi, gain)
            one, older_one = seed + keep * one + older * older_one, one
            last = out


@kernel
def add_slopes(op: Operator, slopes: Array, wanted: Indices, mu: Array, p: Array, gain: float) -> None:
    """slopes[i] += gain times the derivative of <mu, L p> with respect to the field of term wanted[i]."""
    widest_vectors()
    _fill_ghosts(p, op.planes, op.links, op.shares)
    for i, t in enumerate(wanted):
        run = (op.spans[0, 0], op.spans[0, 1], op.terms[t, 1], gain)
        if op.terms[t, 0] == DRIFT:
            loops.drift_slope(slopes[i], op.fields[t], mu, p, run, op.weights)
        elif op.terms[t, 0] == CROSS:
            loops.cross(slopes[i], mu, p, run, op.terms[t, 2], op.weights)
        else:
            loops.diffusion(slopes[i], mu, p, run, op.weights)


@kernel
def unwind(
    op: Operator,
    table: Array,
    tape: Array,
    p: Array,
    work: Array,
    source: Array,
    slopes: Array,
    wanted: Indices,
) -> None:
    """Reverse-mode derivative of the transposed steps on `tape`: carries p back and adds to `slopes`."""
    widest_vectors()
    lo, hi = op.spans[0, 0], op.spans[0, 1]
    stages, transposed = len(table), len(table) < 0
    for step in range(len(tape) // stages - 1, -1, -1):
        last = p
        for s in range(stages - 1, -1, -1):
            gain, keep = table[s, 1], table[s, 2]
            out = work[s % 2]
            add_slopes(op, slopes, wanted, tape[step * stages + s], last, gain)
            stage(op, out, p, last, (0.0, gain, keep, table[s + 1, 3] if s + 1 < stages else 0.0), transposed)
            if s == stages - 1 and len(source):
                loops.add(out, source, lo, hi, gain)
            loops.add(p, out, lo, hi, table[s - 1, 0] if s else 1.0)
            last = out


@kernel
def measure(fields: Array, lo: int, hi: int, largest: Array) -> None:
    """The largest magnitude in each field; not finite if any of its values is not."""
    widest_vectors()
    for t in range(len(fields)):
        # Magnitudes order as their bits do, NaN on top, and an integer maximum vectorises.
        bits, top = fields[t].view(numba.int64), 0
        for i in range(uint64(lo), uint64(hi)):
            top = max(top, bits[i] & 0x7FFFFFFFFFFFFFFF)
        largest.view(numba.int64)[t] = top
