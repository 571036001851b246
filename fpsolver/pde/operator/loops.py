"""The inner loops: one term of the generator, added over a run of a flat vector.

Indices are unsigned throughout. Numba then emits no test for negative ones, and the loops vectorise.
Each loop takes `run = (first index, last index + 1, stride, gain)` and the scheme's `weights`.
"""

from typing import Any

from numba import uint64

from fpsolver.arrays import Array
from fpsolver.runtime.jit import helper, routine, widest_vectors

Run = tuple[int, int, int, float]


@helper
def _offsets(stride: int) -> Any:
    return uint64(stride), uint64(2 * stride), uint64(3 * stride), uint64(4 * stride)


@helper
def _scaled(w: Array, row: int, gain: float) -> Any:
    """Return the weights at the offsets 1 to 4, and then the central one."""
    return gain * w[row, 1], gain * w[row, 2], gain * w[row, 3], gain * w[row, 4], gain * w[row, 0]


@helper
def _odd(p: Array, i: int, s: Any, w: Any) -> Any:
    return (
        w[0] * (p[i + s[0]] - p[i - s[0]])
        + w[1] * (p[i + s[1]] - p[i - s[1]])
        + w[2] * (p[i + s[2]] - p[i - s[2]])
        + w[3] * (p[i + s[3]] - p[i - s[3]])
    )


@helper
def _even(p: Array, i: int, s: Any, w: Any) -> Any:
    return (
        w[4] * p[i]
        + w[0] * (p[i + s[0]] + p[i - s[0]])
        + w[1] * (p[i + s[1]] + p[i - s[1]])
        + w[2] * (p[i + s[2]] + p[i - s[2]])
        + w[3] * (p[i + s[3]] + p[i - s[3]])
    )


@helper
def _drift(out: Array, f: Array, p: Array, run: Run, s: Any, weights: Array) -> None:
    widest_vectors()
    first = _scaled(weights, 0, run[3])
    damping = _scaled(weights, 1, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        out[i] += f[i] * _odd(p, i, s, first) + abs(f[i]) * _even(p, i, s, damping)


@routine
def drift(out: Array, f: Array, p: Array, run: Run, weights: Array) -> None:
    """out += f first(p) + |f| damping(p). A unit stride known at compile time is a third faster."""
    widest_vectors()
    if run[2] == 1:
        _drift(out, f, p, run, _offsets(1), weights)
    else:
        _drift(out, f, p, run, _offsets(run[2]), weights)


@helper
def _inflow(f: Array, mu: Array, i: int, s: int, first: float, damping: float) -> Any:
    below = f[i - s]
    above = f[i + s]
    return (first * below + damping * abs(below)) * mu[i - s] + (damping * abs(above) - first * above) * mu[
        i + s
    ]


@helper
def _drift_transposed(out: Array, f: Array, mu: Array, run: Run, s: Any, weights: Array) -> None:
    widest_vectors()
    a = _scaled(weights, 0, run[3])
    b = _scaled(weights, 1, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        near = _inflow(f, mu, i, s[0], a[0], b[0]) + _inflow(f, mu, i, s[1], a[1], b[1])
        far = _inflow(f, mu, i, s[2], a[2], b[2]) + _inflow(f, mu, i, s[3], a[3], b[3])
        out[i] += b[4] * abs(f[i]) * mu[i] + near + far


@routine
def drift_transposed(out: Array, f: Array, mu: Array, run: Run, weights: Array) -> None:
    widest_vectors()
    if run[2] == 1:
        _drift_transposed(out, f, mu, run, _offsets(1), weights)
    else:
        _drift_transposed(out, f, mu, run, _offsets(run[2]), weights)


@routine
def drift_and_slope(
    out: Array, slope: Array, f: Array, mu: Array, p: Array, run: Run, weights: Array
) -> None:
    """Do as `drift` does, and add to `slope` the derivative of <mu, that term> in f."""
    widest_vectors()
    s = _offsets(run[2])
    first = _scaled(weights, 0, run[3])
    damping = _scaled(weights, 1, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        damped = _even(p, i, s, damping)
        upwind = _odd(p, i, s, first) + (damped if f[i] > 0 else -damped if f[i] < 0 else 0.0)
        out[i] += f[i] * upwind
        slope[i] += mu[i] * upwind


@routine
def constant_diffusion(out: Array, p: Array, run: Run, weights: Array) -> None:
    """out += second(p), which is its own transpose."""
    widest_vectors()
    s = _offsets(run[2])
    second = _scaled(weights, 2, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        out[i] += _even(p, i, s, second)


@routine
def diffusion(out: Array, d: Array, p: Array, run: Run, weights: Array) -> None:
    """out += d second(p)"""
    widest_vectors()
    s = _offsets(run[2])
    second = _scaled(weights, 2, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        out[i] += d[i] * _even(p, i, s, second)


@helper
def _both(d: Array, mu: Array, i: int, s: int) -> Any:
    return d[i - s] * mu[i - s] + d[i + s] * mu[i + s]


@routine
def diffusion_transposed(out: Array, d: Array, mu: Array, run: Run, weights: Array) -> None:
    widest_vectors()
    s = _offsets(run[2])
    w = _scaled(weights, 2, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        near = w[0] * _both(d, mu, i, s[0]) + w[1] * _both(d, mu, i, s[1])
        out[i] += w[4] * d[i] * mu[i] + near + w[2] * _both(d, mu, i, s[2]) + w[3] * _both(d, mu, i, s[3])


@routine
def first(out: Array, p: Array, run: Run, weights: Array) -> None:
    """out += first(p)"""
    widest_vectors()
    s = _offsets(run[2])
    w = _scaled(weights, 0, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        out[i] += _odd(p, i, s, w)


@routine
def weighted_first(out: Array, d: Array, p: Array, run: Run, weights: Array) -> None:
    """out += d first(p)"""
    widest_vectors()
    s = _offsets(run[2])
    w = _scaled(weights, 0, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        out[i] += d[i] * _odd(p, i, s, w)


@helper
def _across(d: Array, mu: Array, i: int, s: int) -> Any:
    return d[i + s] * mu[i + s] - d[i - s] * mu[i - s]


@routine
def first_of_product(out: Array, d: Array, mu: Array, run: Run, weights: Array) -> None:
    """out += first(d mu)"""
    widest_vectors()
    s = _offsets(run[2])
    w = _scaled(weights, 0, run[3])
    for i in range(uint64(run[0]), uint64(run[1])):
        near = w[0] * _across(d, mu, i, s[0]) + w[1] * _across(d, mu, i, s[1])
        out[i] += near + w[2] * _across(d, mu, i, s[2]) + w[3] * _across(d, mu, i, s[3])


@routine
def add_product(out: Array, a: Array, b: Array, lo: int, hi: int, gain: float) -> None:
    widest_vectors()
    for i in range(uint64(lo), uint64(hi)):
        out[i] += gain * a[i] * b[i]


@routine
def dot(a: Array, b: Array, lo: int, hi: int) -> float:
    widest_vectors()
    total = 0.0
    for i in range(uint64(lo), uint64(hi)):
        total += a[i] * b[i]
    return total


@routine
def clear(out: Array, lo: int, hi: int) -> None:
    for i in range(uint64(lo), uint64(hi)):
        out[i] = 0.0


@routine
def add(out: Array, field: Array, lo: int, hi: int, gain: float) -> None:
    widest_vectors()
    for i in range(uint64(lo), uint64(hi)):
        out[i] += gain * field[i]


@routine
def assign(out: Array, field: Array, lo: int, hi: int, gain: float) -> None:
    widest_vectors()
    for i in range(uint64(lo), uint64(hi)):
        out[i] = gain * field[i]


@routine
def blend(
    out: Array, start: Array, last: Array, lo: int, hi: int, seed: float, keep: float, older: float
) -> None:
    widest_vectors()
    for i in range(uint64(lo), uint64(hi)):
        out[i] = seed * start[i] + keep * last[i] + older * out[i]
