"""Totals over all time, long-run means and optimal stopping, against closed forms and against paths."""

import json
import math

import numpy as np
import pytest
from problems import covers

import fpsolver as fp
from fpsolver.cli import main

_POSITIVE = {"range": [0, "inf"], "boundary": "reflecting"}
_BETWEEN = {"range": [-1, 1], "boundary": "absorbing"}
_STEERED = {"drift": "u", "noise": 1, "initial": 1}


def _endless(state, cost, bounds=None, **keys):
    controls = {"names": ["u"], "bounds": bounds} if "u" in str(state.get("drift")) else None
    return fp.Problem(**{"horizon": "inf", "states": {"x": state}, "controls": controls, "cost": cost} | keys)


def _covered(cost, truth, known_to=1e-9):
    return abs(cost.total - truth) <= cost.error + known_to


def _regulator(discount, noise=1):
    """Return a problem whose cost-to-go is gain (x^2 + noise^2 / discount), and that gain."""
    problem = _endless(_STEERED | {"noise": noise}, {"running": "x^2 + u^2"}, discount=discount)
    return problem, math.hypot(discount / 2, 1) - discount / 2


@pytest.mark.parametrize(("discount", "noise"), [(0.5, 1), (1e-3, 1), (0.01, 0.01), (0.01, 0)])
def test_the_discounted_regulator(discount, noise):
    problem, gain = _regulator(discount, noise)
    result = fp.solve(problem, feedback=True)
    assert _covered(result.cost, gain * (1 + noise**2 / discount))
    assert result.policy["u"]([0, 100], 0.5) == pytest.approx(-gain / 2, rel=1e-3)


def test_an_endless_policy_is_saved_drawn_evaluated_and_run(tmp_path):
    problem, _ = _regulator(0.5)
    result = fp.solve(problem, feedback=True, out=tmp_path)
    saved = fp.load_run(tmp_path)
    assert saved.problem.horizon == saved.policy.horizon == math.inf and saved.plot().axes
    assert json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    for again in (
        fp.evaluate(problem, saved.policy),
        fp.simulate(problem, saved.policy, paths=4000, steps=200),
    ):
        assert _covered(again.cost, result.cost.total, result.cost.error)


def test_a_constant_control_has_a_total():
    """Under u = 1 the mean square is (1 + t)^2 + t."""
    assert _covered(fp.evaluate(_regulator(0.5)[0], [[1.0]]).cost, 2 / 0.5 + 3 / 0.5**2 + 2 / 0.5**3)


def test_the_exit_from_a_deep_well_is_split_evenly_though_the_control_switches_between_two_nodes():
    """Full speed to the middle keeps the walk longest. Its mean time is that of a reflected one."""
    state = {"drift": "u", "noise": 0.4, "initial": 0, **_BETWEEN}
    result = fp.solve(_endless(state, {"running": "-E(1)"}, [-1, 1]), feedback=True, rtol=1e-3, max_work=1e8)
    assert _covered(result.cost, 1 - 0.08 * math.expm1(1 / 0.08)) and covers(result.absorbed.x.upper, 0.5)


def test_a_control_that_is_zero_pays_no_effort_for_ever_on_paths_either():
    problem = _endless(_STEERED | _BETWEEN | {"initial": 0}, {"running": "E(1) + u^2"})
    assert _covered(fp.evaluate(problem).cost, 1) and _covered(fp.simulate(problem, paths=2000).cost, 1)


def test_the_time_to_an_exit_and_the_share_of_each_wall():
    result = fp.evaluate(_endless({"noise": 1, "initial": 0.5, **_BETWEEN}, {"running": "E(1)", "exit": "x"}))
    assert _covered(result.cost, 0.75 + 0.5) and covers(result.absorbed.x.upper, 0.75)


def test_a_kink_at_which_a_flow_without_noise_comes_to_rest():
    problem = _endless(_STEERED | {"noise": 0}, {"running": "abs(x)"}, [-1, 1], discount=0.01)
    assert _covered(fp.solve(problem, feedback=True, rtol=1e-3).cost, (0.01 + math.expm1(-0.01)) / 0.01**2)


def test_the_least_long_run_mean_and_its_law():
    problem = _endless(_STEERED, {"running": "x^2 + u^2"}, observe={"scatter": "var(x)"})
    result = fp.solve(problem, feedback=True, stationary=True)
    assert _covered(result.cost, 1) and covers(result.observed.scatter, 0.5)
    assert _covered(fp.evaluate(problem, result.policy, stationary=True).cost, 1, result.cost.error)


def test_the_long_run_mean_of_a_double_integrator():
    problem = fp.Problem(
        horizon=1,
        states={"x": {"drift": "v", "initial": 1}, "v": {"drift": "u", "noise": 0.1, "initial": 0}},
        controls={"names": ["u"]},
        cost={"running": "x^2 + v^2 + u^2"},
    )
    assert _covered(fp.solve(problem, feedback=True, stationary=True, rtol=1e-2).cost, 0.01 * math.sqrt(3))


@pytest.mark.parametrize(("running", "words"), [("x", "infinite"), ("-x", "no lower bound")])
def test_a_total_that_grows_faster_than_the_discount_is_said_to(running, words):
    state = {"drift": "0.2*x", "noise": "0.1*x", "initial": 1, **_POSITIVE}
    with pytest.warns(fp.UnresolvedWarning, match=words):
        assert fp.evaluate(_endless(state, {"running": running}, discount=0.1)).cost.total is None


def _perpetual_put():
    """Return the problem, the edge of its stopping region, and its least cost."""
    state = {"drift": "0.08*x", "noise": "0.4*x", "initial": 1, **_POSITIVE}
    return _endless(state, {"stop": "min(x - 1, 0)"}, discount=0.08), 0.5, -0.25


def test_a_stopping_region_is_reported_saved_drawn_and_run(tmp_path):
    problem, edge, least = _perpetual_put()
    result = fp.solve(problem, feedback=True, out=tmp_path)
    (stretch,) = result.stopping.x
    assert _covered(result.cost, least) and abs(stretch.upper - edge) <= stretch.error < edge / 10
    saved = fp.load_run(tmp_path)
    assert saved.policy.stops(0, [0.45, 0.55]).tolist() == [True, False] and saved.plot("policy").axes
    assert "stops at t = 0" in repr(saved)
    assert _covered(fp.evaluate(problem, saved.policy, rtol=1e-3).cost, least, result.cost.error)


def test_an_american_put_is_worth_what_a_tree_says_and_paths_confirm_it():
    steps, rate = 4000, 0.06
    up = math.exp(0.2 / math.sqrt(steps))
    share = (math.exp(rate / steps) - 1 / up) / (up - 1 / up)
    worth = np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        held = math.exp(-rate / steps) * (share * worth[1:] + (1 - share) * worth[:-1])
        worth = np.maximum(held, 40 - 36 * up ** np.arange(-n, n + 1, 2))
    result = fp.solve("american-put", feedback=True)
    assert _covered(result.cost, -worth[0], 1e-4) and result.cost.terminal is None
    assert result.fields.negative_mass.max() < 1e-3
    sampled = fp.simulate("american-put", result.policy, paths=8000, steps=100).cost
    assert _covered(sampled, result.cost.total)


def test_at_the_horizon_mass_pays_the_lesser_of_the_two_prices():
    """Both are martingales, so it is best to wait for the end, and to pay min(x, 0) there."""
    problem = _endless({"noise": 1, "initial": 0}, {"stop": "x", "terminal": 0}, horizon=1)
    assert _covered(fp.solve(problem, feedback=True, rtol=1e-3).cost, -1 / math.sqrt(math.tau))


def test_stopping_beside_a_control():
    """Going on costs 1 + u^2 at the speed u, so 2 for each unit of the way. At 1, stopping gains as much."""
    problem = _endless(_STEERED | {"initial": 3}, {"stop": "x^2", "running": "1 + u^2"})
    assert _covered(fp.solve(problem, feedback=True).cost, 1 + 2 * (3 - 1))


_QUADRATIC = {"running": "x^2 + u^2"}


@pytest.mark.parametrize(
    ("keys", "settings", "words"),
    [
        ({"discount": -1}, {}, "discount"),
        ({}, {}, "needs a discount"),
        ({"discount": 1}, {"stationary": True}, "no meaning with stationary"),
        ({"discount": 1}, {"times": [1]}, "no final law"),
        ({"discount": 1}, {"feedback": False}, "give a final time"),
        ({"discount": 1, "observe": {"mean": "x"}}, {}, "no final law"),
        ({"discount": 1, "cost": {"terminal": "x^2"}}, {}, "never paid"),
        ({"discount": 1, "cost": {"running": "t*x^2 + u^2"}}, {}, "cost.running depends on t"),
        ({"killing": 1, "cost": {"running": "1 + u^2"}}, {}, "the total is infinite"),
        ({"killing": 1}, {"stationary": True}, "lost for good"),
        ({"cost": _QUADRATIC | {"stop": 1}}, {"stationary": True}, "cost.stop"),
        ({"horizon": 1, "cost": _QUADRATIC | {"stop": 1}}, {"feedback": False}, "solve with feedback"),
        ({"horizon": 1}, {"stationary": True, "feedback": False}, "only with feedback"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, settings, words):
    with pytest.raises(fp.InputError, match=words):
        fp.solve(_endless(_STEERED, **{"cost": _QUADRATIC} | keys), **{"feedback": True} | settings)


def test_a_sweep_over_a_problem_without_a_horizon(tmp_path, capsys):
    command = ["sweep", "shallow-lake", "--feedback", "--vary", "damage=0.5,1", "--workers", "1", "--json"]
    assert main([*command, "--out", str(tmp_path), "--quiet"]) == 0
    cheap, dear = (case["cost"]["total"] for case in json.loads(capsys.readouterr().out)["cases"])
    assert cheap < dear
