"""Stencil loops that keep the neighbours of a node in registers, written out in LLVM's vectors.

A compiler's own loop loads all nine for each node, most of them across two cache lines, and waits for those
loads. Here they are shifted out of three vectors along the fastest axis. Along any other, the loop walks down
one column at a time, and loads only the foremost.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.extending import intrinsic

from fpsolver.runtime.jit import has_512_bits

_REACH = 4
# With narrower registers, eight numbers at a time would spill a column to memory, at twice the time.
_WIDTH = 8 if has_512_bits() else 4
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
# Multiply-adds may be fused, and every sum keeps its order.
_FUSED = ("contract",)


class Lanes:
    """The numbers in one register. Arithmetic on them writes the instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    @classmethod
    def repeated(cls, builder: Any, number: Any) -> "Lanes":
        first = cls(builder, builder.insert_element(_VECTOR(None), number, _LANE(0)))
        return first.chosen(first, [0] * _WIDTH)

    def chosen(self, other: "Lanes", places: Iterable[int]) -> "Lanes":
        """Return those at some places among these numbers and the other's, which follow them."""
        mask = ir.VectorType(_LANE, _WIDTH)(list(places))
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def __add__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fmul(self.value, other.value, flags=_FUSED))

    def __abs__(self) -> "Lanes":
        bits = ir.VectorType(_INDEX, _WIDTH)
        unsigned = self.builder.and_(self.builder.bitcast(self.value, bits), bits([2**63 - 1] * _WIDTH))
        return Lanes(self.builder, self.builder.bitcast(unsigned, _VECTOR))

    def times_sign_of(self, other: "Lanes") -> "Lanes":
        builder, zero = self.builder, _VECTOR(None)
        positive, negative = (builder.fcmp_ordered(relation, other.value, zero) for relation in "><")
        otherwise = builder.select(negative, builder.fneg(self.value), zero)
        return Lanes(builder, builder.select(positive, self.value, otherwise))


class Footing(NamedTuple):
    """Where a loop stands: at `index`, in a walk that began at `first` in the block `before`."""

    builder: Any
    index: Any
    first: Any
    step: Any
    before: Any
    across_lanes: bool

    def _ahead(self, index: Any, steps: int) -> "Footing":
        return self._replace(index=self.builder.add(index, self.builder.mul(self.step, _INDEX(steps))))

    def around(self, value: Callable[["Footing"], Lanes]) -> dict[int, Lanes]:
        """Return some value at the offsets -4 to 4 along the axis. Only the foremost is computed anew."""
        builder, reach = self.builder, 1 if self.across_lanes else _REACH
        with builder.goto_entry_block():
            kept = [builder.alloca(_VECTOR) for _ in range(2 * reach)]
        with builder.goto_block(self.before):
            for steps, slot in enumerate(kept, -reach):
                builder.store(value(self._ahead(self.first, steps)).value, slot)
        window = [
            *(Lanes(builder, builder.load(slot)) for slot in kept),
            value(self._ahead(self.index, reach)),
        ]
        for slot, following in zip(kept, window[1:], strict=True):
            builder.store(following.value, slot)
        offsets = range(-_REACH, _REACH + 1)
        if not self.across_lanes:
            return dict(zip(offsets, window, strict=True))
        pairs = {k: window[:2] if k < 0 else window[1:] for k in offsets}
        starts = {k: k + _WIDTH * (k < 0) for k in offsets}
        return {k: a.chosen(b, range(starts[k], starts[k] + _WIDTH)) for k, (a, b) in pairs.items()}


class Field:
    """A flat array, which is read and written a register at a time."""

    def __init__(self, builder: Any, address: Any) -> None:
        self._data = builder.inttoptr(address, ir.DoubleType().as_pointer())

    def _pointer(self, at: Footing) -> Any:
        return at.builder.bitcast(at.builder.gep(self._data, [at.index]), _VECTOR.as_pointer())

    def __getitem__(self, at: Footing) -> Lanes:
        return Lanes(at.builder, at.builder.load(self._pointer(at), align=8))

    def __setitem__(self, at: Footing, lanes: Lanes) -> None:
        at.builder.store(lanes.value, self._pointer(at), align=8)

    def around(self, at: Footing) -> dict[int, Lanes]:
        """Return the values at the offsets -4 to 4. Loads and shifts run side by side, so each takes half."""
        near = at.around(self.__getitem__)
        loaded = (-4, -2, 2, 4) if at.across_lanes else ()
        return near | {k: self[at._replace(index=at.builder.add(at.index, _INDEX(k)))] for k in loaded}


@contextmanager
def _counting(builder: Any, first: Any, end: Any, step: Any) -> Iterator[Any]:
    """Yield the index of a loop, whose body is written meanwhile."""
    before = builder.block
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(_INDEX)
    index.add_incoming(first, before)
    builder.cbranch(builder.icmp_signed("<", index, end), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, step), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


def _scaled(builder: Any, address: Any, gain: Any) -> list[list[Lanes]]:
    table = builder.inttoptr(address, ir.DoubleType().as_pointer())

    def weight(place: int) -> Lanes:
        return Lanes.repeated(builder, builder.fmul(gain, builder.load(builder.gep(table, [_INDEX(place)]))))

    return [[weight(row * (_REACH + 1) + k) for k in range(_REACH + 1)] for row in range(3)]


def stencil(term: Callable[..., Lanes]) -> Any:
    """Turn `term(i, weights, *fields)` into `loop(target, fields, run, weights)`, which kernels can call.

    With `target = (out, base, seed)`, the loop sets out = seed base + term. The `run` is (first index, last
    index + 1, stride, gain). Its ends are multiples of eight, and so is its stride unless that is 1. The
    `weights` have three rows for the offsets 0 to 4, and the term gets them times the gain. Each array is
    given by its address.
    """

    def emit(_: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (*written, seed), read, (begin, end, stride, gain) = (
            [builder.extract_value(given, k) for k in range(len(kind))]
            for kind, given in zip(signature.args[:3], arguments[:3], strict=True)
        )
        out, base, *fields = (Field(builder, address) for address in (*written, *read))
        weights = _scaled(builder, arguments[3], gain)
        seeds = Lanes.repeated(builder, seed)

        def walk(first: Any, step: Any, *, across_lanes: bool) -> None:
            before = builder.block
            with _counting(builder, first, end, step) as index:
                i = Footing(builder, index, first, step, before, across_lanes)
                out[i] = seeds * base[i] + term(i, weights, *fields)

        with builder.if_else(builder.icmp_signed("==", stride, _INDEX(1))) as (fastest, slower):
            with fastest:
                walk(begin, _INDEX(_WIDTH), across_lanes=True)
            with slower:
                second_row = builder.add(begin, stride)
                tops_end = builder.select(builder.icmp_signed("<", second_row, end), second_row, end)
                with _counting(builder, begin, tops_end, _INDEX(_WIDTH)) as top:
                    walk(top, stride, across_lanes=False)

    @intrinsic
    def loop(_: Any, target: Any, fields: Any, run: Any, weights: Any) -> Any:
        return numba.void(target, fields, run, weights), emit

    return loop
