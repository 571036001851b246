"""One coordinate of the model: its name, its range and what happens at the ends."""

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from fpsolver.expressions.functions import number


class Boundary(enum.Enum):
    """What an end of an axis does.

    NATURAL is a wall that nothing pushes against. OPEN is infinity, or the edge of a box.
    """

    PERIODIC = "periodic"
    REFLECTING = "reflecting"
    ABSORBING = "absorbing"
    NATURAL = "natural"
    OPEN = "open"

    @property
    def is_wall(self) -> bool:
        return self not in (Boundary.PERIODIC, Boundary.OPEN)


SIDES = ("lower", "upper")


@dataclass(frozen=True)
class State:
    """`lower` and `upper` hold at t = 0. If either moves, `moving` has both as expressions of t."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    walls: tuple[Boundary, Boundary] = (Boundary.OPEN, Boundary.OPEN)
    moving: tuple[Expr | None, Expr | None] | None = None

    @property
    def symbol(self) -> Symbol:
        return Symbol(self.name)

    @property
    def periodic(self) -> bool:
        return self.walls[0] is Boundary.PERIODIC

    @property
    def length(self) -> float:
        return self.upper - self.lower

    @property
    def ends(self) -> tuple[float, float]:
        return self.lower, self.upper

    def wall(self, side: int) -> Expr:
        """Return the place of a finite end, as an expression of t."""
        return self.moving[side] if self.moving else number(self.ends[side])

    def wrapped(self, x: Any) -> Any:
        """Return the same point of a periodic axis, inside its range."""
        return self.lower + np.mod(x - self.lower, self.length) if self.periodic else x
