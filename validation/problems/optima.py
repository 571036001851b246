"""Control problems whose optimum is known, because they are linear in some coordinates and convex in the
control."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from validation.problems.known import gaussian_flow, log_uniform, normal_mean

FAMILIES = (
    "quadratic",
    "bounds that bind",
    "abs(u)",
    "bent, steep cost",
    "bent, two states",
    "badly conditioned",
)


class KnownOptimum(NamedTuple):
    """`cost` is the exact cost of any control."""

    family: str
    definition: dict[str, Any]
    least: float
    cost: Callable[[Any], float]
    rtol: float


def known_optimum(seed: int) -> KnownOptimum:
    """The state a is linear. Where it is bent, the solver sees x = sinh(a)."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    n, bent, tracking = 1 + ("two" in family), "bent" in family, "badly" in family
    horizon, count = rng.uniform(1, 3), int(rng.integers(60, 120) if tracking else rng.integers(6, 30))
    weight = log_uniform(rng, 1e-4, 1e-2) if tracking else log_uniform(rng, 0.02, 0.5)
    noise, start, target = (
        rng.uniform(0.15, 0.4),
        rng.normal(0, 0.5),
        rng.choice([-1, 1]) * rng.uniform(1, 1.6),
    )
    rate, step, fuel = rng.uniform(0.1, 1), horizon / count, rng.uniform(0.1, 0.5) * ("abs" in family)
    a, push = (
        (np.array([[-rate]]), np.ones(1)) if n == 1 else (np.array([[0, 1], [-1, -rate]]), np.array([0, 1.0]))
    )
    sigma, first, zero = np.diag(noise * push), np.eye(n)[0] * start, np.zeros((n, n))
    # The mean of a is linear in the control: at the Gauss points of each interval, and last at the horizon.
    points, shares = np.polynomial.legendre.leggauss(6)
    times = np.append(
        (np.arange(count)[:, None] + (points + 1) / 2).ravel() * step if tracking else [], horizon
    )
    laws = [gaussian_flow(a, 0 * push, sigma, first, zero, t) for t in times]
    free, variances = np.array([(mean[0], covariance[0, 0]) for mean, covariance in laws]).T
    lags = np.maximum(times[:, None] - step * np.arange(count + 1), 0)
    if n == 1:
        responses = -np.expm1(-rate * lags) / rate
    else:
        responses = np.array([[gaussian_flow(a, push, sigma, 0 * first, zero, lag)[0][0] for lag in lags[0]]])
    gains, weights = -np.diff(responses), np.tile(shares, count) * step / 2
    terminal = (lambda miss: np.cosh(2 * miss)) if "steep" in family else np.square

    def cost(u: Any) -> Any:
        u = np.ravel(u)
        means = free + gains @ u
        tracked = weights @ ((means - np.sin(3 * times)) ** 2 + variances)[:-1] if tracking else 0
        final = normal_mean(terminal, means[-1] - target, math.sqrt(variances[-1]))
        return final + tracked + step * (weight * u @ u + fuel * np.abs(u).sum())

    bound = rng.uniform(0.4, 0.9) if "bounds" in family else math.inf
    if tracking:
        scaled = gains.T * np.append(weights, 1)
        wanted = np.append(np.sin(3 * times[:-1]), target) - free
        least = cost(np.linalg.solve(scaled @ gains + step * weight * np.eye(count), scaled @ wanted))
    else:
        # The best control for any price on the final mean is known, which leaves a search over that price.
        def control(price: Any) -> Any:
            pull = price[0] * gains[-1] / step
            return np.clip(np.sign(pull) * np.maximum(np.abs(pull) - fuel, 0) / (2 * weight), -bound, bound)

        scan = min(([price] for price in np.linspace(-6, 6, 1201)), key=lambda price: cost(control(price)))
        least = minimize(
            lambda price: cost(control(price)),
            scan,
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-14},
        ).fun
    stretch, own = "sqrt(1 + x^2)" if bent else "1", noise * (n == 1)
    drift = f"{stretch}*({'v' if n == 2 else f'u - {rate}*a'})" + f" + {own**2 / 2}*x" * bent
    states = {
        "x": {"drift": drift, "noise": f"{own}*{stretch}", "initial": math.sinh(start) if bent else start}
    }
    states |= {"v": {"drift": f"u - a - {rate}*v", "noise": noise, "initial": 0}} if n == 2 else {}
    definition = {
        "horizon": horizon,
        "define": {"a": "asinh(x)" if bent else "x"},
        "states": states,
        "controls": {"names": ["u"], "intervals": count, "bounds": [-bound, bound]},
        "cost": {
            "terminal": f"cosh(2*(a - {target}))" if "steep" in family else f"(a - {target})^2",
            "running": f"{weight}*u^2" + f" + {fuel}*abs(u)" * bool(fuel) + " + (a - sin(3*t))^2" * tracking,
        },
    }
    return KnownOptimum(family, definition, float(least), cost, 10.0 ** -(3 + seed // len(FAMILIES) % 3))
