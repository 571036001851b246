"""The nodes along one state."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.settings import MIN_POINTS


@dataclass(frozen=True)
class Axis:
    """`points` nodes on [lower, upper], even in x or, if `scale` is given, in asinh((x - centre)/scale).

    Nodes are cell centres, except that a periodic axis has one at `lower`. With a `twin`, they crowd there as
    they do at the centre.
    """

    name: str
    lower: float
    upper: float
    points: int
    ends: tuple[Boundary, Boundary]
    centre: float = 0.0
    scale: float | None = None
    twin: float | None = None

    @property
    def periodic(self) -> bool:
        return self.ends[0] is Boundary.PERIODIC

    @property
    def walled(self) -> bool:
        return any(end.is_wall for end in self.ends)

    @property
    def _centres(self) -> list[float]:
        return [self.centre] if self.twin is None else [self.centre, self.twin]

    def even(self, x: Any) -> Any:
        """Return the coordinate in which the nodes are evenly spaced."""
        return x if self.scale is None else sum(np.arcsinh((x - c) / self.scale) for c in self._centres)

    def from_even(self, z: Any) -> Any:
        if self.scale is None:
            return z
        if self.twin is None:
            return self.centre + self.scale * np.sinh(z)
        # With a = asinh((x - centre)/scale): sinh(a) + sinh(a - z) = (twin - centre)/scale.
        apart = np.arcsinh((self.twin - self.centre) / (2 * self.scale * np.cosh(z / 2)))
        near = self.scale * np.sinh(apart - np.abs(z) / 2)
        return np.where(z < 0, self.centre + near, self.twin - near)

    def slopes(self, x: Any) -> tuple[Any, Any]:
        """Return the first and second derivative of the even coordinate."""
        if self.scale is None:
            return np.ones_like(x), np.zeros_like(x)
        radii = [(x - c, np.hypot(self.scale, x - c)) for c in self._centres]
        return sum(1 / r for _, r in radii), -sum(d / r**3 for d, r in radii)

    @cached_property
    def step(self) -> float:
        return float(self.even(self.upper) - self.even(self.lower)) / self.points

    @property
    def first_index(self) -> float:
        """The index of `lower`, node j having the index j."""
        return 0.0 if self.periodic else -0.5

    def index(self, x: Any) -> Any:
        return (self.even(x) - self.even(self.lower)) / self.step + self.first_index

    def position(self, index: Any) -> Any:
        return self.from_even(self.even(self.lower) + (index - self.first_index) * self.step)

    @cached_property
    def nodes(self) -> Array:
        return self.position(np.arange(self.points))

    def width_at(self, x: Any) -> Any:
        """Return dx / d(index), the width of a cell at x."""
        return self.step / self.slopes(x)[0]

    @cached_property
    def widths(self) -> Array:
        return self.width_at(self.nodes)

    def interpolation(self, index: Array, reach: int, *, ghosts: int) -> tuple[Array, Any]:
        """Lagrange's weights at `index`, and the nodes that they belong to: at most `ghosts` past an end."""
        index = index % self.points if self.periodic else np.clip(index, -0.5, self.points - 0.5)
        base = np.clip(np.floor(index), reach - 1 - ghosts, self.points - 1 - reach + ghosts)
        offsets = range(1 - reach, reach + 1)
        weights = [math.prod((index - base - j) / (k - j) for j in offsets if j != k) for k in offsets]
        return np.stack(weights, axis=-1), base.astype(int)[..., None] + offsets

    def with_points(self, points: float) -> "Axis":
        return replace(self, points=max(MIN_POINTS, math.floor(points + 0.5)))
