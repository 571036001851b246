"""Runs the benchmarks, and regenerates their tables and their picture. Leave the machine idle meanwhile."""

import argparse
import importlib

from validation import pictures
from validation.tools import ROOT, publish

BENCHMARKS = ("textbook", "searches", "feedback", "coupling", "decisions", "kernels", "threads")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}")
    # A child's peak memory starts from its parent's, so the textbook's children must come before any peer.
    for name in sorted(parser.parse_args().names or BENCHMARKS, key=lambda name: name != "textbook"):
        benchmark = importlib.import_module(f"validation.benchmarks.{name}")
        data = benchmark.compute()
        publish(name, data, benchmark.tables(data), ROOT)
        pictures.study(name, ROOT)
