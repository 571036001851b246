"""What a search lowers: the cost, plus a term for each constraint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import FIRST_CONSTRAINT, GOAL_RUNNING, GOAL_TERMINAL, Limit


class Score(NamedTuple):
    """The `merit` is the augmented Lagrangian. `pulls` are the multipliers that should come next."""

    merit: float
    cost: float
    terminal: float
    constrained: Array
    pulls: Array


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a function of the goals.

    With g = sign (value - bound), each constraint adds (pull^2 - multiplier^2) / (2 penalty) to the cost,
    where pull = multiplier + penalty g. The pull of an inequality is never below zero.
    """

    signs: Array
    bounds: Array
    equalities: Any
    multipliers: Array
    penalties: Array

    @classmethod
    def of(cls, limits: Sequence[Limit], penalties: Array) -> "Lagrangian":
        return cls(
            signs=np.array([limit.sign for limit in limits]),
            bounds=np.array([limit.bound for limit in limits]),
            equalities=np.array([limit.relation == "==" for limit in limits], bool),
            multipliers=np.zeros(len(limits)),
            penalties=penalties,
        )

    def _pulls(self, constrained: Array) -> Array:
        pulls = self.multipliers + self.penalties * self.signs * (constrained - self.bounds)
        return np.where(self.equalities, pulls, np.maximum(pulls, 0))

    def score(self, goals: Array) -> Score:
        terminal = float(goals[GOAL_TERMINAL])
        cost = terminal + float(goals[GOAL_RUNNING])
        pulls = self._pulls(goals[FIRST_CONSTRAINT:])
        merit = cost + float(((pulls**2 - self.multipliers**2) / (2 * self.penalties)).sum())
        return Score(merit, cost, terminal, goals[FIRST_CONSTRAINT:], pulls)

    def weights(self, goals: Array) -> Array:
        """Return the derivative of the merit in each goal."""
        return np.append(np.ones(FIRST_CONSTRAINT), self.signs * self._pulls(goals[FIRST_CONSTRAINT:]))

    def violations(self, goals: Array) -> Array:
        """Return the signed g of each constraint, or zero where it is met and has no multiplier."""
        excess = self.signs * (goals[FIRST_CONSTRAINT:] - self.bounds)
        return np.where(self.equalities | (self.multipliers > 0), excess, np.maximum(excess, 0))
