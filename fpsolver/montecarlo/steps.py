"""The time steps of a block of paths.

A block is an array with a column for each path. Its rows are the states, then the weight that has
survived, the running cost paid, and the weight that each absorbing wall has taken.

The model's rows are the drifts, the running cost, and then the entries of sigma that are not zero.
"""

import functools
import math
from typing import Any

import numba

from fpsolver.arrays import Array, Indices
from fpsolver.jit import kernel, widest_vectors
from fpsolver.montecarlo.compiled import SIGNATURE


@kernel
def _predict(block: Array, at_start: Array, entries: Indices, noise: Array, dt: float, trial: Array) -> None:
    """The Euler-Maruyama step. Each of `entries` is a state and the Wiener process that drives it."""
    widest_vectors()
    count, root = len(trial), math.sqrt(dt)
    for i in range(count):
        for path in range(block.shape[1]):
            trial[i, path] = block[i, path] + dt * at_start[i, path]
    for e in range(len(entries)):
        out, sigma, normal = trial[entries[e, 0]], at_start[count + 1 + e], noise[entries[e, 1]]
        for path in range(block.shape[1]):
            out[path] += root * sigma[path] * normal[path]


@kernel
def _mirror(x: Array, ranges: Array, out: Array) -> None:
    """Reflection as in a mirror has a bias of the order of the step, where projection has its root."""
    widest_vectors()
    for i in range(len(x)):
        lower, upper = ranges[i, 0], ranges[i, 1]
        for path in range(x.shape[1]):
            inside = x[i, path]
            inside = 2 * lower - inside if inside < lower else inside
            inside = 2 * upper - inside if inside > upper else inside
            out[i, path] = lower if inside < lower else inside


@kernel
def _correct(block: Array, at_start: Array, at_end: Array, dt: float, trial: Array) -> None:
    """Heun's correction of the drift, and the first half of the running cost."""
    widest_vectors()
    count = len(trial)
    for i in range(count):
        for path in range(block.shape[1]):
            trial[i, path] += dt / 2 * (at_end[i, path] - at_start[i, path])
    for path in range(block.shape[1]):
        block[count + 1, path] += dt / 2 * block[count, path] * at_start[count, path]


@kernel
def _absorb(block: Array, at_start: Array, entries: Indices, walls: Array, dt: float, trial: Array) -> None:
    """Each wall (state, place, inward sign) takes the chance that a Brownian bridge touched it."""
    widest_vectors()
    count = len(trial)
    for wall in range(len(walls)):
        i, place, inward = int(walls[wall, 0]), walls[wall, 1], walls[wall, 2]
        for path in range(block.shape[1]):
            variance = 0.0
            for e in range(len(entries)):
                variance += dt * at_start[count + 1 + e, path] ** 2 if entries[e, 0] == i else 0.0
            before, after = inward * (block[i, path] - place), inward * (trial[i, path] - place)
            exponent = 2 * before * after
            touched = (
                1.0 if after < 0 else math.exp(-exponent / variance) if exponent < 40 * variance else 0.0
            )
            block[count + 2 + wall, path] += touched * block[count, path]
            block[count, path] *= 1 - touched


@kernel
def _finish(block: Array, at_end: Array, ranges: Array, dt: float, trial: Array) -> None:
    widest_vectors()
    count = len(trial)
    _mirror(trial, ranges, block)
    for path in range(block.shape[1]):
        block[count + 1, path] += dt / 2 * block[count, path] * at_end[count, path]


def advance(
    model: Any,
    block: Array,
    steps: Array,
    noise: Array,
    geometry: Any,
    heun: bool,
    work: Array,
    trials: Array,
) -> None:
    """A step for each row (middle time, length, control values) of `steps`, on standard normal `noise`."""
    entries, ranges, walls, confined = geometry
    at_start, at_end, trial, inside = work[0], work[int(heun)], trials[0], trials[int(confined)]
    for s in range(len(steps)):
        t, dt, u = steps[s, 0], steps[s, 1], steps[s, 2:]
        model(t, block, u, at_start)
        _predict(block, at_start, entries, noise[s], dt, trial)
        if heun and confined:
            _mirror(trial, ranges, inside)
        if heun:
            model(t, inside, u, at_end)
        _correct(block, at_start, at_end, dt, trial)
        _absorb(block, at_start, entries, walls, dt, trial)
        _finish(block, at_end, ranges, dt, trial)


@functools.cache
def compiled_advance() -> Any:
    """`advance` for compiled models. It takes them by address, so one cached copy serves them all."""
    table, stack, flag = numba.float64[:, ::1], numba.float64[:, :, ::1], numba.boolean
    geometry = numba.types.Tuple([numba.int64[:, ::1], table, table, flag])
    model = numba.types.FunctionType(SIGNATURE)
    return kernel(advance, numba.void(model, table, table, stack, geometry, flag, stack, stack))
