"""What an experiment asks of a continuous control: where it starts and ends, and how fast it may change."""

from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array

# A limit is kept if it is broken by no more than this share of the values, which is round-off.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Ramps:
    """Each array has an entry for each control. A `start` or an `end` that is not fixed is NaN.

    A slope lies between the `least` and the `most`. Knots have the shape (intervals + 1, controls).
    """

    start: Array
    end: Array
    least: Array
    most: Array

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self.least, self.most]).any())

    def pinned(self, knots: Array) -> Array:
        """Return the knots with each fixed value in its place."""
        knots = np.array(knots)
        for row, fixed in ((knots[0], self.start), (knots[-1], self.end)):
            np.copyto(row, fixed, where=~np.isnan(fixed))
        return knots

    def corridor(self, lower: Array, upper: Array, horizon: float) -> tuple[Array, Array]:
        """Return the range of each knot from which all the later ones can keep their bounds."""
        length = horizon / (len(lower) - 1)
        lower, upper = np.array(lower), np.array(upper)
        for k in reversed(range(len(lower) - 1)):
            lower[k] = np.maximum(lower[k], lower[k + 1] - self.most * length)
            upper[k] = np.minimum(upper[k], upper[k + 1] - self.least * length)
        return lower, upper

    def followed(self, knots: Array, lower: Array, upper: Array, horizon: float) -> Array:
        """Return a course that follows some knots as closely as its slopes and its bounds let it."""
        knots = np.clip(knots, lower, upper)
        length = horizon / (len(knots) - 1)
        slack = _ROUND_OFF * np.abs(knots).max(axis=0)
        rises = np.diff(knots, axis=0)
        if ((rises >= self.least * length - slack) & (rises <= self.most * length + slack)).all():
            return knots
        knots = np.clip(knots, *self.corridor(lower, upper, horizon))
        for k in range(1, len(knots)):
            knots[k] = np.clip(
                knots[k], knots[k - 1] + self.least * length, knots[k - 1] + self.most * length
            )
        return np.clip(knots, lower, upper)
