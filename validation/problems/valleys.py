"""Control problems with several optima, of which the best is known.

The law stays normal with a variance that no control changes, and the least effort to move its mean is a
quadratic. So the cost is a known function of the final mean, which a scan minimises.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from validation.problems.known import log_uniform

FAMILIES = ("two wells", "turns of a phase", "ripples", "windows", "rewards on a line", "rewards in a plane")
_INTERVALS, _REACH = 12, 6.0


class Valleys(NamedTuple):
    """`optima` are the costs of all the local minima, from the least."""

    family: str
    definition: dict[str, Any]
    optima: list[float]


class _Landscape(NamedTuple):
    """A terminal cost as it is typed, and its mean as a function of the law's mean."""

    text: str
    mean: Callable[[Any], Any]


def _rewards(rng: np.random.Generator, states: int, variance: float) -> _Landscape:
    """Bells that are higher the further they lie from the start."""
    centres = rng.normal(0, 1.5, (4, states))
    heights = rng.uniform(0.5, 1, 4) * (1 + np.linalg.norm(centres, axis=1) / 2)
    width = rng.uniform(0.25, 0.5) ** 2
    squares = (" + ".join(f"({x} - ({c}))^2" for x, c in zip("xy", each, strict=False)) for each in centres)
    text = "".join(f" - {h}*exp(-({square})/{2 * width})" for h, square in zip(heights, squares, strict=True))

    def mean(m: Any) -> Any:
        distances = ((m[..., None, :] - centres) ** 2).sum(axis=-1)
        lowered = (width / (width + variance)) ** (states / 2)
        return 3 - lowered * np.exp(-distances / (2 * (width + variance))) @ heights

    return _Landscape("3" + text, mean)


def _landscape(family: str, rng: np.random.Generator, variance: float) -> _Landscape:
    if "rewards" in family:
        return _rewards(rng, 1 + ("plane" in family), variance)
    a, b = rng.uniform(-0.5, 0.5), rng.uniform(0.6, 1.4)
    if family == "two wells":
        return _Landscape(
            f"1 + ((x - ({a}))^2 - 1)^2 + {b - 1}*x",
            lambda m: (
                1
                + ((z := m[..., 0] - a) ** 2 - 1) ** 2
                + variance * (6 * z**2 - 2 + 3 * variance)
                + (b - 1) * m[..., 0]
            ),
        )
    if family == "windows":
        sides = np.array([[a - 0.8, a - 0.5], [b + 0.5, b + 1.5]])
        return _Landscape(
            "2" + "".join(f" - (x > {low})*(x < {high})" for low, high in sides),
            lambda m: 2 - np.diff(ndtr((sides - m[..., None]) / math.sqrt(variance))).sum(axis=(-1, -2)),
        )
    waves, bowl = (5, 0.3) if family == "ripples" else (2, 0)
    centre = 2 * b
    return _Landscape(
        f"1 - cos({waves}*x - ({3 * a})) + {bowl}*(x - {centre})^2" + " + 0.3*cos(x)" * (not bowl),
        lambda m: (
            1
            - np.cos(waves * (z := m[..., 0]) - 3 * a) * math.exp(-(waves**2) * variance / 2)
            + bowl * ((z - centre) ** 2 + variance)
            + (not bowl) * 0.3 * np.cos(z) * math.exp(-variance / 2)
        ),
    )


def _minima(cost: Callable[[Any], Any], states: int) -> list[float]:
    lattice = np.stack(np.meshgrid(*[np.linspace(-_REACH, _REACH, 241)] * states), axis=-1)
    values = cost(lattice)
    neighbours = [np.roll(values, side, axis) for axis in range(states) for side in (-1, 1)]
    inside = (np.abs(lattice) < _REACH).all(axis=-1)
    starts = lattice[inside & (values < np.min(neighbours, axis=0))]
    return sorted({round(float(minimize(cost, start, tol=1e-10).fun), 10) for start in starts})


def valleys(seed: int) -> Valleys:
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    names = "xy" if "plane" in family else "x"
    horizon, noise, weight = rng.uniform(1, 2), rng.uniform(0.1, 0.2), log_uniform(rng, 0.01, 0.1)
    rate = 0.0 if "phase" in family else rng.uniform(0.1, 0.5)
    times = np.linspace(0, horizon, _INTERVALS + 1)
    gains = np.diff(np.exp(rate * (times - horizon))) / rate if rate else np.diff(times)
    exposure = -math.expm1(-2 * rate * horizon) / (2 * rate) if rate else horizon
    landscape = _landscape(family, rng, noise**2 * exposure + 0.01 * math.exp(-2 * rate * horizon))
    price = weight * horizon / _INTERVALS / (gains @ gains)
    circle = {"range": ["-pi", "pi"], "boundary": "periodic"} if "phase" in family else {}
    state = {"noise": noise, "initial": "normal(0, 0.1)", **circle}
    definition = {
        "horizon": horizon,
        "states": {x: {"drift": f"u{x} - {rate}*{x}", **state} for x in names},
        "controls": {"names": [f"u{x}" for x in names], "intervals": _INTERVALS},
        "cost": {"terminal": landscape.text, "running": " + ".join(f"{weight}*u{x}^2" for x in names)},
    }
    optima = _minima(lambda m: landscape.mean(m) + price * (m**2).sum(axis=-1), len(names))
    return Valleys(family, definition, optima)
