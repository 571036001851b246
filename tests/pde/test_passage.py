"""Curves, lifetimes, resets, killing and moving walls."""

import math

import numpy as np
import pytest
from problems import covers, line
from scipy.integrate import dblquad

import fpsolver as fp

BELOW_ONE = {"noise": 1, "initial": 0, "range": ["-inf", 1], "boundary": "absorbing"}


def test_walls_that_meet_take_all_the_mass():
    problem = line(drift=1, noise=1, initial=0, horizon=3, range=["t/2 - 1", "1 - t/2"], boundary="absorbing")
    result = fp.crosscheck(problem, times=[0.5, 2.5], paths=20_000)
    upper = result.absorbed.x.upper
    assert covers(upper, 0.8160602794, 1e-9) and covers(result.lifetime, 0.4885336307, 1e-9)
    assert covers(upper.density[0], 1.052131673, 1e-8) and upper.density[1].value == 0


def test_a_mean_time_out_of_a_deep_well():
    truth = 24 * dblquad(lambda y, x: math.exp(12 * (x * x - y * y)), 0, 1, -3, lambda x: x)[0]
    problem = line(**BELOW_ONE | {"drift": "-x", "noise": 12**-0.5})
    assert truth > 8e4 and covers(fp.evaluate(problem, stationary=True).lifetime, truth, 1e-3)


@pytest.mark.parametrize("drift", [0, -1])
def test_an_infinite_mean_time_gets_no_number_that_is_called_converged(drift):
    with pytest.warns(fp.UnresolvedWarning, match="infinite"):
        fp.evaluate(line(drift=drift, **BELOW_ONE), stationary=True, max_work=2e9)


@pytest.mark.parametrize("drift", [0, "y / 10"])
def test_an_infinite_mean_time_in_two_states_is_not_taken_from_the_size_of_the_box(drift):
    states = {"x": BELOW_ONE | {"drift": drift}, "y": {"drift": "-y", "noise": 1, "initial": 0}}
    with pytest.warns(fp.UnresolvedWarning, match="infinite"):
        fp.evaluate(fp.Problem(horizon=1, states=states), stationary=True, rtol=0.1, max_work=3e9)


def test_adaptation_balances_the_firing_rate():
    v = {"drift": "2 - w", "reset": {"v": 0, "w": "w + 0.2"}} | BELOW_ONE | {"noise": 0.5}
    problem = fp.Problem(
        horizon=20, states={"v": v, "w": {"drift": "-w/2", "initial": 0}}, observe={"w": "w"}
    )
    result = fp.evaluate(problem, stationary=True, rtol=1e-3)
    assert covers(result.absorbed.v.upper, 2 / 1.4) and covers(result.observed.w, 0.8 / 1.4)


def test_many_times_add_little_to_the_work_on_a_grid():
    problem = fp.Problem(**fp.load("theta").definition | {"observe": {"c": "2 + cos(x)"}})
    plain, curved = (
        fp.evaluate(problem, grid=(96, 64), times=times).work.total for times in (None, "0:6:200")
    )
    assert curved < 2 * plain


@pytest.mark.parametrize(
    "times", ["0.5,0.25", " 0.25 0.5  0.25", "[0.25, 0.5]", "0,25; 0,5", "0.25 : 0.5 : 2", (0.5, 0.25)]
)
def test_times_are_read_as_people_type_them(times):
    curve = fp.evaluate(line({"m": "x*t"}, drift=1, noise=1, initial=0), times=times).observed.m.over_time
    assert [point.time for point in curve] == [0.25, 0.5] and covers(curve[0], 1 / 16)


@pytest.mark.parametrize(
    ("state", "settings", "word"),
    [
        ({"reset": {"x": 2}}, {}, "outside the range"),
        ({"reset": {"x": 1}}, {}, "on its absorbing wall"),
        ({"reset": {"x": 0}, "refractory": -1}, {}, "refractory"),
        ({"killing": "x - 5"}, {}, "negative"),
        ({"range": ["1 + t", -1]}, {}, "crossed"),
        ({}, {"times": "0.5,2"}, "outside the horizon"),
        ({}, {"times": "0:1"}, "cannot be read"),
        ({}, {"times": 1, "stationary": True}, "not supported"),
    ],
)
def test_bad_input_is_refused_by_name(state, settings, word):
    with pytest.raises(fp.InputError, match=word):
        fp.evaluate(line(**BELOW_ONE | state), **settings)


@pytest.mark.studies
def test_the_mass_that_waits_for_its_reset_leaves_the_density_resolved():
    fields = fp.evaluate("leaky-neuron", [30.0], rtol=1e-3).fields
    assert fields.resolved and np.allclose(fields.marginals["v"] @ fields.volumes["v"], 1, atol=1e-3)


def test_a_remnant_of_the_pilot_is_not_taken_for_a_well():
    # A perfect integrator fires at the rate of its mean input.
    v = {"drift": "1 + y", "noise": 0.5, "initial": 0, "range": ["-inf", 1], "boundary": "absorbing"}
    states = {"v": v | {"reset": {"v": 0}}, "y": {"drift": "-y", "noise": 0.4, "initial": 0}}
    rate = fp.evaluate(fp.Problem(horizon=5, states=states), stationary=True).absorbed.v.upper
    assert abs(rate.value - 1) <= rate.error < 1e-4
