"""A system on one grid, taken one interval of its control at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.control.paper.damping import MeanHamiltonian
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values, with_slopes
from fpsolver.pde.coupling.propagator import propagator_for
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.cost_to_go import CostToGo, costs_to_go
from fpsolver.pde.stepping.schedule import Schedule


class Intervals:
    """The k-th interval is that of the system's own control. A value u of the controls is held over it.

    Masses mu and functions p are flat vectors of the grid. r is the rate of the running cost.
    """

    def __init__(
        self, system: System, grid: Grid, budget: Budget, stops: Sequence[float] | Array = ()
    ) -> None:
        self.system = system
        self.propagator = propagator_for(system, grid, budget, stops)
        self.count = len(system.inputs[0].breaks) + 1
        self.length = system.horizon / self.count
        self._pieces = self.propagator.schedule.split(system.inputs[0].breaks)
        self._columns = self.propagator.schedule.columns_of(system.controls.symbols)
        self._efforts = with_slopes((system.readings.running.effort,), system.controls.symbols)

    def _under(self, pieces: Schedule, u: Array) -> Schedule:
        return pieces.under(self.system.steered_by(np.atleast_2d(u)))

    def stretches(self, control: Array) -> list[Schedule]:
        """Return the pieces of each interval under a whole control, with the averages that it leads to."""
        return self.propagator.under(self.system.steered_by(control)).split(self.system.inputs[0].breaks)

    def costs_to_go(self, control: Array) -> Iterator[CostToGo]:
        """Yield the cost-to-go of a control at the start of each interval, and then at the horizon."""
        return costs_to_go(self.propagator, self.stretches(control))

    def forward(self, k: int, u: Array, mu: Array) -> float:
        """Carry mu over an interval in place, and return the running cost that is paid on it."""
        return self.across(self._under(self._pieces[k], u), mu)

    def across(self, pieces: Schedule, mu: Array) -> float:
        return float(self.propagator.forward(pieces, mu)[:, self.propagator.running_column].sum())

    def _hamiltonian(self, pieces: Schedule, slopes: list[Array]) -> MeanHamiltonian:
        """Return the sum over some pieces of <slopes, coefficients> and of the effort, as a function of u."""
        stepper, inputs = self.propagator.stepper, pieces.inputs
        table = pieces.table.copy()
        others = inputs.besides_control.at(pieces.times)

        def hamiltonian(u: Array) -> Array:
            table[:, self._columns] = u
            efforts = values(self._efforts, (TIME, *inputs.symbols), pieces.times, *u, *others)
            total = (efforts * pieces.weights).sum(axis=(1, 2))
            for row, own in zip(table, slopes, strict=True):
                paired = stepper.paired(row, own, self.propagator.running_weights)
                total[0] += paired[0]
                total[1:] += paired[1:].reshape(len(self._columns), -1)[:, : len(u)].sum(axis=0)
            return total

        return hamiltonian

    def linearise(self, k: int, u: Array, mu: Array, p: Array) -> MeanHamiltonian:
        """Carry p back over an interval in place, and return the Hamiltonian of that whole interval.

        Its gradient at u is exactly that of the running cost plus <mu, p> at the end, given mu at the start.
        """
        stepper, grid = self.propagator.stepper, self.propagator.grid
        pieces = self._under(self._pieces[k], u)

        def advance(j: int, masses: Array) -> Array:
            stepper.forward(pieces[j : j + 1], masses := grid.copy(masses))
            return masses

        slopes = []
        starts = reversed_states(mu, advance, len(pieces) - 1, stepper.room() / 2)
        for j, masses in zip(reversed(range(len(pieces))), starts, strict=True):
            piece = pieces[j : j + 1]
            stepper.unwind(
                piece, stepper.taped(piece, grid.copy(masses))[1], p, self.propagator.running_weights
            )
            slopes.append(stepper.slopes)
        return self._hamiltonian(pieces, slopes[::-1])

    def _loaded(self, t: float, u: Array) -> Schedule:
        """Load the coefficients of one instant, and return it as a piece of unit weight."""
        piece = self._under(self.propagator.instant(t, 1.0), u)
        self.propagator.stepper.load(piece)
        return piece

    def instant(self, t: float, u: Array, mu: Array, p: Array) -> MeanHamiltonian:
        """Return the paper's Hamiltonian, <mu, L(t, v) p + r(t, v)> as a function of v near u."""
        return self._hamiltonian(self._loaded(t, u), [self.propagator.stepper.instant_slopes(mu, p)])

    def rate(self, t: float, u: Array, mu: Array, p: Array) -> float:
        """Return <mu, L(t, u) p + r(t, u)>."""
        propagator = self.propagator
        rates = propagator.with_efforts(self._loaded(t, u), propagator.stepper.rates(mu)[None])[0]
        return float(mu @ propagator.stepper.applied(p) + rates[propagator.running_column])

    def hamiltonians(self, control: Array) -> Iterator[tuple[int, MeanHamiltonian]]:
        """Yield each interval with its Hamiltonian under a control, from the last to the first."""
        propagator = self.propagator

        def advance(k: int, mu: Array) -> Array:
            self.forward(k, control[k], mu := propagator.grid.copy(mu))
            return mu

        states = reversed_states(propagator.initial(), advance, len(control), propagator.stepper.room())
        p = propagator.terminal_influence(next(states))
        for k, mu in zip(reversed(range(len(control))), states, strict=True):
            yield k, self.linearise(k, control[k], mu, p)
