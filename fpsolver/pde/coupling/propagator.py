"""The propagator of a coupled system. Once its averages are known, it is a linear one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.budget import Budget
from fpsolver.core.inputs import Inputs
from fpsolver.core.system import System
from fpsolver.pde.coupling.adjoint import Retreat
from fpsolver.pde.coupling.march import March, Slicing
from fpsolver.pde.coupling.mean_field import MeanField
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator, Unwind
from fpsolver.pde.stepping.schedule import Schedule

# The courses of two solves are compared at so many times.
_COMPARED_TIMES = 200


class CoupledPropagator(Propagator):
    """Its `schedule` and its `system` have the averages of its own law.

    With a `slicing`, it cuts the slices that are too long. Other inputs then get the same slices.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        budget: Budget,
        stops: Sequence[float] | Array = (),
        looks: Sequence[float] | Array = (),
        slicing: Slicing | None = None,
    ) -> None:
        super().__init__(system, grid, budget, stops, looks)
        self.mean_field = MeanField(self.stepper)
        self.march = March(self.mean_field, self.initial(), slicing)
        spent = budget.spent
        self.march.over(self.schedule)
        self.prepaid = budget.spent - spent
        self._latest = self.schedule = self.march.schedule()
        self.system = system.with_inputs(self.schedule.inputs)

    def under(self, inputs: Inputs) -> Schedule:
        pieces = super().under(inputs)
        if not np.array_equal(inputs.vector, self._latest.inputs.vector):
            march = March(self.mean_field, self.initial(), None, self.march)
            march.over(pieces)
            self.march, self._latest = march, march.schedule()
        return self._latest

    def instant(self, t: float | Array, duration: float = 0.0) -> Schedule:
        instants, schedule = super().instant(t, duration), self.schedule
        if not len(schedule.fields):
            return instants
        holding = np.searchsorted(schedule.ends, instants.times[:, 0]).clip(max=len(schedule) - 1)
        early, late = np.split(schedule.fields[holding], 2, axis=1)
        first, second = schedule.times[holding].T
        shares = ((instants.times[:, 0] - first) / (second - first))[:, None, None]
        return replace(instants, fields=np.tile(early + shares * (late - early), (1, 2, 1)))

    def _taped(self, pieces: Schedule, mu: Array, snapshots: Array) -> tuple[Array, Unwind]:
        if not len(snapshots):
            self.budget.hold(self.stepper.stored_numbers + (1 + len(pieces)) * self.grid.size)
            snapshots = aligned_zeros(1 + len(pieces), self.grid.size)
            snapshots[0] = mu
        integrals = self.stepper.forward(pieces, mu, snapshots[1:])
        return integrals, lambda *adjoint: Retreat(self.march, snapshots, *adjoint).slopes()

    def passage(self) -> tuple[Array, Array]:
        return self.march.passage(np.linspace(0, self.system.horizon, _COMPARED_TIMES + 1)[1:])


def propagator_for(
    system: System,
    grid: Grid,
    budget: Budget,
    stops: Sequence[float] | Array = (),
    looks: Sequence[float] | Array = (),
    slicing: Slicing | None = None,
) -> Propagator:
    if system.coupling:
        return CoupledPropagator(system, grid, budget, stops, looks, slicing)
    return Propagator(system, grid, budget, stops, looks)
