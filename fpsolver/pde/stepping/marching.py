"""The compiled loop over the pieces of a schedule: load the coefficients, choose the steps, and take them.

A kernel cannot be interrupted, so each returns after a bounded amount of work, and a `cursor` says where.
"""

import math
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled import crew
from fpsolver.compiled.interpreter import Code, interpret
from fpsolver.compiled.linking import IndexTable, IndexVector, Table, Vector, linked
from fpsolver.pde.operator import loops
from fpsolver.pde.operator.kernels import (
    BEGIN,
    END,
    LOADING,
    PASS,
    Operator,
    Row,
    Vectors,
    move,
    stage,
    sweep_as_posted,
)
from fpsolver.pde.stepping import polynomials
from fpsolver.pde.stepping.polynomials import GAMMA, RK4_STAGES
from fpsolver.pde.stepping.skyline import Skyline, factorise, solve
from fpsolver.runtime.jit import routine, widest_vectors

DONE, PAUSED, TAPE_FULL, NOT_FINITE, OVER_BUDGET, NEEDS_SKYLINE = range(6)
# The entries of a cursor, and of a counts: the work spent and allowed, and the steps that are not exact.
PIECE, STEP, TAPED = range(3)
SPENT, ALLOWED, EXPLICIT_STEPS, IMPLICIT_STEPS = range(4)
# The rows of the spare vectors, after the two that the stages take turns on.
RESOLVED, OCCUPANCY, SOURCE, SPARE_ROWS = range(2, 6)
# The largest values that loading finds: see `equation._spectral_bounds`. The last only tells whether all are
# finite.
STEP_RATE, DECAY, OSCILLATION, FREE_OSCILLATION, PARABOLA, FINITE, BOUNDS = range(7)
# About a fifth of a second.
_WORK_PER_CALL = 5e8
# An implicit step costs about 60 explicit stages. It is taken where it saves far more, being less exact.
_STAGES_PER_IMPLICIT_STEP = 250
_IMPLICIT_STAGE_COST = 8
# Longer implicit steps would damp a rotation to nothing, and so would their halves. They follow each wave
# that keeps more than exp(-_LASTING^2 / 4) of its size.
_RADIANS_PER_STEP, _LASTING = 3.0, 8.5
# The series must save this much on RK4, whose stages are a little cheaper.
_SERIES_GAIN = 0.875
_MOST_STEPS = 1e15


class Loader(NamedTuple):
    """The programs for the coefficients and for their derivative in the free inputs, and what they work on.

    fixed:      the parts of the coefficients that no piece changes, then the inputs that depend on x
    scalars:    the loaded row of the schedule, and then the weights of the rates
    registers:  a row for each thread, as `totals` has
    blocks:     the stretches of a vector that hold unknowns
    current:    one flag, which is cleared when `fixed` has changed since the last load
    """

    forward: Code
    pullback: Code
    fixed: Table
    scalars: Vector
    registers: Table
    totals: Table
    blocks: IndexTable
    current: IndexVector


class Pace(NamedTuple):
    """What the choice of steps and the count of work need. `implicit_rate` is zero if no step may be
    implicit. Mass `circulates` if it can come back to its start, around a circle or through an exit.
    """

    time_factor: float
    implicit_rate: float
    circulates: bool
    most_stages: int
    stage_work: float
    load_work: float


class Marcher(NamedTuple):
    """All that the loop works on.

    `columns` has the column of the integrals for each rate, and `edges` and `edge_weights` are from
    `open_edges`.
    """

    op: Operator
    loader: Loader
    pace: Pace
    skyline: Skyline
    table: Table
    spare: Table
    columns: IndexVector
    edges: IndexTable
    edge_weights: Table


class Stepping(NamedTuple):
    """So many steps of the first `stages` rows of the table. They are implicit if `shift` is above zero."""

    status: int
    stages: int
    steps: int
    shift: float


@linked
def _interpret_blocks(
    code: Code,
    scalars: Vector,
    tables: tuple[Table, Table, Table],
    totals: Vector,
    registers: Vector,
    blocks: IndexTable,
) -> None:
    """Run a program on some blocks. Its uniform instructions run with the first, and stay in registers."""
    (first, second, out) = tables
    rest = Code(code.instructions[code.uniform :], code.constants, 0)
    for k, block in enumerate(blocks):
        interpret(
            rest if k else code, scalars, first, second, out, totals, registers, block[BEGIN], block[END]
        )


@routine
def _load_share(m: Marcher, share: int) -> None:
    loader = m.loader
    tables = (loader.fixed, loader.fixed, m.op.stencils.fields)
    first, stop = crew.share_of(m.op.crew, share, len(loader.blocks))
    blocks = loader.blocks[first:stop]
    totals = loader.totals[share]
    loops.clear(totals, 0, BOUNDS)
    _interpret_blocks(loader.forward, loader.scalars, tables, totals, loader.registers[share], blocks)


@linked
def assist(m: Marcher, share: int) -> None:
    """Do one helper's share of each pass over the grid, until the crew is dismissed."""
    while crew.take_next(m.op.crew, share):
        if m.op.crew.words[PASS] == LOADING:
            _load_share(m, share)
        else:
            sweep_as_posted(m.op, share)


@linked
def load(m: Marcher, row: Vector) -> bool:
    """Compute the coefficients for a row of scalars, unless they are loaded, and return whether all are
    finite.
    """
    loader = m.loader
    shares = len(m.op.crew.states)
    totals = loader.totals
    same = loader.current[0] != 0
    loader.current[0] = 1
    for i, value in enumerate(row):
        same = same and loader.scalars[i] == value
        loader.scalars[i] = value
    if not same:
        m.op.crew.words[PASS] = LOADING
        crew.offer(m.op.crew)
        for share in range(shares):
            if crew.falls_to_caller(m.op.crew, share):
                _load_share(m, share)
        crew.await_shares(m.op.crew)
        for share in range(1, shares):
            for i in range(BOUNDS):
                totals[0, i] = np.maximum(totals[0, i], totals[share, i])
    # Numba's isfinite subtracts a number from itself, which a reordered sum takes for zero.
    return totals[0, STEP_RATE] + totals[0, FINITE] < math.inf


@linked
def choose(m: Marcher, duration: float) -> Stepping:
    """Fill the table with the cheapest steps that are stable with the loaded coefficients."""
    bounds = m.loader.totals[0]
    pace = m.pace
    steps = max(1.0, np.ceil(duration * bounds[STEP_RATE]))
    decay = bounds[DECAY]
    stages = RK4_STAGES * steps
    # An ellipse about the real extent holds the imaginary one if it reaches this share of it to the right.
    reach = 0.5 + bounds[OSCILLATION] / decay
    abscissa = min(reach * bounds[OSCILLATION], reach * bounds[FREE_OSCILLATION] + bounds[PARABOLA])
    series_steps, series_stages = polynomials.series_steps(duration, decay, abscissa, pace.most_stages)
    by_series = steps > RK4_STAGES and series_stages < _SERIES_GAIN * stages
    if by_series:
        steps, stages = series_steps, series_stages
    implicit_steps = np.ceil(duration * pace.implicit_rate)
    if pace.circulates and implicit_steps:
        # A wave of the frequency w decays at the rate w^2 / (4 PARABOLA) at least.
        radians = min(duration * bounds[OSCILLATION], _LASTING * math.sqrt(duration * bounds[PARABOLA]))
        radians = duration * bounds[OSCILLATION] if not bounds[PARABOLA] else radians
        implicit_steps = max(implicit_steps, np.ceil(radians / _RADIANS_PER_STEP))
    by_solving = implicit_steps > 0 and stages > _STAGES_PER_IMPLICIT_STEP * implicit_steps
    count = int(min(np.ceil((implicit_steps if by_solving else steps) * pace.time_factor), _MOST_STEPS))
    h = duration / count
    if by_solving:
        return Stepping(DONE, polynomials.implicit(m.table, h), count, GAMMA * h)
    if by_series:
        return Stepping(DONE, polynomials.chebyshev(m.table, h, decay, abscissa), count, 0.0)
    return Stepping(DONE, polynomials.runge_kutta(m.table, h), count, 0.0)


@linked
def prepare(m: Marcher, piece: Vector) -> Stepping:
    """Load a piece (duration, scalars), choose its steps, and factorise for them if they are implicit."""
    if not load(m, piece[1:]):
        return Stepping(NOT_FINITE, 0, 0, 0.0)
    stepping = choose(m, piece[0])
    if stepping.shift and not len(m.skyline.unknowns):
        return Stepping(NEEDS_SKYLINE, 0, 0, 0.0)
    if stepping.shift:
        factorise(m.skyline, m.op.stencils.fields, stepping.shift)
    return stepping


@linked
def step_work(m: Marcher, stepping: Stepping) -> float:
    return stepping.stages * m.pace.stage_work * (_IMPLICIT_STAGE_COST if stepping.shift else 1)


@routine
def _weigh_source(m: Marcher, weights: Array) -> bool:
    """Sum the weighted rates into the source, and return whether any weight is not zero."""
    on = m.op.stencils
    source = m.spare[SOURCE]
    paying = False
    for i, weight in enumerate(weights):
        if weight and not paying:
            loops.clear(source, on.span[0], on.span[1])
        if weight:
            loops.add(source, on.fields[len(on.terms) + i], on.span[0], on.span[1], weight)
            paying = True
    return paying


@linked
def _stage(m: Marcher, shift: float, vectors: Vectors, row: Row, transposed: bool, paying: float) -> None:
    """Apply one row of the recurrence to the vectors, with `paying` times the source added to L last.

    In an implicit step L acts on (1 - shift L)^-1 last, which is left in the row RESOLVED.
    """
    widest_vectors()
    (out, start, last, masses) = vectors
    (seed, gain, keep, older) = row
    lo = m.op.stencils.span[0]
    hi = m.op.stencils.span[1]
    if not shift:
        stage(m.op, vectors, row, transposed)
        if paying:
            move(m.op, out, m.spare[SOURCE], gain * paying, True)
        return
    resolved = m.spare[RESOLVED]
    loops.assign(resolved, last, lo, hi, 1.0)
    if paying:
        loops.add(resolved, m.spare[SOURCE], lo, hi, shift * paying)
    solve(m.skyline, resolved, transposed)
    # L (1 - shift L)^-1 = ((1 - shift L)^-1 - 1) / shift, which has none of the round-off of a stiff L.
    loops.blend(out, start, last, lo, hi, seed, keep - gain / shift, older)
    loops.add(out, resolved, lo, hi, gain / shift)
    if len(masses):
        stage(m.op, (m.spare[OCCUPANCY], resolved, resolved, masses), (0.0, gain, 0.0, 0.0), transposed)


@routine
def _march(m: Marcher, stepping: Stepping, transposed: bool, state: Array, extra: bool, tape: Array) -> None:
    """Take one step in place. With `extra`, masses add to the occupancy and functions gather the source."""
    table = m.table
    # The source is a constant 1 beside the vector, and it goes through the same recurrence.
    last = state
    one = 1.0
    older_one = 0.0
    for s in range(stepping.stages):
        seed = table[s, 0]
        gain = table[s, 1]
        keep = table[s, 2]
        older = table[s, 3]
        final = s == stepping.stages - 1
        out, row = (state, (0.0, gain, 0.0, 1.0)) if final else (m.spare[s % 2], (seed, gain, keep, older))
        paying = one if extra and not transposed else 0.0
        _stage(m, stepping.shift, (out, state, last, state[:0]), row, transposed, paying)
        acted_on = m.spare[RESOLVED] if stepping.shift else last
        if tape.size:
            move(m.op, tape[s], acted_on, 1.0, False)
        if extra and transposed and final:
            move(m.op, m.spare[OCCUPANCY], acted_on, gain, True)
        last, one, older_one = out, seed + keep * one + older * older_one, one


@linked
def gather(m: Marcher, occupancy: Vector, integrals: Vector) -> None:
    """Add the integral of each rate against the occupancy to its column."""
    widest_vectors()
    on = m.op.stencils
    for i, column in enumerate(m.columns):
        integrals[column] += loops.dot(on.fields[len(on.terms) + i], occupancy, on.span[0], on.span[1])
    for k, edge in enumerate(m.edges):
        field = on.fields[edge[1]]
        signed = 0.0
        absolute = 0.0
        for at in range(edge[2], edge[2] + edge[3] * edge[4], edge[4]):
            for i in range(np.uint64(at), np.uint64(at + edge[5])):
                signed += field[i] * occupancy[i]
                absolute += abs(field[i]) * occupancy[i]
        integrals[edge[0]] += m.edge_weights[k, 0] * signed + m.edge_weights[k, 1] * absolute


@linked
def advance(
    m: Marcher,
    pieces: Table,
    cursor: IndexVector,
    transposed: bool,
    state: Vector,
    weights: Vector,
    integrals: Table,
    tape: Table,
    snapshots: Table,
    occupancies: Table,
    counts: Vector,
) -> int:
    """Carry masses (`transposed`) or a function over the pieces, in their order and in place.

    A function gathers the rates, by their `weights`. Masses add to a row of `integrals` for each piece,
    leave their own integral over it in the `occupancies`, and put every vector that L acts on on the `tape`.
    Either is among the `snapshots` after each piece. Any of those five may be empty, and a tape with no
    columns only counts its rows.
    """
    lo = m.op.stencils.span[0]
    hi = m.op.stencils.span[1]
    pause = counts[SPENT] + _WORK_PER_CALL
    while cursor[PIECE] < len(pieces):
        stepping = prepare(m, pieces[cursor[PIECE]])
        if stepping.status != DONE:
            return stepping.status
        work = step_work(m, stepping)
        extra = len(integrals) > 0 if transposed else _weigh_source(m, weights)
        if counts[SPENT] + work * (stepping.steps - cursor[STEP]) > counts[ALLOWED]:
            return OVER_BUDGET
        if transposed and extra and not cursor[STEP]:
            loops.clear(m.spare[OCCUPANCY], lo, hi)
        while cursor[STEP] < stepping.steps:
            if len(tape) and cursor[TAPED] + stepping.stages > len(tape):
                return TAPE_FULL
            if counts[SPENT] > pause:
                return PAUSED
            _march(m, stepping, transposed, state, extra, tape[cursor[TAPED] :])
            cursor[STEP] += 1
            cursor[TAPED] += stepping.stages if len(tape) else 0
            counts[SPENT] += work
        if transposed and extra:
            gather(m, m.spare[OCCUPANCY], integrals[cursor[PIECE]])
        if len(occupancies):
            move(m.op, occupancies[cursor[PIECE]], m.spare[OCCUPANCY], 1.0, False)
        if len(snapshots):
            move(m.op, snapshots[cursor[PIECE]], state, 1.0, False)
        counts[SPENT] += m.pace.load_work
        if stepping.shift or stepping.stages == RK4_STAGES:
            counts[IMPLICIT_STEPS if stepping.shift else EXPLICIT_STEPS] += stepping.steps
        cursor[PIECE], cursor[STEP] = cursor[PIECE] + 1, 0
    return DONE


@routine
def _unwind(m: Marcher, stepping: Stepping, tape: Array, p: Array, paying: bool) -> None:
    """Carry p back over one transposed step and add to the slopes, as its reverse-mode derivative."""
    on = m.op.stencils
    table = m.table
    last = p
    # This is False. A literal would make Numba compile a second copy of `_stage` for it.
    backward = len(p) < 0
    for s in range(stepping.stages - 1, -1, -1):
        final = s == stepping.stages - 1
        gain = table[s, 1]
        out = m.spare[s % 2]
        row = (0.0, gain, table[s, 2], 0.0 if final else table[s + 1, 3])
        _stage(m, stepping.shift, (out, p, last, tape[s]), row, backward, 1.0 if paying and final else 0.0)
        if paying and final:
            move(m.op, on.slopes[len(on.slopes) - 1], tape[s], gain, True)
        move(m.op, p, out, table[s - 1, 0] if s else 1.0, True)
        last = out


@routine
def _pull_back(m: Marcher, totals: Array) -> None:
    loader = m.loader
    tables = loader.fixed, m.op.stencils.slopes, m.op.stencils.fields
    _interpret_blocks(loader.pullback, loader.scalars, tables, totals, loader.registers[0], loader.blocks)


@linked
def retreat(
    m: Marcher,
    pieces: Table,
    cursor: IndexVector,
    p: Vector,
    weights: Vector,
    tape: Table,
    sources: Table,
    gradients: Table,
    counts: Vector,
) -> None:
    """Carry p back over the steps on the tape, which end at the cursor.

    As each piece is finished, its row of `gradients` gets <slopes, coefficients>, followed by the derivative
    of that in each free input. If there are `sources`, p gains a row of them at the end of each piece.
    """
    on = m.op.stencils
    lo = on.span[0]
    hi = on.span[1]
    while cursor[TAPED]:
        entering = not cursor[STEP]
        cursor[PIECE] -= entering
        stepping = prepare(m, pieces[cursor[PIECE]])
        paying = _weigh_source(m, weights)
        if entering:
            cursor[STEP] = stepping.steps
            for slope in on.slopes:
                loops.clear(slope, lo, hi)
            if len(sources):
                move(m.op, p, sources[cursor[PIECE]], 1.0, True)
        while cursor[STEP] and cursor[TAPED]:
            cursor[STEP], cursor[TAPED] = cursor[STEP] - 1, cursor[TAPED] - stepping.stages
            _unwind(m, stepping, tape[cursor[TAPED] :], p, paying)
            counts[SPENT] += 2 * step_work(m, stepping)
        if not cursor[STEP] and len(gradients):
            _pull_back(m, gradients[cursor[PIECE]])
            counts[SPENT] += 3 * m.pace.load_work


@linked
def sample(
    m: Marcher, parts: Table, weights: Vector, masses: Table, functions: Table, gradients: Table
) -> None:
    """Fill the `gradients` as `retreat` does, by a rule whose nodes are the ends of some `parts` of pieces.

    The last part of each piece has no weight. The snapshots of the `functions` run backward in time.
    """
    on = m.op.stencils
    piece = 0
    for i, weight in enumerate(weights):
        load(m, parts[i, 1:])
        if not i or not weights[i - 1]:
            for slope in on.slopes:
                loops.clear(slope, on.span[0], on.span[1])
        if weight:
            p = functions[len(weights) - 2 - i]
            stage(m.op, (m.spare[0], p, p, masses[i]), (0.0, weight * parts[i, 0], 0.0, 0.0), False)
            move(m.op, on.slopes[len(on.slopes) - 1], masses[i], weight * parts[i, 0], True)
        else:
            _pull_back(m, gradients[piece])
            piece += 1
