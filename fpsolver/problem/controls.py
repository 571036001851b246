"""The table `[controls]`, checked and turned into the set that a control is chosen from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.controls import LINEAR, MAX_INTERVALS, SHAPES, STEPS, ControlSet, slope_symbol
from fpsolver.core.ramps import Ramps
from fpsolver.errors import InputError, require_choice, shown
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.problem.schema import Entries, span, table
from fpsolver.problem.scope import Scope, blaming

DEFAULT_INTERVALS = 40
_OF_LINES = ("start", "end", "rate")
# A least time ends where the fastest ramp only just arrives. It may fall short by this share of its way.
_JUST_SHORT = 1e-9


def control_names(entries: Entries) -> tuple[str, ...]:
    names = entries.get("names", [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or (entries and not 0 < len(names) <= 64):
        raise InputError(f'controls.names = {shown(names)} cannot be used; list 1 to 64 names, like ["u"]')
    return tuple(names)


def slope_names(entries: Entries) -> list[str]:
    """Return what stands for the slope of each control, if they are linear."""
    require_choice("controls.shape", shape := entries.get("shape", STEPS), SHAPES)
    return [slope_symbol(name).name for name in control_names(entries) if shape == LINEAR]


def control_set(entries: Entries, horizon: float, scope: Scope) -> ControlSet:
    names = control_names(entries)
    count = scope.constant("controls.intervals", entries.get("intervals", DEFAULT_INTERVALS if names else 1))
    if abs(count - round(count)) > 1e-9 or not 1 <= count <= MAX_INTERVALS:
        raise InputError(
            f"controls.intervals = {count:g} cannot be used; give a whole number from 1 to {MAX_INTERVALS:,}"
        )
    intervals = round(count)
    lower, upper = _spans(entries, "bounds", names, scope)
    ramps = _ramps(entries, names, scope)
    shares = np.linspace(0, 1, intervals + 1) if ramps else (np.arange(intervals) + 0.5) / intervals
    # Where no guess is given, it is the straight way between the fixed ends, or as near to zero as it may be.
    guess = np.tile(np.clip(0, lower, upper), (len(shares), 1))
    if ramps:
        first, last = np.where(np.isnan(ends := [ramps.start, ramps.end]), ends[::-1], ends)
        guess = np.where(np.isnan(first), guess, first + np.outer(shares, last - first))
    allowed = ControlSet(names, lower, upper, guess, ramps)
    _require_a_way(allowed, horizon)
    times = shares * horizon if ramps else (np.arange(intervals) + 0.5) * horizon / intervals
    for name, written in _by_name(entries, "guess", names).items():
        formula = scope.expression("controls.guess", written, [TIME])
        guess[:, names.index(name)] = values([formula], [TIME], times)[0]
    with blaming("controls.guess", entries.get("guess")):
        allowed.require_bounds(guess)
    return replace(allowed, guess=allowed.confined(guess, horizon))


def _by_name(entries: Entries, key: str, names: Sequence[str], *, pair: bool = False) -> Mapping[str, Any]:
    """Return an entry for each control that has one. It is given for all, by name, or in order."""
    given = entries.get(key, {})
    if isinstance(given, Mapping):
        return table(f"controls.{key}", given, names)
    in_order = not pair and isinstance(given, list) and len(given) == len(names)
    return dict(zip(names, given, strict=True)) if in_order else dict.fromkeys(names, given)


def _spans(entries: Entries, key: str, names: Sequence[str], scope: Scope) -> Array:
    given = _by_name(entries, key, names, pair=True)
    spans = [span(f"controls.{key}", given.get(name, [-math.inf, math.inf]), scope) for name in names]
    return np.array(spans, float).reshape(-1, 2).T


def _ramps(entries: Entries, names: Sequence[str], scope: Scope) -> Ramps | None:
    if not slope_names(entries):
        for key in (key for key in _OF_LINES if key in entries):
            raise InputError(f'controls.{key} needs a continuous control; add shape = "linear", or remove it')
        return None

    def fixed(key: str) -> Array:
        given = _by_name(entries, key, names)
        return np.array(
            [scope.constant(f"controls.{key}", given[n]) if n in given else np.nan for n in names]
        )

    return Ramps(fixed("start"), fixed("end"), *_spans(entries, "rate", names, scope))


def _require_a_way(allowed: ControlSet, horizon: float) -> None:
    """Refuse limits that no control can keep."""
    if not (ramps := allowed.ramps):
        return
    for key, fixed in (("start", ramps.start), ("end", ramps.end)):
        for j in np.flatnonzero((fixed < allowed.lower) | (fixed > allowed.upper)):
            raise InputError(
                f"controls.{key} = {fixed[j]:g} is outside the bounds of {allowed.names[j]}, "
                f"[{allowed.lower[j]:g}, {allowed.upper[j]:g}]; move it inside"
            )
    lower, upper = ramps.corridor(*allowed.box(2), horizon)
    for j in np.flatnonzero(
        lower[0] - upper[0] > _JUST_SHORT * np.fmax(np.abs(ramps.start), np.abs(ramps.end))
    ):
        raise InputError(
            f"controls.rate = [{ramps.least[j]:g}, {ramps.most[j]:g}] leaves {allowed.names[j]} no way "
            f"that keeps its start, end and bounds until t = {horizon:g}; widen it, or give a longer horizon"
        )
