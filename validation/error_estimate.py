"""Does the reported error cover the true one? Random problems with exact answers say."""

import math
import time

import numpy as np

import fpsolver as fp
from validation.problems import linear, nonlinear, passage, policies
from validation.tools import Data, Runner, table

# The estimates were tuned on seeds below 3000.
FIRST_SEED = 10_000
# For each table: its problems, how many of them, and the function that answers them.
GROUPS = {
    "linear errors": (linear.known_problem, 240, "evaluate"),
    "nonlinear errors": (nonlinear.known_problem, 120, "evaluate"),
    "passage errors": (passage.known_problem, 63, "evaluate"),
    "feedback errors": (policies.known_problem, 42, "solve"),
    "path errors": (passage.known_on_paths, 70, "simulate"),
}
# The exact answers are good to about this share.
_KNOWN_TO = 1e-11


def measure(group: str, seed: int) -> Data:
    make, _, command = GROUPS[group]
    known = make(seed)
    tolerances = {} if command == "simulate" else {"rtol": known.rtol, "atol": known.rtol / 100}
    problem, start = fp.Problem(**known.definition), time.perf_counter()
    result = getattr(fp, command)(problem, **tolerances, **known.settings)
    truths, values, errors = np.array(known.compared(result.report), float).T
    allowed, work = known.rtol * (0.01 + np.abs(truths)), result.report["work"]
    return {
        "group": group,
        "family": known.family,
        "seed": seed,
        "seconds": time.perf_counter() - start,
        "resolved": result.status == "converged",
        "solves": work and work.total / work.last_solve,
        # Both in units of the tolerance.
        "true": np.abs(values - truths) / allowed,
        "claimed": (errors + _KNOWN_TO * np.abs(truths)) / allowed,
    }


def compute(runner: Runner) -> Data:
    cases = [
        (group, FIRST_SEED + i)
        for group, (_, count, _) in GROUPS.items()
        for i in range(2 if runner.quick else count)
    ]
    return {"problems": runner.map(measure, cases)}


def _row(name: str, problems: list[Data]) -> list[object]:
    ratios = [np.divide(p["true"], p["claimed"]).max() for p in problems]
    resolved = [ratio for ratio, p in zip(ratios, problems, strict=True) if p["resolved"]]
    over = [max(p["claimed"]) / max(*p["true"], 1e-300) for p in problems if p["resolved"]]
    seconds, solves = ([p[key] for p in problems if p[key]] for key in ("seconds", "solves"))
    return [
        *(name, len(problems), len(problems) - len(resolved), sum(ratio <= 1 for ratio in ratios)),
        f"{max(ratios):.2f}",
        f"{np.median(over or math.nan):.1f}",
        f"{np.median(solves):.1f}" if solves else "",
        f"{np.median(seconds):.2f}, {max(seconds):.1f}",
    ]


def tables(data: Data) -> dict[str, str]:
    header = ["problems", "count", "unresolved", "covered", "worst true / claimed", "median overestimate"]
    header += ["median work, in last solves", "seconds: median, most"]
    made = {}
    for group in GROUPS:
        problems = [p for p in data["problems"] if p["group"] == group]
        families = {
            name: [p for p in problems if p["family"] == name]
            for name in sorted({p["family"] for p in problems})
        }
        made[group] = table(header, (_row(*family) for family in (families | {"**all**": problems}).items()))
    return made
