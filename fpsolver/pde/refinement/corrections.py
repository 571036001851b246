"""Chooses which ends of a box to move out and how far, and when to raise the cap.

An *excess* is an error over its tolerance.
"""

import math

from fpsolver.pde.analyses.solution import Part, Source
from fpsolver.pde.refinement.estimate import bounds_of, in_tolerances, trial_error
from fpsolver.pde.refinement.history import Correction, Criterion, History
from fpsolver.pde.space.frames import Following

# A correction aims at this excess, and leaves out the parts that have less than this share of the largest.
_AIM = 0.03
_TINY = 1e-300
# A larger excess says only that the value has no digit yet, and so no tolerance either.
_MOST_EXCESS = 1e5
# One correction widens an axis by a share within these limits. The least doubles with each earlier one.
_LEAST_WIDENING, _MOST_WIDENING = 0.05, 0.8
# One correction raises the cap by this factor. After so many of them, the cap is lifted.
_CAP_GAIN, _MOST_CAP_GAINS = 1.6, 2
# One part is corrected at most so many times. A frame whose box has to keep growing does not suit the law.
_MOST_CORRECTIONS, _MOST_IN_FRAME = 16, 2


def corrections(history: History, criterion: Criterion, excess: float) -> tuple[Correction, ...]:
    """Return the corrections that remove the `excess` of the ends and the cap.

    It is shared out by their own trials if they have had them, and else by what they displace.
    """
    own = {part: abs(moved) for part, moved in history.levels[-1].displacements.items()}
    if all((part,) in history.trials for part in own):
        own = {part: in_tolerances(trial_error(history, (part,)), history, criterion) for part in own}
    shares = {part: (error + _TINY) / (max(own.values()) + _TINY) for part, error in own.items()}
    return tuple(
        Correction(part, _relief(part, share * excess, history))
        for part, share in shares.items()
        if share * min(excess, 1) > _AIM
    )


def is_exhausted(part: Part, history: History) -> bool:
    """Return whether a part has been corrected so often that one more correction would not help."""
    most = _MOST_IN_FRAME if isinstance(history.levels[-1].grid.frame, Following) else _MOST_CORRECTIONS
    return _times_corrected(part, history) >= most


def _times_corrected(part: Part, history: History) -> int:
    return sum(each.part == part for each in history.corrections)


def _relief(part: Part, excess: float, history: History) -> float:
    """Return the amount of a correction. An end goes on for as far as its trial suggests."""
    earlier = _times_corrected(part, history)
    if part.source is Source.CAP:
        return _CAP_GAIN if earlier < _MOST_CAP_GAINS else math.inf
    level, relaxed = history.trials[bounds_of(history)]
    axis, wider = (each.grid.axes[part.axis] for each in (level, relaxed))
    ends = [axis.even((each.lower, each.upper)[part.side]) for each in (axis, wider)]
    tried = abs(ends[1] - ends[0]) / (axis.step * axis.points)
    before, after = (abs(each.displacements.get(part, 0)) + _TINY for each in (level, relaxed))
    needed = tried * math.log(min(excess, _MOST_EXCESS) / _AIM) / max(math.log(before / after), _TINY)
    return min(max(_LEAST_WIDENING * 2**earlier, needed), _MOST_WIDENING)
