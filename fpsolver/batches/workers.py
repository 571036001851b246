"""Runs independent cases on local processes, or on a Dask cluster."""

import multiprocessing
import os
import queue
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from fpsolver.errors import InputError, require_count, shown
from fpsolver.runtime.threads import at_most_threads, thread_count

Finished = Generator[tuple[int, Any], None, None]
# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10
# Time for a worker to start, or for Dask to restart one.
_NO_WORKER_SECONDS = 60
# Between two looks at the parent or the cluster: prompt to a person, and no load.
_POLL_SECONDS = 0.25


def parallel_map(
    function: Callable[[Any], Any],
    cases: Iterable[Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Finished:
    """Yield (index, function(case)) as the cases finish. A case that fails yields its exception instead.

    They run on `workers` local processes (by default one for each core), which share out the cores, or on
    the Dask cluster at the address `scheduler`, each on one thread. If the cluster is left with no worker
    for a minute, the unfinished cases fail.
    """
    cases = list(cases)
    if workers is not None:
        require_count("workers", workers, 1, 1024)
    if scheduler is not None and workers is not None:
        raise InputError("workers and scheduler are both given; a cluster has its own workers, so keep one")
    if scheduler is not None and cases:
        return _on_cluster(function, cases, scheduler)
    count = min(workers or thread_count(), len(cases))
    # A daemon, such as a worker of multiprocessing.Pool, may start no processes.
    if count <= 1 or multiprocessing.current_process().daemon:
        return ((i, _attempt(function, case, thread_count())) for i, case in enumerate(cases))
    return _on_processes(function, cases, count)


def _attempt(function: Callable[[Any], Any], case: Any, threads: int) -> Any:
    try:
        with at_most_threads(threads):
            return function(case)
    except Exception as error:
        return error


def _follow_parent(parent: int) -> None:
    """Ctrl-C reaches every process of a terminal, but it is for the parent to stop the workers.

    A parent that is killed cannot, and loky's workers would wait for it for ever, so they watch it.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps the id of its parent
        threading.Thread(target=watch, daemon=True).start()


def _on_processes(function: Callable[[Any], Any], cases: list[Any], count: int) -> Finished:
    """Yield outcomes from local processes. Each has a pool to itself, so a death loses only one case."""
    import loky

    threads = max(1, thread_count() // count)
    started = []
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads))
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def start() -> Any:
        pool = loky.ProcessPoolExecutor(1, initializer=_follow_parent, initargs=(os.getpid(),), env=limits)
        started.append(pool)
        return pool

    def run(case: Any) -> Any:
        pool = idle.get()
        try:
            return pool.submit(_attempt, function, case, threads).result()
        except Exception as error:
            pool = start()
            return error
        finally:
            idle.put(pool)

    for _ in range(count):
        idle.put(start())
    waiters = ThreadPoolExecutor(count)
    try:
        futures = {waiters.submit(run, case): i for i, case in enumerate(cases)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)
        for pool in started:
            pool.shutdown(kill_workers=idle.qsize() != count)


def _on_cluster(function: Callable[[Any], Any], cases: list[Any], scheduler: str) -> Finished:
    """Dask hands the cases of a lost worker to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError('scheduler needs Dask; install it with: pip install "dask[distributed]"') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler = {shown(scheduler)} cannot be reached ({error}); start it with `dask scheduler`"
        ) from None
    with client:
        # Dask would take a list or a dict among the arguments apart, so each case goes inside a closure.
        futures = {
            client.submit(lambda case=case: _attempt(function, case, 1), pure=False): i
            for i, case in enumerate(cases)
        }
        completed = distributed.as_completed(futures, loop=client.loop)
        arrived: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

        # Even a finished future blocks if its worker has gone with the result, so a thread fetches them.
        def fetch() -> None:
            for future in completed:
                arrived.put((futures.pop(future), _outcome(future, scheduler)))

        threading.Thread(target=fetch, daemon=True).start()
        try:
            yield from _while_staffed(client, arrived, len(cases), scheduler)
        finally:
            completed.clear()


def _outcome(future: Any, scheduler: str) -> Any:
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, CancelledError) or future.client.status != "running":
            return InputError(
                f"scheduler = {shown(scheduler)} was lost before this case finished; "
                "start it with `dask scheduler`, and run the unfinished cases again"
            )
        return error


def _has_workers(client: Any) -> bool:
    with suppress(Exception):  # a scheduler that does not answer has none to offer
        return bool(client.nthreads(callback_timeout=_CONNECT_SECONDS))
    return False


def _while_staffed(
    client: Any, arrived: queue.SimpleQueue[tuple[int, Any]], count: int, scheduler: str
) -> Finished:
    """Yield the outcomes as they arrive, while there are workers. Dask itself would wait for ever."""
    unfinished = set(range(count))
    ever_staffed = _has_workers(client)
    deadline: float | None = None
    while unfinished:
        try:
            index, outcome = arrived.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            if _has_workers(client):
                ever_staffed = True
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + _NO_WORKER_SECONDS
                warnings.warn(
                    f"scheduler = {shown(scheduler)} has no worker, with {len(unfinished)} of {count} cases "
                    f"to go; waiting up to {_NO_WORKER_SECONDS} s for one to be started with `dask worker`",
                    stacklevel=1,
                )
            elif time.monotonic() > deadline:
                break
        else:
            unfinished.remove(index)
            ever_staffed = True
            deadline = None
            yield index, outcome
    if not ever_staffed:
        raise InputError(f"scheduler = {shown(scheduler)} has no worker; start one with `dask worker`")
    reason = (
        f"scheduler = {shown(scheduler)} had no worker for {_NO_WORKER_SECONDS} s; "
        "start one with `dask worker`, and run the unfinished cases again"
    )
    for index in sorted(unfinished):
        yield index, InputError(reason)
