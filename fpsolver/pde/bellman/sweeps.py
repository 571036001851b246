"""The compiled loops over the stages of time: policy iteration backward, and the law forward.

A stage solves p = p1 + s lead (p1 - p0) + w H(p), with w = span - s lead before. Here p1 and p0 belong to the
two stages that came before it, and s is the steadiness of p at a node. So where p changes abruptly, the
stage is one of implicit Euler, which is monotone. The forward sweep is the exact transpose.
"""

import math

from fpsolver.compiled.linking import IndexVector, Stack, Table, Vector, linked
from fpsolver.pde.bellman.linear import factorise, iterate, precondition, solve
from fpsolver.pde.bellman.machine import Machine, assemble, improve
from fpsolver.pde.bellman.slots import (
    BEFORE,
    BEHIND,
    ITERATIONS,
    LEAD,
    NEGLIGIBLE,
    SLACK,
    SPAN,
    STEADINESS,
    STOPPED,
    TALLIES,
    TREND,
)
from fpsolver.pde.bellman.switches import blend

# Each linear solve of Newton's method gains this factor.
_NEWTON_FALL = 0.02
# A stopping region recedes by one node in each iteration, so a stage may need many.
_MOST_IMPROVEMENTS = 40
# In so many, the smoothness is taken afresh. After that it only falls, or a stage might never settle.
_FREE_IMPROVEMENTS = 3
# A stage is easy if it takes no more than so many.
_EASY = 4
# What still changes after two improvements lies at kinks and on few nodes. Each further one allows this
# factor more, up to this share of p.
_PATIENCE, _GROSS = 4.0, 0.01


@linked
def _total(row: Vector) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i]
    return total


@linked
def _settle(
    machine: Machine,
    stage: Vector,
    choices: Table,
    source: Vector,
    vectors: Table,
    tolerance: float,
    higher: bool,
) -> int:
    """Iterate on the policy of one stage, until no change of p is over tolerance |p| + negligible.

    Return the number of improvements, or zero if they have run away. Without `higher` they are monotone.
    """
    matrix = machine.matrix
    p = vectors[0]
    previous = vectors[1]
    change = vectors[2]
    weights = vectors[3]
    behind = machine.differences[len(matrix.neighbours) + BEHIND]
    trend = machine.differences[len(matrix.neighbours) + TREND]
    slack = stage[SLACK]
    for i in range(len(p)):
        choices[STEADINESS, i] *= higher
    for count in range(_MOST_IMPROVEMENTS):
        stage[SLACK] = slack if count else math.inf  # A first guess says nothing of the new rate.
        for i in range(len(p)):
            behind[i] = previous[i] - p[i]
        if count < _FREE_IMPROVEMENTS:
            for row in range(len(choices) - matrix.factors.shape[1] // 4, len(choices)):
                for i in range(len(p)):
                    choices[row, i] = machine.trusted[i] * higher
        stopped = _total(choices[STOPPED])
        improve(machine, stage, choices, p, change)
        for i in range(len(source)):
            change[i] += source[i]
        for i in range(len(p)):
            ahead = choices[STEADINESS, i] * stage[LEAD] * trend[i]
            change[i] = behind[i] + ahead + matrix.lengths[i] * change[i]
        factorise(matrix)
        precondition(matrix, change, False)
        unsettled = 0
        allowed = min(_PATIENCE ** max(count - 1, 0), _GROSS / tolerance)
        for i in range(len(p)):
            weights[i] = 1 / (tolerance * abs(p[i]) + stage[NEGLIGIBLE])
            unsettled += abs(change[i]) * weights[i] > allowed
        if unsettled and count == _MOST_IMPROVEMENTS - 1:
            return 0
        # The edge of a region moves with little change of p, and would lag ever further behind.
        unsettled += _total(choices[STOPPED]) != stopped
        if not matrix.exact and (unsettled or not count):
            machine.counts[ITERATIONS] += iterate(matrix, change, weights, _NEWTON_FALL, False)
        for i in range(len(p)):
            p[i] += change[i]
        if count and not unsettled:
            break
    return count + 1


@linked
def backward(
    machine: Machine,
    stages: Table,
    history: Stack,
    sources: Table,
    first: int,
    stop: int,
    carried: IndexVector,
    vectors: Table,
    tolerance: float,
    frame_of: IndexVector,
    frames: Table,
) -> None:
    """Carry p, the first of four `vectors`, over some stages. Each writes its choices into the `history`.

    A stage starts from the `carried` rows of the one before. One with a frame keeps p there.
    `sources` has a further running cost on the nodes for each step, in the order of time, or has no columns.
    """
    p = vectors[0]
    previous = vectors[1]
    trend = machine.differences[len(machine.matrix.neighbours) + TREND]
    easy = False
    for s in range(first, stop):
        if s:
            for row in carried:
                for i in range(len(p)):
                    history[s, row, i] = history[s - 1, row, i]
        source = sources[len(sources) - 1 - s // 2]
        # The iteration starts on the line through the last two stages, if the last was easy. Beside an abrupt
        # change that line is rough, and would give a wild first policy.
        stretch = stages[s, SPAN] / stages[s, BEFORE] * (easy and s > 1)
        for i in range(len(p)):
            trend[i] = p[i] - previous[i]
            previous[i] = p[i]
            p[i] += stretch * trend[i]
        count = _settle(machine, stages[s], history[s], source, vectors, tolerance, True)
        easy = 0 < count <= _EASY
        if not count:
            for i in range(len(p)):
                p[i] = previous[i]
            # What this leaves too shows as a difference between p and the cost of the law.
            _settle(machine, stages[s], history[s], source, vectors, tolerance, False)
        blend(machine, stages[s], history[s], p)
        if frame_of[s] >= 0:
            for i in range(len(p)):
                frames[frame_of[s], i] = p[i]


@linked
def forward(
    machine: Machine,
    stages: Table,
    history: Stack,
    first: int,
    stop: int,
    vectors: Table,
    fall: float,
    frame_of: IndexVector,
    frames: Table,
    gains: Table,
    occupancy: Table,
) -> None:
    """Carry the masses, the first of four `vectors`, over some stages, from the last of them to the first.

    Each writes what it adds to the tallies into its row of `gains`. The other vectors are the mass that skips
    a stage, the sum of the masses over the stages, and the weights of errors in the masses. If the
    `occupancy` has columns, it gets the integral of the masses over each step.
    """
    matrix = machine.matrix
    masses = vectors[0]
    skipping = vectors[1]
    visits = vectors[2]
    for s in range(stop - 1, first - 1, -1):
        if frame_of[s] >= 0:
            for i in range(len(masses)):
                frames[frame_of[s], i] = masses[i]
        assemble(machine, stages[s], history[s])
        factorise(matrix)
        machine.counts[ITERATIONS] += solve(matrix, masses, vectors[3], fall, True)
        for j in range(gains.shape[1]):
            rates = matrix.rates[len(matrix.neighbours) + TALLIES + j]
            gain = 0.0
            for i in range(len(masses)):
                gain += masses[i] * (matrix.lengths[i] * rates[i])
            gains[s, j] = gain
        for i in range(occupancy.shape[1]):
            occupancy[len(occupancy) - 1 - s // 2, i] += masses[i] * matrix.lengths[i]
        for i in range(len(masses)):
            visits[i] += abs(masses[i])
            ahead = history[s, STEADINESS, i] * stages[s, LEAD] * masses[i]
            masses[i] += ahead + skipping[i]
            skipping[i] = -ahead
