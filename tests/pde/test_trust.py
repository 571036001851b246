"""An error covers the truth, or the result says that it is unresolved."""

import json
import math

import numpy as np
import pytest
from problems import CIRCLE, GOOD, SHARP, covers, line
from scipy.special import ndtr

import fpsolver as fp
from fpsolver.pde.analyses.transient import Transient
from validation.error_estimate import measure
from validation.problems import linear, nonlinear

MOMENTS = {"mean": "E(x)", "variance": "var(x)"}


def _unresolved(*arguments, **settings):
    with pytest.warns(fp.UnresolvedWarning):
        result = fp.evaluate(*arguments, **settings)
    assert result.status == "unresolved"
    json.dumps(result.report, allow_nan=False)
    return result


@pytest.mark.parametrize(
    ("parameters", "control", "truth"),
    [({}, None, 2.30298207), ({"alpha": 0}, GOOD, 0.016788621), ({"x_std": 0, "y_std": 0}, None, 2.26665986)],
)
def test_theta_against_a_spectral_solution(parameters, control, truth):
    cost = fp.evaluate(fp.load("theta", **parameters), control).cost
    assert abs(cost.total - truth) <= cost.error + 1e-8 and cost.error <= 1e-6 + 1e-4 * truth


def test_a_grid_before_the_asymptotic_range_is_not_believed():
    result = _unresolved(fp.load("theta", p=2, alpha=0), SHARP, grid=(192, 48))
    assert abs(result.cost.total - 0.06129) <= result.cost.error
    assert result.dominant_error.part == "spacing of x" and "grid is fixed" in result.message


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (linear, seed)
        for seed in (*range(0, 36, 3), *range(2, 36, 3), 4, 16, 39, 54, 58, 129, 1257, 1614, 1072)
    ]
    + [(nonlinear, seed) for seed in (8, 1, 10, 3, 12, 5, 14, 7)],
    ids=lambda given: getattr(given, "__name__", str(given)).split(".")[-1],
)
def test_random_problems_with_exact_answers(family, seed):
    known = family.known_problem(seed)
    result = fp.evaluate(
        fp.Problem(**known.definition), rtol=known.rtol, atol=known.rtol / 100, **known.settings
    )
    for truth, value, error in known.compared(result.report):
        assert abs(value - truth) <= error + 1e-11


@pytest.mark.parametrize(
    ("state", "mean", "variance"),
    [
        ({"drift": 85, "noise": 1, "initial": "normal(0, 0.1)"}, 85, 1.01),
        ({"drift": "-50*x", "noise": 0.01, "initial": "normal(3, 2)"}, 0, 1e-6),
        ({"drift": "3*x", "noise": 1, "initial": 0.3}, 0.3 * math.e**3, (math.e**6 - 1) / 6),
        ({"drift": 1, "initial": "uniform(0, 1)"}, 1.5, 1 / 12),
        ({"drift": "-x", "initial": 2}, 2 / math.e, 0),
        ({"noise": 1e-3, "initial": "normal(1e4, 1e-3)"}, 1e4, 2e-6),
        ({"drift": "0.1*x", "noise": "0.5*x", "initial": 1}, math.exp(0.1), math.exp(0.2) * math.expm1(0.25)),
        ({"drift": "500*exp(-(500*(t - 0.4))^2)", "noise": 1, "initial": 0}, math.sqrt(math.pi), 1),
    ],
    ids=["travels", "contracts", "spreads", "jumps", "a point", "far out", "long tail", "brief pulse"],
)
def test_the_box_and_the_grid_follow_the_law(state, mean, variance):
    found = fp.evaluate(line(MOMENTS, **state), atol=1e-9).observed
    assert covers(found.mean, mean) and covers(found.variance, variance)


@pytest.mark.parametrize("scheme", ["high-order", "positive"])
def test_an_indicator_from_a_start_between_nodes(scheme):
    result = fp.evaluate(line({"above": "x > 1"}, noise=1, initial=0.3), scheme=scheme, rtol=1e-3)
    assert covers(result.observed.above, ndtr(-0.7))
    assert abs(result.mass_defect) < 1e-12 and result.negative_mass < 1e-9


def test_a_stiff_drift_over_a_long_time_takes_little_work():
    problem = line(MOMENTS, drift="-1000*x", noise=1, initial=1, horizon=10, cost={"running": "1000*x^2"})
    result = fp.evaluate(problem, max_work=3e9)
    assert covers(result.observed.variance, 5e-4)
    assert abs(result.cost.total - (5.5 - 2.5e-4)) <= result.cost.error


def test_a_narrow_bump_in_an_observable_is_seen():
    found = fp.evaluate(line({"bump": "exp(-((x - 0.37)/0.01)^2/2)"}, noise=1, initial=0)).observed.bump
    assert covers(found, 0.01 / math.hypot(1, 0.01) * math.exp(-(0.37**2) / 2 / 1.0001))


@pytest.mark.parametrize("form", ["{} + (t > 0.9)", "{}*(t < 0.9) + 0.1", "where(t > 0.9, 1, {})"])
def test_a_brief_pulse_is_seen_in_an_expression_that_also_jumps(form):
    drift = form.format("1000*exp(-((t - 0.4137)/0.0005)^2)")
    found = fp.evaluate(line({"m": "x"}, drift=drift, noise=0.1, initial="normal(0, 0.1)")).observed.m
    assert covers(found, math.sqrt(math.pi) / 2 + 0.1)


def test_past_the_work_budget_the_best_value_comes_with_a_remedy():
    result = _unresolved("theta", GOOD, rtol=1e-9, atol=0, max_work=1e9)
    assert abs(result.cost.terminal - 0.016788621) <= result.cost.error < 0.1
    assert "max_work" in result.message and "loosen" in result.message


def test_with_no_room_for_any_grid_paths_stand_in():
    result = _unresolved("theta", max_memory=1e-5)
    assert abs(result.cost.total - 2.30298207) <= result.cost.error < 0.1
    assert "max_memory" in result.message and result.fields is None


def test_a_tolerance_below_round_off_is_unresolved():
    assert "round-off" in _unresolved(line(MOMENTS, noise=1, initial=1), rtol=1e-17, atol=0).message


def test_a_law_that_explodes_gets_no_number_with_a_small_error():
    result = _unresolved(line(MOMENTS, drift="x^3", noise=1, initial=1, horizon=2), max_work=2e9)
    assert result.observed.mean.error is None or result.observed.mean.error > 1


def test_a_law_with_no_limit_is_not_called_stationary():
    assert "limit" in _unresolved(line(MOMENTS, noise=1, initial=0), stationary=True, max_work=2e9).message


def test_densities_pass_over_a_grid_whose_final_law_is_aliased(monkeypatch):
    result = fp.evaluate("theta", GOOD, rtol=1e-2)
    take, grids = Transient.laws, []
    monkeypatch.setattr(Transient, "laws", lambda *given: grids.append(given[1]) or take(*given))
    assert result.negative_mass > 1e-3 > result.fields.negative_mass.max()
    assert grids[0].size > result._law.grid.size


def test_densities_are_resolved_or_marked():
    smooth = fp.evaluate(line(MOMENTS, drift="-x", noise=0.3, initial=1)).fields
    assert smooth.resolved and np.allclose(smooth.marginals["x"] @ smooth.volumes["x"], 1)
    point = fp.evaluate(line({"c": "cos(x)"}, drift=1, initial=0.1, **CIRCLE), max_work=1e9)
    assert not point.fields.resolved and point.status == "converged"
    assert "NOT RESOLVED" in point.plot().axes[0].get_title()


@pytest.mark.studies
def test_an_early_value_of_a_curve_that_comes_out_as_zero_keeps_an_error():
    found = measure("wide errors", 10010)
    assert (found["true"] <= found["claimed"]).all()


@pytest.mark.parametrize("drift", ["0.6*(1 - x)", "0.6*(E(x) - x) + 0.1*(1 - E(x))"])
@pytest.mark.parametrize("rtol", [0.1, 0.05])
def test_the_box_is_covered_for_a_variance_that_barely_exists(drift, rtol):
    state = {
        "drift": drift,
        "noise": "x",
        "initial": 1,
        "range": [0, "inf"],
        "boundary": "reflecting",
    }
    assert covers(fp.evaluate(line({"v": "var(x)"}, **state), stationary=True, rtol=rtol).observed.v, 5)
