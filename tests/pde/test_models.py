"""The kinds of model, against closed forms and against each other."""

import math

import numpy as np
import pytest
import sympy
from problems import CIRCLE, covers, line
from scipy.special import ndtr

import fpsolver as fp

MOMENTS = {"mean": "E(x)", "variance": "var(x)"}


def test_first_passage_times_to_one_wall():
    problem = line({"left": "E(1)"}, drift=-0.5, noise=1, initial=1, range=[0, "inf"], boundary="absorbing")
    result = fp.evaluate(problem)
    wall = result.absorbed.x.lower
    t = np.array(wall.first_passage.times)
    exact = ndtr((0.5 * t - 1) / np.sqrt(t)) + math.e * ndtr((-0.5 * t - 1) / np.sqrt(t))
    assert covers(wall, exact[-1]) and covers(result.observed.left, 1 - exact[-1])
    assert np.abs(wall.first_passage.cumulative - exact).max() <= max(wall.first_passage.error) < 1e-3


def test_which_wall_absorbs_in_the_long_run():
    problem = line(drift=0.4, noise=1, initial=0, range=[-1, 1], boundary="absorbing")
    assert covers(fp.evaluate(problem, stationary=True).absorbed.x.upper, 1 / (1 + math.exp(-0.8)))


def test_reflection_on_a_half_line():
    found = fp.evaluate(line(MOMENTS, noise=1, initial=0, range=[0, "inf"], boundary="reflecting")).observed
    assert covers(found.mean, math.sqrt(2 / math.pi)) and covers(found.variance, 1 - 2 / math.pi)


def test_a_square_root_diffusion_on_a_half_line():
    problem = line(
        MOMENTS, drift="1 - x", noise="0.8*sqrt(x)", initial=0.2, range=[0, "inf"], boundary="reflecting"
    )
    decay, found = math.exp(-1), fp.evaluate(problem).observed
    assert covers(found.mean, 1 - 0.8 * decay)
    assert covers(found.variance, 0.64 * (0.2 * (decay - decay**2) + (1 - decay) ** 2 / 2))


@pytest.mark.parametrize(
    ("drift", "noise", "survival"),
    [
        (0, "sqrt(x)", -math.expm1(-1)),
        ("-x", "sqrt(x)", -math.expm1(-1 / (math.e - 1))),
        (0.6, "sqrt(x)", 1),
        (0, "x/2", 1),
    ],
)
def test_a_wall_where_the_noise_dies_absorbs_only_if_it_is_reached(drift, noise, survival):
    problem = line(
        {"left": "E(1)"}, drift=drift, noise=noise, initial=0.5, range=[0, "inf"], boundary="absorbing"
    )
    assert covers(fp.evaluate(problem).observed.left, survival)


def test_the_chance_of_fixation_is_the_starting_frequency():
    problem = line(noise="sqrt(x*(1 - x))", initial=0.3, range=[0, 1], boundary="absorbing")
    assert covers(fp.evaluate(problem, stationary=True).absorbed.x.upper, 0.3)


def test_a_running_cost_without_a_state_is_paid_in_full():
    problem = line(noise=1, initial=0, range=[-0.1, 0.1], boundary="absorbing", cost={"running": 3})
    assert fp.evaluate(problem).cost.running == pytest.approx(3)


@pytest.mark.parametrize(("calculus", "truth"), [("ito", -0.5), ("stratonovich", math.sqrt(3) - 2)])
def test_the_two_calculi_have_different_limits(calculus, truth):
    problem = line({"c": "cos(x)"}, noise="2 + cos(x)", initial=0, calculus=calculus, **CIRCLE)
    assert covers(fp.evaluate(problem, stationary=True).observed.c, truth)


def test_deep_wells_get_their_gibbs_shares():
    problem = line({"square": "x^2", "mean": "x"}, drift="9*x - x^3", noise=0.2, initial=1, horizon=2)
    found = fp.evaluate(problem, stationary=True).observed
    assert covers(found.square, 8.99777613, 1e-8) and covers(found.mean, 0, 1e-9)


@pytest.mark.parametrize("noise", [0.5, 0.1])
def test_wells_on_a_circle_are_shared_rightly(noise):
    problem = line({"side": "cos(x - 0.1)"}, drift="-sin(2*x - 0.2)", noise=noise, initial=0, **CIRCLE)
    assert covers(fp.evaluate(problem, stationary=True, atol=1e-4).observed.side, 0)


def test_deep_wells_in_two_states_are_shared_rightly():
    states = {
        "x": {"drift": "9*x - x^3", "noise": 0.2, "initial": 1},
        "y": {"drift": "-y", "noise": 1, "initial": 0},
    }
    assert covers(
        fp.evaluate(fp.Problem(horizon=2, states=states, observe={"m": "x + 1"}), stationary=True).observed.m,
        1,
    )


def test_four_states():
    states = {name: {"drift": 0.3, "noise": 0.8, "initial": "vonmises(0, 1)", **CIRCLE} for name in "abcd"}
    found = fp.evaluate(
        fp.Problem(horizon=0.2, states=states, observe={"c": "cos(a + b - c + d)"}), rtol=1e-3
    )
    assert covers(found.observed.c, 0.4463899658965345**4 * math.exp(-4 * 0.064) * math.cos(0.12))


def test_copies_and_expectations_agree_on_the_variance():
    controls = {"names": ["u"], "intervals": 4}
    cost = {"terminal": "var(x)", "running": "u^2"}
    problem = line(drift="u*x - x^3/4", noise=0.7, initial="normal(1, 0.5)", controls=controls, cost=cost)
    pair = fp.independent_copies(problem, "(x_1 - x_2)^2/2")
    direct, doubled = fp.solve(problem), fp.solve(pair)
    assert doubled.cost.total == pytest.approx(direct.cost.total, rel=2e-4)
    same = fp.evaluate(pair, direct.control).cost
    assert abs(same.total - direct.cost.total) <= same.error + direct.cost.error


def test_copies_give_a_pair_cost_that_does_not_separate():
    cost = fp.evaluate(fp.independent_copies(line(noise=1, initial=0), "abs(x_1 - x_2)")).cost
    assert abs(cost.total - 2 / math.sqrt(math.pi)) <= cost.error


def test_a_joint_initial_density():
    problem = fp.Problem(
        horizon=1,
        initial_density="exp(-((x - 30)^2 - (x - 30)*y + y^2)*2/3)",
        states={"x": {"drift": "y"}, "y": {"noise": 1}},
        observe={"mean": "E(x)", "covariance": "cov(x, y)"},
    )
    found = fp.crosscheck(problem, paths=20_000).observed
    assert covers(found.mean, 30) and covers(found.covariance, 2)


@pytest.mark.parametrize(
    ("density", "square"),
    [
        ("exp(-((x - 1e3)/1e-2)^2/2)", 1e-4),
        ("exp(-(x - 990)^2*50) + exp(-(x - 1010)^2*50)", 100.01),
        ("abs(x - 1e3) < 300", 3e4),
        ("(1 + (x - 1e3)^2)^-6", 1 / 9),
    ],
)
def test_awkward_initial_densities(density, square):
    state = {"range": [0, 2000], "boundary": "reflecting", "noise": 0.01}
    problem = fp.Problem(
        horizon=1, initial_density=density, states={"x": state}, observe={"s": "(x - 1e3)^2"}
    )
    assert covers(fp.crosscheck(problem, paths=50_000, rtol=1e-3).observed.s, square + 1e-4)


def test_initial_samples_from_a_file_beside_the_problem(tmp_path):
    (tmp_path / "cells.csv").write_text("label,x\na,1\nb,2\nc,6\n")
    text = 'horizon = 1\ninitial_samples = "cells.csv"\n[states.x]\nnoise = 1\n[observe]\nv = "var(x)"'
    (tmp_path / "p.toml").write_text(text)
    result = fp.crosscheck(tmp_path / "p.toml", paths=20_000)
    assert covers(result.observed.v, 14 / 3 + 1)
    result.save(tmp_path / "run", fields=False)
    (tmp_path / "cells.csv").unlink()
    assert fp.load_run(tmp_path / "run").problem.initial.points.tolist() == [[1, 2, 6]]


def test_text_sympy_and_callables_give_the_same_answer():
    x, u = sympy.symbols("x u")
    forms = [("u - sin(x)", "x^2"), (u - sympy.sin(x), x**2), (lambda x, u: u - np.sin(x), lambda x: x**2)]
    keys = {"noise": 1, "initial": 1, "controls": {"names": ["u"], "intervals": 4}}
    problems = [line(drift=f, cost={"terminal": cost, "running": "u^2"}, **keys) for f, cost in forms]
    totals = [fp.solve(problem).cost.total for problem in problems]
    assert totals == pytest.approx([totals[0]] * 3, rel=1e-6)
    assert abs(fp.crosscheck(problems[2], paths=5000).z) < 4


def test_a_higher_moment_changes_the_answer():
    second, fourth = (fp.solve(fp.load("double-well", order=n)).observed.wrong_well.value for n in (2, 4))
    assert fourth < 0.55 * second


@pytest.mark.studies
def test_the_examples_with_a_target_come_near_it():
    tracked, bridge = fp.solve("tracking", rtol=2e-2, starts=1), fp.solve("bridge", rtol=2e-2, feedback=True)
    assert tracked.cost.total < fp.evaluate("tracking").cost.total / 10
    fields = bridge.fields
    assert np.allclose(fields.marginals["x"][-1], fields.targets["groups"]["x"], atol=0.01)


@pytest.mark.parametrize("name", sorted(fp.examples().keys() - {"tracking", "bridge"}))
@pytest.mark.studies
def test_each_example_runs_and_both_methods_agree(name):
    problem = fp.load(name)
    feedback = "stop" in problem.definition.get("cost", {}) or math.isinf(problem.horizon)
    steered, how = feedback or problem.controls.names, {"feedback": True} if feedback else {"starts": 1}
    control = fp.solve(problem, rtol=2e-2, **how).control if steered else None
    # The best control leaves the oscillators on an unstable state, off which a small population falls.
    paths = 100_000 if name == "oscillators" else 10_000
    assert fp.crosscheck(problem, control, rtol=1e-2, paths=paths).status == "converged"
