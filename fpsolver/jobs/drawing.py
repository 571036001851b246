"""The overview that a run folder holds, drawn by a second process where a command has started one.

Matplotlib takes as long to load as a small problem takes to solve, and a thread would wait for the GIL.
"""

import copy
import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.connection import Connection
from typing import Any

from fpsolver.pde.fields import Fields
from fpsolver.runtime.threads import thread_count

_helper: ContextVar[Connection | None] = ContextVar("the pipe to the process that draws", default=None)


class Overview:
    """The overview of one result. If there is no helper, or it fails, the picture is drawn here."""

    def __init__(self, result: Any) -> None:
        self._result = result
        self._pipe = _helper.get()
        self._begun = False

    @property
    def aside(self) -> bool:
        return self._pipe is not None

    def begin(self, fields: Fields | None) -> None:
        """Let the helper start drawing, on fields that may still lack their cost-to-go."""
        if self._pipe and not self._begun:
            shown = copy.copy(self._result)
            self._begun = True
            shown.fields = fields
            shown._search = None
            shown._law = None
            with suppress(OSError):
                self._pipe.send(shown)

    def png(self) -> bytes:
        if self._pipe:
            self.begin(self._result.fields)
            with suppress(OSError, EOFError):
                return self._pipe.recv_bytes()
        from fpsolver import plots  # Matplotlib is slow to import

        return plots.png(self._result.plot())


def _serve(pipe: Connection, parents_end: Connection) -> None:
    """Draw until the parent closes its end, or dies. The parent meets any fault again, and reports it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parents_end.close()
    with pipe, suppress(Exception):
        from fpsolver import plots

        plots.png(plots.rehearsal())
        while True:
            pipe.send_bytes(plots.png(pipe.recv().plot()))


@contextmanager
def drawing_aside() -> Iterator[None]:
    """Start the helper if a core is free for it, and if a fork is safe: on Linux, before any threads."""
    fresh = threading.active_count() == 1 and not {"numba", "matplotlib"} & sys.modules.keys()
    if sys.platform != "linux" or not fresh or thread_count() == 1:
        yield
        return
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours))
    with theirs, suppress(OSError):  # no process may be had
        process.start()
    token = _helper.set(ours)
    try:
        yield
    finally:
        _helper.reset(token)
        ours.close()
        if process.pid:
            process.kill()
            process.join()
