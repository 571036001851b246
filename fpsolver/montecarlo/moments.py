"""Means and covariances that are gathered block by block."""

from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array


@dataclass(frozen=True)
class Moments:
    """The mean of a vector over `count` paths, and the sum of the outer products of its deviations."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array) -> "Moments":
        with np.errstate(all="ignore"):
            mean = rows.mean(axis=1)
            deviations = rows - mean[:, None]
            return cls(rows.shape[1], mean, deviations @ deviations.T)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        shift = other.mean - self.mean
        between = np.outer(shift, shift) * self.count * other.count / count
        return Moments(count, self.mean + shift * other.count / count, self.scatter + other.scatter + between)

    def standard_errors(self, slopes: Array) -> Array:
        """Return the standard errors of quantities whose derivatives in the mean are these rows."""
        variances = ((slopes @ self.scatter) * slopes).sum(axis=1)
        return np.sqrt(np.abs(variances) / self.count / max(self.count - 1, 1))
