"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, so faults stay visible.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references
}


def kernel(function: Callable[..., Any], *signatures: Any, **options: Any) -> Any:
    """Compile on first use and cache on disk; where no folder is writable, do without the cache."""
    try:
        return numba.njit(*signatures, cache=True, **OPTIONS | options)(function)
    except RuntimeError:
        return numba.njit(*signatures, **OPTIONS | options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A small function that the compiler folds into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """A loop that only kernels call. Without an entry from Python it compiles faster."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


@intrinsic
def widest_vectors(_: Any) -> Any:
    """Lets the calling function use 512-bit vectors. On Intel processors LLVM would stop at 256."""

    def mark(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite checks attributes against a list that lacks this one.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), mark
