"""The stationary law and the time to absorption, by excursions from one node in each well.

L is all but singular where wells are deep. With those nodes taken out it is not, and the rare flux from one
well to another comes as a small number with all its digits. The shares of the wells then follow from a chain
of a few states, by the elimination of Grassmann, Taksar and Heyman, which never subtracts.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from fpsolver.arrays import Array, Indices
from fpsolver.budget import Budget
from fpsolver.core.system import System
from fpsolver.pde.space.grid import Grid

# Implicit steps this many times the fastest time scale still leave six digits of the slowest modes.
STIFFEST = 1e9
# Groups of particles that lie in separate patches of a histogram of this many bins a side are separate wells.
_BINS, _MOST_WELLS = 24, 24
# A patch with fewer particles is a straggler.
_FEWEST_PARTICLES = 4
# A patch that is entered under this share as often as it is left holds no mass to speak of.
_EMPTY = 1e-6
# Measured on the nine-point stencils: the work for each unknown, and more for each column of the band.
_WORK_PER_NODE, _WORK_PER_BAND = 3000, 100
# SuperLU keeps to the diagonal unless it is this much smaller than the rest of its column.
_PIVOT_THRESHOLD = 1e-3


def factors(matrix: Any, grid: Grid, budget: Budget) -> Any:
    from scipy.sparse.linalg import splu  # slow to import

    band = 8 * min(grid.shape) if len(grid.axes) > 1 else 8
    budget.hold(matrix.shape[0] * (40 + min(3 * band, 250 * math.log2(band))))
    budget.require_time_for(work := matrix.shape[0] * (_WORK_PER_NODE + _WORK_PER_BAND * band))
    budget.spend(work)
    return splu(
        scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True}
    )


def well_nodes(grid: Grid, system: System, cloud: Array) -> Indices:
    """Return a node for each separate patch of a cloud, in its fullest bin, as an index among the
    unknowns."""
    from scipy.ndimage import label  # slow to import

    index = np.array([a.index(s.wrapped(x)) for a, s, x in zip(grid.axes, system.states, cloud, strict=True)])
    index = np.clip(np.nan_to_num(index), 0, np.array(grid.shape)[:, None] - 1)
    bins = np.ravel_multi_index(
        tuple((index * _BINS / np.array(grid.shape)[:, None]).astype(int)), (_BINS,) * len(index)
    )
    counts = np.bincount(bins, minlength=_BINS ** len(index))
    patches = label(counts.reshape((_BINS,) * len(index)), np.ones((3,) * len(index)))[0].ravel()
    sizes = np.bincount(patches, counts)
    nodes = []
    for patch in np.argsort(-sizes)[: min(_MOST_WELLS, np.count_nonzero(sizes >= _FEWEST_PARTICLES))]:
        members = index[:, bins == np.argmax(counts * (patches == patch))]
        nodes.append(np.ravel_multi_index(tuple(np.rint(np.median(members, axis=1)).astype(int)), grid.shape))
    return np.unique(nodes)


class Regeneration:
    """The chain of the wells. `excursions[a]` is the law of the mass that has last met the node of well a."""

    def __init__(self, generator: Any, outflow: Array, wells: Indices, grid: Grid, budget: Budget) -> None:
        self._wells = wells
        self._free = np.setdiff1d(np.arange(len(outflow)), wells)
        self._solver = factors(-generator[self._free][:, self._free].T, grid, budget)
        self._arrivals = generator[:, wells].T
        self.excursions = np.array([self._away(row) for row in generator[wells].toarray()])
        self.excursions[np.arange(len(wells)), wells] = 1
        self.excursions /= self.excursions.sum(axis=1, keepdims=True)
        rates = (self._arrivals @ self.excursions.T).T
        losses = self.excursions @ outflow
        # Each well in turn is taken out of the chain, and what enters it goes on to where it would have gone.
        self._leaving = np.zeros(len(wells))
        for a in reversed(range(len(wells))):
            self._leaving[a] = rates[a, :a].sum() + losses[a]
            rates[:a, :a] += np.outer(rates[:a, a], rates[a, :a] / self._leaving[a])
            losses[:a] += rates[:a, a] * losses[a] / self._leaving[a]
        self._rates = rates

    @property
    def slowest_rate(self) -> float:
        """The slowest rate at which wells exchange mass, in either direction. The grid's errors can make it
        negative.

        For a well that is all but empty, only the rate at which it empties counts.
        """
        pairs = ((self._leaving[a], self._rates[:a, a].sum()) for a in range(1, len(self._wells)))
        slow, fast = np.sort(list(pairs)).T
        return float(np.where(np.abs(slow) < _EMPTY * fast, _EMPTY * fast, slow).min())

    def _away(self, masses: Array) -> Array:
        """Return the time that some masses spend at each unknown before they meet the node of a well."""
        spent = np.zeros(len(masses))
        spent[self._free] = self._solver.solve(masses[self._free])
        return spent

    def _times_in_wells(self, first: float, entering: Array) -> Array:
        times = np.full(len(self._wells), first)
        for a in range(1, len(times)):
            times[a] = (entering[a] + times[:a] @ self._rates[:a, a]) / self._leaving[a]
        return times

    def stationary(self) -> Array:
        shares = self._times_in_wells(1.0, np.zeros(len(self._wells)))
        return shares @ self.excursions / shares.sum()

    def occupancy(self, masses: Array) -> Array:
        """Return -L^-T masses: the time that they spend at each unknown before they are lost."""
        spent = self._away(masses)
        entering = masses[self._wells] + self._arrivals @ spent
        for a in reversed(range(1, len(entering))):
            entering[:a] += entering[a] * self._rates[a, :a] / self._leaving[a]
        return spent + self._times_in_wells(entering[0] / self._leaving[0], entering) @ self.excursions
