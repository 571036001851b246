"""The paper's experiment by both methods, its clusters, and its claim that p = 2 denoises more."""

import math
from typing import Any

import numpy as np

import fpsolver as fp
from validation.tools import Data, Runner, table

PUBLISHED = {"method": "sampling", "adjoint_paths": 100, "particles": 1, "damping": 0, "iterations": 3}
METHODS: dict[str, Data] = {
    "no control": {"iterations": 0},
    "grid, 3 sweeps": {"iterations": 3},
    "grid, optimum": {"starts": 1},
    "sampling, defaults, 3 sweeps": {"method": "sampling", "iterations": 3, "paths": 1000},
    "sampling, as published": PUBLISHED | {"paths": 1000},
}
PAPER = {(1, "no control"): 2.39, (1, "sampling, as published"): 0.02}
MEASURES = {"circular": "1 - sqrt(E(cos(x))^2 + E(sin(x))^2)", "near": "cos(x) > cos(0.3)"}
_TURNS = 8


def changed(problem: fp.Problem, **keys: Any) -> fp.Problem:
    return fp.Problem(**problem.definition | keys)


def trial(p: int, alpha: float, method: str, seed: int) -> Data:
    problem = fp.load("theta", p=p, alpha=alpha)
    learned = fp.solve(problem, seed=seed, **METHODS[method])
    control = learned.control
    scored = fp.evaluate(changed(problem, observe=MEASURES), control, rtol=1e-2, atol=1e-4, max_work=1e10)
    measures = {name: entry.value for name, entry in scored.observed.items()}
    effort, resolved = scored.cost.running / alpha, scored.status == "converged"
    return {
        **scored.cost,
        **measures,
        "effort": effort,
        "resolved": resolved,
        "last": learned.history[-1].terminal,
        "control": control.values,
    }


def clusters(control: list[list[float]], quick: bool) -> Data:
    """The share that ends nearest to each multiple of 2 pi, by paths and on a grid of several turns."""
    problem, count = fp.load("theta"), 2000 if quick else 200_000
    ends = fp.sample_paths(problem, control, paths=count, times=2, seed=1).states["x"][-1]
    states = problem.definition["states"]
    wide = states | {"x": states["x"] | {"range": ["-pi", f"{2 * _TURNS - 1}*pi"]}}
    turns = {str(k): f"abs(x - {2 * k}*pi) < pi" for k in range(_TURNS)}
    found = fp.evaluate(
        changed(problem, states=wide, observe=turns, cost={}), control, atol=0.1 if quick else 5e-4
    )
    shares = np.bincount(np.rint(ends / math.tau).astype(int) % _TURNS, minlength=_TURNS) / count
    return {"paths": shares, "count": count, "grid": list(found.observed.values())}


def compute(runner: Runner) -> Data:
    settings = [(1, 1.0), (2, 1.0)] if runner.quick else [(1, 0.02), (2, 0.02)]
    cases = [
        (p, alpha, method, seed)
        for p, alpha in settings
        for method in (METHODS if p == 1 or not runner.quick else ["grid, optimum"])
        for seed in range(5 if "sampling" in method and not runner.quick else 1)
    ]
    cases += [] if runner.quick else [(p, 0.005, "grid, optimum", 0) for p in (1, 2)]
    found = runner.map(trial, cases)
    trials = [
        dict(zip(("p", "alpha", "method", "seed"), case, strict=True)) | t
        for case, t in zip(cases, found, strict=True)
    ]
    controls = {t["method"]: t.pop("control") for t in reversed(trials)}
    shown = ["no control", "grid, 3 sweeps", "grid, optimum"]
    shares = runner.map(clusters, [(controls[method], runner.quick) for method in shown])
    paths = {
        method: fp.sample_paths("theta", controls[method], paths=60, times=61, seed=1) for method in shown
    }
    return {
        "trials": trials,
        "alpha": settings[0][1],
        "clusters": dict(zip(shown, shares, strict=True)),
        "paths": {method: {"t": f.times, "x": f.states["x"].round(2)} for method, f in paths.items()},
    }


def _median(trials: list[Data], key: str) -> float:
    return float(np.median([t[key] for t in trials]))


def tables(data: Data) -> dict[str, str]:
    groups: dict[tuple[Any, ...], list[Data]] = {}
    for t in data["trials"]:
        groups.setdefault((t["p"], t["alpha"], t["method"]), []).append(t)
    costs = [
        (
            p,
            method,
            PAPER.get((p, method), ""),
            _median(g, "last"),
            _median(g, "terminal"),
            _median(g, "total"),
            f"{sum(t['resolved'] for t in g)} of {len(g)}",
        )
        for (p, alpha, method), g in groups.items()
        if alpha == data["alpha"]
    ]
    denoising = [
        (method, alpha, p, *(_median(g, key) for key in ("circular", "near", "effort")))
        for (p, alpha, method), g in sorted(
            groups.items(), key=lambda item: (item[0][2], -item[0][1], item[0][0])
        )
        if method != "no control" and "published" not in method
    ]
    shares = [
        (
            method,
            k,
            f"{share:.4f} ± {math.sqrt(share * (1 - share) / found['count']):.4f}",
            f"{entry['value']:.4f} ± {entry['error']:.4f}",
        )
        for method, found in data["clusters"].items()
        for k, (share, entry) in enumerate(zip(found["paths"], found["grid"], strict=True))
        if share >= 1e-3
    ]
    return {
        "experiment": table(
            [
                "p",
                "method",
                "terminal cost: paper",
                "last iterate",
                "kept iterate",
                "its total",
                "scores resolved",
            ],
            costs,
        ),
        "denoising": table(
            ["method", "alpha", "p", "circular variance", "within 0.3 of the spike", "effort"], denoising
        ),
        "clusters": table(
            ["control", "ends near 2 pi times", "paths ± standard error", "grid ± error"], shares
        ),
    }
