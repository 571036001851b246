"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from fpsolver.arrays import Array

# The pairs that are kept: badly conditioned problems need many.
# Fewer are kept where they would pass so many numbers.
_MOST_PAIRS, _MOST_NUMBERS = 150, 2e6
# A pair counts if the cosine between its step and its change of gradient is over this.
_LEAST_COSINE = 1e-8


class Curvature:
    """It outlives one minimisation, so what paths have learnt of the cost also serves the grid."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs = []

    def learn(self, step: Array, change: Array) -> None:
        if step @ change > 0:
            self._pairs = [*self._pairs, (step, change)][
                -int(min(_MOST_PAIRS, max(10, _MOST_NUMBERS / step.size))) :
            ]

    def newton(self, gradient: Array, free: Any) -> tuple[Array, float] | None:
        """The step for the `free` variables, and the gain that may be left at most: g H g / 2, where H has
        the least curvature seen so far in each direction that has not been explored. None if no pair is of
        use."""
        if not self._pairs:
            return None
        steps, changes = (np.array(rows)[:, free] for rows in zip(*self._pairs, strict=True))
        lengths, products, sizes = (
            np.einsum("ij,ij->i", a, b) for a, b in ((steps, steps), (steps, changes), (changes, changes))
        )
        useful = products > _LEAST_COSINE * np.sqrt(lengths * sizes)
        if not useful.any():
            return None
        weights = 1 / np.sqrt(products[useful])[:, None]
        steps, changes, g = steps[useful] * weights, changes[useful] * weights, gradient[free]
        overlaps = steps @ changes.T
        known = solve_triangular(overlaps, steps @ g, check_finite=False)
        unexplored, softness = g - known @ changes, (lengths / products)[useful]
        usual = np.sqrt(softness[-1] * (products / sizes)[useful][-1])
        mix = solve_triangular(
            overlaps, known - usual * (changes @ unexplored), trans="T", check_finite=False
        )
        direction = np.zeros_like(gradient)
        direction[free] = -(usual * unexplored + mix @ steps)
        return direction, float(known @ known + softness.max() * (unexplored @ unexplored)) / 2
