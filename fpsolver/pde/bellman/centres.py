"""A terminal cost with variances, as the least of linear costs: var X is the least E (X - c)^2 over c.

Such a cost is a linear one less |B m|^2, in the moments m. Its tangent at the centre c replaces that by
|c|^2 - 2 c . B m, and the least cost under that tangent has the gradient 2 (c - B m) in c.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy

from fpsolver.arrays import Array
from fpsolver.core.probes import Statistic
from fpsolver.core.readings import TOTAL
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman.chain import Answer

# A curvature under this share of the largest is round-off.
_FLAT = 1e-9
# A centre has settled once no reading changes by this share of its tolerance.
_SETTLED, _MOST_STEPS = 0.05, 25
# A step grows by this factor where the cost bends down.
_STRIDE = 4.0


def curvature(terminal: Statistic) -> Array | None:
    """Return B, with a row for each centre, or None if the cost is not of that form."""
    if terminal.linear:
        return np.zeros((0, len(terminal.probes)))
    hessian = sympy.hessian(terminal.formula, terminal.arguments)
    points = np.random.default_rng(0).normal(size=(len(terminal.arguments), 2))
    here, there = values(list(hessian), terminal.arguments, *points).T.reshape(2, *hessian.shape)
    size = _FLAT * np.abs(here).max()
    if not np.abs(here - there).max() <= size:
        return None
    bends, directions = np.linalg.eigh(-here / 2)
    return None if bends[0] < -size else (directions[:, bends > size] * np.sqrt(bends[bends > size])).T


class Centre(NamedTuple):
    """A `place`, and the matrix that turns B m - c into the step to the best centre nearby."""

    place: Array
    stride: Array

    @classmethod
    def at(cls, place: Array) -> "Centre":
        return cls(place, np.eye(len(place)))


class Tangents:
    """The tangents of one terminal cost, which is `weight` times its statistic."""

    def __init__(self, terminal: Statistic, weight: float) -> None:
        rows = curvature(terminal)
        assert rows is not None
        self.rows = rows
        self._weight = weight
        self._linear = terminal.gradient(np.zeros(len(terminal.probes)))

    def weights(self, place: Array) -> Array:
        return self._linear - 2 * place @ self.rows

    def descend(
        self, solve: Callable[[Array], Answer], centre: Centre, tolerances: Callable[[Array], Array]
    ) -> tuple[Answer, Centre]:
        """Return the answer at the nearest least centre, by the method of BFGS. Only descents are taken.

        It ends early if steps gain nothing, for the filters of a coarse mesh make its cost a little rough.
        """

        def tried(place: Array) -> tuple[Answer, Array, float]:
            answer = solve(self.weights(place))
            miss = self.rows @ answer.moments - place
            return answer, miss, answer.readings[TOTAL] + self._weight * miss @ miss

        place, stride = centre
        answer, miss, cost = tried(place)
        change = np.zeros_like(answer.readings)
        stalls = 0
        longest = np.inf
        for _ in range(_MOST_STEPS if miss.any() else 0):
            step = stride @ miss
            step *= min(1, longest / np.linalg.norm(step))
            trial, new_miss, new_cost = tried(place + step)
            change = np.abs(trial.readings - answer.readings)
            allowed = _SETTLED * tolerances(answer.readings)
            stride = _updated(stride, step, miss - new_miss)
            stalls += int(new_cost > cost - allowed[TOTAL] and new_miss @ new_miss > miss @ miss / 2)
            if new_cost <= cost + allowed[TOTAL]:
                place, answer, miss, cost = place + step, trial, new_miss, new_cost
                longest *= 2
            else:
                longest = float(np.linalg.norm(step)) / 2
            change[TOTAL] += self._weight * miss @ stride @ miss
            if not (change > allowed).any() or stalls > len(place) or not miss.any():
                break
        answer.unsettled += change
        return answer, Centre(place, stride)


def _updated(stride: Array, step: Array, fall: Array) -> Array:
    """Return the next stride. It is at least one, for no least cost bends more than |c|^2 does."""
    if not (bend := step @ fall) > 0:
        return stride * _STRIDE
    across = np.eye(len(step)) - np.outer(step, fall) / bend
    lengths, directions = np.linalg.eigh(across @ stride @ across.T + np.outer(step, step) / bend)
    return (directions * np.maximum(lengths, 1)) @ directions.T
