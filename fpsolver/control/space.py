"""The flat vectors among which a search chooses, and seeded changes of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.system import System
from fpsolver.expressions.numeric import rough_points

# Kinks are sought within so many sizes of zero.
_KINK_RANGE = 1e3
# A slope is taken this share of a size off a kink.
OFF_KINK = 1e-9
_WAVES = 6
# Large changes take these in turn: a root mean square in sizes of each control, and a number of waves. A
# whole size costs as much as the start does, so a better optimum lies about that near. A constant change
# moves the law furthest.
_LARGE_CHANGES = ((0.6, _WAVES), (0.45, _WAVES), (0.9, 1))


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """A *point* is the vector of a system's free inputs. Each array here has a row for each of its entries.

    sizes:  the change of an entry that matters about as much as the whole cost, if it is held at all times
    kinks:  the values at which the cost has a kink, as it has at zero with abs(u); padded with infinity
    shape:  that of the control, (intervals, controls)
    """

    lower: Array
    upper: Array
    sizes: Array
    kinks: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, system: System, sizes: Array) -> "SearchSpace":
        """Return the space of a system's control, given the size of each control."""
        controls = system.controls
        found = [_kinks(system, j, size) for j, size in enumerate(sizes)]
        kinks = np.full((len(found), max(map(len, found))), np.inf)
        for row, own in zip(kinks, found, strict=True):
            row[: len(own)] = own
        owner = np.tile(np.arange(len(sizes)), controls.intervals)
        shape = (controls.intervals, len(sizes))
        return cls(controls.lower[owner], controls.upper[owner], sizes[owner], kinks[owner], shape)

    @property
    def units(self) -> Array:
        """In these units, the Euclidean norm of a point is its root mean square over time, in sizes."""
        return self.sizes * math.sqrt(self.shape[0])

    def control(self, point: Array) -> Array:
        return point.reshape(self.shape)

    def clipped(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

    def on_kink(self, point: Array) -> Any:
        return (self.kinks == point[:, None]).any(axis=1)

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


def _kinks(system: System, j: int, size: float) -> Array:
    """Return the values of one control, strictly inside its bounds, at which a coefficient has a kink."""
    controls = system.controls
    lower = controls.lower[j]
    upper = controls.upper[j]
    reach = max(lower, -_KINK_RANGE * size), min(upper, _KINK_RANGE * size)
    kinks = np.concatenate([rough_points(e, controls.symbols[j], *reach) for e in system.coefficients])
    kinks = np.unique(np.where(np.abs(kinks) < OFF_KINK * size / 10, 0, kinks))
    return kinks[(kinks > lower + OFF_KINK * size) & (kinks < upper - OFF_KINK * size)]
