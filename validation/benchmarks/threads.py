"""What a second thread gains on an idle machine, and what it costs where other work fills the cores."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fpsolver.runtime.threads import usable_cores
from validation.benchmarks import processes
from validation.tools import Data, table


@contextmanager
def _busy_cores() -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(usable_cores())]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def compute() -> Data:
    idle = processes.threads("12")
    with _busy_cores():
        return {"idle": idle, "busy": processes.threads("12")}


def tables(data: Data) -> dict[str, str]:
    rows = (
        (job, one, one / two, data["busy"][job][0], data["busy"][job][0] / data["busy"][job][1])
        for job, (one, two) in data["idle"].items()
    )
    header = ["job", "idle: seconds on one thread", "gain on two", "busy: seconds on one", "gain on two"]
    return {"threads": table(header, rows)}
