"""Feedback for a coupled population: the planner's optimum and the Nash equilibrium."""

import math

import numpy as np
import pytest
from problems import covers, line

import fpsolver as fp
from validation.problems.wide.coupled import known_crowd

CONTROL = {"names": ["u"]}


@pytest.mark.parametrize("seed", [0, 1], ids=["planner", "game"])
def test_a_linear_crowd_follows_its_riccati_equations(seed, tmp_path):
    known = known_crowd(seed)
    result = fp.solve(fp.Problem(**known.definition), rtol=1e-2, **known.settings)
    assert result.status == "converged"
    assert abs(result.cost.total - known.exact["cost.total"]) <= result.cost.error
    assert ("deviation_gain" in result.report) == known.settings["game"]
    assert fp.load_run(result.save(tmp_path)).report == result.report


def test_a_member_of_a_game_does_not_pay_for_what_it_cannot_change():
    problem = line(
        drift="u", noise=1, initial=1, controls=CONTROL, cost={"running": "u^2", "terminal": "E(x)^2"}
    )
    game = fp.solve(problem, feedback=True, game=True, rtol=1e-2)
    assert abs(game.cost.total - 1) <= game.cost.error + 1e-9 and covers(game.deviation_gain, 0)


def test_a_control_times_a_mean_is_not_the_mean_of_their_product():
    problem = line(drift="u", noise=1, initial=1, controls=CONTROL, cost={"running": "u^2 + u*E(x)"})
    result = fp.solve(problem, feedback=True, rtol=1e-3)
    # The cost is u^2 + (m^2 - 1)/2 for the final mean m = 1 + u, which is least at u = -1/3.
    assert math.isclose(result.cost.total, -1 / 6, abs_tol=result.cost.error)


@pytest.mark.parametrize("drift", ["u", "E(x) - x + u"])
def test_the_lower_of_two_steep_valleys_is_found(drift):
    cost = {"running": "u^2", "terminal": "(E(x)^2 - 4)^2 + E(x)"}
    problem = line(horizon=2, drift=drift, noise=0.3, initial="normal(0.1, 0.2)", controls=CONTROL, cost=cost)
    result = fp.solve(problem, feedback=True, rtol=1e-2)
    mean = np.linspace(-3, 3, 60_001)
    least = ((mean - 0.1) ** 2 / 2 + (mean**2 - 4) ** 2 + mean).min()
    assert result.status == "converged" and abs(result.cost.total - least) <= result.cost.error


def test_a_planner_does_not_rest_on_the_crest_between_two_valleys():
    cost = {"running": "u^2", "terminal": "(E(x)^2 - 1)^2"}
    problem = line(
        horizon=3, drift="2*E(x) - x + u", noise=0.3, initial="normal(0, 0.2)", controls=CONTROL, cost=cost
    )
    result, price = fp.solve(problem, feedback=True, rtol=1e-2), 2 / math.expm1(6)
    assert abs(result.cost.total - (price - price**2 / 4)) <= result.cost.error


def test_a_planner_lifts_a_bistable_mean_over_its_barrier():
    problem = line(
        horizon=4,
        drift="2*E(x)*(1 - E(x)^2) + E(x) - x + u",
        noise=0.3,
        initial="normal(-1, 0.2)",
        controls=CONTROL,
        cost={"running": "u^2 + 0.5*(x - 1)^2"},
    )
    result = fp.solve(problem, feedback=True, rtol=1e-2)
    # To stay in the first well costs 7.8, and a push for all costs under 5.
    pushed = fp.evaluate(problem, 1.8 * (np.arange(40)[:, None] < 8), rtol=1e-2)
    assert result.status == "converged" and result.cost.total < pushed.cost.total < 5


def test_a_game_near_its_transition_covers_a_chance_in_the_tail():
    # The final law is normal, with the variance 0.15. Its mean of 2 magnifies any residual 40 times.
    problem = line(
        {"tail": "x > 2 + 3*sqrt(0.15)"},
        drift="u",
        noise=0.5,
        initial="normal(0.1, sqrt(0.1))",
        controls=CONTROL,
        cost={"running": "u^2", "terminal": "E((x - 1.95*E(x))^2)"},
    )
    game = fp.solve(problem, feedback=True, game=True, rtol=1e-3)
    assert covers(game.observed.tail, math.erfc(3 / math.sqrt(2)) / 2)


def test_a_game_with_a_steep_cost_follows_the_transform_of_hopf_and_cole():
    cost = {"running": "u^2/2", "terminal": "E((x^2 - 1)^2 + 0.1*x^6 - 0.3*x*E(x))"}
    problem = line({"mean": "x"}, drift="u", noise=0.6, initial=0.1, controls=CONTROL, cost=cost)
    x, mean = np.linspace(-5, 5, 2001), 0.0
    for _ in range(100):
        weights = np.exp(-((x**2 - 1) ** 2 + 0.1 * x**6 - 0.3 * x * mean + (x - 0.1) ** 2 / 2) / 0.36)
        mean = x @ weights / weights.sum()
    assert covers(fp.solve(problem, feedback=True, game=True, rtol=1e-3).observed.mean, mean)


def test_a_chain_that_passes_over_a_spike_in_a_running_cost_is_not_trusted():
    cost = {"running": "u^2 + 1 + 1e4*exp(-1e8*(E(x) - 0.37)^2)"}
    problem = line(drift="1 + u", noise=1, initial=0, controls=CONTROL, cost=cost)
    with pytest.warns(fp.UnresolvedWarning, match="pass over it"):
        fp.solve(problem, feedback=True, rtol=1e-2)


def test_a_game_with_constraints_is_refused():
    problem = line(
        drift="u + E(x)",
        noise=1,
        initial=1,
        controls=CONTROL,
        cost={"running": "u^2"},
        constraints={"c": "E(x) <= 0"},
    )
    with pytest.raises(fp.InputError, match="constraints"):
        fp.solve(problem, feedback=True, game=True)
