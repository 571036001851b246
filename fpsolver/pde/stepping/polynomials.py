"""Polynomials that stand for exp(duration L): RK4, or a Chebyshev series where diffusion is stiff."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array

TIME_ORDER = 4
_RK4 = np.array([[1, 1 / 4, 0, 0], [1, 1 / 3, 0, 0], [1, 1 / 2, 0, 0], [1, 1, 0, 0]])
_SERIES_TAIL = 1e-15
# Round-off grows as the exponential of how far the series must reach into the right half-plane.
_MOST_OVERHANG = 3.0


class Stepping(NamedTuple):
    """`steps` applications of the recurrence in `table` (see `kernels`)."""

    table: Array
    steps: int

    @property
    def stages(self) -> int:
        return len(self.table) * self.steps


@functools.lru_cache(maxsize=256)
def runge_kutta(duration: float, steps: int) -> Stepping:
    table = _RK4.copy()
    table[:, 1] *= duration / steps
    return Stepping(table, steps)


def series_steps(duration: float, decay: float, overhang: float, most_stages: int) -> tuple[int, float]:
    """The fewest steps of the series, and about how many stages they take in all.

    The spectrum lies in the ellipse with foci 0 and -decay that reaches `overhang` to the right.
    """
    steps = math.ceil(max(duration * overhang / _MOST_OVERHANG, duration * decay * (8 / most_stages) ** 2, 1))
    return steps, steps * (7.5 * math.sqrt(duration * decay / steps) + 10)


def chebyshev(duration: float, steps: int, decay: float, overhang: float) -> Stepping:
    step = duration / steps
    # Both are rounded up to a few values, so that tables can be shared.
    width = 2 ** (math.ceil(8 * math.log2(max(step * decay, 1))) / 8)
    table = _clenshaw(width, math.ceil(2 * step * overhang) / 2).copy()
    table[:, 1] *= step
    return Stepping(table, steps)


@functools.lru_cache(maxsize=256)
def _clenshaw(width: float, overhang: float) -> Array:
    """The table for a unit step: the series of (exp(z) - 1)/z on [-width, 0], then 1 + z times it."""
    from scipy.special import ive  # slow to import, and only stiff problems need it

    k = np.arange(int(12 * math.sqrt(width)) + 40)
    terms = 2 * ive(k, width / 2)
    degree = max(
        4, np.flatnonzero(terms * np.exp(k * math.acosh(1 + 2 * overhang / width)) > _SERIES_TAIL)[-1]
    )
    # (T_k(w) - 1)/(w - 1) = k + 2 sum_j (k - j) T_j(w): sums of positive terms keep the tail's digits.
    series = np.cumsum(np.cumsum(terms[degree:0:-1]))
    series[-1] /= 2
    series /= series.sum()
    table = np.zeros((degree, 4))
    table[:-1] = np.column_stack(np.broadcast_arrays(series[1:], 4 / width, 2.0, -1.0))
    table[-2, 1:3] /= 2
    # The recurrence starts from series[0] v[0], which the first two rows take from v[0] itself.
    table[0] = series[1] + 2 * series[0], 4 / width * series[0], 0, 0
    table[1, [0, 3]] = series[2] - series[0], 0
    table[-1] = 1, 1, 0, 0
    return table
