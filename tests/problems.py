"""Problems that several test files share."""

import itertools
import tomllib
from pathlib import Path

import numpy as np

import fpsolver as fp

ROOT = Path(__file__).parent.parent
GOOD = ROOT / "validation" / "data" / "theta-good.csv"
SHARP = ROOT / "validation" / "data" / "theta-sharp.csv"
CIRCLE = {"range": [0, "2*pi"], "boundary": "periodic"}

STEERED = """\
title = "Steered"
horizon = 1.0

[parameters]
alpha = 1.0
shift = -0.5

[states.x]
drift = "u + w*x"
noise = 0.5
initial = "normal(1, 0.3)"

[controls]
names = ["u", "w"]
intervals = 8

[cost]
terminal = "(x - shift)^2"
running = "alpha*(u^2 + w^2)"

[observe]
mean = "E(x)"
"""


def steered(**parameters):

    return fp.Problem(**tomllib.loads(STEERED)).with_parameters(**parameters)


def line(
    observe=None,
    *,
    horizon=1,
    cost=None,
    controls=None,
    calculus=None,
    killing=None,
    constraints=None,
    **state,
):
    """A problem in one state, x."""
    keys = {
        "observe": observe,
        "cost": cost,
        "controls": controls,
        "calculus": calculus,
        "killing": killing,
        "constraints": constraints,
    }
    return fp.Problem(horizon=horizon, states={"x": state}, **keys)


def covers(entry, truth, known_to=1e-11):
    return abs(entry.value - truth) <= entry.error + known_to


def random_control(problem, seed, size=0.5):
    allowed = problem.controls
    return np.clip(
        np.random.default_rng(seed).normal(0, size, allowed.guess.shape), allowed.lower, allowed.upper
    )


def _kind(terminal="x^2", running="u^2", exit=None, killing=None, **state):
    state = {"drift": "u - x", "noise": 0.7, "initial": "normal(0.3, 0.1)"} | state
    controls = {"names": ["u"], "intervals": 6, "bounds": [-2, 2], "guess": 0.1}
    cost = {"terminal": terminal, "running": running, "exit": exit}
    return line(cost=cost, controls=controls, killing=killing, **state)


def _several(horizon, terminal, **states):
    cost = {"terminal": terminal, "running": "u^2"}
    return fp.Problem(horizon=horizon, states=states, cost=cost, controls={"names": ["u"], "intervals": 4})


def _start(mean=0):
    return {"initial": f"normal({mean}, 0.6)"}


# One controlled problem for each kind of model.
KINDS = {
    "real line": lambda: _kind(),
    "circle": lambda: _kind("cos(x)", drift="1 + u*sin(x)", **CIRCLE),
    "reflecting": lambda: _kind(range=[-1, 1], boundary="reflecting"),
    "absorbing": lambda: _kind("E(x) + E(1)", "u^2 + x^2", range=[-1, 1], boundary="absorbing"),
    "half-line": lambda: _kind(range=[-0.5, "inf"], boundary="absorbing"),
    "reset": lambda: _kind(exit=-1, range=["-inf", 1], boundary="absorbing", reset={"x": 0}),
    "refractory": lambda: _kind(
        exit=-1, range=["-inf", 1], boundary="absorbing", reset={"x": 0}, refractory=0.2
    ),
    "killing": lambda: _kind(running="u^2 + E(1)", killing="(x - u)^2"),
    "exit cost": lambda: _kind(exit="x + t", running="E(u^2)", range=[-1, 1], boundary="absorbing"),
    "moving walls": lambda: _kind(exit="x", range=["t/3 - 1", "1 - t^2/4"], boundary="absorbing"),
    "time": lambda: _kind(drift="u*cos(3*t) - x + (t > 0.4)", noise="0.5 + t/2"),
    "control in noise": lambda: _kind(drift="-x", noise="1 - u/3 + sin(x)/5"),
    "stratonovich": lambda: _kind(noise="0.7 + u*cos(x)/5", calculus="stratonovich"),
    "not affine": lambda: _kind(drift="tanh(u - x) - x", running="u^2 + sqrt(1 + (u*x)^2)"),
    "law cost": lambda: _kind("var(x) + E((x - E(x))^4) + (E(x) - 1)^2", drift="u*(1 - x) - x"),
    "correlated": lambda: _several(
        1,
        "var(x) + cov(x, y) + E(y)^2",
        x={"drift": "u*y - x", "noise": [0.6, 0], **_start(1)},
        y={"drift": "u - y", "noise": [0.3, 0.5], **_start(1)},
    ),
    "three states": lambda: _several(
        0.5,
        "(x - 1)^2 + y*cos(z)",
        x={"drift": "y + u", **_start()},
        y={"drift": "-y", "noise": 0.5, **_start()},
        z={"drift": "1 + u", "noise": 0.5, "initial": "vonmises(1, 1)", **CIRCLE},
    ),
}

_NEURON = {"range": ["-inf", 1], "boundary": "absorbing", "reset": {"x": 0}, "exit": -1}
# One controlled problem for each kind of coupling.
COUPLED = {
    "means": lambda: _kind(drift="u*E(x^2) - x", noise="sqrt(0.3 + var(x))", killing="E(x)^2"),
    "kernel": lambda: _kind("E(abs(x' - x))", drift="u*x - x + E(tanh(3*(x' - x)))"),
    "delayed rate": lambda: _kind(running="u^2 + rate(x)^2", drift="u - x - 2*rate(x, 0.25)", **_NEURON),
    "rate": lambda: _kind(drift="u - x + rate(x)/3", **_NEURON),
}


def falls(history):
    return all(later.total <= earlier.total for earlier, later in itertools.pairwise(history))


def pushed(drift, terminal, running="u^2", bounds=None, noise=1, initial=1):
    """One state under one control u, on ten intervals."""
    controls = {"names": ["u"], "intervals": 10, "bounds": bounds}
    return line(
        drift=drift,
        noise=noise,
        initial=initial,
        controls=controls,
        cost={"terminal": terminal, "running": running},
    )
