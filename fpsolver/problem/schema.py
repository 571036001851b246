"""The tables of a problem file, checked and turned into states, laws and terms."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fpsolver.core import laws
from fpsolver.core.density import Initial, JointDensity
from fpsolver.core.states import Boundary, State
from fpsolver.core.terms import Diffusion, Drift
from fpsolver.errors import InputError, require_choice, shown, suggestion
from fpsolver.expressions.functions import TIME, Rough, number
from fpsolver.expressions.numeric import bisect, values
from fpsolver.problem.scope import Scope, blaming
from fpsolver.settings import GRID_STATES
from fpsolver.text.columns import read_columns

Entries = Mapping[str, Any]
# Reads the value under a key as a coefficient, with a symbol for each average of the law.
Coefficient = Callable[[str, Any], sympy.Expr]

MAX_STATES = 256
MAX_ENTRIES = 500
TOP_KEYS = (
    *("title", "horizon", "discount", "calculus", "parameters", "define", "states"),
    *("initial_density", "initial_samples", "killing", "controls", "targets", "cost", "observe"),
    *("constraints", "tables", "free"),
)
STATE_KEYS = ("drift", "noise", "initial", "range", "boundary", "reset", "refractory", "label", "unit")
CONTROL_KEYS = ("names", "intervals", "bounds", "guess", "shape", "start", "end", "rate")
COST_KEYS = ("terminal", "running", "exit", "stop")
TABLE_KEYS = ("file", "x", "y", "kind", "period")
TARGET_KEYS = ("samples", "bandwidth")
# Walls that touch for less than a step of this scan of the horizon go unnoticed.
_MEETING_SCAN = np.linspace(0, 1, 4097)
_LAW = re.compile(r"\s*(\w+)\s*\((.*,.*)\)\s*", re.DOTALL)


def table(key: str, value: Any, valid: Sequence[str] | None = None) -> Entries:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} = {shown(value)} is not a table; write [{key}] with its entries below")
    if len(value) > MAX_ENTRIES:
        raise InputError(f"{key} has more entries than the limit of {MAX_ENTRIES}; remove some")
    for name in value:
        if valid is not None and name not in valid:
            misplaced = key and name in TOP_KEYS
            remedy = "move it above the first [table]" if misplaced else suggestion(name, valid)
            where = f"{key}.{name}" if key else name
            raise InputError(f"{where} = {shown(value[name])}: the key {name!r} is not known here; {remedy}")
    return value


def span(key: str, value: Any, scope: Scope) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{key} = {shown(value)} is not a pair; write [low, high]")
    low, high = (scope.constant(key, end, infinite=True) for end in value)
    if not low <= high or low == math.inf or high == -math.inf:
        raise InputError(f"{key} = {shown(value)} is empty; put the lower end first")
    return low, high


def _moving_end(key: str, end: Any, scope: Scope) -> sympy.Expr | None:
    """Return an end of a range as an expression of t, or None if it is infinite."""
    try:
        return number(place) if math.isfinite(place := scope.constant(key, end, infinite=True)) else None
    except InputError:
        expression = scope.expression(key, end, [TIME])
    if any(rough.jumps for rough in expression.atoms(Rough)):
        raise InputError(f"{key} = {shown(end)} may jump; move a wall without jumps, by min, max or tanh")
    return expression


def _range(key: str, written: Any, scope: Scope) -> tuple[float, float, Any]:
    """Return the ends at t = 0, and their expressions if one of them moves."""
    ends = [_moving_end(key, end, scope) for end in written] if isinstance(written, list) else []
    if len(ends) != 2 or not any(end is not None and end.has(TIME) for end in ends):
        return *span(key, written, scope), None
    lower, upper = (
        far if end is None else float(values([end], [TIME], 0.0)[0])
        for end, far in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not lower < upper:
        raise InputError(
            f"{key} = {shown(written)} starts crossed, from {lower:g} to {upper:g}; open it at t = 0"
        )
    return lower, upper, tuple(ends)


def state(name: str, entries: Entries, scope: Scope) -> State:
    key = f"states.{name}"
    lower, upper, moving = _range(f"{key}.range", entries.get("range", [-math.inf, math.inf]), scope)
    if lower == upper:
        raise InputError(f"{key}.range = {shown(entries['range'])} has no length; give two different ends")
    ends = [math.isfinite(lower), math.isfinite(upper)]
    boundary = entries.get("boundary")
    if boundary is None and not any(ends):
        return State(name)
    if boundary is None:
        raise InputError(f'{key}.boundary is missing; a range needs "periodic", "reflecting" or "absorbing"')
    pair = boundary if isinstance(boundary, list) else [boundary, boundary]
    with blaming(f"{key}.boundary", boundary):
        if not any(ends):
            raise InputError("there is no end for it; add range = [a, b], or remove the boundary")
        if len(pair) != 2:
            raise InputError("it is not a pair; give one word, or [lower, upper]")
        if "periodic" in pair and (pair[0] != pair[1] or not all(ends)):
            raise InputError("a periodic axis joins two finite ends; make both finite and both periodic")
        if "periodic" in pair and moving:
            raise InputError("the range of a periodic axis cannot move; take t out of it")
    for wall, finite in zip(pair, ends, strict=True):
        kinds = ["periodic", "reflecting", "absorbing"]
        require_choice(f"{key}.boundary", wall, kinds if finite else [*kinds, "open", "natural", "none"])
    first, second = (
        Boundary(wall) if finite else Boundary.OPEN for wall, finite in zip(pair, ends, strict=True)
    )
    return State(name, lower, upper, (first, second), moving)


def diffusion(tables: Mapping[str, Entries], coefficient: Coefficient) -> Diffusion:
    """Return the noise, with the shared Wiener processes first, and then one for each state that has
    its own."""
    given = {f"states.{name}.noise": entries.get("noise", 0) for name, entries in tables.items()}
    rows = {key: row for key, row in given.items() if isinstance(row, list)}
    shared = max(map(len, rows.values()), default=0)
    for key, row in rows.items():
        if not 0 < len(row) == shared <= MAX_STATES:
            raise InputError(
                f"{key} = {shown(row)} has {len(row)} entries; give every noise list the same number, "
                f"one for each Wiener process (at most {MAX_STATES})"
            )
    entries = {
        (i, j): coefficient(key, entry)
        for i, (key, value) in enumerate(given.items())
        for j, entry in (enumerate(value) if key in rows else [(shared + i, value)])
    }
    used = sorted({j for (_, j), entry in entries.items() if entry != 0})
    return Diffusion(tuple(tuple(entries.get((i, j), sympy.S.Zero) for j in used) for i in range(len(given))))


def initial(definition: Entries, states: tuple[State, ...], scope: Scope) -> Initial:
    own = {f"states.{s.name}.initial": definition["states"][s.name].get("initial") for s in states}
    joint = [key for key in ("initial_density", "initial_samples") if key in definition]
    if not joint:
        pairs = zip(own.items(), states, strict=True)
        return laws.Independent(tuple(_law(key, value, s, scope) for (key, value), s in pairs))
    if others := joint[1:] + [key for key, value in own.items() if value is not None]:
        raise InputError(f"{joint[0]} and {others[0]} both give the initial law; keep one")
    key = joint[0]
    value = definition[joint[0]]
    with blaming(key, value):
        if key == "initial_density" and len(states) > GRID_STATES:
            raise InputError(f"it is supported in up to {GRID_STATES} states; give initial_samples instead")
        if key == "initial_density":
            return JointDensity(scope.expression(key, value, [s.symbol for s in states]), states)
        if isinstance(value, str | Path):
            columns = read_columns(Path(value), [s.name for s in states])
            return laws.samples(columns.values, states, columns.lines)
        return laws.samples(value, states)


def _law(key: str, value: Any, axis: State, scope: Scope) -> laws.Law:
    if value is None:
        raise InputError(f'{key} is missing; give a point, like 0, or a law, like "normal(0, 1)"')
    with blaming(key, value):
        call = _LAW.fullmatch(value) if isinstance(value, str) and len(value) < 2000 else None
        if call and call[1].casefold() in laws.FAMILIES:
            first, second = (scope.constant(key, part) for part in _two_arguments(call[2]))
            return laws.confined(laws.FAMILIES[call[1].casefold()](first, second, axis), axis)
        named = re.match(r"\s*([^\W\d]\w*)\s*\(", value) if isinstance(value, str) else None
        if named and named[1] not in scope.functions:
            raise InputError("use normal(mean, std), uniform(a, b), vonmises(mean, kappa) or a value")
        point = scope.constant(key, value)
        return laws.confined(laws.Law(point, point), axis)


def _two_arguments(text: str) -> tuple[str, str]:
    commas = [i for i, c in enumerate(text) if c == "," and text.count("(", 0, i) == text.count(")", 0, i)]
    if len(commas) != 1:
        raise InputError("a law takes two arguments; write it like normal(0, 0.5), decimals with a point")
    return text[: commas[0]], text[commas[0] + 1 :]


def meeting_time(state: State, horizon: float) -> float:
    """Return when the two walls of a state first meet, or infinity if they do not by the horizon."""
    ends = [end for end in state.moving or () if end is not None]
    times = horizon * _MEETING_SCAN
    places = values(ends, [TIME], times)
    met = places[1] <= places[0] if len(ends) == 2 else np.zeros(times.size, bool)
    first = int(np.argmax(met)) if met.any() else times.size
    if not np.isfinite(places[:, :first]).all():
        raise InputError(f"states.{state.name}.range is not finite at all times; change it, or the horizon")
    if not met.any():
        return math.inf
    if Boundary.ABSORBING not in state.walls:
        raise InputError(
            f"states.{state.name}.range closes at t = {times[first]:.3g}, and no wall absorbs; "
            "keep reflecting walls apart"
        )
    gap = ends[1] - ends[0]
    return float(bisect(lambda t: values([gap], [TIME], t)[0] > 0, times[first - 1], times[first]))


def drift(
    tables: Mapping[str, Entries], calculus: Any, diffusion: Diffusion, coefficient: Coefficient
) -> Drift:
    """Return the Ito drift. Stratonovich noise adds sum over j and k of sigma_jk d(sigma_ik)/dx_j / 2
    to f_i."""
    calculus = calculus.casefold().replace("ô", "o") if isinstance(calculus, str) else calculus
    require_choice("calculus", calculus, ("ito", "stratonovich"))
    written = [coefficient(f"states.{name}.drift", own.get("drift", 0)) for name, own in tables.items()]
    if calculus == "ito":
        return tuple(written)
    states = tuple(map(sympy.Symbol, tables))
    roughs = (rough for g in diffusion.entries.values() for rough in g.atoms(Rough))
    if any(rough.jumps and rough.args[0].has(*states) for rough in roughs):
        raise InputError(
            "calculus = 'stratonovich' is not supported with noise that jumps in the state; "
            "smooth the jump, for example with tanh"
        )
    for (i, k), g in diffusion.entries.items():
        slopes = (g.diff(x) * row[k] for x, row in zip(states, diffusion.noise, strict=True) if row[k] != 0)
        written[i] += sympy.Add(*slopes) / 2
    return tuple(written)


def state_tables(given: Entries) -> dict[str, Entries]:
    states = table("states", given.get("states", {}))
    if not 1 <= len(states) <= MAX_STATES:
        raise InputError(f"states: there are {len(states)}; give 1 to {MAX_STATES} tables such as [states.x]")
    return {name: table(f"states.{name}", entries, STATE_KEYS) for name, entries in states.items()}


def horizon(given: Entries, scope: Scope) -> float:
    if "horizon" not in given:
        raise InputError("horizon is missing; give the final time above the first [table], like horizon = 1")
    final = scope.constant("horizon", given["horizon"], infinite=True)
    if final <= 0:
        raise InputError(f"horizon = {shown(given['horizon'])} is not above zero; give a positive final time")
    return final


def discount(given: Entries, scope: Scope) -> float:
    rate = scope.constant("discount", given.get("discount", 0))
    if rate < 0:
        raise InputError(
            f"discount = {shown(given['discount'])} is negative; give zero or more, or write a growth like "
            "exp(0.1*t) into the costs"
        )
    return rate
