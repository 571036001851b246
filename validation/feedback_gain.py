"""What full feedback gains on the theta model, over the paper's four coefficients of time."""

import fpsolver as fp
from validation.tools import Data, Runner, table

# The law under feedback is thin, and there is no noise along the phase: a tight tolerance is out of reach.
_RTOL, _MAX_WORK = 1e-2, 2e10


def costs(alpha: float, quick: bool) -> Data:
    problem = fp.load("theta", alpha=alpha, T=1 if quick else 6)
    closed = fp.solve(problem, feedback=True, rtol=_RTOL, max_work=_MAX_WORK)
    results = [
        fp.evaluate(problem),
        fp.solve(problem, rtol=1e-3),
        closed,
        fp.simulate(problem, closed.policy, paths=4096),
    ]
    return {"alpha": alpha, "costs": [{**result.cost, "status": result.status} for result in results]}


def compute(runner: Runner) -> Data:
    return {
        "rows": runner.map(
            costs, [(alpha, runner.quick) for alpha in ([1] if runner.quick else [0.02, 0.25, 1])]
        )
    }


def _cell(cost: Data) -> str:
    value = "none" if cost["total"] is None else f"{cost['total']:.4g} ± {cost['error']:.1e}"
    return value + " (unresolved)" * (cost["status"] == "unresolved")


def tables(data: Data) -> dict[str, str]:
    header = ["alpha", "no control", "four coefficients of time", "full feedback", "that policy, on paths"]
    return {
        "feedback gain": table(header, ([row["alpha"], *map(_cell, row["costs"])] for row in data["rows"]))
    }
