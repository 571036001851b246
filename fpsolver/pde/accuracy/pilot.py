"""A rough look at where the law goes, by a small cloud of particles.

It only proposes a box and a first spacing. Whether they are good enough is measured on the grid.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.numeric import values
from fpsolver.model.problem import Problem

_PARTICLES = 768
_FEWEST_STEPS, _MOST_STEPS = 32, 1500
_STEP_ERROR = 0.08
_ESCAPED = 1e40
# The ranks at -2, -1, 0, 1 and 2 standard deviations of a normal law, and its mean excess over 1.
_RANKS = (np.array([0.0228, 0.1587, 0.5, 0.8413, 0.9772]) * _PARTICLES).astype(int)
_NORMAL_EXCESS = 0.525
_OUTWARD = np.array([-1, 1])


@dataclass(frozen=True)
class Pilot:
    """Per time and state: five quantiles, the mean of each tail, and both extremes."""

    times: Array
    quantiles: Array
    tails: Array
    extremes: Array

    def reach(self, deviations: float) -> Array:
        """(states, 2): as far as a normal tail like each observed one goes at so many deviations."""
        shoulders = self.quantiles[:, :, [1, 3]]
        normal = shoulders + (deviations - 1) * (self.tails - shoulders) / _NORMAL_EXCESS
        ends, seen, usual = map(_envelope, (normal, self.extremes, self.quantiles[:, :, [0, 4]]))
        # A few particles on their way to another well look like a long tail, which never comes.
        margin = np.maximum(1.6 * (deviations - 3) * np.abs(seen - usual), 0.15 * np.diff(seen, axis=1))
        return seen + _OUTWARD * np.clip(_OUTWARD * (ends - seen), 0, margin)


def _envelope(pairs: Array) -> Array:
    """Over all times, the least of the lower values and the greatest of the upper ones."""
    return np.column_stack([pairs[..., 0].min(axis=0), pairs[..., 1].max(axis=0)])


def _summary(x: Array) -> Array:
    ordered = np.sort(x, axis=1)
    tails = ordered[:, : _RANKS[1]].mean(axis=1), ordered[:, _RANKS[3] + 1 :].mean(axis=1)
    return np.column_stack([ordered[:, _RANKS], *tails, ordered[:, 0], ordered[:, -1]])


class _Cloud:
    """Second-order exponential steps, which follow a stiff restoring force at any step length."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        slopes = [f.diff(x) for f, x in zip(problem.drift, problem.symbols, strict=True)]
        self.expressions = (*problem.drift, *slopes, *problem.noise)

    def _coefficients(self, t: float, x: Array, u: Array) -> tuple[Array, Array, Array]:
        problem, count = self.problem, len(x)
        wrapped = (state.wrapped(row) for state, row in zip(problem.states, x, strict=True))
        found = values(self.expressions, problem.variables, t, *wrapped, *u)
        return found[:count], found[count : 2 * count], found[2 * count :].reshape(count, -1, x.shape[1])

    def _reflected(self, x: Array) -> Array:
        rows = []
        for state, row in zip(self.problem.states, x, strict=True):
            if not state.periodic and math.isfinite(state.lower):
                row = state.lower + np.abs(row - state.lower)
                row = state.lower + (row - state.lower) % (2 * state.length)
            if not state.periodic and math.isfinite(state.upper):
                row = state.upper - np.abs(row - state.upper)
            rows.append(row)
        return np.array(rows)

    def step(self, t: float, dt: float, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The first guess at the new cloud, the new cloud, and a measure of each particle's error."""
        f, slope, sigma = self._coefficients(t + dt / 2, x, u)
        z = np.fmin(np.fmax(slope * dt, -1e12), -1e-6)
        phi = np.expm1(z) / z
        kicks = np.sqrt(dt * np.expm1(2 * z) / (2 * z))
        noise = self.rng.standard_normal(sigma.shape[1:])
        free = x + dt * phi * f + kicks * (sigma * noise).sum(axis=1)
        guess = self._reflected(free)
        later_f, _, later_sigma = self._coefficients(t + dt / 2, guess, u)
        correction = (dt * (later_f - f) - z * (guess - x)) * (phi - 1) / z
        error = np.abs(correction) + 0.3 * kicks * np.abs(later_sigma - sigma).sum(axis=1)
        error += 0.1 * np.abs(guess - free)
        moved, gone = self._reflected(guess + correction), self._absorbed(free)
        if gone.any() and not gone.all():
            # Survivors take the place of the absorbed, whose mirror images could be anywhere.
            moved[:, gone], error[:, gone] = moved[:, self.rng.choice(np.flatnonzero(~gone), gone.sum())], 0
        return guess, moved, error

    def _absorbed(self, x: Array) -> Any:
        gone = np.zeros(x.shape[1], bool)
        for i, side in self.problem.absorbing_walls:
            gone |= x[i] > self.problem.states[i].upper if side else x[i] < self.problem.states[i].lower
        return gone


def survey(problem: Problem, control: Array, horizon: float, start: Array | None = None) -> Pilot:
    """Follow the cloud from the initial law, or from `start` of shape (states, 2): a box to fill."""
    rng = np.random.default_rng(0)
    cloud = _Cloud(problem, rng)
    x = (
        problem.initial.sample(rng, _PARTICLES)
        if start is None
        else rng.uniform(start[:, 0], start[:, 1], (_PARTICLES, len(start))).T
    )
    first, times, summaries = x, [0.0], [_summary(x)]
    longest = horizon / np.clip(len(control), _FEWEST_STEPS, 120)
    periods = np.array([state.length if state.periodic else np.inf for state in problem.states])
    t, dt, failures = 0.0, 1e-3 * longest, 0
    for _ in range(_MOST_STEPS if horizon == problem.horizon else _MOST_STEPS // 4):
        if t >= horizon * (1 - 1e-9) or np.abs(x).max() > _ESCAPED:
            break
        dt = min(dt, longest, horizon - t)
        u = control[int((t + dt / 2) / horizon * len(control))]
        guess, moved, error = cloud.step(t, dt, x, u)
        if not np.isfinite(moved + error).all():
            # One overshoot into a forbidden place is the step's fault; many are the model's.
            failures += 1
            if failures > 12:
                particle = np.argmin(np.isfinite(moved + error).all(axis=0))
                place = guess if np.isfinite(guess[:, particle]).all() else x
                raise problem.not_finite(t + dt / 2, place[:, particle], u)
            dt /= 2
            continue
        summary = _summary(moved)
        spread = np.minimum(summary[:, 3] - summary[:, 1], periods) / 2
        size = np.maximum(spread, 0.1 * np.abs(summary[:, 2] - first[:, 0]))
        known = summaries[-1][:, 0] != summaries[-1][:, 4]
        size = np.where((size > 0) & (known | (t > 0)), size, np.inf)
        ratio = np.minimum(error / size[:, None], 10).mean(axis=1).max() / _STEP_ERROR
        ratio = max(ratio, (error / (size[:, None] + np.abs(x - summaries[-1][:, 2:3]))).max())
        if ratio < 3 or dt < 1e-12 * horizon:
            t, x = t + dt, moved
            times.append(t)
            summaries.append(summary)
        dt *= np.clip(0.9 / np.sqrt(ratio + 1e-9), 0.2, 3)
    stacked = np.array(summaries)
    return Pilot(np.array(times), stacked[..., :5], stacked[..., 5:7], stacked[..., 7:])
