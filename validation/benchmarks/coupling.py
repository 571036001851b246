"""Coupled populations: beside the same models with frozen averages, and beside interacting particles."""

import math
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import fpsolver as fp
from validation.benchmarks import theta
from validation.tools import Data, table

ACCURACY = 1e-3
# The particles' error is so many standard errors, as ours on paths is. It is measured on these replicas.
_STANDARD_ERRORS, _REPLICAS, _PARTICLES = 3, 64, 20_000
_CIRCLE = {"range": ["-pi", "pi"], "boundary": "periodic"}
_NEURON = {"range": ["-inf", 2], "boundary": "absorbing", "reset": {"x": 1}}
_ORDER = {"order": "sqrt(E(cos(x))^2 + E(sin(x))^2)"}
# For each model: its horizon, its states, what it observes, and what its coupling is and is frozen to.
MODELS: dict[str, tuple[float, dict[str, Any], dict[str, str], str, str]] = {
    "Kuramoto": (
        3,
        {"x": {"drift": "4*felt", "noise": "sqrt(2)", "initial": "vonmises(0, 0.5)", **_CIRCLE}},
        _ORDER,
        "E(sin(x' - x))",
        "-0.8*sin(x)",
    ),
    "network": (
        2,
        {"x": {"drift": "-x + 0.5*felt", "noise": "sqrt(2)", "initial": "normal(0.5, 0.2)", **_NEURON}},
        {"mean": "x"},
        "rate(x)",
        "0.16",
    ),
    "normal kernel": (
        4,
        {
            "x": {
                "drift": "4*felt",
                "noise": 0.2,
                "initial": "uniform(-0.8, 0.8)",
                "range": [-1, 1],
                "boundary": "reflecting",
            }
        },
        {"spread": "var(x)"},
        "E((x' - x)*exp(-8*(x' - x)^2))",
        "-0.5*x*exp(-6*x^2)",
    ),
    "noise of the variance": (
        2,
        {"x": {"drift": "0.5 - x", "noise": "sqrt(0.1 + 0.5*felt)", "initial": "normal(2, 0.3)"}},
        {"tail": "x > 1"},
        "var(x)",
        "0.07",
    ),
    "Kuramoto with frequencies": (
        4,
        {
            "x": {"drift": "w + 2*felt", "noise": 0.8, "initial": "vonmises(0, 1)", **_CIRCLE},
            "w": {"initial": "normal(0, 0.5)"},
        },
        _ORDER,
        "E(sin(x' - x))",
        "-0.8*sin(x)",
    ),
}


@numba.njit(fastmath=True)
def _kuramoto(count: int, rng: Any, start: Any, step: float = 0.05) -> float:
    """Heun's steps. Return the order parameter."""
    x = start.copy()
    for _ in range(round(3 / step)):
        kicks = math.sqrt(2 * step) * rng.standard_normal(count)
        sines, cosines = np.sin(x), np.cos(x)
        first = 4 * (sines.mean() * cosines - cosines.mean() * sines)
        guess = x + step * first + kicks
        sines, cosines = np.sin(guess), np.cos(guess)
        x = guess + step / 2 * (4 * (sines.mean() * cosines - cosines.mean() * sines) - first)
    return math.hypot(np.sin(x).mean(), np.cos(x).mean())


@numba.njit(fastmath=True)
def _network(count: int, rng: Any, start: Any, step: float = 0.01) -> float:
    """Return the spikes of one neuron, by Euler's steps and a Brownian bridge's chance to touch the wall."""
    x, spikes, latest = start.copy(), 0, 0
    for _ in range(round(2 / step)):
        push, latest = 0.5 * latest / count, 0
        for i in range(count):
            after = x[i] * (1 - step) + push + math.sqrt(2 * step) * rng.standard_normal()
            exponent = (2 - x[i]) * (2 - after) / step
            fired = exponent < 20 and rng.standard_exponential() > exponent
            x[i] = 1.0 if fired else after
            latest += fired
        spikes += latest
    return spikes / count


_PEERS: dict[str, tuple[Callable[..., float], Callable[[Any], Any], Callable[[Any], float]]] = {
    "Kuramoto": (_kuramoto, lambda rng: rng.vonmises(0, 0.5, _PARTICLES), lambda r: r.observed.order.value),
    "network": (_network, lambda rng: rng.normal(0.5, 0.2, _PARTICLES), lambda r: r.absorbed.x.upper.value),
}


def _problem(name: str, *, frozen: bool = False) -> fp.Problem:
    horizon, states, observe, *felt = MODELS[name]
    return fp.Problem(horizon=horizon, states=states, observe=observe, define={"felt": felt[frozen]})


def _seconds(problem: fp.Problem, **settings: Any) -> float:
    assert fp.evaluate(problem, **settings).status == "converged"
    return theta.seconds(lambda: fp.evaluate(problem, **settings))


def _particles(name: str) -> Data:
    run, start, read = _PEERS[name]
    rng = np.random.default_rng(0)
    run(_PARTICLES, rng, start(rng))
    began = time.perf_counter()
    found = np.array([run(_PARTICLES, rng, start(rng)) for _ in range(_REPLICAS)])
    each = (time.perf_counter() - began) / _REPLICAS
    truth = read(fp.evaluate(problem := _problem(name)))
    more = (_STANDARD_ERRORS * found.std(ddof=1) / (ACCURACY * truth)) ** 2
    return {
        "name": name,
        "ours": _seconds(problem, rtol=ACCURACY),
        "particles": more * _PARTICLES,
        "theirs": more * each,
        "off": abs(found.mean() / truth - 1),
    }


def compute() -> Data:
    frozen = [
        {"name": name, "coupled": _seconds(_problem(name)), "frozen": _seconds(_problem(name, frozen=True))}
        for name in MODELS
    ]
    return {"frozen": frozen, "particles": list(map(_particles, _PEERS))}


def tables(data: Data) -> dict[str, str]:
    frozen = [
        [row["name"], row["coupled"], row["frozen"], row["coupled"] / row["frozen"]] for row in data["frozen"]
    ]
    particles = [
        [
            r["name"],
            r["ours"],
            f"{r['particles']:.1e}",
            r["theirs"],
            round(r["theirs"] / r["ours"]),
            f"{r['off']:.0e}",
        ]
        for r in data["particles"]
    ]
    header = [
        "model",
        "our seconds",
        "particles needed",
        "their seconds",
        "theirs / ours",
        "their mean is off by",
    ]
    return {
        "coupled and frozen": table(["model", "seconds, coupled", "frozen", "ratio"], frozen),
        "coupled and particles": table(header, particles),
    }
