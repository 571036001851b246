"""Arithmetic as a graph of shared nodes, and its reverse-mode derivative.

Nothing is rewritten but sums with 0 and products with 0 or 1, so a value is computed as it was built.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sympy import Expr, Symbol

from fpsolver.expressions.functions import DIFFERENCE_STEP, NUMPY, Foreign
from fpsolver.expressions.tabulated import Lookup
from fpsolver.runtime.threads import fork_safe_lock

_known: "weakref.WeakValueDictionary[tuple[Any, ...], Node]" = weakref.WeakValueDictionary()
_adding = fork_safe_lock()


class Node:
    """`operation` of `arguments`. Equal nodes are one object. A `uniform` one is the same at every point."""

    __slots__ = ("__weakref__", "arguments", "label", "operation", "uniform")
    __array_ufunc__ = None

    def __init__(self, operation: str, arguments: tuple["Node", ...], label: Any) -> None:
        self.operation = operation
        self.arguments = arguments
        self.label = label
        self.uniform: bool = operation not in ("field", "call", "spread") and all(
            a.uniform for a in arguments
        )

    def __add__(self, other: "Operand") -> "Node":
        other = node(other)
        return other if self is ZERO else self if other is ZERO else apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        other = node(other)
        return self if other is ZERO else apply("subtract", self, other)

    def __mul__(self, other: "Operand") -> "Node":
        other = node(other)
        if ZERO in (self, other):
            return ZERO
        return other if self is ONE else self if other is ONE else apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self if self is ZERO or node(other) is ONE else apply("divide", self, other)

    def __rsub__(self, other: float) -> "Node":
        return node(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return node(other) / self

    def __neg__(self) -> "Node":
        return self * -1

    def __abs__(self) -> "Node":
        return self if self is ZERO else apply("Magnitude", self)

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float
# Turns an expression into a node, at one time and place.
Convert = Callable[[Expr], Node]


def _shared(operation: str, arguments: tuple[Node, ...], label: Any) -> Node:
    key = (operation, label, *map(id, arguments))
    if (existing := _known.get(key)) is not None:
        return existing
    # Two threads that make the same node at once must get one object.
    with _adding:
        return _known.setdefault(key, Node(operation, arguments, label))


def node(value: Operand) -> Node:
    return value if isinstance(value, Node) else _shared("constant", (), float(value))


def apply(operation: str, *arguments: Operand, label: Any = None) -> Node:
    return _shared(operation, tuple(map(node, arguments)), label)


def scalar(*name: Any) -> Node:
    """Return a leaf that has one value for all points."""
    return _shared("scalar", (), name)


def field(*name: Any) -> Node:
    """Return a leaf that has a value at each point."""
    return _shared("field", (), name)


ZERO, ONE = node(0), node(1)
sqrt, exp, log, tanh, step, floor, larger, choose = (
    functools.partial(apply, name)
    for name in ("sqrt", "exp", "log", "tanh", "Step", "Floor", "Larger", "Choose")
)


def total(terms: Iterable[Node]) -> Node:
    return sum(terms, ZERO)


def smaller(a: Operand, b: Operand) -> Node:
    return apply("Smaller", a, b)


def clipped(x: Node, lower: Operand, upper: Operand) -> Node:
    x = x if lower == -math.inf else larger(x, lower)
    return x if upper == math.inf else smaller(x, upper)


def wrapped(x: Node, lower: float, length: float) -> Node:
    return x - length * floor((x - lower) * (1 / length))


def _whole_power(base: Node, exponent: int) -> Node:
    if exponent == 1:
        return base
    root = _whole_power(base, exponent // 2)
    return root * root * (base if exponent % 2 else ONE)


def _power(base: Node, exponent: Expr, convert: Callable[[Expr], Node]) -> Node:
    if exponent.is_Rational and exponent.q == 2:
        base = sqrt(base)
        exponent = 2 * exponent
    return (
        _whole_power(base, int(exponent)) if exponent.is_Integer else apply("power", base, convert(exponent))
    )


def converter(meanings: Mapping[Symbol, Node], jump: Callable[[Node], Node] = step) -> Convert:
    """Return what turns SymPy expressions into nodes. `jump` stands for the unit step."""

    def divides(factor: Expr) -> bool:
        return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)

    @functools.cache
    def convert(expression: Expr) -> Node:
        if expression.is_Symbol:
            return meanings[expression]
        if expression.is_Atom:
            return node(float(expression))
        if expression.is_Add:
            return total(sorted(map(convert, expression.args), key=lambda term: not term.uniform))
        if expression.is_Mul or divides(expression):
            factors = expression.args if expression.is_Mul else [expression]
            above = sorted((convert(f) for f in factors if not divides(f)), key=lambda f: not f.uniform)
            below = [_power(convert(f.base), -f.exp, convert) for f in factors if divides(f)]
            return functools.reduce(operator.truediv, below, math.prod(above, start=ONE))
        if expression.is_Pow:
            return _power(convert(expression.base), expression.exp, convert)
        name = type(expression).__name__
        arguments = [convert(argument) for argument in expression.args]
        if isinstance(expression, Foreign):
            return apply("call", *arguments, label=expression.call)
        if isinstance(expression, Lookup):
            return apply("lookup", *arguments, label=expression.spline)
        assert name in NUMPY
        return (
            arguments[0]
            if name == "Group"
            else jump(*arguments)
            if name == "Step"
            else apply(name, *arguments)
        )

    return convert


def in_order(outputs: Iterable[Node], leaves: Iterable[Node] = ()) -> list[Node]:
    """Return every node behind the outputs, each after its arguments, and none behind `leaves`."""
    seen = set()
    ordered = []
    stop = set(leaves)
    pending = [(output, False) for output in reversed(list(outputs))]
    while pending:
        current, ready = pending.pop()
        if ready:
            ordered.append(current)
        elif current not in seen:
            seen.add(current)
            pending.append((current, True))
            pending += [] if current in stop else [(a, False) for a in reversed(current.arguments)]
    return ordered


def depending_on(inputs: Iterable[Node], outputs: Iterable[Node]) -> set[Node]:
    dependent = set(inputs)
    for current in in_order(outputs):
        if not dependent.isdisjoint(current.arguments):
            dependent.add(current)
    return dependent


def fixed_fields(outputs: Sequence[Node], changing: Iterable[Node]) -> list[Node]:
    """Return the largest parts of the outputs that vary from point to point but not with the `changing`
    inputs."""
    moving = depending_on(changing, outputs)
    parts = [*outputs, *(a for current in in_order(outputs) if current in moving for a in current.arguments)]
    return list(dict.fromkeys(part for part in parts if part not in moving and not part.uniform))


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * exp(-(x * x))


def _sech_squared(x: Node) -> Node:
    decay = exp(-2 * abs(x))
    return 4 * decay / ((1 + decay) * (1 + decay))


# The derivative in each argument, from the result y and the arguments.
_PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "power": lambda y, a, b: (b * apply("power", a, b - 1), apply("gate", y, log(a))),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: (1 / sqrt((1 - a) * (1 + a)),),
    "acos": lambda y, a: (-1 / sqrt((1 - a) * (1 + a)),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (_sech_squared(a),),
    "asinh": lambda y, a: (1 / sqrt(1 + a * a),),
    "acosh": lambda y, a: (1 / sqrt((a - 1) * (a + 1)),),
    "atanh": lambda y, a: (1 / ((1 - a) * (1 + a)),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda y, a: (_bell(a),),
    "erfc": lambda y, a: (-_bell(a),),
    "Step": lambda y, a: (0,),
    "Floor": lambda y, a: (0,),
    "Magnitude": lambda y, a: (step(a) - step(-a),),
}
# An argument of these may be infinite, or have an infinite slope, where it does not count.
_MASKING = ("Choose", "Larger", "Smaller", "divide", "sqrt", "power", "log", "tanh", "exp")


def _differences(call: Node) -> list[Node]:
    slopes = []
    for i, at in enumerate(call.arguments):
        reach = DIFFERENCE_STEP * (1 + abs(at))
        above, below = (
            apply("call", *call.arguments[:i], at + shift, *call.arguments[i + 1 :], label=call.label)
            for shift in (reach, -reach)
        )
        slopes.append((above - below) / (2 * reach))
    return slopes


def _partials(result: Node) -> Sequence[Operand]:
    if result.operation == "call":
        return _differences(result)
    if result.operation == "lookup":
        return [apply("lookup", *result.arguments, label=result.label.slope)]
    return _PARTIALS[result.operation](result, *result.arguments)


def _shares(result: Node, weight: Node, masked: bool) -> Sequence[Node]:
    """Return what each argument inherits of the weight of a result."""
    arguments = result.arguments
    if result.operation == "Choose":
        return ZERO, choose(arguments[0], weight, 0), choose(arguments[0], 0, weight)
    if result.operation in ("Larger", "Smaller"):
        lead = arguments[0] - arguments[1]
        first = step(lead if result.operation == "Larger" else -lead)
        return choose(first, weight, 0), choose(first, 0, weight)
    return [
        apply("gate", weight, partial) if masked and not partial.uniform else weight * partial
        for partial in map(node, _partials(result))
    ]


def pullback(
    weights: Iterable[tuple[Node, Node]], inputs: Sequence[Node], held: Sequence[Node] = ()
) -> list[Node]:
    """Return the derivative in each input of the sum of weight * output over the pairs (output, weight).

    It costs a few times the outputs themselves, however many inputs there are. It stops at the `held` nodes.
    """
    adjoints: dict[Node, Node] = {}
    for output, weight in weights:
        adjoints[output] = adjoints.get(output, ZERO) + weight
    dependent = depending_on(inputs, adjoints) - set(held)
    masked = set[Node]()
    for result in reversed(in_order(adjoints)):
        if result.operation in _MASKING or result in masked:
            masked.update((result, *result.arguments))
        weight = adjoints.get(result, ZERO)
        if result.arguments and result in dependent and weight is not ZERO:
            for argument, share in zip(
                result.arguments, _shares(result, weight, result in masked), strict=True
            ):
                adjoints[argument] = adjoints.get(argument, ZERO) + share
    return [adjoints.get(wanted, ZERO) for wanted in inputs]
