"""From a graph to the interpreter's instructions."""

import ctypes
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.compiled import interpreter as machine
from fpsolver.compiled.graph import Node, apply, in_order, node
from fpsolver.compiled.interpolation import packed
from fpsolver.compiled.interpreter import STRIDE, WIDTH, Code, interpret

NO_ROWS: Array = np.empty((0, 0))
NO_NUMBERS: Array = np.empty(0)
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)
# About what an instruction costs beside an addition, where that is much more.
_DEAR = {machine.DIVIDE: 2, machine.SQRT: 3, machine.LOOKUP: 60, machine.CALL: 1000} | {
    operation: 10 if operation < machine.POWER else 120 for operation in range(machine.EXP, machine.ERFC + 1)
}


class Program:
    """Writes `stores` (row of the output: node), adds `sums` over all points to the totals, and keeps the
    `largest` magnitudes in the totals after those.

    `scalars` names the uniform inputs in order. `tables` names the rows of the two input tables and of the
    output, which may be read before it is written; any node can be given there in place of its arguments.
    """

    def __init__(
        self,
        scalars: Sequence[Node],
        tables: Sequence[Sequence[Node]],
        stores: Mapping[int, Node] | None = None,
        sums: Sequence[Node] = (),
        largest: Sequence[Node] = (),
    ) -> None:
        self._scalars = {source: i for i, source in enumerate(scalars)}
        self._given = {source: (i, j) for i, rows in enumerate(tables) for j, source in enumerate(rows)}
        self._callbacks: list[Any] = []
        self._failures: list[BaseException] = []
        self.totals = len(sums) + len(largest)
        ends = [(machine.STORE, row, result) for row, result in (stores or {}).items()]
        ends += [
            (machine.SUM if i < len(sums) else machine.LARGEST, i, r) for i, r in enumerate([*sums, *largest])
        ]
        results = [result for *_, result in ends]
        self._uses = Counter([*results, *(a for n in in_order(results, self._given) for a in n.arguments)])
        self._selected: dict[Node, Node] = {}
        for current in in_order(results, self._given):
            self._selected[current] = self._instruction(current)
        self.code, self._registers = self._assembled([(*end, self._spread(result)) for *end, result in ends])
        self.work = sum(_DEAR.get(op, 1) for op in self.code.instructions[self.code.uniform :, 0].tolist())

    def _spread(self, original: Node) -> Node:
        chosen = self._selected[original]
        return apply("spread", chosen) if original.uniform else chosen

    def _product(self, a: Node, b: Node, *plus: Node) -> Node:
        a, b = (b, a) if b.uniform else (a, b)
        name = ("scale" if a.uniform else "multiply") + "_add" * len(plus)
        return apply(name, self._selected[a], self._selected[b], *map(self._spread, plus))

    def _instruction(self, current: Node) -> Node:
        """Return the node in the interpreter's own operations, which fuse a product into a sum."""
        name, arguments = current.operation, current.arguments
        if current in self._given:
            return apply("field", label=self._given[current])
        if current.uniform:
            return apply(name, *(self._selected[a] for a in arguments), label=current.label)
        if name == "multiply":
            return self._product(*arguments)
        if name == "subtract" and arguments[1].uniform:
            negated = apply("multiply", node(-1), self._selected[arguments[1]])
            return apply("shift", negated, self._selected[arguments[0]])
        if name == "add":
            for a, b in (arguments, arguments[::-1]):
                if a.uniform:
                    return apply("shift", self._selected[a], self._selected[b])
            for a, b in (arguments[::-1], arguments):
                if a.operation == "multiply" and self._uses[a] == 1 and a not in self._given:
                    return self._product(*a.arguments, b)
        assert name != "field", f"the input {current.label} is not given"
        return apply(name, *map(self._spread, arguments), label=current.label)

    def _assembled(self, ends: list[tuple[Any, ...]]) -> tuple[Code, int]:
        ordered = in_order(result for *_, result in ends)
        uniform = [n for n in ordered if n.uniform]
        places = {current: i for i, current in enumerate(uniform)}
        rows = []
        constants = list[float]()
        splines = dict[Any, int]()
        for spline in dict.fromkeys(each.label for each in ordered if each.operation == "lookup"):
            splines[spline] = len(constants)
            constants += packed(spline)

        def operands_of(current: Node) -> list[int]:
            own = [splines[current.label]] if current.operation == "lookup" else []
            return [*(places[a] for a in current.arguments), *own]

        for current in uniform:
            if current.operation == "constant":
                rows.append([machine.CONSTANT, places[current], len(constants)])
                constants.append(current.label)
            elif current.operation == "scalar":
                rows.append([machine.SCALAR, places[current], self._scalars[current]])
            else:
                rows.append([_code(current), places[current], *operands_of(current)])
        varying = [current for current in ordered if current not in places]
        left = Counter([*(a for current in varying for a in current.arguments), *(end[-1] for end in ends)])
        # A row of the output is written as soon as it is known, unless the output is also read.
        late = any(current.operation == "field" and current.label[0] == 2 for current in varying)
        finishing: dict[Node | None, list[tuple[Any, ...]]] = {}
        for end in ends:
            finishing.setdefault(None if late else end[-1], []).append(end)
        size = -(-len(uniform) // 8) * 8
        free = list[int]()
        for current in varying:
            operands = operands_of(current)
            if current.operation == "call":
                # The callable finds its arguments in registers of its own, and leaves its result in the
                # first.
                places[current] = size
                size = size + STRIDE * len(operands)
                rows += [[machine.LARGER, places[current] + i * STRIDE, a, a] for i, a in enumerate(operands)]
                rows.append([machine.CALL, places[current], self._callback(current.label, len(operands))])
            else:
                places[current], size = (free.pop(), size) if free else (size, size + STRIDE)
                loading = current.operation == "field"
                rows.append([machine.LOAD if loading else _code(current), places[current]])
                rows[-1] += current.label if loading else operands
            done = finishing.get(current, [])
            rows += [[operation, row, places[current]] for operation, row, _ in done]
            for used in (*current.arguments, *[current] * len(done)):
                left[used] -= 1
                if not left[used] and places[used] >= len(uniform):
                    free.append(places[used])
        rows += [[operation, row, places[result]] for operation, row, result in finishing.get(None, [])]
        table = np.array([[*row, 0, 0, 0][:5] for row in rows], np.int64).reshape(-1, 5)
        return Code(table, np.array(constants, float), len(uniform)), size + STRIDE

    def _callback(self, call: Callable[..., Any], count: int) -> int:
        failures = self._failures

        def on_registers(address: int) -> None:
            block = np.ctypeslib.as_array((ctypes.c_double * (count * STRIDE)).from_address(address)).reshape(
                count, -1
            )
            arguments = block[:, : int(block[0, WIDTH])]
            try:
                with np.errstate(all="ignore"):
                    arguments[0] = np.nan if failures else call(*arguments.copy())
            except Exception as error:
                failures.append(error)
                arguments[0] = np.nan

        self._callbacks.append(_Callback(on_registers))
        return ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0

    def registers(self, *threads: int) -> Array:
        return aligned_zeros(*threads, self._registers)

    def running(self) -> AbstractContextManager[None]:
        """Surround a kernel that runs this program, and raise afterwards what could not cross the kernel."""
        return self._relaying() if self._callbacks else nullcontext()

    @contextmanager
    def _relaying(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        deferred = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if deferred:
            signal.signal(signal.SIGINT, lambda *_: self._failures.append(KeyboardInterrupt()))
        try:
            yield
        finally:
            if deferred:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._failures:
            failure = self._failures[0]
            self._failures.clear()
            raise failure

    def run(self, scalars: Array, first: Array, second: Array = NO_ROWS, out: Array = NO_ROWS) -> Array:
        """Over all the columns of `first`. Returns the totals."""
        totals = np.zeros(self.totals)
        with self.running():
            interpret(self.code, scalars, first, second, out, totals, self.registers(), 0, first.shape[1])
        return totals


def _code(current: Node) -> int:
    return int(getattr(machine, current.operation.upper()))
