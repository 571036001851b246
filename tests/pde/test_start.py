"""Starts with poles, spikes, jumps and heavy tails."""

import math
import warnings

import pytest
from problems import covers

import fpsolver as fp

UNIT = {"range": [0, 1], "boundary": "reflecting", "noise": "sqrt(x*(1 - x))"}


def _problem(density, state, observed="x", **others):
    return fp.Problem(
        horizon=1, initial_density=density, states={"x": state, **others}, observe={"m": observed}
    )


# The state is a martingale, so its mean stays that of the start.
@pytest.mark.parametrize(
    ("density", "state", "mean"),
    [
        ("x^(-0.9)", UNIT, 1 / 11),
        ("(1 - x)^(-0.99)", UNIT, 1 / 1.01),
        ("x^(-0.5)*(1 - x)^(-0.75)", UNIT, 2 / 3),
        ("-log(x)", UNIT, 1 / 4),
        ("abs(x - 0.3)^(-0.8)", UNIT, 0.3 + (0.7**1.2 - 0.3**1.2) / 6 / (0.7**0.2 + 0.3**0.2)),
        ("((x - 0.3)^2)^(-0.4)", UNIT, 0.3 + (0.7**1.2 - 0.3**1.2) / 6 / (0.7**0.2 + 0.3**0.2)),
        (
            "1 + 1e3*exp(-((x - 0.8123)/1e-4)^2)",
            UNIT,
            (0.5 + 0.08123 * math.sqrt(math.pi)) / (1 + 0.1 * math.sqrt(math.pi)),
        ),
        ("1 + 3*(x > 0.7)", UNIT, (0.5 + 0.9 * 0.85) / 1.9),
        ("x^(-0.7)*exp(-x)", {"range": [0, "inf"], "boundary": "reflecting", "noise": "sqrt(x)"}, 0.3),
        ("(1 + (x - 1)^2)^(-2)", {"noise": 1}, 1),
    ],
)
def test_the_grid_and_the_paths_keep_the_mean(density, state, mean):
    problem = _problem(density, state)
    assert covers(fp.evaluate(problem).observed.m, mean, 1e-9)
    start = fp.sample_paths(problem, paths=40_000, times=[0], steps=1).states["x"][0]
    assert abs(start.mean() - mean) < 4 * start.std() / 200


def test_a_pole_along_one_of_two_states():
    problem = _problem("x^(-0.8)*exp(-y^2)", UNIT, "x + y^2", y={"noise": 1})
    assert covers(fp.evaluate(problem).observed.m, 1 / 6 + 1.5, 1e-9)


@pytest.mark.parametrize(
    ("density", "state", "observed", "truth"),
    [
        ("x^(-0.9) + 50*x^(-0.7)", UNIT, "x", (1 / 1.1 + 50 / 1.3) / (10 + 50 / 0.3)),
        ("(1 + x^2)^(-2)", {"noise": 1}, "x^2", 2),
    ],
    ids=["two powers", "a moment from far out"],
)
def test_what_the_start_leaves_in_doubt_is_in_the_error(density, state, observed, truth):
    with warnings.catch_warnings(action="ignore"):
        assert covers(
            fp.evaluate(_problem(density, state, observed), rtol=1e-6, max_work=2e9).observed.m, truth
        )


@pytest.mark.parametrize(
    ("density", "state"),
    [("1/x", UNIT), ("(1 - x)^(-1.5)", UNIT), ("1/(x - 0.37)^2", UNIT), ("1/(1 + abs(x))", {})],
)
def test_a_start_that_is_no_law_is_refused(density, state):
    with pytest.raises(fp.InputError, match="initial_density"):
        _problem(density, state)


def test_a_steep_quantity_weighs_the_far_tail_of_a_normal_start():
    state = {"drift": "-x", "noise": "sqrt(2)", "initial": "normal(0, 1)"}
    problem = fp.Problem(horizon=0.05, states={"x": state}, observe={"m": "log(E(exp(8*x)))"})
    assert covers(fp.evaluate(problem).observed.m, 32)
