"""The cost of one control by three programs. Each builder returns a function that does one solve."""

import functools
import itertools
import math
import time
from collections.abc import Callable

import numba
import numpy as np
import scipy.sparse

import fpsolver as fp
from validation.benchmarks import machine, theta
from validation.benchmarks.theta import BETA, CONTROL, INTERVAL, TRUTH
from validation.tools import Data

Solve = Callable[[], float]
TOLERANCE = 1e-5
_RK4_REACH = 2.75


@functools.cache
def _box() -> tuple[float, float]:
    """All the programs get the same range of y."""
    y = fp.discretise("theta", CONTROL, rtol=1e-2).axes["y"]
    return 1.5 * y[0] - 0.5 * y[1], 1.5 * y[-1] - 0.5 * y[-2]


def ours(nx: int, ny: int) -> Solve:
    return functools.partial(
        fp.discretise(fp.load("theta", alpha=0), CONTROL, grid=(nx, ny), rtol=1e-2).cost, CONTROL
    )


def findiff_sparse(nx: int, ny: int, order: int) -> Solve:
    """One CSR matrix whose entries are updated in place, and RK4 in Horner's form at its stability limit."""
    from findiff import Diff

    x, y = np.ix_(np.arange(nx) * math.tau / nx, np.linspace(*_box(), 2 * ny + 1)[1::2])
    first = Diff(0, x[1, 0], periodic=True, acc=order).matrix((nx, ny))
    second = BETA * (Diff(1, y[0, 1] - y[0, 0], periodic=True, acc=order) ** 2).matrix((nx, ny))
    matrix = scipy.sparse.csr_array(abs(first) + abs(second))
    rows, columns = matrix.tocoo().coords
    parts = theta.drift_parts(x, y).reshape(5, -1)
    entries = parts[:, rows] * scipy.sparse.csr_array(first)[rows, columns]
    entries[0] += scipy.sparse.csr_array(second)[rows, columns]
    spin, decay = (
        np.abs(np.fft.fft2(m.tocsr()[[0]].toarray().reshape(nx, ny))).max() for m in (first, second)
    )
    masses, final = theta.initial_masses(x, y).ravel(), np.repeat(2 - 2 * np.cos(x), ny)

    def solve() -> float:
        p = final
        for u in CONTROL[::-1]:
            weights = np.append(1, u)
            np.dot(weights, entries, out=matrix.data)
            steps = math.ceil(INTERVAL * (np.abs(weights @ parts).max() * spin + decay) / _RK4_REACH)
            for _ in range(steps):
                v = p
                for share in (4, 3, 2, 1):
                    v = matrix @ v
                    v *= INTERVAL / steps / share
                    v += p
                p = v
        return float(masses @ p)

    return solve


def py_pde(nx: int, ny: int) -> Solve:
    """Its compiled second-order operators, inside a compiled RK4 loop."""
    import pde

    grid = pde.CartesianGrid([(0, math.tau), _box()], [nx, ny], periodic=[True, False])
    slope, bend = (
        grid.make_operator(name, "auto_periodic_neumann", backend="numba") for name in ("d_dx", "d2_dy2")
    )
    x, y = np.ix_(*grid.axes_coords)
    parts, (hx, hy) = theta.drift_parts(x, y), grid.discretization

    @numba.njit(fastmath=True)
    def march(p: np.ndarray, f: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            v = p
            for share in (4, 3, 2, 1):
                v = p + INTERVAL / steps / share * (f * slope(v) + BETA * bend(v))
            p = v
        return p

    def solve() -> float:
        p = np.repeat(2 - 2 * np.cos(x), ny, axis=1)
        for u in CONTROL[::-1]:
            f = np.tensordot(np.append(1, u), parts, 1)
            p = march(p, f, math.ceil(INTERVAL * (np.abs(f).max() / hx + 4 * BETA / hy**2) / _RK4_REACH))
        return float(np.vdot(theta.initial_masses(x, y), p))

    march(parts[0], parts[0], 1)
    return solve


def cheapest(build: Callable[[int, int], Solve], xs: list[int], ys: list[int]) -> tuple[int, int]:
    """The first grid that meets the tolerance, as the next finer one on each axis must too: no lucky ones."""

    @functools.cache
    def sufficient(i: int, j: int) -> bool:
        return abs(build(xs[i], ys[j])() - TRUTH) <= TOLERANCE

    places = itertools.product(range(len(xs) - 1), range(len(ys) - 1))
    for i, j in sorted(places, key=lambda place: xs[place[0]] ** 2 * ys[place[1]]):
        if sufficient(i, j) and sufficient(i + 1, j) and sufficient(i, j + 1):
            return xs[i], ys[j]
    raise RuntimeError("no grid on the list is sufficient")


def _entry(name: str, build: Callable[[int, int], Solve], grid: tuple[int, int]) -> tuple[Data, Solve]:
    start = time.perf_counter()
    solve = build(*grid)
    entry = {"name": name, "grid": grid, "setup": time.perf_counter() - start, "error": abs(solve() - TRUTH)}
    return entry | {"seconds": theta.seconds(solve)}, solve


def compare() -> Data:
    xs, ys = [*range(16, 137, 8)], [*range(20, 65, 4)]
    mine, my_solve = _entry("fpsolver", ours, cheapest(ours, xs, ys))
    by_order = {order: functools.partial(findiff_sparse, order=order) for order in (4, 6, 8, 10, 12)}
    tried = {
        n: _entry(f"findiff, order {n}", build, cheapest(build, xs, ys)) for n, build in by_order.items()
    }
    order = min(tried, key=lambda n: tried[n][0]["seconds"])
    sparse, sparse_solve = tried[order]
    mine["seconds"], sparse["seconds"] = theta.side_by_side(my_solve, sparse_solve)
    mine["in_kernels"] = machine.kernel_share(my_solve)
    # It takes a quarter of a minute to compile for each grid, so it gets a short list.
    second_order = [
        _entry("py-pde", py_pde, grid)[0] for grid in ((96, 32), (192, 48), (384, 96), (384, 128), (512, 128))
    ]
    pde = next(entry for entry in second_order if entry["error"] <= TOLERANCE)
    grids = [(24, 24), (32, 28), (40, 36), (56, 52), (80, 64), (112, 80)]
    precision = {
        "fpsolver": [_entry("", ours, grid)[0] for grid in grids],
        sparse["name"]: [_entry("", by_order[order], grid)[0] for grid in grids],
        "py-pde": second_order,
    }
    return {"one_solve": [mine, sparse, pde], "precision": precision}
