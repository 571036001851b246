"""Turns the tables of a problem into a `System`. This is the only way from a user's text to the solvers."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.core.complaints import beyond_table, not_finite, require_exit_rates
from fpsolver.core.controls import ControlSet
from fpsolver.core.coupling import Coupling
from fpsolver.core.crowds import Crowd, as_inputs
from fpsolver.core.inputs import Inputs, Parameter
from fpsolver.core.readings import Readings
from fpsolver.core.states import Boundary, State
from fpsolver.core.system import Origin, System
from fpsolver.errors import InputError, shown
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.tabulated import Tabulated
from fpsolver.expressions.visibility import SCAN
from fpsolver.problem import schema
from fpsolver.problem.controls import control_names, control_set, slope_names
from fpsolver.problem.coupling import Averager, Chooser
from fpsolver.problem.exits import exits
from fpsolver.problem.parameters import are_generic, live_parameters
from fpsolver.problem.readings import with_readings
from fpsolver.problem.schema import Entries
from fpsolver.problem.scope import SLOPES, Scope, blaming
from fpsolver.problem.tables import splines
from fpsolver.problem.targets import targets

# The points of the start at which the rates of the exits are checked.
_CHECKED_STARTS = 64
# So many points give the rough averages of the start.
_AVERAGED_STARTS = 256


def lowered(
    definition: Entries, free: Mapping[str, bool] | None = None, chooser: Chooser = Chooser.CLOCK
) -> tuple[System, dict[str, float]]:
    """Return the system under the guess of the control, and the value of each parameter.

    For a search, `free` has the parameters that it chooses, with whether each stays live.
    """
    given = schema.table("", definition, schema.TOP_KEYS)
    tables = schema.state_tables(given)
    control_table = schema.table("controls", given.get("controls", {}), schema.CONTROL_KEYS)
    cost = schema.table("cost", given.get("cost", {}), schema.COST_KEYS)
    scope, parameters = names_of(given)
    written = flattened(given)

    discount = schema.discount(given, scope)
    horizon = schema.horizon(given, scope)
    if endless := math.isinf(horizon):
        horizon = 1 / (discount or 1)
    states = tuple(schema.state(name, entries, scope) for name, entries in tables.items())
    controls = control_set(control_table, horizon, scope)
    if endless:
        controls = replace(controls, guess=_constant(controls))
    initial = schema.initial(given, states, scope)
    if free:
        given_by = [Parameter((Symbol(n),), parameters[n], not live, free=True) for n, live in free.items()]
    else:
        given_by = _as_inputs(
            live_parameters(written, parameters, states, scope) if chooser is Chooser.CLOCK else {}
        )
    scope = scope.keeping([each.symbols[0].name for each in given_by if not each.structural])
    averager = _averager(given, states, initial.centre, controls, chooser, scope)

    def coefficient(key: str, value: Any) -> Expr:
        with blaming(key, value):
            return averager.reduced(scope.coefficient(key, value, averages=True))

    diffusion = schema.diffusion(tables, coefficient)
    system = System(
        states=states,
        initial=initial,
        horizon=horizon,
        closing_time=min(schema.meeting_time(state, horizon) for state in states),
        drift=schema.drift(tables, given.get("calculus", "ito"), diffusion, coefficient),
        diffusion=diffusion,
        exits=exits(given, states, initial.centre, scope, coefficient("killing", given.get("killing", 0))),
        controls=controls,
        inputs=Inputs([controls.as_input(controls.guess, horizon), *given_by]),
        readings=Readings(),
        origin=Origin("", written),
        discount=discount,
        endless=endless,
        stop_price=scope.coefficient("cost.stop", cost["stop"], inputs=False) if "stop" in cost else None,
        targets=tuple(targets(given, states, horizon, scope).values()),
    )
    system = with_readings(given, system, scope, averager, chooser, free or ())
    if averager.coupling:
        system = _coupled(system, averager.coupling)
    if endless:
        _require_timeless(system)
    _require_long_tables(system)
    _require_valid_start(system)
    return system, parameters


def _averager(
    given: Entries,
    states: Sequence[State],
    centre: Sequence[float],
    controls: ControlSet,
    chooser: Chooser,
    scope: Scope,
) -> Averager:
    walled = [state.name for state in states if Boundary.ABSORBING in state.walls]
    loses_mass = (
        any("reset" not in given["states"][name] for name in walled)
        or scope.coefficient("killing", given.get("killing", 0), averages=True) != 0
        or "stop" in given.get("cost", {})
    )
    steered = slice(0 if chooser is Chooser.CLOCK else None)
    middle = [*centre, *controls.guess.mean(axis=0)[steered]]
    return Averager(scope.states, controls.symbols[steered], middle, loses_mass, walled)


def _coupled(system: System, coupling: Coupling) -> System:
    """Return the system with its coupling, and the averages of its start as inputs."""
    if system.diffusion.has(*coupling.kernels) and str(system.origin.written.get("calculus"))[0] in "sS":
        raise InputError(
            "calculus = 'stratonovich' is not supported with an average over x' in a noise; give Ito's drift"
        )
    system = replace(system, coupling=coupling)
    x = system.initial.sample(np.random.default_rng(0), _AVERAGED_STARTS)
    start = Crowd(0.0, x, 1.0, np.zeros(len(coupling.fluxes)))
    uniform = start.uniform(system)
    system = system.with_inputs(Inputs([*system.inputs, *as_inputs(system, [start], uniform[None])]))
    if not np.isfinite(uniform).all():
        finite = np.isfinite(system.evaluate(list(coupling.means.values()), 0.0, x)).all(axis=0)
        raise not_finite(system, 0.0, x[:, np.argmin(finite)])
    return system


def with_live_parameters(
    system: System, before: Mapping[str, float], definition: Entries
) -> tuple[System, dict[str, float]] | None:
    """Return what `lowered` would, for a definition that differs from a system's in its parameters alone.

    The terms and the readings are the system's own. That fails, with None, if a bound parameter has changed.
    """
    _, parameters = names_of(definition)
    live = {symbol.name: parameters[symbol.name] for symbol in system.constants}
    bound_changed = any(value != before[name] for name, value in parameters.items() if name not in live)
    if bound_changed or not are_generic(live, system.coefficients):
        return None
    system = system.with_inputs(functools.reduce(Inputs.replaced, _as_inputs(live), system.inputs))
    _require_valid_start(system)
    return system, parameters


def names_of(given: Entries) -> tuple[Scope, dict[str, float]]:
    """Return the meaning of each name, and the value of each parameter."""
    named = {key: schema.table(key, given.get(key, {})) for key in ("parameters", "define")}
    inputs = [(name, "controls.names") for name in control_names(given.get("controls", {}))]
    inputs += [(name, SLOPES) for name in slope_names(given.get("controls", {}))]
    compared = schema.table("targets", given.get("targets", {}))
    scope = Scope(given["states"], inputs, compared, splines(given.get("tables", {})), **named)
    return scope, {
        name: scope.constant(f"parameters.{name}", value) for name, value in named["parameters"].items()
    }


def _as_inputs(parameters: Mapping[str, float]) -> list[Parameter]:
    return [Parameter((Symbol(name),), value) for name, value in parameters.items()]


def _constant(controls: ControlSet) -> Array:
    if controls.linear:
        raise InputError('controls.shape = "linear" is not supported with horizon = "inf"; give a final time')
    if np.ptp(controls.guess, axis=0).any():
        raise InputError(
            'controls.guess depends on t, which is not supported with horizon = "inf"; give a value'
        )
    return controls.guess[:1]


def _require_timeless(system: System) -> None:
    """Refuse what has no meaning without a horizon."""
    if system.readings.terminal.formula != 0:
        raise InputError('cost.terminal is never paid with horizon = "inf"; remove it, or give a final time')
    if system.coupling:
        raise InputError(
            'a population that reads its own law is not supported with horizon = "inf"; give a final time, '
            "and for the limit evaluate with stationary"
        )
    if system.readings.limits:
        raise InputError('[constraints] are not supported with horizon = "inf"; give a final time')
    timed = [key for key, expression in system.keyed_coefficients if expression.has(TIME)]
    timed += [f"targets.{target.name}" for target in system.targets if target.moves]
    timed += [each.key for each in system.readings if each.earlier and each.earlier(0.0) != each.statistic]
    for key in timed:
        raise InputError(
            f'{key} depends on t, which is not supported with horizon = "inf"; give a final time, '
            "or write a factor like exp(-0.1*t) as discount = 0.1"
        )


def _require_long_tables(system: System) -> None:
    """Refuse a table that is read at a time beyond its rows."""
    for expression in (e for e in system.coefficients if e.has(Tabulated) and e.has(TIME)):
        times = system.horizon * np.append(SCAN, [0, 1])
        for t in times[np.isnan(system.evaluate([expression], times, system.somewhere)[0])][-1:]:
            if complaint := beyond_table(system, expression, t, system.somewhere):
                key = next(key for key, own in system.keyed_coefficients if own == expression)
                raise InputError(f"{key} = {shown(system.origin.written.get(key))}: {complaint}")


def _require_valid_start(system: System) -> None:
    if system.exit_rate != 0:
        edges, _ = system.inputs.stretches(system.horizon)
        start = system.initial.sample(np.random.default_rng(0), _CHECKED_STARTS)
        require_exit_rates(system, (edges[:-1, None] + edges[1:, None]) / 2, start)


def flattened(tables: Entries, prefix: str = "") -> dict[str, Any]:
    """Return each value of some nested tables under its dotted key, such as "states.x.drift"."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
