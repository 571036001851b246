"""Lowers the cost, the observed quantities and the constraints into readings, and adds those of the exits."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sympy import Expr, S

from fpsolver.core.probes import LIFETIME, Integrand, Mean, Rate, Statistic, Total
from fpsolver.core.readings import Limit, Reading, Readings, When
from fpsolver.core.states import SIDES
from fpsolver.core.system import System
from fpsolver.core.terms import Exit, Wall
from fpsolver.expressions.functions import TIME, Covariance, number, total
from fpsolver.problem.averages import integrand, statistic
from fpsolver.problem.comparisons import integrated, sides
from fpsolver.problem.schema import Entries, table
from fpsolver.problem.scope import Scope, blaming

_NOT_NEGATIVE = (0.0, math.inf)


def readings(given: Entries, system: System, scope: Scope) -> Readings:
    """Return all that is reported of a system, which has its terms and no readings yet."""
    cost = given.get("cost", {})
    paid = replace(_integrand("cost.running", cost.get("running", 0), scope), priced=True)
    terminal = _of_law("cost.terminal", cost.get("terminal", 0), system, scope)(system.horizon)
    if system.may_stop:
        # Stopping would be no way out of a cost that is paid in full.
        paid = replace(paid, effort=S.Zero, alive=total([paid.effort, paid.alive]))
        if not terminal.probes and terminal.formula != 0:
            terminal = Statistic.of(Mean(terminal.formula))
    running = Statistic.of(Total(paid))
    listed = [
        Reading(("cost", "total"), "the total cost", terminal + running),
        Reading(("cost", "terminal"), "the terminal cost", terminal, key="cost.terminal"),
        Reading(("cost", "running"), "the running cost", running),
    ]
    for name, written in table("observe", given.get("observe", {})).items():
        listed += _observed(name, written, system, scope)
    for exit in system.exits:
        listed += _of_wall(exit, exit.wall, system) if exit.wall else []
    if system.loses_mass and not system.may_stop:
        listed.append(
            Reading(("lifetime",), "the lifetime", Statistic.of(Total(LIFETIME)), possible=_NOT_NEGATIVE)
        )
    for name, written in table("constraints", given.get("constraints", {})).items():
        listed.append(_constraint(name, written, system, scope))
    return Readings(listed)


def _of_law(key: str, written: Any, system: System, scope: Scope) -> Callable[[float], Statistic]:
    """Return a quantity of the law, as a function from a time to its formula at that time."""
    expression = scope.expression(key, written, (TIME, *system.symbols), averages=True)

    @functools.lru_cache(maxsize=1)
    def reduced(then: Expr) -> Statistic:
        with blaming(key, written):
            return statistic(then, system.symbols, system.initial.centre, system.loses_mass)

    timed = expression.has(TIME)
    return lambda t: reduced(expression.xreplace({TIME: number(t)}) if timed else expression)


def _integrand(key: str, written: Any, scope: Scope) -> Integrand:
    with blaming(key, written):
        return integrand(key, scope.coefficient(key, written, averages=True), scope.states)


def _observed(name: str, written: Any, system: System, scope: Scope) -> list[Reading]:
    at = _of_law(key := f"observe.{name}", written, system, scope)
    final = Reading(("observed", name), name, at(system.horizon), key=key)
    expression = scope.expression(key, written, (TIME, *system.symbols), averages=True)
    if isinstance(expression, Covariance) and len(set(expression.args)) == 1:
        final = replace(final, possible=_NOT_NEGATIVE)
    return [final, replace(final, path=(*final.path, "over_time"), when=When.ASKED, earlier=at)]


def _of_wall(exit: Exit, wall: Wall, system: System) -> list[Reading]:
    state = system.states[wall.axis].name
    side = SIDES[wall.side]
    path = ("absorbed", state, side)
    name = f"the {side} wall of {state}"
    possible = (0.0, 1.0) if exit.destination is None else _NOT_NEGATIVE
    absorbed = Reading(path, f"the mass absorbed at {name}", Statistic.of(Total(exit)), possible=possible)
    return [
        absorbed,
        Reading(
            (*path, "density"),
            f"the flux through {name}",
            Statistic.of(Rate(exit)),
            When.ASKED,
            possible=_NOT_NEGATIVE,
        ),
        replace(absorbed, path=(*path, "first_passage"), when=When.THROUGHOUT),
    ]


def _constraint(name: str, written: Any, system: System, scope: Scope) -> Reading:
    key = f"constraints.{name}"
    with blaming(key, written):
        left, relation, right = sides(written)
        inner = integrated(left)
    if inner is None:
        constrained = _of_law(key, left, system, scope)(system.horizon)
    else:
        constrained = Statistic.of(Total(_integrand(key, inner, scope)))
    limit = Limit(relation, scope.constant(key, right))
    return Reading(("constraints", name), f"the constraint {name}", constrained, limit=limit, key=key)
