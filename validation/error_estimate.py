"""Does the reported error cover the true one? Random problems with exact answers say."""

import time

import numpy as np

import fpsolver as fp
from validation.random_problems import FAMILIES, known_problem
from validation.tools import Data, Runner, table

# The estimate was tuned on seeds below 3000.
FIRST_SEED, COUNT = 10_000, 240


def measure(seed: int) -> Data:
    known = known_problem(seed)
    problem, start = fp.Problem(**known.definition), time.perf_counter()
    result = fp.evaluate(problem, rtol=known.rtol, atol=known.rtol / 100)
    found = [
        (result.observed[name], truth, known.rtol * (0.01 + abs(truth)))
        for name, truth in known.exact.items()
    ]
    return {
        "family": known.family,
        "rtol": known.rtol,
        "seconds": time.perf_counter() - start,
        "resolved": result.status == "converged",
        # Both in units of the tolerance.
        "true": [abs(entry.value - truth) / allowed for entry, truth, allowed in found],
        "claimed": [entry.error / allowed for entry, _, allowed in found],
    }


def compute(runner: Runner) -> Data:
    seeds = range(FIRST_SEED, FIRST_SEED + (6 if runner.quick else COUNT))
    return {"problems": runner.map(measure, zip(seeds))}


def _row(name: str, problems: list[Data]) -> list[object]:
    true, claimed = (np.array([p[key] for p in problems if p["resolved"]]) for key in ("true", "claimed"))
    seconds = [p["seconds"] for p in problems]
    return [
        *(name, len(problems), len(problems) - len(true)),
        f"{(true <= claimed).all(axis=1).mean():.1%}",
        f"{(true / claimed).max():.2f}",
        f"{np.median(claimed.max(axis=1) / true.max(axis=1)):.1f}",
        f"{np.median(claimed / np.maximum(true, 1e-300)):.1f}",
        f"{np.median(seconds):.2f}, {max(seconds):.1f}",
    ]


def tables(data: Data) -> dict[str, str]:
    problems = data["problems"]
    groups = {family: [p for p in problems if p["family"] == family] for family in FAMILIES}
    for rtol in sorted({p["rtol"] for p in problems}, reverse=True):
        groups[f"rtol {rtol:.0e}"] = [p for p in problems if p["rtol"] == rtol]
    header = ["problems", "count", "unresolved", "all four covered", "worst true / claimed"]
    header += ["median overestimate, by problem", "by quantity", "seconds: median, most"]
    return {
        "error estimate": table(header, (_row(*group) for group in (groups | {"**all**": problems}).items()))
    }
