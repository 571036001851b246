"""The same stencil and the same RK4 steps, by fpsolver's kernels and by Devito."""

import math
import time
from collections.abc import Callable

import numpy as np
from findiff import coefficients

import fpsolver as fp
from validation.benchmarks import theta
from validation.tools import Data

# The additions and multiplications at a node: of a drift, of a constant diffusion, and of the update.
_FLOPS = {"drift": 28, "diffusion": 14, "update": 1}


def problem(states: int, horizon: float, intervals: int = 1) -> fp.Problem:
    """Theta neurons. With three states, the current is driven by coloured noise."""
    keys = fp.load("theta", T=horizon).definition
    keys = keys | {"controls": keys["controls"] | {"intervals": intervals}}
    if states == 3:
        y, z = (
            {"drift": "z + 2 - y", "initial": "normal(2, 0.3)"},
            {"drift": "-z", "noise": "sqrt(2*beta)", "initial": "normal(0, 0.3)"},
        )
        keys["states"] = keys["states"] | {"y": y, "z": z}
    return fp.Problem(**keys)


CASES = {"512 x 256": (2, 0.1, (512, 256)), "96 x 96 x 96": (3, 0.1, (96, 96, 96))}


def ours(case: str) -> fp.Discretisation:
    states, horizon, grid = CASES[case]
    return fp.discretise(problem(states, horizon), grid=grid)


def _devito(on: fp.Discretisation) -> tuple[Callable[[], np.ndarray], Data]:
    """It is spared the boundaries, so only the middle of its answer is right."""
    import devito

    devito.configuration["log-level"], devito.configuration["language"] = "ERROR", "openmp"
    nodes, h = np.ix_(*on.axes.values()), [axis[1] - axis[0] for axis in on.axes.values()]
    drifts = [
        theta.drift_parts(*nodes[:2])[0],
        *([nodes[2] + 2 - nodes[1], -nodes[2]] if len(h) == 3 else []),
    ]
    diffusion = theta.BETA / h[-1] ** 2
    rate = (
        sum(np.abs(f).max() / step for f, step in zip(drifts, h, strict=False)) / 1.65
        + diffusion * 7.05 / 2.75
    )
    steps = math.ceil(on.problem.horizon * rate)
    grid = devito.Grid(shape=on.shape, dtype=np.float64)
    p, a, b, c = (
        devito.TimeFunction(name=n, grid=grid, space_order=4, save=devito.Buffer(1)) for n in "pabc"
    )
    fields = [devito.Function(name=f"f{i}", grid=grid, space_order=0) for i in range(len(drifts))]
    for field, f, step in zip(fields, drifts, h, strict=False):
        field.data[:] = np.broadcast_to(f / step, on.shape)

    def stencil(v: object, axis: int, derivative: int, factor: float) -> object:
        d, offsets = grid.dimensions[axis], list(range(-4, 5))
        w = factor * np.array(coefficients(derivative, offsets=offsets)["coefficients"][4:], float)
        pairs = (
            float(w[k]) * (v.subs(d, d + k * d.spacing) + (-1) ** derivative * v.subs(d, d - k * d.spacing))
            for k in range(1, 5)
        )
        return sum(pairs) + (0 if derivative == 1 else float(w[0]) * v)

    def stage(out: object, v: object, share: int) -> object:
        gain = on.problem.horizon / steps / share
        moved = sum(
            f * stencil(v, i, 1, gain) + abs(f) * stencil(v, i, 8, -gain / 280) for i, f in enumerate(fields)
        )
        return devito.Eq(out, p + moved + stencil(v, len(h) - 1, 2, gain * diffusion))

    a, b, c = a.forward, b.forward, c.forward
    stages = [stage(a, p, 4), stage(b, a, 3), stage(c, b, 2), stage(p.forward, c, 1)]
    # A static schedule, and block sizes from its own tuner.
    operator = devito.Operator(stages, language="openmp", opt=("advanced", {"par-dynamic-work": 10**6}))
    tuned = operator.arguments(time_M=steps - 1, autotune=("aggressive", "preemptive"))
    blocks = {name: size for name, size in tuned.items() if "_blk" in name}

    def solve(threads: int = 2) -> np.ndarray:
        p.data[0] = np.broadcast_to(2 - 2 * np.cos(nodes[0]), on.shape)
        operator.apply(time_M=steps - 1, nthreads=threads, **blocks)
        return np.asarray(p.data[0])

    flops = len(drifts) * _FLOPS["drift"] + _FLOPS["diffusion"] + _FLOPS["update"]
    return solve, {"node_stages": 4 * steps * math.prod(on.shape), "flops": flops}


def compare(case: str) -> Data:
    on, start = ours(case), time.perf_counter()
    solve, counts = _devito(on)
    theirs = solve()
    setup = time.perf_counter() - start
    middle = tuple(slice(2 * n // 5, 3 * n // 5) for n in on.shape)
    difference = float(np.abs(theirs - on.backward()[0])[middle].max())
    assert difference < 1e-9, f"the two programs differ by {difference}"
    mine, *peer = theta.side_by_side(on.cost, lambda: solve(1), lambda: solve(2))
    return {
        "case": case,
        "ours": mine,
        "devito": min(peer),
        "setup": setup,
        "difference": difference,
        **counts,
    }
