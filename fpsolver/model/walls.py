"""Walls that absorb, reset or move, read from the tables of the states and checked."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fpsolver.core.states import Boundary, State, Wall
from fpsolver.errors import InputError, shown
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import bisect, values
from fpsolver.problem import schema
from fpsolver.problem.scope import Scope, blaming

# Walls that touch for less than this share of the horizon go unnoticed.
_SCAN = np.linspace(0, 1, 4097)


def absorbing(
    states: Sequence[State], tables: Mapping[str, schema.Table], scope: Scope, centre: Sequence[float]
) -> list[Wall]:
    walls = []
    for i, state in enumerate(states):
        key, entries = f"states.{state.name}", tables[state.name]
        sides = [side for side in (0, 1) if state.walls[side] is Boundary.ABSORBING]
        if "reset" not in entries:
            if "refractory" in entries:
                raise InputError(f"{key}.refractory is a wait before a reset; add a reset, or remove it")
            walls += [Wall(i, side) for side in sides]
            continue
        wait = scope.constant(f"{key}.refractory", entries.get("refractory", 0))
        if wait < 0:
            raise InputError(
                f"{key}.refractory = {shown(entries['refractory'])} is negative; give zero or more"
            )
        targets = schema.table(f"{key}.reset", entries["reset"], [s.name for s in states])
        symbols = [s.symbol for s in states]
        reset = [
            scope.expression(f"{key}.reset.{s.name}", targets.get(s.name, s.name), symbols) for s in states
        ]
        with blaming(f"{key}.reset", entries["reset"]):
            if not sides:
                raise InputError('no mass reaches it; give this state a range and boundary = "absorbing"')
            if any(other.moving for other in states):
                raise InputError(
                    "a reset is not supported with walls that move; make the threshold a part of the drift, "
                    "or keep it fixed"
                )
            for side in sides:
                on_wall = tuple(target.xreplace({state.symbol: state.wall(side)}) for target in reset)
                _require_inside(states, values(on_wall, symbols, *centre).tolist())
                walls.append(Wall(i, side, on_wall, wait))
    return walls


def _require_inside(states: Sequence[State], point: Sequence[float]) -> None:
    for state, x in zip(states, point, strict=True):
        if not (state.periodic or state.lower <= x <= state.upper):
            raise InputError(
                f"it puts {state.name} at {x:g}, outside the range [{state.lower:g}, {state.upper:g}]; "
                "move it inside"
            )
        if any(
            x == end and kind is Boundary.ABSORBING for end, kind in zip(state.ends, state.walls, strict=True)
        ):
            raise InputError(
                f"it leaves {state.name} on its absorbing wall at {x:g}; "
                f"give {state.name} a value inside its range"
            )


def meeting_time(state: State, horizon: float) -> float:
    """When the two walls of a state first meet; infinite if they do not by the horizon."""
    ends, times = [end for end in state.moving or () if end is not None], horizon * _SCAN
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
