"""Looks for the parts of a kernel K(x, x') that are narrower than the cells of a grid."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.coupling import partner
from fpsolver.expressions.functions import number, switches
from fpsolver.expressions.needles import Needles, landmarks, needles
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.pde.space.axis import Axis

# A kernel's width is sought at these distances between two members, as shares of an axis.
_DISTANCES = np.geomspace(1e-9, 1, 150)
# Narrow parts are sought from a member at these shares of an axis, and again from the last number further on.
_VIEWS, _SHIFT = (0.02, 0.5, 0.97), 0.013
# Two views have found one cut if they differ by this share of its part's width.
_SAME_CUT = 1e-3
# Two jumps within this share of a cell are one.
_SAME_JUMP = 1e-8
# Cells notice a kernel if they are at most so many of its widths.
_CELL_OVER_WIDTH = 3.0


@functools.lru_cache(maxsize=64)
def _sighted(
    kernel: Expr, symbols: tuple[Symbol, ...], own: tuple[float, ...], i: int, ends: tuple[float, float]
) -> tuple[Needles, Array]:
    """Return the needles, and the jumps and kinks, that a member sees along the partner's i-th state.

    A needle on the member itself is left out. The grids of one ladder mostly ask the same.
    """
    both, point, along = (*symbols, *map(partner, symbols)), own + own, partner(symbols[i])

    def profile(line: Array) -> Array:
        return values([kernel], both, *own, *own[:i], line, *own[i + 1 :])[0]

    places, widths = needles(profile, landmarks(kernel, both, point, along, ends), ends)
    apart = np.abs(places - own[i]) > widths / 2
    others = {symbol: number(x) for symbol, x in zip(both, point, strict=True) if symbol != along}
    rough = rough_points(kernel.xreplace(others), along, *ends) if switches(kernel) else np.empty(0)
    return Needles(places[apart], widths[apart]), rough


class KernelSurvey:
    """What a quadrature over the partner must know of a kernel, which is in the coordinates of the `axes`.

    It holds the member's `own` axes and the partner's `others`.

    coarseness:   the widest cell, in widths of the kernel around the member
    has_pole:     whether it is infinite where the two meet
    offsets:      cuts for its narrow parts, as distances from the member
    blind:        whether a part that cannot be integrated could hide between the nodes
    """

    def __init__(self, kernel: Expr, axes: tuple[Axis, ...], own: list[int], others: list[int]) -> None:
        self._kernel = kernel
        self._axes = axes
        self._symbols = tuple(Symbol(axis.name) for axis in axes)
        self._middle = middle = [axis.nodes[axis.points // 2] for axis in axes]
        self.coarseness = max(axes[i].widths.max() / self._width(i) for i in others)
        self.has_pole = not np.isfinite(self._from_middle(middle)).all()
        offsets, narrowest, keep_their_distance = self._narrow_parts(others)
        keep_their_distance &= own == others
        self.offsets = offsets if keep_their_distance else np.empty(0)
        if len(others) > 1:
            self.blind = max(self.coarseness, 1 / narrowest) > _CELL_OVER_WIDTH
        else:
            self.blind = not keep_their_distance and 1 / narrowest > _CELL_OVER_WIDTH

    def _from_middle(self, partners: list[Any]) -> Array:
        symbols = [*self._symbols, *map(partner, self._symbols)]
        return values([self._kernel], symbols, *self._middle, *partners)[0]

    def _width(self, i: int) -> float:
        """Return the distance along an axis within which the kernel makes half of its change, on a side."""
        distances = (self._axes[i].upper - self._axes[i].lower) * _DISTANCES / 2
        partners = [x + np.outer([-1, 1], distances) * (j == i) for j, x in enumerate(self._middle)]
        sides = np.nan_to_num(self._from_middle(partners), posinf=0, neginf=0)
        changes = np.abs(sides - sides[:, :1])
        return float(np.where(changes > changes.max(axis=1, keepdims=True) / 2, distances, math.inf).min())

    def _seen_from(self, i: int, share: float) -> tuple[Array, float]:
        """Return cuts for the needles and narrow windows along an axis, and their least width.

        The cuts are distances from a member who stands at a share of that axis.
        """
        axis = self._axes[i]
        length = axis.upper - axis.lower
        own = (*self._middle[:i], axis.lower + share * length, *self._middle[i + 1 :])
        found, rough = _sighted(self._kernel, self._symbols, own, i, (axis.lower, axis.upper))
        gaps = np.diff(rough)
        close = np.flatnonzero((_SAME_JUMP * axis.widths.min() < gaps) & (gaps < axis.widths.max()))
        cuts = np.concatenate([found.cuts(length), rough[close], rough[close + 1]])
        return cuts - own[i], float(np.append(found.widths, gaps[close]).min(initial=math.inf))

    def _narrow_parts(self, others: list[int]) -> tuple[Array, float, bool]:
        """Return their cuts as distances, their least width in cells, and whether those serve all members."""
        offsets: Array = np.empty(0)
        narrowest, steady = math.inf, True
        for i, view in itertools.product(others, _VIEWS):
            cuts, width = self._seen_from(i, view)
            if cuts.size:
                beside, _ = self._seen_from(i, view + _SHIFT)
                steady &= bool(np.median(_gaps(cuts, beside)) < width / 4)
                offsets = np.append(offsets, cuts[_gaps(cuts, offsets) > _SAME_CUT * width])
                narrowest = min(narrowest, width / self._axes[i].widths.max())
        return offsets, narrowest, steady


def _gaps(cuts: Array, others: Array) -> Array:
    """Return how far each cut lies from the nearest of some others."""
    return np.abs(cuts[:, None] - others).min(axis=1, initial=math.inf)
