"""Saved runs: whole, versioned, and safe against interruption."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from problems import ROOT, line, steered

import fpsolver as fp
from fpsolver.files import folders, runs
from fpsolver.jobs.progress import Bar

FORMAT_1 = ROOT / "tests" / "data" / "format-1"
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
    assert run.fields.resolved and run.start_fields.resolved and run.plot().axes and run.source == "grid"
    shutil.copytree(FORMAT_1, tmp_path / "run")
    swept = fp.solve(run.problem, out=tmp_path / "run", resume=True, iterations=1)
    assert swept.history[:3] == run.history and swept.cost.total < run.cost.total
    assert fp.solve(run.problem, out=tmp_path / "run", resume=True).cost.total < swept.cost.total


def test_a_run_of_format_2_opens_whole():
    run = fp.load_run(FORMAT_1.with_name("format-2"))
    assert (run.format, run.status, len(run.observed.mean.over_time)) == (2, "converged", 3)
    sampled = fp.simulate(run.problem, run.policy, paths=4000).cost
    assert abs(sampled.total - run.cost.total) <= sampled.error + run.cost.error


def test_a_run_of_format_3_opens_whole_and_resumes(tmp_path):
    run = fp.load_run(shutil.copytree(FORMAT_1.with_name("format-3"), tmp_path / "run"))
    assert (run.format, run.notes, len(run.history), run.problem.initial.points.shape) == (3, [], 2, (1, 3))
    assert fp.solve(run.problem, out=tmp_path / "run", resume=True).cost.total < run.cost.total


def _edit(path, change):
    path.write_bytes(change(path.read_bytes()))


def _first_half(data):
    lines = data.splitlines(keepends=True)
    return b"".join(lines[: len(lines) // 2 + 1])


@pytest.mark.parametrize(
    ("format", "name", "change"),
    [
        *((format, "control.csv", _first_half) for format in (1, 3)),
        *((format, "control.csv", lambda data: data.replace(b",-0.", b",-1.", 1)) for format in (1, 3)),
        *(
            (format, "problem.toml", lambda data: data.replace(b"alpha = 1", b"alpha = 2"))
            for format in (1, 3)
        ),
        (3, "problem.toml", lambda data: data.replace(b"noise = 0.5", b"noise = 0.6")),
        (3, "initial_samples.csv", _first_half),
        (3, "search.npz", lambda _: (FORMAT_1 / "search.npz").read_bytes()),
    ],
)
def test_files_that_do_not_belong_to_the_report_are_refused(tmp_path, format, name, change):
    run = shutil.copytree(FORMAT_1.with_name(f"format-{format}"), tmp_path / "run")
    _edit(run / name, change)
    with pytest.raises(fp.InputError, match=f"{name}: is missing or damaged"):
        fp.load_run(run)


def test_a_cut_control_is_refused_where_there_is_no_search_and_no_checksum(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    _edit(run / "report.json", lambda data: data.replace(b'"search.npz",', b""))
    assert fp.load_run(run).control.shape == (8, 2)
    _edit(run / "control.csv", _first_half)
    with pytest.raises(fp.InputError, match="4 rows do not divide the horizon"):
        fp.load_run(run)


@pytest.mark.parametrize("format", [1, 3])
def test_a_run_survives_other_line_ends_encodings_and_comments(tmp_path, format):
    run = shutil.copytree(original := FORMAT_1.with_name(f"format-{format}"), tmp_path / "run")
    _edit(run / "problem.toml", lambda data: b"# For the second figure.\n" + data)
    for path in (path for path in run.iterdir() if path.suffix in (".csv", ".toml", ".json")):
        _edit(path, lambda data: data.decode().replace("\n", "\r\n").encode("utf-8-sig"))
    assert np.array_equal(fp.load_run(run).control, fp.load_run(original).control)


def test_a_run_of_format_1_that_was_killed_while_renaming_opens_and_resumes(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    for name in ("report.json", "control.csv"):
        (run / name).rename(run / f"{name}.new")
        (run / name).write_text("of the iterate before")
    saved = fp.load_run(run)
    assert fp.solve(saved.problem, out=run, resume=True, iterations=1).history[:3] == saved.history
    assert not list(run.glob("*.new"))


def test_a_run_that_is_replaced_while_it_is_read_is_read_again(solved, tmp_path, monkeypatch):
    solved.save(tmp_path, fields=False)
    others, read = [fp.solve(steered(alpha=2), iterations=1)], runs.read_search

    def read_late(path):
        for other in others[:]:
            others.clear()
            other.save(tmp_path, overwrite=True, fields=False)
        return read(path)

    monkeypatch.setattr(runs, "read_search", read_late)
    run = fp.load_run(tmp_path)
    assert run.parameters.alpha == run.problem.parameters["alpha"] == 2


@pytest.mark.parametrize("iterate", [0, 1])
@pytest.mark.parametrize("settings", [{}, {"method": "sampling", "paths": 20_000}], ids=["grid", "sampling"])
def test_a_search_that_is_interrupted_in_any_phase_resumes(tmp_path, monkeypatch, solved, settings, iterate):
    _interrupt_at(monkeypatch, iterate)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        fp.solve(steered(), out=tmp_path, **settings)
    monkeypatch.undo()
    assert interrupt.value.result.history == fp.load_run(tmp_path).history
    resumed = fp.solve(steered(), out=tmp_path, resume=True)
    assert resumed.status == "converged"
    assert abs(resumed.cost.total - solved.cost.total) <= resumed.cost.error + 3e-4


def test_a_search_that_is_out_of_time_has_an_error_and_resumes(tmp_path, solved):
    with pytest.warns(fp.UnresolvedWarning, match="max_seconds"):
        early = fp.solve(steered(), out=tmp_path, max_seconds=1e-9)
    assert abs(early.cost.total - fp.evaluate(steered(), early.control).cost.total) <= early.cost.error
    assert fp.solve(steered(), out=tmp_path, resume=True).cost.total == pytest.approx(
        solved.cost.total, rel=2e-4
    )


def test_curves_are_saved_as_a_table_and_as_labelled_data(tmp_path):
    problem = line({"mean": "x"}, drift=1, noise=1, initial=0, range=["-inf", 1], boundary="absorbing")
    run = fp.load_run(fp.evaluate(problem, times="0.25:1:4").save(tmp_path))
    table, data = np.genfromtxt(tmp_path / "curves.csv", delimiter=",", names=True), run.to_xarray()
    assert list(table["t"]) == list(data.time) == [0.25, 0.5, 0.75, 1]
    assert (
        list(table["mean_error"]) == list(data.mean_error) == [p.error for p in run.observed.mean.over_time]
    )
    assert list(table["flux_x_upper"]) == [point.value for point in run.absorbed.x.upper.density]
    assert len(run.plot("curves").axes) == 2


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
