"""Widens a box, pads it, or raises a cap, when the mass that they displace matters."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpsolver.pde.accuracy.outcome import Level, Part, Source
from fpsolver.pde.geometry.candidates import Geometry
from fpsolver.pde.space.frames import Following
from fpsolver.pde.space.grid import Grid

# The error of an end or a cap is left as it is under this share of the tolerance. A cure aims at the second.
_ALLOWED, _AIM = 0.1, 0.033
# Real mass is displaced about as far on the next level. Ripples change by more than this factor, or in sign.
_STEADY_DISPLACEMENT = 2.0
# Ripples at an open end fall by about this factor over each cell: along an axis without noise, and with it.
# Cells are added, so many at most, until their error is under this share of the last change between levels.
_RIPPLE_FALLS, _MOST_CELLS, _RIPPLE_SHARE = (1.7, 2.5), 10, 0.05
# Ripples are expected to fall on the next level as they did on the last, but by no more than the full order
# does.
_FASTEST_FALL = 10.0
# An open end lies about this many deviations from the middle of the law.
_HALF_AXIS = 5.0
# The most that one cure widens an axis by, and what it raises the cap by. After so many gains, the cap is
# lifted.
_MOST_WIDENING, _CAP_GAIN, _MOST_CAP_GAINS = 1.0, 1.6, 2
# A frame whose box has to grow again and again does not suit the law, and is soon given up.
_MOST_CURES, _MOST_CURES_IN_FRAME = 16, 3


class Incurable(Exception):
    """An error did not fall as the geometry grew."""


class Cures:
    """Holds the `geometry` as it has been mended so far. A share is an error over its tolerance."""

    def __init__(self, geometry: Geometry, ratio: float, *, fixed_points: bool) -> None:
        self.geometry, self._ratio, self._fixed_points = geometry, ratio, fixed_points
        self._widenings, self._paddings = Counter[Part](), Counter[Part]()

    def apply(self, part: Part, share: float, change: float, levels: Sequence[Level], *, last: bool) -> float:
        """Cure one end or the cap if it needs it, and return the share that was cured.

        `change` is the share between the last two `levels`. If there is to be no finer one, they are the
        `last`.
        """
        grid, moved = (
            levels[-1].grid,
            np.array([each.outcome.displacements.get(part, 0.0) for each in levels[-3:]]),
        )
        real = share > _ALLOWED and (
            (last and (part.source is Source.CAP or self._fixed_points))
            or self._is_real(moved, levels[-1], share > change)
        )
        if not (real or last):
            share /= float(np.clip(np.abs(moved[-2]) / np.abs(moved[-1]), 1, _FASTEST_FALL))
        allowed = max(_ALLOWED, _RIPPLE_SHARE * change)
        if not (real or (part.source is Source.BOX and share > allowed)):
            return 0.0
        most = _MOST_CURES_IN_FRAME if isinstance(grid.frame, Following) else _MOST_CURES
        if self._widenings[part] + self._paddings[part] >= most:
            raise Incurable
        if real:
            self._relieve(part, share, grid)
        else:
            self._pad(part, share / allowed, grid)
        (self._widenings if real else self._paddings)[part] += 1
        return share

    def _is_real(self, moved: np.ndarray, level: Level, dominant: bool) -> bool:
        """Whether real mass was `moved`, unlike ripples, which change from level to level and have negative
        mass."""
        # An end moves its mass by about a cell each time that the flow crosses the box, which it does at
        # about a cell a step. Ripples that did all of it would have as much negative mass.
        crossings = max(1, level.steps.explicit / max(level.grid.shape))
        if level.outcome.negative_mass * crossings < moved[-1]:
            return True
        before, after = moved[:-1], moved[1:]
        steady = (after > before / _STEADY_DISPLACEMENT) & (
            after < before * _STEADY_DISPLACEMENT * self._ratio
        )
        return bool(steady.all() and (len(steady) > 1 or dominant))

    def _pad(self, part: Part, excess: float, grid: Grid) -> None:
        """Cells that are added for ripples shrink with the spacing, and so cost less on each level."""
        noisy = self.geometry.box.problem.diffusion[part.axis, part.axis] != 0
        fall = _RIPPLE_FALLS[bool(noisy or (grid.frame and grid.frame.coupled))]
        cells = min(1 + math.log(excess, fall), _MOST_CELLS)
        self.geometry = self.geometry.padded(part.axis, part.side, cells, grid)

    def _relieve(self, part: Part, share: float, grid: Grid) -> None:
        if part.source is Source.CAP:
            gain = _CAP_GAIN if self._widenings[part] < _MOST_CAP_GAINS else math.inf
            self.geometry = replace(self.geometry, headroom=self.geometry.headroom * gain)
            return
        # A normal tail at d deviations falls by the factor g over log(g) / d of them, and an axis is 2d long.
        # Each further widening is twice as bold, since the tail has then proved heavier than that.
        normal = math.log(share / _AIM) / (2 * _HALF_AXIS**2)
        widening = min(normal * 2 ** self._widenings[part], _MOST_WIDENING)
        if grid.axes[part.axis].ends[part.side] is self.geometry.axes[part.axis].ends[part.side]:
            self.geometry = self.geometry.widened(part.axis, part.side, widening, grid)
