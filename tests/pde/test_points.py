"""Densities and costs-to-go at a user's points, and the errors of saved densities, against closed forms."""

import csv
import math

import numpy as np
import pytest
from problems import CIRCLE, covers, line
from scipy.stats import lognorm, multivariate_normal, norm

import fpsolver as fp
from validation.problems import wide

TIMES, PLACES = np.array([0.05, 0.4, 0.4, 1, 1]), np.array([0.9, 0.1, 1.5, -0.3, 4.5])


def _relaxed(t, start=1.0, variance=0.0):
    """The law of dX = -X dt + dW."""
    return norm(start * np.exp(-t), np.sqrt(variance * np.exp(-2 * t) - np.expm1(-2 * t) / 2))


def _all_covered(result, key, truths):
    assert result.status == "converged"
    return all(covers(key(point), truth) for point, truth in zip(result.at, truths, strict=True))


def _density(point):
    return point.density


def test_a_density_a_cost_to_go_and_its_gradient_meet_the_tolerance():
    problem = line(drift="-x", noise=1, initial=1, cost={"terminal": "x^2", "running": "x"})
    result = fp.evaluate(problem, at={"t": TIMES, "x": PLACES}, rtol=1e-6, atol=0)
    kept = np.exp(TIMES - 1)
    assert _all_covered(result, _density, _relaxed(TIMES).pdf(PLACES))
    costs = (kept * PLACES) ** 2 + (1 - kept**2) / 2 + (1 - kept) * PLACES
    assert _all_covered(result, lambda point: point.cost_to_go, costs)
    assert _all_covered(result, lambda point: point.gradient["x"], 2 * kept**2 * PLACES + 1 - kept)
    assert max(point.density.error for point in result.at) < 1e-6 * _relaxed(0.05).pdf(0.95) * 1.001


@pytest.mark.parametrize(("boundary", "image"), [("reflecting", 1), ("absorbing", -1)])
def test_the_density_is_right_on_a_wall_and_beside_it(boundary, image):
    problem = line(drift="-x", noise=1, initial=1, range=[0, "inf"], boundary=boundary)
    x = np.array([0, 0.01, 0.1, 1])
    result = fp.evaluate(problem, at={"x": x}, rtol=1e-6)
    assert _all_covered(result, _density, _relaxed(1).pdf(x) + image * _relaxed(1).pdf(-x))
    fields = result.fields
    nodes, saved = fields.axes["x"], fields.marginals["x"][-1]
    off = np.abs(saved - _relaxed(1).pdf(nodes) - image * _relaxed(1).pdf(-nodes)).max()
    assert fields.resolved and off <= fields.marginal_errors["x"][-1] < 5e-3 * saved.max()
    assert saved @ fields.volumes["x"] == pytest.approx(1 - (image < 0) * 2 * _relaxed(1).cdf(0), abs=1e-6)


@pytest.mark.parametrize("seed", [170, 208, 270])
def test_levels_that_agree_by_chance_on_a_wall_do_not_hide_its_error(seed):
    known = wide.known_law(seed)
    rows = known.compared(fp.evaluate(fp.Problem(**known.definition), **known.keywords).report)
    assert all(abs(value - truth) <= 0.7 * error for truth, value, error in rows)


def test_the_gradient_on_a_wall_whose_price_is_discounted():
    """Far from the horizon, the discounted chance of arriving is exp(-rate x)."""
    x = {"drift": -1, "noise": 1, "initial": 1, "range": [0, "inf"], "boundary": "absorbing"}
    problem = fp.Problem(horizon=30, discount=0.3, states={"x": x}, cost={"exit": 1})
    result = fp.evaluate(problem, at={"t": 1, "x": [0, 1]}, rtol=1e-3)
    rate = math.sqrt(1.6) - 1
    assert _all_covered(result, lambda point: point.gradient["x"], -rate * np.exp([0, -rate]))


def test_the_error_of_a_saved_density_covers_the_ends_of_its_box():
    state = {"drift": "x/20", "noise": "0.6*x", "initial": 1, "range": [0, "inf"], "boundary": "reflecting"}
    fields = fp.evaluate(line({"mean": "x"}, horizon=4, **state)).fields
    t = fields.times[1:, None]
    truth = lognorm(0.6 * np.sqrt(t), scale=np.exp(-0.13 * t)).pdf(fields.axes["x"])
    assert (np.abs(fields.marginals["x"][1:] - truth).max(axis=1) <= fields.marginal_errors["x"][1:]).all()


@pytest.mark.parametrize(
    ("state", "truth"),
    [
        (
            {"drift": "5*cos(t)", "noise": 0.15, "initial": "normal(0, 0.1)", "horizon": 10},
            lambda t, x: norm(5 * np.sin(t), np.sqrt(0.01 + 0.0225 * t)).pdf(x),
        ),
        (
            {"drift": 1, "noise": 0.1, "initial": "uniform(-1, 1)"},
            lambda t, x: (norm(t - 1, np.sqrt(t) / 10).cdf(x) - norm(t + 1, np.sqrt(t) / 10).cdf(x)) / 2,
        ),
    ],
)
def test_saved_errors_cover_a_law_that_leaves_the_end_of_its_box_and_a_sharp_start(state, truth):
    fields = fp.evaluate(line(cost={"terminal": "x^2"}, **state)).fields
    off = np.abs(fields.marginals["x"][1:] - truth(fields.times[1:, None], fields.axes["x"]))
    assert (off.max(axis=1) <= fields.marginal_errors["x"][1:]).all()


def test_a_positive_state_and_a_circle_have_their_densities():
    growth = line(drift="x", noise="x/2", initial=1, range=[0, "inf"], boundary="reflecting", horizon=2)
    x = np.array([0.5, 4, 60])
    truth = lognorm(math.sqrt(0.5), scale=math.exp(1.75)).pdf(x)
    assert _all_covered(fp.evaluate(growth, at={"x": x}), _density, truth)
    x = np.array([0, 1, 6, math.tau])
    truth = norm(9, 0.8).pdf(x[:, None] + math.tau * np.arange(-2, 5)).sum(axis=1)
    assert _all_covered(
        fp.evaluate(line(drift=8, noise=0.8, initial=1, **CIRCLE), at={"x": x}), _density, truth
    )


def test_a_law_that_travels_in_two_states_has_its_joint_density_and_its_marginal():
    states = {
        "x": {"drift": "v", "initial": "normal(0, 0.1)"},
        "v": {"noise": 0.2, "initial": "normal(30, 0.1)"},
    }
    problem = fp.Problem(horizon=2, states=states)
    covariance = [[0.05 + 0.32 / 3, 0.1], [0.1, 0.09]]
    rows = np.array([[60, 30], [60.4, 30.2], [59.5, 29.8]])
    assert _all_covered(
        fp.evaluate(problem, at=rows), _density, multivariate_normal([60, 30], covariance).pdf(rows)
    )
    marginal = fp.evaluate(problem, at={"x": rows[:, 0]})
    assert _all_covered(marginal, _density, norm(60, math.sqrt(covariance[0][0])).pdf(rows[:, 0]))
    assert "cost_to_go" not in marginal.at[0]


def test_many_points_at_many_times_take_about_the_work_of_one():
    problem = line(drift="-x", noise=1, initial="normal(1, 0.5)")
    t, x = np.random.default_rng(0).uniform([0, -2], [1, 3], (5000, 2)).T
    many, one = (fp.evaluate(problem, at={"t": t[:count], "x": x[:count]}) for count in (None, 1))
    assert _all_covered(many, _density, _relaxed(t, variance=0.25).pdf(x))
    assert many.work.total < 10 * one.work.total


def test_a_limit_has_a_density_and_a_point_start_an_infinite_one():
    problem = line(drift="-x", noise=1, initial=1)
    assert _all_covered(
        fp.evaluate(problem, at={"x": [0.5]}, stationary=True), _density, [_relaxed(99).pdf(0.5)]
    )
    on, off = fp.evaluate(problem, at={"t": 0, "x": [1, 2]}).at
    assert on.density.infinite and off.density.value == 0


def test_the_values_are_saved_in_the_order_of_the_file(tmp_path):
    (points := tmp_path / "points.csv").write_text("X;t\n0,5;1\n-1;0,25\n")
    result = fp.evaluate(line(drift="-x", noise=1, initial=1, cost={"terminal": "x"}), at=points)
    with (result.save(tmp_path / "run") / "at.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["t"]), float(row["x"])) for row in rows] == [(1, 0.5), (0.25, -1)]
    assert float(rows[1]["gradient_x"]) == pytest.approx(math.exp(-0.75), rel=1e-4)
    saved = fp.load_run(tmp_path / "run")
    assert saved.at == result.at and saved.fields.error == result.fields.error == saved.densities.error


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,x\n1,0.5\n2,0.5\n", "line 3.*horizon"),
        ("x\n0.5\n\n-1\n", "line 4.*range"),
        ("x\n0.5\nn/a\n", "line 3"),
        ("t\n0.5\n", "state"),
    ],
)
def test_a_bad_file_of_points_is_refused_with_its_line(tmp_path, text, words):
    (points := tmp_path / "points.csv").write_text(text)
    with pytest.raises(fp.InputError, match=words):
        fp.evaluate(line(noise=1, initial=1, range=[0, 2], boundary="reflecting"), at=points)


def test_paths_refuse_points_by_name():
    with pytest.raises(fp.InputError, match="sampling"):
        fp.evaluate(line(noise=1, initial=1), at={"x": 0}, method="sampling")


def test_saved_densities_that_a_small_budget_leaves_coarse_say_so():
    problem = line(drift="-x", noise=0.02, initial="uniform(0, 2)", observe={"mean": "x"})
    fields = fp.evaluate(problem, max_work=1e8).fields
    x, (t, own) = fields.axes["x"], (fields.times[10], fields.marginals["x"][10])
    blur = norm(0, 0.02 * math.sqrt(-math.expm1(-2 * t) / 2))
    truth = (blur.cdf(x) - blur.cdf(x - 2 * math.exp(-t))) * math.exp(t) / 2
    assert np.abs(own - truth).max() > 5e-3 * truth.max() and not fields.resolved


def test_the_saved_density_of_a_policy_has_an_error_that_covers_it():
    cost = {"terminal": "x^2/2", "running": "(x^2 + u^2)/2"}
    problem = line(drift="u", noise=1, initial="normal(1, 0.5)", controls={"names": ["u"]}, cost=cost)
    fields = fp.solve(problem, feedback=True).fields
    truth = _relaxed(fields.times[:, None], variance=0.25).pdf(fields.axes["x"])
    assert fields.resolved
    assert np.abs(fields.marginals["x"] - truth)[1:].max() <= fields.marginal_errors["x"].max()
