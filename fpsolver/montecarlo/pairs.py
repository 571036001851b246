"""Means over a partner, among the paths of one block."""

from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.crowds import between
from fpsolver.core.system import System

# Each path meets about so many others at a time, and one more for each so many paths of a large block. Their
# error falls with the size of the block, as that of the block itself does.
PARTNERS, _PATHS_PER_PARTNER = 8, 512


def shifts(count: int, turn: int = 0) -> list[int]:
    """Return how many places away the partners of each of so many paths lie. Each `turn` has other ones."""
    partners = max(count // _PATHS_PER_PARTNER + min(PARTNERS, count // PARTNERS), 1)
    return [1 + (turn * partners + k) % max(count - 1, 1) for k in range(partners)]


def pair_shares(system: System, kernel: Expr, t: Any, x: Array, weights: Array) -> Array:
    """Return what each path adds to the mean over both members. It scatters as that mean does.

    The paths lie along the last axis of the states x and of their `weights`.
    """
    shares = np.zeros(weights.shape)
    for shift in (chosen := shifts(x.shape[-1])):
        terms = between(system, [kernel], t, x, np.roll(x, shift, axis=-1))[0]
        terms *= weights * np.roll(weights, shift, axis=-1)
        shares += (terms + np.roll(terms, -shift, axis=-1)) / len(chosen)
    return shares - shares.mean(axis=-1, keepdims=True) / 2
