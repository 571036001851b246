"""The errors of paths allow for what few paths meet, or none."""

import math

import pytest
from problems import CIRCLE, covers, line

import fpsolver as fp


@pytest.mark.parametrize("seed", range(20))
def test_a_mean_that_a_far_tail_carries(seed):
    problem = line({"e": "exp(5*x)"}, noise=1, initial=0)
    assert covers(fp.simulate(problem, paths=8192, steps=1, seed=seed).observed.e, math.exp(12.5))


@pytest.mark.parametrize("seed", range(6))
def test_a_variance_whose_tail_steepens_beyond_all_paths(seed):
    problem = line({"v": "var(x)"}, horizon=10, drift="0.5*(1 - x)", noise="1.5*x", initial=1)
    assert covers(fp.simulate(problem, paths=20_000, seed=seed).observed.v, 1.8 * math.expm1(12.5))


def test_a_light_tail_adds_little_to_the_standard_error():
    sampled = fp.simulate(line({"m": "x"}, noise=1, initial=0), paths=10_000, steps=1).sampled
    assert sampled.observed.m.standard_error == pytest.approx(0.01, rel=0.03)


def test_a_flux_before_any_path_arrives():
    problem = line(drift=1, noise=0.7, initial=0, range=["-inf", 1], boundary="absorbing")
    flux = fp.simulate(problem, times=[0.05], paths=10_000).absorbed.x.upper.density[0]
    assert covers(flux, 5.10930366109e-07)


def test_the_mean_of_survivors_that_no_path_is_among():
    state = {"drift": "-x", "noise": "sqrt(x)", "initial": 1, "range": [0, "inf"], "boundary": "absorbing"}
    assert covers(fp.simulate(line({"m": "x"}, horizon=12, **state), paths=2000).observed.m, math.exp(-12))


def test_long_steps_do_not_lock_onto_a_rotation():
    state = {"drift": "4.6555 + 0.5397*sin(x)", "noise": 0.091, "initial": 2.54, **CIRCLE}
    problem = line({"c": "cos(x)"}, horizon=326.42, **state)
    assert covers(fp.simulate(problem, paths=2000).observed.c, fp.evaluate(problem).observed.c.value)
