"""The array types that signatures use, and arrays that suit the kernels."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
LANES = 8


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, because a vector load across two lines costs double."""
    count = math.prod(shape)
    spare = np.zeros(count + LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) // 8 % LANES
    return spare[start : start + count].reshape(shape)


def evenly(last: int, count: int) -> Indices:
    """Return up to so many whole numbers, evenly spread from 0 to `last`."""
    return np.unique(np.linspace(0, last, count).round().astype(int))


def largest(numbers: Array) -> float:
    """Return the largest magnitude, or nan if there is one. On a few numbers this is quicker than `max`."""
    sizes = np.abs(numbers).ravel()
    return float(sizes[sizes.argmax()])
