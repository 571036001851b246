"""The common elementary functions and normal numbers as plain arithmetic.

A call to the C library keeps a loop over points from vectorising, and NumPy's own normal numbers take
longer than all the rest of a time step.
"""

import functools
import math
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.compiled.linking import Vector, linked
from fpsolver.runtime.jit import IN_ORDER, helper, widest_vectors

# Taylor series in the square of the argument, highest power first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_ATANH = tuple(1 / (2 * k + 1) for k in range(10, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, 2, -1))
_PI_LOW = math.sin(math.pi)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_TWO = math.log(2)
# What a float drops of log 2.
_LOG_TWO_LOW = 2.3190468138462996e-17
# exp has overflowed or underflowed well before this.
_EXP_RANGE = 800.0
_SMALLEST_NORMAL = 2.0**-1022


@helper
def _horner(c: Any, z: float) -> float:
    high = ((((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]) * z + c[5]
    return ((((high * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]) * z + c[10]


@helper
def _half_turns(x: float) -> tuple[float, float]:
    """Return x less the nearest multiple of pi, and -1 if that multiple is odd."""
    k = np.rint(x * (1 / math.pi))
    return x - k * math.pi - k * _PI_LOW, 1 - 2 * (k - 2 * np.floor(k / 2))


@helper
def sine(x: float) -> float:
    rest, sign = _half_turns(x)
    return sign * rest * _horner(_SINE, rest * rest)


@helper
def cosine(x: float) -> float:
    rest, sign = _half_turns(x)
    return sign * _horner(_COSINE, rest * rest)


@helper
def logarithm(x: float) -> float:
    tiny = x < _SMALLEST_NORMAL
    bits = np.float64(x * 2.0**54 if tiny else x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)
    value = (np.int32(power) - (54.0 if tiny else 0.0)) * _LOG_TWO + 2 * s * _horner(_ATANH, s * s)
    return value if (x > 0) & (x < math.inf) else -math.inf if x == 0 else x if x > 0 else math.nan


@helper
def _power_of_two(k: float) -> float:
    """Return 2^k for a whole k from -1022 to 1023. Adding 2^52 moves k into the last bits."""
    return np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)


@helper
def _doublings(x: float) -> tuple[float, float]:
    """Return k and q, such that exp(x) = 2^k (1 + q)."""
    k = np.rint(x * (1 / _LOG_TWO))
    rest = x - k * _LOG_TWO - k * _LOG_TWO_LOW
    return k, rest + rest * rest * (0.5 + rest * _horner(_EXPONENTIAL, rest))


@helper
def exponential(x: float) -> float:
    k, q = _doublings(_EXP_RANGE if x > _EXP_RANGE else -_EXP_RANGE if x < -_EXP_RANGE else x)
    half = np.floor(k / 2)
    return (1 + q) * _power_of_two(half) * _power_of_two(k - half)


@helper
def hyperbolic_tangent(x: float) -> float:
    k, q = _doublings(_EXP_RANGE / 2 if abs(x) > _EXP_RANGE / 4 else 2 * abs(x))
    growth = _power_of_two(k) * q + (_power_of_two(k) - 1)
    return math.copysign(growth / (growth + 2), x)


@functools.partial(linked, fastmath=IN_ORDER["fastmath"])
def _box_muller(first: Vector, second: Vector) -> None:
    widest_vectors()
    for i in range(len(first)):
        radius = math.sqrt(-2 * logarithm(1 - first[i]))
        angle = math.tau * second[i]
        first[i], second[i] = radius * cosine(angle), radius * sine(angle)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    numbers = rng.random((2, (count + 1) // 2))
    _box_muller(*numbers)
    return numbers.ravel()[:count].reshape(shape)
