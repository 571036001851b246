"""The nodes along one state."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.settings import MIN_POINTS


@dataclass(frozen=True)
class Axis:
    """`points` nodes on [lower, upper], even in x or, if `scale` is given, in asinh((x - centre)/scale).

    Nodes are cell centres, except that a periodic axis has one at `lower`. Each of `ends` is "periodic",
    "reflecting", "absorbing", "natural" (a wall that nothing pushes against) or "open" (the edge of a box).
    """

    name: str
    lower: float
    upper: float
    points: int
    ends: tuple[str, str]
    centre: float = 0.0
    scale: float | None = None

    @property
    def periodic(self) -> bool:
        return self.ends[0] == "periodic"

    @property
    def walled(self) -> bool:
        return bool({"reflecting", "absorbing", "natural"} & set(self.ends))

    def even(self, x: Any) -> Any:
        """The coordinate in which the nodes are evenly spaced."""
        return x if self.scale is None else np.arcsinh((x - self.centre) / self.scale)

    def from_even(self, z: Any) -> Any:
        return z if self.scale is None else self.centre + self.scale * np.sinh(z)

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
        """dx / d(index)"""
        return self.step * (np.ones_like(x) if self.scale is None else np.hypot(self.scale, x - self.centre))

    @cached_property
    def widths(self) -> Array:
        return self.width_at(self.nodes)

    @property
    def bends(self) -> Array:
        """d2x / d(index)2 of a stretched axis."""
        return self.step**2 * (self.nodes - self.centre)

    def with_points(self, points: float) -> "Axis":
        return replace(self, points=max(MIN_POINTS, math.floor(points + 0.5)))
