"""Chooses how to widen a box, pad it, or raise a cap, when the mass that they displace matters.

An *excess* is an error over its tolerance.
"""

import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.analyses.solution import Part, Solution, Source
from fpsolver.pde.refinement.estimate import TRUNCATION_SAFETY, in_tolerances
from fpsolver.pde.refinement.history import Correction, Criterion, History
from fpsolver.pde.space.frames import Following

# The error of an end or a cap is left as it is under the first excess. A correction aims at the second.
_ALLOWED, _AIM = 0.1, 0.033
# Real mass is displaced about as far on the next level. Aliasing changes by more than this factor, or in
# sign.
_STEADY_DISPLACEMENT = 2.0
# Aliasing at an open end falls by about these factors over each cell: without noise along the axis, and with
# it.
_FALL_PER_CELL = (1.7, 2.5)
# Up to so many cells are added, until the aliasing is under this share of the last change between levels.
_MOST_CELLS, _SHARE_OF_CHANGE = 10, 0.05
# Aliasing is expected to fall on the next level as it did on the last, but no faster than at the full order.
_FASTEST_FALL = 10.0
# An open end lies about this many deviations from the middle of the law.
_HALF_AXIS = 5.0
# One correction widens an axis by at most this share.
_MOST_WIDENING = 1.0
# One correction raises the cap by this factor. After so many of them, the cap is lifted.
_CAP_GAIN, _MOST_CAP_GAINS = 1.6, 2
# One part is corrected at most so many times. A frame whose box has to keep growing does not suit the law.
_MOST_CORRECTIONS, _MOST_IN_FRAME = 16, 3


def corrections(
    history: History, criterion: Criterion, change: float, *, last: bool
) -> dict[Correction, float]:
    """Return the corrections that the finest level calls for, each with the excess that it is to remove.

    `change` is the excess of the change between the last two levels. The finest level is the `last` if no
    finer one is expected, so that nothing can be left for the spacing to reduce.
    """
    finest = history.levels[-1]
    chosen = {}
    for part in finest.displacements:
        excess = in_tolerances(TRUNCATION_SAFETY * finest.truncation(part), history, criterion)
        if not excess > _ALLOWED:
            continue
        moved = np.array([level.displacements.get(part, 0.0) for level in history.levels[-3:]])
        no_other_way = last and (part.source is Source.CAP or criterion.points)
        if no_other_way or _is_real(moved, finest, criterion, excess > change):
            earlier = sum(each.part == part and each.displaced for each in history.corrections)
            chosen[Correction(part, True, _relief(part, excess, earlier))] = excess
            continue
        if not last:
            excess /= float(np.clip(np.abs(moved[-2]) / np.abs(moved[-1]), 1, _FASTEST_FALL))
        allowed = max(_ALLOWED, _SHARE_OF_CHANGE * change)
        if part.source is Source.BOX and excess > allowed:
            # These cells shrink with the spacing, and so cost less on each level than a wider box would.
            cells = 1 + math.log(excess / allowed, _FALL_PER_CELL[finest.diffusive[part.axis]])
            chosen[Correction(part, False, min(cells, _MOST_CELLS))] = excess
    return chosen


def is_exhausted(part: Part, history: History) -> bool:
    """Return whether a part has been corrected so often that one more correction would not help."""
    most = _MOST_IN_FRAME if isinstance(history.levels[-1].grid.frame, Following) else _MOST_CORRECTIONS
    return sum(each.part == part for each in history.corrections) >= most


def _is_real(moved: Array, finest: Solution, criterion: Criterion, dominant: bool) -> bool:
    """Return whether the displacements of the last levels are those of real mass, and not of aliasing."""
    # An end moves its mass by about a cell each time that the flow crosses the box, at about a cell a step.
    # Aliasing that did all of that would have as much negative mass.
    crossings = max(1, finest.steps.explicit / max(finest.grid.shape))
    if finest.negative_mass * crossings < moved[-1]:
        return True
    before = moved[:-1]
    after = moved[1:]
    steady = (after > before / _STEADY_DISPLACEMENT) & (
        after < before * _STEADY_DISPLACEMENT * criterion.ratio
    )
    return bool(steady.all() and (len(steady) > 1 or dominant))


def _relief(part: Part, excess: float, earlier: int) -> float:
    """Return the amount of a correction for real mass, after so many earlier ones of the same part."""
    if part.source is Source.CAP:
        return _CAP_GAIN if earlier < _MOST_CAP_GAINS else math.inf
    # A normal tail at d deviations falls by the factor g over log(g) / d of them, and an axis is 2d long.
    # Each further widening is twice as bold, since the tail has then proved heavier than that.
    return min(math.log(excess / _AIM) / (2 * _HALF_AXIS**2) * 2**earlier, _MOST_WIDENING)
