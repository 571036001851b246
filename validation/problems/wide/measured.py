"""Processes that read tables: a record that forces a normal law, and a potential with scatter."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from validation.problems.known import log_uniform, relaxed
from validation.problems.wide import limits
from validation.problems.wide.disguises import Clock, Plain

_KINDS = ("linear", "cubic", "steps")


def _abscissae(rng: np.random.Generator, lower: float, upper: float, count: int) -> Any:
    """Return rows that are even, or whose gaps vary threefold."""
    gaps = rng.uniform(1, rng.choice([1, 3]), count - 1)
    return np.append(lower, lower + (upper - lower) * gaps.cumsum() / gaps.cumsum()[-1])


def _through(x: Any, y: Any, kind: str) -> Callable[[Any], Any]:
    if kind == "steps":
        return lambda at: y[np.searchsorted(x[1:-1], at, "right")]
    return CubicSpline(x, y) if kind == "cubic" else lambda at: np.interp(at, x, y)


def records(rng: np.random.Generator, clock: Clock) -> Plain:
    """A force of up to 2,000 random rows. It moves the law by up to ten of its widths."""
    horizon, noise = log_uniform(rng, 0.1, 1000), log_uniform(rng, 0.003, 3)
    pull = log_uniform(rng, 0.05, 30) / horizon
    width = relaxed(pull, noise, 0, horizon)[1]
    times, kind = _abscissae(rng, 0, horizon, int(log_uniform(rng, 4, 2000))), str(rng.choice(_KINDS))
    forces = rng.normal(size=len(times)) * noise * math.sqrt(len(times) / horizon) * log_uniform(rng, 0.1, 5)
    force = _through(times, forces, kind)

    def mean(s: float) -> float:
        rule = limits.Rule(0, s, times)
        return rule.total(np.exp(pull * (rule.y - s)) * force(rule.y))

    spread = 2 * width + max(abs(mean(s)) for s in np.linspace(0, horizon, 9)[1:])
    turning = math.tau * clock.turns / horizon
    drift = f"-{pull}*y + force(t + {clock.depth / turning}*sin({turning}*t))"
    plain = Plain(drift, f"{noise}", 0, horizon, spread, clock)
    plain.tables = {"force": {"x": times, "y": forces, "kind": kind}}
    plain.with_curves(rng)
    mark = mean(horizon) + width * rng.normal()
    plain.observed("mean", f"y/{width}", lambda s: mean(s) / width)
    plain.observed("over", f"y > {mark}", lambda s: norm.sf(mark, mean(s), relaxed(pull, noise, 0, s)[1]))
    return plain


def _rough_landscape(rng: np.random.Generator) -> limits.Landscape:
    """A double well of up to 2,000 rows, with a scatter of up to a third of the heat."""
    pace, heat = log_uniform(rng, 1e-3, 10), 0.25 / log_uniform(rng, 1, 15)
    rows = _abscissae(rng, -limits.REACH, limits.REACH, int(log_uniform(rng, 40, 2000)))
    energy = (rows**2 - 1) ** 2 / 4 + heat * log_uniform(rng, 1e-3, 0.3) * rng.normal(size=len(rows))
    kind, size = str(rng.choice(_KINDS[:2])), math.sqrt(2 * heat * pace)
    slope = (
        CubicSpline(rows, energy).derivative()
        if kind == "cubic"
        else _through(rows, np.diff(energy) / np.diff(rows), "steps")
    )
    drift = f"-{pace}*diff(energy(y), x)/diff(y, x)"
    plain = Plain(drift, f"{size}", -1, log_uniform(rng, 0.1, 10) / pace, 2, stationary=True)
    plain.tables = {"energy": {"x": rows, "y": energy, "kind": kind}}
    return limits.Landscape(plain, lambda y: -pace * slope(y), lambda y: size + 0 * y, [0, *rows])


def potentials(rng: np.random.Generator, clock: Clock) -> Plain:
    """The limit, or the time to escape."""
    return (limits.wells if rng.random() < 0.3 else limits.escape)(rng, clock, _rough_landscape)
