"""Does `converged` mean an optimum, and does the reported gap cover the true one?"""

import time

import numpy as np

import fpsolver as fp
from validation.error_estimate import FIRST_SEED
from validation.problems.optima import known_optimum
from validation.tools import Data, Runner, table

COUNT = 102


def measure(seed: int) -> Data:
    known, start = known_optimum(seed), time.perf_counter()
    result = fp.solve(fp.Problem(**known.definition), rtol=known.rtol)
    allowed = known.rtol * known.least
    return {
        "family": known.family,
        "seconds": time.perf_counter() - start,
        "resolved": result.status == "converged",
        # In units of the tolerance.
        "true": (known.cost(result.control) - known.least) / allowed,
        "gap": (result.optimality_gap or 0) / allowed,
        "error": result.cost.error / allowed,
    }


def compute(runner: Runner) -> Data:
    return {
        "problems": runner.map(measure, zip(range(FIRST_SEED, FIRST_SEED + (2 if runner.quick else COUNT))))
    }


def _row(name: str, problems: list[Data]) -> list[object]:
    true, gap, error, seconds = np.array(
        [[p[key] for key in ("true", "gap", "error", "seconds")] for p in problems]
    ).T
    resolved = np.array([p["resolved"] for p in problems])
    counts = (len(problems), (~resolved).sum(), (true <= gap + error).sum(), (true <= 2 * gap + 1e-6).sum())
    return [
        name,
        *map(int, counts),
        f"{true[resolved].max(initial=0):.2f}",
        f"{np.median(seconds):.2f}, {seconds.max():.1f}",
    ]


def tables(data: Data) -> dict[str, str]:
    problems = data["problems"]
    families = {
        name: [p for p in problems if p["family"] == name] for name in sorted({p["family"] for p in problems})
    }
    header = ["problems", "count", "unresolved", "true gap within gap + error", "within twice the gap alone"]
    header += ["worst true gap, in tolerances", "seconds: median, most"]
    return {
        "optimality": table(header, (_row(*family) for family in (families | {"**all**": problems}).items()))
    }
