"""A drift-diffusion decision, beside PyDDM: the chance of the upper choice and its density in time, to
1e-4."""

import logging
import math
import time
from collections.abc import Callable

import numpy as np

import fpsolver as fp
from validation.benchmarks import theta
from validation.tools import Data, table

DRIFT, HORIZON, ACCURACY, CALLS = 1.0, 1.6, 1e-4, 1000
_LONGEST_TRIAL = 3.0  # seconds
TIMES = np.linspace(0.04, HORIZON, 40)
# PyDDM's spacings and time steps, each pair from the cheapest on.
_SPACINGS, _STEPS = (
    (0.02, 0.01, 0.005, 0.0025, 0.001, 0.0005),
    (0.01, 0.004, 0.002, 0.001, 4e-4, 2e-4, 1e-4, 4e-5, 2e-5, 1e-5),
)


def density(t: np.ndarray, collapse: float) -> np.ndarray:
    """Through the upper of the walls at +-(1 - collapse t), by the method of images and Girsanov's factor."""
    wall, images = 1 - collapse * t, np.arange(-20, 21)[:, None]
    weights = (-1.0) ** images * np.exp(2 * collapse * images**2 - (wall - 2 * images) ** 2 / (2 * t))
    return (
        (weights * (wall - 2 * images)).sum(axis=0)
        / (2 * t * np.sqrt(math.tau * t))
        * np.exp(DRIFT * wall - DRIFT**2 * t / 2)
    )


def _error(chance: float, densities: np.ndarray, collapse: float) -> float:
    """The larger of the two, the density against its peak."""
    points, weights = np.polynomial.legendre.leggauss(400)
    exact, curve = (
        density((points + 1) * HORIZON / 2, collapse) @ weights * HORIZON / 2,
        density(TIMES, collapse),
    )
    return max(abs(chance / exact - 1), float(np.abs(densities - curve).max() / curve.max()))


def _problem(collapse: float) -> fp.Problem:
    walls = [f"{collapse}*t - 1", f"1 - {collapse}*t"] if collapse else [-1, 1]
    x = {"drift": "mu", "noise": 1, "initial": 0, "range": walls, "boundary": "absorbing"}
    return fp.Problem(horizon=HORIZON, parameters={"mu": DRIFT}, states={"x": x})


def _ours(collapse: float) -> Data:
    problem = _problem(collapse)
    upper = fp.evaluate(problem, times=TIMES).absorbed.x.upper
    error = _error(upper.value, np.array([point.value for point in upper.density]), collapse)
    return {
        "name": "fpsolver",
        "error": error,
        "seconds": theta.seconds(lambda: fp.evaluate(problem, times=TIMES)),
    }


def _pyddm(collapse: float, method: str, spacing: float, step: float) -> tuple[Callable[[], object], float]:
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)
    bound = pyddm.BoundCollapsingLinear(B=1, t=collapse) if collapse else pyddm.BoundConstant(B=1)
    model = pyddm.Model(
        pyddm.DriftConstant(drift=DRIFT),
        pyddm.NoiseConstant(noise=1),
        bound,
        dx=spacing,
        dt=step,
        T_dur=HORIZON,
    )
    solve = getattr(model, method)
    curve, times = solve().pdf("correct"), model.t_domain()
    return solve, _error(float(np.trapezoid(curve, times)), np.interp(TIMES, times, curve), collapse)


def _theirs(name: str, collapse: float, method: str) -> Data:
    """On its cheapest grid that is accurate enough; or on the most accurate that takes under a few
    seconds."""
    best: Data = {"error": math.inf}
    too_slow: list[tuple[float, float]] = []
    for spacing, step in sorted(
        ((h, k) for h in _SPACINGS for k in _STEPS), key=lambda pair: -pair[0] * pair[1]
    ):
        if any(spacing <= h and step <= k for h, k in too_slow):
            continue
        start, (solve, error) = time.perf_counter(), _pyddm(collapse, method, spacing, step)
        best = {"error": error, "solve": solve} if error < best["error"] else best
        if error <= ACCURACY:
            break
        too_slow += [(spacing, step)] * (time.perf_counter() - start > _LONGEST_TRIAL)
    return {"name": name, "error": best["error"], "seconds": theta.seconds(best["solve"])}


def compute() -> Data:
    grids = {0.0: "solve_numerical_cn", 0.5: "solve_numerical_c"}
    rows = [
        {"collapse": collapse} | row
        for collapse, method in grids.items()
        for row in (
            _ours(collapse),
            _theirs("PyDDM, on its grid", collapse, method),
            _theirs("PyDDM, closed form", collapse, "solve_analytical"),
        )
    ]
    problem, drifts, start = _problem(0), np.linspace(0.2, 2, CALLS).tolist(), time.perf_counter()
    problems = [problem.with_parameters(mu=mu) for mu in drifts]
    changing = time.perf_counter() - start
    for changed in problems:
        fp.evaluate(changed, times=TIMES)
    return {"rows": rows, "changing": changing / CALLS, "call": (time.perf_counter() - start) / CALLS}


def tables(data: Data) -> dict[str, str]:
    ours = {row["collapse"]: row["seconds"] for row in data["rows"] if row["name"] == "fpsolver"}
    rows = [
        [
            "collapsing" if r["collapse"] else "fixed",
            r["name"],
            f"{r['error']:.1e}",
            r["seconds"],
            r["seconds"] / ours[r["collapse"]],
        ]
        for r in data["rows"]
    ]
    rows.append(["fixed", f"fpsolver, each of {CALLS:,} drifts", "", data["call"], ""])
    rows.append(["fixed", "of that, `with_parameters`", "", data["changing"], ""])
    return {"decisions": table(["bounds", "program", "true error", "seconds", "over ours"], rows)}
