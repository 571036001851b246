"""The search for an optimum."""

import numpy as np
import pytest
from problems import CIRCLE, KINDS, falls, line, pushed, steered

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.control.curvature import InverseHessian
from fpsolver.control.exploration import Explorer
from fpsolver.control.judge import Judge, Judgement
from fpsolver.control.lagrangian import Lagrangian
from fpsolver.control.quasi_newton import QuasiNewton
from fpsolver.control.scales import Scales
from fpsolver.control.search import Search
from fpsolver.control.space import SearchSpace
from fpsolver.control.working_grid import WorkingGrid
from fpsolver.core.readings import TOTAL, cost_alone
from fpsolver.files import runs
from fpsolver.jobs import measuring
from fpsolver.pde.refinement.race import refine
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing
from fpsolver.settings import Settings
from fpsolver.status import Stop
from validation.problems.optima import known_optimum


@pytest.mark.parametrize(
    ("problem", "best", "control"),
    [
        (pushed("u", "x^2"), 1.5, -0.5),
        (pushed("u", "x^2", bounds=[-0.25, 0.25]), 1.625, -0.25),
        (pushed("u", "x^2", running=0, bounds=[-0.5, 0.5]), 1.25, -0.5),
        (pushed(0, "x^2", noise="1 - u", initial="normal(0, 0.5)"), 0.75, 0.5),
        (pushed("sin(u)", "-x", running=0, bounds=[-3, 3]), -2, np.pi / 2),
        (pushed("1e4*u", "1e-9*(x/1e4)^2", "1e-9*u^2", noise=1e4, initial=1e4), 1.5e-9, -0.5),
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
    start, result = fp.solve(problem, iterations=0, rtol=1e-3), fp.solve(problem, rtol=1e-3, starts=1)
    swept = fp.solve(problem, result.control, iterations=2, rtol=1e-3).cost
    assert result.status == "converged" and falls(result.history)
    assert result.cost.total < start.cost.total
    assert result.cost.total - swept.total <= result.optimality_gap + result.cost.error + swept.error


def test_the_box_follows_a_law_that_the_control_sends_far_away():
    result = fp.solve(pushed("u", "(x - 60)^2", "0.01*u^2", initial=0))
    assert result.cost.total == pytest.approx(1 + 36 / 1.01, rel=2e-4)


def test_theta_reaches_the_best_value_known():
    result = fp.solve("theta")
    assert result.status == "converged" and falls(result.history)
    assert result.cost.total == pytest.approx(0.068149, abs=1e-5)
    assert max(result.cost.error, result.optimality_gap) <= 1e-6 + 1e-4 * result.cost.total
    closer = fp.solve("theta", result.control, rtol=1e-6)
    true = fp.evaluate("theta", result.control, rtol=1e-6, atol=0).cost.total
    assert abs(result.cost.total - true) <= result.cost.error
    assert -closer.cost.error < true - closer.cost.total < result.optimality_gap
    assert closer.optimality < 2e-3


@pytest.mark.parametrize("seed", range(6, 12))
def test_the_gap_and_the_error_cover_the_distance_from_a_known_optimum(seed):
    known = known_optimum(seed)
    result = fp.solve(fp.Problem(**known.definition), rtol=known.rtol)
    assert -1e-9 <= known.cost(result.control) - known.least <= result.optimality_gap + result.cost.error


def _in_units(cost=1.0, length=1.0, push=1.0, time=1.0):
    return fp.Problem(
        horizon=2 * time,
        define={"y": f"x/{length}", "v": f"u/{push}"},
        states={
            "x": {
                "drift": f"{length / time}*(y - y^3 + v)",
                "noise": 0.4 * length / time**0.5,
                "initial": -length,
            }
        },
        controls={"names": ["u"], "intervals": 8},
        cost={"terminal": f"{cost}*(y - 1)^2", "running": f"{cost / time}*v^2/4"},
    )


@pytest.fixture(scope="module")
def plain():
    return fp.solve(_in_units())


@pytest.mark.parametrize("factor", [1e-20, 1e20])
@pytest.mark.parametrize("unit", ["cost", "length", "push", "time"])
def test_the_control_does_not_depend_on_units(plain, unit, factor):
    scaled = fp.solve(_in_units(**{unit: factor}))
    assert scaled.control["u"] / (factor if unit == "push" else 1) == pytest.approx(
        plain.control["u"], abs=2e-3
    )
    assert scaled.cost.total / (factor if unit == "cost" else 1) == pytest.approx(plain.cost.total, rel=2e-4)


def test_a_dreadful_start_does_not_loosen_the_tolerance():
    # The mean starts 1e6 off, and a free control brings it back: all that is left is the variance.
    result = fp.solve(pushed("u", "x^2", "1e-14*u^2", initial=1e6), method="sampling", paths=20_000)
    assert abs(result.cost.total - 1.01) <= result.cost.error < 0.1


def test_a_search_with_only_an_absolute_tolerance():
    assert fp.solve(pushed("u", "x^2"), rtol=0).cost.total == pytest.approx(1.5, abs=2e-6)


def test_a_symmetric_start_is_left():
    # The mean m costs 2 (1 + cos(m) E cos W) + m^2 / 10, which has a maximum at zero.
    problem = line(
        drift="u",
        noise=0.1,
        initial=0,
        **CIRCLE,
        controls={"names": ["u"], "intervals": 4},
        cost={"terminal": "2 + 2*cos(x)", "running": "u^2/10"},
    )
    m = np.linspace(0, 4, 40001)
    assert fp.solve(problem).cost.total == pytest.approx(
        (2 + 2 * np.cos(m) * np.exp(-0.005) + m**2 / 10).min(), rel=2e-4
    )


def test_a_kick_that_gains_on_fresh_paths_alone_does_not_leave_the_valley(monkeypatch):
    descend = Search.descend

    def with_a_lucky_kick(search, point, near=None, rtol=0.0):
        found = descend(search, point, near, rtol)
        if near is None:
            return found
        return found._replace(point=-found.point, merit=found.merit / 2, fitted=2 * found.fitted)

    monkeypatch.setattr(Search, "descend", with_a_lucky_kick)
    result = fp.solve(pushed("u", "(x^2 - 9)^2", noise=0.3, initial=0.5), starts=1)
    assert (result.control["u"] > 0).all()


def test_a_saddle_that_the_first_descent_ends_on_is_left():
    # With no noise, nothing breaks the symmetry in w while u falls to its optimum.
    states = {"x": {"drift": "u", "initial": "normal(0, 0.1)"}, "y": {"drift": "w", "initial": 0}}
    cost = {"terminal": "(x - 3)^2 + (y^2 - 1)^2", "running": "(u^2 + w^2)/10"}
    problem = fp.Problem(horizon=1, states=states, controls={"names": ["u", "w"], "intervals": 3}, cost=cost)
    assert np.abs(fp.solve(problem, method="sampling", paths=4000).control["w"]) == pytest.approx(
        0.95**0.5, abs=0.02
    )


def test_a_target_that_the_law_never_meets_at_first_is_found():
    assert fp.solve(pushed("u", "abs(x - 3) > 0.5", "0.02*u^2", noise=0.2, initial=0)).cost.total < 0.2


def test_a_plateau_that_cannot_be_left_is_unresolved():
    with pytest.warns(fp.UnresolvedWarning, match="plateau"):
        fp.solve(pushed("u", "x < 100", running=0, bounds=[-1, 1]))


@pytest.mark.parametrize(("terminal", "running"), [("-x^2", "0.1*u^2"), ("x", 0)])
def test_a_cost_with_no_lower_bound_is_named(terminal, running):
    with pytest.warns(fp.UnresolvedWarning, match="no lower bound"):
        fp.solve(pushed("u", terminal, running))


def test_a_control_that_has_exploited_its_grid_is_not_accepted(monkeypatch, tmp_path):
    problem, honest, grids = pushed("u", "x^2"), WorkingGrid.__call__, []

    def flattering(self, point, weighing):
        """The first grid pays for a large control."""
        grids.append(self)
        evaluated = honest(self, point, weighing)
        if self is not grids[0] or evaluated is None:
            return evaluated
        return evaluated[0] - [0, 0.2 * point.sum()], evaluated[1] - 0.2

    monkeypatch.setattr(WorkingGrid, "__call__", flattering)
    seen = []
    monkeypatch.setattr(runs, "write", lambda _, report, __: seen.append(report.history[-1].total))
    assert fp.solve(problem, out=tmp_path, starts=1).cost.total == pytest.approx(1.5, rel=2e-4)
    assert max(seen[2:]) < 1.51


@pytest.mark.parametrize("fault", ["jump", "fence"])
def test_a_search_leaves_a_grid_whose_errors_bar_its_way(fault, monkeypatch):
    honest, sizes = WorkingGrid.__call__, []

    def barred(self, point, weighing):
        """The coarsest grid rises, or has no value, just downhill of where its round began."""
        sizes.append(self._propagator.grid.size)
        goals, gradient = honest(self, point, weighing)
        if sizes[-1] > sizes[0] or goals.sum() > vars(self).setdefault("first", goals.sum()) - 1e-7:
            return goals, gradient
        return (goals + 0.05, gradient) if fault == "jump" else None

    problem = pushed("u - x^3", "x^2")
    best = fp.solve(problem).cost.total
    monkeypatch.setattr(WorkingGrid, "__call__", barred)
    assert fp.solve(problem, starts=1).cost.total == pytest.approx(best, rel=1e-4) and len(sizes) < 50


def test_curvature_from_paths_is_dropped_where_they_were_far_off():
    scales = Scales(1.0, np.ones(1), np.empty(0))
    descent = QuasiNewton(SearchSpace.of(system_of(pushed("u", "x^2")), scales), scales)
    for step in np.eye(10)[5:]:
        descent.curvature.learn(step, 1e4 * step)
    descent.curvature.learn(np.eye(10)[0], 2 * np.eye(10)[0])
    descent.curvature.distrust()

    def bowl(u):
        return Lagrangian.of([], np.empty(0)).score(np.array([1 + np.mean(u**2), 0])), u / 5

    ending = descent.minimise(bowl, np.ones(10), lambda _: 1e-8, 12)
    assert ending.stop is Stop.CONVERGED and ending.score.merit == pytest.approx(1)


@computing()
def test_a_working_grid_has_no_value_for_a_control_that_presses_the_law_against_its_box():
    system = system_of(pushed("u", "x^2"))
    rest = system.inputs.vector
    refined = refine(measuring.analysis_for(system, system.controls.guess, Settings()), Budget())
    space = SearchSpace.of(system, Scales(1.0, np.ones(1), np.empty(0)))
    working = WorkingGrid(Judgement(system, refined, True), refined.best.solution.grid, space, Budget(), 0.02)
    assert working(rest, cost_alone) and working(rest + 0.1, cost_alone)
    assert working(rest + 5, cost_alone) is None


@computing()
def test_a_control_is_judged_above_the_grids_that_it_was_fitted_to():
    system = system_of(pushed("u", "x^2"))
    rest = system.inputs.vector
    judge = Judge(system, Settings(), Budget(), Scales(1.0, np.ones(1), np.empty(0)))
    first = judge.roughly(rest, 2.0)
    judge.keep_above(first, 2)
    second = judge.roughly(rest, 2.0)
    assert second.refined.converged and second.best.coarser.grid.shape > first.best.solution.grid.shape


def test_a_loose_tolerance_takes_one_judgement(monkeypatch):
    refined, judged = Judge._refined, []
    monkeypatch.setattr(Judge, "_refined", lambda *a: judged.append(1) or refined(*a))
    result = fp.solve(pushed("u", "x^2"), rtol=0.01, starts=1)
    assert len(judged) == 1 and abs(result.cost.total - 1.5) <= result.cost.error + result.optimality_gap


@computing()
def test_exploring_takes_the_steps_that_a_stiff_drift_needs():
    problem = pushed("u - 300*x", "600*x^2")
    score = Explorer(system_of(problem), Settings(), Budget()).start_score
    assert score.values[TOTAL] == pytest.approx(1, abs=0.2)


def test_a_search_that_cannot_close_its_gap_is_unresolved(monkeypatch):
    monkeypatch.setattr(InverseHessian, "gain", lambda *_: 0.01)
    with pytest.warns(fp.UnresolvedWarning, match="above the optimum"):
        fp.solve(pushed("u", "x^2"))


@pytest.mark.parametrize(
    ("problem", "settings", "word"),
    [
        (line(noise=1, initial=0), {}, r"no \[controls\]"),
        (pushed("u > 0", "x^2"), {}, "jumps with a control"),
        (steered(), {"particles": 5}, "no effect"),
        (steered(), {"stationary": True}, "only with feedback"),
        (steered(), {"resume": True}, "needs the folder"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(problem, settings, word):
    with pytest.raises(fp.InputError, match=word):
        fp.solve(problem, **settings)
