"""Steps towards a fixed point x = g(x), from the residuals g(x) - x alone."""

import numpy as np

from fpsolver.arrays import Array

# A change of the residual teaches nothing if all but this share of it has been seen.
_DEPENDENT = 1e-6


class Secants:
    """Broyden's second method. Within one problem it keeps every secant exact, as Anderson's method does.

    What it has learnt of one problem speeds up a similar one. It remembers at most so many `changes`, and
    without any it goes a `share` of the way to g(x).
    """

    def __init__(self, size: int, changes: int, share: float = 1.0) -> None:
        self._share = share
        self._moves, self._directions = np.zeros((2, changes, size))
        self._known = self._older = 0
        self._last: tuple[Array, Array] | None = None

    def begin(self, *, afresh: bool = False) -> None:
        """Turn to another problem."""
        self._known = self._older = 0 if afresh or 2 * self._known > len(self._moves) else self._known
        self._last = None

    def step(self, x: Array, residual: Array) -> Array:
        """Return the change of x that should remove a residual."""
        if self._last:
            self._learn(x - self._last[0], residual - self._last[1])
        self._last = x, residual
        return self._undoing(residual)

    def _undoing(self, residual: Array) -> Array:
        known = slice(self._known)
        return self._share * residual + (self._directions[known] @ residual) @ self._moves[known]

    def _learn(self, moved: Array, change: Array) -> None:
        if self._known == len(self._moves):
            self._known = self._older = 0
        seen = self._directions[self._older : self._known]
        new: Array = change - (seen @ change) @ seen
        if not (square := float(new @ new)) > _DEPENDENT**2 * float(change @ change):
            new, square, self._older = change, float(change @ change), self._known
        if square > 0:
            length = square**0.5
            self._moves[self._known] = -(moved + self._undoing(change)) / length
            self._directions[self._known] = new / length
            self._known += 1
