"""Projected L-BFGS, which stops on the gain that it expects to be left.

A kink in a control, as in abs(u), is a bound for the length of one step.
On it the cost has a slope to either side.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.curvature import Curvature
from fpsolver.control.scales import Scales
from fpsolver.expressions.numeric import rough_points
from fpsolver.model.objective import Objective
from fpsolver.model.problem import Problem
from fpsolver.status import Stop

# The objective and its gradient at a control; None where it has no value that can be trusted.
Function = Callable[[Array], tuple[Objective.Value, Array] | None]
# Wolfe's conditions: a step gains this share of what its slope promises, and is lengthened while this share
# of that slope is left.
_SUFFICIENT, _STILL_STEEP = 1e-4, 0.9
_MOST_TRIALS, _LONGER, _SHORTER = 12, 4.0, (0.05, 0.5)
# A step that is to gain under this share of the cost is lost in round-off, and is shortened no further.
_ROUND_OFF = 1e-14
# Without any curvature, a step is to gain this share of the cost.
# None starts out longer than this many sizes.
_FIRST_GAIN, _LONGEST_STEP = 0.1, 0.2
# A control beyond so many of its sizes is running away. Kinks are sought within the lesser number.
_RUNAWAY, _KINK_RANGE = 1e8, 1e3
# A slope is taken this share of a size off a kink.
_OFF_KINK = 1e-9
# An entry that a step of this length down the gradient would take to its bound goes there, and is not
# modelled.
_NEAR_BOUND = 3e-5
# The gains of this share of the latest steps, and of so many at least, also count as left to gain.
_RECENT_SHARE, _RECENT_STEPS = 0.125, 1
# Curvature that another model has shown holds near that model's minimum, which is far if this share of the
# cost was left to gain. On the theta neuron, keeping it doubles the steps.
_FAR_GAIN = 0.07
# A step that was cut to this share of its length, and ends as steep as it began, has stopped short of a kink
# or a jump. A coarse grid jumps wherever it takes one more time step. So many jumps in a row are a stall.
_CREEPING, _MOST_CREEPING = 0.02, 3
# After so many steps that ran into an untrusted value, the function has to be made anew.
_MOST_FENCED = 2


class Point(NamedTuple):
    """The slopes to the right and to the left of each entry of the control, per unit of the scaled
    variables."""

    control: Array
    value: Objective.Value
    right: Array
    left: Array


class _Line(NamedTuple):
    """The best point along a projected step, if any gains. `fenced` says that an untrusted value was met."""

    best: Point | None
    fenced: bool
    creeping: bool


class Ending(NamedTuple):
    """`slope` is the norm of the projected gradient, without units. `first_slope` is that at the start."""

    reason: Stop
    control: Array
    value: Objective.Value
    gain: float
    gap: float
    slope: float
    first_slope: float

    def undone(self, start: Array) -> "Ending":
        """Of the control that it started from, for which all that was gained is still to gain."""
        return self._replace(control=start, gap=self.gain + self.gap, slope=self.first_slope)


class QuasiNewton:
    """Its variables are the controls over their sizes, so scaled that a norm is a root mean square over
    time."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        # A size was chosen to cost as much as the whole, which in these variables is a curvature of twice
        # that.
        self.scales, self.curvature, allowed = scales, Curvature(1 / (2 * scales.cost)), problem.controls
        self._unit, self._bounds = (
            scales.controls * math.sqrt(allowed.intervals),
            (allowed.lower, allowed.upper),
        )
        self._kinks = []
        for symbol, lower, upper, size in zip(allowed.symbols, *self._bounds, scales.controls, strict=True):
            reach = max(lower, -_KINK_RANGE * size), min(upper, _KINK_RANGE * size)
            kinks = np.concatenate([rough_points(e, symbol, *reach) for _, e in problem.coefficients])
            kinks = np.unique(np.where(np.abs(kinks) < _OFF_KINK * size / 10, 0, kinks))
            self._kinks.append(kinks[(kinks > lower + _OFF_KINK * size) & (kinks < upper - _OFF_KINK * size)])

    def _point(self, function: Function, control: Array) -> Point | None:
        on_kink = np.column_stack(
            [np.isin(u, kinks) for u, kinks in zip(control.T, self._kinks, strict=True)]
        )
        nudge = on_kink * _OFF_KINK * self.scales.controls
        right = function(control + nudge)
        left = function(control - nudge) if on_kink.any() and right else right
        if not (right and left and math.isfinite(right[0].total + right[1].sum() + left[1].sum())):
            return None
        return Point(control, right[0], right[1] * self._unit, left[1] * self._unit)

    def _piece(self, point: Point) -> tuple[Array, Array, Array]:
        """For each entry, the ends of the smooth piece that it should move in, and the slope there."""
        rightwards, lower, upper = point.right < 0, *np.empty((2, *point.control.shape))
        for j, kinks in enumerate(self._kinks):
            ends, u = (
                np.concatenate([self._bounds[0][j : j + 1], kinks, self._bounds[1][j : j + 1]]),
                point.control[:, j],
            )
            piece = np.where(rightwards[:, j], np.searchsorted(kinks, u, "right"), np.searchsorted(kinks, u))
            lower[:, j], upper[:, j] = ends[piece], ends[piece + 1]
        return lower, upper, np.where(rightwards, point.right, point.left)

    def _direction(
        self, point: Point, lower: Array, upper: Array, slope: Array
    ) -> tuple[Array, float, float]:
        """A step, the gain that may be left, and the norm of the projected gradient."""
        room = np.where(slope > 0, point.control - lower, upper - point.control) / self._unit
        gradient = (slope * (room > 0)).ravel()
        if not (norm := float(np.linalg.norm(gradient))):
            return np.zeros_like(slope), 0.0, 0.0
        near = room.ravel() <= np.abs(gradient) * (_NEAR_BOUND / norm)
        to_bounds = np.abs(gradient) * np.where(gradient != 0, room.ravel(), 0)
        newton, gap = self.curvature.newton(gradient, ~near)
        if newton is None:
            size = self.scales.of_cost(point.value.total, point.value.terminal)
            newton = -gradient * min(_FIRST_GAIN * max(size, _FIRST_GAIN * self.scales.cost), gap) / norm**2
        step = np.where(near, -np.sign(gradient) * np.minimum(2 * room.ravel(), 1), newton)
        step *= min(
            1,
            _LONGEST_STEP * max(1, float(np.linalg.norm(point.control / self._unit))) / np.linalg.norm(step),
        )
        return step.reshape(slope.shape), min(gap + to_bounds[near].sum(), to_bounds.sum()), norm

    def _search(
        self, function: Function, point: Point, step: Array, lower: Array, upper: Array, slope: Array
    ) -> _Line:
        best, length, fenced, shortened, jumped = None, 1.0, False, False, False
        for _ in range(_MOST_TRIALS):
            control = np.clip(point.control + length * step * self._unit, lower, upper)
            moved = (control - point.control) / self._unit
            promised = float(np.vdot(slope, moved))
            if shortened and 0 < -promised < _ROUND_OFF * abs(point.value.total):
                break
            trial = self._point(function, control) if promised < 0 else None
            fenced |= promised < 0 and trial is None
            change = trial.value.total - point.value.total if trial else math.inf
            if (
                trial
                and change <= _SUFFICIENT * promised
                and (not best or trial.value.total < best.value.total)
            ):
                best, inside = trial, (control > lower) & (control < upper)
                steep = (
                    np.vdot(trial.right * inside, moved) < _STILL_STEEP * np.vdot(slope * inside, moved) < 0
                )
                if shortened or not steep:
                    return _Line(best, fenced, bool(steep) and jumped and length < _CREEPING)
                length *= _LONGER
            elif best:
                break
            else:
                # To the least of the parabola through what is known.
                length *= float(
                    np.clip(-promised / (2 * (change - promised)) if trial else 1 / _LONGER, *_SHORTER)
                )
                # Past a kink, the slope at the end of the step would account for the rise.
                shortened, jumped = True, bool(trial and change > np.vdot(trial.right, moved))
        return _Line(best, fenced, False)

    def minimise(
        self,
        function: Function,
        control: Array,
        tolerance: Callable[[Objective.Value], float],
        most_steps: int,
    ) -> Ending | None:
        """None if the function has no value at the start."""
        if (point := self._point(function, control)) is None:
            return None
        totals, slopes, fences, crept, reason = [point.value.total], [], 0, 0, Stop.STEPS
        while True:
            piece = self._piece(point)
            step, gap, norm = self._direction(point, *piece)
            slopes.append(norm / self.scales.cost)
            recent = (
                totals[max(len(totals) - 1 - max(_RECENT_STEPS, int(_RECENT_SHARE * len(totals))), 0)]
                - totals[-1]
            )
            if max(gap, recent * (gap > 0)) <= tolerance(point.value):
                reason = Stop.CONVERGED
            elif np.abs(point.control / self.scales.controls).max() > _RUNAWAY * max(
                1, np.abs(control / self.scales.controls).max()
            ):
                reason = Stop.RUNAWAY
            elif fences >= _MOST_FENCED:
                reason = Stop.UNTRUSTED
            elif crept >= _MOST_CREEPING:
                reason = Stop.STALLED
            if reason is not Stop.STEPS or len(totals) > most_steps:
                break
            better, fenced, creeping = self._search(function, point, step, *piece)
            fences, crept = fences + fenced, (crept + 1) * creeping
            if better is None and (gap <= tolerance(point.value) or not self.curvature):
                reason = (
                    Stop.UNTRUSTED
                    if fenced
                    else Stop.CONVERGED
                    if gap <= tolerance(point.value)
                    else Stop.STALLED
                )
                break
            if better is None:
                self.curvature.clear()
                continue
            moved = (better.control - point.control) / self._unit
            self.curvature.learn(
                moved.ravel(),
                (np.where(moved > 0, better.left - point.right, better.right - point.left)).ravel(),
            )
            point = better
            totals.append(point.value.total)
            if totals[0] - totals[-1] > _FAR_GAIN * self.scales.of_cost(totals[-1], point.value.terminal):
                self.curvature.forget_distrusted()
        return Ending(reason, point.control, point.value, totals[0] - totals[-1], gap, slopes[-1], slopes[0])
