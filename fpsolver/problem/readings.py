"""Lowers the cost, the observed quantities and the constraints into readings, and adds those of the exits."""

import functools
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr, S

from fpsolver.core.probes import (
    LIFETIME,
    Accumulation,
    Course,
    Integrand,
    Mean,
    Peak,
    Rate,
    Statistic,
    Total,
)
from fpsolver.core.readings import Limit, Reading, Readings, When
from fpsolver.core.states import SIDES
from fpsolver.core.system import System
from fpsolver.core.terms import Exit, Wall
from fpsolver.errors import InputError, suggestion
from fpsolver.expressions.functions import (
    TIME,
    Covariance,
    Expect,
    FluxOf,
    IntegralOf,
    OverTime,
    PeakOf,
    grouped,
    number,
    total,
)
from fpsolver.problem.averages import by_linearity, integrand, no_course, statistic
from fpsolver.problem.comparisons import sides
from fpsolver.problem.coupling import NO_WALL, Averager, Chooser
from fpsolver.problem.schema import Entries, table
from fpsolver.problem.scope import Scope, blaming

_NOT_NEGATIVE = (0.0, math.inf)


def with_readings(
    given: Entries, system: System, scope: Scope, averager: Averager, chooser: Chooser, free: Collection[str]
) -> System:
    """Return a system that has its terms, with all that is reported of it.

    A search is going to change the parameters that are `free`.
    """
    cost = given.get("cost", {})
    written = cost.get("running", 0)
    with blaming("cost.running", written):
        rate = averager.with_rates(scope.coefficient("cost.running", written, averages=True))
        if chooser is not Chooser.CLOCK:
            own, rest = averager.by_member(rate, selfish=chooser is Chooser.MEMBER)
            rate = total([Expect(own), rest]) if own != 0 else rate
        paid, nonlinear = _integrated("cost.running", rate, system, averager)
    paid = replace(paid, priced=True)
    terminal = _of_law("cost.terminal", cost.get("terminal", 0), system, scope)(system.horizon)
    if system.may_stop:
        # Stopping would be no way out of a cost that is paid in full.
        paid = replace(paid, effort=S.Zero, alive=total([paid.effort, paid.alive]))
        if not terminal.probes and terminal.formula != 0:
            terminal = Statistic.of(Mean(terminal.formula))
    running = _sum(Total(paid), *nonlinear)
    listed = [
        Reading(("cost", "total"), "the total cost", terminal + running),
        Reading(("cost", "terminal"), "the terminal cost", terminal, key="cost.terminal"),
        Reading(("cost", "running"), "the running cost", running, key="cost.running"),
    ]
    for name, written in table("observe", given.get("observe", {})).items():
        listed += _observed(name, written, system, scope, averager)
    for exit in system.exits:
        listed += _of_wall(exit, exit.wall, system) if exit.wall else []
    if system.loses_mass and not system.may_stop:
        listed.append(
            Reading(("lifetime",), "the lifetime", Statistic.of(Total(LIFETIME)), possible=_NOT_NEGATIVE)
        )
    for name, written in table("constraints", given.get("constraints", {})).items():
        listed.append(_constraint(name, written, system, scope, averager, free))
    system = replace(system, readings=Readings(listed))
    if chooser is not Chooser.MEMBER:
        return system
    with blaming("cost.terminal", final := cost.get("terminal", 0)):
        expression = scope.expression("cost.terminal", final, (TIME, *system.symbols), averages=True)
        own, rest = averager.by_member(expression, selfish=True)
    plain = by_linearity(rest, system.symbols)[0]
    return replace(system, own_terminal=total([own, integrand("", plain, system.symbols).alive]))


def _sum(*probes: Total | Rate | Accumulation) -> Statistic:
    return Statistic.of(*probes, formula=lambda *parts: sum(parts, S.Zero))


def _reduced(expression: Expr, system: System, **more: Any) -> Statistic:
    targets = {target.name: target for target in system.targets}
    return statistic(expression, system.symbols, system.initial.centre, system.loses_mass, targets, **more)


def _course(key: str, expression: Expr, system: System) -> Course:
    own = _reduced(expression, system)
    controls = system.controls
    if not expression.has(*controls.symbols):
        return Course(key, own, own)
    steered = None
    with suppress(InputError):
        steered = statistic(
            expression,
            (*system.symbols, *controls.symbols),
            [*system.initial.centre, *controls.guess.mean(axis=0)],
            system.loses_mass,
            {target.name: target for target in system.targets},
        )
    return Course(key, own, steered)


def _integrated(
    key: str, rate: Expr, system: System, averager: Averager
) -> tuple[Integrand, list[Accumulation]]:
    """Return the part of a rate that is linear in the law, given the averages, and any other's integral."""
    linear, rest = by_linearity(rate, system.symbols)
    averages = averager.coupling.symbols
    if rest.has(*averages):
        raise InputError("rate is not supported within a term that is not linear in E; give it its own term")
    paid = integrand(key, linear, system.symbols)
    if paid.effort.has(*averages):
        # Only what the survivors pay follows the law.
        shared = grouped(paid.effort) / averager.mean(S.One)
        paid = replace(paid, effort=S.Zero, alive=total([paid.alive, shared]))
    return paid, [] if rest == 0 else [Accumulation(_course(key, rest, system))]


def _of_law(
    key: str, written: Any, system: System, scope: Scope, averager: Averager | None = None
) -> Callable[[float], Statistic]:
    """Return a quantity of the law, as a function from a time to its formula at that time.

    With an `averager`, it may hold integrals and peaks, and what is observed may hold a rate.
    """
    expression = scope.expression(key, written, (TIME, *system.symbols), averages=True)
    own_time = {call: call for call in expression.atoms(OverTime)}

    def over_time(call: Expr) -> Statistic:
        if averager and isinstance(call, IntegralOf):
            linear, nonlinear = _integrated(key, averager.with_rates(call.args[0]), system, averager)
            return _sum(*[Total(linear)] * (linear.effort != 0 or linear.alive != 0), *nonlinear)
        if averager and isinstance(call, PeakOf):
            return Statistic.of(Peak(_course(key, call.args[0], system)))
        if isinstance(call, FluxOf) and key.startswith("observe") and not any(call.args[1:]):
            if exits := system.exits_of(str(call.args[0])):
                return _sum(*map(Rate, exits))
            raise InputError(NO_WALL)
        return no_course(call)

    @functools.lru_cache(maxsize=1)
    def reduced(then: Expr) -> Statistic:
        with blaming(key, written):
            return _reduced(then, system, over_time=over_time)

    timed = expression.has(TIME)
    return lambda t: reduced(expression.xreplace(own_time | {TIME: number(t)}) if timed else expression)


def _observed(name: str, written: Any, system: System, scope: Scope, averager: Averager) -> list[Reading]:
    """Return the reading at the horizon, and its curve unless it takes the whole horizon itself."""
    at = _of_law(key := f"observe.{name}", written, system, scope, averager)
    final = Reading(("observed", name), name, at(system.horizon), key=key)
    expression = scope.expression(key, written, (TIME, *system.symbols), averages=True)
    if isinstance(expression, Covariance) and len(set(expression.args)) == 1:
        final = replace(final, possible=_NOT_NEGATIVE)
    if expression.has(OverTime):
        return [final]
    earlier = at if expression.has(TIME) else None
    return [final, replace(final, path=(*final.path, "over_time"), when=When.ASKED, earlier=earlier)]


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


def _constraint(
    name: str, written: Any, system: System, scope: Scope, averager: Averager, free: Collection[str]
) -> Reading:
    key = f"constraints.{name}"
    with blaming(key, written):
        left, relation, right = sides(written)
        goal = _goal(left.strip(), relation, right.strip(), scope)
    path, title = ("constraints", name), f"the constraint {name}"
    if goal:
        missed = _of_law(key, f"l2({goal})", system, scope)(system.horizon)
        target = next(target for target in system.targets if target.name == goal)
        norm = float(np.sqrt(np.nan_to_num(target.norms(np.array([system.horizon])).square[0], posinf=1)))
        return Reading(path, title, missed, limit=Limit("==", 0.0), key=key, arrival=True, size=norm)
    constrained = _of_law(key, left, system, scope, averager)(system.horizon)
    bound = scope.constant(key, right)
    if scope.names_in(right).isdisjoint(free):
        return Reading(path, title, constrained, limit=Limit(relation, bound), key=key)
    # The bounds of a search stay where they are, so one that moves goes to the other side.
    excess = replace(constrained, formula=total([grouped(constrained.formula), number(-bound)]))
    return Reading(path, title, excess, limit=Limit(relation, 0.0), key=key, size=abs(bound))


def _goal(left: str, relation: str, right: str, scope: Scope) -> str | None:
    """Return the target in "law == NAME". A problem that has a `law` of its own keeps that meaning."""
    if left != "law" or ("law" in scope and right not in scope.targets):
        return None
    if relation != "==" or right not in scope.targets:
        raise InputError(
            f'write it like "law == NAME", with a name from [targets]; {suggestion(right, scope.targets)}'
        )
    return right
