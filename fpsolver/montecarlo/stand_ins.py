"""Paths have no density. Where they only guide a search, a formula in means stands in for each distance.

What a distance takes from the target is kept. What it takes from the law alone is that of a normal law with
the same variances.
"""

import math
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.core.probes import Accumulation, Distance, Mean, Peak, Probe, Statistic
from fpsolver.core.system import System
from fpsolver.expressions.functions import (
    TIME,
    Larger,
    LogSize,
    LogSum,
    Magnitude,
    cos,
    exp,
    foreign,
    grouped,
    log,
    number,
    power,
    sin,
    total,
)
from fpsolver.expressions.logarithms import logarithm

# A variance counts as at least this share of the target's, so that a start at a point has a value.
_NARROWEST = 1e-4
# Under this, a factor of a target counts as zero.
_TINY = 1e-30
# The moments of a target that moves are linear between so many times.
_TIMES = 65


def require_no_distance(system: System, subject: str) -> None:
    if reading := system.readings.first_with(Distance):
        raise system.refusal(
            f"{subject} is not supported with a distance from a target, as in {reading.key}, since paths "
            "have no density; remove it, or use a grid"
        )


def with_stand_ins(system: System) -> System:
    if not system.readings.distances:
        return system
    running: dict[Probe, Statistic] = {
        each: _stand_in(system, each, TIME) for each in system.readings.distances
    }
    final = {each: _stand_in(system, each, number(system.horizon)) for each in system.readings.distances}
    courses = {
        course: course.changed(
            lambda own: own.expanded(lambda probe: running.get(probe) or Statistic.of(probe))
        )
        for course in system.readings.courses
    }

    def changed(probe: Probe) -> Statistic:
        if isinstance(probe, Accumulation | Peak):
            return Statistic.of(replace(probe, course=courses[probe.course]))
        return final[probe] if isinstance(probe, Distance) else Statistic.of(probe)

    readings = system.readings.with_statistics(lambda statistic: statistic.expanded(changed))
    return replace(system, readings=type(readings)(replace(each, earlier=None) for each in readings))


def _stand_in(system: System, distance: Distance, t: Expr) -> Statistic:
    target = distance.target
    times = np.linspace(0, system.horizon, _TIMES + 1)[1:] if target.moves else np.array([system.horizon])
    arguments: dict[Probe, Symbol] = {}

    def known(table: np.ndarray) -> Expr:
        table = np.nan_to_num(table, posinf=0)
        varies = t == TIME and target.moves
        return foreign(lambda at: np.interp(at, times, table))(t) if varies else number(table[-1])

    def mean(feature: Expr) -> Expr:
        def argument(own: Expr) -> Symbol:
            return arguments.setdefault(Mean(own.xreplace({TIME: t})), Symbol(f"#stand{len(arguments)}"))

        return argument(feature) / (argument(sympy.S.One) if system.loses_mass else 1)

    def variance(symbol: Symbol, floor: Expr) -> Expr:
        i = system.symbols.index(symbol)
        if (state := system.states[i]).periodic:
            radius = state.length / math.tau
            order = total(power(mean(wave(symbol / radius)), 2) for wave in (sin, cos))
            # This is near the variance of a narrow law, and gives a flat one its true density.
            return total(
                [radius**2 * math.pi * grouped(1 - order) / grouped(1 + (math.pi - 1) * order), floor]
            )
        apart = grouped(symbol - number(system.initial.centre[i]))
        return total([mean(power(apart, 2)), -power(mean(apart), 2), floor])

    if distance.kind == "wasserstein":
        (x,) = target.symbols
        centres, variances = np.array([(q.mean, q.variance) for q in map(target.quantiles, times)]).T
        centre = number(system.initial.centre[system.symbols.index(x)])
        spread = sympy.sqrt(variance(x, _NARROWEST * known(variances)))
        apart = total([mean(grouped(x - centre)), centre, -known(centres)])
        formula = power(apart, 2) + power(grouped(spread - known(np.sqrt(variances))), 2)
        return Statistic(tuple(arguments), tuple(arguments.values()), formula)

    norms = target.norms(times)
    floor = known(_NARROWEST / (4 * math.pi) * norms.square ** (-2 / len(target.states)))
    variances = sympy.Mul(*(variance(x, floor) for x in target.symbols))
    if distance.kind == "l2":
        own = (4 * math.pi) ** (-len(target.states) / 2) / sympy.sqrt(variances)
        formula = total([own, -mean(target.sketch) * known(2 * np.exp(-norms.log_mass)), known(norms.square)])
    else:
        entropy = log(variances) / 2 + len(target.states) * math.log(math.tau * math.e) / 2
        formula = total([-entropy, -mean(_plain(logarithm(target.sketch))), known(norms.log_mass)])
    floored = Magnitude(formula) if distance.kind == "l2" else formula
    return Statistic(tuple(arguments), tuple(arguments.values()), floored)


def _plain(expression: Expr) -> Expr:
    """Return a logarithm in the functions that paths can compute."""
    expression = expression.replace(LogSize, lambda z: log(Magnitude(z) + _TINY))
    return expression.replace(
        LogSum, lambda a, b: total([Larger(a, b), log(1 + exp(-Magnitude(grouped(a) - grouped(b))))])
    )
