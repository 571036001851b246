"""The paper's descent, and the refinement that judges each sweep."""

import pytest
from problems import falls, steered

import fpsolver as fp
from fpsolver.control.paper.sweeps import first_damping, sweep


@pytest.mark.parametrize("p", [1, pytest.param(2, marks=pytest.mark.studies)])
@pytest.mark.parametrize("alpha", [0.002, 0.05, 1])
def test_no_sweep_raises_the_cost_or_makes_it_negative(alpha, p):
    result = fp.solve(fp.load("theta", alpha=alpha, p=p), iterations=4, rtol=1e-2)
    assert falls(result.history) and result.history[-1].total < 0.8 * result.history[0].total
    assert min(step.terminal for step in result.history) > 0 and result.cost.terminal > 0
    assert result.cost.total == pytest.approx(result.history[-1].total, rel=0.03)


@pytest.mark.studies
def test_the_descent_refuses_what_a_coarse_grid_invites():
    problem = fp.load("theta", p=2, alpha=0.002)
    on, control = fp.discretise(problem, grid=(32, 32)), problem.controls.guess
    damping = first_damping(on._intervals(control), control, 6.0)
    for _ in range(12):
        control, damping = sweep(on._intervals(control), control, damping), damping.times(0.5)
    assert on.cost(control) < 0
    with pytest.warns(fp.UnresolvedWarning):
        guarded = fp.solve(problem, grid=(32, 32), iterations=12)
    assert min(step.terminal for step in guarded.history) > 0


@pytest.mark.filterwarnings("ignore::fpsolver.UnresolvedWarning")
def test_a_sweep_that_is_accepted_on_a_coarse_grid_has_its_true_cost_to_two_per_cent():
    problem = fp.load("theta", p=2, alpha=0.002)
    result = fp.solve(problem, grid=(48, 32), iterations=2, rtol=1e-2)
    truth = fp.evaluate(problem, result.control, rtol=5e-3).cost.total
    assert len(result.history) > 1 and result.history[-1].total == pytest.approx(truth, rel=0.02)


def test_the_literal_update_descends_only_under_a_heavy_penalty():
    heavy, light = (
        fp.solve(fp.load("theta", alpha=alpha), update="literal", iterations=1, rtol=1e-2)
        for alpha in (1, 0.1)
    )
    assert heavy.cost.total < 2 < 2.31 < light.cost.total


def test_an_iteration_limit_counts_sweeps_and_leaves_out_the_polish():
    result = fp.solve(steered(), iterations=2)
    assert result.status == "iteration_limit"
    assert [step.phase for step in result.history] == ["start", "descent", "descent"]
