"""Means and covariances that are gathered block by block."""

from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array

# The tail of each entry is judged from so many of its largest values.
_TAIL = 48


@dataclass(frozen=True)
class Moments:
    """The mean of a vector over `count` paths, and the sum of the outer products of its deviations.

    `largest` has the largest magnitudes of each entry, from the top.
    """

    count: int
    mean: Array
    scatter: Array
    largest: Array

    @classmethod
    def of(cls, rows: Array) -> "Moments":
        with np.errstate(all="ignore"):
            mean = rows.mean(axis=1)
            deviations = rows - mean[:, None]
            return cls(rows.shape[1], mean, deviations @ deviations.T, _largest(np.abs(rows)))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        shift = other.mean - self.mean
        between = np.outer(shift, shift) * self.count * other.count / count
        scatter = self.scatter + other.scatter + between
        largest = _largest(np.hstack([self.largest, other.largest]))
        return Moments(count, self.mean + shift * other.count / count, scatter, largest)

    def standard_errors(self, slopes: Array) -> Array:
        """Return the standard errors of quantities whose derivatives in the mean are these rows."""
        variances = ((slopes @ self.scatter) * slopes).sum(axis=1)
        return np.sqrt(np.abs(variances) / self.count / max(self.count - 1, 1))


def _largest(rows: Array) -> Array:
    return np.sort(rows, axis=1)[:, : -_TAIL - 1 : -1]
