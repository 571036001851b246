"""The points and times at which a user asks for the density and the cost-to-go."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array

MAX_POINTS = 1_000_000


class AtPoints(NamedTuple):
    """The parts of a vector that has all that is read at the points. Each is a view of it.

    peak, slope:  what the density at that time and each gradient are held against. They are not reported
    gradient:     has the shape (states, points). It and `cost_to_go` are empty where there is none
    """

    density: Array
    peak: Array
    cost_to_go: Array
    gradient: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class Points:
    """`x` has a row for each of the states that are `named`, in the order of the problem.

    `whole` tells whether they have a cost-to-go, and `lines` has the line of each in its file, if any.
    """

    named: tuple[str, ...]
    t: Array
    x: Array
    whole: bool
    lines: tuple[int, ...] = ()

    @cached_property
    def _ends(self) -> list[int]:
        count, states = len(self.t), len(self.named) * self.whole
        return np.cumsum([count, count, count * self.whole, count * states, states]).tolist()

    @property
    def size(self) -> int:
        return self._ends[-1]

    def parts(self, vector: Array) -> AtPoints:
        """Return those of the end of a vector."""
        density, peak, cost, gradient, slope = np.split(vector[len(vector) - self.size :], self._ends[:-1])
        return AtPoints(density, peak, cost, gradient.reshape(len(slope), len(self.t)), slope)

    def sizes(self, values: Array) -> Array:
        """Return what the relative tolerance of each value refers to."""
        sizes = np.full(self.size, np.inf)
        own, held = self.parts(np.abs(values)), self.parts(sizes)
        held.density[:] = np.maximum(own.density, own.peak)
        held.cost_to_go[:] = own.cost_to_go.max(initial=0)
        held.gradient[:] = np.maximum(own.gradient.max(axis=1), own.slope)[:, None]
        return sizes

    def row(self, k: int) -> str:
        return f"line {self.lines[k]}" if self.lines else f"point {k + 1}"

    def name(self, place: int) -> str:
        part = int(np.searchsorted(self._ends, place, "right"))
        kind = ("density", "density", "cost-to-go", "gradient", "gradient")[part]
        return f"the {kind} at {self.row(place % len(self.t))}"
