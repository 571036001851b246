"""Parameters that a search chooses, wherever they stand."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import fpsolver as fp
from fpsolver.control import optimiser
from fpsolver.problem.problem import searched_system_of
from validation.problems import choices


def chosen(start, bounds, horizon=1, x=None, **keys):
    """One state, and one free parameter a."""
    states = {"x": {"noise": 1, "initial": 0} | (x or {})}
    return fp.Problem(horizon=horizon, parameters={"a": start}, free={"a": bounds}, states=states, **keys)


def travel(**keys):
    """The best horizon is 2.875."""
    return chosen(0.2, [0, "inf"], "a", {"drift": 1, "noise": 0.5}, cost={"terminal": "(x - 3)^2"}, **keys)


def covers(result, truth):
    return (
        result.status == "converged"
        and abs(result.cost.total - truth) <= result.cost.error + result.optimality_gap
    )


@pytest.mark.parametrize("seed", [1, 6, 2, 3], ids=["time and ramp", "time and effort", "wall", "gain"])
def test_the_least_cost_is_covered(seed):
    known = choices.known_problem(seed)
    result = fp.solve(fp.Problem(**known.definition), starts=1, **known.keywords)
    assert covers(result, known.exact["cost.total"])


def test_only_a_parameter_that_scales_a_coefficient_has_an_adjoint():
    scaling = searched_system_of(chosen(0, [-1, 1], x={"drift": "-a*x"}, observe={"beyond": "x > a"}))
    starting = searched_system_of(chosen(0, [-1, 1], x={"drift": "-a*x", "initial": "a"}))
    assert (scaling.inputs.structural.tolist(), starting.inputs.structural.tolist()) == ([], [0])


def test_a_free_horizon_on_paths():
    assert covers(fp.solve(travel(), starts=1, method="sampling", paths=4096), 0.734375)


def test_a_threshold_may_stand_in_a_chance_and_on_the_right_of_a_constraint():
    risk = {"risk": "E(x > a) <= 0.1"}
    assert covers(
        fp.solve(chosen(0, ["-inf", "inf"], cost={"terminal": "a"}, constraints=risk), starts=1, rtol=1e-3),
        norm.isf(0.1),
    )
    keys = {"controls": {"names": ["u"], "intervals": 2}, "cost": {"running": "u^2", "terminal": "a"}}
    result = fp.solve(
        chosen(5, [0, 9], x={"drift": "u"}, constraints={"miss": "E((x - 2)^2) <= a"}, **keys), starts=1
    )
    assert covers(result, 3) and result.constraints.miss.bound == result.free.a


def test_a_threshold_that_the_law_does_not_reach_is_walked_back(monkeypatch):
    """On paths the smoothed reward drives it to its bound."""
    known = choices.known_problem(39)
    problem, best = fp.Problem(**known.definition), known.exact["cost.total"]
    assert covers(fp.solve(problem, starts=1, rtol=1e-3), best)
    monkeypatch.setattr(optimiser, "off_plateaus", lambda *_: None)
    assert not covers(fp.solve(problem, starts=1, rtol=1e-3), best)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_a_parameter_does_not_matter(unit):
    problem = chosen(0, [0, "inf"], x={"drift": f"a/{unit}"}, cost={"terminal": "(x - 3)^2"})
    assert covers(fp.solve(problem, starts=1), 1)


def test_an_optimum_may_lie_on_the_row_of_a_table():
    tables = {"price": {"x": [0, 1, 2, 4], "y": [3, 2.5, 1, 3]}}
    assert covers(
        fp.solve(chosen(0.5, [0, 4], tables=tables, cost={"terminal": "price(a) + x^2"}), starts=1), 2
    )


def test_parameters_that_make_up_for_each_other_follow_their_valley():
    problem = fp.Problem(
        horizon=1,
        parameters={"a": 0.2, "b": 5},
        free={"a": [0.01, 20], "b": [0.01, 20]},
        states={"x": {"drift": "a*b", "noise": 1, "initial": 0}},
        cost={"terminal": "100*(E(x) - 1)^2 + var(x)/2", "running": "1e-3*(a - 3)^2"},
    )
    assert covers(fp.solve(problem, starts=1), 0.5)


def test_a_horizon_that_makes_the_paths_unstable_is_no_reward():
    x = {"drift": "u - x", "noise": "sqrt(2)", "initial": "normal(0, 1)"}
    controls = {"names": ["u"], "intervals": 10, "shape": "linear", "start": 0, "end": 5}
    problem = chosen(100, [0.01, "inf"], "a", x, controls=controls, cost={"running": "dot(u)*(u - x) + 2"})
    assert fp.solve(problem, starts=2, rtol=1e-3).cost.total == pytest.approx(10.315836, rel=1e-3)


def test_a_search_that_the_end_of_a_table_stops_says_so():
    tables = {"f": {"x": [0, 2], "y": [1, 1]}}
    problem = chosen(1, [0.1, 9], "a", {"drift": "f(t)"}, tables=tables, cost={"terminal": "(x - 50)^2"})
    with pytest.warns(fp.UnresolvedWarning, match="makes no problem.*reaches only from 0 to 2"):
        fp.solve(problem, starts=1, method="sampling", paths=1024)


def test_the_starts_look_over_the_whole_of_the_bounds():
    wells = {"terminal": "-exp(-x^2) - 2*exp(-(x - 6)^2)"}
    assert covers(
        fp.solve(chosen(0, [-10, 10], x={"initial": "a", "noise": 0.3}, cost=wells)), -2 / math.sqrt(1.18)
    )


def test_the_report_says_that_a_parameter_has_ended_on_a_bound():
    result = fp.solve(chosen(1, [0, 2], killing="a*(x > 0)", cost={"terminal": "-E(1)"}), starts=1)
    assert (result.free, result.on_bound) == ({"a": 0}, {"a": "lower"})
    assert "a has ended on its lower bound" in result.notes[0] and "0, on its lower bound" in repr(result)


def test_a_run_holds_the_chosen_problem_and_resumes_from_the_given_one(tmp_path):
    problem = travel(controls={"names": ["u"], "intervals": 2}, observe={"mean": "x"})
    problem = problem.with_parameters(a=4)
    first = fp.solve(problem, starts=2, rtol=1e-2, times=[1, 3.5], out=tmp_path)
    assert [each.time for each in first.observed.mean.over_time] == [1]
    saved = fp.load_run(tmp_path)
    assert saved.problem.horizon == saved.control.horizon == saved.horizon == first.free.a
    assert (saved.start_fields.times[-1], saved.fields.times[-1]) == pytest.approx((4, first.free.a))
    assert fp.evaluate(tmp_path, tmp_path / "control.csv").cost.total == pytest.approx(
        first.cost.total, rel=1e-2
    )
    again = fp.solve(problem, rtol=1e-5, out=tmp_path, resume=True)
    assert covers(again, 0.734375) and again.history[0].total == pytest.approx(2, rel=0.1)


def test_a_sweep_lists_what_each_case_chose(tmp_path):
    pulls = {"pull": {"x": np.array([0, 1]), "y": np.array([0, 2])}}
    problem = fp.Problem(
        horizon=1,
        parameters={"a": 0, "goal": 1},
        free={"a": [-9, 9]},
        states={"x": {"drift": "a*pull(t)", "noise": 1, "initial": 0}},
        tables=pulls,
        cost={"terminal": "(x - goal)^2"},
    )
    for _ in range(2):  # The second time, the cases are read back.
        table = fp.sweep(problem, {"goal": [1, 2]}, starts=1, workers=1, out=tmp_path)
        assert [case.free.a for case in table.cases] == pytest.approx([1, 2], abs=1e-3)
    assert "free_a" in table.to_csv().splitlines()[0]


@pytest.mark.parametrize(
    ("job", "complaint"),
    [
        (lambda: fp.Problem(**travel().definition | {"free": {"b": [0, 1]}}), "free.b is no parameter"),
        (lambda: chosen(1, 3), "free.a = 3 is not a pair"),
        (lambda: chosen(1, [0, "2*a"]), "free.a cannot depend on a"),
        (lambda: travel(controls={"names": ["u"], "bounds": [0, "a"]}), "controls.bounds cannot depend on a"),
        (lambda: fp.solve(chosen(3, [0, 1])), "parameters.a = 3 is outside free.a"),
        (lambda: fp.solve(travel(), feedback=True), r"\[free\] is not supported with feedback"),
        (lambda: fp.solve(travel(), iterations=1), r"\[free\] is not supported by the paper's descent"),
    ],
)
def test_what_a_free_parameter_cannot_do_is_refused(job, complaint):
    with pytest.raises(fp.InputError, match=complaint):
        job()
