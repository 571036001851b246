"""What a search has found so far."""

from dataclasses import dataclass

from fpsolver.arrays import Array
from fpsolver.control.pointwise import Damping
from fpsolver.pde.space.grid import Grid


@dataclass(frozen=True)
class Iterate:
    phase: str
    control: Array
    total: float
    terminal: float


@dataclass(frozen=True)
class SearchState:
    """All that it takes to go on with a search. `grid` is None for the sampling descent."""

    iterates: list[Iterate]
    damping: Damping
    grid: Grid | None

    @property
    def sweeps(self) -> int:
        return sum(iterate.phase in ("descent", "sampling") for iterate in self.iterates)

    @property
    def kept(self) -> Iterate:
        """The last iterate on a grid; by sampling, which is not monotone, the best."""
        return self.iterates[-1] if self.grid else min(self.iterates, key=lambda iterate: iterate.total)
