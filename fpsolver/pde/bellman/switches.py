"""The compiled placing of a switch of the controls between two nodes."""

from fpsolver.compiled.linking import Table, Vector, linked
from fpsolver.pde.bellman.machine import Machine, level
from fpsolver.pde.bellman.slots import CONTROLS

# The rows of the nearest neighbours: below and above, along each of three axes.
_BESIDE = (1, 2, 5, 6, 9, 10)


@linked
def _switches(machine: Machine, choices: Table, i: int, other: int) -> bool:
    for j in range(len(machine.switches)):
        if abs(choices[CONTROLS + j, other] - choices[CONTROLS + j, i]) > machine.switches[j]:
            return True
    return False


@linked
def blend(machine: Machine, stage: Vector, choices: Table, p: Vector) -> None:
    """Give each cell in which the controls switch the mean of those on its two sides.

    A switch that snaps to a node barely moves the cost, but moves every other reading at the first order. It
    lies where the regrets of two neighbours for each other's controls balance.
    """
    neighbours = machine.matrix.neighbours
    regrets = machine.regrets
    trial = machine.trial
    sides = len(regrets) - 2
    own = regrets[sides]
    blended = regrets[sides + 1]
    controls = range(CONTROLS, CONTROLS + len(machine.switches))
    count = 0
    for side in range(0, sides, 2):
        others = neighbours[_BESIDE[side]]
        for i in range(len(p)):
            count += _switches(machine, choices, i, others[i])
    if not count:
        return
    level(machine, stage, choices, p, own)
    for side in range(sides):
        others = neighbours[_BESIDE[side]]
        for row in range(len(choices)):
            for i in range(len(p)):
                trial[row, i] = choices[row, others[i] if controls.start <= row < controls.stop else i]
        level(machine, stage, trial, p, regrets[side])
        for i in range(len(p)):
            regrets[side, i] -= own[i]
    for i in range(len(p)):
        share = allowed = 0.0
        partner = i
        for side in range(sides):
            other = neighbours[_BESIDE[side]][i]
            here, there = regrets[side, i], regrets[side ^ 1, other]
            nearer = 0 <= here < there * (1 - 2 * share) / (1 + 2 * share)
            if nearer and _switches(machine, choices, i, other):
                share, allowed, partner = 0.5 - here / (here + there), there, other
        own[i] += allowed
        for row in controls:
            trial[row, i] = choices[row, i] + share * (choices[row, partner] - choices[row, i])
    # Where H is not convex in the controls, their mean may be far worse than either.
    level(machine, stage, trial, p, blended)
    for row in controls:
        for i in range(len(p)):
            choices[row, i] = trial[row, i] if blended[i] <= own[i] else choices[row, i]
