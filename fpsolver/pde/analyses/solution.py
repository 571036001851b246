"""What one solve on one grid gives: the values, and what this solve alone can tell of their errors."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.space.grid import Grid

# The order of the differences that pick out the shortest waves, which is that of the scheme's damping.
WAVE_ORDER = 8
# With more negative mass than this, a grid is far from resolving the law.
UNRESOLVED_LAW = 0.05
# The order of convergence where a coefficient jumps or kinks.
ROUGH_ORDER = 2
# That where the noise jumps or is absent at an absorbing wall, or where a callable jumps.
JUMP_ORDER = 1
# The rows of a solution's doubts. After the first three come two for each axis, one for each of its ends.
RANGE, SIZE, ALIASING, DOUBTS = range(4)
UNSEEN = slice(DOUBTS, None)
# Mass that is displaced by this share of an axis may change a value by its whole range.
_FAR_DISPLACED = 0.125


class Source(enum.Enum):
    """Where an error comes from. The first four are settings of a solve; no setting removes the others."""

    SPACING = "spacing"
    TIME = "time"
    BOX = "box"
    CAP = "cap on the speed"
    ROUND_OFF = "round-off"
    START = "quadrature of the start"
    SETTLING = "settling"
    CLOSING = "closing of the walls"
    WITNESS = "distance from the paths"


class Part(NamedTuple):
    """One part of an error. That of the spacing has an axis, and that of the box has a side too."""

    source: Source
    axis: int = 0
    side: int = 0

    def label(self, grid: Grid) -> str:
        along = self.source in (Source.SPACING, Source.BOX)
        return f"{self.source.value} of {grid.axes[self.axis].name}" if along else self.source.value


class Mixing(NamedTuple):
    """The slowest rate at which wells exchange mass, and how far each value differs between the wells."""

    rate: float
    differences: Array


class Passage(NamedTuple):
    """The `course` of a coupling's averages, with the shape (averages, times), and their sizes."""

    course: Array
    sizes: Array


class TimeSteps(NamedTuple):
    """How a solve crossed the horizon.

    explicit, implicit:  the numbers of RK4 steps and of implicit steps; those of the series are exact
    sliced:              whether something was held still over slices of time
    faded:               whether so little mass is left that the series, which is exact beside the mass at
                         the start of its step, may not be exact beside that
    """

    explicit: float = 0.0
    implicit: float = 0.0
    sliced: bool = False
    faded: bool = False


class Tangent(NamedTuple):
    """The probes that the values at the horizon are formulas in, and the `slopes` of those formulas."""

    probes: Array
    slopes: Array


@dataclass(eq=False)
class Solution:
    """`values` has the readings in their `Layout`, and `masses` is the final law on the nodes.

    doubts:         rows with a column for each value. RANGE: how far it could move if all the mass were
                    misplaced. SIZE: that of the terms that it sums, to which its round-off is in proportion.
                    ALIASING: a bound on the part that depends on the place of a jump within its cell.
                    UNSEEN: how far it would move if all the mass reached a jump beyond each end of the box
    displacements:  the mean number of cells by which each open end, and the cap, has displaced the mass
    floors:         the errors that no finer grid removes
    orders:         the orders of convergence that the spacing is expected to show
    impossible:     how far each value lies outside the range that it can have, as a negative variance does
    infinite:       the places whose true value is infinite; they hold zero
    overhead:       the part of its work that a finer grid would not increase
    """

    grid: Grid
    values: Array
    masses: Array
    doubts: Array
    displacements: dict[Part, float] = field(default_factory=dict)
    floors: dict[Part, Array] = field(default_factory=dict)
    work: float = 0.0
    steps: TimeSteps = field(default_factory=TimeSteps)
    orders: Sequence[int] = ()
    mass_defect: float = 0.0
    mixing: Mixing | None = None
    impossible: Array | float = 0.0
    infinite: Sequence[int] = ()
    tangent: Tangent | None = None
    passage: Passage | None = None
    overhead: float = 0.0

    @cached_property
    def negative_mass(self) -> float:
        return negative_mass(self.masses)

    def unseen(self, end: Part) -> Array:
        """Return the error from the jumps beyond an open end, if all the mass that it pushed met them."""
        return abs(self.displacements[end]) * self.doubts[UNSEEN][2 * end.axis + end.side]


def displaced_share(grid: Grid, displacements: dict[Part, float]) -> float:
    """Return by what share of its range a value might change, if the displaced mass were put right."""
    cells = {
        part: min(grid.shape) if part.source is Source.CAP else grid.shape[part.axis]
        for part in displacements
    }
    return sum(abs(moved) / (_FAR_DISPLACED * cells[part]) for part, moved in displacements.items())


def negative_mass(masses: Array) -> float:
    return float(np.abs(np.minimum(masses, 0).sum()))


def roughness(masses: Array) -> Array:
    """Return how much of the masses lies in the shortest waves of each axis: sum |D8 masses|."""
    return np.array([np.abs(np.diff(masses, WAVE_ORDER, axis=i)).sum() for i in range(masses.ndim)])
