"""Means over a partner, among the paths of one block."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.crowds import between
from fpsolver.core.system import System

# Each path meets about so many others at a time, and one more for each so many paths of a large block. Their
# error falls with the size of the block, as that of the block itself does.
PARTNERS, _PATHS_PER_PARTNER = 16, 128


def _shifts(count: int, turn: int) -> list[int]:
    partners = max(count // _PATHS_PER_PARTNER + min(PARTNERS, count // PARTNERS), 1)
    return [1 + (turn * partners + k) % max(count - 1, 1) for k in range(partners)]


def _with_partner(
    system: System, kernels: Sequence[Expr], t: Any, x: Array, weights: Array, shift: int
) -> Array:
    return between(system, kernels, t, x, np.roll(x, shift, axis=-1)) * np.roll(weights, shift, axis=-1)


def over_partners(
    system: System, kernels: Sequence[Expr], t: Any, x: Array, weights: Array, turn: int
) -> Array:
    """Return the mean of each kernel over some partners, for each path. Each `turn` has other partners.

    The paths lie along the last axis of the states x and of their `weights`. A path counts itself, as
    one of the whole block, so that it is never alone.
    """
    count = x.shape[-1]
    shifts = _shifts(count, turn)
    others = sum(_with_partner(system, kernels, t, x, weights, shift) for shift in shifts) / len(shifts)
    own = np.nan_to_num(between(system, kernels, t, x, x), posinf=0, neginf=0) * weights
    return (others * (count - 1) + own) / count


def pair_shares(system: System, kernel: Expr, t: Any, x: Array, weights: Array) -> Array:
    """Return what each path adds to the mean over both members. It scatters as that mean does."""
    count = x.shape[-1]
    shares = np.zeros(weights.shape)
    for shift in (shifts := _shifts(count, 0)):
        terms = _with_partner(system, [kernel], t, x, weights, shift)[0] * weights
        shares += (terms + np.roll(terms, -shift, axis=-1)) / len(shifts)
    return shares - shares.mean(axis=-1, keepdims=True) / 2
