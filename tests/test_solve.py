"""The descent and the polish."""

import itertools

import numpy as np
import pytest
from problems import KINDS, line, steered

import fpsolver as fp
from fpsolver.control.descent import first_damping, sweep


def _falls(history):
    return all(later.total <= earlier.total for earlier, later in itertools.pairwise(history))


def test_theta_reaches_the_best_value_known():
    result = fp.solve("theta")
    assert result.status == "converged" and _falls(result.history)
    assert result.cost.total == pytest.approx(0.08948, abs=2e-5)
    assert result.cost.error <= 1e-6 + 1e-4 * result.cost.total
    assert {step.phase for step in result.history} == {"start", "descent", "polish"}
    assert result.optimality < 2e-3
    assert result.fields.resolved and result.negative_mass > 1e-2


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("alpha", [0.002, 0.05, 1])
def test_no_sweep_raises_the_cost_or_makes_it_negative(alpha, p):
    result = fp.solve(fp.load("theta", alpha=alpha, p=p), iterations=4, rtol=1e-2)
    assert _falls(result.history) and result.history[-1].total < 0.8 * result.history[0].total
    assert min(step.terminal for step in result.history) > 0 and result.cost.terminal > 0
    assert result.cost.total == pytest.approx(result.history[-1].total, rel=0.03)


def test_the_guard_refuses_what_a_coarse_grid_invites():
    problem = fp.load("theta", p=2, alpha=0.002)
    propagator, control = fp.discretise(problem, grid=(32, 32))._propagator(120), problem.controls.guess
    damping = first_damping(propagator, control, 6.0)
    for _ in range(12):
        control, damping = sweep(propagator, control, damping), damping.times(0.5)
    assert propagator.cost(control) < 0
    with pytest.warns(fp.UnresolvedWarning):
        guarded = fp.solve(problem, grid=(32, 32), iterations=12)
    assert min(step.terminal for step in guarded.history) > 0


def test_the_literal_update_descends_only_under_a_heavy_penalty():
    heavy, light = (
        fp.solve(fp.load("theta", alpha=alpha), update="literal", iterations=1, rtol=1e-2)
        for alpha in (1, 0.1)
    )
    assert heavy.cost.total < 2 < 2.31 < light.cost.total


def _problem(drift, terminal, running="u^2", bounds=None, noise=1, initial=1):
    controls = {"names": ["u"], "intervals": 10, "bounds": bounds}
    return line(
        drift=drift,
        noise=noise,
        initial=initial,
        controls=controls,
        cost={"terminal": terminal, "running": running},
    )


@pytest.mark.parametrize(
    ("problem", "best", "control"),
    [
        (_problem("u", "x^2"), 1.5, -0.5),
        (_problem("u", "x^2", bounds=[-0.25, 0.25]), 1.625, -0.25),
        (_problem("u", "x^2", running=0, bounds=[-0.5, 0.5]), 1.25, -0.5),
        (_problem(0, "x^2", noise="1 - u", initial="normal(0, 0.5)"), 0.75, 0.5),
        (_problem("sin(u)", "-x", running=0, bounds=[-3, 3]), -2, np.pi / 2),
        (_problem("1e4*u", "1e-9*(x/1e4)^2", "1e-9*u^2", noise=1e4, initial=1e4), 1.5e-9, -0.5),
    ],
    ids=["open loop", "bounded", "bang-bang", "in the noise", "not affine", "other units"],
)
def test_closed_form_optima(problem, best, control):
    result = fp.solve(problem, atol=0)
    assert result.cost.total == pytest.approx(best, rel=2e-4)
    assert result.control["u"] == pytest.approx(control, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_descends_to_a_stationary_point(kind):
    problem = KINDS[kind]()
    start, result = fp.solve(problem, iterations=0, rtol=1e-3), fp.solve(problem, rtol=1e-3)
    assert result.status == "converged" and _falls(result.history)
    assert result.cost.total < start.cost.total and result.optimality < 0.05 * start.optimality


def test_the_box_follows_a_law_that_the_control_sends_far_away():
    result = fp.solve(_problem("u", "(x - 60)^2", "0.01*u^2", initial=0))
    assert result.cost.total == pytest.approx(1 + 36 / 1.01, rel=2e-4)


def test_several_starts_find_the_better_of_two_minima():
    problem = _problem("u", "(x^2 - 1)^2 + x/2", "0.05*u^2", noise=0.2, initial=0.4)
    single, several = fp.solve(problem), fp.solve(problem, starts=12, workers=1)
    assert several.starts.totals[0] == single.cost.total
    assert several.cost.total == min(several.starts.totals) < single.cost.total - 0.5
    assert several.starts.spread > 0.5


def test_a_search_that_cannot_move_says_so():
    assert "plateau" in fp.solve(_problem("u", "x > 100")).message


def test_an_iteration_limit_counts_sweeps_and_leaves_out_the_polish():
    result = fp.solve(steered(), iterations=2)
    assert result.status == "iteration_limit"
    assert [step.phase for step in result.history] == ["start", "descent", "descent"]


@pytest.mark.parametrize(
    ("problem", "settings", "word"),
    [
        (line(noise=1, initial=0), {}, r"no \[controls\]"),
        (_problem("u > 0", "x^2"), {}, "jumps with a control"),
        (steered(), {"particles": 5}, "no effect"),
        (steered(), {"stationary": True}, "no setting here"),
        (steered(), {"resume": True}, "needs the folder"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(problem, settings, word):
    with pytest.raises(fp.InputError, match=word):
        fp.solve(problem, **settings)
