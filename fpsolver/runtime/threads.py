"""How many threads a computation may use."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

_limit: ContextVar[int | None] = ContextVar("thread limit", default=None)
_forked = False


@functools.cache
def usable_cores() -> int:
    """Return NUMBA_NUM_THREADS, or else the number of cores that this process may run on."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted):
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """Return the usable cores, or this worker's share of them. A forked child has lost its helper threads."""
    return 1 if _forked else min(usable_cores(), _limit.get() or usable_cores())


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def fork_safe_lock() -> AbstractContextManager[object]:
    """Return a lock that a fork waits for, since a thread that held it would not exist in the child."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


class _SerialBlas:
    """Holds BLAS to one thread while any computation runs.

    Its threads would compete with the kernels', and would make sums depend on the number of cores. Some
    builds have a limit for each calling thread, so each sets it. Others have one for the process, so what the
    first caller found is put back by the last.
    """

    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._users = 0
        self._first = ExitStack()
        self._per_thread = False

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)

        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """From threadpoolctl 3.8 on, a thread that has set a limit keeps others from it until it lets go."""
        with self._lock:
            try:
                yield
            finally:
                getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()

    @contextmanager
    def held(self) -> Iterator[None]:
        own = ExitStack()
        with self._turn():
            if first := not self._users:
                self._per_thread = False
            elif all(library["num_threads"] > 1 for library in self._controller.info()):
                self._per_thread = True  # The limit that another thread holds has not reached this one.
            limit = self._controller.limit(limits=1)
            (self._first if first else own).callback(limit.restore_original_limits)
            self._users += 1
        try:
            yield
        finally:
            with self._turn():
                self._users -= 1
                own.close()
                if not self._users or (first and self._per_thread):
                    self._first.close()


_serial_blas = _SerialBlas()


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def computing() -> Iterator[None]:
    """Surround any numerical work. Overflow is found by looking at results, and not by warnings."""
    with _serial_blas.held(), np.errstate(all="ignore"):
        yield
