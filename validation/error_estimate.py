"""Does the reported error cover the true one? Random problems with exact answers say."""

import math
import time

import numpy as np

import fpsolver as fp
from validation.problems import choices, passage, policies, wide
from validation.problems.wide import coupled
from validation.tools import Data, Runner, table

# The estimates were tuned on other seeds than these.
FIRST_SEED = 10_000
_FIRST_SEEDS = {
    "wide errors": FIRST_SEED,
    "law errors": FIRST_SEED,
    "table errors": FIRST_SEED,
    "coupling errors": FIRST_SEED,
    "crowd errors": FIRST_SEED,
    "choice errors": FIRST_SEED,
    "feedback errors": 30_000,
    "path errors": FIRST_SEED,
}
# For each table: its problems, how many of them, and the function that answers them.
GROUPS = {
    "wide errors": (wide.known_problem, 1000, "evaluate"),
    "law errors": (wide.known_law, 200, "evaluate"),
    "table errors": (wide.known_table, 200, "evaluate"),
    "coupling errors": (coupled.known_population, 180, "evaluate"),
    "crowd errors": (coupled.known_crowd, 40, "solve"),
    "choice errors": (choices.known_problem, 100, "solve"),
    "feedback errors": (policies.known_problem, 450, "solve"),
    "path errors": (passage.known_on_paths, 70, "simulate"),
}
# The quick mode takes so many problems, and else two.
_QUICK = {"wide errors": 22, "law errors": 4, "feedback errors": 9}
# The exact answers are good to about this share.
_KNOWN_TO = 1e-11


def measure(group: str, seed: int) -> Data:
    make, _, command = GROUPS[group]
    known = make(seed)
    problem, start = fp.Problem(**known.definition), time.perf_counter()
    result = getattr(fp, command)(problem, **(known.settings if command == "simulate" else known.keywords))
    truths, values, errors = np.array(known.compared(result.report), float).T
    allowed = known.keywords["atol"] + known.rtol * np.abs(truths) + np.finfo(float).tiny
    work = result.report["work"]
    return {
        "group": group,
        "family": known.family,
        "features": known.features,
        "seed": seed,
        "seconds": time.perf_counter() - start,
        "resolved": result.status == "converged",
        "solves": work and work.total / work.last_solve,
        # Both in units of the tolerance.
        "true": np.abs(values - truths) / allowed,
        "claimed": (np.nan_to_num(errors, nan=np.inf) + _KNOWN_TO * np.abs(truths)) / allowed,
    }


def compute(runner: Runner) -> Data:
    cases = [
        (group, _FIRST_SEEDS[group] + i)
        for group, (_, count, _) in GROUPS.items()
        for i in range(_QUICK.get(group, 2) if runner.quick else count)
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
    wide_ones = [p for p in data["problems"] if p["group"] == "wide errors"]
    features = sorted({name for p in wide_ones for name in p["features"]})
    rows = (_row(name, [p for p in wide_ones if name in p["features"]]) for name in features)
    return made | {"errors by feature": table(["with", *header[1:6]], (row[:6] for row in rows))}
