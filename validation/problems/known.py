"""A problem with its exact answers, and the closed forms that several families share."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import expm

# A problem's keys, and its exact answers by their paths in a report, like "observed.mean.value".
Posed = tuple[dict[str, Any], dict[str, float]]
_HERMITE = np.polynomial.hermite_e.hermegauss(120)


@dataclass(frozen=True)
class Known:
    family: str
    definition: dict[str, Any]
    exact: dict[str, float]
    rtol: float
    settings: dict[str, Any] = field(default_factory=dict)
    features: tuple[str, ...] = ()

    @property
    def keywords(self) -> dict[str, Any]:
        """The tolerances and the other settings. Unless those say otherwise, atol is rtol / 100."""
        return {"rtol": self.rtol, "atol": self.rtol / 100} | self.settings

    def compared(self, report: Any) -> list[tuple[float, float, float]]:
        """For each exact answer: it, the reported value and the reported error, with any optimality gap."""
        rows = []
        gap = report.get("optimality_gap") or 0
        for path, truth in self.exact.items():
            *keys, last = path.split(".")
            entry = functools.reduce(
                lambda part, key: part[int(key) if key.isdecimal() else key], keys, report
            )
            rows.append((truth, entry[last], entry["error"] and entry["error"] + gap * (keys == ["cost"])))
        return rows


def posed(observed: dict[str, tuple[str, float]], **keys: Any) -> Posed:
    """From each observed quantity with its exact value."""
    exact = {f"observed.{name}.value": float(value) for name, (_, value) in observed.items()}
    return keys | {"observe": {name: text for name, (text, _) in observed.items()}}, exact


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def gaussian_flow(a: Any, b: Any, sigma: Any, mean: Any, covariance: Any, t: float) -> tuple[Any, Any]:
    """Mean and covariance of dX = (a X + b) dt + sigma dW at time t, by exponentials of block matrices."""
    n = len(b)
    affine = expm(t * np.block([[a, b[:, None]], [np.zeros((1, n + 1))]]))
    lyapunov = np.kron(a, np.eye(n)) + np.kron(np.eye(n), a)
    spread = expm(t * np.block([[lyapunov, (sigma @ sigma.T).reshape(-1, 1)], [np.zeros((1, n * n + 1))]]))
    return (affine @ np.append(mean, 1))[:n], (spread @ np.append(covariance, 1))[:-1].reshape(n, n)


def relaxed(rate: float, noise: float, start: float, t: float) -> tuple[float, float]:
    """The mean and the deviation of dX = -rate X dt + noise dW, from a point."""
    return start * math.exp(-rate * t), noise * math.sqrt(-math.expm1(-2 * rate * t) / (2 * rate))


def normal_mean(function: Callable[[Any], Any], mean: Any, deviation: float) -> Any:
    """By Gauss-Hermite quadrature."""
    points, weights = _HERMITE
    return function(np.add.outer(mean, deviation * points)) @ weights / weights.sum()
