"""What expressions are built from, and the derivative of each part.

Every function is a class of our own, because SymPy rewrites its own in ways that hold for real numbers
and fail for floats: exp(x - 800.0) becomes 0 * exp(x), and erfc(-x) becomes 2 - erfc(x). It also takes
minutes to simplify kinks, and turns jumps into Dirac deltas. `Group` keeps it from regrouping arithmetic.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr, Symbol

TIME = sympy.Symbol("t")
# Up to this power, a base has to pass 1e25 to overflow, and models stay below that.
MILD_POWER = 12
# A callable's slope at z is a central difference that reaches so many times 1 + |z| to each side.
DIFFERENCE_STEP = 1e-5


def number(value: float) -> Expr:
    """Return a float as an expression; whole numbers stay exact, so that powers stay polynomial."""
    return sympy.Integer(int(value)) if abs(value) < 1e9 and value == int(value) else sympy.Float(value)


class Call(sympy.Function):
    """A function that is evaluated when all its arguments are numbers, and is never rewritten."""

    is_commutative = True
    # Whether a slope of zero means that it is flat all around, however fast its argument changes.
    levels_off: ClassVar[bool] = False

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        if any(arg is sympy.zoo for arg in args):
            return sympy.nan
        if not all(arg.is_Number for arg in args):
            # The brackets of a call are enough, and equal calls should look alike.
            return cls(*map(opened, args)) if len(args) == 1 and isinstance(args[0], Group) else None
        with np.errstate(all="ignore"):
            value = float((_ON_FLOATS.get(cls.__name__) or NUMPY[cls.__name__])(*map(float, args)))
        return number(value) if issubclass(cls, Rough) else sympy.Float(value)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return _slope(self, symbol, sympy.S.One)


class Group(Call):
    """Brackets: the sum, product or power in them is computed first, and as it stands."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        (inner,) = args
        return None if inner.is_Add or inner.is_Mul or inner.is_Pow else inner

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.One


def grouped(expression: Expr) -> Expr:
    """Return a sum in brackets. A bare one would be merged into other sums, and multiplied out."""
    return Group(expression) if expression.is_Add else expression


def opened(expression: Expr) -> Expr:
    return expression.args[0] if isinstance(expression, Group) else expression


def total(terms: Iterable[Expr]) -> Expr:
    return grouped(sympy.Add(*terms))


def power(base: Expr, exponent: Any) -> Expr:
    """Unlike SymPy's, it keeps (x/100)^200 from becoming 1e-400 x^200."""
    exponent = sympy.Integer(exponent) if isinstance(exponent, int) else exponent
    if isinstance(base, exp) and exponent.is_Number:
        return exp(exponent * grouped(base.args[0]))
    if base.is_Mul and (steep(base) or not (exponent.is_Integer and abs(exponent) <= 2)):
        base = Group(base)
    raised = base**exponent
    # In a Group, a power is differentiated by `_slope`, where SymPy's rule would give inf/inf.
    return Group(raised) if not exponent.is_Number or (exponent < 0 and steep(base)) else raised


@functools.lru_cache(maxsize=16384)
def steep(expression: Expr) -> bool:
    """Return whether a part of it can overflow at ordinary arguments."""
    if expression.is_Pow and not (expression.exp.is_Number and abs(expression.exp) <= MILD_POWER):
        return True
    return isinstance(expression, exp | sinh | cosh) or any(map(steep, expression.args))


def _smooth(name: str, slope: Callable[[Expr], Expr], levels_off: bool = False) -> type[Call]:
    def fdiff(self: Call, argindex: int = 1) -> Expr:
        return slope(grouped(self.args[0]))

    return type(name, (Call,), {"fdiff": fdiff, "levels_off": levels_off, "__module__": __name__})


def _root(a: Expr, b: Expr) -> Expr:
    return sympy.sqrt(grouped(a) * grouped(b))


def _hypot(a: Expr, b: Expr) -> Expr:
    return power(total([power(a, 2), power(b, 2)]), sympy.S.Half)


def _bell(z: Expr) -> Expr:
    return 2 / math.sqrt(math.pi) * exp(-power(z, 2))


# The slopes keep their digits in the tails, which 1 - tanh(z)^2 and 1 - z^2 do not.
exp: type[Call] = _smooth("exp", lambda z: exp(z), levels_off=True)
log: type[Call] = _smooth("log", lambda z: power(z, -1))
sin: type[Call] = _smooth("sin", lambda z: cos(z))
cos: type[Call] = _smooth("cos", lambda z: -sin(z))
tan: type[Call] = _smooth("tan", lambda z: cos(z) ** -2)
asin: type[Call] = _smooth("asin", lambda z: 1 / _root(1 - z, 1 + z))
acos: type[Call] = _smooth("acos", lambda z: -1 / _root(1 - z, 1 + z))
atan: type[Call] = _smooth("atan", lambda z: power(_hypot(z, sympy.S.One), -2), levels_off=True)
sinh: type[Call] = _smooth("sinh", lambda z: cosh(z))
cosh: type[Call] = _smooth("cosh", lambda z: sinh(z))
tanh: type[Call] = _smooth("tanh", lambda z: power(cosh(z), -2), levels_off=True)
asinh: type[Call] = _smooth("asinh", lambda z: power(cosh(asinh(z)), -1))
acosh: type[Call] = _smooth("acosh", lambda z: 1 / (sympy.sqrt(grouped(z - 1)) * sympy.sqrt(grouped(z + 1))))
atanh: type[Call] = _smooth("atanh", lambda z: 1 / (grouped(1 - z) * grouped(1 + z)))
erf: type[Call] = _smooth("erf", _bell, levels_off=True)
erfc: type[Call] = _smooth("erfc", lambda z: -_bell(z), levels_off=True)


class atan2(Call):
    def fdiff(self, argindex: int = 1) -> Expr:
        y, x = map(grouped, self.args)
        return (x if argindex == 1 else -y) * power(_hypot(x, y), -2)


class Rough(Call):
    """A function that is smooth except where `switch` changes sign.

    There it `jumps`, or its slope does and it `bends`, or only a higher derivative does.
    """

    jumps: ClassVar[bool] = True
    bends: ClassVar[bool] = True

    @property
    def switch(self) -> Expr:
        return self.args[0]

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Step(Rough):
    """1 where the argument is above zero, else 0."""


class Floor(Rough):
    @property
    def switch(self) -> Expr:
        return sin(math.pi * grouped(self.args[0]))


class Magnitude(Rough):
    jumps = False

    def fdiff(self, argindex: int = 1) -> Expr:
        return _sign(self.args[0])


class Larger(Rough):
    jumps = False
    levels_off = True

    @property
    def switch(self) -> Expr:
        return grouped(self.args[0]) - grouped(self.args[1])

    def fdiff(self, argindex: int = 1) -> Expr:
        return Step(self.switch) if argindex == 1 else grouped(1 - Step(self.switch))


class Choose(Rough):
    """The second argument where the first is not zero, else the third."""


class Faded(Call):
    """A Choose without a jump: the slope of a function, or zero where it has levelled off."""


Faded.__name__ = Choose.__name__  # evaluators go by the name


class LogSize(Call):
    """log |z|"""

    def fdiff(self, argindex: int = 1) -> Expr:
        return power(grouped(self.args[0]), -1)


class LogSum(Call):
    """log(exp(a) + exp(b)), which neither overflows nor underflows."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return exp(grouped(self.args[argindex - 1]) - self)


class Finite(Call):
    """The argument where that is finite, else zero."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.One


class OfLaw(sympy.Function):
    """A function of the whole law, until the lowering takes it apart."""


class Expect(OfLaw):
    """E(...)"""


class Covariance(OfLaw):
    """cov(..., ...)"""


class FluxOf(OfLaw):
    """rate(state), or rate(state, delay)"""


class ToTarget(OfLaw):
    """A distance from the target that its argument names. Each kind has the name that a user calls it by."""


class OverTime(OfLaw):
    """A function of the whole course of a quantity."""


class IntegralOf(OverTime):
    """integral(...)"""


class PeakOf(OverTime):
    """peak(...)"""


DISTANCES = ("l2", "kl", "wasserstein")


class Foreign(sympy.Function):
    """A NumPy callable from the user. Its derivatives are central differences."""

    call: ClassVar[Callable[..., Any]]

    def fdiff(self, argindex: int = 1) -> Expr:
        at = grouped(self.args[argindex - 1])
        reach = DIFFERENCE_STEP * grouped(1 + Magnitude(at))
        above, below = (
            self.func(*self.args[: argindex - 1], at + shift, *self.args[argindex:])
            for shift in (reach, -reach)
        )
        return grouped(above - below) / (2 * reach)


_foreign_serial = itertools.count()


def foreign(call: Callable[..., Any]) -> type[Foreign]:
    return type(f"foreign{next(_foreign_serial)}", (Foreign,), {"call": staticmethod(call)})


def _slope(expression: Expr, symbol: Expr, scale: Expr) -> Expr:
    """Return `scale` times the derivative.

    The chain rule is multiplied from the outside in, so that a huge slope meets the tiny factor that tames it
    before it can overflow.
    """
    if scale == 0 or not expression.has(symbol):
        return sympy.S.Zero
    if expression == symbol:
        return scale
    if scale != 1 and not steep(expression):
        return scale * _slope(expression, symbol, sympy.S.One)
    parts = expression.args
    if isinstance(expression, Group):
        return _slope(parts[0], symbol, scale)
    if isinstance(expression, Choose | Faded):
        yes, no = (_slope(branch, symbol, scale) for branch in parts[1:])
        return yes if yes == no else expression.func(parts[0], yes, no)
    if expression.is_Add:
        return total([_slope(term, symbol, scale) for term in parts])
    if expression.is_Pow and parts[1].is_Number and parts[1] < 0 and steep(parts[0]):
        # b^(n - 1) would underflow long before b^n does.
        relative = Group(_slope(parts[0], symbol, Group(1 / parts[0])))
        return Faded(Group(expression), parts[1] * Group(scale * Group(expression)) * relative, 0)
    terms = []
    for i, part in enumerate(parts):
        if part.has(symbol):
            outer = _partial(expression, i)
            factor, rest = outer.as_coeff_Mul()
            passed = Group(factor * Group(scale * Group(rest))) if steep(expression) else scale * outer
            term = _slope(part, symbol, passed)
            if expression.is_Pow and i == 1:
                term = Faded(Group(expression), term, 0)
            elif getattr(expression, "levels_off", False) and steep(part):
                term = Faded(outer, term, 0)
            terms.append(term)
    return total(terms)


def _partial(expression: Expr, index: int) -> Expr:
    """Return the derivative of a product, power or call in one of its arguments."""
    if expression.is_Mul:
        return sympy.Mul(*expression.args[:index], *expression.args[index + 1 :])
    if expression.is_Pow:
        base, exponent = map(grouped, expression.args)
        return Group(expression) * log(base) if index else exponent * power(base, grouped(exponent - 1))
    return expression.fdiff(index + 1)


def _sign(z: Expr) -> Expr:
    return grouped(Step(z) - Step(-z))


def _largest(*args: Expr) -> Expr:
    return functools.reduce(Larger, args)


def _smallest(*args: Expr) -> Expr:
    return -_largest(*(-arg for arg in args))


def _special(name: str) -> Callable[[Any], Any]:
    def call(z: Any) -> Any:
        import scipy.special  # slow to import, and rarely needed

        return getattr(scipy.special, name)(z)

    return call


_SMOOTH = {
    call.__name__: call for call in (sin, cos, tan, asin, acos, atan, sinh, cosh, tanh, asinh, acosh, atanh)
}
# A constant like erf(1) should not cost the import of SciPy.
_ON_FLOATS: dict[str, Callable[..., float]] = {"erf": math.erf, "erfc": math.erfc}

# What each function in a finished expression computes, by the name of its class.
NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_SMOOTH, "exp", "log", "sqrt", "atan2")},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "Group": lambda z: z,
    "Step": lambda z: np.heaviside(z, 0.0),
    "LogSize": lambda z: np.log(np.abs(z)),
    "LogSum": np.logaddexp,
    "Finite": lambda z: np.where(np.isfinite(z), z, 0.0),
    "Floor": np.floor,
    "Magnitude": np.abs,
    "Larger": np.maximum,
    "Choose": lambda condition, yes, no: np.where(condition != 0, yes, no),
}

# What a user may call: how to build it, and the least and most arguments that it takes.
CALLABLE: dict[str, tuple[Callable[..., Expr], int, int]] = {
    **{call.__name__: (call, 1, 1) for call in (*_SMOOTH.values(), exp, log, erf, erfc)},
    **{f"arc{name[1:]}": (call, 1, 1) for name, call in _SMOOTH.items() if name.startswith("a")},
    "sqrt": (lambda z: power(z, sympy.S.Half), 1, 1),
    "ln": (log, 1, 1),
    "log2": (lambda z: log(z) / math.log(2), 1, 1),
    "log10": (lambda z: log(z) / math.log(10), 1, 1),
    "cot": (lambda z: cos(z) / sin(z), 1, 1),
    "sec": (lambda z: 1 / cos(z), 1, 1),
    "sech": (lambda z: power(cosh(z), -1), 1, 1),
    "atan2": (atan2, 2, 2),
    "hypot": (_hypot, 2, 2),
    "abs": (Magnitude, 1, 1),
    "sign": (_sign, 1, 1),
    "heaviside": (lambda z: (1 + _sign(z)) / 2, 1, 1),
    "floor": (Floor, 1, 1),
    "ceil": (lambda z: -Floor(-z), 1, 1),
    "mod": (lambda a, b: a - b * Floor(a * power(b, -1)), 2, 2),
    "max": (_largest, 2, 16),
    "min": (_smallest, 2, 16),
    "clip": (lambda z, low, high: _smallest(Larger(z, low), high), 3, 3),
    "where": (Choose, 3, 3),
    "E": (Expect, 1, 1),
    "var": (lambda z: Covariance(z, z), 1, 1),
    "cov": (Covariance, 2, 2),
    "rate": (FluxOf, 1, 2),
    **{name: (type(name, (ToTarget,), {}), 1, 1) for name in DISTANCES},
    "integral": (IntegralOf, 1, 1),
    "peak": (PeakOf, 1, 1),
}

COMPARISONS: dict[str, Callable[[Expr], Expr]] = {
    ">": Step,
    "<": lambda gap: Step(-gap),
    ">=": lambda gap: 1 - Step(-gap),
    "<=": lambda gap: 1 - Step(gap),
    "!=": lambda gap: Step(gap) + Step(-gap),
    "==": lambda gap: 1 - Step(gap) - Step(-gap),
}


def switches(expression: Expr) -> list[Expr]:
    """Return expressions whose zeros hold every jump and kink, the inner ones first."""
    roughs = (node.switch for node in sympy.postorder_traversal(expression) if isinstance(node, Rough))
    return list(dict.fromkeys(roughs))


def degree(expression: Expr, symbols: set[Symbol]) -> float:
    """Return a bound on the degree in `symbols`, without expanding. It is infinite for what is no
    polynomial."""
    if not expression.free_symbols & symbols:
        return 0
    if expression.is_Add or expression.is_Mul or isinstance(expression, Group):
        degrees = [degree(argument, symbols) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * degree(expression.base, symbols)
    return 1 if expression.is_Symbol else np.inf
