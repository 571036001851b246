"""Runs a list of instructions, each over a block of points that stays in the first-level cache."""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from fpsolver.arrays import Array
from fpsolver.compiled import elementary
from fpsolver.compiled.interpolation import look_up
from fpsolver.compiled.linking import IndexTable, Table, Vector, linked
from fpsolver.runtime.jit import IN_ORDER, helper, widest_vectors

WIDTH = 256
# A cache line between registers keeps them off each other's sets of the cache.
STRIDE = WIDTH + 8
LOAD, STORE, SUM, LARGEST, CONSTANT, SCALAR, SPREAD, CALL, LOOKUP = range(9)
# SHIFT, SCALE and SCALE_ADD take their first argument from a uniform register.
ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, SHIFT, SCALE, SCALE_ADD, GATE = range(9, 18)
STEP, FLOOR, MAGNITUDE, LARGER, SMALLER, CHOOSE, SQRT, EXP, LOG, SIN, COS, TANH = range(18, 30)
POWER, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, ASINH, ACOSH, ATANH, ERF, ERFC = range(30, 43)


class Code(NamedTuple):
    """Rows (operation, result, a, b, c). The first `uniform` of them compute one number each, once."""

    instructions: IndexTable
    constants: Vector
    uniform: int


@intrinsic
def _call_back(_: Any, address: Any, registers: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), [arguments[1]])

    return numba.void(numba.int64, numba.int64), emit


@helper
def _rare(operation: int, a: float, b: float) -> float:
    """Evaluate a function that is left to the C library, one point at a time."""
    if operation == POWER:
        return math.pow(a, b)
    if operation == TAN:
        return math.tan(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ACOS:
        return math.acos(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == ASINH:
        return math.asinh(a)
    if operation == ACOSH:
        return math.acosh(a)
    if operation == ATANH:
        return math.atanh(a)
    return math.erf(a) if operation == ERF else math.erfc(a)


@helper
def _arithmetic(operation: int, r: Array, y: int, a: int, b: int, c: int, count: int) -> None:
    """Register y from the registers a, b and c, all given as offsets into r."""
    factor = r[a]
    if operation == SCALE:
        for i in range(count):
            r[y + i] = factor * r[b + i]
    elif operation == SCALE_ADD:
        for i in range(count):
            r[y + i] = factor * r[b + i] + r[c + i]
    elif operation == MULTIPLY:
        for i in range(count):
            r[y + i] = r[a + i] * r[b + i]
    elif operation == MULTIPLY_ADD:
        for i in range(count):
            r[y + i] = r[a + i] * r[b + i] + r[c + i]
    elif operation == ADD:
        for i in range(count):
            r[y + i] = r[a + i] + r[b + i]
    elif operation == SHIFT:
        for i in range(count):
            r[y + i] = factor + r[b + i]
    elif operation == SUBTRACT:
        for i in range(count):
            r[y + i] = r[a + i] - r[b + i]
    elif operation == DIVIDE:
        for i in range(count):
            r[y + i] = r[a + i] / r[b + i]
    elif operation == GATE:
        for i in range(count):
            product = r[a + i] * r[b + i]
            r[y + i] = product if r[a + i] != 0 else 0.0
    elif operation == SPREAD:
        for i in range(count):
            r[y + i] = factor
    elif operation == STEP:
        for i in range(count):
            r[y + i] = 1.0 if r[a + i] > 0 else 0.0 if r[a + i] <= 0 else r[a + i]
    elif operation == FLOOR:
        for i in range(count):
            r[y + i] = np.floor(r[a + i])
    elif operation == MAGNITUDE:
        for i in range(count):
            r[y + i] = abs(r[a + i])
    elif operation == LARGER:
        for i in range(count):
            left = r[a + i]
            right = r[b + i]
            r[y + i] = left if (left > right) | (left != left) else right
    elif operation == SMALLER:
        for i in range(count):
            left = r[a + i]
            right = r[b + i]
            r[y + i] = left if (left < right) | (left != left) else right
    elif operation == CHOOSE:
        for i in range(count):
            yes = r[b + i]
            no = r[c + i]
            r[y + i] = yes if r[a + i] != 0 else no
    elif operation == SQRT:
        for i in range(count):
            r[y + i] = math.sqrt(r[a + i])
    elif operation == EXP:
        for i in range(count):
            r[y + i] = elementary.exponential(r[a + i])
    elif operation == LOG:
        for i in range(count):
            r[y + i] = elementary.logarithm(r[a + i])
    elif operation == SIN:
        for i in range(count):
            r[y + i] = elementary.sine(r[a + i])
    elif operation == COS:
        for i in range(count):
            r[y + i] = elementary.cosine(r[a + i])
    elif operation == TANH:
        for i in range(count):
            r[y + i] = elementary.hyperbolic_tangent(r[a + i])
    else:
        for i in range(count):
            r[y + i] = _rare(operation, r[a + i], r[b + i])


@linked
def _reduce(operation: int, r: Vector, a: int, count: int, totals: Vector, place: int) -> None:
    """Apart from the rest, because only here may a sum be reordered."""
    widest_vectors()
    if operation == SUM:
        total = 0.0
        for i in range(uint64(a), uint64(a + count)):
            total += r[i]
        totals[place] += total
        return
    # Magnitudes order as their bits do, NaN on top, and an integer maximum vectorises.
    bits = r.view(numba.int64)
    top = totals.view(numba.int64)[place]
    for i in range(uint64(a), uint64(a + count)):
        top = max(top, bits[i] & 0x7FFFFFFFFFFFFFFF)
    totals.view(numba.int64)[place] = top


@functools.partial(linked, fastmath=IN_ORDER["fastmath"])
def interpret(
    code: Code,
    scalars: Vector,
    first: Table,
    second: Table,
    out: Table,
    totals: Vector,
    r: Vector,
    lo: int,
    hi: int,
) -> None:
    """Run some code over the columns lo to hi of three tables, of which it also writes the last.

    `r` holds the registers.
    """
    widest_vectors()
    rows = code.instructions
    for begin in range(lo, hi, WIDTH):
        width = min(WIDTH, hi - begin)
        start = uint64(begin)
        for k in range(0 if begin == lo else code.uniform, len(rows)):
            operation = rows[k, 0]
            count = uint64(1 if k < code.uniform else width)
            y = uint64(rows[k, 1])
            a = uint64(rows[k, 2])
            b = uint64(rows[k, 3])
            c = uint64(rows[k, 4])
            if operation >= ADD or operation == SPREAD:
                _arithmetic(operation, r, y, a, b, c, count)
            elif operation == LOAD:
                source = first[b] if a == 0 else second[b] if a == 1 else out[b]
                for i in range(count):
                    r[y + i] = source[start + i]
            elif operation == STORE:
                target = out[y]
                for i in range(count):
                    target[start + i] = r[a + i]
            elif operation == CONSTANT:
                r[y] = code.constants[a]
            elif operation == SCALAR:
                r[y] = scalars[a]
            elif operation == LOOKUP:
                look_up(code.constants[b:], r[a : a + count], r[y : y + count])
            elif operation == CALL:
                r[y + uint64(WIDTH)] = width
                _call_back(rows[k, 2], np.int64(r.ctypes.data) + 8 * rows[k, 1])
            else:
                _reduce(operation, r, rows[k, 2], width, totals, rows[k, 1])
