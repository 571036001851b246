"""Holds Ctrl-C back until the compiler is between two passes, by Numba's event interface.

Raised at once, it would mostly land in a callback from LLVM, which drops it and goes on without the
machine code that the callback was to carry.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _HeldInterrupt(event.Listener):
    """A signal handler that passes the signal on when the next compiler pass starts."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self._handler = handler
        self._pending: list[tuple[Any, ...]] = []

    def __call__(self, *arguments: Any) -> None:
        self._pending = [arguments]

    def deliver(self) -> None:
        if self._pending and threading.current_thread() is threading.main_thread():
            self._handler(*self._pending.pop())

    def on_start(self, _: Any) -> None:
        self.deliver()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def interrupts_between_passes() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or not callable(handler) or isinstance(handler, _HeldInterrupt):
        yield
        return
    held = _HeldInterrupt(handler)
    signal.signal(signal.SIGINT, held)
    try:
        with event.install_listener("numba:run_pass", held):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        held.deliver()
