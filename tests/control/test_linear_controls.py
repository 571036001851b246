"""Continuous controls: their limits, their gradient, their search and their files."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.stats import norm

import fpsolver as fp
from fpsolver.control.curvature import Curvature, Metric
from fpsolver.control.faces import Faces, step_within
from validation.problems import choices


def trap(running="dot(u)*(u - x)", horizon=1, **controls):
    controls = {"names": ["u"], "intervals": 20, "shape": "linear", "start": 0, "end": 5} | controls
    states = {"x": {"drift": "u - x", "noise": "sqrt(2)", "initial": "normal(0, 1)"}}
    return fp.Problem(horizon=horizon, states=states, controls=controls, cost={"running": running})


KNOTS = np.array([0, 3, 2, 4.5, 5])


def test_the_work_of_a_broken_line_is_covered_on_grids_and_on_paths():
    truth = choices.work_of_dragging(KNOTS, 1)
    result = fp.crosscheck(trap(), KNOTS, rtol=1e-6, paths=4096)
    assert result.status == "converged" and abs(result.cost.total - truth) <= result.cost.error
    change = fp.increment(trap(), None, KNOTS)
    assert abs(change.total - truth + choices.work_of_dragging(np.array([0, 5]), 1)) <= change.error


def test_the_gradient_in_the_knots_is_that_of_the_work():
    on = fp.discretise(trap(), KNOTS, time_factor=4)
    _, gradient = on.cost_and_gradient(KNOTS)
    exact = choices.work_of_dragging(KNOTS[:, None] + 1e-30j * np.eye(5), 1).imag * 1e30
    assert gradient.ravel() == pytest.approx(exact, abs=1e-4)
    assert (on.forward(KNOTS)[0] * on.backward(KNOTS)[0]) @ on.volumes == pytest.approx(on.cost(KNOTS))


@pytest.mark.parametrize("seed", range(0, 20, 5))
def test_the_least_work_keeps_its_limits_and_is_covered(seed):
    known = choices.known_problem(seed)
    result = fp.solve(fp.Problem(**known.definition), starts=1, **known.keywords)
    ((truth, value, claim),) = known.compared(result.report)
    assert result.status == "converged" and abs(value - truth) <= claim
    u, limits = result.control["u"], known.definition["controls"]
    assert (u[0], u[-1]) == (0, limits["end"])
    assert np.abs(np.diff(u) / np.diff(result.control.times)).max() <= limits["rate"][1] * (1 + 1e-11)


def test_a_far_target_is_reached_where_only_the_slope_has_a_price():
    problem = fp.Problem(
        horizon=10,
        states={"x": {"drift": "u", "noise": 0.01, "initial": 0}},
        controls={"names": ["u"], "intervals": 2, "shape": "linear", "start": 0, "end": 0},
        cost={"running": "dot(u)^2", "terminal": "(x - 1000)^2"},
    )
    result = fp.solve(problem, starts=1)
    # The middle knot h costs 0.4 h^2 + (5 h - 1000)^2, and the variance is added.
    assert abs(result.cost.total - 1e6 * 0.4 / 25.4 - 1e-3) <= result.cost.error + result.optimality_gap


@pytest.mark.studies
def test_a_risk_that_the_start_keeps_clear_of_is_not_run_from():
    """The law keeps its width, so the cap on the chance is one on the mean."""
    states = {"x": {"drift": "u - x", "noise": 0.2, "initial": "normal(0, sqrt(0.02))"}}
    controls = {"names": ["u"], "intervals": 2, "shape": "linear", "start": 0, "end": 0}
    keys = {
        "horizon": 4,
        "states": states,
        "controls": controls,
        "cost": {"running": "(x - 2)^2 + 0.01*dot(u)^2"},
    }
    by_chance, by_mean = (
        fp.solve(fp.Problem(**keys, constraints={"cap": cap}), starts=1, rtol=1e-3)
        for cap in ("peak(E(x > 1.5)) <= 0.001", f"peak(E(x)) <= {1.5 - 0.02**0.5 * norm.isf(0.001)}")
    )
    assert by_chance.status == "converged"
    assert by_chance.cost.total == pytest.approx(by_mean.cost.total, rel=2e-3)


def test_a_constraint_may_hold_the_slope():
    problem = fp.Problem(
        horizon=2,
        states={"x": {"drift": "u", "noise": 1, "initial": 0}},
        controls={"names": ["u"], "intervals": 8, "shape": "linear", "start": 0},
        cost={"terminal": "-x"},
        constraints={"wear": "integral(dot(u)^2) <= 1"},
    )
    result = fp.solve(problem, starts=1)
    truth = -np.sqrt(np.sum((2 - (np.arange(8) + 0.5) / 4) ** 2) / 4)
    assert abs(result.cost.total - truth) <= result.cost.error + result.optimality_gap


@pytest.mark.parametrize("seed", range(5))
def test_the_step_within_faces_is_the_least_point_of_its_model(seed):
    """The bounds of the values and of their differences are dependent wherever both hold."""
    rng, rises = np.random.default_rng(seed), np.diff(np.eye(9), axis=0)
    curvature = Curvature(1.0, Metric.of(np.eye(9) + seed * rises.T @ rises))
    for step in rng.normal(size=(3, 9)):
        curvature.learn(step, np.arange(1, 10) * step)
    inverse, gradient = curvature.likely(9, 1.0), 5 * rng.normal(size=9)
    hessian = np.linalg.inv([inverse.times(row) for row in np.eye(9)])
    above = np.append(0, np.full(8, 0.4))
    (step, _), _ = step_within(
        inverse, gradient, -above, above, Faces(np.vstack([rises, -rises]), np.full(16, 0.2))
    )
    best = minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(9),
        method="SLSQP",
        bounds=list(zip(-above, above, strict=True)),
        constraints=LinearConstraint(rises, -0.2, 0.2),
        tol=1e-14,
    )
    assert step == pytest.approx(best.x, abs=1e-5)


def test_a_guess_is_followed_as_closely_as_the_limits_allow():
    guess = trap(intervals=10, rate=[-10, 10], guess=2).controls.guess.ravel()
    assert guess == pytest.approx([0, 1, 2, 2, 2, 2, 2, 2, 3, 4, 5])


def test_a_saved_search_keeps_its_shape_and_resumes(tmp_path):
    problem = trap(rate=[-10, 10])
    first = fp.solve(problem, starts=1, rtol=1e-2, out=tmp_path)
    saved = fp.load_run(tmp_path).control
    assert saved.linear and np.array_equal(saved, first.control) and saved.times[-1] == 1
    assert np.array_equal(fp.load_control(tmp_path / "control.csv", problem), saved)
    assert first.plot("controls").axes[0].lines[0].get_drawstyle() == "default"
    again = fp.solve(problem, rtol=1e-5, out=tmp_path, resume=True)
    assert abs(again.cost.total - 8.688862307) <= again.cost.error + again.optimality_gap < 2e-4

    stepped = trap("u^2", shape=None, start=None, end=None)
    for control in (tmp_path / "control.csv", saved):
        with pytest.raises(
            fp.InputError, match=r'shape "linear", but the problem has controls.shape = "steps"'
        ):
            fp.evaluate(stepped, control)
    fp.evaluate(stepped).save(tmp_path / "steps", fields=False)
    with pytest.raises(fp.InputError, match="as those of steps do"):
        fp.evaluate(problem, tmp_path / "steps" / "control.csv")


def test_a_file_needs_only_the_bends(tmp_path):
    (tmp_path / "u.csv").write_text("t,u\n0,0\n0.25,4\n1,5\n")
    control = fp.load_control(tmp_path / "u.csv", trap())
    assert control["u"] == pytest.approx(np.interp(np.linspace(0, 1, 21), [0, 0.25, 1], [0, 4, 5]))


@pytest.mark.parametrize(
    ("job", "complaint"),
    [
        (lambda: trap(shape="steps"), "controls.start needs a continuous control"),
        (lambda: trap(shape=None, start=None, end=None), r"dot\(u\) is the slope of a control"),
        (lambda: trap("dot(2*u)"), "dot takes the name of a control"),
        (lambda: trap(rate=[-1, 1]), "leaves u no way"),
        (lambda: trap(bounds=[0, 4]), "controls.end = 5 is outside the bounds"),
        (lambda: trap(horizon="inf"), "not supported with horizon"),
        (lambda: fp.evaluate(trap(), [1, 5]), "is 1 at its start"),
        (lambda: fp.evaluate(trap(rate=[-10, 10]), KNOTS), "has the slope 12 on interval 1"),
        (lambda: fp.solve(trap(intervals=3), KNOTS), "bends inside one"),
        (lambda: fp.solve(trap(), feedback=True), "not supported with feedback"),
        (lambda: fp.solve(trap(), iterations=1), "not supported by the paper's descent"),
        (lambda: fp.solve(trap("dot(u) > 1")), "jumps with a control"),
        (lambda: fp.evaluate(trap(), stationary=True), "stationary is not supported"),
    ],
)
def test_what_a_linear_control_cannot_do_is_refused(job, complaint):
    with pytest.raises(fp.InputError, match=complaint):
        job()
