"""A Hamiltonian on one lattice: the arrays that the kernels work in, and what one solve gives."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.budget import Budget
from fpsolver.core.readings import TOTAL
from fpsolver.pde.bellman import slots
from fpsolver.pde.bellman.felt import Remembered
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.lattice import Lattice, Ticks
from fpsolver.pde.bellman.ledger import Accounts, Ledger
from fpsolver.pde.bellman.linear import KRYLOV_VECTORS, OFFSETS, Implicit
from fpsolver.pde.bellman.machine import Machine
from fpsolver.pde.bellman.question import Span

# In the grid's unit of work, at one node: an instruction of a program, and one neighbour in a linear solve.
_INSTRUCTION_WORK, _NEIGHBOUR_WORK = 0.5, 12
# A lattice and its matrices take about so many numbers for each neighbour of a node.
_NUMBERS_PER_NEIGHBOUR = 12
# A control switches where it changes by this share of its range from one node to the next.
_SWITCH = 0.2
# All iterations of a solve leave this share of the tolerance. One without a horizon counts as so many steps.
_ITERATION_SHARE, _TIMELESS_STEPS, _ROUND_OFF = 0.1, 100, 1e-13


class Mesh(NamedTuple):
    """All that is discrete in one solve: the nodes of each state, those of time, and the places in a queue.

    Outside the `trusted` ranges, cells are too uneven for anything but the monotone scheme.
    """

    axes: Sequence[Ticks]
    times: Array
    waits: int
    trusted: Sequence[tuple[float, float]] = ()

    def __str__(self) -> str:
        return " x ".join(str(len(ticks.distinct)) for ticks in self.axes)


class Potential(NamedTuple):
    """The terminal cost that brings the law onto a target. It changes by about `scale` per relative miss."""

    lattice: Lattice
    values: Array
    scale: float


@dataclass(eq=False)
class Answer:
    """The `readings` on one mesh, in their `Layout`, and what else that solve has found.

    unsettled:          the error of each reading from iterations that were not carried to their end
    times:              some times of the mesh, with the `laws` and the `costs_to_go` then
    visits:             how much mass each node has held, up to a factor
    choices:            what was chosen at the `choice_times`, which fall, of shape (times, rows, nodes)
    ledger:             what the goals are read from
    multipliers:        those of the constraints by name, with `potentials` for those on the whole law
    missed:             by what share of its size a constraint is broken, if the outer iteration left it so
    infinite:           the places of the observed distances that are infinite. Their readings are zero
    diverges:           whether the cost went on growing with time
    felt:               the averages of a coupling
    """

    mesh: Mesh
    lattice: Lattice
    readings: Array
    unsettled: Array
    times: Array
    laws: Array
    costs_to_go: Array
    visits: Array
    choice_times: Array
    choices: Array
    ledger: Ledger
    mass_defect: float
    work: float = 0.0
    diverges: bool = False
    multipliers: dict[str, float] = field(default_factory=dict)
    potentials: dict[str, Potential] = field(default_factory=dict)
    missed: float = 0.0
    infinite: Sequence[int] = ()
    felt: Remembered | None = None


class Chain:
    """`expected` has readings like those to come, which say how closely to iterate."""

    def __init__(self, hamiltonian: Hamiltonian, mesh: Mesh, expected: Array, budget: Budget) -> None:
        self.hamiltonian = hamiltonian
        self.question = question = hamiltonian.question
        self.system = system = question.system
        self.mesh = mesh
        self.budget = budget
        share = _ITERATION_SHARE / (len(mesh.times) if question.span is Span.HORIZON else _TIMELESS_STEPS)
        self.tolerance = max(share * question.precision(expected), _ROUND_OFF)
        self.size = float(question.sizes(expected)[TOTAL])
        self.negligible = self.tolerance * self.size
        entries = len(OFFSETS) * len(mesh.axes)
        budget.hold(_NUMBERS_PER_NEIGHBOUR * entries * math.prod(len(each.nodes) for each in mesh.axes))
        self.lattice = lattice = Lattice(system, mesh.axes, mesh.waits)

        self.accounts = Accounts(
            question, lattice, mesh.times if question.span is Span.HORIZON else np.arange(2.0), budget
        )
        self._higher = np.full(lattice.size, not question.monotone)
        for x, (lower, upper) in zip(lattice.coordinates, mesh.trusted, strict=False):
            self._higher &= (lower <= x) & (x <= upper)

        size = lattice.size
        self.jumps = len(lattice.neighbours)
        self.matrix = Implicit(
            lattice.neighbours,
            np.zeros((self.jumps + slots.TALLIES + len(system.tallies) + 1 + 2 * len(mesh.axes), size)),
            lattice.links,
            np.zeros(size),
            np.zeros(size),
            np.zeros((size, entries + 1)),
            len(mesh.axes) == 1 and not (mesh.axes[0].periodic or len(lattice.links.rates)),
            np.zeros((KRYLOV_VECTORS, size)),
        )
        self.machine = Machine(
            hamiltonian.choose.code,
            hamiltonian.assemble.code,
            max(hamiltonian.choose.registers(), hamiltonian.assemble.registers(), key=len),
            lattice.geometry,
            1.0 * self._higher,
            np.zeros((self.jumps + slots.TURNING + len(mesh.axes), size)),
            self.matrix,
            _SWITCH * (system.controls.upper - system.controls.lower)[: 0 if question.policy else None],
            np.zeros((len(hamiltonian.choices), size)),
            np.zeros((2 * len(mesh.axes) + 2, size)),
            np.zeros(3, int),
        )
        solving = _NEIGHBOUR_WORK * self.jumps
        programs = _INSTRUCTION_WORK * np.array([hamiltonian.choose.work, hamiltonian.assemble.work])
        self._prices = size * np.array([programs[0], programs[1] + solving, solving])

    @property
    def iteration_work(self) -> float:
        return float(self._prices.sum())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Surround a kernel, and pay for what it has done."""
        counts = self.machine.counts
        before = counts.copy()
        with self.hamiltonian.choose.running(), self.hamiltonian.assemble.running():
            yield
        self.budget.spend(float((counts - before) @ self._prices))

    def stages(self, count: int) -> Array:
        table = np.zeros((count, slots.STAGE_COLUMNS + len(self.question.priced)))
        table[:, slots.DISCOUNT] = self.system.discount
        table[:, slots.NEGLIGIBLE] = self.negligible
        return table

    def first_choices(self, times: Array) -> Array:
        """Return the choices of the question's policy at some times, or else those from which to improve."""
        question, lattice = self.question, self.lattice
        shape = (len(times), len(self.hamiltonian.choices), lattice.size)
        self.budget.hold(np.prod(shape, dtype=float))
        choices = np.zeros(shape)
        choices[:, -len(lattice.axes) :] = self._higher
        choices[:, slots.STEADINESS] = not question.monotone
        choices[: len(times) if question.policy else 1, self.hamiltonian.controls] = question.resting[:, None]
        if policy := question.policy:
            inside = lattice.coordinates[:, : lattice.inside]
            for t, rows in zip(times, choices[..., : lattice.inside], strict=True):
                self.budget.spend(self.iteration_work)
                x = question.to_states(t, inside) if question.moves else inside
                for row, name in zip(rows[self.hamiltonian.controls], policy.names, strict=True):
                    row[:] = policy[name](t, *x)
                rows[slots.STOPPED] = self.system.may_stop and policy.stops(t, *x)
        return choices

    @property
    def tally_rates(self) -> Array:
        """The assembled rate of each of the system's tallies, and then that of stopping."""
        return self.matrix.rates[self.jumps + slots.TALLIES :][: len(self.system.tallies) + 1]

    def unpriced(self, gains: Array, prices: Ledger) -> Array:
        """Return the gains of the tallies on each step, the running cost's without the others' prices."""
        priced = self.question.priced
        own = gains[:, : len(self.system.tallies)].copy()
        own[:, 0] -= (own[:, priced] * prices.gains[:, priced]).sum(axis=1)
        return own

    def lost(self, totals: Array) -> float:
        """Return the mass that is lost for good, from the totals of the `tally_rates`."""
        return float(totals @ np.append(self.system.lost_for_good, 1))

    def flux(self, masses: Array, wall: Indices) -> float:
        """Return the rate at which mass reaches some nodes, under the assembled rates."""
        arriving = np.isin(self.matrix.neighbours, wall)
        return float((self.matrix.rates[: self.jumps] * arriving).sum(axis=0) @ masses)
