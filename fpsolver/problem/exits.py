"""Lowers absorbing walls, resets and killing into exits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sympy import Expr

from fpsolver.core.states import Boundary, State
from fpsolver.core.terms import Exit, Wall
from fpsolver.errors import InputError, shown
from fpsolver.expressions.numeric import values
from fpsolver.problem.schema import Entries, table
from fpsolver.problem.scope import Scope, blaming


def exits(
    given: Entries, states: Sequence[State], centre: Sequence[float], scope: Scope, rate: Expr
) -> tuple[Exit, ...]:
    """Return an exit for each absorbing wall, and one for killing at a `rate`. `centre` is the start's."""
    at_walls = [exit for i in range(len(states)) for exit in _at_walls(i, given, states, centre, scope)]
    price = scope.coefficient("cost.exit", given.get("cost", {}).get("exit", 0), inputs=False)
    if price != 0 and not at_walls:
        raise InputError('cost.exit is paid at a wall; give a state boundary = "absorbing", or remove it')
    priced = [replace(exit, price=_on_wall(price, exit.wall, states)) for exit in at_walls if exit.wall]
    return tuple(priced if rate == 0 else [*priced, Exit("killing", rate=rate)])


def _on_wall(expression: Expr, wall: Wall, states: Sequence[State]) -> Expr:
    return expression.xreplace({states[wall.axis].symbol: states[wall.axis].wall(wall.side)})


def _at_walls(
    i: int, given: Entries, states: Sequence[State], centre: Sequence[float], scope: Scope
) -> list[Exit]:
    key = f"states.{states[i].name}"
    entries = given["states"][states[i].name]
    walls = [Wall(i, side) for side in (0, 1) if states[i].walls[side] is Boundary.ABSORBING]
    if "reset" not in entries:
        if "refractory" in entries:
            raise InputError(f"{key}.refractory is a wait before a reset; add a reset, or remove it")
        return [Exit(f"{key}.boundary", wall) for wall in walls]

    delay = scope.constant(f"{key}.refractory", entries.get("refractory", 0))
    if delay < 0:
        raise InputError(f"{key}.refractory = {shown(entries['refractory'])} is negative; give zero or more")
    targets = _destination(f"{key}.reset", entries["reset"], states, scope)
    with blaming(f"{key}.reset", entries["reset"]):
        if not walls:
            raise InputError('no mass reaches it; give this state a range and boundary = "absorbing"')
        destinations = {wall: tuple(_on_wall(target, wall, states) for target in targets) for wall in walls}
        for destination in destinations.values():
            _require_inside(states, values(destination, scope.states, *centre).tolist())
    return [Exit(f"{key}.reset", wall, destination=destinations[wall], delay=delay) for wall in walls]


def _destination(key: str, written: Any, states: Sequence[State], scope: Scope) -> tuple[Expr, ...]:
    """Return an expression for each state from a table like {v = 10}. A state that it leaves out stays."""
    targets = table(key, written, [state.name for state in states])
    if any(state.moving for state in states):
        with blaming(key, written):
            raise InputError(
                "a reset is not supported with walls that move; make the threshold a part of the drift, "
                "or keep it fixed"
            )
    return tuple(
        scope.expression(f"{key}.{s.name}", targets.get(s.name, s.name), scope.states) for s in states
    )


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
