"""`solve --feedback` in one state beside a plain policy iteration, and as a command in two."""

import contextlib
import functools
import itertools
import json
import math
import tempfile
import time

import numpy as np

import fpsolver as fp
from validation.benchmarks import processes, theta
from validation.benchmarks.policy_iteration import Model, extrapolated, least_cost
from validation.tools import ROOT, Data, table

DATA = ROOT / "validation" / "data" / "policies"
# The truths are known this well, so no program is asked for less.
_KNOWN_TO = 1e-6
# The plain program tries these cells and steps, up to so many seconds for one grid.
_CELLS, _STEPS, _LONGEST_TRIAL = 40 * 2 ** np.arange(10), 8 * 2 ** np.arange(11), 4.0


def _quadratic(price: float, noise: float, state_cost=lambda t, x: 0) -> Data:
    return {
        "best": lambda x, slope, bend: -slope / (2 * price),
        "running": lambda t, x, u: price * u**2 + state_cost(t, x),
        "noise": lambda u: noise,
    }


# For each case: its least cost, from a closed form or from far finer grids, and the same problem as a model.
ONE_STATE = {
    "tilted-terminal": (
        -0.0856199308,
        Model(1, 1, (-3, 3), terminal=lambda x: (x**2 - 1) ** 2 + x / 2, **_quadratic(0.1, 0.2)),
    ),
    "exit-cost": (0.1590583689, Model(2, 0.5, (0, 5), exits=(1, None), **_quadratic(0.5, 0.5))),
    "far-exit": (-0.5776760868, Model(2, 0, (-4, 4), exits=(None, -1), **_quadratic(0.05, 0.3))),
    "reflect": (0.2796291, Model(1, 0.2, (0, 1), terminal=np.copy, **_quadratic(0.1, 0.5, lambda t, x: x))),
    "tracking": (
        1.4842991912,
        Model(10, 0, (-4, 4), **_quadratic(0.01, 0.3, lambda t, x: (x - np.sin(2 * np.pi * t)) ** 2)),
    ),
    "long": (
        48.7197562873,
        Model(200, 2, (-5, 5), drift=lambda x, u: u - 0.1 * x, **_quadratic(1, 0.5, lambda t, x: x**2)),
    ),
    "quartic": (
        0.4855907561,
        Model(1, 1, (-4, 6), lambda x, q, _: np.cbrt(-q / 4), lambda t, x, u: u**4, lambda u: 0.5, np.square),
    ),
    "fuel": (
        0.5435304455,
        Model(
            *(2, 1, (-4, 6)),
            best=lambda x, slope, bend: -np.sign(slope) * (np.abs(slope) > 0.5),
            running=lambda t, x, u: np.abs(u) / 2,
            noise=lambda u: 0.5,
            terminal=np.square,
        ),
    ),
    "vol-convex": (
        -0.3989422804,
        Model(
            *(1, 0, (-8, 8)),
            best=lambda x, slope, bend: np.where(bend > 0, 0.1, 1),
            running=lambda t, x, u: 0,
            noise=lambda u: u,
            terminal=lambda x: -np.maximum(x, 0),
            drift=lambda x, u: 0 * x,
        ),
    ),
}
# For each command: its problem, its tolerance, and its least cost if that is known.
COMMANDS = [
    (str(DATA / "heading.toml"), 1e-3, 0.14516214),
    (str(DATA / "two-wells.toml"), 1e-3, 2 * ONE_STATE["tilted-terminal"][0]),
    ("theta", 3e-2, None),
    ("theta", 1e-2, None),
]


def _plain_seconds(model: Model, truth: float, accuracy: float) -> float | None:
    """On its quickest grid that is accurate enough, and not by luck: the next finer one has to be so too."""
    seconds = {}

    @functools.cache
    def cost(cells: int, steps: int) -> float:
        start, found = time.perf_counter(), math.nan
        # Three iterations may run away where the steps are too long for the cells.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            found = least_cost(model, cells, steps)
        seconds[cells, steps] = time.perf_counter() - start
        return found

    def accurate(cells: int, steps: int) -> bool:
        return abs((4 * cost(cells, steps) - cost(cells // 2, steps // 2)) / 3 - truth) <= accuracy

    # A step costs as much as about a thousand cells do.
    for cells, steps in sorted(itertools.product(_CELLS, _STEPS), key=lambda n: (n[0] + 1000) * n[1]):
        if accurate(cells, steps) and accurate(2 * cells, 2 * steps):
            return theta.seconds(functools.partial(extrapolated, model, cells, steps))
        if seconds[cells, steps] > _LONGEST_TRIAL:
            break
    return None


def _command(problem: str, rtol: float) -> Data:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["fpsolver", "solve", problem, "--feedback", "--rtol", str(rtol), "--json", "--quiet"]
        run = processes.run(arguments, folder, statuses=(0, 3))
    report = json.loads("\n".join(run.pop("output")))
    return run | {"status": report["status"], **report["cost"], "rtol": rtol}


def _one_state(name: str) -> Data:
    truth, model = ONE_STATE[name]
    path = str(DATA / f"{name}.toml")
    problem = fp.load(path)
    cost = fp.solve(problem, feedback=True).cost
    error = abs(cost.total - truth)
    return {
        "name": name,
        "error": error,
        "command": _command(path, 1e-4)["seconds"],
        "call": theta.seconds(lambda: fp.solve(problem, feedback=True)),
        "plain": [_plain_seconds(model, truth, each) for each in (max(error, _KNOWN_TO), 1e-4 * abs(truth))],
    }


def compute() -> Data:
    return {
        "one": list(map(_one_state, ONE_STATE)),
        "two": [
            {"name": problem.removeprefix(f"{DATA}/").removesuffix(".toml"), "truth": truth}
            | _command(problem, rtol)
            for problem, rtol, truth in COMMANDS
        ],
    }


def tables(data: Data) -> dict[str, str]:
    ratios = np.array([[(plain or np.inf) / row["call"] for plain in row["plain"]] for row in data["one"]])
    one = [
        [
            *(row["name"], f"{row['error']:.0e}", row["command"], row["call"]),
            *(ratio if np.isfinite(ratio) else "not reached" for ratio in own),
        ]
        for row, own in zip(data["one"], ratios, strict=True)
    ]
    one.append(["**median**", "", *np.median([[r["command"], r["call"]] for r in data["one"]], axis=0)])
    one[-1] += list(np.median(ratios, axis=0))
    two = [
        [
            *(row["name"], row["rtol"], row["status"], f"{row['total']:.5g} ± {row['error']:.0e}"),
            f"{abs(row['total'] - row['truth']):.0e}" if row["truth"] else "",
            *(round(row["megabytes"]), row["seconds"]),
        ]
        for row in data["two"]
    ]
    header = ["case", "true error", "command, s", "call, s"]
    header += ["plain over ours, at that error", "plain over ours, at the tolerance"]
    return {
        "feedback in one state": table(header, one),
        "feedback in two states": table(
            ["case", "rtol", "status", "total", "true error", "peak MB", "command, s"], two
        ),
    }
