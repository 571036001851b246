"""Nonlinear problems in two and three states.

Most are simple processes seen in bent coordinates: the last state is y = c + b sin(k x), where c is linear.
Their drift and their noise then both depend on the state, and the noise is correlated.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from validation.problems.known import Known, Posed, gaussian_flow, log_uniform, normal_mean, posed, relaxed


def beside(rng: np.random.Generator, x: dict[str, Any], horizon: float) -> tuple[dict[str, Any], str, float]:
    """The keys for a state x that starts at a point, and for a bent y whose c is independent of x.

    Also a wave in c, and its mean at the horizon.
    """
    b, k, rate, noise, start = (
        rng.uniform(0.2, 0.6),
        rng.uniform(0.5, 1.2),
        rng.uniform(0.3, 1.5),
        rng.uniform(0.5, 1),
        rng.normal(),
    )
    f, g = f"({x['drift']})", f"({x['noise']})"
    y = {
        "drift": f"-{rate}*c + {b * k}*cos({k}*x)*{f} - {b * k * k / 2}*sin({k}*x)*{g}^2",
        "noise": [f"{b * k}*cos({k}*x)*{g}", noise],
        "initial": start + b * math.sin(k * x["initial"]),
    }
    keys = {
        "horizon": horizon,
        "define": {"c": f"y - {b}*sin({k}*x)"},
        "states": {"x": x | {"noise": [g, 0]}, "y": y},
    }
    mean, deviation = relaxed(rate, noise, start, horizon)
    return keys, "(2 + cos(c))", 2 + math.cos(mean) * math.exp(-(deviation**2) / 2)


def _warped(rng: np.random.Generator, n: int) -> Posed:
    """A rotating linear SDE in (a, b, c), seen as x = sinh(w a) / w and y = b + bend sin(a), with z = c."""
    linear, horizon, w, bend = (
        "abc"[:n],
        rng.uniform(1, 3 if n == 2 else 1.5),
        rng.uniform(0.2, 0.6),
        rng.uniform(0.2, 0.8),
    )
    spin = rng.normal(0, 0.8, (n, n))
    a, mean, push = (
        spin - spin.T - np.diag(rng.uniform(0.2, 1, n)),
        rng.normal(0, 1, n),
        rng.normal(0, 0.5, n),
    )
    noise = log_uniform(rng, 0.03, 0.6) * rng.uniform(0.7, 1.3, n)
    m, c = gaussian_flow(a, push, np.diag(noise), mean, np.zeros((n, n)), horizon)
    f = [f"({push[i]} + " + " + ".join(f"{a[i, j]}*{linear[j]}" for j in range(n)) + ")" for i in range(n)]
    stretch = f"sqrt(1 + ({w}*x)^2)"
    states = {
        "x": (
            f"{stretch}*{f[0]} + {(w * noise[0]) ** 2 / 2}*x",
            [f"{noise[0]}*{stretch}", 0, 0],
            math.sinh(w * mean[0]) / w,
        ),
        "y": (
            f"{f[1]} + {bend}*cos(a)*{f[0]} - {bend * noise[0] ** 2 / 2}*sin(a)",
            [f"{bend * noise[0]}*cos(a)", noise[1], 0],
            mean[1] + bend * math.sin(mean[0]),
        ),
        "z": (f[-1], [0, 0, noise[-1]], mean[-1]),
    }
    deviation, wave = math.sqrt(c[0, 0]), 1 / math.sqrt(c[-1, -1])
    observed = {
        "square": ("x^2", normal_mean(lambda a: (np.sinh(w * a) / w) ** 2, m[0], deviation)),
        "spread": ("var(b)", c[1, 1]),
        "wave": (f"cos({wave}*({linear[-1]} - {m[-1]}))", math.exp(-0.5)),
    }
    tables = {
        name: dict(zip(("drift", "noise", "initial"), row, strict=True))
        for name, row in list(states.items())[:n]
    }
    define = {"a": f"asinh({w}*x)/{w}", "b": f"y - {bend}*sin(a)"} | ({"c": "z"} if n == 3 else {})
    return posed(observed, horizon=horizon, define=define, states=tables)


def _splitting(rng: np.random.Generator, start: float) -> Posed:
    """Beneš's diffusion is a mixture of two normal laws that travel apart.
    From far out, one of them is rare."""
    horizon, up = rng.uniform(3, 7), (1 + math.tanh(start)) / 2
    keys, wave, mean_wave = beside(rng, {"drift": "tanh(x)", "noise": 1, "initial": start}, horizon)
    below = sum(
        share * ndtr(-(start + way * horizon) / math.sqrt(horizon)) for share, way in ((up, 1), (1 - up, -1))
    )
    observed = {
        "mean": (f"x*{wave}", (start + horizon * math.tanh(start)) * mean_wave),
        "variance": ("var(x)", horizon + horizon**2 / math.cosh(start) ** 2),
        "below": ("x < 0", below),
    }
    return posed(observed, **keys)


def _heavy_tail(rng: np.random.Generator) -> Posed:
    """A lognormal x, whose second moment comes from far out, beside a y that is sheared by its logarithm."""
    horizon, noise, rate, shear = (
        rng.uniform(1, 2),
        rng.uniform(0.4, 0.9),
        rng.uniform(0.2, 1),
        rng.uniform(-0.6, 0.6),
    )
    deviation, (mean, width) = relaxed(rate, noise, 0, horizon)[1], relaxed(1, 0.7, 1, horizon)
    x = {"drift": f"x*({noise**2 / 2} - {rate}*log(x))", "noise": [f"{noise}*x", 0], "initial": 1}
    y = {"drift": f"-c - {shear * rate}*log(x)", "noise": [shear * noise, 0.7], "initial": 1}
    observed = {
        "mean": ("x", math.exp(deviation**2 / 2)),
        "square": ("x^2", math.exp(2 * deviation**2)),
        "mixed": ("x*c^2", math.exp(deviation**2 / 2) * (mean**2 + width**2)),
    }
    states = {"x": x | {"range": [0, "inf"], "boundary": "reflecting"}, "y": y}
    return posed(observed, horizon=horizon, define={"c": f"y - {shear}*log(x)"}, states=states)


def survival(start: float, drift: float, t: float) -> float:
    """Of a Brownian motion above a wall at zero."""
    root = math.sqrt(t)
    return float(
        ndtr((start + drift * t) / root) - math.exp(-2 * drift * start) * ndtr((drift * t - start) / root)
    )


def _wall(rng: np.random.Generator) -> Posed:
    start, drift, horizon = rng.uniform(0.5, 1.5), rng.normal(0, 0.7), rng.uniform(0.5, 2)
    x = {"drift": drift, "noise": 1, "initial": start, "range": [0, "inf"], "boundary": "absorbing"}
    keys, wave, mean_wave = beside(rng, x, horizon)
    alive = survival(start, drift, horizon)
    definition, exact = posed({"alive": ("E(1)", alive), "wave": (wave, alive * mean_wave)}, **keys)
    return definition, exact | {"absorbed.x.lower.value": 1 - alive}


def wells(tilt: float, heat: float, friction: float, swirl: float | None) -> Posed:
    """Two tilted wells, with a flow along the level sets or, with no `swirl`, with inertia. Either way the
    limit is Gibbs's."""
    force, noise = f"(x - x^3 - {tilt})", math.sqrt(2 * heat * friction)
    if swirl is None:
        states = {"x": {"drift": "y"}, "y": {"drift": f"{force} - {friction}*y", "noise": noise}}
    else:
        states = {
            "x": {"drift": f"{friction}*{force} + {swirl}*y", "noise": noise},
            "y": {"drift": f"{swirl}*{force} - {friction}*y", "noise": noise},
        }
    x = np.linspace(-5, 5, 2001)
    weights = np.exp(-(x**4 / 4 - x**2 / 2 + tilt * x) / heat)
    weights /= weights.sum()
    observed = {
        "shifted": ("x + 2", weights @ x + 2),
        "square": ("x^2", weights @ x**2),
        "speed": ("y^2", heat),
    }
    return posed(observed, horizon=5, states={name: table | {"initial": 1} for name, table in states.items()})


def _shallow_wells(rng: np.random.Generator) -> Posed:
    tilt, heat = rng.normal(0, 0.1), rng.uniform(0.08, 0.5)
    friction, swirl = rng.uniform(0.4, 1.5), rng.normal(0, 1)
    return wells(tilt, heat, friction, None if rng.random() < 0.5 else swirl)


def _deep_wells(rng: np.random.Generator) -> Posed:
    """The barrier is 4 to 30 times the heat, so that no pilot crosses it, and both wells hold much mass."""
    heat = log_uniform(rng, 0.008, 0.06)
    return wells(rng.uniform(-heat, heat), heat, 1.0, rng.uniform(0.3, 3))


_MAKERS = {
    "bent, two states": lambda rng: _warped(rng, 2),
    "bent, three states": lambda rng: _warped(rng, 3),
    "splits in two": lambda rng: _splitting(rng, rng.normal(0, 0.5)),
    "rare escape": lambda rng: _splitting(rng, rng.uniform(2.5, 4.5)),
    "heavy tail": _heavy_tail,
    "absorbing wall": _wall,
    "stationary wells": _shallow_wells,
    "stationary deep wells": _deep_wells,
}
FAMILIES = tuple(_MAKERS)


def known_problem(seed: int) -> Known:
    """The families take turns, and so do the tolerances 1e-3 and 1e-4. Three states have the looser one."""
    family = FAMILIES[seed % len(FAMILIES)]
    rtol = 1e-3 if seed % 2 or "three" in family else 1e-4
    return Known(
        family, *_MAKERS[family](np.random.default_rng(seed)), rtol, {"stationary": "stationary" in family}
    )
