"""The nodes along one state, or along time."""

from dataclasses import dataclass, replace

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.core.states import Boundary

# The spacing is tabulated at so many places, and its logarithm is averaged over so many of them.
_TABLE, _SMOOTHING = 1025, 97
# An anchor within this share of a cell of an earlier one is dropped, and at most this share of the cells
# goes to anchors.
_CLOSEST, _MOST_ANCHORS = 0.02, 0.75


@dataclass(frozen=True, eq=False)
class Line:
    """Nodes that are even in the `shares` of some `places`, between anchors that are nodes themselves.

    cuts:   the shares of the two ends and of the anchors
    cells:  the number of cells between each two cuts
    """

    places: Array
    shares: Array
    ends: tuple[Boundary, Boundary]
    anchors: Array
    cuts: Array
    cells: Indices
    all_needed: bool

    @classmethod
    def of(
        cls,
        places: Array,
        shares: Array,
        ends: tuple[Boundary, Boundary],
        anchors: Array,
        *,
        all_needed: bool = False,
    ) -> "Line":
        inside = anchors[(anchors > places[0]) & (anchors < places[-1])]
        return cls(places, shares, ends, inside, np.array([0.0, 1.0]), np.ones(1, int), all_needed)

    def divided(self, count: int) -> "Line":
        """Return a line of about so many cells, with all its anchors if needed, or else as many as fit."""
        cuts = [0.0, 1.0]
        shares = np.interp(self.anchors, self.places, self.shares)
        for share in shares[: 0 if self.all_needed else count].tolist():
            if len(cuts) < _MOST_ANCHORS * count and min(abs(share - cut) for cut in cuts) * count > _CLOSEST:
                cuts.append(share)
        kept = np.union1d(cuts, shares if self.all_needed else [])
        return replace(self, cuts=kept, cells=np.maximum(np.rint(np.diff(kept) * count), 1).astype(int))

    def evenly_divided(self, count: int) -> "Line":
        """Return a line of exactly so many cells, without anchors."""
        return replace(self, cuts=np.array([0.0, 1.0]), cells=np.array([count]))

    def refined(self, factor: int) -> "Line":
        return replace(self, cells=self.cells * factor)

    def distance(self, other: "Line") -> float:
        """Return the largest share of the line by which a node of the other lies from its own."""
        return float(np.abs(np.interp(other.places, self.places, self.shares) - other.shares).max())

    @property
    def count(self) -> int:
        return int(self.cells.sum())

    def nodes(self, shift: float = 0.0) -> Array:
        """Return the nodes with both ends. Those midway between anchors move by a `shift` of their cell."""
        index = np.arange(self.count + 1.0)
        marks = np.append(0, self.cells.cumsum())
        index += shift * np.abs(np.sin(np.pi * np.interp(index, marks, np.arange(len(marks))))).round(12)
        return np.interp(np.interp(index, marks, self.cuts), self.shares, self.places)


def cumulative(places: Array, density: Array) -> Array:
    return np.append(0, np.cumsum(np.diff(places) * (density[1:] + density[:-1]) / 2))


def graded(places: Array, density: Array, grading: float) -> tuple[Array, Array]:
    """Return places and their shares, for nodes that are at least as dense as asked.

    The spacing grows by at most a factor of e over a share `grading` of the nodes that were asked for.
    """
    spacing = cumulative(places, density)[-1] / density
    ramp = (places - places[spacing.argmin()]) / grading
    above = np.minimum.accumulate(spacing - ramp) + ramp
    below = np.minimum.accumulate((spacing + ramp)[::-1])[::-1] - ramp
    spacing = np.clip(np.minimum(above, below), spacing.min(), spacing)

    shares = cumulative(places, 1 / spacing)
    even = np.linspace(0, shares[-1], _TABLE)
    table = np.interp(even, shares, places)
    logarithms = np.pad(
        np.interp(even, shares, np.log(spacing)), _SMOOTHING // 2, "reflect", reflect_type="odd"
    )
    window = np.hanning(_SMOOTHING)
    shares = cumulative(table, np.exp(-np.convolve(logarithms, window / window.sum(), "valid")))
    return table, shares / shares[-1]
