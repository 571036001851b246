"""Kernels that call each other by name, as the functions of a C library do.

Numba otherwise copies a callee into each caller and optimises it again there, once for every level of calls.
"""

import inspect
import typing
from collections.abc import Callable
from typing import Annotated, Any

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.extending import overload

from fpsolver.arrays import Array, Indices
from fpsolver.jit import OPTIONS, kernel

Vector = Annotated[Array, numba.float64[::1]]
Table = Annotated[Array, numba.float64[:, ::1]]
Stack = Annotated[Array, numba.float64[:, :, ::1]]
IndexVector = Annotated[Indices, numba.int64[::1]]
IndexTable = Annotated[Indices, numba.int64[:, ::1]]
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}


def _machine_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if typing.get_origin(hint) is tuple:
        return numba.types.BaseTuple.from_types([_machine_type(part) for part in typing.get_args(hint)])
    return numba.types.BaseTuple.from_types([_machine_type(h) for h in hint.__annotations__.values()], hint)


def linked(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel of the types in its annotations, for Python and for other kernels to call."""
    hints = inspect.signature(function)
    signature = _machine_type(hints.return_annotation)(
        *(_machine_type(parameter.annotation) for parameter in hints.parameters.values())
    )
    dispatcher = kernel(function, signature, by_name=True, **options)
    compiled = dispatcher.overloads[signature.args]
    name = f"{function.__module__}.{function.__name__}"
    llvmlite.binding.add_symbol(
        name, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    )

    def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        convention, (arguments,) = context.call_conv, packed
        prototype = convention.get_function_type(signature.return_type, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, prototype, name)
        values = cgutils.unpack_tuple(builder, arguments)
        return convention.call_function(builder, callee, signature.return_type, signature.args, values)[1]

    @numba.extending.intrinsic
    def call(_: Any, arguments: Any) -> Any:
        return signature.return_type(numba.types.BaseTuple.from_types(signature.args)), emit

    def from_python(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    @overload(from_python, jit_options=OPTIONS, inline="never")
    def from_kernel(*arguments):  # type: ignore[no-untyped-def]
        return lambda *arguments: call(arguments)

    return from_python
