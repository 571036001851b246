"""The best policy up to a horizon, against closed forms and against paths."""

import dataclasses
import math

import numpy as np
import pytest
from problems import KINDS, covers, line, steered
from scipy.linalg import expm
from scipy.special import ndtr

import fpsolver as fp
from validation.problems import policies


def _problem(drift="u", terminal="x^2", running="u^2", bounds=None, noise=1, initial=0, **state):
    cost = {"terminal": terminal, "running": running}
    return line(
        drift=drift,
        noise=noise,
        initial=initial,
        controls={"names": ["u"], "bounds": bounds},
        cost=cost,
        **state,
    )


def _covered(cost, least, known_to=1e-9):
    return abs(cost.total - least) <= cost.error + known_to


def _all_covered(seed):
    known = policies.known_problem(seed)
    result = fp.solve(fp.Problem(**known.definition), **known.keywords)
    return all(abs(value - truth) <= error + 1e-11 for truth, value, error in known.compared(result.report))


@pytest.mark.parametrize("seed", range(2 * len(policies.FAMILIES)))
def test_the_error_covers_a_known_least_cost(seed):
    assert _all_covered(seed)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(326, id="a wall that little mass reaches"),
        pytest.param(357, id="a second well in the long run"),
        pytest.param(1437, id="a second well that is better by very little"),
        pytest.param(10314, id="a second well that is rarely worth going to"),
        pytest.param(20345, id="rungs that line up by chance"),
        pytest.param(20441, id="an error far under the tolerance"),
        pytest.param(206, id="heavy tails on a first rung"),
        pytest.param(920, id="an order that drifts"),
    ],
)
def test_a_case_with(seed):
    assert _all_covered(seed)


_WEALTH = {"initial": 1, "range": [0, "inf"], "boundary": "reflecting"}
_FAR_WELL = {"terminal": "(x^2 - 1)^2 + x/2", "running": "0.1*u^2", "noise": 0.2, "initial": 1}
_FAR_REWARD = {"terminal": "-exp(-2*x^2) - 8*exp(-4*(x - 6)^2)", "running": "0.1*u^2", "noise": 0.2}


def _cole_hopf(terminal, price, noise, start):
    x, heat = np.linspace(-12, 12, 200_001), 2 * price * noise**2
    exponent = -terminal(x) / heat - (x - start) ** 2 / (2 * noise**2)
    weight = np.trapezoid(np.exp(exponent - exponent.max()), x) / (noise * math.sqrt(math.tau))
    return -heat * (exponent.max() + math.log(weight))


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (_problem(running=0, bounds=[-1, 1]), 0.3333690588),
        (_problem("sin(u)", running=0, bounds=[-2, 2]), 0.3333690588),
        (_problem(terminal="var(x)", initial=3), math.log(2)),
        (_problem("x*(0.05 + 0.06*u)", "-2*sqrt(x)", 0, [0, 2], "0.4*u*x", **_WEALTH), -2.073830086),
        (_problem(0, "-max(x, 0)", 0, [0, 1], "u"), -1 / math.sqrt(math.tau)),
        (_problem(**_FAR_WELL), _cole_hopf(lambda x: (x**2 - 1) ** 2 + x / 2, 0.1, 0.2, 1)),
        (
            _problem(**_FAR_REWARD),
            _cole_hopf(lambda x: -np.exp(-2 * x**2) - 8 * np.exp(-4 * (x - 6) ** 2), 0.1, 0.2, 0),
        ),
        (_problem(running="x^2", terminal=0, bounds=[-1, 1], noise=0, initial=0.5), 0.5**3 / 3),
    ],
    ids=[
        *("bang-bang", "not affine", "variance", "in the noise", "a noise that starts at zero"),
        *("a far well", "a far reward", "no noise"),
    ],
)
def test_closed_forms(problem, least):
    assert _covered(fp.solve(problem, feedback=True, rtol=2e-3).cost, least)


def test_controls_that_interact():
    """The effort of a push u + v is least at u = v, where it is three quarters of its square."""
    problem = line(
        drift="u + v",
        noise=1,
        initial=0,
        controls={"names": ["u", "v"]},
        cost={"terminal": "x^2", "running": "u^2 + u*v + v^2"},
    )
    assert _covered(fp.solve(problem, feedback=True).cost, 0.75 * math.log(1 + 1 / 0.75))


def test_a_control_in_the_killing():
    """With survival w, the cost p = 1 / (1 + s / 4) solves p' = min(u^2 - u p) in the time s that is left."""
    cost = {"terminal": "E(1)", "running": "u^2"}
    problem = line(noise=1, initial=0, killing="u", controls={"names": ["u"], "bounds": [0, 5]}, cost=cost)
    assert _covered(fp.solve(problem, feedback=True).cost, 1 / (1 + 1 / 4))


def test_a_variance_takes_its_least_centre_and_not_the_symmetric_one():
    """For little noise a start at the top of a hill splits evenly, unless it is sent to one well."""
    problem = _problem("x - x^3 + u", "var(x)", "0.5*u^2", noise=0.5, horizon=3)
    closed = fp.solve(problem, feedback=True, rtol=1e-3)
    centred = [_problem("x - x^3 + u", f"(x - {c})^2", "0.5*u^2", noise=0.5, horizon=3) for c in (0, 0.9)]
    symmetric, aside = (fp.solve(each, feedback=True, rtol=1e-3).cost.total for each in centred)
    assert closed.cost.total <= aside + closed.cost.error < 0.95 * symmetric


@pytest.mark.studies
def test_two_variances_and_a_mean():
    """The mean and the scatter are two linear-quadratic problems, and this is Riccati's equation for both."""
    a, b, weights, horizon = np.array([[0, 1], [-1, -0.1]]), np.array([[0], [1]]), np.diag([5, 1]), 2
    times = np.linspace(0, horizon, 2001)
    flows = [
        expm(np.block([[-a, 2 * b @ b.T], [0 * a, a.T]]) * s) @ np.vstack([np.eye(2), weights]) for s in times
    ]
    riccati = np.array([flow[2:] @ np.linalg.inv(flow[:2]) for flow in flows])
    scatter = 0.25 * np.trace(riccati[-1]) + 0.16 * np.trapezoid(riccati[:, 1, 1], times)
    responses = np.array([expm(a * s)[0] for s in times])
    mean = responses[-1, 0] - np.trapezoid(responses[:, 1] ** 2, times) / 2
    problem = fp.Problem(
        horizon=horizon,
        states={
            "x": {"drift": "v", "initial": "normal(1, 0.5)"},
            "v": {"drift": "u - x - 0.1*v", "noise": 0.4, "initial": "normal(0, 0.5)"},
        },
        controls={"names": ["u"]},
        cost={"running": "u^2/2", "terminal": "5*var(x) + var(v) + E(x)"},
    )
    assert _covered(fp.solve(problem, feedback=True, rtol=0.1, atol=0.15).cost, scatter + mean, 1e-5)


def test_a_discount_is_a_factor_on_each_cost():
    keys = _problem(running="x^2 + u^2 + 1").definition
    spelt = keys | {"cost": {"terminal": "exp(-0.7)*x^2", "running": "exp(-0.7*t)*(x^2 + u^2 + 1)"}}
    for run in (lambda p: fp.solve(p, feedback=True), fp.evaluate, lambda p: fp.solve(p, rtol=1e-3)):
        one, other = (run(fp.Problem(**each)).cost for each in (keys | {"discount": 0.7}, spelt))
        assert _covered(one, other.total, other.error) and abs(one.terminal - other.terminal) < 1e-3


def test_observed_quantities_and_their_curves_are_those_of_the_best_policy():
    """Under u = -x / (2 - t), the mean falls along a line and the variance is t (2 - t) / 2."""
    problem = _problem(initial=1, observe={"mean": "E(x)", "scatter": "var(x)"})
    observed = fp.solve(problem, feedback=True, times=[0.25, 0.5]).observed
    for mean, scatter in zip(observed.mean.over_time, observed.scatter.over_time, strict=True):
        assert covers(mean, 1 - mean.time / 2) and covers(scatter, mean.time * (2 - mean.time) / 2)
    assert len(observed.mean.over_time) == 2 and covers(observed.scatter, 0.5)


def test_the_policy_is_riccatis_and_is_saved_drawn_and_confirmed(tmp_path):
    problem = _problem()
    result = fp.solve(problem, feedback=True, out=tmp_path, rtol=1e-3)
    x = np.array([-1, 0.3, 1.5])
    assert result.policy["u"](0.5, x=x) == pytest.approx(-x / 1.5, abs=2e-3)
    assert np.array_equal(fp.load_run(tmp_path).policy(0.2, x), result.policy(0.2, x))
    assert result.plot("policy").axes and result.fields.resolved
    final = np.exp(-(result.fields.axes["x"] ** 2)) / math.sqrt(math.pi)
    assert result.fields.marginals["x"][-1] == pytest.approx(final, abs=2e-3)
    checked = fp.crosscheck(problem, tmp_path / "policy.npz", paths=10_000, rtol=1e-3)
    assert _covered(checked.cost, math.log(2), result.cost.error)
    with pytest.raises(fp.InputError, match="another problem"):
        fp.evaluate(steered(), result.policy)


def test_a_policy_of_ones_own_is_evaluated():
    """Under u = -x the variance is (1 - exp(-2 t)) / 2, and the cost is its last value plus its integral."""
    best = fp.solve(problem := _problem(), feedback=True).policy
    own = dataclasses.replace(best, values=np.broadcast_to(-best.axes["x"], best.values.shape))
    variance = -math.expm1(-2) / 2
    assert _covered(fp.evaluate(problem, own).cost, variance + (1 - variance) / 2)


def test_a_heading_does_not_pass_through_its_opposite_between_two_nodes(tmp_path):
    problem = fp.Problem(
        horizon=1.5,
        states={
            "x": {"drift": "cos(u)", "noise": 0.5, "initial": 1},
            "y": {"drift": "sin(u)", "noise": 0.5, "initial": 0},
        },
        controls={"names": ["u"], "bounds": ["-pi", "pi"]},
        cost={"terminal": "x^2 + y^2"},
    )
    result = fp.solve(problem, feedback=True, rtol=1e-2)
    policy = fp.load_run(result.save(tmp_path, fields=False)).policy
    assert _covered(result.cost, 0.14516214, 5e-6)
    assert np.cos(policy["u"](0.1, 1.0, np.linspace(-0.1, 0.1, 101))).max() < -0.99


@pytest.mark.parametrize(
    "kind", ["circle", "reflecting", "absorbing", "refractory", "killing", "exit cost", "time"]
)
def test_feedback_gains_on_each_kind_of_model_and_paths_confirm_it(kind):
    problem = KINDS[kind]()
    closed = fp.solve(problem, feedback=True, rtol=1e-2)
    assert closed.cost.total < fp.solve(problem, rtol=1e-2).cost.total
    for again in (
        fp.simulate(problem, closed.policy, paths=8000, steps=100),
        fp.evaluate(problem, closed.policy, rtol=1e-2),
    ):
        assert _covered(again.cost, closed.cost.total, closed.cost.error)


def test_a_wall_that_moves():
    """The least cost is that of the chance to stay above the wall without a control, by Cole and Hopf."""
    problem = line(
        drift="u",
        noise=1,
        initial=0,
        range=["t - 1", "inf"],
        boundary="absorbing",
        controls={"names": ["u"]},
        cost={"running": "u^2/2", "exit": 1},
    )
    closed = fp.solve(problem, feedback=True, rtol=1e-3)
    stays = ndtr(0) - math.exp(2) * ndtr(-2)
    assert _covered(closed.cost, -math.log(stays + (1 - stays) / math.e))
    assert covers(closed.absorbed.x.lower, (1 - stays) / (math.e * stays + 1 - stays))
    assert _covered(fp.evaluate(problem, closed.policy, rtol=1e-2).cost, closed.cost.total, closed.cost.error)


@pytest.mark.parametrize("settings", [{"scheme": "positive"}, {"grid": 200}], ids=str)
def test_another_scheme_or_a_fixed_grid(settings):
    result = fp.solve(_problem(), feedback=True, rtol=1e-2, **settings)
    assert _covered(result.cost, math.log(2))
    assert result.grid.x.points == 200 if "grid" in settings else result.negative_mass == 0


def test_a_budget_that_ends_early_leaves_an_error_that_covers_the_truth():
    with pytest.warns(fp.UnresolvedWarning, match="max_work"):
        result = fp.solve(_problem(running=0, bounds=[-1, 1]), feedback=True, rtol=1e-9, atol=0, max_work=1e9)
    assert _covered(result.cost, 0.3333690588) and result.cost.error < 1e-3


def test_a_policy_that_wants_no_bound_is_unresolved():
    with pytest.warns(fp.UnresolvedWarning, match="no lower bound"):
        fp.solve(_problem(terminal="x", running=0), feedback=True, rtol=1e-2, max_work=2e9)


@pytest.mark.studies
def test_a_policy_stays_stable_where_the_cost_to_go_has_kinks():
    problem = fp.load("theta", alpha=1, T=1)
    closed = fp.solve(problem, feedback=True, rtol=0.1)
    assert 0 < closed.cost.total < fp.solve(problem, rtol=1e-2).cost.total and abs(closed.z) < 4
