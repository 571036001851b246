"""How many threads a computation may use."""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import numpy as np
from threadpoolctl import ThreadpoolController

_limit: ContextVar[int | None] = ContextVar("thread limit", default=None)


def _may_have_inherited_threads() -> bool:
    """Whether this is a child of `multiprocessing` in which Numba's threads began before this import."""
    numba, multiprocessing = sys.modules.get("numba"), sys.modules.get("multiprocessing")
    try:
        return bool(
            numba and multiprocessing and multiprocessing.parent_process() and numba.threading_layer()
        )
    except ValueError:  # they have not begun
        return False


# GNU OpenMP hangs or ends a forked child that enters a parallel loop, if any library in the parent did.
_forked = _may_have_inherited_threads()


@functools.cache
def _cores() -> int:
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted):
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """All the cores that this process may use, or NUMBA_NUM_THREADS, or this worker's share.

    A forked child has one.
    """
    return 1 if _forked else min(_cores(), _limit.get() or _cores())


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


class _SerialBlas:
    """Holds BLAS to one thread while any computation runs.

    Its threads would compete with the kernels', and would make sums depend on the number of cores.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._held.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._held.close()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


_serial_blas = _SerialBlas()


def _after_fork() -> None:
    global _forked
    _forked = True
    _serial_blas.renew_lock()  # the thread that held it does not exist in the child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def computing() -> Iterator[None]:
    """The surroundings of all numerical work. Overflow is found by looking at results, not by warnings."""
    with _serial_blas, np.errstate(all="ignore"):
        yield
