"""What one solve on one grid gives: the values, and what this solve alone can tell of their errors."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.policy import Policy
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.polynomials import TIME_ORDER

# The order of the differences that pick out the shortest waves, which is that of the scheme's damping.
WAVE_ORDER = 8
# With more negative mass than this, a grid is far from resolving the law.
UNRESOLVED_LAW = 0.05
# The order of convergence where a coefficient jumps or kinks.
ROUGH_ORDER = 2


class Source(enum.Enum):
    """Where an error comes from. The last four are floors, which no grid removes."""

    SPACING = "spacing"
    TIME = "time"
    BOX = "box"
    CAP = "cap on the speed"
    ROUND_OFF = "round-off"
    START = "quadrature of the start"
    SETTLING = "settling"
    CLOSING = "closing of the walls"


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
    sensitivities: Array


class TimeSteps(NamedTuple):
    """How a solve crossed the horizon.

    explicit, implicit:  the numbers of RK4 steps and of implicit steps; those of the series are exact
    sliced:              whether something was held still over slices of time
    order:               the order of the error of time
    reliable:            whether halving the steps on this grid says anything of finer grids
    """

    explicit: float = 0.0
    implicit: float = 0.0
    sliced: bool = False
    order: int = TIME_ORDER
    reliable: bool = True


class Sensitivities(NamedTuple):
    """How the values respond to faults in the masses. The last axis of each array runs over the values.

    whole:     how far a value could move if all the mass were misplaced
    sizes:     the size of the sums behind it, to which its round-off is in proportion
    aliasing:  the part of it that depends on where a jump or a point lies within its cell
    slopes:    for each axis, how far it could move if all the mass were one cell off near an end
    """

    whole: Array
    sizes: Array
    aliasing: Array
    slopes: Array


@dataclass(eq=False)
class Solution:
    """`values` has the readings in their `Layout`, and `masses` is the final law on the nodes.

    displacements:  the mean number of cells by which each open end, and the cap, has displaced the mass
    floors:         the errors that no finer grid removes
    orders:         the orders of convergence that the spacing is expected to show
    diffusive:      for each axis, whether noise smooths the law along it
    infinite:       the places whose true value is infinite; they hold zero
    policy:         the best one on this grid, if that was solved for
    """

    grid: Grid
    values: Array
    masses: Array
    sensitivities: Sensitivities
    displacements: dict[Part, float] = field(default_factory=dict)
    floors: dict[Part, Array] = field(default_factory=dict)
    work: float = 0.0
    steps: TimeSteps = field(default_factory=TimeSteps)
    orders: Sequence[int] = ()
    diffusive: Sequence[bool] = ()
    mass_defect: float = 0.0
    mixing: Mixing | None = None
    infinite: Sequence[int] = ()
    policy: Policy | None = None

    @cached_property
    def negative_mass(self) -> float:
        return negative_mass(self.masses)

    def truncation(self, part: Part) -> Array:
        """Return the first-order error from one end of the box or from the cap: displacement times slope."""
        slopes = self.sensitivities.slopes
        return abs(self.displacements[part]) * (
            slopes[part.axis] if part.source is Source.BOX else slopes.max(axis=0)
        )

    @property
    def whole_truncation(self) -> Array:
        return sum(map(self.truncation, self.displacements), 0 * self.values)


def negative_mass(masses: Array) -> float:
    return float(np.abs(np.minimum(masses, 0).sum()))


def roughness(masses: Array) -> Array:
    """Return how much of the masses lies in the shortest waves of each axis: sum |D8 masses|."""
    return np.array([np.abs(np.diff(masses, WAVE_ORDER, axis=i)).sum() for i in range(masses.ndim)])
