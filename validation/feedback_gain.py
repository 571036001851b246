"""What full feedback gains on the theta model, over the paper's four coefficients of time."""

import numpy as np

import fpsolver as fp
from validation.tools import Data, Runner, table

# The law under feedback is thin, and there is no noise along the phase: a tight tolerance is out of reach.
_RTOL = 3e-2
_SHOWN_POINTS = 80


def _shown(closed: fp.Result) -> Data:
    """The current that the four controls add, at four times, where the law goes."""
    fields = closed.fields
    frames = (np.array([0.15, 0.4, 0.65, 0.9]) * len(fields.frame_times)).astype(int)
    steps = [-(-len(nodes) // _SHOWN_POINTS) for nodes in fields.axes.values()]
    t, x, y = np.ix_(fields.frame_times[frames], fields.axes["x"][:: steps[0]], fields.axes["y"][:: steps[1]])
    u, density = closed.policy(t, x, y), fields.density[frames, :: steps[0], :: steps[1]]
    push = (u[0] + u[1] * y + u[2] * np.cos(x) + u[3] * np.sin(x)).round(3)
    visited = density > 2e-3 * density.max(axis=(1, 2), keepdims=True)
    return {"times": t.ravel(), "x": x.ravel(), "y": y.ravel(), "push": np.where(visited, push, None)}


def costs(alpha: float, quick: bool) -> Data:
    problem = fp.load("theta", alpha=alpha, T=1 if quick else 6)
    closed = fp.solve(problem, feedback=True, rtol=0.1 if quick else _RTOL)
    results = [
        fp.evaluate(problem),
        fp.solve(problem, rtol=1e-3),
        closed,
        fp.simulate(problem, closed.policy, paths=20_000),
    ]
    return {
        "alpha": alpha,
        "policy": _shown(closed) if alpha == 1 else None,
        "costs": [{**result.cost, "status": result.status} for result in results],
    }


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
