"""The theta model in plain NumPy, for the peers, and the clock that every program is timed by."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from validation.tools import GOOD

CONTROL = np.loadtxt(GOOD, delimiter=",", skiprows=1)[:, 1:]
# The terminal cost under CONTROL, from a Fourier-by-cosine solution at two resolutions.
TRUTH = 0.016788621
BETA, ALPHA, INTERVAL = 0.05, 0.02, 0.05


def drift_parts(x: Any, y: Any) -> np.ndarray:
    """The drift of the phase is parts[0] + u . parts[1:]."""
    gain = 1 + np.cos(x)
    return np.array(
        np.broadcast_arrays(2 - gain + gain * y, gain, gain * y, gain * np.cos(x), gain * np.sin(x))
    )


def initial_masses(x: Any, y: Any) -> np.ndarray:
    density = np.exp(-(((x - math.pi) / 0.5) ** 2) / 2 - ((y - 2) / 0.3) ** 2 / 2)
    return density / density.sum()


def seconds(job: Callable[[], object], patience: float = 1.0) -> float:
    """The least time of as many runs as fit into `patience` seconds, and of one at least."""
    times: list[float] = []
    while sum(times) < patience:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def side_by_side(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """They take turns, so that a slow spell of the machine falls on all alike."""
    return list(np.min([[seconds(job, 0.3) for job in jobs] for _ in range(rounds)], axis=0))
