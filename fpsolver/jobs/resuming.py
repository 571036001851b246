"""Going on from a saved search."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import InputError
from fpsolver.files import runs
from fpsolver.jobs.result import Result, load_run
from fpsolver.jobs.searching import Task
from fpsolver.problem.problem import Problem
from fpsolver.reports.starts import HURRIED
from fpsolver.settings import Settings

SCREENED = "this start was only screened; resume it to go on"
# The iterates of a search mean nothing under other values of these.
_BINDING = ("method", "scheme", "grid")


def saved_run(folder: Path, problem: Problem) -> Result | None:
    """Return the run of this problem that a folder holds, if any. Anything else in its way is refused."""
    runs.require_room(folder, problem)
    return load_run(folder) if runs.holds_run(folder) else None


def require_resumable(folder: Path, saved: Result, given: Mapping[str, Any]) -> None:
    if saved.command != "solve" or saved.settings.get("feedback"):
        raise InputError(f"{folder}: holds no search to resume; start a new run")
    if given.get("feedback"):
        raise InputError(f"{folder}: feedback cannot go on from a search; start a new run from its control")
    for name in _BINDING:
        if name in given and Settings(**{name: given[name]}).named((name,))[name] != saved.settings[name]:
            raise InputError(
                f"{folder}: was started with {name} = {saved.settings[name]!r}, and cannot go on with "
                f"{given[name]!r}; give the same, or start a new run from its control"
            )


def settings_after(saved: Result, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings to go on with: those given, and else the run's own.

    Once the starts have been compared in full, only the best of them goes on.
    """
    again: dict[str, Any] = {"max_seconds": None}
    if "unfinished" not in saved.report and HURRIED not in saved.notes:
        again |= {"iterations": None, "starts": 1}
    chosen = {name: value for name, value in given.items() if name != "starts" or value is not None}
    return {**saved.settings, **again, **chosen}


def sweep_limit(saved: Result, iterations: int | None) -> int | None:
    """Return the limit on the sweeps. An interrupted request keeps its own, and a new one adds to them."""
    if "unfinished" in saved.report and iterations == saved.settings["iterations"]:
        return saved.unfinished["sweeps"]
    return None if iterations is None else iterations + (saved._search.sweeps if saved._search else 0)


def points_of(saved: Result) -> list[Array]:
    """Return the points that a search went through. One that ran out of time at once has its start."""
    if saved._search:
        return [iterate.point for iterate in saved._search.iterates]
    return [np.append(saved.control.values, list(saved.report.get("free", {}).values()))]


def going_on(task: Task, saved: Result) -> Task:
    """Return the task from where the saved run stands. A policy has no iterates, and is found afresh."""
    return task if saved.policy else replace(task, start=saved._search or points_of(saved)[0])


def was_asked_for(saved: Result, task: Task) -> bool:
    """Tell whether a run has the start and the settings of a task. A time limit holds for one call only."""
    same_start = bool(saved.policy) or np.array_equal(points_of(saved)[0], np.asarray(task.start))
    if saved.command != "solve" or not same_start:
        return False
    return replace(Settings(**saved.settings), max_seconds=task.settings.max_seconds) == task.settings


def was_screened(saved: Result) -> bool:
    return SCREENED in saved.message


def was_cut_short(saved: Result) -> bool:
    """Tell whether more time would take a run further."""
    return (
        "unfinished" in saved.report
        or was_screened(saved)
        or "max_seconds" in " ".join([saved.message, *saved.notes])
    )
