"""Problems whose least cost under full feedback is known: by Riccati's equation, and by the Cole-Hopf
transform."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from validation.problems.known import Known, Posed, log_uniform, normal_mean, relaxed


def _riccati(rng: np.random.Generator, n: int) -> Posed:
    """One control on the last state, which may also scale its noise."""
    names, horizon, weight = "xy"[:n], rng.uniform(0.5, 1.5), log_uniform(rng, 0.3, 3)
    a, noise, start = rng.normal(0, 0.7, (n, n)), rng.uniform(0.4, 1, n), rng.normal(0, 1, n)
    shaken, running = rng.uniform(0, 0.4) * (n == 1) * rng.integers(2), rng.uniform(0, 1)

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        p = y[:-1].reshape(n, n)
        gain = np.outer(p[-1], p[-1]) / (weight + shaken**2 * p[-1, -1])
        return np.append(a.T @ p + p @ a + running * np.eye(n) - gain, noise**2 @ p.diagonal())

    end = solve_ivp(rates, (0, horizon), np.append(np.eye(n), 0), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    states = {
        x: {
            "drift": " + ".join(f"{a[i, j]}*{y}" for j, y in enumerate(names)) + " + u" * (i == n - 1),
            "noise": noise[i],
            "initial": start[i],
        }
        for i, x in enumerate(names)
    }
    states["x"] |= {"noise": [noise[0], f"{shaken}*u"]} if shaken else {}
    square = " + ".join(f"{x}^2" for x in names)
    cost = {"terminal": square, "running": f"{weight}*u^2 + {running}*({square})"}
    keys = {"horizon": horizon, "states": states, "controls": {"names": ["u"]}, "cost": cost}
    return keys, {"cost.total": start @ end[:-1].reshape(n, n) @ start + end[-1]}


def _cole_hopf(rng: np.random.Generator) -> Posed:
    """With heat = 2 weight noise^2, the least cost is -heat log E exp(-terminal / heat) without control."""
    horizon, rate, noise, start = (
        rng.uniform(0.5, 2),
        rng.uniform(0.2, 1.5),
        rng.uniform(0.5, 1),
        rng.normal(0, 0.7),
    )
    weight, wave, shift = log_uniform(rng, 0.4, 2), rng.uniform(1, 2), rng.normal(0, 1)
    heat, law = 2 * weight * noise**2, relaxed(rate, noise, start, horizon)
    least = -heat * math.log(
        normal_mean(lambda x: np.exp(-(1.2 + np.cos(wave * x + shift) + x**2 / 4) / heat), *law)
    )
    states = {"x": {"drift": f"u - {rate}*x", "noise": noise, "initial": start}}
    cost = {"terminal": f"1.2 + cos({wave}*x + {shift}) + x^2/4", "running": f"{weight}*u^2"}
    return {"horizon": horizon, "states": states, "controls": {"names": ["u"]}, "cost": cost}, {
        "cost.total": least
    }


FAMILIES = ("Riccati, one state", "Riccati, two states", "Cole-Hopf")


def known_problem(seed: int) -> Known:
    rng, family = np.random.default_rng(seed), seed % 3
    keys, exact = _cole_hopf(rng) if family == 2 else _riccati(rng, family + 1)
    return Known(FAMILIES[family], keys, exact, 10.0 ** -(3 + seed % 2), {"feedback": True})
