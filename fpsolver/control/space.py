"""The flat vectors among which a search chooses, and seeded changes of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.kinks import OFF_KINK, has_oblique_kinks, is_called, kinks_of
from fpsolver.core.system import System
from fpsolver.expressions.functions import DIFFERENCE_STEP, TIME, degree

_WAVES = 6
# A curvature under this share of the largest is round-off.
_FLAT = 1e-9
# Large changes take these in turn: a root mean square in sizes of each control, and a number of waves. A
# whole size costs as much as the start does, so a better optimum lies about that near. A constant change
# moves the law furthest.
_LARGE_CHANGES = ((0.6, _WAVES), (0.45, _WAVES), (0.9, 1))


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """A *point* is the vector of a system's free inputs. Each array here has a row for each of its entries.

    sizes:    the change of an entry that matters about as much as the whole cost, if it is held at all times
    kinks:    the values at which the cost has a kink, as it has at zero with abs(u); padded with infinity
    shape:    that of the control, (intervals, controls)
    bent:     whether the Hamiltonian may fail to be convex in a control, as it does where that sets the noise
    oblique:  whether the cost may have other kinks than those that are listed
    blurred:  whether slopes are differences
    bilinear: whether the effect of a control depends on the state
    fading:   whether some entries may count for far less than others, as they do where few survive to pay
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

    @classmethod
    def of(cls, system: System, sizes: Array) -> "SearchSpace":
        """Return the space of a system's control, given the size of each control."""
        controls, running = system.controls, system.readings.running
        found = [kinks_of(system, j, size) for j, size in enumerate(sizes)]
        kinks = np.full((len(found), max(map(len, found))), np.inf)
        for row, own in zip(kinks, found, strict=True):
            row[: len(own)] = own
        owner = np.tile(np.arange(len(sizes)), controls.intervals)
        shape = (controls.intervals, len(sizes))
        lower, upper = controls.lower[owner], controls.upper[owner]
        return cls(
            lower,
            upper,
            sizes[owner],
            kinks[owner],
            shape,
            _is_bent(system),
            has_oblique_kinks(system),
            is_called(system),
            any(f.diff(u).has(*system.symbols) for f in system.drift for u in controls.symbols),
            system.loses_mass or (running.effort + running.alive).has(TIME),
        )

    @property
    def units(self) -> Array:
        """In these units, the Euclidean norm of a point is its root mean square over time, in sizes."""
        return self.sizes * math.sqrt(self.shape[0])

    def control(self, point: Array) -> Array:
        return point.reshape(self.shape)

    def clipped(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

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
        """Return a smooth random function of time for each control, as a point.

        Each is a sum of `count` cosines, of which the longest have the most weight.
        """
        intervals, controls = self.shape
        middles = (np.arange(intervals) + 0.5) / intervals
        waves = np.cos(np.pi * np.outer(middles, np.arange(count))) / np.sqrt(1 + np.arange(count))
        return (waves @ rng.standard_normal((count, controls))).ravel()

    def kicked(self, point: Array, share: float, seed: tuple[int, ...], count: int = _WAVES) -> Array:
        """Return the point plus a `wave` whose root mean square is `share` sizes in each control."""
        change = self.control(self.wave(np.random.default_rng(seed), count))
        change /= np.sqrt(np.mean(change**2, axis=0))
        return self.clipped(point + share * self.sizes * change.ravel())

    def shifted(self, point: Array, later: int) -> tuple[Array, Array]:
        """Return the control so many intervals later: held at the end that it leaves, and at rest there."""
        sources = np.arange(self.shape[0]) - later
        inside = np.clip(sources, 0, self.shape[0] - 1)
        held = self.control(point)[inside]
        return held.ravel(), self.clipped((held * (sources == inside)[:, None]).ravel())

    def distance(self, point: Array, other: Array) -> float:
        """Return the root mean square of the difference over time, in sizes."""
        return float(np.linalg.norm((point - other) / self.units))

    def variation(self, point: Array) -> float:
        """Return the `distance` of a control from its mean over time."""
        return self.distance(point, np.tile(self.control(point).mean(axis=0), self.shape[0]))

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
    steering = set(system.controls.symbols)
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
