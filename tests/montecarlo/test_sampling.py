"""The path simulator, the cross-check and the sampling descent."""

import math
import tracemalloc

import numba
import numpy as np
import pytest
from problems import COUPLED, GOOD, KINDS, line, random_control, steered
from scipy import stats

import fpsolver as fp
from fpsolver.budget import Budget
from fpsolver.compiled import elementary
from fpsolver.core.readings import cost_alone
from fpsolver.jobs import measuring
from fpsolver.montecarlo.exits import differentiable
from fpsolver.montecarlo.pathwise import FixedPaths
from fpsolver.montecarlo.populations import simulator_for
from fpsolver.problem.problem import system_of
from fpsolver.runtime.threads import at_most_threads, computing
from validation.problems.passage import known_on_paths


def _each(function, points):
    """Only compiled code can call it."""
    return list(map(numba.njit(lambda x: function(x)), points))


def test_the_vectorised_functions_match_the_library():
    points = np.random.default_rng(0).uniform(-200, 200, 500)
    for ours, theirs in ((elementary.sine, np.sin), (elementary.cosine, np.cos)):
        assert np.abs(_each(ours, points) - theirs(points)).max() < 1e-15
    assert _each(elementary.logarithm, np.exp(points)) == pytest.approx(points, rel=1e-14)


def test_the_noise_is_normal_and_independent():
    first, second = elementary.standard_normal(np.random.default_rng(0), (2, 200_000))
    assert stats.kstest(np.append(first, second), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 4 / math.sqrt(200_000)


@pytest.mark.parametrize(("integrator", "order"), [("heun", 2), ("euler", 1)])
def test_weak_order_and_the_estimate_of_the_bias(integrator, order):
    # With the same small noise on every mesh's paths, the sampling error is far below the bias.
    problem, biases = line(drift="-x", noise=1e-4, initial=1, cost={"terminal": "x^2"}), []
    for steps in (8, 16, 32):
        sampled = fp.simulate(problem, steps=steps, integrator=integrator).sampled
        biases.append(abs(sampled.total - math.exp(-2)))
        assert biases[-1] <= sampled.bias < 3 * biases[-1]
    assert np.log2(np.divide(biases[:-1], biases[1:])) == pytest.approx(order, abs=0.3)


@pytest.mark.studies
def test_weak_order_two_in_the_variance():
    problem = line(drift="-x", noise=1, initial=0, horizon=2, cost={"terminal": "x^2"})
    biases = [fp.simulate(problem, steps=n, paths=4 * 10**6).cost.total + math.expm1(-4) / 2 for n in (4, 8)]
    assert math.log2(biases[0] / biases[1]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("wall", "truth"), [("absorbing", 0.5), ("reflecting", 0.895593114803)])
def test_walls_have_no_root_step_bias(wall, truth):
    problem = line(noise=1, initial=0.5, range=[0, "inf"], boundary=wall, cost={"terminal": "x"})
    sampled = fp.simulate(problem, steps=4, paths=400_000).sampled
    assert abs(sampled.total - truth) < 4 * sampled.standard_error < 0.006


@pytest.mark.parametrize("seed", range(7))
def test_the_error_of_paths_covers_the_truth_at_each_kind_of_wall(seed):
    known = known_on_paths(seed)
    result = fp.simulate(fp.Problem(**known.definition), **known.settings)
    assert all(abs(value - truth) <= error < 0.1 for truth, value, error in known.compared(result.report))


def test_the_bias_is_not_taken_to_be_of_first_order():
    problem = line(
        {"mean": "x"},
        drift="2.5*(0.2 - x)",
        noise="4*sqrt(x)",
        initial=0.2,
        range=[0, "inf"],
        boundary="reflecting",
    )
    mean = fp.simulate(problem, steps=16, paths=200_000).sampled.observed.mean
    assert 5 * mean.standard_error < abs(mean.value - 0.2) <= mean.bias


_SMOOTH = {kind: make for kind, make in KINDS.items() if differentiable(system_of(make()))}
_SMOOTH["coupled"] = COUPLED["means"]


@pytest.mark.parametrize("kind", _SMOOTH)
@computing()
def test_the_pathwise_gradient_is_that_of_the_fixed_paths(kind):
    system = system_of(problem := _SMOOTH[kind]())
    paths = FixedPaths(simulator_for(system, "heun", Budget()), 24, 512, (0,))
    control, direction = random_control(problem, 1), random_control(problem, 2)
    above, below = (paths.goals(system.steered_by(control + h * direction)).sum() for h in (1e-7, -1e-7))
    slope = paths.differentiate(system.steered_by(control), cost_alone)[1] @ direction.ravel()
    assert (above - below) / 2e-7 == pytest.approx(slope, rel=1e-4)


def _many_states(count):
    states = {f"x{i}": {"drift": f"u - x{i}", "noise": 0.5, "initial": 0} for i in range(count)}
    cost = {"terminal": f"({' + '.join(f'({x} - 1)^2' for x in states)})/{count}", "running": "u^2"}
    return fp.Problem(horizon=1, states=states, controls={"names": ["u"], "intervals": 5}, cost=cost)


def test_sampling_takes_many_states_and_a_grid_names_it():
    many, one = _many_states(32), _many_states(1)
    result = fp.solve(many, method="sampling", paths=20_000)
    assert result.status == "converged" and result.source == "paths" and result.fields is None
    best = fp.solve(one).cost.total
    assert abs(result.cost.total - best) <= result.cost.error
    assert fp.evaluate(one, result.control).cost.total == pytest.approx(best, rel=1e-3)
    for job in (fp.evaluate, fp.solve, fp.crosscheck, fp.discretise):
        with pytest.raises(fp.InputError, match="--method sampling"):
            job(many)


def test_sampling_meets_a_tolerance_that_is_given_or_says_so():
    problem = line({"square": "x^2"}, noise=1, initial=0)
    square = fp.evaluate(problem, method="sampling", rtol=1e-2).observed.square
    assert abs(square.value - 1) <= square.error <= 1e-2 * square.value + 1e-6
    with pytest.warns(fp.UnresolvedWarning, match="1,000 paths"):
        fp.evaluate(problem, method="sampling", rtol=1e-2, paths=1000)
    assert fp.evaluate(problem, method="sampling", paths=1000).settings.rtol is None


def test_sample_paths_take_a_list_of_times():
    paths = fp.sample_paths(line(drift=2, initial=0), times=[0.7, 0.13, 0.7, 0], paths=3)
    assert list(paths.times) == [0, 0.13, 0.7] and paths.states["x"][:, 0] == pytest.approx([0, 0.26, 1.4])


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    reports = []
    for threads, seed in ((1, 5), (2, 5), (2, 6)):
        with at_most_threads(threads):
            reports.append(fp.simulate("theta", paths=70_000, steps=120, seed=seed).cost)
    assert reports[0] == reports[1] != reports[2]


def test_memory_does_not_grow_with_the_paths():
    peaks = []
    for paths in (1000, 200_000, 2_000_000):
        tracemalloc.start()
        fp.simulate(steered(), paths=paths, steps=8)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1] < 8e6


def test_sample_paths_keep_their_turns():
    found = fp.sample_paths("theta", paths=50, times=31)
    assert found.states["x"].shape == (31, 50) and found.times[[0, -1]] == pytest.approx([0, 6])
    assert found.states["x"][-1].mean() > 4 * math.pi


def test_feynman_kac_against_a_closed_form():
    problem = line(drift="-x", noise=1, initial=0, cost={"terminal": "x^2 + 1", "running": "2"})
    x, decay = np.array([-1.0, 0.5]), math.exp(-1.4)
    found = fp.feynman_kac(problem, x, time=0.3, paths=50_000)
    exact = x**2 * decay + (1 - decay) / 2 + 1 + 1.4
    assert (np.abs(found.value - exact) < 4 * found.value_standard_error).all()
    assert (np.abs(found.gradient - 2 * x[:, None] * decay) < 4 * found.gradient_standard_error).all()
    assert found.gradient_standard_error.max() < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_grid_and_paths_agree_on_each_kind_of_model(kind):
    problem = KINDS[kind]()
    result = fp.crosscheck(problem, random_control(problem, 3), paths=40_000, rtol=1e-3)
    assert result.status == "converged" and abs(result.sampled.total - result.cost.total) < 0.03


def test_a_wrong_model_on_one_side_is_caught(monkeypatch):
    assert abs(fp.crosscheck("theta", GOOD, paths=20_000).z) < 4
    honest, other = measuring.sampler_for, system_of(fp.load("theta", beta=0.1))
    monkeypatch.setattr(measuring, "sampler_for", lambda _, *rest: honest(other, *rest))
    with pytest.warns(fp.UnresolvedWarning, match="disagree"):
        result = fp.crosscheck("theta", GOOD, paths=20_000)
    assert result.status == "unresolved" and result.z > 6


def test_an_event_that_no_path_meets_is_no_disagreement():
    result = fp.crosscheck(line({"rare": "1000*(x > 4.2)"}, noise=1, initial=0), paths=2000)
    assert result.sampled.observed.rare.value == 0 and result.status == "converged"


def test_the_sampling_descent_steers_theta_and_reports_an_honest_cost():
    result = fp.solve("theta", method="sampling", iterations=3, paths=30_000)
    truth = fp.evaluate("theta", result.control, rtol=1e-3).cost
    assert truth.terminal < 0.1 and abs(result.cost.total - truth.total) <= result.cost.error
    assert result.cost.total not in [step.total for step in result.history]


@pytest.mark.parametrize("reading", [{}, {"fresh_particles": True}, {"common_noise": True}])
def test_the_published_settings_run_and_the_best_iterate_is_kept(reading):
    problem = steered(alpha=0.2)
    published = {"particles": 1, "adjoint_paths": 100, "damping": 0, "iterations": 4}
    result = fp.solve(problem, method="sampling", paths=20_000, **published, **reading)
    totals = [step.total for step in result.history]
    assert len(totals) == 5 and (np.diff(totals) > 0).any()
    assert result.cost.total == pytest.approx(min(totals), rel=0.05)


@pytest.mark.parametrize("kind", ["control in noise", "law cost", "absorbing", "not affine"])
def test_the_sampling_descent_nears_the_grid_optimum(kind):
    problem = KINDS[kind]()
    best = fp.solve(problem, rtol=1e-3)
    control = fp.solve(problem, method="sampling", particles=4000, iterations=6, paths=1000).control
    gap = fp.evaluate(problem, control).cost.total - best.cost.total
    assert gap < 0.2 * (best.history[0].total - best.cost.total)


def test_an_event_that_no_path_meets_still_has_an_error():
    observed = {"rare": "x > 4.2", "payoff": "max(x - 4.2, 0)"}
    problem = line(observed, noise=1, initial=0, range=[-4.4, "inf"], boundary="absorbing")
    report = fp.evaluate(problem, method="sampling", paths=8192).report
    chance, absorbed = stats.norm.sf(4.2), report["absorbed"]["x"]["lower"]
    assert report["observed"]["rare"]["value"] == 0 and chance <= report["observed"]["rare"]["error"] < 1e-3
    assert stats.norm.pdf(4.2) - 4.2 * chance <= report["observed"]["payoff"]["error"]
    assert abs(absorbed["value"] - 2 * stats.norm.sf(4.4)) <= absorbed["error"]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_error_of_an_unseen_payoff_has_its_units(unit):
    problem = line({"payoff": f"max(x - {4.2 * unit}, 0)"}, noise=unit, initial=0)
    payoff = fp.evaluate(problem, method="sampling", paths=8192).observed.payoff
    assert payoff.value == 0
    assert stats.norm.pdf(4.2) - 4.2 * stats.norm.sf(4.2) <= payoff.error / unit < 1e-2
