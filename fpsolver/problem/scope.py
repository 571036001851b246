"""The names of one problem, and how a number, text, SymPy expression or callable becomes an expression."""

import copy
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from fpsolver.core.coupling import has_partner, partner
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.expressions.functions import (
    MILD_POWER,
    TIME,
    Covariance,
    Expect,
    OfLaw,
    OverTime,
    ToTarget,
    foreign,
    number,
)
from fpsolver.expressions.splines import Spline
from fpsolver.problem.calls import functions
from fpsolver.problem.parser import MAX_DEPTH, NAME, Parsed, parse
from fpsolver.text.decoding import plain

_HINTS = {
    "e": "write exp(1) for Euler's number",
    "T": 'for the final time, also write horizon = "T"',
    "dW": "leave it out: `noise` is the factor in front of dW",
    "dt": "leave it out: `drift` is the factor in front of dt",
}
# A factor this far from 1 was split off an exponential or a power, which then overflows without it.
_SPLIT_OFF = 1e30
# This key declares the slopes of the controls, whose names no user can type.
SLOPES = "controls.shape"


class KeyedError(InputError):
    """An InputError that already names its key and value."""


@contextmanager
def blaming(key: str, value: object) -> Iterator[None]:
    """Put the key and its value in front of any InputError that has none yet."""
    try:
        yield
    except KeyedError:
        raise
    except InputError as error:
        raise KeyedError(f"{key} = {shown(value)}: {error}") from None


class _Grammar(StrPrinter):
    """Writes a SymPy expression in the grammar of problem files.

    What SymPy did to it on construction is undone where floats would suffer from it.
    """

    def _print_Add(self, expression: Expr, order: str | None = None) -> str:
        constant, rest = expression.as_coeff_Add()
        terms = sympy.Add.make_args(rest)
        for i, term in enumerate(terms):
            factor, call = term.as_coeff_Mul()
            if isinstance(call, sympy.erfc) and float(constant) == -2 * float(factor):
                mirrored = -factor * sympy.erfc(-call.args[0], evaluate=False)
                others = [*terms[:i], *terms[i + 1 :]]
                return f"({' + '.join(map(self._print, [mirrored, *others]))})"
        unevaluated = sympy.Add(*expression.args).args != expression.args
        return str(super()._print_Add(expression, "none" if unevaluated else order))

    def _print_Mul(self, expression: Expr) -> str:
        factor, rest = expression.as_coeff_Mul()
        if factor.is_finite and factor and not 1 / _SPLIT_OFF < abs(factor) < _SPLIT_OFF:
            size = sympy.log(abs(factor).evalf(30))
            parts = sympy.Mul.make_args(rest)
            for i, part in enumerate(parts):
                if isinstance(part, sympy.exp):
                    whole = f"exp({self._print(part.args[0])} + {float(size)!r})"
                elif part.is_Pow and part.exp.is_Number and abs(part.exp) > MILD_POWER:
                    scale = float(sympy.exp(size / part.exp))
                    whole = f"({scale!r}*({self._print(part.base)}))^({self._print(part.exp)})"
                else:
                    continue
                others = sympy.Mul(sympy.sign(factor), *parts[:i], *parts[i + 1 :])
                return f"({whole}*({self._print(others)}))"
        return str(super()._print_Mul(expression))

    def _print_Float(self, value: Expr) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Dummy(self, symbol: Expr) -> str:
        return str(symbol.name)

    def _print_Function(self, call: Expr) -> str:
        name = type(call).__name__
        if name == "Heaviside":
            z, at_zero = map(self._print, call.args)
            return f"(({z} > 0) + ({at_zero})*({z} == 0))"
        name = {"Abs": "abs", "Max": "max", "Min": "min", "Mod": "mod", "ceiling": "ceil"}.get(name, name)
        return f"{name}({self.stringify(call.args, ', ')})"

    _print_Heaviside = _print_Max = _print_Min = _print_Function

    def _print_Relational(self, test: Expr) -> str:
        return f"({self._print(test.lhs)} {test.rel_op} {self._print(test.rhs)})"

    def _print_And(self, tests: Expr) -> str:
        return f"min({self.stringify(tests.args, ', ')})"

    def _print_Or(self, tests: Expr) -> str:
        return f"max({self.stringify(tests.args, ', ')})"

    def _print_Piecewise(self, cases: Expr) -> str:
        (value, test), *rest = cases.args
        if test == sympy.true:
            return str(self._print(value))
        otherwise = self._print(sympy.Piecewise(*rest)) if rest else "0"
        return f"where({self._print(test)}, {self._print(value)}, {otherwise})"


def as_written(value: Any) -> Any:
    """Return a copy of nested input as a problem file would hold it. Callables and arrays stay the same."""
    if isinstance(value, Mapping):
        return {plain(str(key)): as_written(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [as_written(item) for item in value]
    if isinstance(value, sympy.Basic):
        return _Grammar().doprint(value)
    return value.item() if isinstance(value, np.generic) else value


def _require_vectorised(call: Callable[..., Any], arguments: list[Any]) -> None:
    try:
        with np.errstate(all="ignore"):
            np.add(call(*arguments), 0.0, out=np.empty(3))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"it must give one real number for each entry of NumPy arrays ({error}); "
            "use np.sin and np.where for math.sin and if, or write it as text"
        ) from None


def _words(value: Any) -> set[str]:
    """Return the names in a text, or the arguments of a callable."""
    if isinstance(value, str):
        return set(NAME.findall(plain(value)))
    with suppress(TypeError, ValueError):
        return set(inspect.signature(value).parameters)
    return set()


class Scope:
    """Gives each name its meaning.

    `inputs` has the name of each input, with the key that declares it. The `tables` are the parameters and
    the definitions, each under its key. A target's name has a meaning only within a distance, and that of one
    of the `splines` only in a call.
    """

    def __init__(
        self,
        states: Iterable[str],
        inputs: Sequence[tuple[str, str]],
        targets: Collection[str] = (),
        splines: Mapping[str, Spline] | None = None,
        **tables: Mapping[str, Any],
    ) -> None:
        self._known = {"t": Parsed(TIME), "pi": Parsed(sympy.Float(math.pi))}
        self._owner = dict.fromkeys(self._known, "the built-in names")
        self._written: dict[str, Any] = {}
        self._open: list[str] = []
        self._live: Scope | None = None
        self.targets = tuple(targets)
        self.functions = functions(splines or {})
        for name in splines or ():
            self._claim(name, "tables")
        named = [(name, "targets") for name in targets]
        for name, owner in [*((name, "states") for name in states), *inputs, *named]:
            self._claim(name, owner)
            self._known[name] = Parsed(Symbol(name))
        for owner, table in tables.items():
            for name in table:
                self._claim(name, owner)
            self._written |= table
        for name in self._written:
            self._resolve(name)
        self.states = tuple(map(Symbol, states))
        self.inputs = tuple(Symbol(name) for name, _ in inputs)

    def names_in(self, *values: Any) -> set[str]:
        """Return the parameters and the definitions that some values use, directly or through others."""
        found: set[str] = set()
        waiting = list(values)
        while waiting:
            new = (_words(waiting.pop()) & self._written.keys()) - found
            found |= new
            waiting += [self._written[name] for name in new]
        return found

    def keeping(self, parameters: Collection[str]) -> "Scope":
        """Return a scope whose coefficients keep these parameters as symbols."""
        live = copy.copy(self)
        live._known = {name: known for name, known in self._known.items() if name not in self._written}
        live._known |= {name: Parsed(Symbol(name)) for name in parameters}
        scope = copy.copy(self)
        scope._live = live if parameters else None
        return scope

    def symbolic(self, value: Any) -> Expr | None:
        """Return a text with the symbols that this scope keeps, or None if it can be read only with
        numbers."""
        if self._live is None or not isinstance(value, str):
            return None
        if any(callable(self._written[name]) for name in self.names_in(value)):
            return None
        self._live._open = []
        with suppress(InputError):
            return self._live._parsed(value).expression
        return None

    def _claim(self, name: str, owner: str) -> None:
        if not isinstance(name, str) or not (NAME.fullmatch(name) or owner == SLOPES):
            raise InputError(
                f"{owner}: {shown(name)} is not a name; use letters, digits and _, a letter first"
            )
        if name in self._owner:
            raise InputError(f"{owner}: {name!r} is already in {self._owner[name]}; rename one of them")
        self._owner[name] = owner

    def _resolve(self, name: str) -> Parsed:
        if name in self._known:
            return self._known[name]
        if name == "π":
            return self._known["pi"]
        if name.endswith("'"):
            if self._owner.get(name[:-1]) != "states":
                raise InputError(
                    f"{name} is no state of a partner; put the prime on a state, as in E(x' - x)"
                )
            return Parsed(Symbol(name))
        if self._owner.get(name) == "tables":
            raise InputError(f"{name!r} is a table; call it, like {name}(t)")
        if name not in self._written:
            hint = _HINTS.get(name) or suggestion(name, self._owner)
            raise InputError(f"{name!r} is not defined; add it under [parameters], or {hint}")
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"the definitions are circular ({circle}); write one of them without the others")
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"definitions are nested deeper than the limit of {MAX_DEPTH}; merge some")
        self._open.append(name)
        value = self._written[name]
        with blaming(f"{self._owner[name]}.{name}", value):
            meaning = self._parsed(value)
        self._open.pop()
        self._known[name] = Parsed(meaning.expression) if meaning.expression.is_Number else meaning
        return self._known[name]

    def _parsed(self, value: Any) -> Parsed:
        if isinstance(value, str):
            try:
                return parse(value, self._resolve, self.functions)
            except RecursionError:
                raise InputError("it is nested too deeply through its definitions; merge some") from None
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            if not -1e308 < cast(float, value) < 1e308:
                raise InputError("it is not finite; give a finite number")
            return Parsed(number(float(value)))
        if callable(value):
            return Parsed(self._wrapped(value))
        raise InputError(
            'it is neither a number nor an expression; write it like 0.5, "-x" or "normal(0, 1)"'
        )

    def _wrapped(self, call: Callable[..., Any]) -> Expr:
        """Return a call of a function, which gets the states, controls, parameters or time that it names."""
        try:
            parameters = inspect.signature(call).parameters.values()
        except ValueError:
            raise InputError("its arguments have no names; wrap it, like lambda x: np.sin(x)") from None
        names = [p.name for p in parameters if p.default is p.empty]
        arguments = [self._resolve(name).expression for name in names]
        if all(argument.is_Number for argument in arguments):
            return self._parsed(as_written(call(*map(float, arguments)))).expression
        _require_vectorised(call, [float(a) if a.is_Number else np.array([0.3, 0.5, 0.7]) for a in arguments])
        return foreign(call)(*arguments)

    def expression(self, key: str, value: Any, allowed: Iterable[Symbol], *, averages: bool = False) -> Expr:
        """Return a value as an expression in the `allowed` symbols, with numbers for its parameters.

        With `averages` it is a quantity of the law. Its integrals and peaks may then hold the inputs too.
        """
        with blaming(key, value):
            expression = self._parsed(value).expression
            if not averages and expression.has(OfLaw):
                raise InputError(
                    "E, var, cov and the other functions of the law are supported only in a drift, a noise, "
                    "killing, cost.terminal, cost.running, [observe] and [constraints]; remove them"
                )
            if has_partner(
                expression.xreplace({call: Symbol("#") for call in expression.atoms(Expect, Covariance)})
            ):
                raise InputError("a partner's state stands outside an average; write it like E(x' - x)")
            bare = self._without_distances(expression)
            partners = set(map(partner, self.states))
            outside = bare.xreplace({call: call.func(k) for k, call in enumerate(bare.atoms(OverTime))})
            for name in sorted({str(symbol) for symbol in bare.free_symbols - partners} - self._owner.keys()):
                raise InputError(f'{name} is the slope of a control; give that controls.shape = "linear"')
            if extra := outside.free_symbols - {*allowed, *partners}:
                names = ", ".join(sorted(map(str, extra)))
                raise InputError(f"it cannot depend on {names}; write it without")
            return expression

    def _without_distances(self, expression: Expr) -> Expr:
        """Return an expression without the names of its targets, each of which must be within a distance."""
        calls = expression.atoms(ToTarget)
        for call in calls:
            if str(call.args[0]) not in self.targets:
                raise InputError(
                    f"{call.func}(...) takes the name of a target; add one under [targets], "
                    f"or {suggestion(str(call.args[0]), self.targets)}"
                )
        bare = expression.xreplace({call: call.func(k) for k, call in enumerate(calls)})
        for name in (name for name in self.targets if bare.has(Symbol(name))):
            raise InputError(f"{name!r} is a target; write l2({name}), kl({name}) or wasserstein({name})")
        return bare

    def __contains__(self, name: str) -> bool:
        return name in self._owner

    def coefficient(self, key: str, value: Any, *, inputs: bool = True, averages: bool = False) -> Expr:
        """Return an expression that acts during the motion, in the time, the states and the inputs.

        It is always read with the numbers of its parameters too, which finds the faults that those may have.
        """
        allowed = (TIME, *self.states, *(self.inputs if inputs else ()))
        bound = self.expression(key, value, allowed, averages=averages)
        live = self.symbolic(value)
        return bound if live is None else live

    def constant(self, key: str, value: Any, *, infinite: bool = False) -> float:
        if infinite and isinstance(value, str | float):
            word = plain(str(value)).replace(" ", "").casefold().replace("∞", "inf")
            if word.lstrip("+-") in ("inf", "infinity", "oo"):
                return -math.inf if word.startswith("-") else math.inf
        return float(self.expression(key, value, ()))
