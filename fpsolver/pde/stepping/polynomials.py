"""Polynomials that stand for exp(h L): RK4, a Chebyshev series where diffusion is stiff, and an implicit
rule.

Each fills a `table` with a row (seed, gain, keep, older) for each stage of the recurrence

    v[s + 1] = seed v[0] + gain L v[s] + keep v[s] + older v[s - 1],

which covers both Horner's and Clenshaw's. The last row is always (1, h, 0, 0), so that the last v is the mean
over the step, and a step moves exactly the mass that L moves. They return their number of stages.
"""

import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.runtime.jit import routine

TIME_ORDER = RK4_STAGES = 4
# The series is cut where its terms fall below round-off.
_SERIES_TAIL = 1e-15
# Round-off grows as the exponential of how far the series must reach into the right half-plane.
_MOST_ABSCISSA = 3.0
# The series for a spectrum of width w has about this times sqrt(w) terms, plus a few, and its Bessel
# functions have fallen by exp(-144) at the larger multiple.
_TERMS_PER_ROOT, _SPARE_TERMS, _NEGLIGIBLE_PER_ROOT = 7.5, 10, 12

# Norsett's restricted approximation: the Taylor polynomial of exp(z) in w = z / (1 - gamma z). With 1/gamma
# the fourth root of the Laguerre polynomial of degree 8, it is of order 8 and L-stable (Hairer and Wanner,
# Solving Ordinary Differential Equations II, section IV.6).
IMPLICIT_STAGES = 8
GAMMA = float(1 / np.polynomial.laguerre.lagroots([0] * IMPLICIT_STAGES + [1]).real[3])
_TAYLOR_IN_W = [
    sum(math.comb(k - 1, j - 1) * (-GAMMA) ** (k - j) / math.factorial(j) for j in range(1, k + 1))
    for k in range(1, IMPLICIT_STAGES + 1)
]
_IMPLICIT_GAINS = tuple((np.array(_TAYLOR_IN_W) / [1, *_TAYLOR_IN_W[:-1]])[::-1].tolist())


def table_rows(most_stages: int) -> int:
    """Return the rows that hold the longest series, and the Bessel functions that it is made from."""
    return 2 * most_stages + 5 * _SPARE_TERMS


@routine
def runge_kutta(table: Array, h: float) -> int:
    for s in range(RK4_STAGES):
        table[s, 0], table[s, 1], table[s, 2], table[s, 3] = 1.0, h / (RK4_STAGES - s), 0.0, 0.0
    return RK4_STAGES


@routine
def implicit(table: Array, h: float) -> int:
    """Fill the table for an implicit step. It is applied with L (1 - gamma h L)^-1 in the place of L."""
    for s in range(IMPLICIT_STAGES):
        table[s, 0], table[s, 1], table[s, 2], table[s, 3] = 1.0, h * _IMPLICIT_GAINS[s], 0.0, 0.0
    return IMPLICIT_STAGES


@routine
def series_steps(duration: float, decay: float, abscissa: float, most_stages: int) -> tuple[float, float]:
    """Return the fewest steps of the series, and about how many stages they take in all.

    The spectrum lies in the ellipse with foci 0 and -decay whose rightmost point is the spectral bound
    `abscissa`.
    """
    longest = duration * decay * (_TERMS_PER_ROOT / (most_stages - _SPARE_TERMS)) ** 2
    steps = np.ceil(max(duration * abscissa / _MOST_ABSCISSA, longest, 1.0))
    return steps, steps * (_TERMS_PER_ROOT * math.sqrt(duration * decay / steps) + _SPARE_TERMS)


@routine
def _bessel_terms(terms: Array, width: float, abscissa: float) -> int:
    """Fill in 2 exp(-width/2) I_k(width/2) by Miller's backward recurrence, and return the last k that
    matters.
    """
    count = int(_NEGLIGIBLE_PER_ROOT * math.sqrt(width)) + 4 * _SPARE_TERMS
    ratio = 0.0
    for k in range(count - 1, 0, -1):
        terms[k] = ratio = 1 / (4 * k / width + ratio)
    terms[0] = 1.0
    total = 0.5
    for k in range(1, count):
        terms[k] *= terms[k - 1]
        total += terms[k]
    degree = RK4_STAGES
    growth = math.exp(math.acosh(1 + 2 * abscissa / width))
    size = 1.0
    for k in range(count):
        terms[k] /= total
        degree = max(degree, k) if terms[k] * size > _SERIES_TAIL else degree
        size *= growth
    return degree


@routine
def chebyshev(table: Array, h: float, decay: float, abscissa: float) -> int:
    """Fill the table with exp(z) = 1 + z g(z), where g is the series of (exp(z) - 1)/z on [-h decay, 0]."""
    width = max(h * decay, 1.0)
    terms = table[:, 3]
    series = table[:, 0]
    degree = _bessel_terms(terms, width, h * abscissa)
    # (T_k(w) - 1)/(w - 1) = k + 2 sum_j (k - j) T_j(w): sums of positive terms keep the tail's digits.
    once = twice = total = 0.0
    for s in range(degree):
        once += terms[degree - s]
        twice += once
        series[s] = twice / 2 if s == degree - 1 else twice
        total += series[s]
    lead = series[0] / total
    gain = 4 * h / width
    for s in range(degree - 1):
        half = 0.5 if s == degree - 2 else 1.0
        table[s, 0], table[s, 1], table[s, 2], table[s, 3] = (
            series[s + 1] / total,
            gain * half,
            2 * half,
            -1.0,
        )
    # The recurrence starts from lead v[0], which the first two rows take from v[0] itself.
    table[0, 0], table[0, 1], table[0, 2], table[0, 3] = table[0, 0] + 2 * lead, gain * lead, 0.0, 0.0
    table[1, 0], table[1, 3] = table[1, 0] - lead, 0.0
    table[degree - 1, 0], table[degree - 1, 1], table[degree - 1, 2], table[degree - 1, 3] = 1.0, h, 0.0, 0.0
    return degree
