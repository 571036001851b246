"""A system whose controls depend on the state."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.inputs import Feedback
from fpsolver.core.pointwise import least_between
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Integrand, Mean, Probe
from fpsolver.core.system import System
from fpsolver.expressions.functions import number, total

# The control of least effort is sought within so many of its sizes, with these sizes in turn.
_REACH, _SIZES = 1e8, (1, 1e-4, 1e-8)
# It is sought at these shares of the horizon.
_TIMES = np.array([0.13, 0.5, 0.87])


def closed_loop(system: System) -> System:
    """Return the system with its integrands as they are under feedback.

    A control that depends on the state has an effort only where there is mass. So the effort is averaged over
    the mass that survives, and the mass that is lost goes on paying the least that the controls allow.
    """
    resting = dict(zip(system.controls.symbols, map(number, _resting(system)), strict=True))

    def changed(probe: Probe) -> Probe:
        if isinstance(probe, Mean) or not isinstance(old := probe.tally, Integrand):
            return probe
        rest = old.effort.xreplace(resting)
        return replace(probe, tally=replace(old, effort=rest, alive=total([old.alive, old.effort, -rest])))

    return replace(system, readings=system.readings.with_probes(changed))


def following(system: System, policy: Policy) -> System:
    """Return a `closed_loop` system under a policy."""
    return system.under(Feedback(system.controls.symbols, tuple(policy[name] for name in policy.names)))


def _resting(system: System) -> Array:
    """Return the control of least effort. Where no mass is lost, any control will do."""
    controls, effort = system.controls, system.readings.running.effort
    resting = np.tile(controls.guess.mean(axis=0)[:, None], len(_TIMES))
    if not (system.loses_mass and effort.has(*controls.symbols)):
        return resting[:, 0]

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
    if not np.allclose(resting, resting[:, :1], rtol=1e-3, atol=0):
        raise system.refusal(
            "feedback is not supported where mass is lost and the control of least effort changes with t; "
            "put cost.running inside E(...), so that it is paid only while alive"
        )
    return resting[:, 0]
