"""Turns the tables of a problem into a `System`. This is the only way from a user's text to the solvers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fpsolver.core.inputs import Inputs, Steps
from fpsolver.core.readings import Readings
from fpsolver.core.system import Origin, System
from fpsolver.problem import schema
from fpsolver.problem.exits import exits
from fpsolver.problem.readings import readings
from fpsolver.problem.schema import Entries
from fpsolver.problem.scope import Scope

# The points of the start at which the rates of the exits are checked.
_CHECKED_STARTS = 64


def lowered(definition: Entries) -> tuple[System, dict[str, float]]:
    """Return the system under the guess of the control, and the value of each parameter."""
    given = schema.table("", definition, schema.TOP_KEYS)
    tables = schema.state_tables(given)
    control_table = schema.table("controls", given.get("controls", {}), schema.CONTROL_KEYS)
    schema.table("cost", given.get("cost", {}), schema.COST_KEYS)
    named = {key: schema.table(key, given.get(key, {})) for key in ("parameters", "define")}
    scope = Scope(tables, schema.control_names(control_table), **named)
    parameters = {
        name: scope.constant(f"parameters.{name}", value) for name, value in named["parameters"].items()
    }

    horizon = schema.horizon(given, scope)
    states = tuple(schema.state(name, entries, scope) for name, entries in tables.items())
    controls = schema.controls(control_table, horizon, scope)
    initial = schema.initial(given, states, scope)
    diffusion = schema.diffusion(tables, scope)
    system = System(
        states=states,
        initial=initial,
        horizon=horizon,
        closing_time=min(schema.meeting_time(state, horizon) for state in states),
        drift=schema.drift(tables, given.get("calculus", "ito"), diffusion, scope),
        diffusion=diffusion,
        exits=exits(given, states, initial.centre, scope),
        controls=controls,
        inputs=Inputs([Steps(controls.symbols, controls.guess, horizon, free=True)]),
        readings=Readings(),
        origin=Origin("", flattened(given)),
    )
    system = replace(system, readings=readings(given, system, scope))
    require_valid_start(system)
    return system, parameters


def require_valid_start(system: System) -> None:
    if system.exit_rate != 0:
        edges, _ = system.inputs.stretches(system.horizon)
        start = system.initial.sample(np.random.default_rng(0), _CHECKED_STARTS)
        system.require_exit_rates((edges[:-1, None] + edges[1:, None]) / 2, start)


def flattened(tables: Entries, prefix: str = "") -> dict[str, Any]:
    """Return each value of some nested tables under its dotted key, such as "states.x.drift"."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
