"""A local minimum of the cost within the constraints, by the method of multipliers around L-BFGS."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.control.lagrangian import Lagrangian, Score
from fpsolver.control.patterns import other_patterns
from fpsolver.control.plateaus import off_plateaus
from fpsolver.control.quasi_newton import Ending, Objective, QuasiNewton
from fpsolver.control.scales import Scales
from fpsolver.control.space import SearchSpace
from fpsolver.core.readings import FIRST_CONSTRAINT, Limit, Weighing, cost_alone
from fpsolver.status import Stop

# Gives the goals at a point and the gradient of their weighted sum, or None where they cannot be trusted.
# Fixed paths are one model of the system, and a grid is another.
Model = Callable[[Array, Weighing], tuple[Array, Array] | None]
# Gives the gap that is allowed at some score.
Tolerance = Callable[[Score], float]
# At first, missing a constraint by its whole size costs half this many times the size of the cost.
_FIRST_PENALTY = 20.0
# A penalty grows by this factor whenever its constraint has not come this much nearer. One that has grown by
# the last of these, and still gains less than a tenth, belongs to a constraint that cannot be met.
_PENALTY_GROWTH, _NEARER, _HOPELESS, _NO_NEARER = 8.0, 0.3, 1e6, 0.9
_MOST_UPDATES, _MOST_CORRECTIONS = 40, 6
# The multipliers are only as good as the minimum, so that is found to this share of the usual tolerance.
_WITH_CONSTRAINTS = 0.1
# Until they are nearly right, it is found to this share of what their next update is going to add to it.
_SHARE_OF_UPDATE = 0.03
# They have settled once the misses cost at most this many tolerances, and each is under this share of the
# root of the relative tolerance. What is left is of second order, after `restored`.
_SETTLED_PRICE, _SETTLED_MISS = 10.0, 0.1
# So many rearrangements of a control are followed, each for so many steps.
_MOST_REARRANGED, _REARRANGED_STEPS = 4, 10
# One that gains this share of the tolerance at once is taken, and earns the next twice the trials.
_LEAST_GAIN = 0.01
# A move off a crest or along a flat is taken if it gains this share of the tolerance. More may lie beyond it.
_FLAT_GAIN = 0.1
# Constraints whose gradients are dependent to this share are restored as one.
_SINGULAR = 1e-8
# A point lies on a face that it is this near to, in the units of the space.
_ON_FACE = 1e-10


class Optimiser:
    """Keeps what has been learnt about one minimum: the `lagrangian`, and the curvature of its `descent`."""

    def __init__(self, space: SearchSpace, scales: Scales, limits: Sequence[Limit]) -> None:
        self.space = space
        self.scales = scales
        self.descent = QuasiNewton(space, scales)
        self._first = Lagrangian.of(limits, _FIRST_PENALTY * scales.cost / scales.constraints**2)
        self.lagrangian = self._first
        self.spare_trials = 0
        self._on_paths = True
        self._tried_pattern: tuple[bytes, ...] = ()

    def copy(self) -> "Optimiser":
        """Return an optimiser that knows what this one does, and from now on learns by itself."""
        other = copy.copy(self)
        other.descent = copy.copy(self.descent)
        other.descent.curvature = copy.copy(self.descent.curvature)
        return other

    def afresh(self) -> "Optimiser":
        """Return an optimiser for another valley. It knows the multipliers, and no curvature."""
        other = self.copy()
        other.descent.curvature.clear()
        other.spare_trials = 0
        return other

    def ease(self, cost: float) -> None:
        """Forget the penalties and multipliers, which grew against another model of the constraints.

        If coming near them has taken a `cost` beyond the start's, weaker penalties would let it slide back.
        """
        if math.isfinite(cost):
            least = _FIRST_PENALTY * abs(cost) / self.scales.constraints**2
            self._first = replace(self._first, penalties=np.maximum(self._first.penalties, least))
        self.lagrangian = self._first
        self.descent.curvature.clear()

    def leave_paths(self) -> bool:
        """Keep only as a guide what fixed paths have shown. Their roughness makes the penalties grow.

        Return whether this is the first time.
        """
        if (self.lagrangian.penalties > self._first.penalties).any():
            self.lagrangian = replace(self.lagrangian, penalties=self._first.penalties)
            self.descent.curvature.clear()
        self.descent.curvature.distrust()
        self.descent.wary = self.space.oblique
        first, self._on_paths = self._on_paths, False
        return first

    def _minimise(self, model: Model, start: Array, tolerance: Tolerance, most_steps: int) -> Ending | None:
        lagrangian = self.lagrangian
        share = _WITH_CONSTRAINTS if lagrangian.bounds.size else 1

        def objective(point: Array) -> tuple[Score, Array] | None:
            found = model(point, lagrangian.weights)
            return found and (lagrangian.score(found[0]), found[1])

        def allowed(score: Score) -> float:
            unpriced = ((score.pulls - lagrangian.multipliers) ** 2 / (2 * lagrangian.penalties)).sum()
            return max(share * tolerance(score), _SHARE_OF_UPDATE * float(unpriced))

        ending = self.descent.minimise(objective, start, allowed, most_steps)
        if ending and ending.stop is Stop.STALLED and self.space.chosen(start).size and not self.descent.wary:
            # No expression shows a kink in a structural parameter, as at the row of a table.
            self.descent.wary = True
            return _after(ending, self._minimise(model, ending.point, tolerance, most_steps))
        if not (ending and ending.stop.at_minimum):
            return ending
        lower = off_plateaus(objective, self.space, ending, _FLAT_GAIN * allowed(ending.score))
        if lower is None and (self.space.bent or (self.space.fading and not self._on_paths)):
            lower = self.descent.off_flats(objective, ending, _FLAT_GAIN * allowed(ending.score))
        if lower is None and (self.space.bent or self.space.bilinear) and not lagrangian.bounds.size:
            lower = self._rearranged(objective, ending, allowed)
        return (
            ending if lower is None else _after(ending, self._minimise(model, lower, tolerance, most_steps))
        )

    def _rearranged(self, objective: Objective, ending: Ending, allowed: Tolerance) -> Array | None:
        """Return a lower point, if the `other_patterns` that the `spare_trials` allow lead to one."""
        pattern = (self.space.inward(ending.point).tobytes(), self.space.on_kinks(ending.point).tobytes())
        if self.spare_trials <= 0 or pattern == self._tried_pattern:
            return None
        tried = other_patterns(objective, self.space, ending.point, self.spare_trials)
        if not tried:
            return None
        # A pattern whose law leaves this grid may fit the next.
        self._tried_pattern = pattern if math.isfinite(tried[-1][0]) else ()
        merit, margin = ending.score.merit, allowed(ending.score)
        if tried[0][0] < merit - _LEAST_GAIN * margin:
            self.spare_trials *= 2
            return tried[0][1]
        affordable = (self.spare_trials - len(tried)) // _REARRANGED_STEPS
        for _, point in tried[: min(affordable, _MOST_REARRANGED)]:
            other = self.afresh().descent.minimise(objective, point, allowed, _REARRANGED_STEPS)
            if other and other.score.merit < merit - margin:
                return other.point
        return None

    def run(
        self,
        model: Model,
        start: Array,
        tolerance: Tolerance,
        most_steps: int,
        most_updates: int = _MOST_UPDATES,
    ) -> Ending | None:
        """Minimise the Lagrangian and update its multipliers, in turn, until they have settled.

        The result is None if the model has no value at the start.
        """
        sizes = self.scales.constraints
        last_misses = np.full(len(sizes), math.inf)
        gain = 0.0
        for _ in range(most_updates):
            ending = self._minimise(model, start, tolerance, most_steps)
            if ending is None or not sizes.size or not ending.stop.at_minimum:
                return ending
            start = ending.point
            gain += ending.gain
            pulls, penalties = ending.score.pulls, self.lagrangian.penalties
            # This is what each constraint misses by, or if it is slack, what its multiplier is still wrong
            # by.
            misses = np.abs(pulls - self.lagrangian.multipliers) / penalties
            self.lagrangian = replace(self.lagrangian, multipliers=pulls)
            if self._released(pulls):
                continue

            allowed = tolerance(ending.score)
            relative = allowed / self.scales.of_cost(ending.score.cost, ending.score.terminal)
            prices = np.abs(pulls) * misses
            small = (misses <= _SETTLED_MISS * math.sqrt(relative) * sizes).all()
            exact = ending.stop is Stop.STALLED or ending.gap <= _WITH_CONSTRAINTS * allowed
            if small and exact and prices.sum() <= _SETTLED_PRICE * allowed:
                return ending._replace(gain=gain)
            large = misses > relative * sizes
            hopeless = (penalties > _HOPELESS * self._first.penalties) & (misses > _NO_NEARER * last_misses)
            # A penalty that is too weak to change its multiplier has not tried yet.
            if (large & hopeless & (penalties * misses > np.abs(pulls) / 2)).any():
                return ending._replace(stop=Stop.INFEASIBLE)
            # A miss that is tiny against the constraint's size may still be dear, as that of a rare event is.
            slow = (misses > _NEARER * last_misses) & (large | (prices > allowed))
            if slow.any():
                self.lagrangian = replace(
                    self.lagrangian, penalties=np.where(slow, _PENALTY_GROWTH, 1) * penalties
                )
                self.descent.curvature.clear()
            last_misses = misses
        return ending and ending._replace(stop=Stop.STEPS)

    def _released(self, pulls: Array) -> bool:
        """Weaken each penalty that has grown and no longer pulls. Its curvature would hide any gap."""
        penalties = self.lagrangian.penalties
        released = (pulls == 0) & (penalties > self._first.penalties)
        if released.any():
            weaker = np.where(released, penalties / _PENALTY_GROWTH, penalties)
            self.lagrangian = replace(self.lagrangian, penalties=weaker)
            self.descent.curvature.clear()
        return bool(released.any())

    def restored(self, model: Model, point: Array, allowed: Array) -> Array:
        """Return the nearest point that meets each constraint to within `allowed`, by the chord method.

        From a minimum of the Lagrangian, that takes the cost no further from the optimum, to first order.
        """
        space, sizes = self.space, self.scales.constraints

        def violations(point: Array) -> Array:
            found = model(point, cost_alone)
            return self.lagrangian.violations(found[0]) if found else np.full(len(sizes), np.nan)

        misses = violations(point)
        if not (np.abs(misses) > allowed).any():
            return point
        binding = np.flatnonzero(misses)
        inverse = np.linalg.pinv(self._jacobian(model, point, binding), _SINGULAR)
        for _ in range(_MOST_CORRECTIONS):
            trial = space.clipped(point - space.sizes * (inverse @ (misses / sizes)[binding]))
            left = violations(trial)
            if not np.abs(left / allowed).max() < np.abs(misses / allowed).max():
                break
            point, misses = trial, left
            if (np.abs(misses) <= allowed).all():
                break
        return point

    def _jacobian(self, model: Model, point: Array, constraints: Indices) -> Array:
        """Return the slopes of some constraints along the bounds, kinks and faces that hold, in sizes."""
        weights = np.diag(
            np.append(np.zeros(FIRST_CONSTRAINT), self.lagrangian.signs / self.scales.constraints)
        )
        rows = [model(point, partial(_constant, weights[FIRST_CONSTRAINT + i])) for i in constraints]
        inside = (point > self.space.lower) & (point < self.space.upper) & ~self.space.on_kinks(point)
        # A root has no slope on its kink.
        slopes = np.where(inside, [row[1] for row in rows if row], 0) * self.space.sizes
        faces = self.space.faces(point)
        holding = faces.rows[faces.room < _ON_FACE] * inside * (self.space.sizes / self.space.units)
        return slopes - slopes @ np.linalg.pinv(holding, _SINGULAR) @ holding


def _after(first: Ending, further: Ending | None) -> Ending:
    """Return where a further minimisation has ended, with the gain of both."""
    if further is None:
        return first
    gain = first.gain + first.score.merit - further.score.merit
    return further._replace(gain=gain, first_slope=first.first_slope)


def _constant(weights: Array, goals: Array) -> Array:
    return weights
