"""Feedback with costs that are not linear in the law, with constraints, and onto a target."""

import math

import pytest
from problems import covers
from scipy.optimize import minimize
from scipy.stats import t as student

import fpsolver as fp


def _solved(
    state=None,
    running="u^2/2",
    terminal=0,
    bounds=None,
    goal="exp(-(x - 1)^2/0.5)",
    rtol=1e-3,
    stationary=False,
    **keys,
):
    problem = fp.Problem(
        **{"horizon": 1} | keys,
        states={"x": {"drift": "u", "noise": 1, "initial": "normal(0, 1)"} | (state or {})},
        controls={"names": ["u"], "bounds": bounds},
        cost={"running": running, "terminal": terminal},
        targets={"goal": goal},
    )
    return fp.solve(problem, feedback=True, rtol=rtol, stationary=stationary)


def _bridge(mean, variance, start=1.0, heat=1.0):
    """The least effort from one normal law to another, through their best covariance."""
    shared = (math.sqrt(heat**2 + 4 * start * variance) - heat) / 2
    left = variance - shared**2 / start
    return (mean**2 + variance + start - 2 * shared - heat - heat * math.log(left / heat)) / 2


def _covered(result, truth):
    return result.status == "converged" and abs(result.cost.total - truth) <= result.cost.error


@pytest.mark.parametrize(
    ("state", "truth"),
    [
        ({}, _bridge(1, 0.25)),
        ({"noise": 0.3}, _bridge(1, 0.25, heat=0.09)),
        ({"initial": "normal(-6, 0.5)"}, _bridge(7, 0.25, start=0.25)),
    ],
)
def test_a_bridge_between_normal_laws(state, truth):
    result = _solved(state, constraints={"there": "law == goal"})
    there = result.constraints.there
    assert _covered(result, truth) and there.met and there.target == "goal" and 0 < there.value < 0.01


@pytest.mark.studies
def test_the_heavy_tail_of_a_target_is_paid_for():
    """From a point, the least effort is the divergence of the target from the free law."""
    result = _solved({"initial": 0}, goal="(1 + x^2/5)^(-3)", constraints={"there": "law == goal"}, rtol=1e-2)
    assert _covered(result, student(5).var() / 2 + math.log(math.tau) / 2 - student(5).entropy())


def test_what_a_bridge_misses_counts_in_the_errors_of_observed_quantities():
    state, observe = (
        {"noise": 0.3, "initial": "normal(0, 0.3)"},
        {"tail": "x > 2.5", "scatter": "integral(var(x))"},
    )
    result = _solved(state, constraints={"there": "law == goal"}, observe=observe, rtol=1e-2)
    shared = (math.sqrt(0.09**2 + 0.09) - 0.09) / 2
    assert result.status == "converged" and covers(result.observed.tail, math.erfc(3 / math.sqrt(2)) / 2)
    assert covers(result.observed.scatter, 0.34 / 3 + (2 * shared + 0.09) / 6)


def test_a_cap_on_a_distance():
    def on_edge(angle):
        return _bridge(1 + 0.2 * math.cos(angle[0]), (0.5 + 0.2 * math.sin(angle[0])) ** 2)

    result = _solved(constraints={"near": "wasserstein(goal) <= 0.2"})
    assert _covered(result, minimize(on_edge, [2], tol=1e-12).fun)


def test_a_target_out_of_reach_is_unresolved_with_the_reason():
    with pytest.warns(fp.UnresolvedWarning, match="no nearer to goal"):
        result = _solved(bounds=[-0.5, 0.5], constraints={"there": "law == goal"})
    assert not result.constraints.there.met


@pytest.mark.parametrize(
    ("terminal", "price"),
    [
        ("10*kl(goal)", lambda m, v: 5 * (4 * v + 4 * (m - 1) ** 2 - 1 - math.log(4 * v))),
        ("5*wasserstein(goal)^2", lambda m, v: 5 * ((m - 1) ** 2 + (math.sqrt(v) - 0.5) ** 2)),
        ("1000*(E(x) - 1)^2 + sqrt(var(x))", lambda m, v: 1000 * (m - 1) ** 2 + math.sqrt(v)),
    ],
)
def test_a_terminal_cost_that_is_not_linear(terminal, price):
    best = minimize(
        lambda p: _bridge(p[0], math.exp(p[1])) + price(p[0], math.exp(p[1])), [0.5, 0], tol=1e-10
    )
    assert _covered(_solved(terminal=terminal), best.fun)


def test_a_running_variance():
    result = _solved(running="u^2/2 + 2*var(x)", terminal="(E(x) - 1)^2")
    assert _covered(result, math.tanh(2) + math.log(math.cosh(2)) / 2 + 1 / 3)


def test_moments_are_met_and_their_multipliers_are_slopes_of_the_cost():
    result = _solved(constraints={"mean": "E(x) == 1", "width": "var(x) <= 0.25", "slack": "E(x) >= -3"})
    mean, width, slack = result.constraints.values()
    assert _covered(result, _bridge(1, 0.25)) and (slack.multiplier, slack.active) == (0, False)
    assert mean.multiplier == pytest.approx(-1, rel=0.01)
    assert width.multiplier == pytest.approx((_bridge(1, 0.2499) - _bridge(1, 0.2501)) / 2e-4, rel=0.01)


def test_a_chance_constraint_costs_the_divergence_of_two_coins():
    result = _solved({"initial": 0}, constraints={"risk": "E(x > 0) <= 0.01"})
    assert _covered(result, 0.01 * math.log(0.02) + 0.99 * math.log(1.98))


def test_a_control_that_only_a_budget_pays_for():
    def dual(p):
        price = math.exp(p[0])
        return -(price / (1 + price) + price * math.log(1 + 1 / price) - price)

    result = _solved(running=0, terminal="x^2", constraints={"fuel": "integral(u^2) <= 1"})
    assert _covered(result, -minimize(dual, [0], tol=1e-12).fun)


def test_a_cap_on_a_peak_that_binds_from_the_start():
    """The gain k holds the variance at one until the horizon, which takes 2 k = 1."""
    assert _covered(_solved(horizon=2, constraints={"tight": "peak(E(x^2)) <= 1"}), 0.25)


def test_a_cap_on_the_variance_finds_the_well_and_not_the_ridge():
    """Holding the law on the ridge at zero is a stationary point that costs 0.377."""
    state = {"drift": "x - x^3 + u", "noise": 0.5, "initial": "normal(0, 0.3)"}
    result = _solved(state, horizon=3, constraints={"width": "var(x) <= 0.1"}, observe={"mean": "E(x)"})
    assert result.cost.total < 0.2 and abs(result.observed.mean.value) > 0.8


def test_a_peak_at_the_start_and_an_infinite_divergence_are_observed():
    result = _solved(terminal="x^2", goal="0 < x < 1", observe={"top": "peak(var(x))", "apart": "kl(goal)"})
    assert result.status == "converged" and result.observed.apart.infinite
    assert abs(result.observed.top.value - 1) <= result.observed.top.error
    with pytest.warns(fp.UnresolvedWarning, match="infinite under each policy"):
        _solved(terminal="kl(goal)", goal="0 < x < 1")


def test_a_peak_that_must_be_reached_at_any_time_is_refused():
    with pytest.raises(fp.InputError, match="keep one peak down"):
        _solved(constraints={"reached": "peak(E(x)) >= 1"})


def test_an_iteration_that_its_responses_mislead_does_not_pass_for_settled():
    """At the variance v the least effort is 1 / (8 v). The first prices leave the law no limit at all."""
    running, observe = "u^2/2 + 4*var(x)^2 + (E(x) - 5)^2", {"width": "var(x)", "mean": "E(x)"}
    result = _solved({"initial": 0}, running, rtol=3e-4, stationary=True, observe=observe)
    assert _covered(result, 0.75) and covers(result.observed.width, 0.25) and covers(result.observed.mean, 5)


def test_a_budget_in_the_long_run():
    """The gain k leaves the variance 1 / (2 k), and takes the effort k / 2."""
    fuel = {"fuel": "integral(u^2) <= 1"}
    result = _solved({"initial": 0}, "var(x) + E(x)^2", rtol=1e-4, stationary=True, constraints=fuel)
    assert _covered(result, 0.25)


def test_a_constraint_out_of_reach_is_unresolved():
    with pytest.warns(fp.UnresolvedWarning, match="came to 0.5"):
        assert not _solved(bounds=[-0.5, 0.5], constraints={"mean": "E(x) == 1"}).constraints.mean.met
