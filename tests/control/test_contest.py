"""The starts that `solve` takes by default."""

import json

import numpy as np
import pytest
from problems import CIRCLE, pushed

import fpsolver as fp
from fpsolver.budget import Budget, out_of_time
from fpsolver.control.contest import DEFAULT_STARTS
from fpsolver.control.exploration import Explorer
from fpsolver.control.screening import Screening
from fpsolver.control.search import Candidate
from fpsolver.control.valleys import Valleys
from fpsolver.errors import Interrupted
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing
from fpsolver.settings import Settings
from validation.problems.valleys import FAMILIES, valleys

WELLS = pushed("u", "(x^2 - 1)^2 + x/2", "0.05*u^2", noise=0.2, initial=0.4)


def _with_guess(problem):
    return fp.Problem(**problem.definition | {"controls": problem.definition["controls"] | {"guess": 0}})


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=FAMILIES)
def test_the_default_finds_the_best_of_several_optima(seed):
    known = valleys(seed)
    result = fp.solve(fp.Problem(**known.definition))
    assert len(known.optima) > 1 and result.status == "converged"
    assert (
        -result.cost.error <= result.cost.total - known.optima[0] <= result.cost.error + result.optimality_gap
    )


def test_the_history_begins_at_the_users_start_and_the_summary_counts_the_optima(tmp_path):
    one, several = fp.solve(WELLS, starts=1), fp.solve(WELLS, out=tmp_path)
    assert several.history[0] == one.history[0] and several.cost.total < one.cost.total - 0.5
    assert "12: 2 distinct optima seen; the best is not proved to be global" in str(several)
    better, worse = several.starts.optima
    assert better.total == several.cost.total and abs(worse.total - one.cost.total) <= worse.error
    assert "starts" not in one.report and not (tmp_path / "starts").exists()


@pytest.mark.parametrize(
    "search",
    [
        lambda: fp.solve(WELLS, np.zeros(10)),
        lambda: fp.solve(_with_guess(WELLS)),
        lambda: fp.solve(WELLS, iterations=1),
    ],
    ids=["control", "guess", "descent"],
)
def test_a_search_that_is_told_where_to_look_has_one_start(search):
    result = search()
    assert result.settings.starts == 1 and result.cost.total > 0


@computing()
def test_laws_that_go_round_a_circle_different_ways_are_in_different_valleys():
    """Each push is brief, and then the law falls into a well. So the hill between the two is thin."""
    problem = fp.Problem(
        horizon=4,
        states={"x": {**CIRCLE, "drift": "u - 3*sin(x)", "noise": 0.3, "initial": 0}},
        controls={"names": ["u"], "intervals": 4},
        cost={"terminal": "1 - cos(x)", "running": "0.1*u^2"},
    )
    explorer = Explorer(system_of(problem), Settings(), Budget())
    optimiser = explorer.new_optimiser()
    pushes = [np.array([push, 0, 0, 0.0]) for push in (0, 0.1, 7)]
    scores = [optimiser.lagrangian.score(explorer.rough_look(push)[0]) for push in pushes]
    reached = {i: Candidate.unfitted(pushes[i], score, optimiser) for i, score in enumerate(scores)}
    sorted_starts = Valleys(explorer, reached)
    sorted_starts.found(0)
    assert sorted_starts.leads_down(2, 0, ended=True) and not sorted_starts.join(2, ended=True)
    assert sorted_starts.join(1, ended=True)


@pytest.mark.studies
def test_a_start_is_not_given_up_for_less_than_the_paths_were_seen_to_err():
    """On this seed the paths flatter the worse optimum, and put the better one above its true cost."""
    assert fp.solve(fp.load("theta", p=2), seed=95, rtol=2e-3).cost.total < 0.065


def test_more_starts_are_never_dearer_than_fewer():
    known = valleys(4)
    problem = fp.Problem(**known.definition)
    totals = [fp.solve(problem, starts=count).cost.total for count in (1, 2, 4, DEFAULT_STARTS, 24)]
    assert np.diff(totals).max() < 1e-4 * totals[0]
    assert totals[-1] == pytest.approx(known.optima[0], rel=2e-4) != totals[0]
    assert fp.solve(problem).cost.total == pytest.approx(totals[3], rel=1e-4)


def test_a_convex_problem_takes_no_more_gradients_than_one_start(monkeypatch):
    problem, differentiate, taken = pushed("u", "x^2"), FixedPaths.differentiate, []
    monkeypatch.setattr(FixedPaths, "differentiate", lambda *given: taken.append(1) or differentiate(*given))
    one, gradients = fp.solve(problem, starts=1), len(taken)
    assert np.array_equal(fp.solve(problem).control, one.control) and len(taken) == 2 * gradients


def test_paths_that_err_by_more_than_the_difference_drop_no_winner(monkeypatch):
    """The fitted paths are made to flatter the worse well, by less than the error that they own to."""
    honest = FixedPaths.differentiate

    def flattering(self, inputs, weighing):
        goals, gradient = honest(self, inputs, weighing)
        return goals - [0, inputs.vector.mean()], gradient - 1 / gradient.size

    best = fp.solve(WELLS).cost.total
    monkeypatch.setattr(FixedPaths, "differentiate", flattering)
    monkeypatch.setattr(Explorer, "fitted_error", lambda *_: 1.0)
    result = fp.solve(WELLS)
    assert result.cost.total == pytest.approx(best, abs=1e-4) and result.starts.statuses[0] == "converged"


@pytest.mark.parametrize("during", ["_race", "challenger"])
def test_an_interrupted_search_resumes_with_its_starts(during, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(Screening, during, interrupt)
        fp.solve(WELLS, out=tmp_path)
    resumed = fp.solve(WELLS, out=tmp_path, resume=True)
    assert resumed.settings.starts == DEFAULT_STARTS and resumed.cost.total < 0


def test_a_race_that_time_cut_short_may_have_another_winner_when_resumed(tmp_path, monkeypatch):
    def late(self, *_):
        self._search.budget.deadline = 0
        raise out_of_time()

    with monkeypatch.context() as patch:
        patch.setattr(Screening, "_race", late)
        hurried = fp.solve(WELLS, out=tmp_path)
    resumed = fp.solve(WELLS, out=tmp_path, resume=True)
    assert "another may win" in hurried.notes[-1] and not resumed.notes
    assert resumed.cost.total < 0 < hurried.cost.total


def test_a_saved_run_or_case_of_one_start_keeps_it(tmp_path):
    fp.solve(WELLS, starts=1, out=tmp_path / "run")
    assert fp.solve(WELLS, out=tmp_path / "run", resume=True).cost.total > 0
    tilted = fp.Problem(**WELLS.definition | {"parameters": {"unused": 0}})
    (fresh,) = fp.sweep(tilted, {"unused": [1]}).cases
    fp.sweep(tilted, {"unused": [1]}, starts=1, out=tmp_path / "table")
    (kept,) = fp.sweep(tilted, {"unused": [1]}, out=tmp_path / "table").cases
    assert fresh.cost.total < 0 < kept.cost.total


def test_the_report_on_starts_that_ran_out_of_time_is_json():
    with pytest.warns(fp.UnresolvedWarning, match="max_seconds"):
        result = fp.solve(WELLS, max_seconds=1e-9)
    assert len(json.loads(json.dumps(result.report, allow_nan=False))["starts"]["totals"]) == DEFAULT_STARTS
    assert "another may win" in result.notes[-1]
