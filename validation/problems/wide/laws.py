"""Readings of the law itself, on an Ornstein-Uhlenbeck process: values at points, distances and peaks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

from validation.problems.known import log_uniform, normal_mean, relaxed
from validation.problems.wide.disguises import Chart, Clock, Plain


class _Process(NamedTuple):
    plain: Plain
    pull: float
    noise: float
    width: float

    def law(self, s: float) -> tuple[float, float]:
        return relaxed(self.pull, self.noise, self.plain.start, s)


def _process(rng: np.random.Generator, clock: Clock) -> _Process:
    horizon, noise = log_uniform(rng, 0.1, 1000), log_uniform(rng, 0.003, 3)
    pull = log_uniform(rng, 0.05, 50) / horizon
    width = relaxed(pull, noise, 0, horizon)[1]
    start = width * log_uniform(rng, 0.3, 20)
    plain = Plain(f"-{pull}*y", f"{noise}", start, horizon, start + 2 * width, clock)
    return _Process(plain, pull, noise, width)


def _normal(y: Any, mean: float, deviation: float) -> Any:
    return np.exp(-(((y - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(math.tau))


def points(rng: np.random.Generator, clock: Clock) -> Plain:
    """Free, or with a wall at its centre. A mirror image then adds to the density, or is taken from it."""
    plain, pull, noise, width = process = _process(rng, clock)
    image = int(rng.integers(-1, 2))
    plain.features.add("points")
    plain.walls = ((0, "reflecting" if image > 0 else "absorbing") if image else None, None)
    power = 1 if image < 0 else 2
    plain.cost = {"terminal": f"(y/{width})^{power}"}

    def add(t: float, deviations: float) -> None:
        s = clock.reading(t, plain.horizon)
        mean, deviation = process.law(s)
        y = max(mean + deviations * deviation, 0 if image else -math.inf)
        mirrored = math.expm1(-2 * y * mean / deviation**2) if image else 0
        density = _normal(y, mean, deviation) * (1 + image + image * mirrored)
        kept, scatter = relaxed(pull, noise, 1, max(plain.horizon - s, 0))
        key = f"at.{len(plain.points)}"
        plain.points.append((t, y))
        plain.exact[f"{key}.cost_to_go.value"] = (kept * y / width) ** power + (power - 1) * (
            scatter / width
        ) ** 2
        slope = power * (kept / width) ** power * y ** (power - 1)
        plain.charted[f"{key}.density.value"] = lambda chart: density / chart.stretch(y)
        plain.charted[f"{key}.gradient.x.value"] = lambda chart: slope / chart.stretch(y)

    for t in (*plain.horizon * log_uniform(rng, 0.01, 1, 2), plain.horizon):
        for deviations in (*rng.normal(size=2), rng.uniform(-6, 6)):
            add(t, deviations)
    return plain


def distances(rng: np.random.Generator, clock: Clock) -> Plain:
    """Against a normal target, near or far and narrow or wide; with an integral and a peak."""
    plain, pull, _, width = process = _process(rng, clock)
    mean, deviation = process.law(plain.horizon)
    goal, spread = mean + width * rng.normal() * log_uniform(rng, 0.1, 5), width * log_uniform(rng, 0.3, 2)
    plain.features.add("targets")
    plain.targets = {"goal": f"exp(-((y - {goal})/{spread})^2/2)"}
    plain.observe = {name: f"{name}(goal)" for name in ("l2", "kl", "wasserstein")}
    apart = ((mean - goal) ** 2 + deviation**2) / spread**2
    plain.exact["observed.kl.value"] = (apart - 1) / 2 - math.log(deviation / spread)

    def l2(chart: Chart) -> float:
        def overlap(a: float, b: float, c: float, d: float) -> float:
            both = math.hypot(b, d)
            centre = (a * d**2 + c * b**2) / both**2
            return _normal(a, c, both) * normal_mean(lambda y: 1 / chart.stretch(y), centre, b * d / both)

        law, target = (mean, deviation), (goal, spread)
        return math.sqrt(overlap(*law, *law) - 2 * overlap(*law, *target) + overlap(*target, *target))

    def wasserstein(chart: Chart) -> float:
        def square(z: Any) -> Any:
            return (chart.state(mean + deviation * z) - chart.state(goal + spread * z)) ** 2

        return math.sqrt(normal_mean(square, 0, 1))

    plain.charted = {"observed.l2.value": l2, "observed.wasserstein.value": wasserstein}

    def product(s: float) -> float:
        """This rises from zero, and falls again unless the horizon comes first."""
        return process.law(s)[0] * process.law(s)[1] ** 2 / (plain.start * width**2)

    text = f"E(y)*var(y)/{plain.start * width**2}"
    plain.observe |= {"peak": f"peak({text})", "integral": f"integral({text})/{plain.horizon}"}
    plain.exact["observed.peak.value"] = product(min(math.log(3) / (2 * pull), plain.horizon))
    plain.exact["observed.integral.value"] = _mean_over_time(product, plain)
    return plain


def _mean_over_time(function: Callable[[float], float], plain: Plain) -> float:
    def at_share(share: float) -> float:
        return function(max(plain.clock.reading(share * plain.horizon, plain.horizon), 0))

    return quad(at_share, 0, 1, epsabs=1e-14, epsrel=1e-12, limit=500)[0]
