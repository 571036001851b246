"""Sine, cosine, logarithm and normal numbers as plain arithmetic.

A call to the C library keeps a loop over paths from vectorising, and NumPy's own normal numbers take
longer than all the rest of a time step.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from fpsolver.arrays import Array
from fpsolver.jit import OPTIONS, kernel, widest_vectors

# The order of the operations matters here, so only multiply-adds may be fused.
IN_ORDER: dict[str, Any] = {"fastmath": {"contract"}}
inline = numba.njit(forceinline=True, **OPTIONS | IN_ORDER)

# Taylor series in the square of the argument, highest power first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_ATANH = tuple(1 / (2 * k + 1) for k in range(10, -1, -1))
_PI_LOW = math.sin(math.pi)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_TWO = math.log(2)


@inline
def _horner(c: Any, z: float) -> float:
    high = ((((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]) * z + c[5]
    return ((((high * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]) * z + c[10]


@inline
def _half_turns(x: float) -> tuple[float, float]:
    """x less the nearest multiple of pi, and -1 if that is an odd one."""
    k = np.rint(x * (1 / math.pi))
    return x - k * math.pi - k * _PI_LOW, 1 - 2 * (k - 2 * np.floor(k / 2))


@inline
def sine(x: float) -> float:
    rest, sign = _half_turns(x)
    return sign * rest * _horner(_SINE, rest * rest)


@inline
def cosine(x: float) -> float:
    rest, sign = _half_turns(x)
    return sign * _horner(_COSINE, rest * rest)


@inline
def logarithm(x: float) -> float:
    """Of a positive, normal float."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)
    return power * _LOG_TWO + 2 * s * _horner(_ATANH, s * s)


@functools.partial(kernel, fastmath=IN_ORDER["fastmath"])
def _box_muller(first: Array, second: Array) -> None:
    widest_vectors()
    for i in range(len(first)):
        radius, angle = math.sqrt(-2 * logarithm(1 - first[i])), math.tau * second[i]
        first[i], second[i] = radius * cosine(angle), radius * sine(angle)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    numbers = rng.random((2, (count + 1) // 2))
    _box_muller(*numbers)
    return numbers.ravel()[:count].reshape(shape)
