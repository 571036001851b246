"""How wide a cloud is and how far its tails go, in whatever coordinates it is given."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fpsolver.arrays import Array

# The shares of a normal law below -2, -1, 0, 1 and 2 standard deviations.
_LEVELS = np.array([0.0228, 0.1587, 0.5, 0.8413, 0.9772])
MEDIAN = 2
# The outermost 1/16, 1/64, 1/256 and 1/512 of a normal law lie this many deviations out, on average.
_TAIL_SHARES, _TAIL_SCORES = (16, 64, 256, 512), (1.97, 2.51, 2.97, 3.18)
# The slope of the far tail rests on few particles, and gets this margin.
_FAR_SLOPE_MARGIN = 1.5
# The slope from the gaps is that at two deviations. A lognormal tail is about this much longer at three.
_GAP_SLOPE_MARGIN = 2.5
# A box holds all but this share of the tolerance, as a normal tail; tolerances count within this range.
_TAIL_SHARE_OF_TOLERANCE, _TOLERANCE_RANGE = 0.02, (1e-12, 1e-2)
OUTWARD = np.array([-1, 1])


def deviations_for(rtol: float) -> float:
    return math.sqrt(-2 * math.log(_TAIL_SHARE_OF_TOLERANCE * float(np.clip(rtol, *_TOLERANCE_RANGE))))


@functools.cache
def _gap_weights(particles: int) -> Array:
    ranks = range(1, particles // _TAIL_SHARES[0] + 1)
    return np.array([-rank * NormalDist().inv_cdf(rank / particles) for rank in ranks])


def _slope_by_gaps(inward: Array) -> float:
    """Return the length of one deviation of a tail, from particles that are sorted from its end inward.

    In a normal tail, the k-th gap from the end, at z deviations, is exponential with the mean sigma / (k z)
    (Renyi). The median over k takes no notice of the one gap to the particles in another well.
    """
    weights = _gap_weights(inward.shape[1])
    gaps = np.abs(np.diff(inward[:, : len(weights) + 1])) * weights
    return float(np.median(gaps, axis=1).max()) / math.log(2)


@dataclass(frozen=True, eq=False)
class Spread:
    """The spread of a cloud along one coordinate.

    quantiles:  shape (times, 5), at the levels that a normal law has at -2 to 2 deviations
    tails:      shape (4, 2): the farthest down and up that the mean of each outermost share was at any time
    extremes:   the same for single particles
    slopes:     the longest that one deviation of each tail was, judged by the gaps between its particles
    """

    quantiles: Array
    tails: Array
    extremes: Array
    slopes: Array

    @classmethod
    def of(cls, clouds: Array) -> "Spread":
        """Return the spread of clouds with the shape (times, particles)."""
        ordered = np.sort(clouds)
        size = clouds.shape[1]
        tails = [
            (ordered[:, : size // share].mean(axis=1).min(), ordered[:, -size // share :].mean(axis=1).max())
            for share in _TAIL_SHARES
        ]
        extremes = np.array([ordered[:, 0].min(), ordered[:, -1].max()])
        slopes = np.array([_slope_by_gaps(ordered), _slope_by_gaps(ordered[:, ::-1])])
        return cls(ordered[:, (_LEVELS * size).astype(int)], np.array(tails), extremes, slopes)

    @property
    def core(self) -> Array:
        """The ends at about three deviations."""
        return self.tails[2]

    @property
    def bulk(self) -> float:
        """The extent of all that was within one deviation of the median."""
        return float(np.ptp(self.quantiles[:, MEDIAN - 1 : MEDIAN + 2]))

    @property
    def spreads(self) -> bool:
        """Whether the state has any width. One that stays a point needs no spacing to resolve it."""
        return bool(np.ptp(self.quantiles, axis=1).any())

    def reach(self, deviations: float) -> Array:
        """Return where the tails would be at so many deviations, if they went on as those of a normal law do.

        A few particles in another well look like a long tail, so the far tail and the gaps limit its slope.
        """
        near, far = (
            np.abs(self.tails[k + 2] - self.tails[k]) / (_TAIL_SCORES[k + 2] - _TAIL_SCORES[k])
            for k in (0, 1)
        )
        slope = np.min([near, _FAR_SLOPE_MARGIN * far, _GAP_SLOPE_MARGIN * self.slopes], axis=0)
        beyond_core = np.maximum(
            (deviations - _TAIL_SCORES[2]) * slope, np.abs(self.extremes - self.core) + slope / 2
        )
        return self.core + OUTWARD * beyond_core
