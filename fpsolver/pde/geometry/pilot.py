"""A rough look at where the law goes, by a cloud of particles.

It only proposes a geometry. Whether that is good enough is measured on the grid.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Node
from fpsolver.compiled.program import Program
from fpsolver.core.complaints import not_finite, require_exit_rates
from fpsolver.core.crowds import Crowd, as_inputs
from fpsolver.core.inputs import Inputs
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.pde.operator.exits import crossings, take_exits

# One state needs only the ends of its box; more also need their frame and their fastest particles.
_PARTICLES_ALONE, _PARTICLES = 1024, 4096
_FEWEST_STEPS, _MOST_STEPS, _MOST_RECORDS = 48, 4000, 256
# Steps end at the breaks of the inputs if those make at most this many stretches. Otherwise a step takes the
# mean of the inputs.
_ALIGNED_STRETCHES = 128
# The mean difference of a step from Euler's, in widths of the law. Thrice as much is refused.
_STEP_ERROR, _REFUSED = 0.08, 3.0
# Any one particle may be off by its distance from the middle. Over the long run towards a limit that would
# let the fastest blow up, so there it may be off by this share of that.
_LONG_OUTLIER_ERROR = 0.25
# This share of the cloud may take an exit in one step, unless that is a brief share of the horizon.
_MOST_LEAVING, _BRIEF = 0.1, 1e-4
# A law counts as no narrower than this share of its way so far, or a noiseless one would take every step.
_NARROWEST = 1e-3
# The particles whose quartiles give the width of the law at each step.
_WIDTH_SAMPLE = 256
_NORMALS = 2**17
# Few particles take an exit in one step, so a flux is counted over so many.
_FLUX_STEPS = 4
# The cloud is given up once it is this far out, or this share of it is left, or its steps are this share of
# the horizon.
_ESCAPED, _EXTINCT, _SHORTEST = 1e40, 1e-16, 1e-20
# A cloud that was given up has blown up if it grew so many times in this last share of its age.
_BURST, _SUDDEN = 30.0, 0.01
# An overshoot into a forbidden place is the step's fault, unless it is under this share of the longest step
# so far. This many of those are the model's.
_SHORT_STEP, _MOST_FAILURES = 1 / 64, 12


@dataclass(frozen=True, eq=False)
class Pilot:
    """`clouds` has the shape (times, states, particles). A periodic state keeps its whole turns.

    `taken` tells for each exit whether a particle took it. The `inputs` have the averages of the clouds.
    If those reach infinity, `blow_up` is the time of that, and the clouds end well before it.
    """

    times: Array
    clouds: Array
    complete: bool
    taken: tuple[bool, ...]
    inputs: Inputs
    blow_up: float


def _mirrored(system: System, x: list[Node], t: Node) -> list[Node]:
    convert = graph.converter({TIME: t})
    inside = []
    for state, row in zip(system.states, x, strict=True):
        lower = convert(state.wall(0)) if state.walls[0].is_wall else -math.inf
        upper = convert(state.wall(1)) if state.walls[1].is_wall else math.inf
        row = lower + abs(row - lower) if isinstance(lower, Node) else row
        row = upper - abs(row - upper) if isinstance(upper, Node) else row
        inside.append(graph.clipped(row, lower, upper))
    return inside


@dataclass(frozen=True)
class _Forces:
    """Compares equal for systems that differ only in the values of uniform inputs, and so share a program."""

    system: System = field(compare=False)
    key: tuple[Any, ...]

    @classmethod
    def of(cls, system: System) -> "_Forces":
        inputs = system.inputs
        return cls(
            system,
            (system.states, system.drift, system.diffusion, system.exits, inputs.symbols),
        )


@functools.lru_cache(maxsize=8)
def _step(dynamics: _Forces) -> Program:
    """Return a second-order exponential step (Cox and Matthews), which is stable under any restoring force.

    Its rows are the new states, a measure of the error of each, and whether the particle has passed each
    absorbing wall.
    """
    system = dynamics.system
    t = graph.scalar("t")
    dt = graph.scalar("dt")
    x = [graph.field("x", i) for i in range(len(system.states))]
    normals = [graph.field("normal", j) for j in range(system.diffusion.processes)]
    averages = {symbol: graph.field(symbol) for symbol in system.coupling.symbols}

    def coefficients(at: list[Node]) -> tuple[list[Node], list[Node]]:
        seen = [
            graph.wrapped(a, s.lower, s.length) if s.periodic else a
            for s, a in zip(system.states, at, strict=True)
        ]
        convert = system.converter(t + 0.5 * dt, seen, averages)
        kicks = [
            graph.total(convert(g) * n for g, n in zip(row, normals, strict=True))
            for row in system.diffusion.noise
        ]
        return [convert(f) for f in system.drift], kicks

    (drift, kicks) = coefficients(x)
    free = []
    weights = []
    for f, kick, own in zip(drift, kicks, x, strict=True):
        (slope,) = graph.pullback([(f, ONE)], [own])
        # Away from zero, where the formulas below cancel; an unstable direction gets Heun's step.
        z = graph.clipped(graph.choose(graph.step(abs(slope)) - 1, 0, slope * dt), -1e12, -1e-4)
        decay = graph.exp(z)
        phi = (decay - 1) / z
        root = graph.sqrt(dt * phi * (decay + 1) * 0.5) if kick is not ZERO else ZERO
        free.append(own + dt * phi * f + root * kick)
        weights.append((z, phi, root))
    guess = _mirrored(system, free, t + dt)
    moved = []
    errors = []
    for i, (later_f, later_kick) in enumerate(zip(*coefficients(guess), strict=True)):
        z, phi, root = weights[i]
        correction = (dt * (later_f - drift[i]) - z * (guess[i] - x[i])) * (phi - 1) / z
        moved.append(guess[i] + correction)
        # A change of the noise and an overshoot past a wall matter less: they average out.
        errors.append(
            abs(correction) + 0.3 * root * abs(later_kick - kicks[i]) * (later_kick is not kicks[i])
        )
        errors[-1] += 0.1 * abs(guess[i] - free[i]) * (guess[i] is not free[i])
    gone = crossings(system, free, t + dt)
    return Program(
        [t, dt, *system.inputs.scalars()],
        [x, [*normals, *averages.values()]],
        dict(enumerate([*_mirrored(system, moved, t + dt), *errors, *gone])),
    )


@functools.cache
def _stock_of_normals() -> Array:
    return np.random.default_rng(1).standard_normal(_NORMALS)


class _Cloud:
    def __init__(self, system: System, rng: np.random.Generator, x: Array, outlier_error: float) -> None:
        self.system = system
        self._outlier_error = outlier_error
        self.rng = rng
        self.x = x
        self.surviving = 1.0
        self.taken = np.zeros(len(system.exits), bool)
        self._program = _step(_Forces.of(system))
        self._periods = np.array([state.length if state.periodic else np.inf for state in system.states])
        self._origin = np.median(x, axis=1)
        self._times, self._exited = [0.0], [np.zeros(len(system.exits))]

    def advance(self, t: float, x: Array, taken_shares: Array) -> None:
        lost = np.array([exit.destination is None for exit in self.system.exits], float)
        self.x = x
        self._times.append(t)
        self._exited.append(self._exited[-1] + self.surviving * taken_shares)
        self.surviving *= 1 - min(taken_shares @ lost, 1)
        self.taken |= taken_shares > 0

    def crowd(self, x: Array) -> Crowd:
        """Return some particles at the latest time. A flux is a mean over the last few steps."""
        system, t = self.system, self._times[-1]
        window = max(t - self._times[-_FLUX_STEPS:][0], _BRIEF * system.horizon)
        fluxes = []
        for state, delay in system.coupling.fluxes.values():
            exited = np.array(self._exited)[:, list(map(system.exits.index, system.exits_of(state)))].sum(
                axis=1
            )
            fluxes.append(np.ptp(np.interp([t - delay - window, t - delay], self._times, exited)) / window)
        return Crowd(t, x, self.surviving, np.array(fluxes))

    def _averages(self, x: Array) -> Array:
        crowd = self.crowd(x)
        return np.vstack(
            [np.repeat(crowd.uniform(self.system)[:, None], x.shape[1], 1), crowd.fields(self.system)]
        )

    def _step(self, scalars: Array, normals: Array, out: Array) -> None:
        """Fill the rows of a step. With a coupling, it is taken again under the averages of its middle."""
        if not self.system.coupling:
            self._program.run(scalars, self.x, normals, out)
            return
        count, before = len(self.x), self._averages(self.x)
        self._program.run(scalars, self.x, np.vstack([normals, before]), out)
        first = out[:count].copy()
        self._program.run(scalars, self.x, np.vstack([normals, (before + self._averages(first)) / 2]), out)
        out[count : 2 * count] += np.abs(out[:count] - first)

    def trial(self, t: float, dt: float, inputs: Array) -> tuple[Array, Array, float]:
        """Return the cloud after a step, the share that took each exit, and its error over the allowed."""
        system = self.system
        (count, size) = self.x.shape
        needed = system.diffusion.processes * size
        out = np.empty((2 * count + len(system.exits), size))
        first = self.rng.integers(_NORMALS - needed) if needed < _NORMALS else 0
        normals = (
            _stock_of_normals()[first : first + needed]
            if needed < _NORMALS
            else self.rng.standard_normal(needed)
        )
        self._step(np.array([t, dt, *inputs]), normals.reshape(-1, size), out)
        moved = out[:count]
        error = out[count : 2 * count]
        gone = out[2 * count :] > 0
        error[:, gone.any(axis=0)] = 0
        lost = take_exits(system, self.x, moved, gone)
        if lost.any() and not lost.all():
            # Survivors take the place of the absorbed, whose mirror images could be anywhere.
            moved[:, lost] = moved[:, self.rng.choice(np.flatnonzero(~lost), lost.sum())]
        if not np.isfinite(out[: 2 * count].sum()):
            return out[: 2 * count], gone.mean(axis=1), math.nan
        low, middle, high = np.sort(moved[:, :_WIDTH_SAMPLE])[
            :, [_WIDTH_SAMPLE * k // 6 for k in (1, 3, 5)]
        ].T
        width = np.maximum(
            np.minimum(high - low, self._periods) / 2, _NARROWEST * np.abs(middle - self._origin)
        )
        # From a point, any first step has an error of the size of the law.
        width = np.where((width > 0) & ((t > 0) | (self.x[:, 0] != self.x[:, 1])), width, np.inf)[:, None]
        usual = np.minimum(error[:, :_WIDTH_SAMPLE] / width, 10).mean(axis=1).max() / _STEP_ERROR
        outlying = (error / (width + np.abs(self.x - middle[:, None]))).max() / self._outlier_error
        leaving = gone.any(axis=0).mean() / _MOST_LEAVING * (dt > _BRIEF * system.horizon)
        return moved, gone.mean(axis=1), max(usual, outlying, leaving)


def pilot(system: System, horizon: float, start: Array | None = None, *, effort: float = 1.0) -> Pilot:
    """Follow a cloud with adaptive steps, of which `effort` scales the most that it may take.

    It starts from the initial law, or fills the box `start`, which has the shape (states, 2).
    """
    rng = np.random.default_rng(0)
    size = _PARTICLES if len(system.states) > 1 else _PARTICLES_ALONE
    x = (
        system.initial.sample(rng, size)
        if start is None
        else rng.uniform(start[:, 0], start[:, 1], (size, len(start))).T.copy()
    )
    cloud = _Cloud(system, rng, x, _LONG_OUTLIER_ERROR if horizon > system.horizon else 1.0)
    end = min(horizon, 0.999 * system.closing_time)
    inputs_over, jumps = _inputs_over_steps(system.inputs, horizon)
    marks = np.unique([*jumps, *system.switching_times, end])
    marks = marks[marks <= end]
    few = len(marks) <= 2 * _ALIGNED_STRETCHES
    longest = horizon / max(
        _FEWEST_STEPS, min(system.time_slices, _MOST_STEPS / 4) if system.time_dependent else 0
    )

    # A record has the cloud at some time, and whether that time is one of a few marks, which are all kept.
    records = [(cloud.crowd(x), True)]
    t = 0.0
    dt = 1e-3 * horizon / _FEWEST_STEPS
    boldest = dt
    failures = taken = 0
    stride = 1
    for _ in range(int(effort * _MOST_STEPS) + len(marks)):
        escaped = abs(cloud.x).max() > _ESCAPED
        if t >= end or dt < _SHORTEST * horizon or cloud.surviving < _EXTINCT or escaped:
            break
        mark = marks[np.searchsorted(marks, t, "right")]
        dt = min(dt, longest)
        stop = t + (mark - t) / math.ceil((mark - t) / dt) if dt < mark - t else mark
        moved, taken_shares, excess = cloud.trial(t, stop - t, inputs_over(t, stop))
        if math.isnan(excess):
            if (failures := failures + (stop - t < _SHORT_STEP * boldest)) > _MOST_FAILURES:
                raise _not_finite(
                    _among(system, [cloud.crowd(cloud.x)]),
                    (t + stop) / 2,
                    cloud.x,
                    int(np.argmin(np.isfinite(moved).all(axis=0))),
                )
            dt = (stop - t) / 2
            continue
        dt = (stop - t) * min(max(0.9 / math.sqrt(excess + 1e-9), 0.2), 3)
        if excess < _REFUSED or stop - t < 1e-12 * horizon:
            boldest = max(boldest, stop - t)
            t = stop
            cloud.advance(t, moved, taken_shares)
            taken += 1
            if (few and t == mark) or taken % stride == 0:
                records.append((cloud.crowd(moved.copy()), few and t == mark))
        if len(records) > _MOST_RECORDS + few * len(marks):
            records = [record for i, record in enumerate(records) if record[1] or i % 2 == 0]
            stride *= 2
    crowds = [crowd for crowd, _ in records] + [cloud.crowd(cloud.x)] * bool(records[-1][0].t < t)
    earlier = [abs(crowd.x).max() for crowd in crowds if crowd.t <= (1 - _SUDDEN) * t][-1]
    blow_up = t if system.coupling and t < end and abs(cloud.x).max() > _BURST * earlier > 0 else math.inf
    crowds = [crowd for crowd in crowds if crowd.t < blow_up / 2]
    times, clouds = np.array([crowd.t for crowd in crowds]), np.array([crowd.x for crowd in crowds])
    system = _among(system, crowds)
    require_exit_rates(system, times[:, None], clouds.swapaxes(0, 1))
    return Pilot(times, clouds, t >= end, tuple(cloud.taken), system.inputs, blow_up)


def _among(system: System, crowds: list[Crowd]) -> System:
    """Return the system with the averages of some crowds."""
    if not system.coupling:
        return system
    found = as_inputs(system, crowds, np.array([crowd.uniform(system) for crowd in crowds]))
    return system.with_inputs(functools.reduce(Inputs.replaced, found, system.inputs))


def _inputs_over_steps(inputs: Inputs, horizon: float) -> tuple[Callable[[float, float], Array], Array]:
    """Return what gives the uniform inputs for a step between two times, and the times at which steps end."""
    edges, history = inputs.stretches(horizon)
    if len(history) <= _ALIGNED_STRETCHES:
        jumps = edges[1:-1][(history[1:] != history[:-1]).any(axis=1)]
        return lambda t, stop: np.array(inputs.uniform.at((t + stop) / 2)), jumps
    areas = np.cumsum(np.vstack([0 * history[0], history * np.diff(edges)[:, None]]), axis=0).T

    def mean(t: float, stop: float) -> Array:
        return np.array([np.diff(np.interp([t, stop], edges, area))[0] for area in areas]) / (stop - t)

    return mean, np.empty(0)


def _not_finite(system: System, t: float, cloud: Array, particle: int) -> Exception:
    """Return the refusal for the nearest point to a particle, along any state, where the model has no
    value."""
    x = cloud[:, particle]
    reach = np.append(0, np.geomspace(1e-9, 1, 40))[:, None, None] * np.diag(
        np.ptp(cloud, axis=1) + np.abs(x)
    )
    around = system.wrapped((x + np.concatenate([reach, -reach], axis=1)).reshape(-1, len(x)).T)
    points = np.array([np.clip(row, *state.ends) for state, row in zip(system.states, around, strict=True)])
    finite = np.isfinite(system.evaluate(system.coefficients, t, points)).all(axis=0)
    return not_finite(system, t, points[:, np.argmin(finite)])
