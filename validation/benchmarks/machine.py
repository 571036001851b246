"""This machine's measured limits, and the instructions of the kernels."""

import platform
import re
from pathlib import Path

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
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return {
        "processor": f"{model[1] if model else platform.machine()}, {numba.config.NUMBA_NUM_THREADS} cores",
        "flops": flops,
        "bandwidth": 2 * source.nbytes / seconds(lambda: np.copyto(target, source)),
    }


def vector_instructions() -> dict[str, str]:
    """The widest x86 registers that each inner loop multiplies in. This alone looks past the public API."""
    from fpsolver.pde import loops

    @numba.njit(_nrt=False)
    def call(a: np.ndarray, run: loops.Run, weights: np.ndarray) -> None:
        loops.drift(a, a, a, run, weights)
        loops.drift_transposed(a, a, a, run, weights)
        loops.even_diffusion(a, a, run, weights)
        loops.diffusion(a, a, a, run, weights)
        loops.cross(a, a, a, run, 1, weights)

    call(np.zeros(1), (0, 0, 1, 1.0), np.zeros((3, 5)))
    found = {}
    for loop in (loops.drift, loops.drift_transposed, loops.even_diffusion, loops.diffusion, loops.cross):
        used = re.findall(r"(?:mul|fmadd\d+)pd.*%([xyz]mm)", loop.inspect_asm(loop.signatures[0]))
        found[loop.__name__] = max(used, default="none")
    return found
