"""A rough look at where the law goes, by a cloud of particles.

It only proposes a geometry. Whether that is good enough is measured on the grid.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Node
from fpsolver.compiled.program import Program
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.model.visibility import time_slices

# For each control, a function of the time and the states that takes its place.
Feedback = tuple[Callable[..., Array], ...]
# One state needs only the ends of its box; more also need their frame and their fastest particles.
_PARTICLES_ALONE, _PARTICLES = 1024, 4096
_FEWEST_STEPS, _MOST_STEPS, _MOST_RECORDS = 48, 4000, 256
# Steps end with the control's intervals if there are at most this many; else they take the control's mean.
ALIGNED_INTERVALS = 128
# The mean difference of a step from Euler's, in widths of the law. Thrice as much is refused.
_STEP_ERROR, _REFUSED = 0.08, 3.0
# A law counts as no narrower than this share of its way so far, or a noiseless one would take every step.
_NARROWEST = 1e-3
# The particles whose quartiles give the width of the law at each step.
_WIDTH_SAMPLE = 256
_NORMALS = 2**17
# The cloud is given up once it is this far out, or this share of it is left, or its steps are this share of
# the horizon.
_ESCAPED, _EXTINCT, _SHORTEST = 1e40, 1e-16, 1e-20
# One overshoot into a forbidden place is the step's fault; this many are the model's.
_MOST_FAILURES = 12


@dataclass(frozen=True, eq=False)
class Pilot:
    """`clouds` has the shape (times, states, particles). A periodic state keeps its whole turns."""

    times: Array
    clouds: Array
    complete: bool


def _mirrored(problem: Problem, x: list[Node], t: Node) -> list[Node]:
    convert, inside = graph.converter({problem.variables[0]: t}), []
    for state, row in zip(problem.states, x, strict=True):
        lower = convert(state.wall(0)) if state.walls[0].is_wall else -math.inf
        upper = convert(state.wall(1)) if state.walls[1].is_wall else math.inf
        row = lower + abs(row - lower) if isinstance(lower, Node) else row
        row = upper - abs(row - upper) if isinstance(upper, Node) else row
        inside.append(graph.clipped(row, lower, upper))
    return inside


@functools.lru_cache(maxsize=8)
def _step(problem: Problem, feedback: Feedback) -> Program:
    """A second-order exponential step (Cox and Matthews), which follows a stiff restoring force at any
    length.

    Its rows are the new states, a measure of each one's error, and whether each wall has absorbed the
    particle.
    """
    count, t, dt = len(problem.states), graph.scalar("t"), graph.scalar("dt")
    u = [graph.scalar("control", j) for j in range(len(problem.controls.names))]
    x, normals = (
        [graph.field(name, i) for i in range(n)] for name, n in (("x", count), ("normal", problem.noise.cols))
    )

    def coefficients(at: list[Node]) -> tuple[list[Node], list[Node]]:
        seen = [
            graph.wrapped(a, s.lower, s.length) if s.periodic else a
            for s, a in zip(problem.states, at, strict=True)
        ]
        steering = [graph.apply("call", t + 0.5 * dt, *seen, label=call) for call in feedback] or u
        convert = graph.converter(dict(zip(problem.variables, (t + 0.5 * dt, *seen, *steering), strict=True)))
        kicks = [
            graph.total(convert(g) * n for g, n in zip(problem.noise[i, :], normals, strict=True))
            for i in range(count)
        ]
        return [convert(f) for f in problem.drift], kicks

    (drift, kicks), free, weights = coefficients(x), [], []
    for f, kick, own in zip(drift, kicks, x, strict=True):
        (slope,) = graph.pullback([(f, ONE)], [own])
        # Away from zero, where the formulas below cancel; an unstable direction gets Heun's step.
        z = graph.clipped(graph.choose(graph.step(abs(slope)) - 1, 0, slope * dt), -1e12, -1e-4)
        decay = graph.exp(z)
        phi = (decay - 1) / z
        root = graph.sqrt(dt * phi * (decay + 1) * 0.5) if kick is not ZERO else ZERO
        free.append(own + dt * phi * f + root * kick)
        weights.append((z, phi, root))
    guess = _mirrored(problem, free, t + dt)
    moved, errors = [], []
    for i, (later_f, later_kick) in enumerate(zip(*coefficients(guess), strict=True)):
        z, phi, root = weights[i]
        correction = (dt * (later_f - drift[i]) - z * (guess[i] - x[i])) * (phi - 1) / z
        moved.append(guess[i] + correction)
        # A change of the noise and an overshoot past a wall matter less: they average out.
        errors.append(
            abs(correction) + 0.3 * root * abs(later_kick - kicks[i]) * (later_kick is not kicks[i])
        )
        errors[-1] += 0.1 * abs(guess[i] - free[i]) * (guess[i] is not free[i])
    at_end = graph.converter({problem.variables[0]: t + dt})
    gone = [
        graph.step(w.inward * (at_end(problem.states[w.axis].wall(w.side)) - free[w.axis]))
        for w in problem.absorbing_walls
    ]
    return Program(
        [t, dt, *u], [x, normals], dict(enumerate([*_mirrored(problem, moved, t + dt), *errors, *gone]))
    )


class _Cloud:
    def __init__(self, problem: Problem, rng: np.random.Generator, x: Array, feedback: Feedback) -> None:
        self.problem, self.rng, self.x, self.surviving = problem, rng, x, 1.0
        self._program, self._normals = _step(problem, feedback), rng.standard_normal(_NORMALS)
        self._periods = np.array([state.length if state.periodic else np.inf for state in problem.states])
        self._origin = np.median(x, axis=1)

    def trial(self, t: float, dt: float, u: Array) -> tuple[Array, float, float]:
        """The cloud after a step, the share of it that was lost, and the error over what is allowed."""
        problem, (count, size) = self.problem, self.x.shape
        needed, out = problem.noise.cols * size, np.empty((2 * count + len(problem.absorbing_walls), size))
        first = self.rng.integers(_NORMALS - needed) if needed < _NORMALS else 0
        normals = (
            self._normals[first : first + needed] if needed < _NORMALS else self.rng.standard_normal(needed)
        )
        self._program.run(np.array([t, dt, *u]), self.x, normals.reshape(-1, size), out)
        moved, error, lost = out[:count], out[count : 2 * count], np.zeros(size, bool)
        for wall, gone in zip(problem.absorbing_walls, out[2 * count :] > 0, strict=True):
            error[:, gone] = 0
            if wall.reset:
                moved[:, gone] = values(wall.reset, problem.symbols, *self.x[:, gone])
            else:
                lost |= gone
        if lost.any() and not lost.all():
            # Survivors take the place of the absorbed, whose mirror images could be anywhere.
            moved[:, lost] = moved[:, self.rng.choice(np.flatnonzero(~lost), lost.sum())]
        if not np.isfinite(out[: 2 * count].sum()):
            return out[: 2 * count], 0.0, math.nan
        low, middle, high = np.sort(moved[:, :_WIDTH_SAMPLE])[
            :, [_WIDTH_SAMPLE * k // 6 for k in (1, 3, 5)]
        ].T
        width = np.maximum(
            np.minimum(high - low, self._periods) / 2, _NARROWEST * np.abs(middle - self._origin)
        )
        # From a point, any first step has an error of the size of the law.
        width = np.where((width > 0) & ((t > 0) | (self.x[:, 0] != self.x[:, 1])), width, np.inf)[:, None]
        usual = np.minimum(error[:, :_WIDTH_SAMPLE] / width, 10).mean(axis=1).max() / _STEP_ERROR
        return (
            moved,
            float(lost.mean()),
            max(usual, (error / (width + np.abs(self.x - middle[:, None]))).max()),
        )


def pilot(
    problem: Problem,
    control: Array,
    horizon: float,
    start: Array | None = None,
    *,
    effort: float = 1.0,
    feedback: Feedback = (),
) -> Pilot:
    """Follow the cloud from the initial law, or from `start` of shape (states, 2): a box to fill.

    `effort` scales the steps that it may take.
    """
    rng, size = np.random.default_rng(0), _PARTICLES if len(problem.states) > 1 else _PARTICLES_ALONE
    x = (
        problem.initial.sample(rng, size)
        if start is None
        else rng.uniform(start[:, 0], start[:, 1], (size, len(start))).T.copy()
    )
    cloud, records, end = (
        _Cloud(problem, rng, x, feedback),
        [(0.0, x, True)],
        min(horizon, 0.999 * problem.closing_time),
    )
    edges, area = (
        np.linspace(0, horizon, len(control) + 1),
        np.cumsum(np.vstack([0 * control[0], control]), axis=0),
    )
    jumps = (
        edges[1:-1][(control[1:] != control[:-1]).any(axis=1)] if len(control) <= ALIGNED_INTERVALS else []
    )
    marks = np.unique([*jumps, *problem.switching_times[:ALIGNED_INTERVALS], end])
    t, dt, failures, stride, taken = 0.0, 1e-3 * horizon / _FEWEST_STEPS, 0, 1, 0
    longest = horizon / max(
        _FEWEST_STEPS, min(time_slices(problem), _MOST_STEPS / 4) if problem.time_dependent else 0
    )
    for _ in range(int(effort * _MOST_STEPS)):
        if (
            t >= end
            or dt < _SHORTEST * horizon
            or cloud.surviving < _EXTINCT
            or abs(cloud.x[:, :_WIDTH_SAMPLE]).max() > _ESCAPED
        ):
            break
        mark, dt = marks[np.searchsorted(marks, t, "right")], min(dt, longest)
        stop = t + (mark - t) / math.ceil((mark - t) / dt) if dt < mark - t else mark
        u = control[min(int((t + stop) / 2 / horizon * len(control)), len(control) - 1)]
        if len(control) > ALIGNED_INTERVALS:
            u = np.array([np.diff(np.interp([t, stop], edges, a))[0] for a in area.T]) * edges[1] / (stop - t)
        moved, lost, excess = cloud.trial(t, stop - t, u)
        if math.isnan(excess):
            if (failures := failures + 1) > _MOST_FAILURES:
                raise _not_finite(
                    problem, (t + stop) / 2, cloud.x[:, np.argmin(np.isfinite(moved).all(axis=0))], u, cloud.x
                )
            dt = (stop - t) / 2
            continue
        dt = (stop - t) * min(max(0.9 / math.sqrt(excess + 1e-9), 0.2), 3)
        if excess < _REFUSED or stop - t < 1e-12 * horizon:
            t, cloud.x, cloud.surviving, taken = stop, moved, cloud.surviving * (1 - lost), taken + 1
            records += [(t, moved.copy(), t == mark)] if t == mark or taken % stride == 0 else []
        if len(records) > _MOST_RECORDS + len(marks):
            records, stride = [r for i, r in enumerate(records) if r[2] or i % 2 == 0], 2 * stride
    records += [(t, cloud.x, True)] if records[-1][0] < t else []
    times, clouds, _ = map(np.array, zip(*records, strict=True))
    if problem.killing != 0:
        at = control[np.minimum((times / horizon * len(control)).astype(int), len(control) - 1)]
        problem.require_killing_rate(times[:, None], clouds.transpose(1, 0, 2), at.T[..., None])
    return Pilot(times, clouds, t >= end)


def _not_finite(problem: Problem, t: float, x: Array, u: Array, cloud: Array) -> Exception:
    """Names the nearest point to x, along any state, at which the model has no value."""
    reach = np.append(0, np.geomspace(1e-9, 1, 40))[:, None, None] * np.diag(
        np.ptp(cloud, axis=1) + np.abs(x)
    )
    points = (x + np.concatenate([reach, -reach], axis=1)).reshape(-1, len(x)).T
    points = np.array(
        [np.clip(s.wrapped(row), s.lower, s.upper) for s, row in zip(problem.states, points, strict=True)]
    )
    finite = np.isfinite(values([e for _, e in problem.coefficients], problem.variables, t, *points, *u)).all(
        axis=0
    )
    return problem.not_finite(t, points[:, np.argmin(finite)], u)
