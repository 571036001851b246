"""The controlled diffusion and its cost."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.laws import Samples
from fpsolver.core.states import Wall
from fpsolver.errors import InputError, require_choice, shown, suggestion
from fpsolver.expressions.functions import TIME, Group, Rough, number, total
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.model import walls
from fpsolver.model.integrals import Integrand, integrand
from fpsolver.problem import comparisons as constraints
from fpsolver.problem import schema
from fpsolver.problem.averages import Statistic, statistic
from fpsolver.problem.scope import Scope, as_written, blaming
from fpsolver.text.decoding import plain

# The points of the start at which a killing rate is checked on loading.
_CHECKED_STARTS = 64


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
        self.labels = {name: _label(name, entries) for name, entries in tables.items()}
        self.absorbing_walls = walls.absorbing(self.states, tables, scope, self.initial.centre)
        self.closing_time = min(walls.meeting_time(state, self.horizon) for state in self.states)
        self.killing = scope.expression("killing", given.get("killing", 0), self.variables)
        if self.killing != 0:
            start = self.initial.sample(np.random.default_rng(0), _CHECKED_STARTS)
            middles = (
                (np.arange(self.controls.intervals)[:, None] + 0.5) * self.horizon / self.controls.intervals
            )
            self.require_killing_rate(middles, start, self.controls.guess.T[..., None])
        self.loses_mass = self.killing != 0 or any(wall.reset is None for wall in self.absorbing_walls)
        self.effort, self.state_cost = self.running = self._integrand(
            "cost.running", cost.get("running", 0), scope
        )
        self.exit_cost = scope.expression("cost.exit", cost.get("exit", 0), (TIME, *self.symbols))
        if self.exit_cost != 0 and not self.absorbing_walls:
            raise InputError('cost.exit is paid at a wall; give a state boundary = "absorbing", or remove it')
        self._written: dict[str, tuple[Any, Expr]] = {}
        self.terminal = self._statistic("cost.terminal", cost.get("terminal", 0), scope)
        observe = schema.table("observe", given.get("observe", {}))
        self.observed = {name: self._statistic(f"observe.{name}", v, scope) for name, v in observe.items()}
        limits = schema.table("constraints", given.get("constraints", {}))
        self.constraints = {
            name: self._constraint(f"constraints.{name}", v, scope) for name, v in limits.items()
        }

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
        self._written[key] = value, scope.expression(key, value, (TIME, *self.symbols), averages=True)
        return self._statistic_at(key, self.horizon)

    def _statistic_at(self, key: str, t: float) -> Statistic:
        value, expression = self._written[key]
        with blaming(key, value):
            then = expression.xreplace({TIME: number(t)})
            return statistic(then, self.symbols, self.initial.centre, self.loses_mass)

    def observed_at(self, t: float) -> list[Statistic]:
        """The observed quantities as they read at an earlier time."""
        return [
            self._statistic_at(key, t) if self._written[key := f"observe.{name}"][1].has(TIME) else final
            for name, final in self.observed.items()
        ]

    def _integrand(self, key: str, value: Any, scope: Scope) -> Integrand:
        with blaming(key, value):
            return integrand(scope.expression(key, value, self.variables, averages=True), self.symbols)

    def _constraint(self, key: str, value: Any, scope: Scope) -> constraints.Constraint:
        with blaming(key, value):
            left, relation, right = constraints.sides(value)
            inner = constraints.integrated(left)
        side = self._statistic(key, left, scope) if inner is None else self._integrand(key, inner, scope)
        return constraints.Constraint(side, relation, scope.constant(key, right))

    def require_killing_rate(self, t: Any, x: Any, u: Any) -> None:
        """At points that the law reaches."""
        wrapped = (state.wrapped(row) for state, row in zip(self.states, x, strict=True))
        if (least := values([self.killing], self.variables, t, *wrapped, *u).min()) < 0:
            raise self.refusal(
                f"killing = {shown(self.definition['killing'])} is negative ({least:.3g}) where the law "
                "lives; "
                "give a rate of zero or more, like max(..., 0)"
            )

    @cached_property
    def noise_entries(self) -> dict[tuple[int, int], Expr]:
        """The entries of sigma that are not zero, by state and Wiener process."""
        return dict(sorted(self.noise.todok().items()))

    def noise_dies(self, i: int, side: int) -> bool:
        """Whether a state's own noise vanishes at its wall."""
        on_wall = {self.symbols[i]: self.states[i].wall(side)}
        return all(g.xreplace(on_wall).is_zero for (row, _), g in self.noise_entries.items() if row == i)

    @cached_property
    def integrands(self) -> dict[str, Integrand]:
        """Everything that is integrated over time, by its key."""
        sides = {f"constraints.{name}": constraint.left for name, constraint in self.constraints.items()}
        return {"cost.running": self.running} | {k: s for k, s in sides.items() if isinstance(s, Integrand)}

    @cached_property
    def diffusion(self) -> sympy.Matrix:
        """D = noise noise^T / 2"""
        return self.noise * self.noise.T / 2

    @cached_property
    def statistics(self) -> dict[str, Statistic]:
        """Every quantity of the final law, by its key."""
        keyed = {"cost.terminal": self.terminal} | {f"observe.{n}": s for n, s in self.observed.items()}
        return keyed | {
            f"constraints.{n}": c.left for n, c in self.constraints.items() if isinstance(c.left, Statistic)
        }

    @cached_property
    def coefficients(self) -> list[tuple[str, Expr]]:
        """Every expression that acts during the motion, with its key."""
        keyed = [(f"states.{s.name}.drift", f) for s, f in zip(self.states, self.drift, strict=True)]
        keyed += [(f"states.{self.states[i].name}.noise", g) for (i, _), g in self.noise_entries.items()]
        keyed += [(key, part) for key, parts in self.integrands.items() for part in parts]
        keyed += [
            (f"states.{s.name}.range", end) for s in self.states for end in s.moving or () if end is not None
        ]
        exits = [("cost.exit", self.exit_cost_at(wall)) for wall in self.absorbing_walls]
        return [*keyed, ("killing", self.killing), *exits]

    def exit_cost_at(self, wall: Wall) -> Expr:
        return self.exit_cost.xreplace({self.symbols[wall.axis]: self.states[wall.axis].wall(wall.side)})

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
        parts = [*self.drift, *(g**2 for g in self.noise_entries.values()), *self.running, self.killing]
        return all(degree(part, controls) <= 2 for part in parts)

    @cached_property
    def switching_times(self) -> Array:
        """When a coefficient jumps or kinks."""
        evaluated = [rough_points(expression, TIME, 0.0, self.horizon) for _, expression in self.coefficients]
        return np.unique(np.concatenate(evaluated))

    def refusal(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}" if self.source else message)

    def not_finite(self, t: float, x: Any, u: Any) -> InputError:
        """The error for a point `x` that the law reaches and where some expression has no value."""
        x = [state.wrapped(coordinate) for state, coordinate in zip(self.states, x, strict=True)]
        keyed = self.coefficients + self.features
        evaluated = values([expression for _, expression in keyed], self.variables, t, *x, *u)
        key = keyed[int(np.argmin(np.isfinite(evaluated)))][0]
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

    def with_feedback(self, resting: Array) -> "Problem":
        """For controls that depend on the state. Their effort is then averaged over the mass that survives,
        and the mass that is lost pays that of the `resting` values."""

        def relaxed(parts: Integrand) -> Integrand:
            rest = parts.effort.xreplace(dict(zip(self.controls.symbols, map(number, resting), strict=True)))
            return Integrand(rest, total([parts.alive, parts.effort, -rest]))

        closed = object.__new__(Problem)
        vars(closed).update({name: value for name, value in vars(self).items() if not hasattr(Problem, name)})
        closed.source, closed.running = self.source, relaxed(self.running)
        closed.effort, closed.state_cost = closed.running
        closed.constraints = {
            name: replace(c, left=relaxed(c.left)) if isinstance(c.left, Integrand) else c
            for name, c in self.constraints.items()
        }
        return closed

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


def _label(name: str, entries: schema.Table) -> str:
    """What an axis of a picture is called."""
    label, unit = str(entries.get("label", name)), entries.get("unit")
    return f"{label} ({unit})" if unit else label


def _horizon(given: schema.Table, scope: Scope) -> float:
    if "horizon" not in given:
        raise InputError("horizon is missing; give the final time above the first [table], like horizon = 1")
    horizon = scope.constant("horizon", given["horizon"])
    if horizon <= 0:
        raise InputError(f"horizon = {shown(given['horizon'])} is not above zero; give a positive final time")
    return horizon


def degree(expression: Expr, symbols: set[Symbol]) -> float:
    """At least the degree in `symbols`, found without expanding; infinite unless it is a polynomial."""
    if not expression.free_symbols & symbols:
        return 0
    if expression.is_Add or expression.is_Mul or isinstance(expression, Group):
        degrees = [degree(argument, symbols) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * degree(expression.base, symbols)
    return 1 if expression.is_Symbol else np.inf
