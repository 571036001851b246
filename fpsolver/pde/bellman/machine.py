"""The compiled step from a cost-to-go to the best choices, and from choices to their rates."""

from typing import NamedTuple

from numba import uint64

from fpsolver.compiled.interpreter import Code, interpret
from fpsolver.compiled.linking import IndexVector, Table, Vector, linked
from fpsolver.pde.bellman.linear import Implicit
from fpsolver.pde.bellman.slots import (
    ASSEMBLIES,
    BEFORE,
    CHOICES,
    LEAD,
    LEAVING,
    SPAN,
    STEADINESS,
    TALLIES,
    TURN,
    TURNING,
    VALUE,
)


class Machine(NamedTuple):
    """The two programs of a chain, the tables that they work on, and its implicit step.

    trusted:   one on the nodes that may take the higher order in space
    switches:  for each control, the least change between two nodes that is a switch
    trial:     room for other choices, and `regrets` for what they cost
    """

    choose: Code
    assemble: Code
    registers: Vector
    geometry: Table
    trusted: Vector
    differences: Table
    matrix: Implicit
    switches: Vector
    trial: Table
    regrets: Table
    counts: IndexVector


@linked
def assemble(machine: Machine, stage: Vector, choices: Table) -> None:
    """Compute the rates under some choices, and the diagonal and the lengths of the stage's matrix."""
    matrix = machine.matrix
    rates = matrix.rates
    diagonal = matrix.diagonal
    size = len(diagonal)
    registers = machine.registers
    interpret(machine.assemble, stage, machine.geometry, choices, rates, registers, registers, 0, size)
    machine.counts[ASSEMBLIES] += 1
    count = len(matrix.neighbours)
    for i in range(size):
        diagonal[i] = rates[count + LEAVING, i]
    for k in range(count):
        for i in range(size):
            diagonal[i] += rates[k, i]
    for i in range(size):
        matrix.lengths[i] = stage[SPAN] - choices[STEADINESS, i] * stage[LEAD] * stage[BEFORE]
        diagonal[i] = 1 + matrix.lengths[i] * diagonal[i]


@linked
def _measure_turning(machine: Machine) -> None:
    """Write by what share of the speed the drifts that were last assembled change between neighbours."""
    matrix = machine.matrix
    axes = matrix.factors.shape[1] // 4
    for axis in range(axes):
        turning = machine.differences[len(matrix.neighbours) + TURNING + axis]
        drift = matrix.rates[len(matrix.rates) - 2 * (axes - axis)]
        diffusion = matrix.rates[len(matrix.rates) - 2 * (axes - axis) + 1]
        below = matrix.neighbours[4 * axis + 1]
        above = matrix.neighbours[4 * axis + 2]
        for i in range(len(turning)):
            change = max(abs(drift[uint64(below[i])] - drift[i]), abs(drift[uint64(above[i])] - drift[i]))
            turning[i] = change / (abs(drift[i]) + diffusion[i] + 1e-300)


@linked
def level(machine: Machine, stage: Vector, choices: Table, p: Vector, hamiltonian: Vector) -> None:
    """Assemble the rates of some choices, and write H(p) under them, by the differences last taken."""
    assemble(machine, stage, choices)
    matrix = machine.matrix
    differences = machine.differences
    count = len(matrix.neighbours)
    rates = matrix.rates
    for i in range(len(p)):
        hamiltonian[i] = rates[count + TALLIES, i] - rates[count + LEAVING, i] * p[i]
    for k in range(count):
        for i in range(len(p)):
            hamiltonian[i] += rates[k, i] * differences[k, i]
    links = matrix.links
    for i in range(len(links.starts) - 1):
        for j in range(links.starts[i], links.starts[i + 1]):
            hamiltonian[i] += links.rates[j] * p[links.targets[j]]


@linked
def improve(machine: Machine, stage: Vector, choices: Table, p: Vector, hamiltonian: Vector) -> None:
    """Make the best choices for p, assemble their rates, and write H(p) under them."""
    matrix = machine.matrix
    differences = machine.differences
    count = len(matrix.neighbours)
    for k in range(count):
        for i in range(len(p)):
            differences[k, i] = p[uint64(matrix.neighbours[k, i])] - p[i]
    for i in range(len(p)):
        differences[count + VALUE, i] = p[i]
    _measure_turning(machine)
    machine.counts[CHOICES] += 1
    stage[TURN] = machine.counts[CHOICES]
    registers = machine.registers
    interpret(machine.choose, stage, machine.geometry, differences, choices, registers, registers, 0, len(p))
    level(machine, stage, choices, p, hamiltonian)
