"""Constraints, their multipliers, and targets that cannot be met."""

import math

import numpy as np
import pytest
from problems import line
from scipy.optimize import lsq_linear
from scipy.special import ndtri

import fpsolver as fp
from fpsolver.control.curvature import Curvature
from fpsolver.pde.stepping.propagator import Propagator


def _problem(constraints, cost=None, bounds=None, length=1.0, **parameters):
    return fp.Problem(
        horizon=1,
        parameters=parameters,
        states={"x": {"drift": f"{length}*u", "noise": length, "initial": 0}},
        controls={"names": ["u"], "intervals": 5, "bounds": bounds},
        cost=cost or {"running": "u^2"},
        constraints=constraints,
    )


@pytest.mark.parametrize(
    ("constraint", "cost", "least", "multiplier"),
    [
        ("E(x) == 2", None, 4, -4),
        ("E(x) >= 2", None, 4, 4),
        ("E(x) <= 2", {"running": "(u - 1)^2 + 1"}, 1, 0),
        (
            "E(x < 0) <= 0.01",
            None,
            ndtri(0.01) ** 2,
            -2 * ndtri(0.01) * math.sqrt(math.tau) * math.exp(ndtri(0.01) ** 2 / 2),
        ),
        ("integral(u^2) <= 4", {"terminal": "-x"}, -2, 0.25),
    ],
)
def test_the_optimum_and_the_multiplier_in_closed_form(constraint, cost, least, multiplier):
    result = fp.solve(_problem({"goal": constraint}, cost))
    goal = result.constraints.goal
    assert result.cost.total == pytest.approx(least, rel=3e-4) and goal.multiplier == pytest.approx(
        multiplier, rel=0.02
    )
    assert goal.met and goal.active == bool(multiplier)
    assert not goal.active or abs(goal.value - goal.bound) <= 1e-6 + 1e-4 * abs(goal.bound)


def test_a_multiplier_predicts_the_change_of_the_cost_along_a_sweep(tmp_path):
    problem = line(
        drift="u*x - x^3",
        noise=1,
        initial=1,
        controls={"names": ["u"], "intervals": 6},
        cost={"running": "u^2"},
    )
    keys = {"parameters": {"most": 1}, "constraints": {"narrow": "var(x) <= most"}}
    table = fp.sweep(
        fp.Problem(**problem.definition | keys), {"most": [0.29, 0.3, 0.31]}, out=tmp_path, workers=1
    )
    tight, middle, loose = table.cases
    assert (tight.cost.total - loose.cost.total) / 0.02 == pytest.approx(
        middle.constraints.narrow.multiplier, rel=0.03
    )
    assert len(table.plot().axes) == 2 and "narrow_multiplier" in (tmp_path / "table.csv").read_text()


@pytest.mark.parametrize("length", [1e-20, 1e20])
def test_units_do_not_matter(length):
    assert fp.solve(_problem({"goal": f"E(x) == {2 * length}"}, length=length)).control["u"] == pytest.approx(
        2, rel=1e-3
    )


def test_a_target_out_of_reach_is_named_and_the_nearest_control_is_saved(tmp_path):
    with pytest.warns(fp.UnresolvedWarning, match=r"far is not met: it came to (1|0.9999\d*|1.0000\d*),"):
        fp.solve(_problem({"far": "E(x) >= 3", "easy": "var(x) <= 2"}, bounds=[-1, 1]), out=tmp_path)
    run = fp.load_run(tmp_path)
    assert run.control["u"] == pytest.approx(1) and run.constraints.easy.met


def test_starts_resume_and_sampling_keep_the_constraints(tmp_path):
    problem = _problem({"goal": "E(x) >= 2"})
    assert fp.solve(problem, starts=3, workers=1).cost.total == pytest.approx(4, rel=3e-4)
    fp.solve(problem, rtol=1e-2, out=tmp_path)
    assert fp.solve(problem, rtol=1e-5, out=tmp_path, resume=True).cost.total == pytest.approx(4, rel=3e-5)
    assert fp.solve(problem, method="sampling", paths=10_000).cost.total == pytest.approx(4, rel=0.02)


def test_a_given_control_has_its_constraints_reported_by_both_methods():
    result = fp.crosscheck(
        _problem({"mean": "E(x) >= 2", "fuel": "integral(u^2 + x^2) <= 9"}), [1] * 5, paths=20_000
    )
    assert not result.constraints.mean.met and result.constraints.fuel.met
    assert result.constraints.fuel.value == pytest.approx(1 + 1 / 3 + 1 / 2, rel=2e-4)
    assert abs(result.sampled.constraints.fuel.z) < 4


@pytest.mark.parametrize(
    ("text", "word"),
    [("E(x) < 1", "one comparison"), ("E(x) <= x", "cannot depend")],
)
def test_a_bad_constraint_is_refused(text, word):
    with pytest.raises(fp.InputError, match=word):
        _problem({"goal": text})


@pytest.mark.parametrize("risk", [1e-4, 1e-7])
def test_the_gap_covers_what_a_steep_constraint_is_missed_by(risk):
    controls, constraints = {"names": ["u"], "intervals": 10}, {"behind": f"E(x < 1) <= {risk}"}
    problem = line(
        drift="u", noise=0.5, initial=0, controls=controls, cost={"running": "u^2"}, constraints=constraints
    )
    result, least = fp.solve(problem), (1 - ndtri(risk) / 2) ** 2
    assert abs(result.cost.total - least) <= result.optimality_gap + result.cost.error < 1e-4 * least


def test_a_chance_that_is_flat_at_the_start_is_met_though_that_costs_far_more_than_the_start():
    controls = {"names": ["u"], "intervals": 10, "bounds": [-4, 4]}
    keys = {"drift": "u - x", "noise": 0.2, "initial": 0, "horizon": 2, "controls": controls}
    result = fp.solve(line(**keys, cost={"running": "u^2"}, constraints={"short": "E(x < 1) <= 0.02"}))
    gains = np.diff(np.exp(np.linspace(-2, 0, 11)))
    mean = 1 + ndtri(0.98) * 0.2 * np.sqrt(-np.expm1(-4) / 2)
    least = 0.2 * mean**2 / (gains @ gains)
    assert len(result.starts.optima) == 1
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.studies)])
@pytest.mark.parametrize("risk", [0.002, 0.005])
def test_a_chance_that_smoothing_makes_hard_to_meet_does_not_mislead_the_grids(risk, seed):
    keys = {"controls": {"names": ["u"], "intervals": 30}, "horizon": 3, "initial": "normal(-1, 0.2)"}
    keys |= {"drift": "x - x^3 + u", "noise": 0.4, "cost": {"terminal": "(x - 1)^2", "running": "0.3*u^2"}}
    problem = line(**keys, constraints={"risk": f"E(x < 0) <= {risk}"})
    result = fp.solve(problem, fp.solve(line(**keys), starts=1).control, rtol=1e-3, seed=seed)
    closer = fp.solve(problem, result.control, rtol=1e-5)
    assert result.status == "converged" and result.cost.total == pytest.approx(closer.cost.total, rel=1e-3)


def test_bounds_and_a_constraint_on_a_free_control_take_few_gradients(monkeypatch):
    """The mean is linear in the control, so the optimum is that of bounded least squares."""
    count, differentiate, taken = 40, Propagator.differentiate, []
    monkeypatch.setattr(Propagator, "differentiate", lambda *given: taken.append(1) or differentiate(*given))
    controls = {"names": ["u"], "intervals": count, "bounds": [-5, 5]}
    cost, constraints = {"running": "(x - 2*cos(4*t))^2"}, {"net": "integral(u) == 0.5"}
    result = fp.solve(
        line(drift="u", noise=1, initial=0, controls=controls, cost=cost, constraints=constraints)
    )
    points, weights = np.polynomial.legendre.leggauss(4)
    times = (np.arange(count)[:, None] + (points + 1) / 2).ravel() / count
    roots = np.sqrt(np.tile(weights, count) / (2 * count))
    gains = roots[:, None] * np.clip(times[:, None] - np.arange(count) / count, 0, 1 / count)
    rows, wanted = (
        np.vstack([gains, np.full(count, 1e4 / count)]),
        np.append(2 * np.cos(4 * times) * roots, 5e3),
    )
    least = 0.5 + 2 * lsq_linear(rows, wanted, (-5, 5), "bvls", tol=1e-15).cost
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap and len(taken) < 150


def test_held_entries_that_multiply_the_free_ones_do_not_spoil_the_curvature(monkeypatch):
    """Two modes are heated and then cooled in the least time. The truth is from the bang-bang equations."""
    steps, learn = [], Curvature.learn
    monkeypatch.setattr(Curvature, "learn", lambda *pair: steps.append(learn(*pair)))
    noise = "sqrt(2*speed*heat)"
    problem = fp.Problem(
        horizon=1,
        states={
            "x": {"drift": "-speed*x", "noise": noise, "initial": "normal(0, 1)"},
            "y": {"drift": "-2*speed*y", "noise": noise, "initial": "normal(0, sqrt(0.5))"},
        },
        controls={
            "names": ["speed", "heat"],
            "intervals": 20,
            "bounds": {"speed": [0.01, 5], "heat": [0, 5]},
            "guess": {"speed": 1, "heat": 2},
        },
        cost={"running": "speed"},
        constraints={"slow": "var(x) == 2", "fast": "var(y) == 1"},
    )
    result = fp.solve(problem, rtol=1e-3)
    assert result.status == "converged"
    assert abs(result.cost.total - 0.4351079) <= result.cost.error + result.optimality_gap
    assert len(steps) < 350


@pytest.mark.parametrize(
    ("state", "bounds", "constraint", "least"),
    [
        ({"drift": "u - x", "noise": 0.4, "initial": 0}, None, "E(max(2 - x, 0)) <= 1e-4", 16.589238),
        ({"drift": "-u*x", "noise": 1, "initial": "normal(0, 1)"}, [0.01, 40], "var(x) == 0.05", 28.805283),
    ],
    ids=["shortfall", "variance"],
)
def test_a_penalty_that_is_far_weaker_than_its_multiplier_gives_nothing_up(state, bounds, constraint, least):
    """The truths are from the normal law's shortfall, and from the recursion of the variance."""
    problem = fp.Problem(
        horizon=2,
        states={"x": state},
        controls={"names": ["u"], "intervals": 8, "bounds": bounds},
        cost={"running": "u^2"},
        constraints={"far": constraint},
    )
    result = fp.solve(problem, starts=1)
    assert result.status == "converged"
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap


def test_a_stiff_penalty_does_not_leave_a_rare_chance_without_its_multiplier():
    problem = fp.Problem(
        horizon=3,
        states={"x": {"drift": "u - 0.5*x", "noise": 0.5, "initial": 0}},
        controls={"names": ["u"], "intervals": 12},
        cost={"running": "u^2"},
        constraints={"risk": "E(x < 1) <= 1e-10"},
    )
    result = fp.solve(problem)
    gains = 2 * np.diff(np.exp(np.linspace(-1.5, 0, 13)))
    mean = 1 - ndtri(1e-10) * 0.5 * math.sqrt(1 - math.exp(-3))
    least = 0.25 * mean**2 / (gains @ gains)
    assert abs(result.cost.total - least) <= result.cost.error + result.optimality_gap
    assert result.constraints.risk.multiplier > 1e9
