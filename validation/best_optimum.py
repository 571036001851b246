"""How often do the default starts find the best of several optima, and how often does one start?"""

import time

import numpy as np

import fpsolver as fp
from validation.error_estimate import FIRST_SEED
from validation.problems.valleys import valleys
from validation.tools import Data, Runner, table

COUNT, SEEDS = 120, 20
# The best optima that are known, by the power p of the terminal cost. A spectral program scored them.
THETA = {1: 0.068149, 2: 0.064028}


def _searches(problem: fp.Problem, seed: int, least: float) -> Data:
    """Run with one start and with the default. A search has the best if its gap and its error reach to it."""
    found: Data = {}
    for name, starts in (("one", 1), ("default", None)):
        start = time.perf_counter()
        result = fp.solve(problem, seed=seed, starts=starts)
        reach = result.cost.total - result.cost.error - (result.optimality_gap or 0)
        found[name] = {
            "seconds": time.perf_counter() - start,
            "total": result.cost.total,
            "best": result.status == "converged" and reach <= least,
        }
    return found


def known(seed: int) -> Data:
    family, definition, optima = valleys(seed)
    return {"family": family, "optima": len(optima), **_searches(fp.Problem(**definition), seed, optima[0])}


def theta(p: int, seed: int) -> Data:
    return {"family": f"theta, p = {p}", **_searches(fp.load("theta", p=p), seed, THETA[p])}


def compute(runner: Runner) -> Data:
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if runner.quick else COUNT))
    neurons = [] if runner.quick else [(p, seed) for p in THETA for seed in range(SEEDS)]
    return {"problems": runner.map(theta, neurons) + runner.map(known, zip(seeds))}


def _row(name: str, problems: list[Data]) -> list[object]:
    kinds = ("one", "default")
    counts = [p["optima"] for p in problems if "optima" in p]
    return [
        name,
        len(problems),
        f"{min(counts)} to {max(counts)}" if counts else "many",
        *(sum(p[kind]["best"] for p in problems) for kind in kinds),
        ", ".join(f"{np.median([p[kind]['seconds'] for p in problems]):.2f}" for kind in kinds),
    ]


def tables(data: Data) -> dict[str, str]:
    families: dict[str, list[Data]] = {}
    for problem in data["problems"]:
        families.setdefault(problem["family"], []).append(problem)
    header = ["problems", "searches", "local optima", "best found: by one start", "by the default"]
    header += ["median seconds: one, default"]
    return {"best optimum": table(header, (_row(*family) for family in families.items()))}
