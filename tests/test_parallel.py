"""Sweeps and starts, on local processes and on a Dask cluster."""

import json
import os
import subprocess
import sys
import time

import pytest
from problems import steered

import fpsolver as fp
from fpsolver.api.progress import Bar
from fpsolver.api.searching import Task
from fpsolver.threads import thread_count

VARY = {"alpha": [0.5, 1, 2], "shift": [0, 1]}


@pytest.fixture(scope="module")
def serial():
    return fp.sweep(steered(), VARY, workers=1)


def test_results_do_not_depend_on_the_workers(serial):
    assert fp.sweep(steered(), VARY, workers=2).cases == serial.cases
    assert serial.cases[3].cost == fp.solve(steered(shift=1)).cost and len(repr(serial).split("\n")) == 7


def test_workers_share_the_cores_and_a_dead_one_loses_only_its_case():
    def job(case):
        return os._exit(1) if case == 1 else 1 / 0 if case == 2 else thread_count()

    found = dict(fp.parallel_map(job, range(5), workers=2))
    assert isinstance(found.pop(1), Exception) and isinstance(found.pop(2), ZeroDivisionError)
    assert found == dict.fromkeys((0, 3, 4), max(1, thread_count() // 2))


def test_a_failed_case_keeps_the_others_and_a_rerun_skips_them(tmp_path, monkeypatch):
    with pytest.warns(fp.UnresolvedWarning):
        first = fp.sweep(steered(), {"alpha": [1, "1/0", 2]}, out=tmp_path, workers=1)
    assert [case.status for case in first.cases] == ["converged", "failed", "converged"]
    assert "divides by zero" in (tmp_path / "table.csv").read_text()
    run, solved = Task.run, []
    monkeypatch.setattr(
        Task, "run", lambda task: solved.append(task.problem.parameters["alpha"]) or run(task)
    )
    second = fp.sweep(steered(), {"alpha": [1, 2, 3]}, out=tmp_path, workers=1)
    assert solved == [3] and second.cases[:2] == first.cases[::2]
    with pytest.raises(fp.InputError, match="another problem, start or settings"):
        fp.sweep(steered(), {"alpha": [1]}, out=tmp_path, rtol=1e-3)


def test_starts_that_are_saved_are_not_run_again(tmp_path, monkeypatch):
    first = fp.solve(steered(), starts=3, out=tmp_path, workers=1)
    monkeypatch.setattr(Task, "run", None)
    assert fp.solve(steered(), starts=3, out=tmp_path, resume=True).starts == first.starts


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on the loopback interface, started as the manual shows."""
    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
    processes = [
        subprocess.Popen([*dask, "scheduler", "--port", "0", "--scheduler-file", contact, *local], **quiet)
    ]
    try:
        while not contact.exists() or not contact.read_text().strip().endswith("}"):
            assert processes[0].poll() is None
            time.sleep(0.1)
        address = json.loads(contact.read_text())["address"]
        worker = [*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local]
        processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_table_with_a_worker_stopped_midway(cluster, serial, monkeypatch):
    from distributed import Client

    address, workers = cluster
    with Client(address) as client:
        client.wait_for_workers(2, timeout=60)
    monkeypatch.setattr(Bar, "advance", lambda *_: workers[0].kill())
    assert fp.sweep(steered(), VARY, scheduler=address).cases == serial.cases
    assert workers[0].wait() != 0
