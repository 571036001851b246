"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array

# The pairs that are kept: badly conditioned problems need many. Fewer are kept where they would pass so many
# numbers.
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_NUMBERS = 150, 10, 2e6
# A pair counts if the cosine between its step and its change of gradient is over this.
_LEAST_COSINE = 1e-8
# Unexplored directions are scaled by the geometric mean over so many pairs. That takes a tenth fewer
# gradients on grids than the last pair alone does.
_SCALING_PAIRS = 8
# Distrusted pairs that have not led to the minimum in so many steps are misleading, and are dropped.
_ENOUGH_TRUSTED = 25


class Metric(NamedTuple):
    """The curvature that is known beforehand, over the least: a `stiffness`, whose inverse is R^T R.

    A price on a control's slope makes each of its waves stiffer by the square of its frequency.
    """

    stiffness: Array
    root: Array

    @classmethod
    def of(cls, stiffness: Array) -> "Metric":
        return cls(stiffness, np.linalg.inv(np.linalg.cholesky(stiffness)))


class InverseHessian(NamedTuple):
    """H = softness P^T R^T R P + Z^T Z, with P = 1 - Y^T Z. Without a `metric`, R is one.

    The rows of Y are the `changes` of the gradient. Z gives the `weights` by which they explain a gradient,
    and P leaves the rest, which lies in directions that no step has explored.
    """

    weights: Array
    changes: Array
    softness: float
    metric: Metric | None = None

    def _softened(self, unexplored: Array) -> Array:
        return self.metric.root @ unexplored if self.metric else unexplored

    def root(self) -> Array:
        """Return a matrix B with H = B^T B."""
        rest = np.eye(self.weights.shape[1]) - self.changes.T @ self.weights
        return np.vstack([np.sqrt(self.softness) * self._softened(rest), self.weights])

    def times(self, gradient: Array) -> Array:
        known = self.weights @ gradient
        unexplored = self.softness * self._softened(gradient - known @ self.changes)
        unexplored = unexplored @ self.metric.root if self.metric else unexplored
        return unexplored + (known - self.changes @ unexplored) @ self.weights

    def gain(self, gradient: Array) -> float:
        """Return g H g / 2, which is what Newton's step gains."""
        known = self.weights @ gradient
        unexplored = self._softened(gradient - known @ self.changes)
        return float(known @ known + self.softness * (unexplored @ unexplored)) / 2

    def solve_on(self, chosen: Any, right: Array) -> Array:
        """Solve with the block of H that belongs to some entries: directly, or by Woodbury's identity."""
        z, y, softness = self.weights[:, chosen], self.changes[:, chosen], self.softness
        pairs, entries = z.shape
        if self.metric or entries <= 2 * pairs:
            rest: Array = -self.changes.T @ z
            rest[chosen] += np.eye(entries)
            rest = self._softened(rest)
            return np.linalg.solve(softness * rest.T @ rest + z.T @ z, right)
        free = self.changes[:, ~chosen]
        across = z @ y.T - np.eye(pairs)
        core = np.block([[z @ z.T, across], [across.T, -np.eye(pairs) / softness - free @ free.T]])
        both = np.vstack([z, y])
        return (right - np.linalg.solve(core, both @ right) @ both) / softness


class Curvature:
    """Learns the inverse Hessian from pairs of a step s and the change y of the gradient over it.

    `softness` is the inverse of the least curvature that the problem's scales suggest: that of the control's
    own cost. A convex cost of the state only adds to it. A flatter direction that no step has met can hide a
    gap.
    """

    def __init__(self, softness: float, metric: Metric | None = None) -> None:
        self.softness = softness
        self._metric = metric
        self.clear()

    def __bool__(self) -> bool:
        return bool(len(self._softnesses))

    def clear(self) -> None:
        # Each pair is scaled so that s . y = 1. Its softness is then s . s, in the metric.
        self._weights = self._changes = np.empty((0, 0))
        self._softnesses = np.empty(0)
        self._distrusted = 0

    def distrust(self) -> None:
        """Let what has been learnt guide the steps, but no longer say how much is left to gain.

        A few fixed paths make a cost that is far rougher than the true one.
        """
        self._distrusted = len(self._softnesses)

    def forget_distrusted(self) -> None:
        self._forget(self._distrusted)

    def _forget(self, oldest: int) -> None:
        """Drop so many pairs. The weights of the later ones do not depend on them."""
        self._weights, self._changes = self._weights[oldest:], self._changes[oldest:]
        self._softnesses = self._softnesses[oldest:]
        self._distrusted = max(self._distrusted - oldest, 0)

    def learn(self, step: Array, change: Array) -> None:
        product = float(step @ change)
        if not product > _LEAST_COSINE * np.sqrt((step @ step) * (change @ change)):
            return
        step, change = step / np.sqrt(product), change / np.sqrt(product)
        weights, changes = (rows.reshape(-1, len(step)) for rows in (self._weights, self._changes))
        self._weights = np.vstack([weights - np.outer(weights @ change, step), step])
        self._changes = np.vstack([changes, change])
        self._softnesses = np.append(
            self._softnesses, step @ (self._metric.stiffness @ step if self._metric else step)
        )
        kept = int(max(min(_MOST_NUMBERS / step.size, _MOST_PAIRS), _FEWEST_PAIRS))
        self._forget(max(len(self._softnesses) - kept, 0))
        if len(self._softnesses) - self._distrusted == _ENOUGH_TRUSTED:
            self.forget_distrusted()

    def _inverse(self, first: int, size: int, softness: float) -> InverseHessian:
        weights, changes = (rows.reshape(-1, size)[first:] for rows in (self._weights, self._changes))
        return InverseHessian(weights, changes, softness, self._metric)

    def likely(self, size: int, first_softness: float) -> InverseHessian:
        """Return the model that steps are taken by. It has the `first_softness` until something is learnt.

        After that it has the longer of the two scalings of Barzilai and Borwein, since what is unexplored
        tends to be soft.
        """
        recent = self._softnesses[-_SCALING_PAIRS:]
        return self._inverse(0, size, float(np.exp(np.log(recent).mean())) if self else first_softness)

    def wary(self, size: int) -> InverseHessian:
        """Return the model of the trusted pairs, with the least curvature in each unexplored direction."""
        return self._inverse(self._distrusted, size, float(self._softnesses.max(initial=self.softness)))
