"""Slopes in the structural parameters, which have no adjoint: a wall, a start, a threshold or the horizon.

Each is a difference between two problems that share their grid or their noise, and so most of their error.
"""

from collections.abc import Callable

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.control.optimiser import Model
from fpsolver.control.space import SearchSpace
from fpsolver.core.readings import Weighing

# A difference spans this share of a parameter's size. The square of that is far under any tolerance of the
# gap, and round-off leaves it nine digits.
_SPAN = 1e-5


def differenced(
    adjoint: Model, goals_at: Callable[[Array], Array | None], space: SearchSpace, structural: Indices
) -> Model:
    """Return a model with all the slopes, from one that lacks those in some entries."""

    def slope(point: Array, i: int, goals: Array, weights: Array) -> float:
        for span in _SPAN * space.sizes[i] * np.array([1, -1]):
            beside = point + span * (np.arange(len(point)) == i)
            if space.lower[i] <= beside[i] <= space.upper[i] and (others := goals_at(beside)) is not None:
                return float(weights[weights != 0] @ (others - goals)[weights != 0]) / span
        return 0.0 if space.lower[i] == space.upper[i] else np.nan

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
