"""Populations that read their own law. Each family varies its own units of length and of time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import erfcx, expit, ive, log_ndtr, ndtr

from validation.problems.known import Known, Posed, log_uniform, posed

_CIRCLE = {"range": ["-pi", "pi"], "boundary": "periodic"}
_ORDER = "sqrt(E(cos(x))^2 + E(sin(x))^2)"
_MODES = 80
_EXACTLY = {"epsabs": 0, "epsrel": 1e-12, "limit": 200}


def _flow(slopes: Callable[..., Any], start: Any, horizon: float) -> Any:
    return solve_ivp(slopes, (0, horizon), start, "DOP853", rtol=1e-13, atol=1e-15, dense_output=True).sol


def moments(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """A normal law whose drift reads its mean, and whose noise reads its mean and its variance."""
    unit, horizon = log_uniform(rng, 1e-2, 1e2), log_uniform(rng, 0.1, 5)
    pull, herd, push = log_uniform(rng, 0.3, 10), rng.uniform(-3, 0.4), rng.uniform(-1, 1) * unit
    base, growth, level = log_uniform(rng, 0.02, 1) * unit**2, rng.uniform(0, pull), rng.uniform(0, 0.1)
    mean, deviation = rng.uniform(0.5, 2) * unit, rng.choice([0, 0.3]) * unit

    def slopes(_: float, y: Any) -> list[float]:
        return [herd * y[0] + push, base + (growth - 2 * pull) * y[1] + level * y[0] ** 2]

    m, v = _flow(slopes, [mean, deviation**2], horizon)(horizon)
    mark = m + rng.uniform(0, 3) * math.sqrt(v)
    x = {
        "drift": f"{pull}*(E(x) - x) + {herd}*E(x) + {push}",
        "noise": f"sqrt({base} + {growth}*var(x) + {level}*E(x)^2)",
        "initial": f"normal({mean}, {deviation})" if deviation else mean,
    }
    observed = {"mean": ("x", m), "spread": ("var(x)", v), "tail": (f"x > {mark}", ndtr((m - mark) / v**0.5))}
    return posed(observed, horizon=horizon, states={"x": x}), {}


def oscillators(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """Kuramoto's model by its Fourier modes, from a start that may be nearly even."""
    heat, turning = log_uniform(rng, 0.1, 2), rng.uniform(-3, 3)
    coupling, horizon = 2 * heat * log_uniform(rng, 0.5, 4), log_uniform(rng, 0.5, 15) / heat
    centre, sharpness, k = rng.uniform(-3, 3), log_uniform(rng, 1e-3, 3), np.arange(1, _MODES)

    def slopes(_: float, modes: Any) -> Any:
        return -heat * k**2 * modes + coupling * k * modes[0] / 2 * (
            np.append(1, modes[:-1]) - np.append(modes[1:], 0)
        )

    course = _flow(slopes, ive(k, sharpness) / ive(0, sharpness), horizon)
    order = course(horizon)[0]
    x = {"drift": f"{turning} + {coupling}*E(sin(x' - x))", "noise": math.sqrt(2 * heat), **_CIRCLE}
    observed = {"order": (_ORDER, order), "wave": ("cos(x)", order * math.cos(centre + turning * horizon))}
    keys, exact = posed(
        observed, horizon=horizon, states={"x": x | {"initial": f"vonmises({centre}, {sharpness})"}}
    )
    return (keys, exact | {"observed.order.over_time.0.value": course(horizon / 3)[0]}), {
        "times": horizon / 3
    }


def locking(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """The limit of Kuramoto's model, whose phase is neutral, to 0.3% from its transition on either side."""
    heat, excess = log_uniform(rng, 0.1, 10), rng.choice([-0.9, 1, 3]) * log_uniform(rng, 3e-3, 1)
    ratio, centre = 2 * (1 + excess), rng.uniform(-3, 3)
    order = (
        brentq(lambda r: ive(1, ratio * r) / ive(0, ratio * r) - r, 1e-4, 1, xtol=1e-15)
        if excess > 0
        else 0.0
    )
    x = {"drift": f"{ratio * heat}*E(sin(x' - x))", "noise": math.sqrt(2 * heat), **_CIRCLE}
    observed = {"order": (_ORDER, order), "wave": ("cos(x)", order * math.cos(centre))}
    states = {"x": x | {"initial": f"vonmises({centre}, {log_uniform(rng, 0.02, 3)})"}}
    return posed(observed, horizon=1, states=states), {"stationary": True}


def wells(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """Dawson's double well, as near as 1% to its critical noise. The start's side decides the limit's."""
    coupling, side = log_uniform(rng, 0.5, 3), rng.choice([-1, 1])
    x = np.linspace(-6, 6, 4001)

    def gibbs(mean: float, heat: float) -> Any:
        energy = (x**4 / 4 + (coupling - 1) * x**2 / 2 - coupling * mean * x) / heat
        weights = np.exp(energy.min() - energy)
        return weights / weights.sum()

    critical = brentq(lambda heat: coupling * (gibbs(0, heat) @ x**2) - heat, 0.02, 3, xtol=1e-14)
    heat = critical * (1 + rng.choice([-0.6, -0.6, 1]) * log_uniform(rng, 0.017, 1))
    mean = brentq(lambda m: gibbs(m, heat) @ x - m, 1e-4, 2, xtol=1e-15) if heat < critical else 0.0
    state = {
        "drift": f"x - x^3 + {coupling}*(E(x) - x)",
        "noise": math.sqrt(2 * heat),
        "initial": f"normal({side * log_uniform(rng, 0.02, 1)}, 0.4)",
    }
    observed = {"mean": ("x", side * mean), "square": ("x^2", gibbs(mean, heat) @ x**2)}
    return posed(observed, horizon=1, states={"x": state}), {"stationary": True}


def ranks(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """Members drawn to the majority from one point. The distribution function obeys Burgers's equation."""
    noise, horizon = log_uniform(rng, 0.01, 100), log_uniform(rng, 0.1, 10)
    width = noise * math.sqrt(horizon)
    speed = rng.choice([-1, 1]) * log_uniform(rng, 0.2, 3) * width / horizon

    def below(x: float) -> float:
        ahead, behind = (log_ndtr((speed * horizon + side * x) / width) for side in (1, -1))
        return expit(2 * speed * x / noise**2 + ahead - behind)

    mark = rng.uniform(0, 0.5) * width
    apart = 4 * quad(lambda x: below(x) * below(-x), 0, 20 * width, **_EXACTLY)[0]
    x = {"drift": f"{speed}*E(sign(x' - x))", "noise": noise, "initial": 0}
    observed = {"below": (f"x < {mark}", below(mark)), "apart": ("E(abs(x' - x))", apart)}
    return posed(observed, horizon=horizon, states={"x": x}), {}


def networks(rng: np.random.Generator) -> tuple[Posed, dict[str, Any]]:
    """Leaky neurons at rest, by Siegert's formula. The coupling is too weak for another limit or a rhythm."""
    noise, drive, weight = log_uniform(rng, 0.6, 2), rng.uniform(0, 2.5), rng.uniform(-2, 0.4)
    wait, delay = rng.choice([0, 0.2]), rng.choice([0, 0.1])

    def rate(felt: float) -> float:
        ends = ((v - drive - weight * felt) / noise for v in (1, 2))
        return 1 / (wait + math.sqrt(math.pi) * quad(lambda z: erfcx(-z), *ends, **_EXACTLY)[0])

    v = {"drift": f"-v + {drive} + {weight}*rate(v, {delay})", "noise": noise, "initial": "normal(0, 0.2)"}
    v |= {"range": ["-inf", 2], "boundary": "absorbing", "reset": {"v": 1}, "refractory": wait}
    exact = {"absorbed.v.upper.value": brentq(lambda felt: rate(felt) - felt, 0, 5, xtol=1e-15)}
    return ({"horizon": 1, "states": {"v": v}}, exact), {"stationary": True}


FAMILIES = {
    "moments": moments,
    "oscillators": oscillators,
    "limit of oscillators": locking,
    "limit in two wells": wells,
    "sharp kernel": ranks,
    "limit of a network": networks,
}


def known_population(seed: int) -> Known:
    family, draw = list(FAMILIES.items())[seed % len(FAMILIES)]
    rng = np.random.default_rng(seed)
    rtol = float(10.0 ** -rng.integers(3, 6))
    (keys, exact), settings = draw(rng)
    return Known(family, keys, exact, rtol, settings)


def known_crowd(seed: int) -> Known:
    """A linear crowd under a planner or in a game. Its mean and its spread each have a Riccati equation."""
    rng, game = np.random.default_rng(seed), bool(seed % 2)
    a, b, liking = rng.uniform(-1, 0.5), rng.uniform(-1.5, 1), rng.uniform(-1.5, 0.8)
    q, final, noise, horizon = log_uniform(rng, 0.3, 3, 4)
    mean, variance, apart = rng.uniform(0.5, 2), rng.uniform(0.05, 0.5), 1 - liking
    growth, weight = (2 * a + b, apart) if game else (2 * (a + b), apart**2)

    def backward(_: float, y: Any) -> list[float]:
        return [2 * a * y[0] - y[0] ** 2 + q, growth * y[1] - y[1] ** 2 + q * weight, noise**2 * y[0]]

    gains = _flow(backward, [final, final * weight, 0], horizon)

    def forward(t: float, y: Any) -> list[float]:
        gain = gains(horizon - t)[1]
        return [(a + b - gain) * y[0], (gain**2 + q * apart**2) * y[0] ** 2]

    last, paid = _flow(forward, [mean, 0], horizon)(horizon)
    of_spread = gains(horizon)[0] * variance + gains(horizon)[2]
    x = {"drift": f"{a}*x + {b}*E(x) + u", "noise": noise, "initial": f"normal({mean}, {variance**0.5})"}
    cost = {"running": f"u^2 + {q}*(x - {liking}*E(x))^2", "terminal": f"{final}*E((x - {liking}*E(x))^2)"}
    keys = {"horizon": horizon, "states": {"x": x}, "controls": {"names": ["u"]}, "cost": cost}
    exact = {"cost.total": of_spread + paid + final * (apart * last) ** 2}
    rtol = float(10.0 ** -rng.integers(2, 5))
    return Known("game" if game else "planner", keys, exact, rtol, {"feedback": True, "game": game})
