"""A local minimum of the cost within the constraints, by the method of multipliers around L-BFGS."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.quasi_newton import Ending, QuasiNewton
from fpsolver.control.scales import Scales
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.status import Stop

# As `Function`, for any objective.
Model = Callable[[Array, Objective], tuple[Objective.Value, Array] | None]
# At first, missing a constraint by its whole size costs half this many times the size of the cost.
_FIRST_PENALTY = 20.0
# A penalty grows by this factor whenever its constraint has not come this much nearer. One that has grown by
# the last of these, and still gains less than a tenth, belongs to a constraint that cannot be met.
_PENALTY_GROWTH, _NEARER, _HOPELESS, _NO_NEARER = 8.0, 0.3, 1e6, 0.9
_MOST_UPDATES, _MOST_CORRECTIONS = 40, 6
# The multipliers are only as good as the minimum, so that is found to this share of the usual tolerance.
_WITH_CONSTRAINTS = 0.1
# They have settled once the misses cost at most this many tolerances, and each is under this share of the
# root of the relative tolerance. What is left is of second order, after `restored`.
_SETTLED_PRICE, _SETTLED_MISS = 10.0, 0.1


class Optimiser:
    def __init__(self, problem: Problem, scales: Scales) -> None:
        self.problem, self.scales, self.descent = problem, scales, QuasiNewton(problem, scales)
        self._first_penalties = _FIRST_PENALTY * scales.cost / scales.constraints**2
        self.multipliers: Array = np.zeros(len(problem.constraints))
        self._penalties = self._first_penalties
        self._signs = np.array([c.sign for c in problem.constraints.values()])
        self._bounds = np.array([c.bound for c in problem.constraints.values()])
        self._equalities = np.array([c.relation == "==" for c in problem.constraints.values()], bool)
        self._cost_alone = Objective(problem)

    def copy(self) -> "Optimiser":
        """One that learns apart from this."""
        other = copy.copy(self)
        other.descent = copy.copy(self.descent)
        other.descent.curvature = copy.copy(self.descent.curvature)
        return other

    def objective(self, shifts: Array | float = 0.0) -> Objective:
        if not self.problem.constraints:
            return self._cost_alone
        return Objective(self.problem, self.multipliers, self._penalties, shifts)

    def merit(self, cost: float, lefts: Array) -> float:
        """The objective, from a cost and the left sides of the constraints."""
        pulls = self.multipliers + self._penalties * self._signs * (lefts - self._bounds)
        pulls = np.where(self._equalities, pulls, np.maximum(pulls, 0))
        return cost + float(((pulls**2 - self.multipliers**2) / (2 * self._penalties)).sum())

    def ease(self) -> None:
        """Forget penalties and multipliers that grew against another model of the constraints."""
        self.multipliers, self._penalties = 0 * self.multipliers, self._first_penalties
        self.descent.curvature.clear()

    def run(
        self,
        model: Model,
        control: Array,
        tolerance: Callable[[float, float], float],
        most_steps: int,
        shifts: Array | float = 0.0,
        most_updates: int = _MOST_UPDATES,
    ) -> Ending | None:
        """`tolerance` is that of the gap, given the total and the terminal cost."""
        last, gain = np.full(len(self.multipliers), math.inf), 0.0
        for _ in range(most_updates):
            ending = self.descent.minimise(
                lambda u: model(u, self.objective(shifts)),
                control,
                lambda value: (
                    tolerance(value.cost, value.terminal)
                    * (_WITH_CONSTRAINTS if self.problem.constraints else 1)
                ),
                most_steps,
            )
            if ending is None or not self.problem.constraints or not ending.reason.at_minimum:
                return ending
            # What each constraint misses by, or for one that is slack, what its multiplier is still wrong by.
            control, value, gain = ending.control, ending.value, gain + ending.gain
            misses, self.multipliers = np.abs(value.pulls - self.multipliers) / self._penalties, value.pulls
            price, allowed = float(np.abs(value.pulls) @ misses), tolerance(value.cost, value.terminal)
            relative = allowed / self.scales.of_cost(value.cost, value.terminal)
            if (
                misses <= _SETTLED_MISS * math.sqrt(relative) * self.scales.constraints
            ).all() and price <= _SETTLED_PRICE * allowed:
                return ending._replace(gain=gain)
            # A miss that is tiny against the constraint's size may still be dear, as that of a rare event is.
            large = misses > relative * self.scales.constraints
            slow = (misses > _NEARER * last) & (large | (np.abs(value.pulls) * misses > allowed))
            if (
                large & (self._penalties > _HOPELESS * self._first_penalties) & (misses > _NO_NEARER * last)
            ).any():
                return ending._replace(reason=Stop.INFEASIBLE)
            self._penalties, last = np.where(slow, _PENALTY_GROWTH, 1) * self._penalties, misses
            if slow.any():
                self.descent.curvature.clear()
        return ending and ending._replace(reason=Stop.STEPS)

    def violations(self, lefts: Array) -> Array:
        """With their sign. A constraint that pulls should hold with equality."""
        excess = self._signs * (lefts - self._bounds)
        return np.where(self._equalities | (self.multipliers > 0), excess, np.maximum(excess, 0))

    def restored(self, model: Model, control: Array, allowed: Array, shifts: Array | float = 0.0) -> Array:
        """The nearest control that meets each constraint to within `allowed`, by the chord method. At a
        minimum of the Lagrangian, that moves the cost no further from the optimum at first order."""
        bounds, sizes = self.problem.controls, self.scales.controls
        # With no penalty to speak of, the gradient is linear in the multipliers.
        weights, faint = self.scales.cost / self.scales.constraints, 1e-12 * self._first_penalties
        base = replace(self.objective(shifts), multipliers=weights, penalties=faint)
        if (here := model(control, base)) is None or (
            np.abs(self.violations(here[0].lefts)) <= allowed
        ).all():
            return control
        binding = np.flatnonzero(self.violations(here[0].lefts))
        pulled = [
            model(control, replace(base, multipliers=weights * (1 + (np.arange(len(weights)) == i))))
            for i in binding
        ]
        inside = (control > bounds.lower) & (control < bounds.upper)
        jacobian = (
            np.array([((each[1] - here[1]) * sizes * inside).ravel() for each in pulled if each])
            / self.scales.cost
        )
        inverse, misses = np.linalg.pinv(jacobian, 1e-8), self.violations(here[0].lefts)
        for _ in range(_MOST_CORRECTIONS):
            step = (inverse @ (misses / self.scales.constraints)[binding]).reshape(control.shape) * sizes
            there = model(trial := np.clip(control - step, bounds.lower, bounds.upper), base)
            if (
                there is None
                or not (left := np.abs(self.violations(there[0].lefts) / allowed).max())
                < np.abs(misses / allowed).max()
            ):
                break
            control, misses = trial, self.violations(there[0].lefts)
            if left <= 1:
                break
        return control
