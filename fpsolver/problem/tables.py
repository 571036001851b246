"""The table `[tables]`, checked and turned into splines."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import InputError, require_choice, shown
from fpsolver.expressions.splines import KINDS, Spline
from fpsolver.problem.schema import TABLE_KEYS, Entries, table
from fpsolver.problem.scope import Scope, blaming
from fpsolver.text.columns import read_columns

# A run folder has a file for each.
MAX_TABLES = 32
# The ends of a periodic table are one place if they lie a period apart, to this share of a row. Their values
# must then agree to this share of the table's range.
_SAME_END = 1e-3


def with_rows(definition: Entries) -> dict[str, Any]:
    """Return a definition whose tables hold their own rows, in rising order, in the place of a file."""
    written = table("tables", definition.get("tables", {}))
    if len(written) > MAX_TABLES:
        raise InputError(f"tables has more entries than the limit of {MAX_TABLES}; remove some")
    read = {name: _with_rows(f"tables.{name}", entries) for name, entries in written.items()}
    return {**definition, "tables": read} if read else dict(definition)


def _with_rows(key: str, written: Any) -> dict[str, Any]:
    entries = dict(table(key, written, TABLE_KEYS))
    require_choice(f"{key}.kind", entries.get("kind", KINDS[0]), KINDS)
    for column in (column for column in "xy" if column not in entries):
        raise InputError(f"{key}.{column} is missing; give the name of a column of its file, or its number")
    if (file := entries.pop("file", None)) is None:
        x, y = (_numbers(f"{key}.{column}", entries[column]) for column in "xy")
        if len(x) != len(y):
            raise InputError(f"{key} has {len(x)} values of x but {len(y)} of y; give as many of each")
        with blaming(f"{key}.x", entries["x"]):
            order = _rising(x, "row", np.arange(1, len(x) + 1))
    else:
        with blaming(f"{key}.file", file):
            if not isinstance(file, str | Path):
                raise InputError('it is not the name of a file; write it like "profile.csv"')
            columns = read_columns(Path(file).expanduser(), [_column(key, entries, each) for each in "xy"])
            x, y = columns.values.T
            order = _rising(x, "line", np.array(columns.lines))
    return entries | {"x": x[order], "y": y[order]}


def _column(key: str, entries: Entries, column: str) -> str | int:
    given = entries[column]
    if (isinstance(given, str) and given.strip()) or (type(given) is int and given > 0):
        return given
    raise InputError(f"{key}.{column} = {shown(given)} is no column; give its name, or its number from 1")


def _numbers(key: str, given: Any) -> Array:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1:
        raise InputError(f"{key} = {shown(given)} is no list of numbers; give one, or give the table a file")
    for row in np.flatnonzero(~np.isfinite(numbers)):
        raise InputError(f"{key} is {numbers[row]} in row {row + 1}; give a finite number, or drop that row")
    return numbers


def _rising(x: Array, unit: str, places: Any) -> Any:
    """Return the order of the rows. Abscissae that turn back belong to no function, or to several tables."""
    if len(x) < 2:
        raise InputError("a table needs two rows or more; add some")
    order = np.argsort(x, kind="stable")
    if (repeats := np.flatnonzero(np.diff(x[order]) == 0)).size:
        first, again = order[repeats[order[repeats + 1].argmin()] + np.arange(2)]
        raise InputError(
            f"{unit} {places[again]} repeats the abscissa {x[again]:.10g} of {unit} {places[first]}; keep one"
        )
    for turn in np.flatnonzero(np.diff(np.sign(np.diff(x)))) + 2:
        raise InputError(
            f"the abscissae turn back in {unit} {places[turn]}, at {x[turn]:.10g}; "
            "sort the rows, or keep one sweep"
        )
    return order


def splines(tables: Mapping[str, Entries]) -> dict[str, Spline]:
    """Return the function of each table that is `with_rows`."""
    found = {}
    for name, entries in tables.items():
        x, y = entries["x"], entries["y"]
        if "period" in entries:
            period = Scope((), ()).constant(key := f"tables.{name}.period", entries["period"])
            with blaming(key, entries["period"]):
                x, y = _closed(x, y, period)
        kind = entries.get("kind", KINDS[0])
        found[name] = _spline(name, x.tobytes(), y.tobytes(), kind, periodic="period" in entries)
    return found


def _closed(x: Array, y: Array, period: float) -> tuple[Array, Array]:
    """Return the rows of one whole period, the last of which repeats the first."""
    gap = x[0] + period - x[-1]
    if abs(gap) <= _SAME_END * (x[-1] - x[-2]):
        if abs(y[-1] - y[0]) > _SAME_END * np.ptp(y):
            raise InputError(
                f"the first and the last row are one place, with {y[0]:g} and {y[-1]:g}; drop one"
            )
        x, y = x[:-1], y[:-1]
    elif gap < 0:
        raise InputError(f"the rows span {x[-1] - x[0]:g}, which is more than one period; drop some")
    return np.append(x, x[0] + period), np.append(y, y[0])


@functools.lru_cache(maxsize=2 * MAX_TABLES)
def _spline(name: str, x: bytes, y: bytes, kind: str, *, periodic: bool) -> Spline:
    """The same rows give the same object, so that a problem that is lowered again keeps its compiled code."""
    return Spline.through(name, np.frombuffer(x), np.frombuffer(y), kind, periodic=periodic)
