"""Curves, passage times, resets, killing and moving walls: in one state, and beside a bent second one."""

import math
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import erfcx, ndtr

from validation.problems.known import Known, relaxed
from validation.problems.nonlinear import beside, survival

# The table of x, the other keys of the problem, the exact answers, and the settings.
Case = tuple[dict[str, Any], dict[str, Any], dict[str, float], dict[str, Any]]
_ABOVE_ZERO = {"range": [0, "inf"], "boundary": "absorbing"}


def _curves(rng: np.random.Generator, horizon: float) -> Case:
    rate, noise, start = rng.uniform(0.3, 2), rng.uniform(0.3, 1), rng.uniform(0.5, 2)
    times = np.sort(rng.uniform(0.2, 1, 3)) * horizon
    moments = [relaxed(rate, noise, start, t) for t in times]
    exact = {
        f"observed.square.over_time.{i}.value": mean**2 + width**2 for i, (mean, width) in enumerate(moments)
    }
    return (
        {"drift": f"-{rate}*x", "noise": noise, "initial": start},
        {"observe": {"square": "x^2"}},
        exact,
        {"times": list(times)},
    )


def _moving_wall(rng: np.random.Generator, horizon: float) -> Case:
    """Seen from a wall at a steady speed, the drift is another constant, and the time of passage inverse
    Gaussian."""
    start, drift, speed = rng.uniform(0.6, 1.5), rng.normal(0, 0.6), rng.normal(0, 0.6)
    times, own = np.sort(rng.uniform(0.3, 1, 2)) * horizon, drift - speed
    exact = {
        f"absorbed.x.lower.density.{i}.value": start
        * math.exp(-((start + own * t) ** 2) / (2 * t))
        / math.sqrt(math.tau * t**3)
        for i, t in enumerate(times)
    }
    exact["lifetime.value"] = quad(lambda t: survival(start, own, t), 0, horizon, epsabs=1e-13)[0]
    x = {
        "drift": drift,
        "noise": 1,
        "initial": start,
        "range": [f"{speed}*t", "inf"],
        "boundary": "absorbing",
    }
    return x, {}, exact, {"times": list(times)}


def _exit_cost(rng: np.random.Generator, horizon: float) -> Case:
    """The time of passage is paid twice over: at the wall, and while alive."""
    start, drift = rng.uniform(0.6, 1.5), rng.normal(-0.3, 0.5)
    lifetime = quad(lambda t: survival(start, drift, t), 0, horizon, epsabs=1e-13)[0]
    alive = survival(start, drift, horizon)
    exact = {"cost.total": 2 * lifetime - horizon * alive + 1 - alive}
    return (
        {"drift": drift, "noise": 1, "initial": start, **_ABOVE_ZERO},
        {"cost": {"exit": "1 + t", "running": "E(1)"}},
        exact,
        {},
    )


def _killing(rng: np.random.Generator, horizon: float) -> Case:
    """The formula of Cameron and Martin."""
    start, w = rng.normal(0, 0.7), rng.uniform(0.5, 1.5)
    alive = math.exp(-w * start**2 * math.tanh(w * horizon) / 2) / math.sqrt(math.cosh(w * horizon))
    keys = {"killing": f"{w * w / 2}*x^2", "observe": {"alive": "E(1)"}}
    return {"drift": 0, "noise": 1, "initial": start}, keys, {"observed.alive.value": alive}, {}


def _leaky(rng: np.random.Generator) -> tuple[dict[str, Any], float]:
    """A leaky neuron that starts at zero, and Siegert's mean time to its threshold at one."""
    current, noise = rng.uniform(0.3, 1.5), rng.uniform(0.4, 1)
    x = {
        "drift": f"{current} - x",
        "noise": noise,
        "initial": 0,
        "range": ["-inf", 1],
        "boundary": "absorbing",
    }
    return x, math.sqrt(math.pi) * quad(
        lambda u: erfcx(-u), -current / noise, (1 - current) / noise, epsabs=1e-13
    )[0]


def _mean_time(rng: np.random.Generator, _: float) -> Case:
    x, time = _leaky(rng)
    return x, {}, {"lifetime.value": time}, {"stationary": True}


def _firing_rate(rng: np.random.Generator, _: float) -> Case:
    (x, time), pause = _leaky(rng), rng.uniform(0.1, 0.5) * rng.integers(2)
    return (
        x | {"reset": {"x": 0}, "refractory": pause},
        {},
        {"absorbed.x.upper.value": 1 / (time + pause)},
        {"stationary": True},
    )


def _spike_count(rng: np.random.Generator, horizon: float) -> Case:
    """A perfect integrator fires for the k-th time once it has climbed k, after k - 1 pauses."""
    drift, pause = rng.uniform(0.5, 2), rng.uniform(0.1, 0.3) * rng.integers(2)
    count = sum(1 - survival(k, -drift, t) for k in range(1, 30) if (t := horizon - (k - 1) * pause) > 0)
    x = {"drift": drift, "noise": 1, "initial": 0, "range": ["-inf", 1], "boundary": "absorbing"}
    return x | {"reset": {"x": 0}, "refractory": pause}, {}, {"absorbed.x.upper.value": count}, {}


def _reflection(rng: np.random.Generator, horizon: float) -> Case:
    start = rng.uniform(0, 1)
    mean, width = relaxed(1, 1, start, horizon)
    folded = width * math.sqrt(2 / math.pi) * math.exp(-((mean / width) ** 2) / 2) + mean * (
        1 - 2 * ndtr(-mean / width)
    )
    x = {"drift": "-x", "noise": 1, "initial": start, "range": [0, "inf"], "boundary": "reflecting"}
    return x, {"observe": {"mean": "x"}}, {"observed.mean.value": folded}, {}


def _square_root(rng: np.random.Generator, horizon: float) -> Case:
    """The wall is reached if the noise is over 1.
    The Laplace transform is that of a noncentral chi-squared law."""
    noise, start, decay = rng.uniform(0.7, 2.5), rng.uniform(0.1, 0.6), math.exp(-horizon)
    spread = 1 + noise**2 * (1 - decay) / 2
    exact = {
        "observed.mean.value": 0.5 + (start - 0.5) * decay,
        "observed.laplace.value": spread ** (-1 / noise**2) * math.exp(-start * decay / spread),
    }
    x = {
        "drift": "0.5 - x",
        "noise": f"{noise}*sqrt(x)",
        "initial": start,
        "range": [0, "inf"],
        "boundary": "reflecting",
    }
    return x, {"observe": {"mean": "x", "laplace": "exp(-x)"}}, exact, {}


def _extinction(rng: np.random.Generator, horizon: float) -> Case:
    start = rng.uniform(0.2, 1)
    x = {"drift": 0, "noise": "sqrt(x)", "initial": start, **_ABOVE_ZERO}
    return x, {}, {"absorbed.x.lower.value": math.exp(-2 * start / horizon)}, {}


_ON_GRIDS = {
    "curves": _curves,
    "moving wall": _moving_wall,
    "exit cost": _exit_cost,
    "killing": _killing,
    "spike count": _spike_count,
    "mean passage time": _mean_time,
    "firing rate": _firing_rate,
}
_ON_PATHS = {name: _ON_GRIDS[name] for name in ("moving wall", "exit cost", "killing", "spike count")}
_ON_PATHS |= {
    "mirror": _reflection,
    "noise dies, reflecting": _square_root,
    "noise dies, absorbing": _extinction,
}


def _problem(seed: int, makers: dict[str, Any], second_state: bool, rtol: float, /, **more: Any) -> Known:
    rng, family = np.random.default_rng(seed), list(makers)[seed % len(makers)]
    x, keys, exact, settings = makers[family](rng, horizon := rng.uniform(0.7, 2))
    keys |= beside(rng, x, horizon)[0] if second_state else {"horizon": horizon, "states": {"x": x}}
    return Known(family, keys, exact, rtol, settings | more)


def known_problem(seed: int) -> Known:
    """Every third has a second state, and a tolerance of 1e-3. The others have 1e-4 or 1e-6."""
    return _problem(seed, _ON_GRIDS, seed % 3 == 0, (1e-3, 1e-4, 1e-6)[seed % 3])


def known_on_paths(seed: int) -> Known:
    return _problem(seed, _ON_PATHS, False, 1e-2, paths=40_000, seed=seed)
