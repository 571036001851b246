"""`evaluate` on textbook models, beside version 0.1.0. Each case is a process of its own.

`python -m validation.benchmarks.textbook PYTHON` times the old version once, with the interpreter of an
environment that has it. Its times are kept in results/baseline.json.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np

from validation.tools import GOOD, ROOT, Data, dumps, table

DATA, BASELINE = ROOT / "validation" / "data", ROOT / "validation" / "results" / "baseline.json"
CAP_SECONDS = 90
_SETTINGS = {"two-masses": {"rtol": 1e-3}, "lorenz": {"rtol": 1e-2}, "self-excited": {"stationary": True}}
OLDER = {
    "theta": ("evaluate", "theta", {"rtol": 1e-5}),
    "theta, controlled": ("evaluate", "theta", {"control": str(GOOD)}),
    "dumbbell": ("evaluate", "dumbbell", {"rtol": 1e-3}),
    **{f"evaluate {name}": ("evaluate", name, {}) for name in ("decision", "harvest")},
    **{f"solve {name}": ("solve", name, {}) for name in ("theta", "double-well", "covariance-steering")},
}
# The imports and the kernels are loaded before the clock starts.
_TIMED = """
import json, resource, signal, sys, time, warnings
import fpsolver as fp
warnings.simplefilter("ignore")
command, problem, settings, cap = json.loads(sys.argv[1])
fp.solve("double-well", iterations=1, rtol=0.1)
signal.alarm(cap)
start = time.perf_counter()
result = getattr(fp, command)(problem, **settings)
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6
print(json.dumps({"seconds": seconds, "megabytes": peak, "report": result.report}))
"""


def cases(folder: str) -> dict[str, tuple[str, str, Data]]:
    return {
        path.stem: ("evaluate", str(path), _SETTINGS.get(path.stem, {}))
        for path in sorted((DATA / folder).glob("*.toml"))
    }


def timed(python: str, case: tuple[str, str, Data], cap: int = 0) -> Data:
    with tempfile.TemporaryDirectory() as elsewhere:
        done = subprocess.run(
            [python, "-I", "-c", _TIMED, dumps([*case, cap])],
            cwd=elsewhere,
            stdout=subprocess.PIPE,
            text=True,
        )
    if done.returncode < 0 < cap:
        return {"seconds": cap, "status": "stopped"}
    row = json.loads(done.stdout)
    report = row.pop("report")
    grid = " x ".join(
        f"{axis['points']}{'m' * axis.get('moving', False)}" for axis in report["grid"].values()
    )
    work = report.get("work")
    return row | {
        "status": report["status"],
        "grid": grid or "paths",
        "solves": work and work["total"] / work["last_solve"],
    }


def compute() -> Data:
    groups = {"textbook": cases("textbook"), "older": OLDER, "further": cases("further")}
    return {
        group: {name: timed(sys.executable, case) for name, case in own.items()}
        for group, own in groups.items()
    }


def tables(data: Data) -> dict[str, str]:
    baseline = json.loads(BASELINE.read_text())

    def compared(name: str, row: Data) -> list[object]:
        old = baseline[name]
        over = "over " * (old["status"] == "stopped")
        theirs = f"{over}{old['seconds']:.3g}" + ", unresolved" * (old["status"] == "unresolved")
        return [theirs, f"{over}{old['seconds'] / row['seconds']:.3g}"]

    def own(name: str, row: Data) -> list[object]:
        return [
            name,
            row["status"],
            row["grid"],
            row["solves"] or "",
            round(row["megabytes"]),
            row["seconds"],
        ]

    header = ["case", "status", "grid", "work, in last solves", "peak MB", "seconds"]
    rows = {
        group: [own(*item) + compared(*item) for item in data[group].items()]
        for group in ("textbook", "older")
    }
    gains = [baseline[name]["seconds"] / row["seconds"] for name, row in data["textbook"].items()]
    solves, seconds = (
        float(np.median([row[key] for row in data["textbook"].values() if row[key]]))
        for key in ("solves", "seconds")
    )
    rows["textbook"].append(["**median**", "", "", solves, "", seconds, "", float(np.median(gains))])
    further = table(header, (own(*item) for item in data["further"].items()))
    return {group: table([*header, "version 0.1.0", "times faster"], own) for group, own in rows.items()} | {
        "further": further
    }


if __name__ == "__main__":
    BASELINE.write_text(
        dumps(
            {
                name: timed(sys.argv[1], case, CAP_SECONDS)
                for name, case in (cases("textbook") | OLDER).items()
            }
        )
        + "\n"
    )
