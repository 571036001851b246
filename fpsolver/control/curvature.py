"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fpsolver.arrays import Array, Indices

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


class _Learnt(NamedTuple):
    number: int
    step: Array
    change: Array


class _Pairs(NamedTuple):
    """Steps s and changes of the gradient y in the `free` variables, scaled so that s . y = 1.

    `numbers` say which of all that were learnt they are. `overlaps` is the upper triangle of S Y^T.
    """

    free: Any
    numbers: Indices
    steps: Array
    changes: Array
    overlaps: Array

    @classmethod
    def none(cls, free: Any) -> "_Pairs":
        rows = np.empty((0, free.sum()))
        return cls(free, np.empty(0, int), rows, rows, np.empty((0, 0)))

    def since(self, number: int) -> "_Pairs":
        kept = slice(np.searchsorted(self.numbers, number), None)
        return _Pairs(
            self.free, self.numbers[kept], self.steps[kept], self.changes[kept], self.overlaps[kept, kept]
        )

    def extended(self, learnt: list[_Learnt]) -> "_Pairs":
        """Return the pairs with those of the `learnt` added that are newer than its own, and of use."""
        new = [pair for pair in learnt if pair.number > self.numbers[-1]] if len(self.numbers) else learnt
        if not new:
            return self
        numbers, steps, changes = map(np.array, zip(*new, strict=True))
        steps = steps[:, self.free]
        changes = changes[:, self.free]
        products = np.einsum("ij,ij->i", steps, changes)
        useful = products > _LEAST_COSINE * np.linalg.norm(steps, axis=1) * np.linalg.norm(changes, axis=1)
        weights = 1 / np.sqrt(products[useful])[:, None]
        old = len(self.numbers)
        steps = np.vstack([self.steps, steps[useful] * weights])
        changes = np.vstack([self.changes, changes[useful] * weights])
        overlaps = np.zeros((len(steps), len(steps)))
        overlaps[:old, :old], overlaps[:, old:] = self.overlaps, steps @ changes[old:].T
        return _Pairs(self.free, np.append(self.numbers, numbers[useful]), steps, changes, overlaps)

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """Return the weights of the changes in the gradient, and the rest that they do not explain."""
        if not len(self.steps):
            return np.empty(0), gradient
        known = solve_triangular(self.overlaps, self.steps @ gradient, check_finite=False)
        return known, gradient - known @ self.changes


class Curvature:
    """Learns the inverse Hessian from pairs of a step and the change of the gradient over it.

    `softness` is the inverse of the least curvature that the problem's scales suggest: that of the control's
    own cost. A convex cost of the state only adds to it. A flatter direction that no step has met can hide a
    gap.
    """

    def __init__(self, softness: float) -> None:
        self._softness = softness
        self._learnt = list[_Learnt]()
        self._count = 0
        self._first_trusted = 0
        self._pairs = _Pairs.none(np.empty(0, bool))  # kept while the same variables are free

    def __bool__(self) -> bool:
        return bool(self._learnt)

    def clear(self) -> None:
        self._learnt = []
        self._first_trusted = self._count

    def distrust(self) -> None:
        """Let what has been learnt guide the steps, but no longer say how much is left to gain.

        A few fixed paths make a cost that is far rougher than the true one.
        """
        self._first_trusted = self._count

    def forget_distrusted(self) -> None:
        self._learnt = [pair for pair in self._learnt if pair.number >= self._first_trusted]

    def learn(self, step: Array, change: Array) -> None:
        if step @ change > 0:
            self._learnt = [*self._learnt, _Learnt(self._count, step, change)]
            self._count = self._count + 1
            kept = int(np.clip(_MOST_NUMBERS / step.size, _FEWEST_PAIRS, _MOST_PAIRS))
            self._learnt = self._learnt[-kept:]
            if self._count - self._first_trusted == _ENOUGH_TRUSTED:
                self.forget_distrusted()

    @property
    def softness(self) -> float:
        """The inverse of the least curvature that the last step has reckoned with."""
        return float(np.einsum("ij,ij->i", self._pairs.steps, self._pairs.steps).max(initial=self._softness))

    def newton(self, gradient: Array, free: Any) -> tuple[Array | None, float]:
        """Return the step for the `free` variables, if any pair is of use; and the gain that may be left.

        That is g H g / 2, where H has the least curvature in each direction that has not been explored.
        """
        pairs = self._pairs if np.array_equal(free, self._pairs.free) else _Pairs.none(free)
        self._pairs = pairs = pairs.since(self._count - len(self._learnt)).extended(self._learnt)
        trusted = pairs.since(self._first_trusted)
        parts = pairs.split(gradient[free])
        known, unexplored = parts if len(trusted.steps) == len(pairs.steps) else trusted.split(gradient[free])
        softnesses = np.einsum("ij,ij->i", pairs.steps, pairs.steps)
        gap = float(known @ known + softnesses.max(initial=self._softness) * (unexplored @ unexplored)) / 2
        if not len(pairs.steps):
            return None, gap
        # The longer of the two scalings of Barzilai and Borwein, since what is unexplored tends to be soft.
        (known, unexplored) = parts
        usual = np.exp(np.log(softnesses[-_SCALING_PAIRS:]).mean())
        mix = solve_triangular(
            pairs.overlaps, known - usual * (pairs.changes @ unexplored), trans="T", check_finite=False
        )
        direction = np.zeros_like(gradient)
        direction[free] = -(usual * unexplored + mix @ pairs.steps)
        return direction, gap
