"""`evaluate` on textbook models, and some of the examples. Each case is a process of its own."""

import json
import subprocess
import sys
import tempfile

import numpy as np

from validation.tools import GOOD, ROOT, Data, dumps, table

DATA = ROOT / "validation" / "data"
_SETTINGS = {"two-masses": {"rtol": 1e-3}, "lorenz": {"rtol": 1e-2}, "self-excited": {"stationary": True}}
EXAMPLES = {
    "theta": ("evaluate", "theta", {"rtol": 1e-5}),
    "theta, controlled": ("evaluate", "theta", {"control": str(GOOD)}),
    "dumbbell": ("evaluate", "dumbbell", {"rtol": 1e-3}),
    **{f"evaluate {name}": ("evaluate", name, {}) for name in ("decision", "harvest")},
    **{
        f"solve {name}": ("solve", name, {"starts": 1})
        for name in ("theta", "double-well", "covariance-steering")
    },
}
# The imports and the kernels are loaded before the clock starts.
_TIMED = """
import json, resource, sys, time, warnings
import fpsolver as fp
warnings.simplefilter("ignore")
command, problem, settings = json.loads(sys.argv[1])
fp.solve("double-well", iterations=1, rtol=0.1)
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


def timed(case: tuple[str, str, Data]) -> Data:
    with tempfile.TemporaryDirectory() as elsewhere:
        done = subprocess.run(
            [sys.executable, "-I", "-c", _TIMED, dumps(case)],
            check=True,
            cwd=elsewhere,
            stdout=subprocess.PIPE,
            text=True,
        )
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
    groups = {"textbook": cases("textbook"), "examples": EXAMPLES, "further": cases("further")}
    return {group: {name: timed(case) for name, case in own.items()} for group, own in groups.items()}


def tables(data: Data) -> dict[str, str]:
    header = ["case", "status", "grid", "work, in last solves", "peak MB", "seconds"]
    rows = {
        group: [
            [name, row["status"], row["grid"], row["solves"] or "", round(row["megabytes"]), row["seconds"]]
            for name, row in cases.items()
        ]
        for group, cases in data.items()
    }
    solves, seconds = (
        float(np.median([row[key] for row in data["textbook"].values() if row[key]]))
        for key in ("solves", "seconds")
    )
    rows["textbook"].append(["**median**", "", "", solves, "", seconds])
    return {group: table(header, own) for group, own in rows.items()}
