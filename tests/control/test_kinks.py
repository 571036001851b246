"""Optima on kinks, and the saddles that a control in the noise makes."""

import math

import numpy as np
import pytest
from problems import line
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.stats import norm

import fpsolver as fp
from fpsolver.control.bundle import Bundle
from fpsolver.control.kinks import has_oblique_kinks
from fpsolver.expressions.continuity import jumps_with
from fpsolver.problem.problem import system_of

INTERVALS = 8
# The final mean of dx = (u - 2 x) dt + dW / 2 is GAINS @ u.
GAINS = np.diff(np.exp(2 * (np.linspace(0, 1, INTERVALS + 1) - 1))) / 2
VARIANCE = 0.09 * math.exp(-4) - math.expm1(-4) / 16


def _leaky(running, terminal="3*(x - 1)^2", push="u", names=("u",), bounds=(-5, 5)):
    controls = {"names": list(names), "intervals": INTERVALS, "bounds": list(bounds)}
    cost = {"terminal": terminal, "running": running}
    return line(drift=f"{push} - 2*x", noise=0.5, initial="normal(0, 0.3)", controls=controls, cost=cost)


def _assert_covers(result, least):
    assert result.status == "converged"
    assert -result.cost.error <= result.cost.total - least <= result.cost.error + result.optimality_gap


def _least_with_fuel(price, bound):
    """Fuel goes into the last intervals, where it moves the mean most."""

    def cost(fuel):
        control = np.clip(fuel - bound * np.arange(INTERVALS)[::-1], 0, bound)
        return 3 * ((GAINS @ control - 1) ** 2 + VARIANCE) + price * fuel / INTERVALS

    return minimize_scalar(cost, bounds=(0, bound * INTERVALS), options={"xatol": 1e-10}).fun


@pytest.mark.parametrize(
    ("problem", "bound"),
    [
        (_leaky("0.5*sqrt(u^2)"), 5),
        (_leaky("0.5*(u^4)^(1/4)"), 5),
        (_leaky("0.5*hypot(u - 1, 0)", push="u - 1", bounds=(-4, 6)), 5),
        (_leaky(lambda u: 0.5 * np.abs(u)), 5),
        (_leaky("0.5*sqrt(u^2 + v^2)", push="0.6*u + 0.8*v", names="uv", bounds=(-50, 50)), 50),
    ],
    ids=["root of a square", "fourth root", "off zero", "callable", "length of a vector"],
)
def test_a_kink_is_found_however_it_is_spelt(problem, bound):
    _assert_covers(fp.solve(problem, starts=1), _least_with_fuel(0.5, bound))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("miss", ["abs(E(x) - 1)", "sqrt((E(x) - 1)^2)"])
def test_the_gap_covers_a_kink_in_a_function_of_the_law(miss, seed):
    result = fp.solve(_leaky("0.1*u^2", f"3*{miss} + var(x)"), starts=1, seed=seed)
    _assert_covers(result, VARIANCE + 0.1 / INTERVALS / (GAINS @ GAINS))


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_covers_a_kink_between_two_controls(seed):
    """The two controls are equal at the optimum, which is then that of a quadratic."""
    problem = _leaky("0.3*max(u, v)^2 + 0.01*(u^2 + v^2)", push="u + v/2", names="uv")
    price = 0.32 / INTERVALS / (1.5**2 * GAINS @ GAINS)
    _assert_covers(fp.solve(problem, starts=1, seed=seed), 3 * VARIANCE + 3 * price / (3 + price))


def test_a_kink_of_the_law_beside_kinks_of_the_control_is_resolved():
    """The mean is held at one. Each control then is where its slope matches the price of that."""

    def control(price):
        pull = price * GAINS * INTERVALS - 0.7
        return 0.7 + np.sign(pull) * np.maximum(np.abs(pull) - 0.3, 0)

    u = control(brentq(lambda price: GAINS @ control(price) - 1, 0, 50))
    problem = _leaky("0.5*u^2 + 0.3*abs(u - 0.7)", "max(20*(1 - E(x)), E(x) - 1) + var(x)", bounds=(-9, 9))
    _assert_covers(fp.solve(problem, starts=1), VARIANCE + np.mean(u**2 / 2 + 0.3 * np.abs(u - 0.7)))


def test_a_kink_that_moves_in_time_is_smoothed_by_its_integral():
    """The mean of |u - t| over an interval is a parabola in u between its ends."""
    edges = np.linspace(0, 1, INTERVALS + 1)

    def cost(u):
        ramps = (edges[1:] - u) * np.abs(edges[1:] - u) - (edges[:-1] - u) * np.abs(edges[:-1] - u)
        return 3 * ((GAINS @ u - 1) ** 2 + VARIANCE) + 2.5 * ramps.sum()

    _assert_covers(fp.solve(_leaky("5*abs(u - t)"), starts=1), minimize(cost, edges[1:], tol=1e-12).fun)


@pytest.mark.parametrize("running", ["where(u > 0, 0.5*u, -2*u)", "0.5*u*(u > 0) - u*(u < 0)*x^2"])
def test_a_kink_may_be_spelt_with_a_comparison(running):
    _assert_covers(fp.solve(_leaky(running), starts=1), _least_with_fuel(0.5, 5))


@pytest.mark.parametrize(
    ("text", "jumps"),
    [
        ("where(abs(u) < 1, u^2/2, abs(u) - 0.5)", False),
        ("where(u > 1, 1, where(u < -1, -1, u)) - x", False),
        ("(u > 3e-9)*(u - 3e-9)*x", False),
        ("(u > t)*(u - t)", False),
        ("where(abs(u) < 1, u^2/2, abs(u) - 0.5001)", True),
        ("(u > 3e-9)*(u - 2e-9)", True),
        ("(u > 0)*(x > 5)", True),
        ("where(u > 0, x > 5, 0)", True),
        ("u - floor(u)", True),
    ],
)
def test_a_step_is_a_jump_unless_its_sides_meet(text, jumps):
    system = system_of(_leaky("u^2", push=text))
    assert jumps_with(system.drift[0], system.controls.symbols[0], -math.inf, math.inf) is jumps


@pytest.mark.parametrize("fuel", ["abs(u)", "sqrt(u^2)"])
def test_constraints_are_met_without_moving_a_control_off_its_kink(fuel):
    """Least fuel pushes a mass at first, and brakes it at last."""
    states = {"x": {"drift": "v"}, "v": {"drift": "u", "noise": 0.1}}
    problem = fp.Problem(
        horizon=3,
        states={name: state | {"initial": "normal(0, 0.1)"} for name, state in states.items()},
        controls={"names": ["u"], "intervals": 15, "bounds": [-1, 1]},
        cost={"running": fuel},
        constraints={"there": "E(x) == 1.5", "at_rest": "E(v) == 0"},
    )
    result = fp.solve(problem, starts=1)
    assert result.status == "converged" and result.cost.total == pytest.approx(1.275, rel=1e-4)


def test_a_bundle_bounds_the_gap_on_a_kink_closely():
    def cost(x):
        return abs(x[0] - x[1]) + x @ x / 2, np.sign(x[0] - x[1]) * np.array([1, -1]) + x

    bundle, here = Bundle(), np.array([0.01001, 0.01])
    for point in (here, here[::-1], np.array([1.0, 0.0])):
        bundle.add(point, *cost(point))
    assert (
        cost(here)[0]
        <= bundle.bound(here, cost(here)[0], np.ones(2, bool), 1.0)[0] * (1 + 1e-9)
        < 2 * cost(here)[0]
    )


@pytest.mark.parametrize("seed", range(2))
def test_a_control_in_the_noise_does_not_stay_on_its_bound_of_zero(seed):
    controls, cost = {"names": ["u"], "bounds": [0, 1], "intervals": 20}, {"terminal": "-max(x - 0.5, 0)"}
    result = fp.solve(line(noise="u", initial=0, controls=controls, cost=cost), starts=1, seed=seed)
    _assert_covers(result, 0.5 * norm.sf(0.5) - norm.pdf(0.5))


@pytest.mark.parametrize("lowest", [0, -2])
def test_a_control_that_acts_by_its_square_leaves_zero(lowest):
    """Its square is fuel, and some intervals of the start have none."""
    problem = _leaky("0.5*u^2", push="u^2", bounds=(lowest, 2))
    _assert_covers(fp.solve(problem, [0, 0, 0, 2, 2, 2, 0, 0]), _least_with_fuel(0.5, 4))


def test_the_root_of_a_noise_is_no_kink_between_its_controls():
    controls = {"names": ["pace", "heat"], "bounds": [0, 5], "intervals": 4}
    problem = line(drift="-pace*x", noise="sqrt(2*pace*heat)", initial=1, controls=controls)
    assert not has_oblique_kinks(system_of(problem))


def test_a_root_that_has_no_slope_on_its_bound_does_not_stop_the_search():
    """Cooling is free, so the best temperature is zero."""
    controls = {"names": ["heat"], "bounds": [0, 1], "intervals": 4}
    problem = line(drift="-x", noise="sqrt(2*heat)", initial=1, controls=controls, cost={"terminal": "x^2"})
    result = fp.solve(problem, [0.5] * 4, method="sampling", paths=4096)
    assert result.status == "converged" and result.control["heat"].max() < 0.02
