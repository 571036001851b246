"""Searches over linear controls and free parameters. Their least costs come from closed forms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, minimize, minimize_scalar
from scipy.stats import norm

from validation.problems.known import Known, log_uniform

# A problem's keys, and its least cost.
Optimum = tuple[dict[str, Any], float]


def _least(cost: Callable[[float], float], lower: float, upper: float) -> float:
    found = minimize_scalar(cost, bounds=(lower, upper), method="bounded", options={"xatol": 1e-12 * upper})
    return min(found.fun, cost(lower), cost(upper))


def work_of_dragging(knots: Any, horizon: float) -> Any:
    """Return the integral of dot(u) (u - m), where the mean m relaxes from zero to u at unit rate."""
    length = horizon / (len(knots) - 1)
    mean = work = 0.0
    for centre, slope in zip(knots, np.diff(knots, axis=0) / length, strict=False):
        lag = slope * length - (centre - mean - slope) * math.expm1(-length)
        mean, work = mean + lag, work + slope * lag
    return work


def least_work(rng: np.random.Generator) -> Optimum:
    """A trap is dragged, quickly or slowly. Its speed may be limited, and may have a price."""
    horizon, intervals = log_uniform(rng, 0.05, 50), int(rng.integers(4, 41))
    unit, way = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 0.5, 20)
    speed, price = log_uniform(rng, 1.05, 30) / horizon, log_uniform(rng, 0.01, 1) * rng.integers(2)
    rises = np.diff(np.eye(intervals + 1), axis=0)

    def cost(knots: Any) -> Any:
        return (
            work_of_dragging(knots, horizon)
            + price * (np.diff(knots, axis=0) ** 2).sum(0) * intervals / horizon
        )

    def slopes(knots: Any) -> Any:
        return cost(knots[:, None] + 1e-30j * np.eye(len(knots))).imag * 1e30

    straight = np.linspace(0, 1, intervals + 1)
    size = cost(straight)
    found = minimize(
        lambda knots: cost(knots) / size,
        straight,
        jac=lambda knots: slopes(knots) / size,
        method="SLSQP",
        bounds=[(0, 0), *[(None, None)] * (intervals - 1), (1, 1)],
        constraints=LinearConstraint(rises * intervals / horizon, -speed, speed),
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    limit = speed * way * unit
    controls = {"names": ["u"], "intervals": intervals, "shape": "linear", "rate": [-limit, limit]}
    return {
        "horizon": horizon,
        "states": {"x": {"drift": "u - x", "noise": math.sqrt(2) * unit, "initial": f"normal(0, {unit})"}},
        "controls": controls | {"start": 0, "end": way * unit},
        "cost": {"running": f"dot(u)*(u - x + {price}*dot(u))/{unit**2}"},
    }, way**2 * size * found.fun


def least_time(rng: np.random.Generator) -> Optimum:
    """The mean has to travel, at a speed that changes at a limited rate, or that has a price."""
    way, strength = log_uniform(rng, 0.01, 100), log_uniform(rng, 0.01, 100)
    time = 2 * math.sqrt(way / strength)
    controls: dict[str, Any] = {"names": ["u"], "intervals": 2 * int(rng.integers(1, 11))}
    running = "1"
    if rng.random() < 0.5:
        controls |= {"shape": "linear", "start": 0, "end": 0, "rate": [-strength, strength]}
    else:
        running = f"1 + (u*{time / (2 * way)})^2"
    return {
        "horizon": "T",
        "parameters": {"T": time * log_uniform(rng, 0.5, 5)},
        "free": {"T": [time / 100, "inf"]},
        "states": {
            "x": {"drift": "u", "noise": way / math.sqrt(time) * log_uniform(rng, 0.03, 1), "initial": 0}
        },
        "controls": controls,
        "cost": {"running": running},
        "constraints": {"arrived": f"E(x) >= {way}"},
    }, time


def best_wall(rng: np.random.Generator) -> Optimum:
    """The threshold of a decision, between errors and time. Its bounds may bind."""
    unit, pace, price = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 0.01, 100), log_uniform(rng, 0.003, 0.5)
    lower, upper = 0.05, log_uniform(rng, 0.5, 5)
    x = {"drift": unit * pace, "noise": unit * math.sqrt(pace), "initial": 0}
    return {
        "horizon": 100 / pace,
        "parameters": {"a": unit * rng.uniform(lower, upper)},
        "free": {"a": [unit * lower, unit * upper]},
        "states": {"x": x | {"range": ["-a", "a"], "boundary": "absorbing"}},
        "cost": {"running": f"E({price * pace})", "exit": "x < 0"},
    }, _least(lambda a: 1 / (1 + math.exp(2 * a)) + price * a * math.tanh(a), lower, upper)


def best_gain(rng: np.random.Generator) -> Optimum:
    """The gain of a linear feedback, from none."""
    horizon, price, noise = log_uniform(rng, 0.3, 30), log_uniform(rng, 0.01, 10), log_uniform(rng, 0.03, 3)

    def cost(k: float) -> float:
        limit = noise**2 / (2 * k)
        return (1 + price * k**2) * (limit * horizon - (1 - limit) * math.expm1(-2 * k * horizon) / (2 * k))

    return {
        "horizon": horizon,
        "parameters": {"k": 0},
        "free": {"k": ["-inf", "inf"]},
        "states": {"x": {"drift": "-k*x", "noise": noise, "initial": "normal(0, 1)"}},
        "cost": {"running": f"x^2 + {price}*(k*x)^2"},
    }, _least(cost, 1e-4, 100)


def best_start_and_mark(rng: np.random.Generator) -> Optimum:
    """A start that has a price, and a mark beyond which a reward that falls with the state is taken."""
    unit, price, goal = log_uniform(rng, 1e-2, 1e2), log_uniform(rng, 0.1, 3), rng.uniform(-1, 1)

    def cost(start: float) -> float:
        return price * start**2 + (goal - start) * norm.sf(goal - start) - norm.pdf(goal - start) - 1

    return {
        "horizon": 1,
        "parameters": {"start": 0, "mark": unit * rng.normal()},
        "free": {"start": ["-inf", "inf"], "mark": [-5 * unit, 5 * unit]},
        "states": {"x": {"noise": unit, "initial": "start"}},
        "cost": {"terminal": f"{price}*(start/{unit})^2 + (x > mark)*({goal} - x/{unit}) - 1"},
    }, _least(cost, 0, 10)


FAMILIES = {
    "least work": least_work,
    "least time": least_time,
    "best wall": best_wall,
    "best gain": best_gain,
    "best start and mark": best_start_and_mark,
}


def known_problem(seed: int) -> Known:
    """The families take turns."""
    family, draw = list(FAMILIES.items())[seed % len(FAMILIES)]
    rng = np.random.default_rng(seed)
    definition, least = draw(rng)
    return Known(family, definition, {"cost.total": least}, float(rng.choice([1e-3, 1e-4, 1e-4, 1e-5])))
