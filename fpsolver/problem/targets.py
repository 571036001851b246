"""The table `[targets]`, checked and turned into densities."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.core import laws
from fpsolver.core.cubature import MOST_STATES
from fpsolver.core.sampled_targets import SampledTarget, sampled_target
from fpsolver.core.states import State
from fpsolver.core.targets import TargetLaw, WrittenTarget
from fpsolver.errors import InputError, shown
from fpsolver.expressions.functions import TIME
from fpsolver.problem.schema import TARGET_KEYS, Entries, table
from fpsolver.problem.scope import Scope, blaming
from fpsolver.text.columns import read_columns

# A run folder has a file for each.
MAX_SAMPLED_TARGETS = 8


def targets(given: Entries, states: tuple[State, ...], horizon: float, scope: Scope) -> dict[str, TargetLaw]:
    found = {}
    for name, written in table("targets", given.get("targets", {})).items():
        key = f"targets.{name}"
        if isinstance(written, Mapping):
            found[name] = _from_samples(name, table(key, written, TARGET_KEYS), states, scope)
            continue
        expression = scope.expression(key, written, (TIME, *scope.states))
        with blaming(key, written):
            held = _checked([state for state in states if expression.has(state.symbol)] or list(states))
            found[name] = WrittenTarget(name, held, expression, horizon)
    if sum(isinstance(target, SampledTarget) for target in found.values()) > MAX_SAMPLED_TARGETS:
        raise InputError(
            f"targets has more than the limit of {MAX_SAMPLED_TARGETS} with samples; remove some"
        )
    return found


def _checked(held: list[State]) -> list[State]:
    if len(held) > MOST_STATES:
        raise InputError(f"a target is supported in up to {MOST_STATES} states; give one for a marginal")
    for state in (state for state in held if state.moving):
        raise InputError(f"a target is not supported in {state.name}, whose walls move; fix its range")
    return held


def _from_samples(name: str, entries: Entries, states: tuple[State, ...], scope: Scope) -> TargetLaw:
    key = f"targets.{name}"
    if "samples" not in entries:
        raise InputError(
            f'{key}.samples is missing; write {name} = {{samples = "file.csv"}}, or an expression'
        )
    given: Any = entries["samples"]
    lines = None
    with blaming(f"{key}.samples", given):
        if isinstance(given, str | Path):
            columns = read_columns(Path(given), [state.name for state in states], some=True)
            given, lines = dict(zip(columns.names, columns.values.T, strict=True)), columns.lines
        held = _checked([s for s in states if not hasattr(given, "keys") or s.name in given] or list(states))
        points = laws.samples(given, tuple(held), lines).points
    written = entries.get("bandwidth")
    widths = written if isinstance(written, list) else [written] * len(held)
    if len(widths) != len(held):
        names = ", ".join(state.name for state in held)
        raise InputError(
            f"{key}.bandwidth = {shown(written)} does not fit; give one, or one each for {names}"
        )
    bandwidths = (
        None if written is None else np.array([scope.constant(f"{key}.bandwidth", w) for w in widths])
    )
    with blaming(key, dict(entries)):
        return sampled_target(name, held, points, bandwidths)
