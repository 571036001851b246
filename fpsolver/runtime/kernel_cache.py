"""Keeps compiled kernels on disk, in place of Numba's own cache.

Numba's looks at one source file only, trusts what it reads, and keeps an index that two processes can
set against its data. Here each entry is one file: a checksum, and then the kernel.

Numba has no public interface for this. Only `jit.kernel` imports the module, and can do without it.
"""

import hashlib
import itertools
import os
import pickle
import re
import secrets
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import serialize
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from fpsolver.runtime.fingerprints import Unrepeatable, enclosed, file_digest, fingerprint, seal, toolchain

# Long enough for another environment or machine that shares the folder to come back for its entries.
_KEPT_UNUSED_SECONDS = 30 * 24 * 3600
# 64 bits of each digest tell entries apart, and keep paths within the limit of Windows.
_NAME_DIGITS = 16
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_COMPILING_FILES = ("jit.py", "kernel_cache.py", "fingerprints.py")


def cached_kernel(
    function: Callable[..., Any], signature: Any, by_name: bool, options: dict[str, Any]
) -> Any:
    """Return a dispatcher for this signature and no other, loaded from its entry or compiled and saved."""
    dispatcher = numba.njit(pipeline_class=_SelfContained, **options)(function)
    with suppress(RuntimeError):  # The function has no source file, or there is no folder to write to.
        dispatcher._cache = KernelCache(dispatcher, by_name)
    with suppress(Unrepeatable):
        seal(dispatcher)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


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


class KernelCache(NullCache):
    """Entries are named FUNCTION-VARIANT-CONTENT.nbc, and lie where Numba would put its own.

    Variants (signatures, options, toolchains) live side by side. New content replaces the old. A kernel that
    others only call `by_name` is kept without the bitcode for copying it, which is slow to read.
    """

    def __init__(self, dispatcher: Any, by_name: bool) -> None:
        self._dispatcher = dispatcher
        self._by_name = by_name
        self._format = CompileResultCacheImpl(dispatcher.py_func)
        self._missed: dict[Any, Path] = {}

    @property
    def cache_path(self) -> str:
        return str(self._format.locator.get_cache_path())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own cache also imports all that its compiler knows, which loaded code has no use for.
        rtsys.initialize(context)
        with suppress(Unrepeatable):
            path = self._path(signature, context.codegen())
            if (payload := _read(path)) is not None:
                return self._format.rebuild(context, pickle.loads(payload))
            self._missed[signature] = path
        _renumber_symbols()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._missed.pop(signature, None)
        if path and self._format.check_cachable(compiled):
            (name, kind, (code, bitcode)), *rest = self._format.reduce(compiled)
            library = name, kind, (code, _names_alone(bitcode) if self._by_name else bitcode)
            payload = serialize.dumps((library, *rest))
            with suppress(OSError):  # a full disk costs only the time to compile again
                path.parent.mkdir(parents=True, exist_ok=True)
                _prune(path)
                _write(path, payload)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function, options = self._dispatcher.py_func, self._dispatcher.targetoptions
        types = (*signature.args, signature.return_type)
        variant = fingerprint(
            toolchain(codegen), list(map(str, types)), options, enclosed(function), self._by_name
        )
        compiler = [file_digest(str(Path(__file__).with_name(name))) for name in _COMPILING_FILES]
        content = fingerprint(self._dispatcher, types, compiler)
        name = re.sub(r"[^\w.]", "", f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}")
        return Path(self.cache_path, f"{name}-{variant[:_NAME_DIGITS]}-{content[:_NAME_DIGITS]}.nbc")


def _names_alone(bitcode: bytes) -> bytes:
    """Return a module that defines the same public symbols, from which Numba learns what the machine code
    holds."""
    whole = llvm.parse_bitcode(bitcode)
    names = ir.Module()
    for symbol in (*whole.functions, *whole.global_variables):
        if not symbol.is_declaration and symbol.linkage.name not in ("internal", "private"):
            ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
    return bytes(llvm.parse_assembly(str(names)).as_bitcode())


def _renumber_symbols() -> None:
    """Numba tells functions of one name apart by a count that starts at 1 in every process.

    Two closures cached by different processes could so share a symbol, and one run in place of the other.
    """
    FunctionIdentity._unique_ids = itertools.count(next(FunctionIdentity._unique_ids) + secrets.randbits(64))


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a checksum that covers the name, so that a whole entry in the wrong place is damaged too."""
    return hashlib.sha256(os.fsencode(path.name) + payload).digest()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum = data[:_CHECKSUM_BYTES]
    payload = data[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        return None
    with suppress(OSError):
        os.utime(path)  # marks it as in use
    return payload


def _write(path: Path, payload: bytes) -> None:
    partial = path.with_name(f"{uuid.uuid4().hex}.partial.nbc")
    try:
        partial.write_bytes(_checksum(path, payload) + payload)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _prune(new: Path) -> None:
    """Remove what the new entry supersedes, and what has long been unused."""
    variant = new.name.rpartition("-")[0]
    oldest = time.time() - _KEPT_UNUSED_SECONDS
    for path in new.parent.glob("*.nbc"):
        with suppress(OSError):
            if path != new and (path.name.startswith(variant) or path.stat().st_mtime < oldest):
                path.unlink()
