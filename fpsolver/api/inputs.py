"""The forms in which the public functions accept a problem, a control and settings."""

import os
from typing import Any

from fpsolver.arrays import Array
from fpsolver.files.controls import load_control
from fpsolver.files.problems import load
from fpsolver.model.problem import Problem
from fpsolver.settings import Settings

Place = str | os.PathLike[str]


def as_problem(problem: Problem | Place) -> Problem:
    return problem if isinstance(problem, Problem) else load(problem)


def as_control(problem: Problem, control: Any) -> Array:
    """From a Control, an array, a file name, or None for the guess."""
    if isinstance(control, str | os.PathLike):
        control = load_control(control, problem)
    return problem.controls.checked(control, problem.horizon)


def as_settings(problem: Problem, given: dict[str, Any], known: tuple[str, ...]) -> Settings:
    settings = Settings.of(given, known)
    settings.require_grid_fits([state.name for state in problem.states])
    return settings
