"""Slopes in the structural parameters, which have no adjoint: a wall, a start, a threshold or the horizon.

Each is a difference between two problems that share their grid or their noise, and so most of their error.
"""

from collections.abc import Callable

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.control.optimiser import Model
from fpsolver.control.space import SearchSpace
from fpsolver.core.readings import Weighing

# A difference spans this share of a parameter's size to each side. That leaves it about nine digits.
_SPAN, _SIDES = 1e-5, np.array([-1, 1])


def differenced(
    adjoint: Model, goals_at: Callable[[Array], Array | None], space: SearchSpace, structural: Indices
) -> Model:
    """Return a model with all the slopes, from one that lacks those in some entries."""

    def slope(point: Array, i: int, goals: Array, weights: Array) -> float:
        """It is central where both sides have a value."""
        known = {float(point[i]): goals}
        for value in np.clip(point[i] + _SPAN * space.sizes[i] * _SIDES, space.lower[i], space.upper[i]):
            beside = np.where(np.arange(len(point)) == i, value, point)
            if value not in known and (others := goals_at(beside)) is not None:
                known[value] = others
        if len(known) == 1:
            return 0.0 if space.lower[i] == space.upper[i] else np.nan
        rise = known[max(known)] - known[min(known)]
        return float(weights[weights != 0] @ rise[weights != 0]) / (max(known) - min(known))

    def model(point: Array, weighing: Weighing) -> tuple[Array, Array] | None:
        if len(structural) < len(point):
            found = adjoint(point, weighing)
        else:
            found = None if (alone := goals_at(point)) is None else (alone, np.zeros(len(point)))
        if found is None:
            return None
        goals, gradient = found
        gradient[structural] = [slope(point, i, goals, weighing(goals)) for i in structural]
        return goals, gradient

    return model
