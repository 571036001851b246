"""The size of a free parameter. It may stand anywhere, so that is found by moving it."""

import bisect
import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from fpsolver.arrays import Array

# A size is sought on a ladder whose rungs differ by this factor, first on these of them.
_LADDER, _RUNGS = 4.0, (0, 1, 2, 4, 8, 16, 32)


class Lever:
    """What changes of the free parameter in the entry i of a point do to the goals."""

    def __init__(
        self, goals_at: Callable[[Array], Array | None], start: Array, i: int, lower: float, upper: float
    ) -> None:
        self._goals = cache(lambda value: goals_at(np.where(np.arange(len(start)) == i, value, start)))
        self._start = float(start[i])
        self._bounds = lower, upper
        self.usual = min(abs(self._start) or 1.0, (upper - lower) or math.inf)
        # Where no change has much effect, as on a chance that no path meets, only the bounds tell.
        self.fallback = upper - lower if 0 < upper - lower < math.inf else self.usual

    def effect(self, change: float, sizes: Array) -> float:
        """Return by how many of their sizes the goals move, or infinity where they have no value.

        The lesser of the two sides counts, since a size that is too small would hide a gap.
        """
        lower, upper = self._bounds
        ends = [end for end in (self._start - change, self._start + change) if lower <= end <= upper]
        here, sides = self._goals(self._start), map(self._goals, ends or {lower, upper} - {self._start})
        moves = (
            np.abs((side - here) / sizes).max() for side in sides if side is not None and here is not None
        )
        return min((float(move) for move in moves if np.isfinite(move)), default=math.inf)

    def size(self, sizes: Array) -> float:
        """Return about the change that moves a goal by its size, or zero if none does."""
        if np.isinf(sizes).all():
            return 0.0

        def change(rung: int) -> float:
            return min(self.usual * _LADDER**rung, self._bounds[1] - self._bounds[0])

        if self.effect(self.usual, sizes) > _LADDER:
            return change(-_first_rung(lambda rung: self.effect(change(-rung), sizes) <= _LADDER))
        rung = _first_rung(lambda rung: self.effect(change(rung), sizes) > 1 / _LADDER)
        if rung and math.isinf(self.effect(change(rung), sizes)):
            return change(rung - 1)
        return change(rung) if rung < _RUNGS[-1] else 0.0


def _first_rung(reached: Callable[[int], bool]) -> int:
    """Return the first rung that passes a test, or else the last of all."""
    for low, high in itertools.pairwise([-1, *_RUNGS]):
        if reached(high):
            return bisect.bisect(range(high), False, low + 1, key=reached)
    return _RUNGS[-1]
