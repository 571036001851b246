"""What has been read at a user's points, as entries of a report and as a table."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.points import Points
from fpsolver.pde.fields import free_name
from fpsolver.reports.records import Record, Report, Rows
from fpsolver.text.tables import csv_text


@contextmanager
def _without_collections() -> Iterator[None]:
    """Half a million records hold no cycle, yet collecting as they are made would take most of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collections()
def point_entries(points: Points, values: Array, errors: Array, infinite: Sequence[int]) -> Rows:
    """Return a record for each point: where it lies, its density, and any cost-to-go with its gradient."""

    def estimates(*columns: Array) -> list[Record]:
        known = (
            np.where(np.isfinite(each), each.astype(object), np.array(None)).tolist() for each in columns
        )
        return [Record(value=value, error=error) for value, error in zip(*known, strict=True)]

    def by_state(columns: Any) -> list[Record]:
        return [Record(zip(points.named, row, strict=True)) for row in zip(*columns, strict=True)]

    found, doubted = points.parts(values), points.parts(errors)
    columns = {
        "time": points.t.tolist(),
        "point": by_state(points.x.tolist()),
        "density": (densities := estimates(found.density, doubted.density)),
    }
    for row in (place - len(values) + points.size for place in infinite):
        if row >= 0:
            densities[row].update(value=None, error=None, infinite=True)
    if points.whole:
        columns["cost_to_go"] = estimates(found.cost_to_go, doubted.cost_to_go)
        columns["gradient"] = by_state(map(estimates, found.gradient, doubted.gradient))
    return Rows(Record(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def point_estimates(entry: Report) -> dict[str, Report]:
    """Return each estimate of one point, by the name of its column."""
    named = {name: entry[name] for name in ("density", "cost_to_go") if name in entry}
    return named | {f"gradient_{state}": own for state, own in entry.get("gradient", {}).items()}


def points_text(at: Sequence[Report]) -> str:
    header = ["t", *at[0]["point"]]
    for name in point_estimates(at[0]):
        header += [free_name(name, header), free_name(f"{name}_error", header)]

    def row(entry: Report) -> list[Any]:
        pairs = (
            (np.inf if own.get("infinite") else own["value"], own["error"])
            for own in point_estimates(entry).values()
        )
        return [entry["time"], *entry["point"].values(), *(number for pair in pairs for number in pair)]

    return csv_text(header, map(row, at))
