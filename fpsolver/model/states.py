"""One coordinate of the model: its name, its range and what happens at the ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Symbol


@dataclass(frozen=True)
class State:
    """Each of `walls` is "periodic", "reflecting", "absorbing", or "open" at an infinite end."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    walls: tuple[str, str] = ("open", "open")

    @property
    def symbol(self) -> Symbol:
        return Symbol(self.name)

    @property
    def periodic(self) -> bool:
        return self.walls[0] == "periodic"

    @property
    def length(self) -> float:
        return self.upper - self.lower

    def wrapped(self, x: Any) -> Any:
        """The same point of a periodic axis, inside its range."""
        return self.lower + np.mod(x - self.lower, self.length) if self.periodic else x
