"""How the ledger has responded to changes of its prices, and the step of Newton's method that follows.

The best policy for the prices y has the ledger z(y). Over such ledgers, the slope of the merit M is the
*residual* r = M'(z) - y, whatever M is, and a change of y towards r lowers M. The response is a gradient, so
-dy . dz is an inner product. It has the units of the cost, and so no part of a ledger needs a scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array

# An older response counts if this share of its square is new beside the later ones.
_NEW = 1e-3
# The bend along a response counts as at least this share of its square, which is the bend of a linear cost.
_FLATTEST = 0.02


class Visit(NamedTuple):
    """Some prices, the ledger that they led to, and the residual there. All are flat."""

    prices: Array
    ledger: Array
    residual: Array


class Response(NamedTuple):
    before: Visit
    after: Visit

    @property
    def change(self) -> Visit:
        return Visit(*(new - old for old, new in zip(self.before, self.after, strict=True)))

    @property
    def square(self) -> float:
        return float((self.after.prices - self.before.prices) @ (self.before.ledger - self.after.ledger))


class NewtonStep(NamedTuple):
    """A change of the prices, in two parts: `within` the known responses, and `beyond` them.

    The second part is the share `length` of what the first leaves of the residual.
    """

    within: Array
    beyond: Array
    length: float


def _orthonormal(overlaps: Array) -> Array:
    """Return the mixtures of some responses that are orthonormal, by rows. The earlier are trusted more."""
    rows: list[Array] = []
    for k, row in enumerate(np.eye(len(overlaps))):
        row = row - sum((row @ overlaps @ other) * other for other in rows)
        if (left := row @ overlaps @ row) > _NEW * overlaps[k, k] > 0:
            rows.append(row / np.sqrt(left))
    return np.reshape(rows, (-1, len(overlaps)))


def newton_step(responses: Sequence[Response], residual: Array, length: float) -> NewtonStep:
    """Return the step against a residual, given the latest responses first. Without any, it has a `length`.

    Where the merit bends down, the step still goes downhill, so that it ends at no maximum.
    """
    if not responses:
        return NewtonStep(0 * residual, length * residual, length)
    prices, ledgers, residuals = map(np.array, zip(*(each.change for each in responses), strict=True))
    overlaps, bends = -ledgers @ prices.T, ledgers @ residuals.T
    mixtures = _orthonormal((overlaps + overlaps.T) / 2)
    sizes, directions = np.linalg.eigh(mixtures @ (bends + bends.T) @ mixtures.T / 2)
    directions = directions.T @ mixtures
    downhill = -directions @ (ledgers @ residual)
    lengths = downhill / np.maximum(np.abs(sizes), _FLATTEST)
    left = residual + lengths @ directions @ residuals
    left += (mixtures @ (ledgers @ left)) @ mixtures @ prices
    # Beyond the responses, the merit is taken to bend as much as it does along any of them.
    length = 1 / max((bends.diagonal() / overlaps.diagonal()).max(), 1)
    return NewtonStep(lengths @ directions @ prices, length * left, length)
