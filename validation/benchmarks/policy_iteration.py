"""Bellman's equation in one state as a textbook would solve it, in NumPy.

It has three points with added diffusion, BDF2 on steps that shrink towards the horizon, and three policy
iterations in each step. The user gives it a box and the best control in closed form. It gives no error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

_ITERATIONS = 3


@dataclass(frozen=True)
class Model:
    """`best(x, slope, bend)` is the control. An end of the box reflects, unless it has an exit price."""

    horizon: float
    start: float
    box: tuple[float, float]
    best: Callable
    running: Callable  # of t, x and u
    noise: Callable  # of u
    terminal: Callable = np.zeros_like
    drift: Callable = lambda x, u: u
    exits: tuple[float | None, float | None] = (None, None)


def _stepped(model: Model, t: float, x: np.ndarray, p: np.ndarray, length: float, known: np.ndarray):
    """Solve p = known + length H(p) by policy iteration, from the given p."""
    h = x[1] - x[0]
    for _ in range(_ITERATIONS):
        padded = np.concatenate([p[1:2], p, p[-2:-1]])
        u = model.best(x, (padded[2:] - padded[:-2]) / (2 * h), (padded[2:] - 2 * p + padded[:-2]) / h**2)
        half = model.drift(x, u) / (2 * h)
        spread = np.maximum(model.noise(u) ** 2 / (2 * h**2), np.abs(half))
        down, up = length * (spread - half), length * (spread + half)
        up[0], down[-1] = up[0] + down[0], up[-1] + down[-1]
        down[0] = up[-1] = 0
        right = known + length * model.running(t, x, u)
        for end, price in zip((0, -1), model.exits, strict=True):
            if price is not None:
                down[end], up[end], right[end] = 0, 0, price
        bands = np.array([np.roll(-up, 1), 1 + up + down, np.roll(-down, -1)])
        p = solve_banded((1, 1), bands, right, overwrite_ab=True, check_finite=False)
    return p


def least_cost(model: Model, cells: int, steps: int) -> float:
    x = np.linspace(*model.box, cells + 1)
    left = model.horizon * np.linspace(0, 1, steps + 1) ** 2
    p = before = model.terminal(x)
    lengths = np.diff(left)
    for k, length in enumerate(lengths):
        ratio = length / lengths[k - 1] if k else 0
        known = p + ratio**2 / (1 + 2 * ratio) * (p - before)
        length *= (1 + ratio) / (1 + 2 * ratio)
        before, p = p, _stepped(model, model.horizon - left[k + 1], x, p, length, known)
    return float(CubicSpline(x, p)(model.start))


def extrapolated(model: Model, cells: int, steps: int) -> float:
    """Richardson's limit from one grid and that with half its cells and steps."""
    return (4 * least_cost(model, cells, steps) - least_cost(model, cells // 2, steps // 2)) / 3
