"""A system whose controls depend on the state, or whose cost is a total over all time."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from sympy import Expr, S, Symbol

from fpsolver.arrays import Array
from fpsolver.core.inputs import Feedback, Inputs, Steps
from fpsolver.core.pointwise import least_between
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Accumulation, Integrand, Peak, Probe, Rate, Total
from fpsolver.core.readings import COSTS, Readings, When
from fpsolver.core.system import System
from fpsolver.expressions.functions import grouped, number, opened, total

# The input that is one where a policy stops. No user's name can look like it.
STOPS = Symbol("#stops")
# The control of least effort is sought within so many of its sizes, with these sizes in turn.
_REACH, _SIZES = 1e8, (1, 1e-4, 1e-8)


def closed_loop(system: System) -> System:
    """Return the system with its integrands as they are under feedback.

    A control that depends on the state has an effort only where there is mass. So the terms that hold a
    control are averaged over the mass that survives, and only the others are paid in full.
    """

    def changed(probe: Probe) -> Probe:
        if isinstance(probe, Accumulation | Peak):
            if (steered := probe.course.steered) is None:
                raise system.refusal(
                    f"{probe.course.key} is not supported with feedback, where a control stands beside an "
                    "average in a function that is no polynomial; write the control inside E(...)"
                )
            return replace(probe, course=replace(probe.course, statistic=steered))
        if not (isinstance(probe, Total | Rate) and isinstance(old := probe.tally, Integrand)):
            return probe
        plain, effort = _apart(old.effort, system.controls.symbols)
        return replace(probe, tally=replace(old, effort=plain, alive=total([old.alive, effort])))

    return replace(system, readings=system.readings.with_probes(changed))


def _apart(effort: Expr, controls: tuple[Symbol, ...]) -> tuple[Expr, Expr]:
    """Return the sum of the terms without a control, and that of the others. Brackets are multiplied out."""
    effort = opened(effort)
    if not effort.has(*controls):
        return grouped(effort), S.Zero
    if effort.is_Add:
        plain, steered = zip(*(_apart(term, controls) for term in effort.args), strict=True)
        return total(plain), total(steered)
    factor, rest = effort.as_independent(*controls, as_Add=False)
    if factor == 1:
        return S.Zero, effort
    plain, steered = _apart(rest, controls)
    return factor * plain, factor * steered


def without_controls(system: System, control: Array) -> System:
    """Return the system with the numbers of a constant control in the place of its names."""
    controls = system.controls
    numbers = dict(zip(controls.symbols, map(number, control[0]), strict=True))
    none = replace(
        controls, names=(), lower=controls.lower[:0], upper=controls.upper[:0], guess=controls.guess[:, :0]
    )
    inputs = Inputs([Steps((), none.guess, system.horizon), *system.inputs[1:]])
    return replace(
        system.rewritten(lambda expression: expression.xreplace(numbers)), controls=none, inputs=inputs
    )


def over_all_time(system: System) -> System:
    """Return an endless system with the readings that it has: the cost, and what walls take for good."""
    discounted = system.discount or system.applied_discount
    if system.readings.courses:
        raise system.refusal(
            'a cost that is not linear in the law is not supported with horizon = "inf"; give a final time'
        )
    if not discounted and system.bound(system.readings.running.effort) != 0:
        raise system.refusal(
            "the total is infinite: cost.running has a term with no state, which is paid for ever, even for "
            "mass that is lost; put it inside E(...), or give a discount"
        )
    taken = [Total(exit) for exit in system.exits if exit.wall and not (exit.destination or discounted)]
    kept = (
        each
        for each in system.readings
        if each.when is When.HORIZON and each.path[0] == "absorbed" and each.statistic.probes[0] in taken
    )
    return replace(system, readings=Readings([*system.readings[: len(COSTS)], *kept]))


def following(system: System, policy: Policy) -> System:
    """Return a `closed_loop` system under a policy."""
    functions = tuple(policy[name] for name in policy.names)
    inputs = system.steered_by(Feedback(system.controls.symbols, functions, tuple(resting_control(system))))
    return system.with_inputs(Inputs([*inputs, *[Feedback((STOPS,), (policy.stops,))] * system.may_stop]))


def resting_control(system: System) -> Array:
    """Return the control of mass that cannot be steered. Where mass waits, that is the cheapest.

    Otherwise it is the guess, unless that has no finite cost, as to consume nothing may have, or switches the
    noise off. Without noise, news of a better policy would spread by only one node in each iteration.
    """
    controls, running = system.controls, system.readings.running
    cost = total([running.effort, running.alive])
    if any(exit.delay for exit in system.exits):
        return _cheapest(system, cost)
    noises = [
        own for i in range(len(system.states)) if (own := system.diffusion[i, i]).has(*controls.symbols)
    ]

    def faults(u: Array) -> tuple[bool, int]:
        values = system.evaluate([*noises, cost, *system.drift], 0.0, system.initial.centre, u)
        return not np.isfinite(values).all(), int((values[: len(noises)] == 0).sum())

    guess = controls.guess.mean(axis=0)
    below, above = np.maximum(controls.lower, guess - 1), np.minimum(controls.upper, guess + 1)
    return min([guess, (below + above) / 2, above], key=faults)


def _cheapest(system: System, effort: Expr) -> Array:
    """Return the control at which a cost is least, where the law starts."""
    controls = system.controls
    resting = controls.guess.mean(axis=0)[:, None]

    def effort_at(j: int, value: Array) -> Array:
        u = [value if k == j else row for k, row in enumerate(resting)]
        return system.evaluate([effort], system.horizon / 2, system.initial.centre, u)[0]

    for share, j in itertools.product(_SIZES, range(len(resting))):
        lower = controls.lower[j]
        upper = controls.upper[j]
        here = resting[j]
        size = share * max(1, np.abs(here).max())
        ends = np.maximum(lower, here - _REACH * size), np.minimum(upper, here + _REACH * size)
        # The search ends only near a minimum, so the round values that are likely to be it come first.
        trials = np.array(
            [here, np.clip(0 * here, lower, upper), least_between(partial(effort_at, j), *ends, here, size)]
        )
        resting[j] = np.choose(np.nan_to_num(effort_at(j, trials), nan=np.inf).argmin(axis=0), trials)
    return resting[:, 0]
