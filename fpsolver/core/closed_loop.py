"""A system whose controls depend on the state."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from sympy import Expr, S, Symbol

from fpsolver.arrays import Array
from fpsolver.core.inputs import Feedback, Inputs
from fpsolver.core.pointwise import least_between
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Integrand, Mean, Probe, Total
from fpsolver.core.readings import COSTS, Readings, When
from fpsolver.core.system import System
from fpsolver.expressions.functions import number, total

# The input that is one where a policy stops. No user's name can look like it.
STOPS = Symbol("#stops")
# The control of least effort is sought within so many of its sizes, with these sizes in turn.
_REACH, _SIZES = 1e8, (1, 1e-4, 1e-8)
# It is sought at these shares of the horizon.
_TIMES = np.array([0.13, 0.5, 0.87])


def closed_loop(system: System) -> System:
    """Return the system with its integrands as they are under feedback.

    A control that depends on the state has an effort only where there is mass. So the effort is averaged over
    the mass that survives, and the mass that is lost goes on paying the least that the controls allow.
    """
    effort = system.readings.running.effort if system.loses_mass else S.Zero
    least = _cheapest(system, effort)
    if not np.allclose(least, least[:, :1], rtol=1e-3, atol=0):
        raise system.refusal(
            "feedback is not supported where mass is lost and the control of least effort changes with t; "
            "put cost.running inside E(...), so that it is paid only while alive"
        )
    resting = dict(zip(system.controls.symbols, map(number, least[:, 0]), strict=True))

    def changed(probe: Probe) -> Probe:
        if isinstance(probe, Mean) or not isinstance(old := probe.tally, Integrand):
            return probe
        rest = old.effort.xreplace(resting)
        return replace(probe, tally=replace(old, effort=rest, alive=total([old.alive, old.effort, -rest])))

    return replace(system, readings=system.readings.with_probes(changed))


def over_all_time(system: System) -> System:
    """Return an endless system with the readings that it has: the cost, and what walls take for good."""
    discounted = system.discount or system.is_discounted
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

    Otherwise it is the guess, unless that has no finite cost, as to consume nothing may have.
    """
    controls, running = system.controls, system.readings.running
    cost = total([running.effort, running.alive])
    if any(exit.delay for exit in system.exits):
        return _cheapest(system, cost)[:, 0]
    guess = controls.guess.mean(axis=0)
    if np.isfinite(system.evaluate([cost, *system.drift], 0.0, system.initial.centre, guess)).all():
        return guess
    return (np.maximum(controls.lower, guess - 1) + np.minimum(controls.upper, guess + 1)) / 2


def _cheapest(system: System, effort: Expr) -> Array:
    """Return the control at which a cost is least, with the shape (controls, times)."""
    controls = system.controls
    resting = np.tile(controls.guess.mean(axis=0)[:, None], len(_TIMES))
    if not effort.has(*controls.symbols):
        return resting

    def effort_at(j: int, value: Array) -> Array:
        u = [value if k == j else row for k, row in enumerate(resting)]
        return system.evaluate([effort], system.horizon * _TIMES, system.initial.centre, u)[0]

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
    return resting
