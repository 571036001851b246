"""Distances from targets, and quantities over time, against closed forms."""

import math

import numpy as np
import pytest
from problems import CIRCLE, covers, random_control
from scipy.integrate import quad
from scipy.stats import norm

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.core.readings import cost_alone
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import computing

DISTANCES = {name: f"{name}(goal)" for name in ("l2", "kl", "wasserstein")}
CONTROLS = {"names": ["u"], "intervals": 5}


def _problem(goal="exp(-(x - 1)^2/0.5)", state=None, **keys):
    """Unless it is changed, the law at t is normal(0, sqrt(0.25 + t))."""
    x = {"drift": "u", "noise": 1, "initial": "normal(0, 0.5)"} | (state or {})
    return fp.Problem(**{"horizon": 1, "controls": CONTROLS} | keys, states={"x": x}, targets={"goal": goal})


def _apart(mean, deviation, goal, spread):
    squares = (1 / deviation + 1 / spread) / (2 * math.sqrt(math.pi))
    return {
        "l2": math.sqrt(squares - 2 * norm.pdf(mean, goal, math.hypot(deviation, spread))),
        "kl": (((mean - goal) ** 2 + deviation**2) / spread**2 - 1) / 2 - math.log(deviation / spread),
        "wasserstein": math.hypot(mean - goal, deviation - spread),
    }


@pytest.mark.parametrize(("goal", "spread"), [(1, 0.5), (40, 0.1), (0, 20)])
def test_distances_between_normal_laws(goal, spread):
    result = fp.evaluate(_problem(f"7*exp(-((x - {goal})/{spread})^2/2)", observe=DISTANCES))
    assert result.status == "converged"
    for name, truth in _apart(0, math.sqrt(1.25), goal, spread).items():
        assert covers(result.observed[name], truth)


def test_a_target_may_move_and_meets_the_marginal_of_its_states():
    states = {name: {"noise": 1, "initial": "normal(0, 0.5)"} for name in "xy"}
    problem = fp.Problem(horizon=1, states=states, targets={"goal": "exp(-(y - 2*t)^2/2)"}, observe=DISTANCES)
    result = fp.evaluate(problem, times=[0.5])
    for name, truth in _apart(0, math.sqrt(0.75), 1, 1).items():
        assert covers(result.observed[name].over_time[0], truth)


def test_a_target_without_a_state_is_uniform():
    result = fp.evaluate(_problem(1, CIRCLE, observe={"l2": "l2(goal)^2"}))
    assert covers(result.observed.l2, np.exp(-1.25 * np.arange(1, 9) ** 2).sum() / math.pi)


def test_an_infinite_divergence_is_said_to_be_so():
    result = fp.evaluate(_problem("0 < x < 1", observe=DISTANCES))
    assert result.observed.kl.infinite and result.observed.kl.value is None and result.observed.l2.value > 0
    with pytest.warns(fp.UnresolvedWarning, match="infinite"):
        assert fp.evaluate(_problem("0 < x < 1", cost={"terminal": "kl(goal)"})).cost.total is None


def test_samples_are_a_kernel_estimate_and_are_saved_with_the_run(tmp_path):
    samples = np.array([-1, 0.2, 0.5, 2])
    (file := tmp_path / "goal.csv").write_text("x\n" + "\n".join(map(str, samples)))
    result = fp.evaluate(_problem({"samples": str(file)}, observe=DISTANCES))
    law, kernels = norm(0, math.sqrt(1.25)), norm(samples, samples.std() * 4**-0.2)
    assert covers(
        result.observed.l2, math.sqrt(quad(lambda x: (law.pdf(x) - kernels.pdf(x).mean()) ** 2, -15, 15)[0])
    )
    edges = law.pdf(law.ppf(np.arange(5) / 4))
    square = 1.25 + (samples**2).mean() + 2 * 1.25 * samples @ np.diff(edges)
    assert covers(result.observed.wasserstein, math.sqrt(square))
    result.save(tmp_path / "run")
    file.unlink()
    saved = fp.load_run(tmp_path / "run")
    assert fp.evaluate(saved.problem).observed == result.observed
    assert np.allclose(
        saved.fields.targets["goal"]["x"], kernels.pdf(saved.fields.axes["x"][:, None]).mean(axis=1)
    )
    legends = filter(None, (axes.get_legend() for axes in saved.plot().axes))
    assert "target goal" in [text.get_text() for legend in legends for text in legend.get_texts()]


def test_a_bad_file_of_samples_is_refused_with_its_line(tmp_path):
    (file := tmp_path / "goal.csv").write_text("x\n1\n2\n-3\n")
    with pytest.raises(fp.InputError, match="line 4"):
        _problem({"samples": str(file)}, {"initial": 1, "range": [0, 5], "boundary": "reflecting"})


@pytest.mark.parametrize("method", [fp.evaluate, fp.simulate])
def test_a_peak_between_the_intervals_an_integral_and_a_running_variance(method):
    observe = {"top": "peak(E(x))", "sum": "integral(sqrt(var(x)))"}
    problem = _problem(state={"drift": "cos(5*t)"}, observe=observe, cost={"running": "var(x)^2"})
    result = method(problem)
    assert covers(result.observed.top, 0.2) and covers(result.observed.sum, (1.25**1.5 - 0.125) * 2 / 3)
    assert abs(result.cost.total - (1.25**3 - 0.25**3) / 3) <= result.cost.error < 0.02


@pytest.mark.parametrize(
    "cost",
    [
        {"terminal": "kl(goal) + wasserstein(goal)", "running": "u^2"},
        {"running": "l2(goal)^2 + kl(goal) + wasserstein(goal)^2"},
        {"running": "u*sqrt(var(x)) + (E(x) - t)^2", "terminal": "l2(goal)"},
    ],
)
@pytest.mark.parametrize("state", [{}, {"range": [-3, 3], "boundary": "absorbing"}])
def test_the_gradient_leaves_a_second_order_remainder(cost, state):
    problem = _problem("exp(-(x - t)^2)", {"drift": "u*(1 - x) - x"} | state, cost=cost)
    control, direction = random_control(problem, 1), random_control(problem, 2)
    on = fp.discretise(problem, control)
    value, gradient = on.cost_and_gradient(control)
    large, small = (
        on.cost(control + h * direction) - value - h * np.vdot(gradient, direction) for h in (1e-3, 1e-4)
    )
    assert large / small == pytest.approx(100, rel=0.1)


@computing()
def test_the_pathwise_gradient_of_a_running_variance_is_that_of_the_fixed_paths():
    problem = _problem(state={"drift": "u*(1 - x)"}, cost={"running": "u*sqrt(var(x)) + (E(x) - t)^2"})
    system = system_of(problem)
    paths = FixedPaths(Simulator(system, "heun", Budget()), 20, 512, (0,))
    control, direction = random_control(problem, 1), random_control(problem, 2)
    above, below = (paths.goals(system.steered_by(control + h * direction)).sum() for h in (1e-6, -1e-6))
    slope = paths.differentiate(system.steered_by(control), cost_alone)[1] @ direction.ravel()
    assert (above - below) / 2e-6 == pytest.approx(slope, rel=1e-5)


def test_the_root_of_a_variance_from_a_point_beside_a_distance():
    x = {"drift": "x/10", "noise": "0.6*x", "initial": 1, "range": [0, "inf"], "boundary": "reflecting"}
    observe = {"apart": "kl(goal)", "scatter": "integral(sqrt(var(x))/E(x))"}
    result = fp.evaluate(_problem("exp(-log(x)^2/2)/x", x, horizon=4, observe=observe))
    assert covers(result.observed.scatter, quad(lambda t: math.sqrt(math.expm1(0.36 * t)), 0, 4)[0])


def test_a_search_moves_the_law_towards_its_target():
    result = fp.solve(_problem(cost={"terminal": "kl(goal)", "running": "u^2"}), starts=1)
    best = _apart(2 / 3, math.sqrt(1.25), 1, 0.5)["kl"] + 4 / 9
    assert abs(result.cost.total - best) <= result.cost.error + result.optimality_gap


def test_a_cap_on_a_peak_holds_between_the_ends_of_the_intervals():
    keys = {"cost": {"running": "u^2"}, "constraints": {"low": "peak(E(x)) <= 0.1"}}
    problem = _problem(state={"drift": "u + cos(pi*t)"}, controls={"names": ["u"], "intervals": 1}, **keys)
    result = fp.solve(problem, starts=1)
    t = np.linspace(1e-3, 1, 100_000)
    best = ((0.1 - np.sin(math.pi * t) / math.pi) / t).min()
    assert result.status == "converged" and result.control["u"][0] == pytest.approx(best, rel=2e-4)


def test_a_problem_keeps_the_new_words_as_its_own_names():
    problem = fp.Problem(
        horizon=1,
        parameters={"peak": 2, "kl": 3},
        define={"l2": "peak*law", "wasserstein": "kl"},
        states={"law": {"drift": "wasserstein", "noise": 1, "initial": 0}},
        observe={"mean": "l2"},
        constraints={"on": "law == kl"},
    )
    result = fp.evaluate(problem)
    assert covers(result.observed.mean, 6) and covers(result.constraints.on, 3)


def test_copies_keep_the_target_of_the_first():
    copies = fp.independent_copies(_problem(), "kl(goal) + 0*x_2")
    assert fp.evaluate(copies).cost.total == pytest.approx(_apart(0, math.sqrt(1.25), 1, 0.5)["kl"], rel=1e-4)


@pytest.mark.parametrize(
    ("call", "keys", "words"),
    [
        (fp.simulate, {"observe": DISTANCES}, "paths have no density"),
        (fp.crosscheck, {"observe": DISTANCES}, "paths have no density"),
        (lambda problem: fp.increment(problem, None, None), {"cost": {"running": "var(x)"}}, "increment"),
        (lambda problem: fp.solve(problem, iterations=1), {"cost": {"terminal": "l2(goal)"}}, "distance"),
        (fp.solve, {"constraints": {"there": "law == goal"}}, "feedback"),
        (fp.evaluate, {"cost": {"terminal": "peak(var(x))"}}, "peak"),
        (fp.evaluate, {"observe": {"d": "l2(gaol)"}}, "goal"),
        (fp.evaluate, {"observe": DISTANCES, "state": CIRCLE}, "periodic"),
        (fp.evaluate, {"goal": "x"}, "targets.goal"),
        (fp.evaluate, {"goal": 1}, "targets.goal"),
    ],
)
def test_what_cannot_be_answered_is_refused_by_name(call, keys, words):
    with pytest.raises(fp.InputError, match=words):
        call(_problem(**keys))


@pytest.mark.parametrize(
    ("quantity", "truth"),
    [
        ("integral(exp(-((E(x) - 1.3)/0.002)^2))", 0.002 * math.sqrt(math.pi)),
        ("integral(abs(E(x) - 1.3) < 0.002)", 0.004),
        ("peak(1/cosh((E(x) - 1.3)/0.002))", 1),
    ],
)
def test_a_needle_in_a_function_of_the_law_is_found_between_the_looks(quantity, truth):
    states = {"x": {"drift": 1, "noise": 0.5, "initial": 0}}
    problem = fp.Problem(horizon=3, states=states, observe={"needle": quantity})
    assert covers(fp.evaluate(problem).observed.needle, truth)
    assert covers(fp.simulate(problem, paths=4000).observed.needle, truth)
