"""Projected L-BFGS over a flat vector, which stops on the gain that it expects to be left.

A kink, as in abs(u), is treated as a bound for the length of one step. On it, each side has its own slope.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.bundle import Bundle
from fpsolver.control.curvature import Curvature
from fpsolver.control.faces import step_within
from fpsolver.control.kinks import OFF_KINK
from fpsolver.control.lagrangian import Score
from fpsolver.control.scales import Scales
from fpsolver.control.space import SearchSpace
from fpsolver.status import Stop

# Gives the score of a point and the gradient of its merit, or None where they cannot be trusted.
Objective = Callable[[Array], tuple[Score, Array] | None]
# Wolfe's conditions: a step gains this share of what its slope promises, and is lengthened while this share
# of that slope is left.
_SUFFICIENT, _STILL_STEEP = 1e-4, 0.9
_MOST_TRIALS, _LONGER, _SHORTER = 12, 4.0, (0.05, 0.5)
# A step that is to gain under this share of the cost is lost in round-off, and is shortened no further.
_ROUND_OFF = 1e-14
# Without any curvature, a step is to gain this share of the cost.
# None starts out longer than this many sizes.
_FIRST_GAIN, _LONGEST_STEP = 0.1, 0.2
# A control beyond so many of its sizes is running away.
_RUNAWAY = 1e8
# The gains of this share of the latest steps, and of one at least, also count as left to gain.
_RECENT_SHARE = 0.125
# Curvature that another model has shown holds near that model's minimum, which is far if this share of the
# cost was left to gain. On the theta neuron, keeping it doubles the steps.
_FAR_GAIN = 0.07
# A step that was cut to this share of its length, and ends as steep as it began, has stopped short of a kink
# or a jump. A coarse grid jumps wherever it takes one more time step. So many jumps in a row are a stall.
_CREEPING, _MOST_CREEPING = 0.02, 3
# On a kink that no single entry makes, the slope on its other side shows the way along it. So many are taken.
_MOST_NULL_STEPS = 20
# A bundle is given up to so many more planes, each from a step that changes the cost by this share of the
# tolerance.
_MOST_PLANES, _ASIDE = 100, 0.3
# An entry is moved by this share of its size, to see whether it lies on a crest or a flat.
_OFF_CREST = 0.02
# Spare steps go on until this share of the tolerance is left to gain.
_EAGER = 1e-3
# After so many steps that ran into an untrusted value, the objective has to be made anew.
_MOST_UNTRUSTED = 2


class Ending(NamedTuple):
    """Where a minimisation ended, and why.

    gain, gap:  how far the merit fell, and how far it may still lie above the minimum
    slope:      the norm of the projected gradient, without units; `first_slope` is that at the start
    """

    stop: Stop
    point: Array
    score: Score
    gain: float
    gap: float
    slope: float
    first_slope: float

    def undone(self, start: Array) -> "Ending":
        """Return the ending at the start instead, where all that was gained is still to gain."""
        return self._replace(point=start, gap=self.gain + self.gap, slope=self.first_slope)


class _Trial(NamedTuple):
    """A point with the slopes to the right and to the left of each entry, in the units of the space."""

    point: Array
    score: Score
    right: Array
    left: Array


class _Proposal(NamedTuple):
    """A `direction` within the smooth piece from `lower` to `upper`, on which the gradient is `slope`.

    `gap` is the gain that may be left, and `norm` is that of the projected gradient. `lean` is that of
    the `SearchSpace`.
    """

    direction: Array
    lower: Array
    upper: Array
    slope: Array
    gap: float
    norm: float
    lean: float = 0.0


class _LineSearch(NamedTuple):
    """The best trial along a step, if any gains. `untrusted` says whether some point there had no score.

    If none gains, `past_kink` is the shortest trial at which the cost was rising.
    """

    best: _Trial | None
    untrusted: bool
    creeping: bool
    past_kink: _Trial | None = None


class QuasiNewton:
    """Minimises a function over a `SearchSpace`, and keeps the `curvature` that it learns for the next.

    If it is `wary` of kinks that the space does not list, a `Bundle` has the last word on the gap.

    It takes its `spare_steps` after it has met the tolerance. They show a shoulder, or a direction that is
    flatter than the scales suggest, which no model of the curvature foresees.
    """

    def __init__(self, space: SearchSpace, scales: Scales) -> None:
        self._space = space
        self._units = space.units
        self._scales = scales
        self._bundle = Bundle()
        self.wary = False
        self.spare_steps = 0
        # A size costs as much as the whole, which in these units is a curvature of twice that.
        self.curvature = Curvature(1 / (2 * scales.cost), space.metric)

    def minimise(
        self, objective: Objective, start: Array, tolerance: Callable[[Score], float], most_steps: int
    ) -> Ending | None:
        """Return a point whose gap is within the tolerance, or None if the start has no score."""
        self._bundle = Bundle()
        if (here := self._trial(objective, start)) is None:
            return None
        softness = 1 / self._scales.least_curvature(here.score.merit, here.score.terminal)
        merits = [here.score.merit]
        norms = []
        untrusted = crept = null_steps = 0
        while True:
            # A parameter that has come far may have as far to go, whatever its size was at the start.
            size = self._scales.of_cost(here.score.merit, here.score.terminal)
            self.curvature.softness = max(
                softness, self._space.farthest_parameter(here.point) ** 2 / (2 * size)
            )
            step = self._step(here)
            norms.append(step.norm / self._scales.cost)
            allowed = tolerance(here.score)
            gap = step.gap
            settled = max(gap, _recent_gain(merits) * (gap > 0)) <= allowed
            if self.wary and gap:
                gap = self._bundle_bound(here, step)[0] if settled or null_steps else math.inf
                settled = gap <= allowed
            obstacle = self._obstacle(start, here, untrusted, crept, len(merits) > most_steps)
            eager = self.spare_steps > 0 and max(gap, _recent_gain(merits) * (gap > 0)) > _EAGER * allowed
            # Until one step has shown a curvature, the gap rests on the sizes alone.
            eager |= gap > 0 and not self.curvature
            # Parameters that make up for each other form a valley, far flatter than their sizes say.
            leaning = step.lean > allowed and not self.wary and obstacle in (None, Stop.STEPS)
            if settled and not leaning and (obstacle or not eager):
                stop = Stop.CONVERGED
                break
            if obstacle:
                stop = obstacle
                break

            self.spare_steps -= settled
            line = self._line_search(objective, here, step)
            untrusted += line.untrusted
            crept = (crept + 1) * (line.creeping and not self.wary)
            if line.best:
                self._learn(here, line.best, merits[0])
                here = line.best
                merits.append(here.score.merit)
            elif self.wary and line.past_kink and (null_steps := null_steps + 1) <= _MOST_NULL_STEPS:
                self._learn(here, line.past_kink, merits[0])
            elif gap > allowed and self.curvature:
                self.curvature.clear()  # Try again, straight down the gradient.
            else:
                stop = Stop.CONVERGED if gap <= allowed else Stop.STALLED
                stop = Stop.UNTRUSTED if line.untrusted and not settled else stop
                break
        if self.wary and gap > allowed:
            gap = self._surrounded(objective, here, step, allowed)
            stop = Stop.CONVERGED if gap <= allowed else stop
        return Ending(stop, here.point, here.score, merits[0] - merits[-1], gap, norms[-1], norms[0])

    def _bundle_bound(self, here: _Trial, step: _Proposal) -> tuple[float, Array]:
        free = np.where(step.slope > 0, here.point > step.lower, here.point < step.upper)
        softness = self.curvature.wary(len(free)).softness
        return self._bundle.bound(here.point / self._units, here.score.merit, free, softness)

    def _surrounded(self, objective: Objective, here: _Trial, step: _Proposal, allowed: float) -> float:
        """Return the bundle's gap, after giving it planes from the sides on which it still sees a way down.

        That is Wolfe's iteration for the least subgradient. It ends early where the way down is real.
        """
        gap, slope = self._bundle_bound(here, step)
        for _ in range(_MOST_PLANES):
            if gap <= allowed or not (norm := float(np.linalg.norm(slope))):
                break
            aside = -_ASIDE * allowed / max(step.norm, norm) * slope / norm
            trial = self._trial(objective, self._space.clipped(here.point + aside * self._units))
            if trial is None or trial.right @ slope > _STILL_STEEP * norm**2:
                break
            gap, slope = self._bundle_bound(here, step)
        return gap

    def _obstacle(self, start: Array, here: _Trial, untrusted: int, crept: int, tired: bool) -> Stop | None:
        sizes = self._space.sizes
        if np.abs(here.point / sizes).max() > _RUNAWAY * max(1, np.abs(start / sizes).max()):
            return Stop.RUNAWAY
        if untrusted >= _MOST_UNTRUSTED:
            return Stop.UNTRUSTED
        if crept >= _MOST_CREEPING:
            return Stop.STALLED
        return Stop.STEPS if tired else None

    def _learn(self, before: _Trial, after: _Trial, first_merit: float) -> None:
        moved = (after.point - before.point) / self._units
        change = np.where(moved > 0, after.left - before.right, after.right - before.left)
        # The cost need not be convex across an entry that a bound holds. A convex model that has to match the
        # change of its slope too soon spans more digits than a float has.
        self.curvature.learn(moved, change * (moved != 0))
        merit = after.score.merit
        if first_merit - merit > _FAR_GAIN * self._scales.of_cost(merit, after.score.terminal):
            self.curvature.forget_distrusted()

    def _trial(self, objective: Objective, point: Array) -> _Trial | None:
        space = self._space
        nudge = space.off_kinks(point)
        right = objective(point + nudge)
        if right and not np.isfinite(right[1]).all() and (inward := space.inward(point)).any():
            # A root has no slope at zero, though it has one just inside that bound.
            inside = point + OFF_KINK * space.sizes * inward
            trial = self._trial(objective, inside) if not space.inward(inside).any() else None
            return trial and trial._replace(point=point, score=right[0])
        left = objective(point - nudge) if nudge.any() and right else right
        # A slope whose square overflows comes from time steps that are unstable.
        if not (right and left and math.isfinite(right[0].merit + right[1] @ right[1] + left[1] @ left[1])):
            return None
        score = right[0]._replace(merit=right[0].merit - float(right[1] @ nudge))
        if self.wary:
            for side in (right, left) if nudge.any() else (right,):
                self._bundle.add(point / self._units, score.merit, side[1] * self._units)
        return _Trial(point, score, right[1] * self._units, left[1] * self._units)

    def off_flats(self, objective: Objective, ending: Ending, least_gain: float) -> Array | None:
        """Return a lower point, if the cost is far flatter in some entries than their sizes say, or concave.

        Their slope is then too small for any step to have moved them. Each entry is changed a little,
        downhill or else at random. One that is then pushed further is on a flat or a crest.
        """
        space = self._space
        if (here := self._trial(objective, ending.point)) is None:
            return None
        inward, anyhow = space.inward(ending.point), np.random.default_rng(0).choice([-1, 1], len(here.right))
        signs = np.where(inward, inward, np.where(here.right, -np.sign(here.right), anyhow))
        change = space.clipped(ending.point + _OFF_CREST * space.sizes * signs) - ending.point
        if (trial := self._trial(objective, ending.point + change)) is None:
            return None
        change *= trial.right * change < 0
        best, least = ending.point, ending.score.merit
        while change.any():
            if not (
                found := objective(point := space.clipped(np.where(change, ending.point + change, best)))
            ):
                break
            # A stiff entry soon passes its own least point. It then stays behind, or it would stop them all.
            passed = found[1] * change > 0
            if found[0].merit < least:
                best, least = point, found[0].merit
                change *= _LONGER * (np.abs(change) < space.sizes)
            elif not passed.any():
                break
            change[passed] = 0
        return best if ending.score.merit - least > least_gain else None

    def _step(self, here: _Trial) -> _Proposal:
        """Return the step to the least point of the model, within the smooth piece around each entry."""
        rightwards = here.right < 0
        lower, upper = self._space.smooth_piece(here.point, rightwards)
        slope = np.where(rightwards, here.right, here.left)
        below, above = (lower - here.point) / self._units, (upper - here.point) / self._units
        gradient = slope * (np.where(slope > 0, below, above) != 0)
        if not (norm := math.sqrt(gradient @ gradient)):
            return _Proposal(gradient, lower, upper, slope, 0.0, 0.0)

        wary = self.curvature.wary(len(slope))
        size = max(
            self._scales.of_cost(here.score.merit, here.score.terminal), _FIRST_GAIN * self._scales.cost
        )
        first_softness = min(_FIRST_GAIN * size / norm**2, wary.softness / 2)
        faces = self._space.faces(here.point)
        likely = self.curvature.likely(len(slope), first_softness)
        (direction, pushes), of_faces = step_within(likely, slope, below, above, faces)
        if not slope @ direction < 0:
            direction = np.clip(-first_softness * slope, below, above)
        # What the faces do not take up is left for the bounds.
        held = of_faces @ faces.rows
        rest = slope - held
        gradient = rest * (np.where(rest > 0, below, above) != 0)

        def gap(pushes: Array) -> float:
            """Bound the model's gain. Any pushes will do, if each is paid for over the way to its bound."""
            ways = np.where(pushes > 0, below, np.where(pushes < 0, above, 0))
            return wary.gain(rest - pushes) - float(pushes @ ways)

        longest = _LONGEST_STEP * max(1, float(np.linalg.norm(here.point / self._units)))
        direction *= min(1, longest / np.linalg.norm(direction))
        least = min(map(gap, (pushes, rest - gradient, rest))) + float(of_faces @ faces.room)
        return _Proposal(
            direction,
            lower,
            upper,
            slope,
            least,
            math.sqrt(gradient @ gradient),
            self._space.lean(here.point, gradient),
        )

    def _line_search(self, objective: Objective, here: _Trial, step: _Proposal) -> _LineSearch:
        """Lengthen or shorten a projected step until it meets Wolfe's conditions."""
        best: _Trial | None = None
        rising: _Trial | None = None
        length = 1.0
        untrusted = shortened = jumped = False
        for _ in range(_MOST_TRIALS):
            point = here.point + length * step.direction * self._units
            # A step to a bound must end on it, whatever the round-off.
            slack = _ROUND_OFF * (np.abs(here.point) + np.abs(point))
            point = np.where(point <= step.lower + slack, step.lower, point)
            point = self._space.clipped(np.where(point >= step.upper - slack, step.upper, point))
            moved = (point - here.point) / self._units
            promised = float(step.slope @ moved)
            if shortened and 0 < -promised < _ROUND_OFF * abs(here.score.merit):
                break
            trial = self._trial(objective, point) if promised < 0 else None
            untrusted |= promised < 0 and trial is None
            change = trial.score.merit - here.score.merit if trial else math.inf
            if (
                trial
                and change <= _SUFFICIENT * promised
                and (not best or trial.score.merit < best.score.merit)
            ):
                best = trial
                inside = (point > step.lower) & (point < step.upper)
                steep = bool(
                    (trial.right * inside) @ moved < _STILL_STEEP * ((step.slope * inside) @ moved) < 0
                )
                if shortened or not steep:
                    return _LineSearch(best, untrusted, steep and jumped and length < _CREEPING)
                length *= _LONGER
            elif best:
                break
            else:
                # Go to the least point of the parabola through what is known.
                least = -promised / (2 * (change - promised)) if trial else 1 / _LONGER
                length *= float(np.clip(least, *_SHORTER))
                shortened = True
                # Past a kink, the slope at the end of the step would account for the rise.
                jumped = bool(trial and change > trial.right @ moved)
                rising = trial if trial and trial.right @ moved > 0 else rising
        return _LineSearch(best, untrusted, False, rising)


def _recent_gain(merits: list[float]) -> float:
    steps = max(1, int(_RECENT_SHARE * len(merits)))
    return merits[max(len(merits) - 1 - steps, 0)] - merits[-1]
