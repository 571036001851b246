"""The command, in this process where that will do and else as a process of its own."""

import json
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from problems import STEERED
from processes import environment

import fpsolver as fp
from fpsolver.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(STEERED)


@pytest.fixture
def run(capsys):
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_solve_writes_a_run_and_standard_output_is_the_report_alone(run):
    status, out, err = run("solve p.toml --json --set alpha=1/2")
    report = json.loads(out)
    assert status == 0 and "iterate 1" in err and report["parameters"]["alpha"] == 0.5
    assert {"problem.toml", "control.csv", "fields.npz", "overview.png"} < {
        p.name for p in Path("p-run").iterdir()
    }
    assert json.loads(Path("p-run/report.json").read_text()).items() >= report.items()
    again = json.loads(run("evaluate p-run/problem.toml --control p-run/control.csv --json")[1])
    assert again["cost"] == report["cost"]


def test_a_second_solve_takes_a_new_folder_and_resume_the_latest(run):
    run("solve p.toml --iterations 0")
    assert "saved in p-run-2" in run("solve p.toml --iterations 1")[1]
    assert run("solve p.toml --iterations 1 --resume --quiet")[::2] == (0, "")
    assert [len(fp.load_run(name).history) for name in ("p-run", "p-run-2")] == [1, 3]
    assert "p-run/history.png" in run("plot p-run --no-animation")[1]


@pytest.mark.filterwarnings("always::fpsolver.errors.UnresolvedWarning")
def test_an_unresolved_run_exits_3_and_is_still_written(run):
    status, out, err = run("evaluate theta --grid 16x16 --json --out run")
    assert status == 3 and json.loads(out)["status"] == fp.load_run("run").status == "unresolved"
    assert "give more points" in err


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_repeated_flag_drops_nothing_in_silence(run):
    _, out, err = run("evaluate p.toml --json --quiet --rtol 0.1 --rtol 0.01 --times 0,1 --times 0,25;0,5")
    assert json.loads(out)["settings"].items() >= {"rtol": 0.01, "times": [0, 0.25, 0.5, 1]}.items()
    assert err == "fpsolver: warning: --rtol is given more than once, and only 0.01 counts\n"
    assert "--out is given more" in run("evaluate p.toml --out a --out b")[2]


def test_crosscheck_shows_both_answers(run):
    status, out, _ = run("crosscheck p.toml --paths 1e4")
    assert status == 0 and "standard error" in out and "10,000" in out


def test_an_example_can_be_printed_and_loaded(run):
    assert run("examples")[1].count("\n") == len(fp.examples()) >= 6
    Path("mine.toml").write_text(run("examples theta")[1])
    assert fp.load("mine.toml").definition == fp.load("theta").definition


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate thetta", "did you mean 'theta'"),
        ("evaluate p.toml --set alhpa=1", "did you mean 'alpha'"),
        ("evaluate p.toml --set alpha", "write it like"),
        ("evaluate p.toml --set alpha=1e999", "parameters.alpha"),
        ("evaluate p.toml --rtol -1", "rtol = -1"),
        ("evaluate p.toml --rtol nan", "rtol = nan"),
        ("evaluate p.toml --grid 20x20", "does not fit"),
        ("evaluate theta --grid 100000x100000", "max_memory"),
        ("evaluate p.toml --control none.csv", "none.csv: cannot be read"),
        ("crosscheck p.toml --paths many", "whole number"),
        ("solve p.toml --resume", "holds no saved run"),
        ("solve p.toml --out p.toml/run", "not a folder"),
        ("sweep p.toml --vary beta=1,2", "no such parameter"),
        ("sweep p.toml --vary alpha=1,2 --vary alpha=3", "'alpha' twice"),
        ("sweep p.toml --vary alpha=1,2 --set alpha=3", "both --set and --vary"),
        ("evaluate p.toml --set alpha=1 --set alpha=3", "'alpha' twice"),
        ("evaluate p.toml --times soon", "times = 'soon'"),
        ("plot .", "holds no saved run"),
        ("examples nope", "choose from"),
        ("solv theta", "invalid choice"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, line, words):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err


@pytest.mark.parametrize(
    ("line", "unwanted"), [("--help", "numpy"), ("evaluate theta --grid 1000000x9999", "numba")]
)
def test_help_and_refusals_do_not_wait_for_heavy_imports(line, unwanted):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fpsolver", *line.split()],
        capture_output=True,
        text=True,
        env=environment(),
    )
    assert "fpsolver.cli" in done.stderr and unwanted not in done.stderr


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_process_leaves_a_run_to_resume(stop, status):
    command = [sys.executable, "-m", "fpsolver", "solve", "theta", "--out", "run"]
    default_interrupt = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=environment(), preexec_fn=default_interrupt
    ) as process:
        next(line for line in process.stderr if line.startswith("iterate 1"))
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read() and process.wait() == status
    done = len(fp.load_run("run").history)
    assert (
        done >= 2 and len(fp.solve("theta", out="run", resume=True, iterations=0, rtol=1e-2).history) == done
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a helper forked")
@pytest.mark.parametrize("killed", [False, True])
def test_a_second_process_draws_the_overview_and_is_not_missed_if_it_dies(killed):
    script = f"""
        import multiprocessing, sys
        import fpsolver as fp
        from fpsolver.jobs import drawing

        drawing.thread_count = lambda: 2
        with drawing.drawing_aside():
            (helper,) = multiprocessing.active_children()
            {killed} and helper.kill()
            fp.solve("p.toml", out="run")
        print("matplotlib" in sys.modules, multiprocessing.active_children())
    """
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, env=environment()
    )
    assert (done.stdout, done.stderr) == (f"{killed} []\n", "")
    assert Path("run/overview.png").read_bytes() == fp.load_run("run").plot()._repr_png_()
