"""Digests of all that the machine code of a kernel depends on.

Numba builds the globals of a function into its code, so they are followed from function to function.
Bytecode counts beside the source file, because a file can change after it was imported.
"""

import enum
import functools
import hashlib
import pickle
import sys
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.typing.templates import Signature, builtin_registry
from numba.extending import is_jitted

# What comes from these is known by its name and their version, and likewise for Python's own.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", "sympy"}
# Those of Numba's environment variables that change the code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_PLAIN = (str, int, float, complex, bytes, type(None))
_sealed: dict[Any, str] = {}


class Unrepeatable(Exception):
    """A value that another process could not recognise, such as an address."""


def fingerprint(*values: Any) -> str:
    """Return a digest that is the same in every process. A function counts for all that it reaches."""
    _describe(values, {}, words := list[str]())
    return hashlib.sha256("\0".join(words).encode()).hexdigest()


def seal(dispatcher: Any) -> None:
    """Describe a kernel that is never compiled again just once, however many others call it."""
    _sealed[dispatcher] = fingerprint(dispatcher)


def toolchain(codegen: Any) -> tuple[Any, ...]:
    """Return the compiler, its settings and the processor that it compiles for."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return versions, [repr(getattr(numba.config, name, None)) for name in _SETTINGS], codegen.magic_tuple()


def enclosed(function: FunctionType) -> list[Any]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise Unrepeatable(function) from None


@functools.cache
def file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""


def _describe(value: Any, seen: dict[int, int], words: list[str]) -> None:
    """Add a value to the words. `seen` numbers the functions met so far, which may refer to each other."""
    words.append(type(value).__name__)
    if isinstance(value, _PLAIN):
        words.append(repr(value))
    elif isinstance(value, FunctionType) and id(value) in seen:
        words.append(str(seen[id(value)]))
    else:
        if isinstance(value, FunctionType):
            seen[id(value)] = len(seen)
        words.append(str(len(parts := _parts(value))))
        for part in parts:
            _describe(part, seen, words)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [type(value), *value] if hasattr(value, "_fields") else list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, np.ndarray | np.generic):
        return [str(value.dtype), value.shape, value.strides, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, CodeType):
        shape = (value.co_argcount, value.co_varnames, value.co_freevars, value.co_exceptiontable)
        return [value.co_code, value.co_consts, value.co_names, shape]
    if isinstance(value, numba.types.Type):
        return [_type_digest(value)]
    if isinstance(value, Signature):  # its pickle holds the numbers that this process gave to the types
        return [value.return_type, value.args]
    if is_jitted(value):
        return [_sealed[value]] if value in _sealed else [value.py_func, value.targetoptions, value.locals]
    if isinstance(value, ModuleType):
        return [value.__name__, _library_version(value.__name__)]
    if callable(value) and (version := _library_version(getattr(value, "__module__", None))) is not None:
        if hasattr(value, "__name__"):
            return [value.__module__, value.__name__, version]
    elif isinstance(value, FunctionType):
        return _function_parts(value)
    elif isinstance(value, type):
        return _class_parts(value)
    elif hasattr(value, "__wrapped__"):  # an intrinsic
        return [value.__wrapped__]
    try:
        return [type(value), pickle.dumps(value)]
    except Exception:
        raise Unrepeatable(value) from None


def _library_version(module: str | None) -> str | None:
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:
        return sys.version
    return str(getattr(sys.modules.get(package), "__version__", "")) if package in _LIBRARIES else None


@functools.cache
def _type_digest(kind: Any) -> str:
    """Return a digest of a type. The name of a named tuple's type would leave out its fields' names."""
    if " at 0x" in kind.name:
        raise Unrepeatable(kind)
    return fingerprint(
        kind.name, *(getattr(kind, name, None) for name in ("instance_class", "types", "dtype"))
    )


def _class_parts(kind: type) -> list[Any]:
    source = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    members = [(member.name, member.value) for member in kind] if issubclass(kind, enum.Enum) else []
    fields = [getattr(kind, name, None) for name in ("_fields", "_field_defaults")]
    return [kind.__module__, kind.__qualname__, file_digest(source), members, fields]


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    cells = enclosed(function)
    names = sorted(_names(code))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    return [
        (function.__module__, function.__qualname__, file_digest(code.co_filename), code),
        (function.__defaults__, function.__kwdefaults__, cells, used),
        _attributes([*cells, *used.values()], names),
        _overloads(function),
    ]


def _names(code: CodeType) -> set[str]:
    """Return the names of globals and of attributes that some code uses, in nested functions too."""
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _attributes(values: list[Any], names: list[str]) -> dict[str, Any]:
    """Return what the names can reach through the modules among the values, as in `loops.add`."""
    reached: dict[str, Any] = {}
    while values:
        module = values.pop()
        if isinstance(module, ModuleType) and _library_version(module.__name__) is None:
            for name in filter(vars(module).__contains__, names):
                if (path := f"{module.__name__}.{name}") not in reached:
                    reached[path] = vars(module)[name]
                    values.append(reached[path])
    return reached


def _overloads(function: FunctionType) -> list[Any]:
    """Return the implementations that `numba.extending.overload` has given to a plain function."""
    kinds = [kind for registered, kind in builtin_registry.globals if registered is function]
    templates = (template for kind in kinds for template in getattr(kind, "templates", ()))
    return [(t._overload_func, t._jit_options) for t in templates if hasattr(t, "_overload_func")]
