"""The inner loops: one term of the generator, added over a run of a flat vector.

`stencil` says how those with neighbours are called. In the plain loops, indices are unsigned. Numba then
emits no test for negative ones, and they vectorise.
"""

from numba import uint64

from fpsolver.arrays import Array
from fpsolver.compiled.lanes import Field, Footing, Lanes, stencil
from fpsolver.pde.space.stencils import DAMPING, FIRST, SECOND
from fpsolver.runtime.jit import routine, widest_vectors

Run = tuple[int, int, int, float]
Weights = list[list[Lanes]]


def _odd(w: list[Lanes], p: dict[int, Lanes]) -> Lanes:
    return w[1] * (p[1] - p[-1]) + w[2] * (p[2] - p[-2]) + w[3] * (p[3] - p[-3]) + w[4] * (p[4] - p[-4])


def _even(w: list[Lanes], p: dict[int, Lanes]) -> Lanes:
    near = w[0] * p[0] + w[1] * (p[1] + p[-1]) + w[2] * (p[2] + p[-2])
    return near + w[3] * (p[3] + p[-3]) + w[4] * (p[4] + p[-4])


@stencil
def drift(i: Footing, w: Weights, f: Field, p: Field) -> Lanes:
    near = p.around(i)
    return f[i] * _odd(w[FIRST], near) + abs(f[i]) * _even(w[DAMPING], near)


@stencil
def drift_transposed(i: Footing, w: Weights, f: Field, mu: Field) -> Lanes:
    flux = i.around(lambda j: f[j] * mu[j])
    damped = i.around(lambda j: abs(f[j]) * mu[j])
    return _even(w[DAMPING], damped) - _odd(w[FIRST], flux)


@stencil
def drift_and_slope(i: Footing, w: Weights, f: Field, p: Field, slope: Field, mu: Field) -> Lanes:
    """Do as `drift` does, and add to `slope` the derivative of <mu, that term> in f."""
    near = p.around(i)
    upwind = _odd(w[FIRST], near) + _even(w[DAMPING], near).times_sign_of(f[i])
    slope[i] += mu[i] * upwind
    return f[i] * upwind


@stencil
def constant_diffusion(i: Footing, w: Weights, p: Field) -> Lanes:
    """This one is its own transpose."""
    return _even(w[SECOND], p.around(i))


@stencil
def diffusion(i: Footing, w: Weights, d: Field, p: Field) -> Lanes:
    return d[i] * _even(w[SECOND], p.around(i))


@stencil
def diffusion_transposed(i: Footing, w: Weights, d: Field, mu: Field) -> Lanes:
    return _even(w[SECOND], i.around(lambda j: d[j] * mu[j]))


@stencil
def first(i: Footing, w: Weights, p: Field) -> Lanes:
    return _odd(w[FIRST], p.around(i))


@stencil
def weighted_first(i: Footing, w: Weights, d: Field, p: Field) -> Lanes:
    return d[i] * _odd(w[FIRST], p.around(i))


@stencil
def first_of_product(i: Footing, w: Weights, d: Field, mu: Field) -> Lanes:
    return _odd(w[FIRST], i.around(lambda j: d[j] * mu[j]))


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
