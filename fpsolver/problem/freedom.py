"""The table `[free]`: the parameters that a search chooses, and the system that it sees."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fpsolver.core.courses import with_marks
from fpsolver.core.system import Family, System
from fpsolver.errors import InputError, suggestion
from fpsolver.problem import schema
from fpsolver.problem.lowering import flattened, lowered, names_of
from fpsolver.problem.parameters import live_parameters
from fpsolver.problem.schema import Entries

Bounds = dict[str, tuple[float, float]]
# A term whose factor is zero is dropped, and with it maybe a noise or an exit. This factor keeps them.
_NEAR_ZERO = 1e-30
# So many lowerings are kept: that of a point, and those of its differences.
_KEPT = 8


def free_parameters(definition: Entries) -> Bounds:
    """Return the bounds of each free parameter."""
    if not (written := schema.table("free", definition.get("free", {}))):
        return {}
    scope, parameters = names_of(definition)
    for name in (name for name in written if name not in parameters):
        raise InputError(
            f"free.{name} is no parameter; give it a value to start from under [parameters], "
            f"or {suggestion(name, parameters)}"
        )
    limits = {key: value for key, value in definition.get("controls", {}).items() if key != "guess"}
    for key, value in flattened({"controls": limits, "free": written}).items():
        for name in sorted(scope.names_in(*(value if isinstance(value, list) else [value])) & written.keys()):
            raise InputError(
                f"{key} cannot depend on {name}, which is free; give a number there, and state the rest "
                "under [constraints]"
            )
    return {name: schema.span(f"free.{name}", value, scope) for name, value in written.items()}


def off_zero(bounds: Bounds, chosen: Mapping[str, float]) -> dict[str, float]:
    """Return some values of the free parameters, with each zero moved by next to nothing into its bounds."""
    return {
        name: value or math.copysign(_NEAR_ZERO, sum(bounds[name]) or 1) for name, value in chosen.items()
    }


def freed(definition: Entries, bounds: Bounds, posed: System) -> System:
    """Return the system that a search sees, with an input for each free parameter.

    One that only sets the size of a smooth coefficient stays a symbol, and has an adjoint. The others are
    structural: the system's `family` lowers it again for each of their values.
    """
    # Neither has a part in the optimum, and both might not suit another horizon.
    definition = {key: value for key, value in definition.items() if key != "observe"}
    definition["controls"] = {k: v for k, v in definition.get("controls", {}).items() if k != "guess"}
    scope, parameters = names_of(definition)
    live = live_parameters(flattened(definition), parameters, posed.states, scope, bounds)
    structural = [name for name in bounds if name not in live]

    def lowered_with(chosen: Mapping[str, float]) -> System:
        with warnings.catch_warnings(action="ignore"):
            return lowered(_with(definition, chosen), {name: name in live for name in bounds})[0]

    @functools.lru_cache(maxsize=_KEPT)
    def at(values: tuple[float, ...]) -> System:
        chosen = dict(zip(structural, values, strict=True))
        system = lowered_with(off_zero(bounds, chosen))
        with suppress(InputError):
            if not all(values) and _structure(exact := lowered_with(chosen)) == _structure(system):
                system = exact
        return with_marks(replace(system, origin=posed.origin, family=family).discounted)

    family = Family(bounds, at, functools.partial(_horizon, definition, list(bounds)))
    return at(tuple(parameters[name] for name in structural))


def _structure(system: System) -> tuple[Any, ...]:
    """Return what all the members of a family must share."""
    return [reading.path for reading in system.readings], list(system.diffusion.entries)


def _with(definition: Entries, chosen: Mapping[str, float]) -> dict[str, Any]:
    return {**definition, "parameters": {**definition["parameters"], **chosen}}


def _horizon(definition: Entries, names: Sequence[str], values: Sequence[float]) -> float:
    definition = _with(definition, dict(zip(names, map(float, values), strict=True)))
    return names_of(definition)[0].constant("horizon", definition["horizon"])
