"""Very many steps on a small grid, by squaring the matrix of one step."""

import math

import numpy as np

from fpsolver.arrays import Array

MOST_NODES = 1500
# Products of smaller entries would be subnormal numbers, which are a hundred times slower.
_NEGLIGIBLE = 1e-150


def squaring_work(nodes: int, steps: int) -> float:
    return math.log2(steps) * nodes**3 / 8


def powered(step: Array, steps: int, vectors: Array) -> tuple[Array, Array]:
    """step^steps @ vectors, and the sum of step^j @ vectors over all the j before that."""
    total, partial = np.zeros_like(vectors), vectors
    # After k rounds, `step` is the 2^k-th power and `partial` the sum of the first 2^k terms.
    while True:
        if steps % 2:
            total, vectors = partial + step @ total, step @ vectors
        if not (steps := steps // 2):
            return vectors, total
        partial, step = partial + step @ partial, step @ step
        step[np.abs(step) < _NEGLIGIBLE] = 0
