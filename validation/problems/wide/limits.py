"""Limits and mean times in a tilted double well, by quadrature. The barrier is up to 30 times the heat."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from validation.problems.known import log_uniform
from validation.problems.wide.disguises import Clock, Plain

_POINTS, _WEIGHTS = legendre.leggauss(12)
# From values at Gauss's points, this gives the integral from -1 to each of them.
_RUNNING = legendre.legval(
    _POINTS, legendre.legint(np.linalg.inv(legendre.legvander(_POINTS, 11)), lbnd=-1)
).T
REACH, _PIECES = 6.0, 2400


class Rule:
    """Gauss's rule on short pieces, which end at some cuts."""

    def __init__(self, lower: float, upper: float, cuts: Any) -> None:
        edges = np.union1d(np.linspace(lower, upper, _PIECES), np.clip(cuts, lower, upper))
        self.halves = np.diff(edges)[:, None] / 2
        self.y = edges[:-1, None] + self.halves * (_POINTS + 1)

    def total(self, values: Any) -> float:
        return float((values * self.halves * _WEIGHTS).sum())

    def running(self, values: Any) -> Any:
        pieces = (values * self.halves) @ _WEIGHTS
        return np.append(0, pieces.cumsum()[:-1])[:, None] + (values * self.halves) @ _RUNNING.T


class Landscape(NamedTuple):
    """A process that starts in the left well, its drift and its noise as functions, and where those break."""

    plain: Plain
    drift: Callable[[Any], Any]
    noise: Callable[[Any], Any]
    cuts: Any

    def densities(self, rule: Rule) -> tuple[Any, Any]:
        """Return the densities of the speed measure and of the scale function."""
        diffusion = self.noise(rule.y) ** 2 / 2
        potential = rule.running(self.drift(rule.y) / diffusion)
        potential -= potential.max()
        return np.exp(potential) / diffusion, np.exp(np.minimum(-potential, 700))


def _landscape(rng: np.random.Generator) -> Landscape:
    """The force is a formula or a table. The noise is constant, grows outwards, or jumps."""
    pace = log_uniform(rng, 1e-3, 10)
    heat = 0.25 / log_uniform(rng, 1, 30)
    tilt = heat * rng.uniform(-1, 1) * min(1, 0.05 / heat)
    size = math.sqrt(2 * heat * pace)
    plain = Plain(
        f"{pace}*(y - y^3 + {tilt})", f"{size}", -1, log_uniform(rng, 0.1, 10) / pace, 2, stationary=True
    )
    cuts = [0.0]
    kind = rng.integers(4)
    growth = rng.uniform(0.1, 1) * (kind == 1)
    jump = rng.uniform(1.2, 3) if kind == 2 else 1
    place = rng.uniform(-0.9, 0.5)
    knots = np.linspace(-REACH, REACH, int(log_uniform(rng, 40, 1000)))

    def drift(y: Any) -> Any:
        return pace * (np.interp(y, knots, knots - knots**3) + tilt if kind == 3 else y - y**3 + tilt)

    if kind == 1:
        plain.noise = f"{size}*sqrt(1 + {growth}*y^2)"
    if kind == 2:
        plain.noise = f"{size}*where(y > {place}, {jump}, 1)"
        plain.features.add("noise jumps")
        cuts.append(place)
    if kind == 3:
        plain.drift = drift
        cuts.extend(knots)
    return Landscape(
        plain, drift, lambda y: size * np.sqrt(1 + growth * y**2) * np.where(y > place, jump, 1), cuts
    )


def wells(rng: np.random.Generator, _: Clock, drawn: Callable[..., Landscape] = _landscape) -> Plain:
    """The limit, on the line or above a reflecting wall."""
    land = drawn(rng)
    plain = land.plain
    lower = rng.uniform(-1.5, -1.01) if rng.random() < 0.4 else -REACH
    plain.walls = ((lower, "reflecting") if lower > -REACH else None, None)
    rule = Rule(lower, REACH, land.cuts)
    speed = land.densities(rule)[0]
    for name, text, values in (("right", "y > 0", rule.y > 0), ("square", "y^2", rule.y**2)):
        plain.observed(name, text, lambda _, values=values: rule.total(speed * values) / rule.total(speed))
    return plain


def escape(rng: np.random.Generator, _: Clock, drawn: Callable[..., Landscape] = _landscape) -> Plain:
    """The mean time to a wall on or beyond the barrier, or the rate of firing if mass comes back."""
    land = drawn(rng)
    plain = land.plain
    wall = rng.uniform(-0.1, 1.1)
    plain.walls = (None, (wall, "absorbing"))
    plain.rare = True
    rule = Rule(-REACH, wall, [*land.cuts, -1])
    speed, scale = land.densities(rule)
    time = rule.total(np.where(rule.y > -1, scale * rule.running(speed), 0))
    if rng.random() < 0.5:
        plain.exact["lifetime.value"] = time
    else:
        plain.returns = (-1, plain.horizon * rng.uniform(0.1, 2) * rng.integers(2))
        plain.exact["absorbed.x.upper.value"] = 1 / (time + plain.returns[1])
    return plain
