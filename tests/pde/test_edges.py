"""Problems at the edges of ordinary use, in which all levels could share one fault."""

import math

import numpy as np
import pytest
from problems import CIRCLE, covers, line
from scipy.integrate import quad
from scipy.special import erfcx, ndtr

import fpsolver as fp
from fpsolver.pde.stepping import exponential, marching, stepper
from validation.problems import wide

TURNING = {"drift": "2*pi", "noise": 0.1, "initial": 0, **CIRCLE}
RELAXING = {"drift": "-x", "noise": "sqrt(2)", "initial": 0}


def _below(wall):
    return {"range": ["-inf", wall], "boundary": "absorbing"}


def _siegert(start, wall):
    """The mean time from the start to the wall, for dX = -X dt + sqrt(2) dW."""
    return math.sqrt(math.pi) * quad(lambda u: erfcx(-u), start / 2**0.5, wall / 2**0.5, epsrel=1e-12)[0]


@pytest.mark.parametrize("seed", range(33))
def test_a_slice_of_the_wide_study(seed):
    known = wide.known_problem(seed)
    result = fp.evaluate(fp.Problem(**known.definition), **known.keywords)
    for truth, value, error in known.compared(result.report):
        assert abs(value - truth) <= error + 1e-11 * abs(truth)


def test_a_long_rotation_takes_no_time_steps():
    result = fp.evaluate(line({"c": "cos(x)"}, horizon=1e4, **TURNING | {"noise": 0.01}))
    assert covers(result.observed.c, math.exp(-0.5)) and result.work.total < 1e9


def test_implicit_steps_follow_a_rotation_whose_speed_changes():
    problem = line({"c": "cos(x)"}, horizon=100, **TURNING | {"drift": "2*pi*(0.5 + t/100)"})
    assert covers(fp.evaluate(problem).observed.c, math.exp(-0.5))


def test_paths_contradict_steps_that_damp_a_rotation_to_nothing(monkeypatch):
    pace = marching.Pace
    monkeypatch.setattr(exponential, "_is_better", lambda *_: False)
    monkeypatch.setattr(stepper, "Pace", lambda **given: pace(**given | {"circulates": False}))
    with pytest.warns(fp.UnresolvedWarning, match="paths contradict the grid"):
        found = fp.evaluate(line({"c": "cos(x)"}, horizon=200, **TURNING), max_work=2e9).observed.c
    assert abs(found.value - math.exp(-1)) <= found.error


def test_the_exponential_agrees_with_short_steps(monkeypatch):
    neuron = {"drift": "2 - x", "noise": 0.6, "initial": 0, "reset": {"x": 0}, "refractory": 0.2, **_below(1)}
    problem = line({"m": "x"}, horizon=3, cost={"running": "x^2"}, **neuron)
    results = []
    for dense in (True, False):
        monkeypatch.setattr(
            exponential, "_is_better", lambda on, run, dense=dense: on.planned(run[:1]) and dense
        )
        result = fp.evaluate(problem, grid=120, times=[0.31, 1, 2.9], rtol=1e-3)
        results.append([result.cost.total, *(each.value for each in result.absorbed.x.upper.density)])
    assert results[0] != results[1] and results[0] == pytest.approx(results[1], rel=1e-7)


def test_a_wall_that_takes_1e12_to_reach_is_in_the_box_of_a_limit():
    result = fp.evaluate(line(**RELAXING, **_below(7.7)), stationary=True)
    assert covers(result.lifetime, _siegert(0, 7.7)) and result.lifetime.value > 1e12


def test_a_rate_of_1e_minus_12_keeps_its_digits():
    problem = line(**RELAXING, **_below(7.7), reset={"x": -20}, refractory=0.1)
    rate = fp.evaluate(problem, stationary=True, atol=0).absorbed.x.upper
    assert covers(rate, 1 / (0.1 + _siegert(-20, 7.7))) and rate.error < 1e-16


def test_a_horizon_of_1e10_sees_a_wall_that_no_particle_meets():
    absorbed = fp.evaluate(line(horizon=1e10, **RELAXING, **_below(7))).absorbed.x.upper
    assert covers(absorbed, -math.expm1(-1e10 / _siegert(0, 7)))


@pytest.mark.parametrize(("feature", "size"), [("x > 7", 1), ("(x > 0) + 1e13*(x > 7)", 1e13)])
def test_a_jump_far_beyond_the_law_counts(feature, size):
    found = fp.evaluate(line({"p": feature}, noise=1, initial=0), atol=0).observed.p
    assert covers(found, size * ndtr(-7) + 0.5 * (size > 1))


def test_a_curve_has_the_error_of_the_box_at_its_own_time():
    problem = line({"e": "exp(2*x)"}, horizon=5, drift="-x", noise=0.3, initial="normal(0, 2)")
    early = fp.evaluate(problem, times=[0.1]).observed.e.over_time[0]
    assert covers(early, math.exp(8 * math.exp(-0.2) - 0.09 * math.expm1(-0.2)))


def test_a_mean_time_with_a_tail_like_a_low_power():
    problem = line(drift="-0.8/x", noise=1, initial=2, range=[1, "inf"], boundary="absorbing")
    assert covers(fp.evaluate(problem, stationary=True).lifetime, 5)


def test_a_reset_that_counts_spikes_is_not_clipped_to_the_box():
    states = {
        "v": {"drift": 1, "noise": 0.5, "initial": 0, "reset": {"v": 0, "n": "n + 1"}, **_below(1)},
        "n": {"initial": 0},
    }
    result = fp.evaluate(fp.Problem(horizon=4, states=states, observe={"count": "n"}))
    assert covers(result.observed.count, 3.62499983265)


def test_the_survivors_of_a_harsh_selection_have_a_mean():
    problem = line({"m": "E(x)/E(1)"}, horizon=10, killing="0.5*(x + 20)", noise=0.3, initial=0)
    assert covers(fp.evaluate(problem).observed.m, -2.25)


def test_a_noise_that_jumps():
    found = fp.evaluate(line({"p": "x > 0", "v": "x^2"}, noise="where(x > 0, 3, 1)", initial=0)).observed
    assert covers(found.p, 0.25) and covers(found.v, 3)


def test_a_limit_with_poles_at_both_walls():
    state = {"drift": "0.1 - 0.15*x", "noise": "sqrt(x*(1 - x))", "range": [0, 1], "boundary": "reflecting"}
    result = fp.evaluate(line({"low": "x < 0.1"}, initial=0.5, **state), stationary=True)
    assert covers(result.observed.low, 0.219511967998)


def test_a_threshold_on_a_state_without_noise():
    states = {
        "v": {"drift": "(16.42 - v + c)/20", "initial": 15, "reset": {"v": 15}, **_below(20)},
        "c": {"drift": "-2*c", "noise": "8*sqrt(20)", "initial": "normal(0, 17.9)"},
    }
    rate = fp.evaluate(
        fp.Problem(horizon=100, states=states), stationary=True, rtol=3e-3, atol=0
    ).absorbed.v.upper
    assert abs(rate.value - 0.01029) <= rate.error + 1.5e-5  # That is the doubt of separate finite volumes.


def test_a_start_on_the_jump_of_a_feature_is_read_exactly():
    result = fp.evaluate(line({"over": "x > 0", "at": "x >= 0"}, noise=1, initial=0), times=[0, 1])
    assert [result.observed[name].over_time[0].value for name in ("over", "at")] == [0, 1]


def test_rounding_counts_for_a_narrow_law_far_from_zero():
    problem = line({"p": "x > 9192631770.015625"}, noise=0.01, initial=9192631770)
    with pytest.warns(fp.UnresolvedWarning, match="round-off"):
        found = fp.evaluate(problem, atol=0).observed.p
    assert abs(found.value - ndtr(-1.5625)) <= found.error


@pytest.mark.parametrize(
    ("drift", "area"),
    [
        pytest.param("1e6*exp(-((t - 0.373)/1e-6)^2)", math.sqrt(math.pi), id="smooth"),
        pytest.param("1e5*(tanh(1e7*(t - 0.3)) - tanh(1e7*(t - 0.30001)))", 2, id="two steps"),
        pytest.param(
            lambda t: 1e4 * np.exp(-(((t - 0.373) / 2e-5) ** 2)), 0.2 * math.sqrt(math.pi), id="a bell"
        ),
        pytest.param(lambda t: 1e4 * ((t > 0.6171) & (t < 0.6172)), 1, id="a callable"),
    ],
)
def test_a_pulse_that_a_scan_steps_over(drift, area):
    assert covers(fp.evaluate(line({"m": "x"}, drift=drift, noise=0.1, initial=0)).observed.m, area)


def test_a_narrow_zone_that_kills():
    state = {"noise": "sqrt(2)", "initial": 0, "range": [0, 10], "boundary": "reflecting"}
    result = fp.evaluate(line(killing="200*(7 < x < 7.004)", **state), stationary=True)
    assert covers(result.lifetime, 37.0073347549)  # The equation for the mean time is solved piece by piece.


def test_a_population_may_die_out_before_it_grows_a_millionfold():
    state = {"drift": "x/2", "noise": "sqrt(x)", "initial": 3, "range": [0, "inf"], "boundary": "absorbing"}
    assert covers(fp.evaluate(line(horizon=30, **state)).absorbed.x.lower, math.exp(3 / math.expm1(-15)))


def test_ruin_comes_early_or_never():
    state = {"drift": "1 + x/20", "noise": 3, "initial": 30, "range": [0, "inf"], "boundary": "absorbing"}
    ruin = fp.evaluate(line(horizon=500, **state), atol=0, rtol=1e-3).absorbed.x.lower
    assert covers(ruin, ndtr(-50 / math.sqrt(90)) / ndtr(-20 / math.sqrt(90)))


def test_a_needle_in_an_observable():
    found = fp.evaluate(line({"n": "x^2 + 1e5*exp(-((x - 0.37)/1e-5)^2/2)"}, noise=1, initial=0)).observed.n
    assert covers(found, 1 + math.exp(-(0.37**2) / 2))


def test_needles_that_no_grid_reaches_leave_it_unresolved():
    needles = " + ".join(f"1e7*exp(-((x - {place})/1e-7)^2/2)" for place in (-0.61, 0.37, 1.13))
    with pytest.warns(fp.UnresolvedWarning):
        fp.evaluate(line({"n": f"x^2 + {needles}"}, noise=1, initial=0), max_work=1e9, grid=200)


def test_a_small_far_colony_in_the_initial_density():
    density = "exp(-x^2/2) + 0.5*exp(-((x - 317)/0.05)^2/2)"
    problem = fp.Problem(horizon=1, initial_density=density, states={"x": {"noise": 1}}, observe={"m": "x"})
    assert covers(fp.evaluate(problem).observed.m, 317 * 0.025 / 1.025)


@pytest.mark.parametrize("knots", [7, 18, 41])
def test_a_callable_hides_its_kinks(knots):
    places = np.linspace(0, 1, knots)
    forces = np.random.default_rng(knots).normal(0, 3, knots)
    state = {"noise": 1, "initial": 0, "range": [0, 1], "boundary": ["reflecting", "absorbing"]}
    lifetime = fp.evaluate(
        line(drift=lambda x: np.interp(x, places, forces), **state), stationary=True
    ).lifetime

    x = np.linspace(0, 1, 4000 * (knots - 1) + 1)

    def integral(y):
        return np.append(0, np.cumsum(y[1:] + y[:-1]) / 2 * x[1])

    weight = np.exp(2 * integral(np.interp(x, places, forces)))
    assert covers(lifetime, integral(2 * integral(weight) / weight)[-1])


def test_a_conserved_sum_is_not_worn_away_in_a_limit():
    states = {
        "x": {"drift": "y - x", "noise": [0.3], "initial": "normal(2, 0.2)"},
        "y": {"drift": "x - y", "noise": [-0.3], "initial": "normal(0, 0.2)"},
    }
    problem = fp.Problem(horizon=1, states=states, observe={"v": "var(x)"})
    assert covers(fp.evaluate(problem, stationary=True, rtol=5e-2).observed.v, 0.0425)
