"""The entries of a report."""

import math

import numpy as np

import fpsolver
from fpsolver.arrays import Array
from fpsolver.control.history import Iterate
from fpsolver.core.states import SIDES
from fpsolver.files.runs import FORMAT
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import RUNNING, TERMINAL, TOTAL, Quantities
from fpsolver.reports.records import Report
from fpsolver.status import Status


def heading(command: str, problem: Problem, settings: Report) -> Report:
    """Every key that all reports have, before anything is known."""
    layout = Quantities(problem)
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


def quantities(layout: Quantities, values: Array, **measures: Array) -> Report:
    """Each value with its entry of each of the `measures`."""
    problem = layout.problem

    def entry(place: int) -> Report:
        return {"value": values[place]} | {name: vector[place] for name, vector in measures.items()}

    def curve(key: str, places: Array) -> Report:
        return (
            {key: [{"time": t, **entry(place)} for t, place in zip(layout.times, places, strict=True)]}
            if len(places)
            else {}
        )

    absorbed: Report = {}
    for wall, place, fluxes, passages in zip(
        problem.absorbing_walls, layout.absorbed, layout.fluxes, layout.passages, strict=True
    ):
        so_far = {"times": layout.passage_times, "cumulative": values[passages]} | {
            n: v[passages] for n, v in measures.items()
        }
        own = entry(place) | curve("density", fluxes) | ({"first_passage": so_far} if len(passages) else {})
        absorbed.setdefault(problem.states[wall.axis].name, {})[SIDES[wall.side]] = own
    parts = {"total": values[TOTAL], "terminal": values[TERMINAL], "running": values[RUNNING]}
    observed = zip(problem.observed, layout.observed, layout.curves, strict=True)
    return {
        "cost": parts | {name: vector[TOTAL] for name, vector in measures.items()},
        "observed": {name: entry(place) | curve("over_time", places) for name, place, places in observed},
        "absorbed": absorbed,
        "lifetime": entry(layout.lifetime[0]) if problem.loses_mass else None,
        "constraints": {
            name: entry(place) for name, place in zip(problem.constraints, layout.constraints, strict=True)
        },
    }


def estimates(layout: Quantities, values: Array, errors: Array, tolerances: Array) -> Report:
    """A constraint is met if its value is within the tolerance or its own error of that, and active if it is
    so near its bound."""
    errors = layout.covering(errors)
    entries = quantities(layout, values, error=errors)
    for (name, constraint), place in zip(layout.problem.constraints.items(), layout.constraints, strict=True):
        slack = max(tolerances[place], errors[place])
        entries["constraints"][name] |= {
            "relation": constraint.relation,
            "bound": constraint.bound,
            "multiplier": None,
            "active": constraint.relation == "==" or bool(abs(values[place] - constraint.bound) <= slack),
            "met": bool(constraint.violation(values[place]) <= slack),
        }
    return entries


def history(iterates: list[Iterate]) -> list[Report]:
    return [
        {"iteration": i, "phase": iterate.phase.value, "total": iterate.total, "terminal": iterate.terminal}
        for i, iterate in enumerate(iterates)
    ]


def with_message(report: Report, message: str) -> Report:
    return report | {"message": "; ".join(filter(None, [report.get("message"), message]))}


def failing(report: Report, message: str) -> Report:
    """The report, unresolved for one more reason."""
    return with_message(report, message) | {"status": Status.UNRESOLVED}
