"""The entries of a report. docs/commands.md describes each key."""

import math
from typing import Any

import numpy as np

import fpsolver
from fpsolver.arrays import Array
from fpsolver.control.history import Iterate
from fpsolver.files.runs import FORMAT
from fpsolver.model.problem import Problem

Report = dict[str, Any]
SIDES = ("lower", "upper")


class Record(dict[str, Any]):
    """A dict whose keys also read as attributes, so that Python and JSON use the same names."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no {name!r} here, only: {', '.join(self)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return list(self)


def as_record(value: Any) -> Any:
    """Plain data that JSON can hold. A number that is not finite becomes None: it is not known."""
    if isinstance(value, dict):
        return Record({key: as_record(item) for key, item in value.items()})
    if isinstance(value, np.ndarray | np.generic):
        return as_record(value.tolist())
    if isinstance(value, list | tuple):
        return [as_record(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def heading(command: str, problem: Problem, settings: Report) -> Report:
    """Every key that all reports have, before anything is known."""
    unknown = np.full(3 + len(problem.observed) + len(problem.absorbing_walls), math.nan)
    return {
        "status": "unresolved",
        "message": "",
        **quantities(problem, unknown, error=unknown),
        "dominant_error": None,
        "mass_defect": None,
        "negative_mass": None,
        "grid": {},
        "command": command,
        "title": problem.title,
        "horizon": problem.horizon,
        "controls": problem.controls.names,
        "parameters": problem.parameters,
        "settings": settings,
        "format": FORMAT,
        "version": fpsolver.__version__,
    }


def quantities(problem: Problem, values: Array, **measures: Array) -> Report:
    """From vectors over the three costs, the observed quantities and the walls."""

    def entry(i: int) -> Report:
        return {name: vector[i] for name, vector in measures.items()}

    absorbed: Report = {}
    for n, (i, side) in enumerate(problem.absorbing_walls, 3 + len(problem.observed)):
        absorbed.setdefault(problem.states[i].name, {})[SIDES[side]] = {"value": values[n], **entry(n)}
    return {
        "cost": {"total": values[0], "terminal": values[1], "running": values[2], **entry(0)},
        "observed": {name: {"value": values[n], **entry(n)} for n, name in enumerate(problem.observed, 3)},
        "absorbed": absorbed,
    }


def history(iterates: list[Iterate]) -> list[Report]:
    return [
        {"iteration": i, "phase": iterate.phase, "total": iterate.total, "terminal": iterate.terminal}
        for i, iterate in enumerate(iterates)
    ]


def failing(report: Report, message: str) -> Report:
    """The report, unresolved for one more reason."""
    both = "; ".join(filter(None, [report.get("message"), message]))
    return report | {"status": "unresolved", "message": both}
