"""Jumps made smooth, so that the derivative along a path can see them."""

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.probes import Accumulation, Mean, Peak, within
from fpsolver.core.system import System
from fpsolver.expressions.functions import Choose, Step, grouped, number, tanh


def jumps(system: System) -> list[Expr]:
    """Return the steps in the states that the goals of a search depend on."""
    features = [probe.feature for probe in within(system.readings.goals.probes) if isinstance(probe, Mean)]
    steps = {
        step
        for e in (*features, *system.coefficients, *system.coupling.means.values())
        for step in e.atoms(Step)
    }
    return sorted((step for step in steps if step.has(*system.symbols)), key=str)


def smoothed(system: System, times: Array, clouds: Array, share: float, near: System | None = None) -> System:
    """Return the system with each step in z replaced by (1 + tanh(z / w)) / 2.

    The width w is a `share` of the root mean square of z over the `clouds`, of the shape (times, states,
    paths). So a target is felt from however far away the law is.

    The clouds may belong to a system that is `near` this one. Each step then has the width of the nearest
    there, for a threshold that widened itself by moving away would never get clear of the law.
    """
    near = near or system
    known, widths_there = _on_clouds(near, times, clouds), _widths(near, times, clouds)
    widths = {
        step: share * widths_there[min(known, key=lambda other: np.nansum(np.abs(known[other] - z)))]
        for step, z in _on_clouds(system, times, clouds).items()
    }

    def rewrite(expression: Expr) -> Expr:
        if not expression.has(*widths):
            return expression
        if isinstance(expression, Choose):
            test, yes, no = expression.args
            # A branch may have no value on the other side, so only those without a state are blended.
            return (
                expression
                if yes.has(*system.symbols) or no.has(*system.symbols)
                else no + rewrite(test) * grouped(yes - no)
            )
        if 0 < widths.get(expression, 0) < np.inf:
            return grouped((1 + tanh(grouped(rewrite(expression.args[0])) / number(widths[expression]))) / 2)
        return expression.func(*map(rewrite, expression.args))

    return system.rewritten(rewrite)


def _on_clouds(system: System, times: Array, clouds: Array) -> dict[Expr, Array]:
    """Return the argument of each of the `jumps`, with the shape (times, paths)."""
    return {
        step: system.evaluate(step.args, times[:, None], clouds.swapaxes(0, 1))[0] for step in jumps(system)
    }


def _widths(system: System, times: Array, clouds: Array) -> dict[Expr, float]:
    """Return the root mean square of each argument, over the times at which it counts."""
    followed = (
        p.course.statistic for p in system.readings.goals.probes if isinstance(p, Accumulation | Peak)
    )
    running = [
        *system.coefficients,
        *system.coupling.means.values(),
        *(feature for statistic in followed for feature in statistic.features),
    ]
    during = {step for e in running for step in e.atoms(Step)}
    return {
        step: float(np.sqrt(np.mean((z if step in during else z[-1]) ** 2)))
        for step, z in _on_clouds(system, times, clouds).items()
    }
