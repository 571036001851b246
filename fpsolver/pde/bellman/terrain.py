"""What the expressions alone say of where nodes belong along a state, before any law is known."""

import math
from functools import cached_property

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.complaints import not_finite
from fpsolver.core.grain import grains, hidden_share
from fpsolver.core.roughness import Roughness
from fpsolver.core.states import Boundary
from fpsolver.expressions.functions import TIME, Rough, degree
from fpsolver.expressions.numeric import rough_points
from fpsolver.pde.bellman.question import Question

# The scan has so many points. They are even in the logarithm of the distance from the start, down to this
# share of the scale.
_SCAN_POINTS, _SCAN_CORE = 4097, 1e-3
# In several states it runs along so many more lines, which lie up to so many scales from the start.
_MORE_LINES, _SIDEWAYS = 12, 10.0
# Kinks and needles are sought within so many scales of the start.
NEARBY = 40.0
# Nodes close in on a wall that the law may only approach, down to this share of the scale over the reach.
_NEAREST = 1e-3
# The motion slows in proportion to the distance from a wall if its rate at the first of these distances is
# not so many times that at the second.
_PROBES, _SLOWING = np.array([1e-9, 1e-6]), 10.0
# A box ends where an expression has grown by this power of its reach, so that none overflows.
_STEEPEST = 3
# An expression that bends no more than this power of the distance needs no nodes of its own.
_PLAIN_POWER = 3.0
# One bump has about this much of `bumpiness`. No stretch of the scan gets more.
ONE_BUMP = 4.0
_STRETCHES = 32
# Each row of a table is a node, if so many even nodes would hide more than this share of a value.
_EVEN_NODES, _NEGLIGIBLE_GRAIN = 128, 1e-7
_SHARES_OF_HORIZON = np.array([0.05, 0.5, 0.95])


def _some_controls(question: Question) -> Array:
    """Return the resting control, and that moved by one to each side, with the shape (controls, 3, 1)."""
    controls = question.system.controls
    return np.clip(question.resting + np.array([[-1], [0], [1]]), controls.lower, controls.upper).T[..., None]


def scales(question: Question) -> Array:
    """Return a length for each state: how far the law may spread or move under a control of one unit."""
    system = question.system
    start = system.initial.sample(np.random.default_rng(0), 32)
    noises = [system.diffusion[i, i] for i in range(len(start))]
    rates = np.abs(
        system.evaluate([*system.drift, *noises], system.horizon / 2, start, _some_controls(question))
    )
    speeds, spreads = np.split(np.nan_to_num(rates, posinf=0).reshape(len(rates), -1).max(axis=1), 2)
    lengths = np.max(
        [start.std(axis=1), speeds * system.horizon, np.sqrt(2 * spreads * system.horizon)], axis=0
    )
    lengths = np.where(lengths > 0, lengths, np.maximum(np.abs(system.initial.centre), 1))
    return np.minimum(lengths, [state.length for state in system.states])


class Terrain:
    """One state out to its walls, or else to `reach` scales from the start.

    places:    a scan of that range, as far as all expressions are finite
    ends:      what happens at its two ends
    beyond:    for each end, a place just beyond it where some expression has no value, if that is why it ends
    """

    def __init__(self, question: Question, i: int, lengths: Array, reach: float) -> None:
        self._question = question
        self._system = system = question.system
        self._i = i
        self._lengths = lengths
        self._state = state = system.states[i]
        self.scale = float(lengths[i])
        self.centre = float(state.wrapped(system.initial.centre[i]))
        own = dict.fromkeys([*system.coefficients, *system.features])
        self._expressions = [expression for expression in own if expression.has(state.symbol)]

        self._even = self._scan(reach)
        self._approached = [end for end in state.ends if self._is_approached(end)]
        self._nearest = nearest = self.scale * _NEAREST / reach
        nearing = np.geomspace(nearest, self.scale, _SCAN_POINTS // 16)
        places = np.concatenate(
            [self._even, *(end + side * nearing for end in self._approached for side in (-1, 1))]
        )
        places = np.unique(places[(places >= self._even[0]) & (places <= self._even[-1])])
        # A wall that is never reached is as far away as infinity. A node on it would be a trap.
        remote = [end in self._approached and self._is_remote(side) for side, end in enumerate(state.ends)]
        places = places[int(remote[0]) : len(places) - remote[1]]
        sizes = np.abs(self._along(self._expressions, places)[:, 0])
        usual = np.nan_to_num(sizes[:, np.abs(places - self.centre) <= self.scale], posinf=0).max(axis=1)
        finite = np.asarray(np.isfinite(sizes).all(axis=0))
        usable = finite & (sizes <= (1 + usual[:, None]) * reach**_STEEPEST).all(axis=0)
        middle = np.searchsorted(places, self.centre).clip(1, len(places) - 2)
        if not finite[middle]:
            raise self.not_finite(places[middle])
        first = np.flatnonzero(np.append(True, ~usable[:middle]))[-1]
        last = middle + np.argmin(np.append(usable[middle:], False)) - 1
        self.places = places[first : last + 1]
        # A wall on which an expression has no value stands just before its place.
        reached = [
            abs(end - wall) <= 2 * nearest and not far
            for end, wall, far in zip(self.places[[0, -1]], state.ends, remote, strict=True)
        ]
        lower, upper = (
            kind if own else Boundary.OPEN for kind, own in zip(state.walls, reached, strict=True)
        )
        self.ends = lower, upper
        self.beyond = [
            float(places[k]) if 0 <= k < len(places) and not (finite[k] or own) else None
            for k, own in zip((first - 1, last + 1), reached, strict=True)
        ]

    def not_finite(self, place: float) -> Exception:
        system = self._question.posed.under(self._question.resting[None])
        x = [place if j == self._i else centre for j, centre in enumerate(system.initial.centre)]
        return not_finite(system, 0.0, x)

    def _scan(self, reach: float) -> Array:
        state = self._state
        if state.periodic:
            return np.linspace(*state.ends, _SCAN_POINTS)
        far = (self.centre - reach * self.scale, self.centre + reach * self.scale)
        ends = np.where(np.isfinite(state.ends), state.ends, far)
        core = _SCAN_CORE * self.scale
        first, last = np.arcsinh((ends - self.centre) / core)
        scan = self.centre + core * np.sinh(np.linspace(first, last, _SCAN_POINTS))
        scan[[0, -1]] = ends
        return scan

    def _along(self, expressions: list[Expr], places: Array, lines: int = 1) -> Array:
        """Return some expressions at rest on lines along the state, of shape (expressions, lines, places)."""
        system = self._system
        offsets = (
            np.random.default_rng(0).uniform(-1, 1, (len(system.states), lines, 1))
            * (np.arange(lines) > 0)[:, None]
        )
        x = [
            places
            if j == self._i
            else np.clip(centre + length * np.sinh(math.asinh(_SIDEWAYS) * offset), *state.ends)
            for j, (state, centre, length, offset) in enumerate(
                zip(system.states, system.initial.centre, self._lengths, offsets, strict=True)
            )
        ]
        t = system.horizon * np.resize(_SHARES_OF_HORIZON[::-1], (lines, 1))
        return system.evaluate(expressions, t, x, self._question.resting)

    def _is_approached(self, end: float) -> bool:
        """Return whether the noise dies at a wall, or an expression has no value on it."""
        if not math.isfinite(end) or self._state.periodic:
            return False
        side = self._state.ends.index(end)
        dies = self._system.noise_dies(self._i, side) and (
            self._i in self._system.diffusion.noisy or self._is_remote(side)
        )
        return dies or not np.isfinite(self._along(self._expressions, np.array([end]))).all()

    def _is_remote(self, side: int) -> bool:
        """Return whether drift and noise shrink with the distance from a wall, so that no path gets there."""
        system, i = self._system, self._i
        distances = self.scale * _PROBES
        x = [
            self._state.ends[side] + (1 - 2 * side) * distances if j == i else own
            for j, own in enumerate(system.initial.centre)
        ]
        drift, diffusion = np.broadcast_to(
            system.evaluate(
                [system.drift[i], system.diffusion[i, i]],
                system.horizon / 2,
                x,
                _some_controls(self._question),
            ).reshape(2, -1, 2),
            (2, 3, 2),
        )
        nearer, further = (np.abs(drift) / distances + diffusion / distances**2).max(axis=0)
        return bool(0 < nearer <= _SLOWING * further) and self.centre != self._state.ends[side]

    def background(self, places: Array) -> Array:
        """Return a density of nodes that is even near the start, and even in the logarithm far from it."""
        if self._state.periodic:
            return np.ones_like(places)
        nearing = (1 / (np.abs(places - end) + self._nearest) for end in self._approached)
        return 1 / np.hypot(places - self.centre, self.scale) + sum(nearing) / 2

    @cached_property
    def _nearby(self) -> list[tuple[float, float]]:
        system = self._system
        return [
            (max(state.lower, centre - NEARBY * length), min(state.upper, centre + NEARBY * length))
            for state, centre, length in zip(system.states, system.initial.centre, self._lengths, strict=True)
        ]

    @cached_property
    def _bumps(self) -> Array:
        """The root of the relative curvature of the expressions on the even scan, for a unit of length."""
        curved = [e for e in self._expressions if degree(e, {self._state.symbol}) > _PLAIN_POWER]
        x = self._even
        if not curved:
            return np.zeros_like(x)
        timed = any(e.has(TIME) for e in curved)
        lines = 1 + _MORE_LINES if len(self._lengths) > 1 else len(_SHARES_OF_HORIZON) if timed else 1
        table = self._along(curved, x, lines).reshape(-1, len(x))
        table = np.where(np.isfinite(table) & (x >= self.places[0]) & (x <= self.places[-1]), table, np.nan)
        level = table[:, [np.searchsorted(x, self.centre).clip(1, len(x) - 2)]]
        heights = np.fmax.reduce(np.abs(table - level)[:, 1:].reshape(len(table), _STRETCHES, -1), axis=2)
        heights = np.fmax.reduce(
            np.lib.stride_tricks.sliding_window_view(np.pad(heights, [(0, 0), (1, 1)]), 3, 1), axis=2
        )
        heights = np.repeat(heights, len(x) // _STRETCHES, axis=1)[:, 1:] + 1e-8 * np.abs(level) + 1e-300
        bends = np.nan_to_num(np.sqrt(np.fmax.reduce(np.abs(np.diff(table, 2)) / heights)), posinf=0)
        widths = np.gradient(x)
        distances = np.hypot(x - self.centre, _SCAN_CORE * self.scale)
        bumps = np.maximum(np.pad(bends, 1) - _PLAIN_POWER * widths / distances, 0)
        stretches = bumps[1:].reshape(_STRETCHES, -1)
        stretches /= np.maximum(stretches.sum(axis=1, keepdims=True) / ONE_BUMP, 1)
        return bumps / widths / (1 + np.log1p(distances / self.scale) * (bumps.sum() > 2 * ONE_BUMP))

    def bumpiness(self, places: Array) -> Array:
        """Return a density of nodes that resolves each well, wall of cost and needle of the expressions."""
        needles = self._roughness.needles
        offsets = (places[:, None] - needles.places) / needles.widths
        return np.interp(places, self._even, self._bumps) + (1 / (1 + offsets**2) / needles.widths).sum(
            axis=1
        )

    @cached_property
    def _roughness(self) -> Roughness:
        return self._question.roughness(tuple(self._nearby))[self._i]

    @cached_property
    def is_grainy(self) -> bool:
        """Whether a table changes from row to row in a way that only a node on each row can follow."""
        ends = np.clip(self._nearby[self._i], *self.places[[0, -1]])
        own = grains(self._system, self._i, (ends[0], ends[1]))
        return hidden_share([own], [np.linspace(ends[0], ends[1], _EVEN_NODES)]) > _NEGLIGIBLE_GRAIN

    @cached_property
    def fine_places(self) -> Array:
        """The `places`, with more around each needle."""
        places = np.union1d(self.places, self._roughness.needles.cuts(np.ptp(self._nearby[self._i])))
        return places[(places >= self.places[0]) & (places <= self.places[-1])]

    @cached_property
    def anchors(self) -> Array:
        """The places that should be nodes: jumps and kinks, the nearest first, resets, and a point start."""
        system, x = self._system, self._state.symbol
        rough = [rough_points(e, x, *self._nearby[self._i]) for e in self._expressions if e.has(Rough)]
        places = np.unique(np.concatenate([*rough, self._roughness.breaks.places]))
        returns = [exit.destination[self._i] for exit in system.exits if exit.destination]
        start = [] if np.ptp(system.initial.marginal(self._i)[0]) else [self.centre]
        nearest = places[np.argsort(np.abs(places - self.centre))]
        return np.concatenate([nearest, [float(each) for each in returns if each.is_Number], start])
