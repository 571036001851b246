"""The controlled diffusion and its cost."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.errors import InputError, require_choice, shown, suggestion
from fpsolver.model import schema
from fpsolver.model.functions import TIME, Group, Rough
from fpsolver.model.laws import Samples
from fpsolver.model.numeric import rough_points, values
from fpsolver.model.scope import Scope, as_written, blaming
from fpsolver.model.separation import split
from fpsolver.model.statistics import Statistic, statistic
from fpsolver.reading import plain


class Problem:
    """dX = drift dt + noise dW on [0, horizon], with cost terminal(law of X_T) + integral of E running dt.

    The keywords are the keys of a problem file, a table being a dict:

        Problem(
            horizon=1,
            states={"x": {"drift": "u", "noise": 1, "initial": "normal(1, 0.2)"}},
            controls={"names": ["u"], "intervals": 20},
            cost={"terminal": "x^2", "running": "u^2"},
        )

    An expression may be a number, text, a SymPy expression, or a NumPy callable whose arguments are named
    after states, controls, parameters or `t`. `drift` holds the Ito drift, whatever the calculus.
    """

    source = ""  # the file that it came from

    def __init__(self, /, **keys: Any) -> None:
        self.definition: dict[str, Any] = as_written(keys)
        given = schema.table("", self.definition, schema.TOP_KEYS)
        tables = _state_tables(given)
        control_table = schema.table("controls", given.get("controls", {}), schema.CONTROL_KEYS)
        cost = schema.table("cost", given.get("cost", {}), schema.COST_KEYS)
        named = {key: schema.table(key, given.get(key, {})) for key in ("parameters", "define")}
        scope = Scope(tables, schema.control_names(control_table), **named)

        self.title = str(given.get("title", ""))
        self.parameters = {n: scope.constant(f"parameters.{n}", v) for n, v in named["parameters"].items()}
        self.horizon = _horizon(given, scope)
        self.states = tuple(schema.state(name, entries, scope) for name, entries in tables.items())
        self.symbols = tuple(state.symbol for state in self.states)
        self.controls = schema.controls(control_table, self.horizon, scope)
        self.variables: tuple[Symbol, ...] = (TIME, *self.symbols, *self.controls.symbols)
        self.initial = schema.initial(given, self.states, scope)
        if isinstance(self.initial, Samples):
            self.definition["initial_samples"] = self.initial.points.T
        self.noise = schema.noise(tables, scope, self.variables)
        self.drift = self._ito_drift(tables, scope)
        running = scope.expression("cost.running", cost.get("running", 0), self.variables)
        # Absorbed mass stops paying `state_cost`; `effort` holds no state and is paid in full.
        self.effort, self.state_cost = _split_running(running, self.symbols)
        self.terminal = self._statistic("cost.terminal", cost.get("terminal", 0), scope)
        observe = schema.table("observe", given.get("observe", {}))
        self.observed = {name: self._statistic(f"observe.{name}", v, scope) for name, v in observe.items()}

    def _ito_drift(self, tables: Mapping[str, schema.Table], scope: Scope) -> tuple[Expr, ...]:
        calculus = self.definition.get("calculus", "ito")
        calculus = calculus.casefold().replace("ô", "o") if isinstance(calculus, str) else calculus
        require_choice("calculus", calculus, ("ito", "stratonovich"))
        drift = sympy.Matrix(
            [
                scope.expression(f"states.{n}.drift", t.get("drift", 0), self.variables)
                for n, t in tables.items()
            ]
        )
        if calculus == "stratonovich":
            if any(r.jumps and r.args[0].has(*self.symbols) for r in self.noise.atoms(Rough)):
                raise InputError(
                    "calculus = 'stratonovich' is not supported with noise that jumps in the state; "
                    "smooth the jump, for example with tanh"
                )
            for j in range(self.noise.cols):
                drift += self.noise[:, j].jacobian(self.symbols) * self.noise[:, j] / 2
        return tuple(drift)

    def _statistic(self, key: str, value: Any, scope: Scope) -> Statistic:
        expression = scope.expression(key, value, (TIME, *self.symbols), averages=True)
        at_horizon = expression.xreplace({TIME: sympy.Float(self.horizon)})
        with blaming(key, value):
            return statistic(at_horizon, self.symbols, self.initial.centre, bool(self.absorbing_walls))

    @cached_property
    def diffusion(self) -> sympy.Matrix:
        """D = noise noise^T / 2"""
        return self.noise * self.noise.T / 2

    @cached_property
    def absorbing_walls(self) -> list[tuple[int, int]]:
        """(axis, side) of each; side 0 is the lower end."""
        return [
            (i, side) for i, s in enumerate(self.states) for side in (0, 1) if s.walls[side] == "absorbing"
        ]

    @cached_property
    def statistics(self) -> dict[str, Statistic]:
        """Every quantity of the final law, by its key."""
        return {"cost.terminal": self.terminal} | {f"observe.{n}": s for n, s in self.observed.items()}

    @cached_property
    def coefficients(self) -> list[tuple[str, Expr]]:
        """Every expression that acts during the motion, with its key."""
        keyed = [(f"states.{s.name}.drift", f) for s, f in zip(self.states, self.drift, strict=True)]
        keyed += [(f"states.{s.name}.noise", g) for i, s in enumerate(self.states) for g in self.noise[i, :]]
        return [*keyed, ("cost.running", self.state_cost), ("cost.running", self.effort)]

    @cached_property
    def features(self) -> list[tuple[str, Expr]]:
        """Every expression that is averaged at the final time, with its key."""
        return [(key, feature) for key, s in self.statistics.items() for feature in s.features]

    @cached_property
    def time_dependent(self) -> bool:
        return any(expression.has(TIME) for _, expression in self.coefficients)

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hamiltonian is a polynomial of at most the second degree in the control."""
        controls = set(self.controls.symbols)
        parts = [*self.drift, *self.diffusion, self.state_cost, self.effort]
        return all(_degree(part, controls) <= 2 for part in parts)

    @cached_property
    def switching_times(self) -> Array:
        """When a coefficient jumps or kinks."""
        found = [rough_points(expression, TIME, 0.0, self.horizon) for _, expression in self.coefficients]
        return np.unique(np.concatenate(found))

    def refusal(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}" if self.source else message)

    def not_finite(self, t: float, x: Any, u: Any) -> InputError:
        """The error for a point `x` that the law reaches and where some expression has no value."""
        x = [state.wrapped(coordinate) for state, coordinate in zip(self.states, x, strict=True)]
        keyed = self.coefficients + self.features
        found = values([expression for _, expression in keyed], self.variables, t, *x, *u)
        key = keyed[int(np.argmin(np.isfinite(found)))][0]
        written: Any = self.definition
        for part in key.split(".", 1 + key.startswith("states.")):
            written = written.get(part, 0)
        where = ", ".join(f"{s} = {v:.4g}" for s, v in zip(self.variables, [t, *x, *u], strict=True))
        return self.refusal(
            f"{key} = {shown(written)} is not finite at {where}, where the law lives; "
            "change the expression, or keep the state away with a range and a boundary"
        )

    def with_parameters(self, /, **parameters: Any) -> "Problem":
        """The same problem with some named constants changed."""
        changed = Problem(**overridden(self.definition, parameters))
        changed.source = self.source
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Problem, **self.definition), (), {"source": self.source}

    def __repr__(self) -> str:
        states, controls = ", ".join(s.name for s in self.states), ", ".join(self.controls.names) or "none"
        return f"Problem({self.title!r}; states {states}; controls {controls}; horizon {self.horizon:g})"


def overridden(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    known = as_written(schema.table("parameters", definition.get("parameters", {})))
    for name, value in parameters.items():
        if plain(name) not in known:
            remedy = suggestion(name, known)
            if name in (*schema.TOP_KEYS, *schema.CONTROL_KEYS):
                remedy = f'add one under [parameters], say N, and write {name} = "N"'
            raise InputError(f"cannot set {name} = {shown(value)}: no such parameter; {remedy}")
    return {**definition, "parameters": known | as_written(parameters)} if parameters else dict(definition)


def _state_tables(given: schema.Table) -> dict[str, schema.Table]:
    states = schema.table("states", given.get("states", {}))
    if not 1 <= len(states) <= schema.MAX_STATES:
        raise InputError(
            f"states: there are {len(states)}; give 1 to {schema.MAX_STATES} tables such as [states.x]"
        )
    return {
        name: schema.table(f"states.{name}", entries, schema.STATE_KEYS) for name, entries in states.items()
    }


def _horizon(given: schema.Table, scope: Scope) -> float:
    if "horizon" not in given:
        raise InputError("horizon is missing; give the final time above the first [table], like horizon = 1")
    horizon = scope.constant("horizon", given["horizon"])
    if horizon <= 0:
        raise InputError(f"horizon = {shown(given['horizon'])} is not above zero; give a positive final time")
    return horizon


def _degree(expression: Expr, symbols: set[Symbol]) -> float:
    """At least the degree in `symbols`, found without expanding; infinite unless it is a polynomial."""
    if not expression.free_symbols & symbols:
        return 0
    if expression.is_Add or expression.is_Mul or isinstance(expression, Group):
        degrees = [_degree(argument, symbols) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * _degree(expression.base, symbols)
    return 1 if expression.is_Symbol else np.inf


def _split_running(running: Expr, states: tuple[Symbol, ...]) -> tuple[Expr, Expr]:
    """The terms without a state and those with one; a(u) (b(u) + c(x)) counts as two terms."""
    return split(running, states, weighted=True)
