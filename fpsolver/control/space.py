"""The flat vectors among which a search chooses, and seeded changes of them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.curvature import Metric
from fpsolver.control.faces import Faces
from fpsolver.control.kinks import OFF_KINK, has_oblique_kinks, is_called, kinks_of
from fpsolver.control.scales import Scales
from fpsolver.control.slopes import SlopeLimits, metric_of_slopes
from fpsolver.core.system import System
from fpsolver.expressions.functions import DIFFERENCE_STEP, TIME, degree

_WAVES = 6
# So many iterations find the generalised golden ratio.
_RATIO_ITERATIONS = 20
# A curvature under this share of the largest is round-off.
_FLAT = 1e-9
# Large changes take these in turn: a root mean square in sizes of each control, and a number of waves. A
# whole size costs as much as the start does, so a better optimum lies about that near. A constant change
# moves the law furthest.
_LARGE_CHANGES = ((0.6, _WAVES), (0.45, _WAVES), (0.9, 1))


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """A *point* is the vector of a system's free inputs: its control, and then its free parameters.

    Each array here has a row for each entry of a point.

    sizes:    the change of an entry that matters about as much as the whole cost, if it is held at all times
    kinks:    the values at which the cost has a kink, as it has at zero with abs(u); padded with infinity
    shape:    that of the control, (rows, controls)
    bent:     whether the Hamiltonian may fail to be convex in a control, as it does where that sets the noise
    oblique:  whether the cost may have other kinks than those that are listed
    blurred:  whether slopes are differences
    bilinear: whether the effect of a control depends on the state
    fading:   whether some entries may count for far less than others, as they do where few survive to pay
    first:    the values of the free parameters at which the sizes were found
    ramped:   the limits on the slopes of the controls, if they have any
    metric:   what a price on those slopes says of the curvature
    """

    lower: Array
    upper: Array
    sizes: Array
    kinks: Array
    shape: tuple[int, int]
    bent: bool = False
    oblique: bool = False
    blurred: bool = False
    bilinear: bool = False
    fading: bool = False
    first: Array | float = 0.0
    ramped: SlopeLimits | None = None
    metric: Metric | None = None

    @classmethod
    def of(cls, system: System, scales: Scales) -> "SearchSpace":
        controls, running, family = system.controls, system.readings.running, system.family
        rows, count = controls.guess.shape
        found = [kinks_of(system, j, size) for j, size in enumerate(scales.controls)]
        owner = np.append(np.tile(np.arange(count), rows), np.full(len(scales.parameters), count))
        kinks = np.full((count + 1, max(map(len, found), default=0)), np.inf)
        for row, own in zip(kinks, found, strict=False):
            row[: len(own)] = own
        bounds = np.reshape(list(family.bounds.values()) if family else [], (-1, 2)).T
        lower, upper = map(np.append, controls.box(rows), bounds)
        return cls(
            lower,
            upper,
            np.append(np.tile(scales.controls, rows), scales.parameters),
            kinks[owner],
            (rows, count),
            _is_bent(system),
            has_oblique_kinks(system),
            is_called(system),
            any(f.diff(u).has(*system.symbols) for f in system.drift for u in system.steering),
            system.loses_mass or (running.effort + running.alive).has(TIME),
            system.inputs.vector[rows * count :],
            SlopeLimits.if_any(system),
            metric_of_slopes(controls, scales),
        )

    @property
    def entries(self) -> int:
        """How many entries of a point belong to the control."""
        return math.prod(self.shape)

    @cached_property
    def units(self) -> Array:
        """In these units, the Euclidean norm of a control is its root mean square over time, in sizes."""
        return self.sizes * np.where(np.arange(len(self.sizes)) < self.entries, math.sqrt(self.shape[0]), 1)

    def control(self, point: Array) -> Array:
        return point[: self.entries].reshape(self.shape)

    def chosen(self, point: Array) -> Array:
        """Return the values of the free parameters."""
        return point[self.entries :]

    def with_control(self, point: Array, control: Array) -> Array:
        return self.clipped(np.append(control, self.chosen(point)))

    def clipped(self, point: Array) -> Array:
        """Return a point near to this one that keeps all the limits."""
        point = np.clip(point, self.lower, self.upper)
        if self.ramped:
            point[: self.entries] = self.ramped.kept(self.control(point), self.chosen(point)).ravel()
        return point

    def faces(self, point: Array) -> Faces:
        """Return the limits on several entries at once, for steps in the `units`."""
        if self.ramped:
            return self.ramped.faces(self.control(point), self.chosen(point), self.units)
        return Faces(np.empty((0, len(point))), np.empty(0))

    def inward(self, point: Array) -> Array:
        """Return 1 for each entry on its lower bound, -1 for each on its upper, and else 0."""
        return (point <= self.lower).astype(float) - (point >= self.upper)

    def on_kinks(self, point: Array) -> Any:
        return (self.kinks == point[:, None]).any(axis=1)

    def off_kinks(self, point: Array) -> Array:
        """Return how far to the side of each entry its slope is taken: zero, unless it is on a kink."""
        clear = np.maximum(OFF_KINK * self.sizes, self.blurred * 2 * DIFFERENCE_STEP * (1 + np.abs(point)))
        return clear * self.on_kinks(point)

    def smooth_piece(self, point: Array, rightwards: Any) -> tuple[Array, Array]:
        """Return the nearest kink or bound on each side of each entry. One on a kink may go `rightwards`."""
        behind = np.where(rightwards[:, None], self.kinks <= point[:, None], self.kinks < point[:, None])
        lower = self.kinks.max(axis=1, where=behind, initial=-np.inf)
        upper = self.kinks.min(axis=1, where=~behind, initial=np.inf)
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def wave(self, rng: np.random.Generator, count: int) -> Array:
        """Return a smooth random function of time for each control, and a number for each parameter.

        Each function is a sum of `count` cosines, of which the longest have the most weight.
        """
        intervals, controls = self.shape
        middles = (np.arange(intervals) + 0.5) / intervals
        waves = np.cos(np.pi * np.outer(middles, np.arange(count))) / np.sqrt(1 + np.arange(count))
        functions = waves @ rng.standard_normal((count, controls))
        return np.append(functions, rng.standard_normal(len(self.chosen(self.sizes))))

    def kicked(self, point: Array, share: float, seed: tuple[int, ...], count: int = _WAVES) -> Array:
        """Return the point plus a `wave` whose root mean square is `share` sizes in each control."""
        change = self.wave(np.random.default_rng(seed), count)
        functions = self.control(change)
        functions /= np.sqrt(np.mean(functions**2, axis=0))
        return self.clipped(point + share * self.sizes * change)

    def spread_over_bounds(self, point: Array, number: int) -> Array:
        """Return the point with each parameter that has two bounds somewhere between them.

        Successive numbers fill that box evenly, by Roberts's sequence.
        """
        lower, upper, chosen = map(self.chosen, (self.lower, self.upper, point))
        ratio = 2.0
        for _ in range(_RATIO_ITERATIONS):
            ratio = (1 + ratio) ** (1 / (len(chosen) + 1))
        shares = (0.5 + number / ratio ** np.arange(1, len(chosen) + 1)) % 1
        within = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), chosen)
        return self.clipped(np.append(self.control(point), within))

    def farthest_parameter(self, point: Array) -> float:
        """Return by how many of its sizes a parameter lies furthest from where it started."""
        return float(np.abs((self.chosen(point) - self.first) / self.chosen(self.sizes)).max(initial=0))

    def lean(self, point: Array, gradient: Array) -> float:
        """Return what the parameters would gain if they kept their slopes over their whole value, or size.

        The `gradient` is in the `units`.
        """
        lengths = np.maximum(np.abs(point) / self.sizes, 1)
        return float(self.chosen(np.abs(gradient) * lengths).sum())

    def shifted(self, point: Array, later: int) -> tuple[Array, Array]:
        """Return the control so many intervals later: held at the end that it leaves, and at rest there."""
        sources = np.arange(self.shape[0]) - later
        inside = np.clip(sources, 0, self.shape[0] - 1)
        held = self.control(point)[inside]
        return self.with_control(point, held), self.with_control(point, held * (sources == inside)[:, None])

    def distance(self, point: Array, other: Array) -> float:
        """Return the root mean square of the difference over time, in sizes."""
        return float(np.linalg.norm((point - other) / self.units))

    def variation(self, point: Array) -> float:
        """Return the `distance` of a control from its mean over time."""
        level = np.tile(self.control(point).mean(axis=0), self.shape[0])
        return self.distance(point, np.append(level, self.chosen(point)))

    def scattered(self, point: Array, count: int, seed: int) -> list[Array]:
        """Return so many large changes of a point.

        They come in opposite pairs, because a basin that one leads away from, the other leads towards.
        """
        points = []
        for i in range(count):
            pair, opposite = divmod(i, 2)
            share, waves = _LARGE_CHANGES[pair % len(_LARGE_CHANGES)]
            points.append(self.kicked(point, (-1) ** opposite * share, (seed, pair), waves))
        return points


def _is_bent(system: System) -> bool:
    if not (steering := set(system.steering)):
        return False
    paid = [part for each in system.readings.integrands for part in (each.effort, each.alive)]
    moving = system.hamiltonian_factors.values()
    if any(degree(e, steering) > 1 for e in moving) or any(degree(e, steering) > 2 for e in paid):
        return True
    # What is left is a quadratic cost, which may yet be concave.
    running, controls = system.readings.running, system.controls.symbols
    bends = [(running.effort + running.alive).diff(u).diff(v) for u in controls for v in controls]
    t, *point = system.generic_point(system.horizon / 2, system.somewhere)
    hessian = system.evaluate(
        bends, t, point[: len(system.states)], point[len(system.states) :][: len(controls)]
    )
    least, *_, most = np.repeat(np.linalg.eigvalsh(np.nan_to_num(hessian).reshape(len(controls), -1)), 2)
    return bool(least < -_FLAT * abs(most))
