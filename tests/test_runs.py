"""Saved runs: whole, versioned, and safe against interruption."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from fpsolver.api.progress import Bar
from problems import line, steered

import fpsolver as fp
from fpsolver.files import folders

FORMAT_1 = Path(__file__).parent / "data" / "format-1"
SAMPLING = {"method": "sampling", "particles": 200, "paths": 2000}


def _interrupt_at(monkeypatch, iterate):
    def advance(self, text):
        if text.startswith(f"iterate {iterate},"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "advance", advance)


def test_a_run_loads_as_it_was_saved(solved, tmp_path):
    loaded = fp.load_run(solved.save(tmp_path))
    assert loaded.report == solved.report and repr(loaded) == repr(solved)
    assert np.array_equal(loaded.control, solved.control)
    assert np.array_equal(loaded.fields.cost_to_go, solved.fields.cost_to_go)
    assert fp.evaluate(tmp_path / "problem.toml", tmp_path / "control.csv").cost == solved.cost


def test_a_run_of_format_1_opens_whole_and_resumes(tmp_path):
    run = fp.load_run(FORMAT_1)
    assert (run.format, run.status, len(run.history), run.control.shape) == (1, "iteration_limit", 3, (8, 2))
    assert fp.evaluate(run.problem, run.control).cost.total == pytest.approx(run.cost.total, abs=1e-4)
    assert run.fields.resolved and run.start_fields.resolved and len(run.plot().axes) == 6
    shutil.copytree(FORMAT_1, tmp_path / "run")
    assert fp.solve(run.problem, out=tmp_path / "run", resume=True).cost.total < run.cost.total


def test_nothing_is_overwritten_unless_asked(solved, tmp_path):
    (tmp_path / "problem.toml").write_text("mine")
    with pytest.raises(fp.InputError, match=r"would replace its problem\.toml"):
        solved.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    solved.save(tmp_path, overwrite=True, fields=False)
    with pytest.raises(fp.InputError, match="holds a run already"):
        fp.solve(steered(), out=tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("settings", [{"rtol": 1e-6}, SAMPLING], ids=["grid", "sampling"])
def test_three_sweeps_and_then_two_equal_five(tmp_path, settings):
    problem = steered(alpha=0.05)
    fp.solve(problem, iterations=3, out=tmp_path, **settings)
    resumed, whole = (
        fp.solve(problem, iterations=2, out=tmp_path, resume=True),
        fp.solve(problem, iterations=5, **settings),
    )
    assert len(whole.history) == 6 and resumed.history == whole.history
    assert np.array_equal(resumed.control, whole.control)


def test_an_interrupted_search_keeps_its_last_iterate_and_finishes_its_count(tmp_path, monkeypatch):
    problem = steered(alpha=0.05)
    _interrupt_at(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        fp.solve(problem, iterations=4, out=tmp_path)
    monkeypatch.undo()
    saved = fp.load_run(tmp_path)
    assert saved.status == "unresolved" and saved.cost.error is None
    assert np.array_equal(saved.control, fp.solve(problem, iterations=2).control)
    assert (
        fp.solve(problem, iterations=4, out=tmp_path, resume=True).history
        == fp.solve(problem, iterations=4).history
    )


def test_resuming_another_problem_is_refused(solved, tmp_path):
    solved.save(tmp_path, fields=False)
    with pytest.raises(fp.InputError, match=r"parameters.alpha = 1.0, not 2"):
        fp.solve(steered(alpha=2), out=tmp_path, resume=True)


@pytest.mark.parametrize("writes", range(4))
def test_a_full_disk_leaves_the_run_that_was_there(solved, tmp_path, monkeypatch, writes):
    solved.save(tmp_path, fields=False)
    before, left = {path: path.read_bytes() for path in tmp_path.iterdir()}, iter(range(writes))

    def write(path, data):
        room = next(left, None) is not None
        path.write_bytes(data if room else data[:10])
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folders, "_write", write)
    with pytest.raises(OSError, match="No space"):
        fp.solve(steered(alpha=2), out=tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_kill_at_any_renaming_leaves_one_whole_run(solved, tmp_path, monkeypatch):
    other, rename, seen = fp.solve(steered(alpha=2), iterations=1), Path.replace, []
    solved.save(tmp_path, fields=False)

    def watched(path, target):
        seen.append(fp.load_run(tmp_path))
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", watched)
    other.save(tmp_path, overwrite=True, fields=False)
    assert {run.parameters.alpha for run in seen} == {1, 2}
    for run in seen:
        whole = solved if run.parameters.alpha == 1 else other
        assert np.array_equal(run.control, whole.control) and run.problem.parameters == run.parameters


def test_damaged_newer_and_pickled_runs_are_refused(solved, tmp_path):
    solved.save(tmp_path, fields=False)
    np.savez(tmp_path / "search.npz", phases=np.array([{}], object))
    with pytest.raises(fp.InputError, match=r"search\.npz: is missing or damaged"):
        fp.load_run(tmp_path)
    (tmp_path / "report.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(fp.InputError, match="upgrade"):
        fp.load_run(tmp_path)


def test_a_run_of_callables_keeps_all_but_its_problem(tmp_path):
    result = fp.evaluate(line({"m": "x"}, drift=lambda x: -x, noise=1, initial=1))
    loaded = fp.load_run(result.save(tmp_path))
    assert loaded.problem is None and loaded.observed == result.observed and loaded.plot().axes


def test_fields_as_labelled_data(solved):
    data = solved.to_xarray()
    final = data.density.isel(frame_t=-1) * data.volume_x
    assert float((final * data.x).sum()) == pytest.approx(solved.observed.mean.value, abs=1e-4)
    start = (data.density * data.cost_to_go * data.volume_x).isel(frame_t=0).sum()
    assert float(start) == pytest.approx(solved.cost.total, abs=1e-4)
