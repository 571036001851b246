"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fpsolver.arrays import Array

# The pairs that are kept: badly conditioned problems need many. Fewer are kept where they would pass so many
# numbers.
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_NUMBERS = 150, 10, 2e6
# A pair counts if the cosine between its step and its change of gradient is over this.
_LEAST_COSINE = 1e-8
# Distrusted pairs that have not led to the minimum in so many steps are misleading, and are dropped.
_ENOUGH_TRUSTED = 25


class _Pairs(NamedTuple):
    """Steps s and changes of the gradient y, scaled so that s . y = 1."""

    steps: Array
    changes: Array

    @classmethod
    def of(cls, pairs: list[tuple[Array, Array]], free: Any) -> "_Pairs":
        steps, changes = np.reshape(pairs, (len(pairs), 2, len(free))).swapaxes(0, 1)[..., free]
        products = np.einsum("ij,ij->i", steps, changes)
        useful = products > _LEAST_COSINE * np.linalg.norm(steps, axis=1) * np.linalg.norm(changes, axis=1)
        weights = 1 / np.sqrt(products[useful])[:, None]
        return cls(steps[useful] * weights, changes[useful] * weights)

    def split(self, gradient: Array) -> tuple[Array, Array, Array]:
        """The weights of the changes in the gradient, the rest that they do not explain, and S Y^T."""
        overlaps = self.steps @ self.changes.T
        known = (
            solve_triangular(overlaps, self.steps @ gradient, check_finite=False)
            if len(overlaps)
            else np.empty(0)
        )
        return known, gradient - known @ self.changes, overlaps


class Curvature:
    """`softness` is the inverse of the least curvature that the problem's scales suggest: that of the
    control's own cost. A convex cost of the state only adds to it.
    A flatter direction that no step has met can hide a gap.
    """

    def __init__(self, softness: float) -> None:
        self._softness, self._pairs, self._trusted = softness, list[tuple[Array, Array]](), 0

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs, self._trusted = [], 0

    def distrust(self) -> None:
        """What has been learnt so far may still guide the steps, but no longer says how much is left to gain.

        A few fixed paths make a cost that is far rougher than the true one.
        """
        self._trusted = 0

    def learn(self, step: Array, change: Array) -> None:
        if step @ change > 0:
            kept = int(np.clip(_MOST_NUMBERS / step.size, _FEWEST_PAIRS, _MOST_PAIRS))
            self._pairs, self._trusted = [*self._pairs, (step, change)][-kept:], min(self._trusted + 1, kept)
            self._pairs = self._pairs[-self._trusted :] if self._trusted >= _ENOUGH_TRUSTED else self._pairs

    def newton(self, gradient: Array, free: Any) -> tuple[Array | None, float]:
        """The step for the `free` variables, if any pair is of use; and the gain that may be left.

        That is g H g / 2, where H has the least curvature in each direction that has not been explored.
        """
        pairs, g = _Pairs.of(self._pairs, free), gradient[free]
        parts = pairs.split(g)
        trusted = (
            pairs
            if self._trusted == len(self._pairs)
            else _Pairs.of(self._pairs[len(self._pairs) - self._trusted :], free)
        )
        known, unexplored, _ = parts if trusted is pairs else trusted.split(g)
        softest = np.einsum("ij,ij->i", pairs.steps, pairs.steps).max(initial=self._softness)
        gap = float(known @ known + softest * (unexplored @ unexplored)) / 2
        if not len(pairs.steps):
            return None, gap
        # The longer of the two scalings of Barzilai and Borwein, since what is unexplored tends to be soft.
        (known, unexplored, overlaps), usual = parts, pairs.steps[-1] @ pairs.steps[-1]
        mix = solve_triangular(
            overlaps, known - usual * (pairs.changes @ unexplored), trans="T", check_finite=False
        )
        direction = np.zeros_like(gradient)
        direction[free] = -(usual * unexplored + mix @ pairs.steps)
        return direction, gap
