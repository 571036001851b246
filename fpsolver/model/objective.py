"""What a search lowers: the cost, plus an augmented Lagrangian term for each constraint."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.model.problem import Problem
from fpsolver.problem.averages import Statistic


@dataclass(frozen=True, eq=False)
class Objective:
    """With g = sign (left - bound), each constraint adds (pull^2 - multiplier^2) / (2 penalty), where
    pull = multiplier + penalty g, and no less than zero for an inequality (Powell, Hestenes and Rockafellar).

    Without `penalties` it is the cost alone.
    `shifts` are added to the left sides, to undo the error of a coarse grid.
    """

    problem: Problem
    multipliers: Array | None = None
    penalties: Array | None = None
    shifts: Array | float = 0.0

    class Value(NamedTuple):
        """`lefts` are the left sides of the constraints, and `pulls` their next multipliers.

        The last two are the derivatives of `total` in the means of the features and in the integrals.
        """

        total: float
        cost: float
        terminal: float
        lefts: Array
        pulls: Array
        by_means: Array
        by_integrals: Array

    @cached_property
    def _statistics(self) -> list[Statistic]:
        lefts = (constraint.left for constraint in self.problem.constraints.values())
        return [self.problem.terminal, *(left for left in lefts if isinstance(left, Statistic))]

    @cached_property
    def features(self) -> tuple[Expr, ...]:
        return tuple(feature for statistic in self._statistics for feature in statistic.features)

    def __call__(self, means: Array, integrals: Array) -> "Objective.Value":
        """From the final mean of each of the `features`, and the integral of each of the problem's
        integrands."""
        constraints = list(self.problem.constraints.values())
        final = np.array([isinstance(constraint.left, Statistic) for constraint in constraints], bool)
        shares = np.split(means, np.cumsum([len(s.features) for s in self._statistics])[:-1])
        terminal, *of_the_law = (s.value(own) for s, own in zip(self._statistics, shares, strict=True))
        lefts, pulls, weights = np.zeros((3, len(constraints)))
        lefts[final], lefts[~final] = of_the_law, integrals[1:]
        lefts += self.shifts
        total = cost = terminal + float(integrals[0])
        if self.penalties is not None and self.multipliers is not None:
            signs, bounds = np.array([(c.sign, c.bound) for c in constraints]).reshape(-1, 2).T
            pulls = self.multipliers + self.penalties * signs * (lefts - bounds)
            pulls = np.where([c.relation == "==" for c in constraints], pulls, np.maximum(pulls, 0))
            total += float(((pulls**2 - self.multipliers**2) / (2 * self.penalties)).sum())
            weights = pulls * signs
        slopes = zip(self._statistics, shares, [1, *weights[final]], strict=True)
        by_means = np.concatenate(
            [weight * s.gradient(own) if weight else 0 * own for s, own, weight in slopes]
        )
        return Objective.Value(total, cost, terminal, lefts, pulls, by_means, np.append(1, weights[~final]))
