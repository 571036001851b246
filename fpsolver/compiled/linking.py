"""Kernels that call each other by name, as the functions of a C library do.

Numba otherwise copies a callee into each caller and optimises it again there, once for every level of calls.
"""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Annotated, Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.extending import overload

from fpsolver.arrays import Array, Indices
from fpsolver.runtime.jit import OPTIONS, kernel

# Each type is known by a sample, from which Numba's public `typeof` makes its own.
Vector = Annotated[Array, lambda: np.empty(2)]
Table = Annotated[Array, lambda: np.empty((2, 2))]
Stack = Annotated[Array, lambda: np.empty((2, 2, 2))]
IndexVector = Annotated[Indices, lambda: np.empty(2, np.int64)]
IndexTable = Annotated[Indices, lambda: np.empty((2, 2), np.int64)]
_SCALARS = {int: np.int64(0), float: 0.0, bool: False, None: None}


def _sample(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]()
    if typing.get_origin(hint) is tuple:
        return tuple(map(_sample, typing.get_args(hint)))
    return hint(*map(_sample, hint.__annotations__.values()))


def declared(module: Any, prototype: Any, name: str) -> Any:
    """Return the external function of this name in an LLVM module, declaring it on first use."""
    return module.globals.get(name) or ir.Function(module, prototype, name)


def _call(context: Any, builder: Any, name: str, signature: Any, arguments: Any) -> Any:
    """Emit a call to the kernel of this name, by Numba's own convention, and return its value."""
    convention = context.call_conv
    callee = declared(
        builder.module, convention.get_function_type(signature.return_type, signature.args), name
    )
    _, value = convention.call_function(builder, callee, signature.return_type, signature.args, arguments)
    return value


@functools.cache
def _rehearse_a_call(context: Any) -> None:
    """Raise now, and not while a caller is being compiled, if Numba's convention has changed."""
    caller = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [ir.IntType(64)]), "caller")
    _call(context, ir.IRBuilder(caller.append_basic_block()), "callee", numba.int64(numba.int64), caller.args)


def linked(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel for the types in its annotations, which Python and other kernels can call."""
    hints = inspect.signature(function)
    samples = tuple(_sample(parameter.annotation) for parameter in hints.parameters.values())
    signature = numba.typeof(_sample(hints.return_annotation))(*map(numba.typeof, samples))
    packed = numba.typeof(samples)
    name = f"{function.__module__}.{function.__name__}"
    dispatcher = kernel(function, signature, by_name=True, **options)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        arguments = [builder.extract_value(given[0], i) for i in range(len(signature.args))]
        return _call(context, builder, name, signature, arguments)

    try:
        _rehearse_a_call(dispatcher.targetctx)
        compiled = dispatcher.overloads[signature.args]
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    except Exception:  # These names are private to Numba. Without them, callers get copies.
        return kernel(function, signature, **options)
    llvmlite.binding.add_symbol(name, address)

    @numba.extending.intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return signature.return_type(packed), emit

    def from_python(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    @overload(from_python, jit_options=OPTIONS, inline="never")
    def from_kernel(*arguments):  # type: ignore[no-untyped-def]
        return lambda *arguments: call(arguments)

    return from_python
