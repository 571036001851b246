"""max_seconds and max_memory hold for every method, and no estimate of work ends a run."""

import tracemalloc
import types

import pytest
from problems import covers, line, steered

import fpsolver as fp
from fpsolver import budget, settings
from fpsolver.batches import cases
from fpsolver.jobs import searching
from fpsolver.montecarlo.simulator import Simulator
from fpsolver.pde.stepping import regeneration
from fpsolver.runtime.threads import at_most_threads

pytestmark = pytest.mark.filterwarnings("ignore::fpsolver.errors.UnresolvedWarning")
SAMPLING = {"method": "sampling"}


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the steps of paths advance, at the solver's own idea of a quick machine."""
    now, step = types.SimpleNamespace(seconds=0.0), Simulator.step

    def timed(self, block, rows, *more):
        now.seconds += len(rows) * block.shape[1] * self.step_work / budget._WORK_PER_SECOND
        assert now.seconds < 2, "the limit was passed by far"
        step(self, block, rows, *more)

    monkeypatch.setattr(Simulator, "step", timed)
    fake = types.SimpleNamespace(monotonic=lambda: now.seconds, time=lambda: now.seconds)
    for module in (budget, settings, searching, cases):
        monkeypatch.setattr(module, "time", fake)
    with at_most_threads(1):
        yield now


@pytest.mark.parametrize(
    ("job", "large"),
    [
        (fp.solve, {**SAMPLING, "particles": 10**6}),
        (fp.solve, {**SAMPLING, "adjoint_paths": 1000}),
        (fp.solve, {**SAMPLING, "steps": 10**5}),
        (fp.solve, {**SAMPLING, "paths": 10**10, "rtol": 1e-9}),
        (fp.solve, {**SAMPLING, "starts": 1000, "iterations": 5}),
        (fp.solve, {"starts": 1000}),
        (fp.evaluate, {**SAMPLING, "rtol": 1e-9}),
        (fp.simulate, {"paths": 10**11}),
        (fp.simulate, {"steps": 10**5}),
        (fp.crosscheck, {"steps": 10**5}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value.__name__,
)
def test_paths_stop_at_the_deadline_and_the_report_says_so(clock, job, large):
    result = job(steered(), max_seconds=0.1, **large)
    assert clock.seconds < 0.3 and "max_seconds" in " ".join([result.message, *result.notes])


def test_an_estimate_that_is_cut_short_still_covers_the_truth(clock):
    result = fp.simulate(line({"m": "x^2"}, drift=0, noise=1, initial=0), paths=10**10, max_seconds=0.01)
    assert result.sampled.paths < 10**6 and covers(result.observed.m, 1)


@pytest.mark.parametrize("method", ["grid", "sampling"])
def test_paths_that_meet_the_tolerance_after_the_deadline_are_converged(method):
    problem = line({"m": "x^2"}, drift=0, noise=1, initial=1)
    result = fp.evaluate(problem, method=method, rtol=0.2, max_seconds=1e-9)
    assert result.status == "converged" and covers(result.observed.m, 2)


def test_a_descent_that_had_no_time_to_begin_resumes_to_the_same_result(tmp_path):
    descent = {**SAMPLING, "particles": 200, "paths": 2000, "iterations": 1}
    assert fp.solve(steered(), out=tmp_path, max_seconds=1e-9, **descent).cost.error
    resumed = fp.solve(steered(), out=tmp_path, resume=True, iterations=1)
    assert resumed.history == fp.solve(steered(), **descent).history


def test_a_run_that_has_no_time_to_resume_keeps_its_search(solved, tmp_path):
    solved.save(tmp_path, fields=False)
    late = fp.solve(steered(), out=tmp_path, resume=True, iterations=1, max_seconds=1e-9)
    assert fp.load_run(tmp_path).history == late.history == solved.history


def test_densities_get_only_the_time_that_is_left_and_can_be_had_later(clock, tmp_path):
    result = fp.solve(steered(), out=tmp_path, max_seconds=1e-6)
    assert not (tmp_path / "fields.npz").exists() and (tmp_path / "overview.png").exists()
    result.settings["max_seconds"] = 100
    assert result.fields.resolved


def test_a_factorisation_that_cannot_end_in_time_is_not_begun(clock, monkeypatch):
    monkeypatch.setattr(regeneration, "_WORK_PER_NODE", 1e9)
    problem = line({"m": "x^2"}, drift="-x", noise=1, initial=0, killing=1)
    assert "max_seconds" in fp.evaluate(problem, stationary=True, max_seconds=1, max_work=1e20).message


@pytest.mark.parametrize(
    "large",
    [
        {"particles": 10**7},
        {"adjoint_paths": 10**5},
        {"particles": 1, "adjoint_paths": 10**5, "common_noise": True},
    ],
)
def test_a_descent_that_cannot_fit_is_refused(large):
    with pytest.raises(fp.InputError, match=r"particles = .* max_memory = 0\.2"):
        fp.solve(steered(), max_memory=0.2, **SAMPLING, **large)


@pytest.mark.parametrize(
    ("job", "large"),
    [
        (fp.solve, {**SAMPLING, "particles": 40_000, "steps": 8, "iterations": 1, "paths": 2000}),
        (fp.solve, {**SAMPLING, "steps": 500, "paths": 2000}),
        (fp.solve, {"steps": 10**5}),
        (fp.simulate, {"steps": 10**7}),
        (fp.simulate, {"times": "0:1:2000"}),
        (fp.evaluate, {"grid": 50_000, "max_work": 1e8}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value.__name__,
)
def test_arrays_stay_within_the_memory(solved, job, large):
    tracemalloc.start()
    try:
        job(steered(), max_memory=0.015, **large)
        assert tracemalloc.get_traced_memory()[1] < 0.015e9
    finally:
        tracemalloc.stop()


def test_jobs_without_a_report_name_the_limit():
    with pytest.raises(fp.InputError, match="max_memory"):
        fp.sample_paths(steered(), steps=10**7)
    with pytest.raises(fp.InputError, match=r"starts = 10,000: .*max_memory"):
        fp.solve(steered(), starts=10_000, max_memory=0.01)


@pytest.mark.parametrize("method", ["grid", "sampling"])
@pytest.mark.parametrize("tolerance", [{"atol": 0}, {"rtol": 1e-300, "atol": 0}, {"rtol": 0, "atol": 1e-320}])
def test_a_tolerance_beyond_all_work_ends_unresolved(method, tolerance):
    problem = line({"never": "x > 30", "mean": "x + 1"}, drift=0, noise=1, initial=0)
    assert fp.evaluate(problem, method=method, max_work=1e8, **tolerance).status == "unresolved"
