"""Sweeps and starts, on local processes and on a Dask cluster."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest
from problems import steered
from processes import HANG_SECONDS, environment, output, start

import fpsolver as fp
from fpsolver.batches import cases
from fpsolver.jobs.progress import Bar
from fpsolver.jobs.searching import Task
from fpsolver.runtime.threads import thread_count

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


posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@posix
@pytest.mark.studies
def test_a_child_forked_after_threads_ran_can_compute(tmp_path):
    script = """
        import multiprocessing, warnings
        from concurrent.futures import ProcessPoolExecutor
        import fpsolver as fp

        on = fp.discretise(fp.load("theta", T=0.2), grid=(192, 96))

        def job():
            return on.cost()

        warnings.simplefilter("ignore", DeprecationWarning)
        here = job()
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            print(pool.submit(job).result() == here)
    """
    assert output(start(script, tmp_path, NUMBA_NUM_THREADS=2)) == ["True"]


@posix
def test_a_pool_forked_while_a_thread_holds_the_locks_can_compile_and_map(tmp_path):
    script = f"""
        import multiprocessing, os, threading, warnings
        import numba
        from numba.core.compiler_lock import global_compiler_lock
        import fpsolver as fp
        from fpsolver.runtime import jit, threads
        from fpsolver.compiled import graph

        def hold():
            with threads._serial_blas._lock, graph._adding, global_compiler_lock:
                holding.set()
                forking.wait()

        def job():
            with threads.computing():
                one = jit.kernel(lambda: 1, numba.int64())() * graph.field(1).label[0]
                return one, *dict(fp.parallel_map(abs, [-2, -3], workers=2)).values()

        warnings.simplefilter("ignore", DeprecationWarning)
        holding, forking = threading.Event(), threading.Event()
        os.register_at_fork(before=forking.set)
        threading.Thread(target=hold).start()
        holding.wait()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(*pool.apply_async(job).get({HANG_SECONDS / 2}))
    """
    assert output(start(script, tmp_path)) == ["1", "2", "3"]


@posix
def test_workers_end_with_a_parent_that_is_terminated(tmp_path):
    script = f"""
        import os, time
        import fpsolver as fp

        def job(case):
            os.write(1, b"%d\\n" % os.getpid())
            time.sleep(case)

        list(fp.parallel_map(job, [0, {2 * HANG_SECONDS}], workers=2))
    """
    parent = start(script, tmp_path)
    workers = [int(parent.stdout.readline()) for _ in range(2)]
    parent.terminate()
    try:
        parent.communicate(timeout=HANG_SECONDS)  # the workers hold its pipes open for as long as they live
    except subprocess.TimeoutExpired:
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
        raise
    assert parent.returncode == -signal.SIGTERM


def test_an_error_between_cases_stops_the_workers(monkeypatch):
    finished = ((i, ValueError()) for i in range(2))
    monkeypatch.setattr(cases, "parallel_map", lambda *_, **__: finished)
    monkeypatch.setattr(Bar, "advance", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fp.sweep(steered(), {"alpha": [1, 2]})
    assert list(finished) == []


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on the loopback interface, started as the manual shows."""
    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"cwd": tmp_path, "stderr": subprocess.DEVNULL, "env": environment()}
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
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.studies
def test_a_cluster_gives_the_same_table_with_a_worker_stopped_midway(cluster, serial, monkeypatch, tmp_path):
    from distributed import Client

    address, (_, *workers) = cluster
    with Client(address) as client:
        client.wait_for_workers(2, timeout=60)
    (rows := tmp_path / "rows.csv").write_text("t,pull\n0,0\n9,9\n")
    tabulated = steered().definition | {"tables": {"pull": {"file": rows, "x": "t", "y": "pull"}}}
    problem = fp.Problem(**tabulated | {"observe": {"end": "pull(t)"}})
    rows.unlink()
    (case,) = fp.sweep(problem, {name: values[:1] for name, values in VARY.items()}, scheduler=address).cases
    assert case.observed.end.value == problem.horizon

    monkeypatch.setattr(Bar, "advance", lambda *_: workers[0].kill())
    assert fp.sweep(steered(), VARY, scheduler=address).cases == serial.cases
    assert workers[0].wait() != 0


@posix
@pytest.mark.studies
def test_a_cluster_without_workers_is_given_up_and_the_finished_cases_stay(cluster, tmp_path):
    address, (scheduler, *workers) = cluster
    script = f"""
        import os, signal, threading, time, warnings
        import distributed
        import fpsolver as fp
        from fpsolver.batches import workers

        def run(cases):
            return fp.parallel_map(time.sleep, cases, scheduler={address!r})

        with distributed.Client({address!r}) as client:
            client.wait_for_workers(2)
        workers._NO_WORKER_SECONDS = 0.5
        with warnings.catch_warnings(record=True) as said:
            finished = run([0, {2 * HANG_SECONDS}])
            assert next(finished) == (0, None)
            for worker in {[worker.pid for worker in workers]}:
                os.kill(worker, signal.SIGKILL)
            ((index, error),) = finished
        assert "1 of 2 cases to go; waiting up to 0.5 s" in str(said[-1].message), said
        assert index == 1 and isinstance(error, fp.InputError) and "had no worker for 0.5 s" in str(error)

        warnings.simplefilter("ignore")
        try:
            next(run([0]))
        except fp.InputError as error:
            print("has no worker; start one" in str(error))

        workers._NO_WORKER_SECONDS, workers._CONNECT_SECONDS = {HANG_SECONDS}, 2
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda *_: os.kill({scheduler.pid}, signal.SIGKILL)
        print("was lost" in str(dict(run([0]))[0]))
    """
    process = start(script, tmp_path)
    try:
        printed, errors = process.communicate(timeout=HANG_SECONDS)
    finally:
        process.kill()
    assert printed.split() == ["True", "True"], errors
