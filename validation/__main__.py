"""Runs the studies, and regenerates their tables in docs/ and their pictures in figures/."""

import argparse
import importlib
import tempfile
import time
from pathlib import Path

from validation import pictures
from validation.tools import ROOT, Runner, publish

STUDIES = (
    "error_estimate",
    "optimality",
    "best_optimum",
    "feedback_gain",
    "references",
    "convergence",
    "agreement",
    "experiment",
    "sampling_map",
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument("--quick", action="store_true", help="a few small cases, into a temporary folder")
    parser.add_argument("--out", type=Path, help="write here instead of into this checkout")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--scheduler", help="a Dask cluster, whose workers start in this checkout")
    given = parser.parse_args(arguments)
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    out = given.out or (Path(tempfile.mkdtemp()) if given.quick else ROOT)
    runner = Runner(given.quick, out / "validation" / ".finished", given.workers, given.scheduler)
    for name in given.studies or STUDIES:
        start, study = time.perf_counter(), importlib.import_module(f"validation.{name}")
        data = study.compute(runner)
        publish(name, data, study.tables(data), out)
        pictures.study(name, out)
        print(f"\n{name} took {time.perf_counter() - start:.0f} s and is in {out}", flush=True)


if __name__ == "__main__":
    main()
