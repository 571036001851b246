"""exp(t L) as a dense matrix, by scaling and squaring. In one state it has no error of time.

Its work grows only with the logarithm of t. It takes products and no solves, and puts the mass of each row
back to one after each product, so a chance of 1e-12 or a wait of 1e12 keeps its digits.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fpsolver.arrays import Array, Indices, aligned_zeros
from fpsolver.pde.operator import sparse
from fpsolver.pde.space.stencils import GHOSTS
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.stepper import Stepper

# Taylor's series of this degree is exact to round-off over a time in which the norm of t L is this small.
_DEGREE, _SMALL_NORM = 7, 1 / 32
# The work of one multiplication in a product of matrices, and of making the matrix.
_PRODUCT_WORK, _SETUP_WORK = 0.1, 3e6
# The work of the Python that takes the steps of one piece.
_CALL_WORK = 2e5
_PIECES_AT_ONCE = 64
# Steps need a second solve for their error, and finer ones after that, so this many times their work is won.
_GAIN = 3.0
# Implicit steps are the least exact, and give way up to this work: about a tenth of a second.
_WORK_FOR_EXACTNESS = 1.5e8
# Steps lose the digits of a slow rate once all but this share of the nodes have turned their mass over so
# many times. Crowded nodes turn it over far more often, but hold too little to matter.
_SLOW_NODES, _MOST_TURNOVERS = 0.1, 1e8
# Entries under this share of the largest are dropped, since their products would be slow denormal numbers.
_NEGLIGIBLE = 1e-150
# No node can hand this many times its mass to another, unless the scheme is unstable.
_UNSTABLE = 1e4
# The squaring holds so many matrices at once.
_COPIES = 5


def carried(stepper: Stepper, schedule: Schedule, stops: Indices, mu: Array) -> Iterator[Array]:
    """Carry mu in place, until each of some rising numbers of pieces is finished.

    At each, yield the integrals on each piece since the last. The last stop is the end of the schedule.
    """
    stretches = itertools.pairwise([0, *stops])
    if len(stepper.grid.axes) > 1:
        yield from (stepper.forward(schedule[first:stop], mu) for first, stop in stretches)
        return
    pieces = (_piece_by_piece if _holds_still(schedule) else _by_steps)(stepper, schedule, mu)
    for first, stop in stretches:
        yield np.reshape(list(itertools.islice(pieces, stop - first)), (-1, stepper.equation.columns))


def _holds_still(schedule: Schedule) -> bool:
    """Return whether the coefficients change only at jumps, so that their pieces need not be short."""
    return bool((schedule.weights[:, 1] == 0).all())


def _by_steps(stepper: Stepper, schedule: Schedule, mu: Array) -> Iterator[Array]:
    """Carry mu over each piece, and yield its integrals. One call of the kernel serves many pieces."""
    snapshots = aligned_zeros(min(len(schedule), _PIECES_AT_ONCE), len(mu))
    for first in range(0, len(schedule), _PIECES_AT_ONCE):
        integrals = stepper.forward(schedule[first : first + _PIECES_AT_ONCE], mu, snapshots)
        for gained, masses in zip(integrals, snapshots, strict=False):
            mu[:] = masses
            yield gained


def _piece_by_piece(stepper: Stepper, schedule: Schedule, mu: Array) -> Iterator[Array]:
    """Carry mu over each piece, and yield its integrals. Pieces with the same L share one exponential."""
    changes = 1 + np.flatnonzero(np.diff(schedule.table[:, 1:], axis=0).any(axis=1))
    for first, stop in itertools.pairwise([0, *changes, len(schedule)]):
        run = schedule[first:stop]
        unknowns = stepper.grid.unknowns
        rows = (
            _at_times(stepper, mu[unknowns], run.table[:, 0].cumsum()) if _is_better(stepper, run) else None
        )
        if rows is None:
            yield from _by_steps(stepper, run, mu)
            continue
        gains = np.diff(rows[:, len(unknowns) :], axis=0, prepend=0)
        for row, gained in zip(rows, gains, strict=True):
            mu[unknowns] = row[: len(unknowns)]
            yield gained


def _work(size: int, times: int, norm: float) -> float:
    products = _DEGREE + math.log2(max(norm / _SMALL_NORM, 1))
    return _SETUP_WORK + _PRODUCT_WORK * products * size**2 * (size + times)


def _is_better(stepper: Stepper, run: Schedule) -> bool:
    """Load a run of pieces with the same L, and return whether its exponential beats its steps."""
    durations = run.table[:, 0]
    longest = int(durations.argmax())
    steps_work, implicit = stepper.planned(run[longest : longest + 1])
    steps_work = steps_work * durations.sum() / durations[longest] + _CALL_WORK * len(run)
    size = len(stepper.grid.unknowns)
    turnovers = stepper.turnover_rates * durations.sum()
    work = _work(size, len(run), turnovers.max())
    if 8 * _COPIES * size * (size + len(run)) > stepper.budget.memory or work > stepper.budget.left / _GAIN:
        return False
    share = durations.sum() / stepper.system.horizon
    return bool(
        work < max(_GAIN * steps_work, implicit * _WORK_FOR_EXACTNESS * share)
        or np.quantile(turnovers, _SLOW_NODES) > _MOST_TURNOVERS
    )


def _with_rates(stepper: Stepper) -> Array:
    """Return the loaded L, followed in each row by the rates at which its unknown adds to the integrals."""
    grid = stepper.grid
    count = len(grid.unknowns)
    generator = np.zeros((count, count + stepper.equation.columns))
    generator[:, :count] = sparse.dense(stepper.exits, stepper.terms, stepper.fields)
    columns = count + np.array(list(stepper.equation.rates), int)
    generator[:, columns] = stepper.fields[len(stepper.terms) :, grid.unknowns].T
    # Only the nodes beside an open end push mass back.
    for j in (*range(GHOSTS), *range(grid.shape[0] - GHOSTS, grid.shape[0])):
        generator[j, count:] = stepper.rates(grid.field(np.arange(grid.shape[0]) == j))
    return generator


def _at_times(stepper: Stepper, masses: Array, times: Array) -> Array | None:
    """Return a row for each of some rising times, with the masses then and the integrals until then.

    Each time is a sum of powers of two of a short step, and of a remainder for Taylor's series. Return
    None if L has a wave that grows, as it can at a wall where the drift is vast. Implicit steps damp those.
    """
    generator = _with_rates(stepper)
    count = len(masses)
    lost = np.zeros(generator.shape[1])
    lost[count:][: len(stepper.system.tallies)] = stepper.system.lost_for_good
    kept = lost + (np.arange(len(lost)) < count)
    norm = np.abs(generator[:, :count]).sum(axis=1).max() * times[-1]
    squarings = max(math.ceil(math.log2(norm / _SMALL_NORM + 1)), 0)
    stepper.budget.require_time_for(work := _work(count, len(times), norm))
    stepper.budget.spend(work)
    step = times[-1] / 2.0**squarings
    steps, remainders = np.divmod(times / times[-1] * 2.0**squarings, 1)

    def taylor(rows: Array, lengths: Array | float) -> Array:
        total = rows
        for k in range(_DEGREE, 0, -1):
            total = rows + (lengths / k) * (total[:, :count] @ generator)
        return total

    def then(rows: Array, motion: Array) -> Array:
        moved = rows[:, :count] @ motion
        moved[:, count:] += rows[:, count:]
        return moved

    rows = taylor(
        np.tile(np.pad(masses, (0, len(lost) - count)), (len(times), 1)), step * remainders[:, None]
    )
    motion = taylor(np.eye(*generator.shape), step)
    for squaring in range(squarings + 1):
        if squaring:
            motion = then(motion, motion)
        motion /= (motion @ kept)[:, None]
        sizes = np.abs(motion[:, :count])
        if not sizes.max() < _UNSTABLE:
            return None
        motion[:, :count][sizes < _NEGLIGIBLE * sizes.max()] = 0
        steps, odd = np.divmod(steps, 2)
        rows[odd > 0] = then(rows[odd > 0], motion)
    return rows
