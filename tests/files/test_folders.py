"""Every way into a folder: it has one writer, and nothing in it is lost."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest
from problems import ROOT, STEERED, pushed, steered
from processes import start

import fpsolver as fp
from fpsolver.cli import main
from fpsolver.files import runs
from fpsolver.jobs.searching import Task

WAYS_IN = [
    "solve p.toml --out run",
    "solve p.toml --out run --starts 2",
    "solve p.toml --out run --resume",
    "solve p.toml --out run --resume --starts 2",
    "solve p.toml --out run --resume --starts 2 --iterations 1",
    "evaluate p.toml --out run",
    "crosscheck p.toml --out run",
]
SWEEP = "sweep p.toml --vary alpha=1,2 --iterations 0 --workers 1 --quiet --out run"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(STEERED)


@pytest.fixture(scope="module")
def other():
    return fp.solve(steered(alpha=2), iterations=1)


def _contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def refused(capsys):
    """Returns the message of a command that must exit with 2 and change nothing."""

    def run(line):
        before = _contents()
        assert main(line.split()) == 2 and _contents() == before
        return capsys.readouterr().err

    return run


def _mine(name):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    return path


@pytest.mark.parametrize("line", WAYS_IN)
def test_no_way_in_replaces_the_run_of_another_problem(other, refused, line):
    other.save("run", fields=False)
    assert ("alpha = 2" if "resume" in line else "holds a run already") in refused(line)


@pytest.mark.parametrize("line", WAYS_IN)
def test_no_way_in_replaces_a_file_of_the_user(refused, line):
    _mine("run/control.csv")
    assert "control.csv" in refused(line)


@pytest.mark.parametrize("resume", ["", " --resume"])
def test_the_folders_of_the_starts_pass_the_same_check(other, refused, resume):
    other.save("run/starts/2", fields=False)
    assert "run/starts/2" in refused("solve p.toml --out run --starts 3" + resume)
    shutil.rmtree("run")
    _mine("run/starts/3/problem.toml")
    assert "run/starts/3" in refused("solve p.toml --out run --starts 3" + resume)


def test_a_resumed_run_leaves_what_the_user_put_beside_it(solved, refused):
    solved.save("run", fields=False)
    mine = [_mine(f"run/{name}") for name in ("history.png", "control.csv.new", "report.json.new.partial")]
    problem = Path("run/problem.toml")
    problem.write_text(remarked := "# Mine.\n" + problem.read_text().replace("Steered", "Second try"))
    assert "feedback cannot go on" in refused("solve p.toml --out run --resume --feedback")
    assert main(["solve", "p.toml", "--out", "run", "--resume"]) == 0 and problem.read_text() == remarked
    assert [path.read_text() for path in mine] == ["mine"] * 3
    _mine("run/overview.png")
    assert "overview.png" in refused("solve p.toml --out run --resume")


def test_pictures_replace_only_pictures_of_ours_and_go_with_their_run(solved, refused):
    solved.save("run")
    plot, mine = ["plot", "run", "--no-animation"], _mine("run/history.png")
    assert "history.png" in refused(" ".join(plot))
    assert main([*plot, "--overwrite"]) == 0 and mine.read_bytes().startswith(b"\x89PNG")
    assert "holds another run" in refused(f"plot {ROOT / 'tests/data/format-1'} --out run --no-animation")
    solved.save("run", overwrite=True, fields=False)
    assert not list(Path("run").glob("*.png")) and not Path("run/fields.npz").exists()


@pytest.mark.parametrize("name", ["table.csv", "trade-off.png", "alpha=2/control.csv"])
def test_a_sweep_replaces_no_file_of_the_user(refused, name):
    _mine(f"run/{name}")
    assert Path(name).name in refused(SWEEP)


def test_a_sweep_replaces_its_own_table_until_the_user_has_added_to_it(refused):
    assert main(SWEEP.split()) == 0
    Path("run/.fpsolver-written").unlink()  # As a sweep of format 2 has none.
    assert main(SWEEP.replace("1,2", "1").split()) == main(SWEEP.split()) == 0
    with open("run/table.csv", "a") as table:
        table.write("my remark\n")
    assert "table.csv" in refused(SWEEP)
    assert main([*SWEEP.split(), "--overwrite"]) == 0 and "remark" not in Path("run/table.csv").read_text()


def test_a_folder_in_use_is_refused_and_a_killed_holder_leaves_it_free(solved, refused, tmp_path):
    script = """
        import time
        from pathlib import Path
        from fpsolver.files import runs

        with runs.claimed(Path("run"), overwrite=False):
            print(flush=True)
            time.sleep(1000)
    """
    plot = f"plot {ROOT / 'tests/data/format-1'} --out run --no-animation"
    with start(script, tmp_path) as holder:
        try:
            holder.stdout.readline()
            for line in (*WAYS_IN, "solve p.toml --out run --overwrite", SWEEP, plot):
                assert "run: is in use by another command" in refused(line)
        finally:
            holder.kill()
    assert fp.load_run(solved.save("run", fields=False)).cost == solved.cost


def test_of_two_solves_that_start_together_one_is_refused_and_the_other_is_kept():
    together = Barrier(2)

    def solve(alpha):
        problem = steered(alpha=alpha)
        together.wait()
        try:
            return fp.solve(problem, out="run", iterations=1)
        except fp.InputError:
            return None

    with ThreadPoolExecutor(2) as pool:
        (kept,) = filter(None, pool.map(solve, (1, 2)))
    assert fp.load_run("run").report == kept.report


def test_a_default_folder_is_reserved_and_a_refusal_leaves_no_folder(monkeypatch, refused):
    for line in ("solve p.toml --particles 5", "solve p.toml --particles 5 --out a/b"):
        assert "no effect" in refused(line) and os.listdir() == ["p.toml"]
    claimed, seen = runs.claimed, []
    monkeypatch.setattr(runs, "claimed", lambda *given: seen.append(given[0].is_dir()) or claimed(*given))
    assert main(["solve", "p.toml", "--iterations", "0"]) == 0 and seen == [True]


@pytest.mark.parametrize("settings", [{}, {"iterations": 1}], ids=["race", "descent"])
def test_starts_under_a_time_limit_resume(monkeypatch, settings):
    settings = {"starts": 3, "out": "run", "workers": 1, **settings}
    first = fp.solve(steered(), max_seconds=600, **settings)
    monkeypatch.setattr(Task, "run", None)
    for seconds in (600, 500, None):
        assert fp.solve(steered(), resume=True, max_seconds=seconds, **settings).starts == first.starts


def test_starts_and_sweeps_that_ran_out_of_time_go_on(solved):
    with pytest.warns(fp.UnresolvedWarning):
        fp.solve(steered(), starts=3, out="run", max_seconds=1e-9)
    with pytest.warns(fp.UnresolvedWarning):
        fp.sweep(steered(), {"alpha": [1]}, out="table", max_seconds=1e-9)
    resumed = fp.solve(steered(), out="run", resume=True)
    assert len(resumed.starts.totals) == 3 and "not run" not in resumed.starts.statuses and not resumed.notes
    (case,) = fp.sweep(steered(), {"alpha": [1]}, out="table").cases
    for found in (resumed, case):
        assert found.status == "converged" and found.cost.total == pytest.approx(solved.cost.total, rel=2e-4)


def test_an_overwritten_run_takes_its_starts_with_it_once_the_new_one_is_saved(other, refused):
    for name in "12":
        other.save(f"run/starts/{name}", fields=False)
    mine = _mine("run/starts/2/remarks.txt")
    assert "max_memory" in refused("solve p.toml --out run --overwrite --starts 10000 --max-memory 0.01")
    fp.solve(steered(), out="run", overwrite=True, iterations=0, starts=2, workers=1)
    assert [fp.load_run(f"run/starts/{name}").parameters.alpha for name in "12"] == [1, 1]
    fp.solve(steered(), out="run", overwrite=True, iterations=0)
    assert sorted(Path("run/starts").rglob("*")) == [mine.parent, mine]


def test_more_starts_are_added_to_a_run_and_keep_what_each_has_reached():
    problem = pushed("u", "(x^2 - 1)^2 + x/2", "0.05*u^2", noise=0.2, initial=0.4)
    single = fp.solve(problem, out="run", rtol=1e-3, starts=1)
    several = fp.solve(problem, out="run", resume=True, starts=8)
    assert several.settings.rtol == 1e-3 and several.cost.total < single.cost.total - 0.5
    assert np.array_equal(fp.load_run("run/starts/1").control, single.control)
    screened = next(path for path in Path("run/starts").iterdir() if "screened" in fp.load_run(path).message)
    by_hand = fp.solve(problem, out=screened, resume=True)
    fp.solve(problem, out="run", resume=True, starts=8)
    assert fp.load_run(screened).history == by_hand.history
