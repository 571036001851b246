"""The forms in which the public functions accept a problem, a control and settings."""

import math
import os
from collections.abc import Mapping
from typing import Any

from fpsolver.arrays import Array
from fpsolver.core.policy import Policy
from fpsolver.core.readings import When
from fpsolver.errors import InputError
from fpsolver.files.controls import load_control
from fpsolver.files.folders import Place
from fpsolver.files.problems import load
from fpsolver.problem.problem import Problem, system_of
from fpsolver.settings import Settings, require_within_horizon


def as_problem(problem: Problem | Place) -> Problem:
    return problem if isinstance(problem, Problem) else load(problem)


def as_control_or_policy(problem: Problem, control: Any) -> Array | Policy:
    """Return the steps or the policy of a Control, a Policy, an array, a file, or None for the guess."""
    if isinstance(control, str | os.PathLike):
        control = load_control(control, problem)
    if not isinstance(control, Policy):
        return problem.controls.checked(control, problem.horizon)
    controls = problem.controls
    states = [state.name for state in problem.states]
    if (
        control.names != controls.names
        or list(control.axes) != states
        or not math.isclose(control.horizon, problem.horizon)
    ):
        raise InputError(
            f"{control} belongs to another problem; this one needs {', '.join(controls.names) or 'none'} "
            f"of t, {', '.join(states)} on [0, {problem.horizon:g}]"
        )
    flat = control.values.reshape(len(controls.names), -1)
    controls.checked([flat.min(axis=1), flat.max(axis=1)], problem.horizon)
    return control


def as_control(problem: Problem, control: Any) -> Array:
    if isinstance(checked := as_control_or_policy(problem, control), Policy):
        raise InputError("a policy is not supported here; give a control that depends on time alone")
    return checked


def as_settings(problem: Problem, given: Mapping[str, Any], known: tuple[str, ...]) -> Settings:
    settings = Settings.of(given, known)
    settings.require_grid_fits([state.name for state in problem.states])
    require_within_horizon(settings.times, problem.horizon)
    system = system_of(problem)
    if settings.times and not any(reading.when is When.ASKED for reading in system.readings):
        raise system.refusal(
            'times are given, but there is nothing to follow; add [observe] with an entry like mean = "x"'
        )
    return settings
