"""What a search has found so far, and how it ended."""

import enum
from dataclasses import dataclass, field

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.paper.damping import Damping
from fpsolver.status import Status


class Phase(enum.StrEnum):
    START = "start"
    EXPLORE = "explore"
    POLISH = "polish"
    DESCENT = "descent"
    SAMPLING = "sampling"


@dataclass(frozen=True)
class Iterate:
    """`chosen` has the values of the free parameters."""

    phase: Phase
    control: Array
    total: float
    terminal: float
    chosen: Array = field(default_factory=lambda: np.empty(0))

    @property
    def point(self) -> Array:
        return np.append(self.control, self.chosen)


@dataclass(frozen=True)
class SearchState:
    """All that it takes to go on with a search."""

    iterates: list[Iterate]
    damping: Damping
    multipliers: Array = field(default_factory=lambda: np.empty(0))

    @property
    def sweeps(self) -> int:
        return sum(iterate.phase in (Phase.DESCENT, Phase.SAMPLING) for iterate in self.iterates)

    @property
    def kept(self) -> Iterate:
        """The last iterate, or the best after the sampling descent, whose cost may rise."""
        last = self.iterates[-1]
        return min(self.iterates, key=lambda iterate: iterate.total) if last.phase is Phase.SAMPLING else last


@dataclass(frozen=True)
class Verdict:
    """`gap` estimates how far the cost lies above the nearby optimum. `slope` is the gradient's size."""

    status: Status
    message: str = ""
    gap: float | None = None
    slope: float | None = None


class Unresolved(Exception):
    """The search cannot go on. The message says why, and what to try."""
