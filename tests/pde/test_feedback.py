"""Policies, against closed forms and against paths."""

import math

import numpy as np
import pytest
from problems import KINDS, line, steered

import fpsolver as fp
from validation.problems.policies import known_problem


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


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_error_covers_a_known_least_cost(seed):
    known = known_problem(seed)
    ((truth, value, error),) = known.compared(
        fp.solve(fp.Problem(**known.definition), feedback=True, rtol=1e-3).report
    )
    assert abs(value - truth) <= error


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (_problem(running=0, bounds=[-1, 1]), 0.3333690588),
        (_problem("sin(u)", running=0, bounds=[-2, 2]), 0.3333690588),
        (_problem(terminal="var(x)", initial=3), math.log(2)),
        (
            _problem(
                "x*(0.05 + 0.06*u)",
                "-2*sqrt(x)",
                0,
                [0, 2],
                "0.4*u*x",
                1,
                range=[0, "inf"],
                boundary="reflecting",
            ),
            -2.073830086,
        ),
    ],
    ids=["bang-bang", "not affine", "variance", "in the noise"],
)
def test_closed_forms(problem, least):
    cost = fp.solve(problem, feedback=True, rtol=2e-3).cost
    assert abs(cost.total - least) <= cost.error


def test_the_policy_is_riccatis_and_is_saved_drawn_and_confirmed(tmp_path):
    problem = _problem()
    result = fp.solve(problem, feedback=True, out=tmp_path, rtol=1e-3)
    x = np.array([-1, 0.3, 1.5])
    assert result.policy["u"](0.5, x=x) == pytest.approx(-x / 1.5, abs=2e-3)
    assert (
        np.array_equal(fp.load_run(tmp_path).policy(0.2, x), result.policy(0.2, x))
        and result.plot("policy").axes
    )
    checked = fp.crosscheck(problem, tmp_path / "policy.npz", paths=10_000, rtol=1e-3)
    assert abs(checked.cost.total - math.log(2)) <= checked.cost.error + result.cost.error
    with pytest.raises(fp.InputError, match="another problem"):
        fp.evaluate(steered(), result.policy)


@pytest.mark.parametrize(
    "kind", ["circle", "reflecting", "absorbing", "refractory", "killing", "exit cost", "time"]
)
def test_feedback_gains_on_each_kind_of_model_and_paths_confirm_it(kind):
    problem = KINDS[kind]()
    closed = fp.solve(problem, feedback=True, rtol=1e-2)
    assert closed.cost.total < fp.solve(problem, rtol=1e-2).cost.total
    sampled = fp.simulate(problem, closed.policy, paths=8000, steps=100).cost
    assert abs(sampled.total - closed.cost.total) <= sampled.error + closed.cost.error


@pytest.mark.parametrize(
    ("problem", "word"),
    [
        (_problem(terminal="E(x)^2"), "neither linear"),
        (_problem(range=["-1 - t", 1], boundary="absorbing"), "walls that move"),
        (_problem(constraints={"c": "E(x) >= 1"}), "constraints"),
    ],
)
def test_what_feedback_cannot_handle_is_refused_by_name(problem, word):
    with pytest.raises(fp.InputError, match=word):
        fp.solve(problem, feedback=True)


def test_a_policy_that_wants_no_bound_is_unresolved():
    with pytest.warns(fp.UnresolvedWarning, match="unbounded"):
        fp.solve(_problem(terminal="x", running=0), feedback=True, rtol=1e-2, max_work=2e9)


@pytest.mark.parametrize("alpha", [1, 0.02])
def test_a_policy_stays_stable_where_the_cost_to_go_has_kinks(alpha):
    problem = fp.load("theta", alpha=alpha, T=2)
    closed = fp.solve(problem, feedback=True, rtol=0.1)
    assert 0 < closed.cost.total < fp.solve(problem, rtol=1e-2).cost.total and abs(closed.z) < 4
