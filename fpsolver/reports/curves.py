"""The curves of a report, as arrays and as a table."""

from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.fields import free_name
from fpsolver.reports.records import Report
from fpsolver.text.tables import csv_text


class Curve(NamedTuple):
    times: Array
    values: Array
    errors: Array


def curves(report: Report) -> dict[str, Curve]:
    """Return each observed quantity by its name, and the flux through each wall as flux_STATE_SIDE."""
    lists = {name: entry.get("over_time") for name, entry in report["observed"].items()}
    for state, walls in report["absorbed"].items():
        for side, entry in walls.items():
            lists[free_name(f"flux_{state}_{side}", lists)] = entry.get("density")
    return {
        name: Curve(
            *np.array([[point[key] for point in points] for key in ("time", "value", "error")], float)
        )
        for name, points in lists.items()
        if points
    }


def curves_text(named: dict[str, Curve]) -> str:
    columns = [
        next(iter(named.values())).times,
        *(column for c in named.values() for column in (c.values, c.errors)),
    ]
    header = ["t", *(name + suffix for name in named for suffix in ("", "_error"))]
    return csv_text(header, np.column_stack(columns).tolist())
