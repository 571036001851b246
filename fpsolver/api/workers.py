"""Runs independent cases on local processes, or on a Dask cluster."""

import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from fpsolver.errors import InputError, require_count, shown
from fpsolver.threads import at_most_threads, thread_count

Finished = Iterator[tuple[int, Any]]
_CONNECT_SECONDS = 10


def parallel_map(
    function: Callable[[Any], Any],
    cases: Iterable[Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Finished:
    """Yield (index, function(case)) as the cases finish. A case that fails yields its exception instead.

    They run on `workers` local processes (by default one for each core), which share out the cores, or on
    the Dask cluster at the address `scheduler`, each on one thread.
    """
    cases = list(cases)
    if workers is not None:
        require_count("workers", workers, 1, 1024)
    if scheduler is not None and workers is not None:
        raise InputError("workers and scheduler are both given; a cluster has its own workers, so keep one")
    if scheduler is not None and cases:
        return _on_cluster(function, cases, scheduler)
    count = min(workers or thread_count(), len(cases))
    if count <= 1:
        return ((i, _attempt(function, case, thread_count())) for i, case in enumerate(cases))
    return _on_processes(function, cases, count)


def _attempt(function: Callable[[Any], Any], case: Any, threads: int) -> Any:
    try:
        with at_most_threads(threads):
            return function(case)
    except Exception as error:
        return error


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of a terminal. It is for the parent to stop the workers."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_processes(function: Callable[[Any], Any], cases: list[Any], count: int) -> Finished:
    """Each process has a pool to itself, so one that dies takes only its own case with it."""
    import loky

    threads, started = max(1, thread_count() // count), []
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads))
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def start() -> Any:
        started.append(pool := loky.ProcessPoolExecutor(1, initializer=_ignore_interrupts, env=limits))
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
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"scheduler = {shown(scheduler)} has no worker; start one with `dask worker`"
            ) from None
        # Dask would take a list or a dict among the arguments apart, so each case goes inside a closure.
        futures = {
            client.submit(lambda case=case: _attempt(function, case, 1), pure=False): i
            for i, case in enumerate(cases)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                found = future.result()
            except Exception as error:
                found = error
            yield futures.pop(future), found
