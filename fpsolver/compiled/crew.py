"""Shares the loops of a kernel among threads, and never waits for one that has not begun.

The calling thread offers a share to each helper, does its own, and takes back those that are still on offer.
Numba's `prange` waits for every thread at each loop, which is ruinous where other work competes for the
cores, and on some of its threading layers it admits only one caller at a time.
"""

import ctypes
import functools
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fpsolver.arrays import LANES, aligned_zeros
from fpsolver.compiled.linking import IndexTable, IndexVector, Vector, declared
from fpsolver.runtime.jit import array_maker, helper
from fpsolver.runtime.threads import usable_cores

# The states of a share.
_FREE, _OFFERED, _TAKEN, _DISMISSED = range(4)
# Processors fetch cache lines in pairs, so this many numbers keep one thread's writes from another's.
_APART = 2 * LANES
# A thread that waits looks so many times, for some microseconds, before it yields its core between looks.
_LOOKS = 30_000
# A caller that has its core for less than this share of the time competes for it, and helpers add to that.
# It then works alone for so many times the shortfall: on a core that is shared by two, five times in six.
_UNDISTURBED_SHARE, _ALONE_PER_SHORTFALL = 0.75, 20
_YIELD = "fpsolver.yield_core"

if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
llvmlite.binding.add_symbol(_YIELD, ctypes.cast(_system_yield, ctypes.c_void_p).value)


class Crew(NamedTuple):
    """`states` has a row for each share, the first being the caller's. The caller describes the work that it
    offers in `words` and `numbers`."""

    states: IndexTable
    words: IndexVector
    numbers: Vector


def _crew(size: int) -> Crew:
    rows = aligned_zeros(size + 2, _APART)
    return Crew(rows[2:].view(np.int64), rows[0].view(np.int64), rows[1])


ALONE = _crew(1)
_alone_until = 0.0


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    """Return the threads that all callers have in common, so that they never outnumber the cores."""
    return ThreadPoolExecutor(max(usable_cores() - 1, 1), "fpsolver")


@contextmanager
def mustered(size: int, assist: Callable[[Crew, int], None]) -> Iterator[Crew]:
    """Yield a crew of up to `size` threads, the caller included. Each helper runs `assist(crew, share)`."""
    global _alone_until
    began = time.perf_counter()
    used = time.thread_time()
    if began < _alone_until:
        yield ALONE
        return
    crew = _crew(size)
    called = list[Future[None]]()
    try:
        with suppress(RuntimeError):  # No thread starts at a limit of the system, or once Python is ending.
            called += (_helpers().submit(assist, crew, share) for share in range(1, size))
        yield crew
    finally:
        crew.states[:, 0] = _DISMISSED
        for future in called:
            future.cancel()
    now = time.perf_counter()
    shortfall = _UNDISTURBED_SHARE * (now - began) - (time.thread_time() - used)
    _alone_until = now + _ALONE_PER_SHORTFALL * shortfall


def _word(context: Any, builder: Any, address: Any) -> Any:
    """Numba knows whether its LLVM takes typed pointers or opaque ones."""
    return builder.inttoptr(address, context.get_value_type(numba.types.CPointer(numba.int64)))


@intrinsic
def _read(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word(context, builder, arguments[0]), "acquire", 8, typ=ir.IntType(64))

    return numba.int64(numba.uintp), emit


@intrinsic
def _change(_: Any, address: Any, old: Any, new: Any) -> Any:
    """Replace `old` by `new` in one step, and return whether it was there."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        outcome = builder.cmpxchg(_word(context, builder, arguments[0]), *arguments[1:], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return numba.boolean(numba.uintp, numba.int64, numba.int64), emit


@intrinsic
def _yield_core(_: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return builder.call(declared(builder.module, ir.FunctionType(ir.IntType(32), []), _YIELD), [])

    return numba.int32(), emit


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(numba.int64), emit


@helper
def post_vector(words: IndexVector, place: int, vector: Vector) -> None:
    """Write where a vector lies into two of the words, from `place` on."""
    words[place] = vector.ctypes.data
    words[place + 1] = len(vector)


@array_maker
def posted_vector(words: IndexVector, place: int) -> Vector:
    return numba.carray(_pointer(words[place]), words[place + 1])


@helper
def share_of(crew: Crew, share: int, blocks: int) -> tuple[int, int]:
    """Return the first block of a share and its last + 1. Blocks stay whole, so threads change no result."""
    length = -(-blocks // len(crew.states))
    return share * length, (share + 1) * length


@helper
def offer(crew: Crew) -> None:
    for share in range(1, len(crew.states)):
        _change(crew.states[share].ctypes.data, _FREE, _OFFERED)


@helper
def falls_to_caller(crew: Crew, share: int) -> bool:
    """Return whether the caller must do a share itself. If so, it is no longer on offer."""
    return share == 0 or _change(crew.states[share].ctypes.data, _OFFERED, _FREE)


@helper
def _wait_while(state: int, value: int) -> None:
    looks = 0
    while _read(state) == value:
        looks += 1
        if looks > _LOOKS:
            _yield_core()


@helper
def await_shares(crew: Crew) -> None:
    for share in range(1, len(crew.states)):
        _wait_while(crew.states[share].ctypes.data, _TAKEN)


@helper
def take_next(crew: Crew, share: int) -> bool:
    """Hand in a helper's last share and wait for its next. Return False once it is dismissed."""
    state = crew.states[share].ctypes.data
    _change(state, _TAKEN, _FREE)
    while _read(state) != _DISMISSED:
        _wait_while(state, _FREE)
        if _change(state, _OFFERED, _TAKEN):
            return True
    return False
