"""The forms in which the public functions accept a problem, a control and settings."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.policy import Policy
from fpsolver.core.readings import When
from fpsolver.core.system import System
from fpsolver.errors import InputError
from fpsolver.files.controls import load_control
from fpsolver.files.folders import Place
from fpsolver.files.problems import load
from fpsolver.problem.problem import Problem, system_of, undiscounted_system_of
from fpsolver.settings import Settings, require_within_horizon


def as_problem(problem: Problem | Place) -> Problem:
    return problem if isinstance(problem, Problem) else load(problem)


def as_control_or_policy(problem: Problem, control: Any) -> Array | Policy:
    """Return the steps or the policy of a Control, a Policy, an array, a file, or None for the guess."""
    if isinstance(control, str | os.PathLike):
        control = load_control(control, problem)
    system = system_of(problem)
    if system.may_stop != (isinstance(control, Policy) and control.stopping is not None):
        raise system.refusal(
            "cost.stop needs a policy that says where to stop; solve with feedback, or give such a policy"
            if system.may_stop
            else f"{control} stops, but this problem has no cost.stop; add one"
        )
    if not isinstance(control, Policy):
        steps = problem.controls.checked(control, problem.horizon)
        if system.endless and np.ptp(steps, axis=0).any():
            raise system.refusal(
                'a control that changes in time is not supported with horizon = "inf"; give one row'
            )
        return steps[:1] if system.endless else steps
    controls = problem.controls
    if controls.linear:
        raise system.refusal('a policy is not supported with controls.shape = "linear"; remove that key')
    states = [state.name for state in problem.states]
    if (
        control.names != controls.names
        or list(control.axes) != states
        or not (math.isinf(control.horizon) or math.isclose(control.horizon, problem.horizon))
    ):
        raise InputError(
            f"{control} belongs to another problem; this one needs {', '.join(controls.names) or 'none'} "
            f"of t, {', '.join(states)} on [0, {problem.horizon:g}]"
        )
    others = tuple(range(1, control.values.ndim))
    controls.checked([control.values.min(axis=others), control.values.max(axis=others)], problem.horizon)
    return control


def as_control(problem: Problem, control: Any) -> Array:
    if isinstance(checked := as_control_or_policy(problem, control), Policy):
        raise InputError("a policy is not supported here; give a control that depends on time alone")
    if math.isinf(problem.horizon):
        raise system_of(problem).refusal(
            'horizon = "inf" is supported by evaluate, by paths and by solve with feedback; give a final time'
        )
    return checked


def as_settings(problem: Problem, given: Mapping[str, Any], known: tuple[str, ...]) -> Settings:
    settings = Settings.of(given, known)
    settings.require_grid_fits([state.name for state in problem.states])
    require_within_horizon(settings.times, problem.horizon)
    system = undiscounted_system_of(problem)
    if settings.stationary and system.discount:
        raise system.refusal(
            'a discount has no meaning with stationary; remove it, or give horizon = "inf" without stationary'
        )
    if system.endless and not settings.stationary:
        _require_a_total(system, settings)
    if settings.times and not any(reading.when is When.ASKED for reading in system.readings):
        raise system.refusal(
            'times are given, but there is nothing to follow; add [observe] with an entry like mean = "x"'
        )
    return settings


def require_cost_to_go(system: System, subject: str) -> None:
    """Refuse what rests on the cost-to-go as a function of the state."""
    if not system.readings.has_cost_to_go:
        raise system.refusal(
            f"{subject} is not supported with a distance in the cost, or a running cost that is not linear "
            "in the law; use evaluate, or solve with its default search"
        )


def _require_a_total(system: System, settings: Settings) -> None:
    """Refuse what has no meaning in a total over all time."""
    if not (system.discount or system.loses_mass):
        raise system.refusal(
            'horizon = "inf" needs a discount, or mass that is lost; give one, or for the long-run mean '
            "give stationary"
        )
    if settings.times or any(reading.path[0] == "observed" for reading in system.readings):
        raise system.refusal(
            '[observe] and times are not supported with horizon = "inf", which has no final law; '
            "remove them, or give a final time"
        )
