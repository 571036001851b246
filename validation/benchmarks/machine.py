"""This machine's measured limits, and the instructions and time of the kernels."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from validation.benchmarks.theta import seconds
from validation.tools import Data


def limits() -> Data:
    """On one core: the flops of a matrix product, and the bandwidth of a copy past the second-level cache."""
    matrix, (source, target) = np.ones((1500, 1500)), np.ones((2, 4_000_000))
    with threadpool_limits(1):
        flops = 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix)
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    model = re.search(r"cpu family\s*: (\d+)\nmodel\s*: (\d+)\nmodel name\s*: (.*)", text)
    name = f"{model[3]} (family {model[1]}, model {model[2]})" if model else platform.machine()
    return {
        "processor": f"{name}, {numba.config.NUMBA_NUM_THREADS} cores",
        "flops": flops,
        "bandwidth": 2 * source.nbytes / seconds(lambda: np.copyto(target, source)),
    }


def kernel_share(job: Callable[[], object]) -> float:
    """The share of a job's time that it spends in the compiled time steps. It looks past the public API."""
    from fpsolver.pde.stepping import marching

    spent = []

    def timed(kernel: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            start, status = time.perf_counter(), kernel(*arguments)
            spent.append(time.perf_counter() - start)
            return status

        return call

    with mock.patch.multiple(marching, advance=timed(marching.advance), retreat=timed(marching.retreat)):
        start = time.perf_counter()
        seconds(job)
        return sum(spent) / (time.perf_counter() - start)
