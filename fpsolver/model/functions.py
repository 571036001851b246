"""The functions that an expression may call.

Those with a jump or a kink are classes of our own. SymPy then neither simplifies them, which can
take minutes, nor differentiates them into Dirac deltas, and each can say where it switches.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr

TIME = sympy.Symbol("t")


def number(value: float) -> Expr:
    """A float as an expression; whole numbers stay exact, so that powers stay polynomial."""
    return sympy.Integer(int(value)) if abs(value) < 1e9 and value == int(value) else sympy.Float(value)


class Rough(sympy.Function):
    """A function that is smooth except where `switch` changes sign."""

    jumps: ClassVar[bool] = True

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        if all(arg.is_Number and arg.is_finite for arg in args):
            return number(float(NUMPY[cls.__name__](*map(float, args))))
        return None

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
        return sympy.sin(math.pi * self.args[0])


class Magnitude(Rough):
    jumps = False

    def fdiff(self, argindex: int = 1) -> Expr:
        return _sign(self.args[0])


class Larger(Rough):
    jumps = False

    @property
    def switch(self) -> Expr:
        return self.args[0] - self.args[1]

    def fdiff(self, argindex: int = 1) -> Expr:
        return Step(self.switch) if argindex == 1 else 1 - Step(self.switch)


class Choose(Rough):
    """The second argument where the first is not zero, else the third."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, yes, no = self.args
        return Choose(condition, yes.diff(symbol), no.diff(symbol))


class Expect(sympy.Function):
    """E(...), until `statistics` takes it apart."""


class Covariance(sympy.Function):
    """cov(..., ...), until `statistics` takes it apart."""


class Foreign(sympy.Function):
    """A NumPy callable from the user. Its derivatives are central differences."""

    call: ClassVar[Callable[..., Any]]

    def fdiff(self, argindex: int = 1) -> Expr:
        at = self.args[argindex - 1]
        reach = 1e-5 * (1 + Magnitude(at))
        above, below = (
            self.func(*self.args[: argindex - 1], at + shift, *self.args[argindex:])
            for shift in (reach, -reach)
        )
        return (above - below) / (2 * reach)


_foreign_serial = itertools.count()


def foreign(call: Callable[..., Any]) -> type[Foreign]:
    return type(f"foreign{next(_foreign_serial)}", (Foreign,), {"call": staticmethod(call)})


def _sign(z: Expr) -> Expr:
    return Step(z) - Step(-z)


def _largest(*args: Expr) -> Expr:
    return functools.reduce(Larger, args)


def _smallest(*args: Expr) -> Expr:
    return -_largest(*(-arg for arg in args))


def _special(name: str) -> Callable[[Any], Any]:
    def call(z: Any) -> Any:
        import scipy.special  # slow to import, and rarely needed

        return getattr(scipy.special, name)(z)

    return call


_SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")

# What each function in a finished expression computes, by the name of its class.
NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_SMOOTH, "exp", "log", "sqrt", "atan2")},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "Step": lambda z: np.heaviside(z, 0.0),
    "Floor": np.floor,
    "Magnitude": np.abs,
    "Larger": np.maximum,
    "Choose": lambda condition, yes, no: np.where(condition != 0, yes, no),
}

# What a user may call: how to build it, and the least and most arguments that it takes.
CALLABLE: dict[str, tuple[Callable[..., Expr], int, int]] = {
    **{name: (getattr(sympy, name), 1, 1) for name in (*_SMOOTH, "exp", "log", "sqrt", "erf", "erfc")},
    **{f"arc{name[1:]}": (getattr(sympy, name), 1, 1) for name in _SMOOTH if name.startswith("a")},
    "ln": (sympy.log, 1, 1),
    "log2": (lambda z: sympy.log(z) / math.log(2), 1, 1),
    "log10": (lambda z: sympy.log(z) / math.log(10), 1, 1),
    "cot": (lambda z: sympy.cos(z) / sympy.sin(z), 1, 1),
    "sec": (lambda z: 1 / sympy.cos(z), 1, 1),
    "sech": (lambda z: 1 / sympy.cosh(z), 1, 1),
    "atan2": (sympy.atan2, 2, 2),
    "hypot": (lambda a, b: sympy.sqrt(a**2 + b**2), 2, 2),
    "abs": (Magnitude, 1, 1),
    "sign": (_sign, 1, 1),
    "heaviside": (lambda z: (1 + _sign(z)) / 2, 1, 1),
    "floor": (Floor, 1, 1),
    "ceil": (lambda z: -Floor(-z), 1, 1),
    "mod": (lambda a, b: a - b * Floor(a / b), 2, 2),
    "max": (_largest, 2, 16),
    "min": (_smallest, 2, 16),
    "clip": (lambda z, low, high: _smallest(Larger(z, low), high), 3, 3),
    "where": (Choose, 3, 3),
    "E": (Expect, 1, 1),
    "var": (lambda z: Covariance(z, z), 1, 1),
    "cov": (Covariance, 2, 2),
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
    """Expressions whose zeros hold every jump and kink, inner ones first."""
    found = (node.switch for node in sympy.postorder_traversal(expression) if isinstance(node, Rough))
    return list(dict.fromkeys(found))
