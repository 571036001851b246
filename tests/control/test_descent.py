"""The paper's descent and its guard."""

import pytest
from problems import falls, steered

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.control.paper.grid_descent import GuardedDescent
from fpsolver.control.paper.sweeps import first_damping, sweep
from fpsolver.settings import Settings


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("alpha", [0.002, 0.05, 1])
def test_no_sweep_raises_the_cost_or_makes_it_negative(alpha, p):
    result = fp.solve(fp.load("theta", alpha=alpha, p=p), iterations=4, rtol=1e-2)
    assert falls(result.history) and result.history[-1].total < 0.8 * result.history[0].total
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


def test_no_sweep_is_accepted_on_which_the_two_grids_disagree():
    def on_accept(state):
        assert descent.guard.check(state.iterates[-1].control).agrees(0.02)

    problem = fp.load("theta", p=2, alpha=0.002)
    descent = GuardedDescent(problem, Settings(grid=(32, 32)), Budget(), on_accept)
    descent.run(problem.controls.guess, 12)
    assert len(descent.iterates) > 1


def test_a_sweep_and_the_one_before_it_are_scored_on_the_same_grid():
    problem, grids = fp.load("theta", p=2, alpha=0.002), set()

    def on_accept(state):
        grids.add(str(state.grid))
        for iterate in state.iterates[-2:]:
            assert iterate.total == descent.guard.check(iterate.control).total

    descent = GuardedDescent(problem, Settings(), Budget(), on_accept)
    descent.run(problem.controls.guess, 8)
    assert len(grids) > 1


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
