"""The sampling descent over N, M and the damping, with every learned control scored on the grid."""

import time

import numpy as np

import fpsolver as fp
from validation.tools import Data, Runner, dumps, table

SEEDS, SWEEPS = 20, 3
POINT = {"x_std": 0, "y_std": 0}


def _cell(
    n: int, m: int, damping: float | None, reading: str = "", parameters: Data | None = None, **more: bool
) -> Data:
    settings = {"adjoint_paths": n, "particles": m, "damping": damping, **more}
    return {"reading": reading, "parameters": parameters or {}, "settings": settings}


MAP = [
    *(_cell(n, m, damping) for damping in (0, 0.25) for n, m in ((100, 1), (10, 10), (1, 100))),
    *(_cell(n, m, 0.25) for n, m in ((1, 1), (1, 10), (10, 100), (1, 1000))),
    _cell(1, 1000, None),
]
READINGS = [
    _cell(100, 1, 0, "point start", POINT),
    _cell(100, 1, 0, "alpha = 0.25", {"alpha": 0.25}),
    _cell(100, 1, 0, "alpha = 1", {"alpha": 1}),
    _cell(100, 1, 0, "fresh particles", fresh_particles=True),
    _cell(100, 1, 0, "common noise", common_noise=True),
    _cell(100, 1, 0, "point start, fresh particles, alpha = 1", POINT | {"alpha": 1}, fresh_particles=True),
    _cell(
        100,
        1,
        0.25,
        "point start, fresh particles, common noise",
        POINT,
        fresh_particles=True,
        common_noise=True,
    ),
]


def learn(parameters: Data, settings: Data, sweeps: int, seed: int) -> Data:
    problem = fp.load("theta", **parameters)
    learned = fp.solve(
        problem, method="sampling", iterations=sweeps, seed=seed, paths=256, steps=240, **settings
    )
    scored = fp.evaluate(problem, learned.control, rtol=2e-2, max_work=4e9)
    rises = np.diff([step.total for step in learned.history]) > 0
    if settings["damping"] is None:  # each sweep starts from the best iterate
        totals = np.array([step.total for step in learned.history])
        rises = totals[1:] > np.minimum.accumulate(totals)[:-1]
    return {
        **scored.cost,
        "resolved": scored.status == "converged",
        "rises": rises.mean(),
        "lowest": min(step.terminal for step in learned.history[1:]),
    }


def optimum(parameters: Data) -> float:
    return fp.solve(fp.load("theta", **parameters), rtol=1e-3, starts=1).cost.total


def many_states(count: int, seed: int) -> Data:
    """The mean of the states obeys `double-well`, so the grid can score a control that was found in all of
    them."""
    one, names = fp.load("double-well"), [f"x{i}" for i in range(count)]
    root = count**0.5
    states = {
        name: {"drift": f"2*x - x^3 - {name} + u", "noise": root / 2, "initial": f"normal(0, {root})"}
        for name in names
    }
    keys = {"states": states, "define": {"x": f"({' + '.join(names)})/{count}"}, "observe": {}}
    start = time.perf_counter()
    learned = fp.solve(fp.Problem(**one.definition | keys), method="sampling", seed=seed, starts=1)
    seconds, true = time.perf_counter() - start, fp.evaluate(one, learned.control).cost.total
    row = {
        "count": count,
        "seconds": seconds,
        "status": learned.status,
        **learned.cost,
        "gap": learned.optimality_gap,
    }
    return row | {"true": true, "optimum": fp.solve(one, starts=1).cost.total}


def compute(runner: Runner) -> Data:
    cells, seeds, sweeps = ([MAP[5], READINGS[2]], 2, 1) if runner.quick else (MAP + READINGS, SEEDS, SWEEPS)
    problems = {dumps(cell["parameters"]): cell["parameters"] for cell in cells}
    optima = dict(zip(problems, runner.map(optimum, zip(problems.values())), strict=True))
    runs = runner.map(
        learn, [(c["parameters"], c["settings"], sweeps, seed) for c in cells for seed in range(seeds)]
    )
    for i, cell in enumerate(cells):
        cell["runs"], cell["optimum"] = runs[i * seeds : (i + 1) * seeds], optima[dumps(cell["parameters"])]
        cell["paths"] = sweeps * 120 * cell["settings"]["adjoint_paths"] * cell["settings"]["particles"]
    return {"cells": cells, "many": runner.map(many_states, [(8, 0)] if runner.quick else [(8, 0), (32, 0)])}


def _row(cell: Data) -> list[object]:
    runs, settings = cell["runs"], cell["settings"]
    low, middle, high = np.percentile([run["total"] - cell["optimum"] for run in runs], [25, 50, 75])
    terminals = [run["lowest"] for run in runs]
    return [
        *(
            settings["adjoint_paths"],
            settings["particles"],
            "adaptive" if settings["damping"] is None else settings["damping"],
        ),
        f"{middle:.2g} ({low:.2g} to {high:.2g})",
        f"{np.median(terminals):.2g} ({min(terminals):.2g})",
        f"{np.mean([run['rises'] for run in runs]):.0%}",
        sum(not run["resolved"] for run in runs),
    ]


def tables(data: Data) -> dict[str, str]:
    header = [
        "N",
        "M",
        "damping",
        "gap: median (quartiles)",
        "lowest terminal cost: median (best)",
        "sweeps that rise",
        "scores unresolved",
    ]
    cells = data["cells"]
    many = (
        [
            r["count"],
            r["status"],
            f"{r['total']:.4f} ± {r['error']:.4f}",
            f"{r['true']:.4f}",
            f"{r['true'] - r['optimum']:.1e}",
            f"{r['gap']:.1e}",
            r["seconds"],
        ]
        for r in data["many"]
    )
    return {
        "many states": table(
            ["states", "status", "cost on fresh paths", "on the grid", "true gap", "reported gap", "seconds"],
            many,
        ),
        "sampling map": table(
            [*header, "paths spent"], ([*_row(c), f"{c['paths']:,}"] for c in cells if not c["reading"])
        ),
        "readings": table(["reading", *header], ([c["reading"], *_row(c)] for c in cells if c["reading"])),
    }
