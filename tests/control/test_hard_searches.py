"""Searches whose cost is flat, whose grid is narrow, or whose better optimum lies at an unusual distance."""

import math

import numpy as np
import pytest
from problems import CIRCLE
from scipy.stats import norm

import fpsolver as fp


def _assert_covers(result, least):
    assert result.status == "converged"
    assert -result.cost.error <= result.cost.total - least <= result.cost.error + result.optimality_gap


def _controls(intervals):
    return {"names": ["u"], "intervals": intervals}


@pytest.mark.parametrize(
    ("rate", "noise", "start", "target", "price", "horizon"),
    [
        pytest.param(-1, 0.01, 0, 5000, 1e-3, 2, id="far target"),
        pytest.param(1, 1e-3, 1, 0, 1, 7, id="unstable"),
        pytest.param(1.6, 0.0018, 1.1, -0.56, 0.91, 4.6, id="unstable and fast"),
        pytest.param(0.57, 0.0014, 0.94, 0.6, 0.2, 13, id="unstable and slow", marks=pytest.mark.studies),
        pytest.param(1.2, 7.4e-5, 1.2, -0.5, 0.33, 7.3, id="unstable and quiet", marks=pytest.mark.studies),
        pytest.param(-0.5, 0.3, 0, 2, 0.1, 100, id="implicit steps"),
    ],
)
def test_the_limits_of_its_grid_do_not_hold_a_search_back(rate, noise, start, target, price, horizon):
    gains = -np.diff(np.exp(rate * np.linspace(horizon, 0, 21))) / rate
    miss = start * math.exp(rate * horizon) - target
    least = miss**2 / (1 + gains @ gains * 20 / horizon / price)
    least += noise**2 * math.expm1(2 * rate * horizon) / (2 * rate)
    problem = fp.Problem(
        horizon=horizon,
        states={"x": {"drift": f"{rate}*x + u", "noise": noise, "initial": start}},
        controls=_controls(20),
        cost={"terminal": f"(x - {target})^2", "running": f"{price}*u^2"},
    )
    _assert_covers(fp.solve(problem), least)


def test_a_shoulder_is_no_minimum():
    """The truth here and in the next test is from a separate spectral program."""
    problem = fp.Problem(
        horizon=4,
        states={"x": {"drift": "u - 2*sin(2*x)", "noise": 0.4, "initial": "normal(0, 0.2)"}},
        controls=_controls(10),
        cost={"terminal": "0.5*(x - 9)^2", "running": "u^2"},
    )
    shoulder = [0.3929, 1.6227, 3.9295, 2.8228, 1.0939, 1.079, 2.7212, 3.7981, 1.8708, 1.2326]
    _assert_covers(fp.solve(problem, shoulder), 28.161667)


def test_the_gap_covers_controls_that_few_survivors_pay_for():
    state = {"drift": "u - x", "noise": 0.4, "initial": 0, "range": [-1, 1], "boundary": "absorbing"}
    problem = fp.Problem(
        horizon=3, states={"x": state}, controls=_controls(10), cost={"running": "E(1 + 0.3*u^2)"}
    )
    _assert_covers(fp.solve(problem, starts=1), 1.42558449)


def test_a_control_with_no_price_goes_far_beyond_its_size():
    states = {"x": {"drift": "u", "noise": 0.01, "initial": 0}}
    problem = fp.Problem(horizon=10, states=states, controls=_controls(2), cost={"terminal": "(x - 1000)^2"})
    assert fp.solve(problem, starts=1).cost.total == pytest.approx(1e-3, rel=1e-3)


def test_an_entry_that_one_in_a_thousand_pays_for_is_moved_too():
    """The second control is better by twice the tolerance, nearly all of it in the last but one entry."""
    wall = {"range": ["-inf", 1], "boundary": "absorbing"}
    problem = fp.Problem(
        horizon=5,
        states={"x": {"drift": "u - 2*x", "noise": 0.25, "initial": "normal(0, 0.125)", **wall}},
        controls=_controls(8) | {"bounds": [-5, 5]},
        cost={"terminal": "15*E(1)", "running": "E(u^2)"},
    )
    result = fp.solve(problem, [0.01, 0.03, 0.11, 0.37, 1.3, 3.04, 2.75, 3])
    better = fp.evaluate(problem, [0.0089, 0.031, 0.108, 0.374, 1.295, 3.02, 3.66, 3]).cost
    assert result.status == "converged"
    assert result.cost.total - better.total <= result.optimality_gap + result.cost.error + better.error


@pytest.mark.parametrize("seed", range(2))
def test_a_better_optimum_may_take_far_less_effort_than_the_first(seed):
    """Both phases stay normal, so the cost is a function of the integral of the control."""
    phase = {"noise": 0.3, "initial": "normal(0, 0.2)", **CIRCLE}
    problem = fp.Problem(
        horizon=2,
        states={"x": phase | {"drift": "u"}, "y": phase | {"drift": "1 + 2.3*u"}},
        controls=_controls(10),
        cost={"terminal": "2 + cos(x) - cos(y)", "running": "0.01*u^2"},
    )
    turn = np.linspace(-25, 25, 500_001)
    costs = 2 + math.exp(-0.11) * (np.cos(turn) - np.cos(2 + 2.3 * turn)) + 0.005 * turn**2
    _assert_covers(fp.solve(problem, seed=seed), costs.min())


def _leaky(terminal, running):
    """Return a problem with a normal law, its final deviation, and the least effort of a mean of 1."""
    states = {"x": {"drift": "u - x", "noise": 0.5, "initial": 0}}
    cost = {"terminal": terminal, "running": running}
    gains = np.diff(np.exp(np.linspace(-2, 0, 11)))
    problem = fp.Problem(horizon=2, states=states, controls=_controls(10), cost=cost)
    return problem, math.sqrt(-math.expm1(-4) / 8), 0.2 / (gains @ gains)


def test_a_reward_that_the_start_never_meets_is_found():
    problem, deviation, effort = _leaky("-30*E(x > 3)", "u^2")
    mean = np.linspace(0, 5, 100_001)
    _assert_covers(fp.solve(problem), np.min(effort * mean**2 - 30 * norm.sf(3, mean, deviation)))


@pytest.mark.studies
def test_a_start_with_no_finite_cost_on_the_paths_is_reported_as_that():
    problem, deviation, effort = _leaky("-log(E(x > 2))", "6*u^2")
    mean = np.linspace(0, 3, 100_001)
    _assert_covers(
        result := fp.solve(problem, starts=3), np.min(6 * effort * mean**2 - norm.logsf(2, mean, deviation))
    )
    assert "from no finite cost" in str(result)


def test_a_dash_is_tried_in_other_intervals():
    """From this seed the race finds it three intervals late. The truth is from a separate program."""
    problem = fp.Problem(
        horizon=3,
        states={"x": {"drift": "u", "noise": 0.4, "initial": "normal(-1.5, 0.2)"}},
        killing="3*exp(-4*x^2)",
        controls=_controls(6),
        cost={"terminal": "-3*exp(-(x - 1.5)^2)", "running": "0.1*u^2"},
    )
    _assert_covers(result := fp.solve(problem, seed=1), -0.10597013)
    assert (
        sorted(i for optimum in result.starts.optima for i in optimum.starts).count(result.starts.best) == 1
    )


def test_starts_that_a_bound_cuts_back_do_not_crowd_out_the_others():
    """A ratchet pays only if it is switched on late. The truth is from all 4,096 patterns of on and off."""
    push = "u*(cos(x) + 0.5*cos(2*x))"
    problem = fp.Problem(
        horizon=4,
        states={"x": {"drift": f"-{push}", "noise": 0.8, "initial": "vonmises(-1, 2)", **CIRCLE}},
        controls=_controls(12) | {"bounds": [0, 5]},
        cost={"running": push},
    )
    _assert_covers(fp.solve(problem), -0.24680187)


def test_a_hole_that_a_bound_holds_open_is_filled():
    """The truth is from the ODE of the variance, with every pattern of on and off as a start."""
    problem = fp.Problem(
        horizon=2,
        states={"x": {"drift": "-x", "noise": ["0.2", "u"], "initial": "normal(0, 0.2)"}},
        controls=_controls(10) | {"bounds": [0, 3]},
        cost={"terminal": "5*(var(x) - 1)^2", "running": "0.1*u^4 + 0.05*u"},
    )
    _assert_covers(fp.solve(problem, [0, 0, 0, 0, 0, 0.706, 0, 1.18, 1.47, 1.81]), 0.42645027)


def test_a_far_reward_gets_starts_of_its_own_size():
    states = {"x": {"drift": "u", "noise": 0.2, "initial": 0}}
    cost = {"terminal": "-exp(-8*(x - 0.6)^2) - 4*exp(-8*(x + 9)^2)", "running": "0.02*u^2"}
    mean = np.linspace(-10, -8, 100_001)
    least = np.min(0.02 * mean**2 - 4 / math.sqrt(1.64) * np.exp(-8 * (mean + 9) ** 2 / 1.64))
    _assert_covers(fp.solve(fp.Problem(horizon=1, states=states, controls=_controls(10), cost=cost)), least)


def test_a_start_whose_time_steps_are_unstable_does_not_win():
    """The mean turns by the integral of u, so the best u is the free one plus a constant."""
    drifts = {"x": ("-u*y - 0.1*x", 1), "y": ("u*x - 0.1*y", 0)}
    problem = fp.Problem(
        horizon=4,
        states={
            x: {"drift": f, "noise": 0.1, "initial": f"normal({m}, 0.1)"} for x, (f, m) in drifts.items()
        },
        controls=_controls(16),
        cost={"terminal": "2*E(x)", "running": "0.2*(u - 0.5*cos(t))^2"},
    )
    _assert_covers(fp.solve(problem), -0.9849996)


@pytest.mark.studies
def test_an_optimum_that_is_lower_by_less_than_paths_can_tell_is_kept():
    """A swing is pumped. The truth is from the moment equations, under every pattern of on and off."""
    states = {
        "x": {"drift": "v", "initial": "normal(1, 0.1)"},
        "v": {"drift": "-(1 + u)*x - 0.05*v", "noise": 0.1, "initial": "normal(0, 0.1)"},
    }
    controls, cost = _controls(20) | {"bounds": [-0.4, 0.4]}, {"terminal": "-log(E(x^2 + v^2))"}
    _assert_covers(
        fp.solve(fp.Problem(horizon=10, states=states, controls=controls, cost=cost), rtol=1e-3), -2.0406314
    )


def test_a_concave_cost_gets_the_best_pattern_of_on_and_off():
    """The truth is from the moment equations, under all 65,536 patterns."""
    problem = fp.Problem(
        horizon=5,
        states={"x": {"drift": "u*(1 + 0.5*sin(2*t)) - x", "noise": 0.2, "initial": 0}},
        controls=_controls(16) | {"bounds": [0, 1]},
        cost={"running": "4*(x - 0.5)^2 + 1.5*u*(1 - u)"},
    )
    _assert_covers(fp.solve(problem), 0.61970803)


@pytest.mark.parametrize("noise", [0.2, 0])
def test_a_pattern_that_is_many_switches_away_is_found(noise):
    """The best is 110101010101, by the moment equations under all 4,096 patterns."""
    states = {"x": {"drift": "u - x", "noise": noise, "initial": 0}, "clock": {"drift": 1, "initial": 0}}
    controls, cost = _controls(12) | {"bounds": [0, 1]}, {"running": "(x - 0.45)^2 + 2*u*(1 - u)"}
    result = fp.solve(fp.Problem(horizon=6, states=states, controls=controls, cost=cost), starts=1)
    _assert_covers(result, 0.18841277 - (0.2**2 - noise**2) * (11 + math.exp(-12)) / 4)


@pytest.mark.studies
def test_a_reward_at_a_wall_that_the_start_never_meets_is_found():
    """The truth is from finite volumes on up to 1,600 cells."""
    wall = {"range": ["-inf", 1], "boundary": "absorbing", "reset": {"x": 0}}
    problem = fp.Problem(
        horizon=6,
        states={"x": {"drift": "u - x", "noise": 0.2, "initial": "normal(0, 0.1)", **wall}},
        controls=_controls(8) | {"bounds": [0, 2]},
        cost={"running": "0.5*u^2", "exit": "-1.4"},
    )
    _assert_covers(fp.solve(problem, rtol=1e-2), -0.5274516)


def test_a_chance_that_no_path_meets_is_searched_on_a_grid():
    """The truth is from finite volumes."""
    walls = {"range": [-1, 1], "boundary": "absorbing"}
    problem = fp.Problem(
        horizon=30,
        states={"x": {"drift": "u + 0.5", "noise": 1, "initial": "normal(0, 0.2)", **walls}},
        controls=_controls(5),
        cost={"terminal": "-log(E(1))", "running": "0.5*u^2"},
    )
    result = fp.solve(problem, starts=1, steps=200)
    assert result.status == "converged" and result.cost.total == pytest.approx(38.686659, abs=1e-4)


def test_a_box_that_moves_a_moment_across_its_target_is_not_trusted():
    """The square of the miss is then the same in a wider box. The truth is from the moment equations."""
    problem = fp.Problem(
        horizon=1,
        states={"x": {"drift": "-x", "noise": "u*x + 0.3", "initial": 1}},
        controls=_controls(5) | {"bounds": [-1.5, 1.5]},
        cost={"terminal": "(E(x^4) - 0.5)^2 + (E(x^2) - 0.25)^2", "running": "0.001*u^2"},
    )
    result = fp.evaluate(problem, [0.08236269, 0.13518418, 0.25923591, 0.82205705, -1.04238587], atol=0)
    assert result.status == "converged" and abs(result.cost.total - 3.7419735e-4) <= result.cost.error


def test_a_cost_that_repeats_and_is_near_zero_by_chance_gets_starts_of_the_size_of_its_gain():
    """The truth is from the Fourier coefficients of the law, over all shifts of its mean."""
    problem = fp.Problem(
        horizon=2,
        states={"x": {"drift": "1 + u", "noise": 0.2, "initial": "vonmises(0, 20)", **CIRCLE}},
        controls=_controls(6),
        cost={"terminal": "cos(3*x) + 0.6*sin(x)", "running": "0.05*u^2"},
    )
    _assert_covers(fp.solve(problem), -0.8100259)


def test_an_ode_of_one_state_finds_an_optimum_on_a_kink():
    gains = np.diff(np.exp(np.linspace(-2, 0, 9)))
    problem = fp.Problem(
        horizon=2,
        states={"x": {"drift": "u - x", "initial": 0}},
        controls=_controls(8),
        cost={"terminal": "abs(x - 1)", "running": "0.1*u^2"},
    )
    _assert_covers(fp.solve(problem, starts=1, rtol=1e-3), 0.1 * 0.25 / (gains @ gains))


def test_a_system_with_no_noise_at_all_is_searched_on_its_path():
    """On four intervals, the integrator of Brockett is best steered around a square."""
    drifts = {"x": "u", "y": "v", "z": "x*v - y*u"}
    problem = fp.Problem(
        horizon=1,
        states={name: {"drift": drift, "initial": 0} for name, drift in drifts.items()},
        controls={"names": ["u", "v"], "intervals": 4},
        cost={"running": "u^2 + v^2"},
        constraints={"x_back": "E(x) == 0", "y_back": "E(y) == 0", "lifted": "E(z) == 2"},
    )
    result = fp.solve(problem, starts=2)
    assert result.status == "converged" and result.cost.total == pytest.approx(16, rel=1e-3)


@pytest.mark.studies
def test_a_push_that_the_horizon_cuts_off_is_tried_earlier():
    """The truth is from a separate program on finite differences. The last timing costs -18.1066."""
    state = {"drift": "u - 2*x", "noise": 0.3, "initial": 0, "range": ["-inf", 2], "boundary": "absorbing"}
    cost = {"running": "u^2", "exit": "-40"}
    problem = fp.Problem(horizon=2, states={"x": state}, controls=_controls(16), cost=cost)
    _assert_covers(fp.solve(problem), -18.191665)


@pytest.mark.studies
def test_a_steep_push_whose_held_shift_slides_back_is_tried_at_rest():
    state = {"drift": "u - 2*x", "noise": 0.3, "initial": 0, "range": ["-inf", 2], "boundary": "absorbing"}
    cost = {"running": "u^2", "exit": "-50"}
    problem = fp.Problem(horizon=2, states={"x": state}, controls=_controls(9), cost=cost)
    found = fp.solve(problem)
    for rests in range(3):
        ramp = 7 * np.exp(-0.45 * np.arange(9 - rests))[::-1]
        timed = fp.solve(problem, np.append(ramp, np.zeros(rests))).cost
        assert found.cost.total - timed.total <= found.optimality_gap + found.cost.error + timed.error


@pytest.mark.parametrize("price", [1, 1e4])
def test_a_start_that_is_far_dearer_than_the_bounded_effort_hides_no_gap(price):
    """The truth is from the moments of the survivors, who stay normal. The priced term ends at zero."""
    problem = fp.Problem(
        horizon=5,
        states={"x": {"drift": "u - 0.5*x", "noise": 0.5, "initial": "normal(0, 0.3)"}},
        killing="2*(x - 3)^2",
        controls=_controls(15) | {"bounds": [-2, 2]},
        cost={"terminal": f"-log(E(1)) + {price - 1}*max(-log(E(1)) - 12, 0)^2", "running": "0.5*u^2"},
    )
    _assert_covers(fp.solve(problem, starts=1), 14.2837298)


def test_a_price_that_follows_time_is_minimised_on_the_slices_that_judge_it():
    """A neuron is to fire at t = 2. The truth is from finite volumes on up to 5,600 cells."""
    state = {"drift": "u - x", "noise": 0.2, "initial": 0, "range": ["-inf", 1], "boundary": "absorbing"}
    problem = fp.Problem(
        horizon=3,
        states={"x": state},
        controls=_controls(12) | {"bounds": [-2, 2.5]},
        cost={"terminal": "E(1)", "running": "0.02*u^2", "exit": "(t - 2)^2"},
    )
    _assert_covers(fp.solve(problem, np.ones(12)), 0.08899674)
