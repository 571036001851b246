"""Walks a free parameter across a plateau, such as that of a threshold which the law does not reach.

There its slope is next to nothing, however much is to be gained further on.
"""

import itertools
import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.quasi_newton import Ending, Objective
from fpsolver.control.space import SearchSpace
from fpsolver.status import Stop

# The first step is this share of a size, over which a true minimum rises by far more than any tolerance. Each
# later one is twice as long, up to some thousand sizes.
_FIRST_STEP, _MOST_STEPS = 0.1, 14
# A step may pass over a valley at the edge of the plateau, and is then halved so many times.
_HALVINGS = 4


def off_plateaus(objective: Objective, space: SearchSpace, ending: Ending, margin: float) -> Array | None:
    """Return a point that is lower by a `margin`, if one parameter leads there without a rise of as much."""
    if ending.stop is not Stop.CONVERGED:
        return None
    for i, direction in itertools.product(range(space.entries, len(ending.point)), (-1, 1)):
        way = direction * space.sizes * (np.arange(len(space.sizes)) == i)
        if (lower := _walked(objective, space, ending, way, margin)) is not None:
            return lower
    return None


def _walked(
    objective: Objective, space: SearchSpace, ending: Ending, way: Array, margin: float
) -> Array | None:
    """The cost is known to be `level` up to so many sizes along the way, and higher at `beyond`."""
    level, beyond, distance, halvings = 0.0, math.inf, _FIRST_STEP, 0
    last = ending.point
    for _ in range(_MOST_STEPS + _HALVINGS):
        point = space.clipped(ending.point + distance * way)
        if np.array_equal(point, last):
            break
        found = objective(last := point)
        rise = found[0].merit - ending.score.merit if found else math.inf
        if rise < -margin:
            return point
        level, beyond = (distance, beyond) if rise <= margin else (level, _reach(point, ending, way))
        halvings += beyond < math.inf
        if not level or halvings > _HALVINGS:
            break
        distance = min(2 * level, (level + beyond) / 2)
    return None


def _reach(point: Array, ending: Ending, way: Array) -> float:
    """Return how many sizes a point lies along the way, which a bound may have cut short."""
    return float((point - ending.point) @ way / (way @ way))
