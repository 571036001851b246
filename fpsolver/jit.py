"""How kernels are compiled."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typeinfer import register_dispatcher
from numba.extending import intrinsic, is_jitted

from fpsolver.fingerprints import Unrepeatable, seal
from fpsolver.interrupts import interrupts_between_passes
from fpsolver.kernel_cache import attach_cache

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, so faults stay visible.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references
}
# Where the order matters, only multiply-adds may be fused. A stencil's sums, reordered, are one slow chain.
IN_ORDER: dict[str, Any] = {"fastmath": {"contract"}}

# A child forked while another thread compiles would wait for ever for that thread's lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _SelfContained(Compiler):
    """Makes a kernel call its own copies of its callees.

    Otherwise the copy that was loaded first serves all. Each is optimised apart and may order its sums
    differently, so the run that compiles would differ in the last bits from those that read the cache.
    """

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_and_hide() -> None:
            optimise()
            for callee in library.get_defined_functions():
                if callee.linkage.name in ("linkonce_odr", "weak_odr"):
                    callee.linkage = "internal"

        library._optimize_final_module = optimise_and_hide
        return super().compile_extra(function)


def kernel(function: Callable[..., Any], *signatures: Any, by_name: bool = False, **options: Any) -> Any:
    """Compile on first use, or at once for the given signatures and no others, and cache on disk."""
    dispatcher = numba.njit(pipeline_class=_SelfContained, **OPTIONS | options)(function)
    if not is_jitted(dispatcher):  # NUMBA_DISABLE_JIT
        return dispatcher
    attach_cache(dispatcher, by_name)
    dispatcher.compile = interrupts_between_passes()(dispatcher.compile)
    if signatures:
        with suppress(Unrepeatable):
            seal(dispatcher)
        with register_dispatcher(dispatcher):  # lets it call itself before it has its name
            for given in signatures:
                for signature in given if isinstance(given, list) else [given]:
                    dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """A small function that the compiler folds into the kernels that call it. Its sums keep their order."""
    options = OPTIONS | IN_ORDER
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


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
