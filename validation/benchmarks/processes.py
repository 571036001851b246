"""What needs a process of its own: thread counts, start-up times, and peak memory."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np

import fpsolver as fp
from validation.benchmarks import one_solve, paths, stencil, theta
from validation.tools import ROOT, Data


def run(
    arguments: list[str], folder: object = ROOT, statuses: tuple[int, ...] = (0,), **environment: str
) -> Data:
    """Its output, its seconds, and its peak memory in MB. A small parent keeps ours out of that count."""
    parent = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        f"assert subprocess.run(sys.argv[1:]).returncode in {statuses}; "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-6)"
    )
    command = [sys.executable, "-c", parent, sys.executable, "-m", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    *output, last = done.stdout.splitlines()
    return dict(zip(("seconds", "megabytes"), map(float, last.split()), strict=True)) | {"output": output}


def _child(*job: object, **environment: str) -> Data:
    found = run([__spec__.name, json.dumps(job)], **environment)
    return {"megabytes": found["megabytes"]} | json.loads(found["output"][-1])


def start_up() -> Data:
    with tempfile.TemporaryDirectory() as folder:
        solve, cache = ["fpsolver", "solve", "theta", "--quiet"], {"NUMBA_CACHE_DIR": folder}
        first, *later = (run(solve, folder, **cache) for _ in range(4))
        helping = min(run(["fpsolver", "--help"])["seconds"] for _ in range(5))
    best = min(later, key=lambda each: each["seconds"])
    return {
        "help": helping,
        "first": first["seconds"],
        "later": best["seconds"],
        "megabytes": best["megabytes"],
    }


def threads(counts: str) -> dict[str, list[float]]:
    """For each job, the seconds on each of these numbers of threads."""
    rounds = [[_child("threaded", NUMBA_NUM_THREADS=count) for count in counts] for _ in range(2)]
    return {
        job: [min(pair[i][job] for pair in rounds) for i in range(len(counts))]
        for job in rounds[0][0]
        if job != "megabytes"
    }


def scaling() -> list[Data]:
    cases = [("points", n) for n in (400, 4000)] + [("intervals", n) for n in (120, 1200)]
    return [
        {"what": what, "size": n} | _child("scaled", what, n)
        for what, n in [*cases, ("paths", 10**5), ("paths", 10**6)]
    ]


def checkpointing() -> list[Data]:
    return [{"max_memory": gb} | _child("big_sweep", gb) for gb in (2, 0.1)]


def threaded() -> Data:
    jobs: dict[str, Callable[[], object]] = {"80 x 36": one_solve.ours(80, 36), "paths": paths.simulation()}
    jobs |= {case: stencil.ours(case).cost for case in stencil.CASES}
    return {name: (job(), theta.seconds(job))[1] for name, job in jobs.items()}


def scaled(what: str, size: int) -> Data:
    """Ten times the work: points are added along the current, which leaves the time step as it is."""
    if what == "paths":
        problem = fp.load("theta")
        job = lambda: fp.simulate(problem, paths=size, steps=120)  # noqa: E731
    else:
        problem = stencil.problem(2, 0.12, size if what == "intervals" else 120).with_parameters(beta=1e-5)
        job = fp.discretise(
            problem, grid=(96, size if what == "points" else 400), max_memory=0.3
        ).cost_and_gradient
    job()
    return {"seconds": theta.seconds(job)}


def big_sweep(memory: float) -> Data:
    start = time.perf_counter()
    result = fp.solve(
        stencil.problem(3, 0.24, 120), grid=(40, 40, 40), iterations=1, max_memory=memory, rtol=1e-2
    )
    assert result.status == "iteration_limit"
    digest = hashlib.sha256(np.asarray(result.control).tobytes()).hexdigest()[:8]
    return {"seconds": time.perf_counter() - start, "total": result.cost.total, "control": digest}


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({job.__name__: job for job in (threaded, scaled, big_sweep)}[name](*arguments)))
