"""The layer below `evaluate` and `solve`: one grid, with no error estimate."""

import math
import threading
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from fpsolver.api.arguments import as_control, as_problem, as_settings
from fpsolver.api.keywords import DiscretiseSettings, taking
from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.errors import InputError, OverBudget, require_size
from fpsolver.files.folders import Place
from fpsolver.model.problem import Problem
from fpsolver.pde.geometry.candidates import fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.cost_to_go import costs_to_go
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.runtime.threads import computing
from fpsolver.settings import DISCRETISE


class Discretisation:
    """A problem on one grid. `axes` holds each state's nodes, and mass is density times `volumes`.

    A control is accepted in every form that `evaluate` takes. Make one with `discretise`.
    """

    def __init__(self, problem: Problem, grid: Grid, memory: float) -> None:
        self.problem, self._grid, self._memory = problem, grid, memory
        self.axes = {axis.name: axis.nodes for axis in grid.axes}
        self.shape = grid.shape
        self._propagators: dict[int, Propagator] = {}

    @property
    def volumes(self) -> Array:
        return self._grid.cells

    def _propagator(self, intervals: int) -> Propagator:
        """Return this thread's own propagator, because it works in place. Only the last one is kept."""
        thread = threading.get_ident()
        if thread not in self._propagators or self._propagators[thread].intervals != intervals:
            try:
                propagator = Propagator(self.problem, self._grid, intervals, Budget(math.inf, self._memory))
            except OverBudget as limit:
                raise InputError(f"grid = {self._grid}: {limit}; give fewer points, or raise it") from None
            self._propagators[thread] = propagator
        return self._propagators[thread]

    def times(self, control: Any = None) -> Array:
        """The ends of the control's intervals, at which `forward` and `backward` hold their values."""
        return np.linspace(0, self.problem.horizon, len(as_control(self.problem, control)) + 1)

    @computing()
    def generator(self, t: float = 0.0, u: Any = None) -> Any:
        """L(t, u) as a SciPy sparse matrix on the nodes in C order. Masses move by its transpose.

        With a refractory time, the places of the mass that waits follow those of the nodes.
        """
        value = as_control(self.problem, None if u is None else np.reshape(u, (1, -1)))[0]
        propagator = self._propagator(self.problem.controls.intervals)
        propagator.stepper.load(propagator.schedule.instant(t, value))
        return propagator.stepper.matrix()

    @computing()
    def forward(self, control: Any = None) -> Array:
        """The density, of shape (intervals + 1, *shape)."""
        values = as_control(self.problem, control)
        propagator = self._propagator(len(values))
        mu, at_ends = propagator.initial(), np.empty((len(values) + 1, *self.shape))
        at_ends[0] = propagator.stepper.resets.landed(mu, keep_moments=True)
        for k, u in enumerate(values):
            propagator.forward(k, u, mu)
            at_ends[k + 1] = propagator.stepper.resets.landed(mu, keep_moments=True)
        at_ends /= self.volumes
        return at_ends

    @computing()
    def backward(self, control: Any = None) -> Array:
        """The cost-to-go, of shape (intervals + 1, *shape); see `Fields` for a cost not linear in the law."""
        values = as_control(self.problem, control)
        propagator = self._propagator(len(values))
        mu, at_ends = propagator.initial(), np.empty((len(values) + 1, *self.shape))
        for k, value in enumerate(costs_to_go(propagator, values)):
            at_ends[k] = self._grid.inner(value.function(mu))
            if k < len(values) and not self.problem.terminal.linear:
                propagator.forward(k, values[k], mu)
        return at_ends

    @computing()
    def cost(self, control: Any = None) -> float:
        """The total cost, by one solve."""
        values = as_control(self.problem, control)
        return self._propagator(len(values)).cost(values)

    @computing()
    def cost_and_gradient(self, control: Any = None) -> tuple[float, Array]:
        """The total cost, and its exact derivative on this grid in each entry of the control."""
        values = as_control(self.problem, control)
        return self._propagator(len(values)).cost_and_gradient(values)

    def __repr__(self) -> str:
        return f"Discretisation({' x '.join(self.axes)} on {self._grid} points)"


@taking(DISCRETISE)
def discretise(
    problem: Problem | Place,
    control: Any = None,
    *,
    time_factor: float = 1.0,
    **settings: Unpack[DiscretiseSettings],
) -> Discretisation:
    """The problem on a box that holds the law under `control`, to about `rtol`.

    `time_factor` multiplies the number of time steps. Walls that move are held at their places of t = 0.
    """
    problem = as_problem(problem)
    chosen = as_settings(problem, settings, DISCRETISE)
    require_size("time_factor", time_factor)
    if time_factor < 1:
        raise InputError(f"time_factor = {time_factor:g} would be unstable; give 1 or more")
    with computing():
        grid = fixed_geometry(problem, as_control(problem, control), chosen.scheme, chosen.rtol).grid(
            points=chosen.grid
        )
    return Discretisation(
        problem, replace(grid, time_factor=time_factor, slice_factor=time_factor), 1e9 * chosen.max_memory
    )
