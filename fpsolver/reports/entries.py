"""The entries of a report."""

import functools
import math
from typing import Any

import numpy as np

import fpsolver
from fpsolver.arrays import Array
from fpsolver.control.history import Iterate
from fpsolver.core.readings import COSTS, TOTAL, Layout, When
from fpsolver.files.runs import FORMAT
from fpsolver.problem.problem import Problem, system_of
from fpsolver.reports.records import Report
from fpsolver.status import Status


def heading(command: str, problem: Problem, settings: Report) -> Report:
    """Return every key that all reports have, before anything is known."""
    layout = system_of(problem).layout()
    unknown = np.full(layout.size, math.nan)
    return {
        "status": Status.UNRESOLVED,
        "message": "",
        "notes": [],
        "source": None,
        **quantities(layout, unknown, error=unknown),
        "dominant_error": None,
        "mass_defect": None,
        "negative_mass": None,
        "grid": {},
        "work": None,
        "command": command,
        "title": problem.title,
        "horizon": problem.horizon,
        "controls": problem.controls.names,
        "parameters": problem.parameters,
        "labels": problem.labels,
        "settings": settings,
        "format": FORMAT,
        "version": fpsolver.__version__,
    }


def quantities(layout: Layout, values: Array, **measures: Array) -> Report:
    """Return each reading under its path, with its value and its entry in each of the `measures`."""
    costs = {reading.path[-1]: values[layout.places[reading][0]] for reading in layout.readings[: len(COSTS)]}
    costs |= {layout.readings[place].path[-1]: None for place in layout.unreported}
    report: Report = {
        "cost": costs | {name: vector[TOTAL] for name, vector in measures.items()},
        "observed": {},
        "absorbed": {},
        "lifetime": None,
        "constraints": {},
    }
    for reading in layout.readings[len(COSTS) :]:
        if len(places := layout.places[reading]) and not reading.whole:
            columns = {name: vector[places] for name, vector in {"value": values, **measures}.items()}
            *branch, key = reading.path
            table = functools.reduce(lambda above, name: above.setdefault(name, {}), branch, report)
            table[key] = _entry(reading.when, layout.times[reading.when], columns)
    return report


def _entry(when: When, times: Array, columns: dict[str, Array]) -> Any:
    """Return one number as a record, a curve as a list of records, and a history as a record of lists."""
    if when is When.THROUGHOUT:
        return {"times": times, "cumulative": columns.pop("value"), **columns}
    rows = [{name: column[i] for name, column in columns.items()} for i in range(len(times))]
    return (
        rows[0] if when is When.HORIZON else [{"time": t, **row} for t, row in zip(times, rows, strict=True)]
    )


def estimates(layout: Layout, values: Array, errors: Array, tolerances: Array) -> Report:
    """Return the readings with their errors. That of the total cost is raised to cover its two parts too.

    A constraint is met if it is broken by no more than its tolerance or its error, and it is active if it
    lies that near its bound.
    """
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    errors[layout.unreported] = 0
    errors[TOTAL] = errors[COSTS].max()
    report = quantities(layout, values, error=errors)
    limits = ((each, each.limit) for each in layout.readings if each.limit and not each.whole)
    for reading, limit in limits:
        entry, (place,) = report["constraints"][reading.path[1]], layout.places[reading]
        slack = max(tolerances[place], errors[place])
        entry |= {
            "relation": limit.relation,
            "bound": limit.bound,
            "multiplier": None,
            "active": limit.relation == "==" or bool(abs(values[place] - limit.bound) <= slack),
            "met": bool(limit.violation(values[place]) <= slack),
        }
        if reading.arrival:
            entry["target"] = reading.goal.name
    return report


def history(iterates: list[Iterate]) -> list[Report]:
    return [
        {"iteration": i, "phase": iterate.phase.value, "total": iterate.total, "terminal": iterate.terminal}
        for i, iterate in enumerate(iterates)
    ]


def with_message(report: Report, message: str) -> Report:
    return report | {"message": "; ".join(filter(None, [report.get("message"), message]))}


def failing(report: Report, message: str) -> Report:
    """Return the report, unresolved for one more reason."""
    return with_message(report, message) | {"status": Status.UNRESOLVED}
