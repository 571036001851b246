"""The law under a policy, which is held still over slices of time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.closed_loop import closed_loop, following
from fpsolver.core.inputs import Held
from fpsolver.core.policy import Policy
from fpsolver.core.system import System
from fpsolver.pde.analyses.analysis import Target
from fpsolver.pde.analyses.solution import ROUGH_ORDER, Solution
from fpsolver.pde.analyses.transient import Transient
from fpsolver.pde.geometry.candidates import Geometry, fixed_geometry
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator

FEEDBACK_STATES = 3
# Holding the policy of the middle of a slice has an error of this order.
_SLICE_ORDER = 2
# There are so many slices before any refinement. They shrink to this share of their mean at the horizon,
# where a policy changes fastest.
_SLICES, _LAST_SLICE = 48, 0.1


def refuse_feedback_with(system: System, others: Mapping[str, bool]) -> None:
    """Refuse what no policy is supported with, and those of some `others` that are present."""
    refused = {
        f"more than {FEEDBACK_STATES} states": len(system.states) > FEEDBACK_STATES,
        "walls that move": any(state.moving for state in system.states),
        **others,
    }
    for what in (what for what, present in refused.items() if present):
        raise system.refusal(f"feedback is not supported with {what}; change that, or do without feedback")


class UnderPolicy(Transient):
    """Carries the law forward under a policy.

    Its `system` is the closed loop under one constant control, which stands for the policy wherever only a
    typical value is needed.
    """

    def __init__(self, system: System, policy: Policy, target: Target) -> None:
        super().__init__(
            closed_loop(system).under(system.control_history.mean(axis=0, keepdims=True)), target
        )
        self.policy = policy

    def geometries(self) -> list[Geometry]:
        followed = following(self.system, self.policy)
        return [fixed_geometry(self.system, self.target.scheme, self.target.rtol, followed=followed)]

    def is_sliced(self, grid: Grid) -> bool:
        return True

    def propagator(self, grid: Grid, budget: Budget, stops: Sequence[float] | Array = ()) -> Propagator:
        left = np.linspace(1, 0, 1 + math.ceil(_SLICES * grid.slice_factor))
        edges = self.system.horizon * (1 - left * (_LAST_SLICE + (1 - _LAST_SLICE) * left))
        held = Held(
            self.system.controls.symbols, tuple(self.policy[name] for name in self.policy.names), edges
        )
        # The slices of the policy are refined, so those of the coefficients within them need not be.
        return Propagator(self.system.under(held), replace(grid, slice_factor=1.0), budget, stops)

    def read_with_masses(self, propagator: Propagator) -> tuple[Solution, Array]:
        solution, mu = super().read_with_masses(propagator)
        solution.steps = solution.steps._replace(order=_SLICE_ORDER)
        if np.isfinite([self.system.controls.lower, self.system.controls.upper]).any():
            solution.orders = [ROUGH_ORDER]  # A policy has a kink where it meets its bound.
        return solution, mu
