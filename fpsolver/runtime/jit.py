"""How kernels are compiled.

Numba's documented interface is enough to run them. Whatever goes beyond it only saves time, and is left out
if a release of Numba has changed it.
"""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite.binding
import numba
from numba.extending import intrinsic

from fpsolver.runtime.interrupts import interrupts_between_passes


def _if_known(**options: Any) -> dict[str, Any]:
    """Return those of some undocumented options that this release of Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Reordered sums let loops vectorise. NaN and infinity keep their meaning, so faults stay visible.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    **_if_known(_nrt=False),  # Kernels allocate nothing, so they need not count references.
}
# Where the order matters, only multiply-adds may be fused. A stencil's sums, reordered, are one slow chain.
IN_ORDER: dict[str, Any] = {"fastmath": {"contract"}}
_NO_ENTRY_FROM_PYTHON = _if_known(no_cpython_wrapper=True, no_cfunc_wrapper=True)
_cache_works = True

# A child forked while another thread compiles would wait for ever for that thread's lock.
with suppress(ImportError, AttributeError):
    from numba.core.compiler_lock import global_compiler_lock

    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@interrupts_between_passes()
def kernel(function: Callable[..., Any], signature: Any, *, by_name: bool = False, **options: Any) -> Any:
    """Return the function compiled for one signature, from the cache on disk if it is there.

    A kernel that others call only `by_name` is cached without the bitcode for copying it into them.
    """
    global _cache_works
    options = OPTIONS | options
    if not _cache_works:
        return numba.njit(signature, **options)(function)
    try:
        from fpsolver.runtime.kernel_cache import cached_kernel

        return cached_kernel(function, signature, by_name, options)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    compiled = numba.njit(signature, **options)(function)  # A fault of the kernel itself is raised here.
    _cache_works = False
    warnings.warn(
        f"the kernels cannot be cached with Numba {numba.__version__} ({cause}), so each run compiles them; "
        "upgrade fpsolver, or install an earlier Numba",
        stacklevel=1,
    )
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it. Its sums keep their order."""
    return numba.njit(forceinline=True, **_NO_ENTRY_FROM_PYTHON, **OPTIONS | IN_ORDER)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a loop that only kernels call. Without an entry from Python it compiles faster."""
    return numba.njit(**_NO_ENTRY_FROM_PYTHON, **OPTIONS)(function)


def array_maker(function: Callable[..., Any]) -> Any:
    """Compile a function that returns a new view to a kernel, for which Numba must count references."""
    return numba.njit(**_NO_ENTRY_FROM_PYTHON, **OPTIONS | _if_known(_nrt=True))(function)


def has_512_bits() -> bool:
    """Return whether the processor that Numba compiles for has vectors that wide."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    with suppress(RuntimeError):  # LLVM cannot ask every processor.
        features = llvmlite.binding.get_host_cpu_features().flatten() if features is None else features
    return "+avx512f" in (features or "")


@intrinsic
def widest_vectors(_: Any) -> Any:
    """Let the calling function use 512-bit vectors. On Intel processors LLVM would stop at 256."""

    def mark(context: Any, builder: Any, *_: Any) -> None:
        # llvmlite checks attributes against a list that lacks this one.
        with suppress(TypeError, AttributeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), mark
