"""A bound on what is left to gain that holds on a kink, where a model of the curvature says too little."""

from collections import deque
from typing import Any

import numpy as np

from fpsolver.arrays import Array

# So many of the latest points are kept. A minimum on k kinks needs k + 1 of them.
_KEPT = 200


class Bundle:
    """The tangent planes of the cost at the latest points, each of which lies under a convex cost."""

    def __init__(self) -> None:
        self._planes = deque[tuple[Array, float, Array]](maxlen=_KEPT)

    def add(self, point: Array, merit: float, gradient: Array) -> None:
        self._planes.append((point, merit, gradient))

    def bound(self, point: Array, merit: float, free: Any, softness: float) -> tuple[float, Array]:
        """Return how far the cost can fall in the `free` entries, if it curves by 1 / softness at least.

        Any mean of the planes gives such a bound. The best is nearly level, and passes just under the point.
        Its slope is returned too.
        """
        from scipy.optimize import nnls  # slow to import, and rarely needed

        points, merits, gradients = map(np.array, zip(*self._planes, strict=True))
        below = np.abs(merit - merits - np.einsum("ij,ij->i", gradients, point - points))
        slopes = np.sqrt(softness / 2) * gradients[:, free].T
        # Least squares can only weigh the squares of the shares. Each pass corrects that by the last shares.
        shares = np.ones(len(below))
        bounds = []
        for _ in range(3):
            rows = np.vstack([slopes, np.diag(np.sqrt(below / np.maximum(shares, 1 / len(below))))])
            whole = np.full(len(below), np.linalg.norm(rows, axis=0).min() or 1.0)
            shares = nnls(np.vstack([rows, whole]), np.append(np.zeros(len(rows)), whole[0]), maxiter=10**4)[
                0
            ]
            shares /= shares.sum()
            bounds.append((float(below @ shares + np.sum((slopes @ shares) ** 2)), shares @ gradients * free))
        return min(bounds, key=lambda bound: bound[0])
