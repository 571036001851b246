"""Points from a file or from arrays, checked against a problem."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.core.points import MAX_POINTS, Points
from fpsolver.core.system import System
from fpsolver.errors import InputError, shown, suggestion
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.text.columns import read_columns

# An end like 2*pi is typed with a few digits, so a point may pass it by this share.
_TYPED = 1e-6


def points_of(given: Any, system: System, *, stationary: bool) -> Points:
    """Return the points of a CSV file, of a column for each name, or of an array with all the states."""
    names = [state.name for state in system.states]
    lines: list[int] = []
    where = "at"
    if isinstance(given, str | os.PathLike):
        where = str(given)
        read = read_columns(Path(os.path.expanduser(given)), [*names, "t"], some=True)
        given, lines = dict(zip(read.names, read.values.T, strict=True)), read.lines
    try:
        columns = _columns(given, names)
        if stationary and "t" in columns:
            raise InputError("a limit has no time; remove the column t, or leave out stationary")
        named = tuple(name for name in names if name in columns)
        x = np.array([columns[name] for name in named])
        t = columns.get("t", np.full(x.shape[1], system.horizon))
        whole = len(named) == len(names) and system.readings.has_cost_to_go and not stationary
        points = Points(named, t, x, whole, tuple(lines))
        _bring_inside(points, system)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return points


def _columns(given: Any, names: list[str]) -> dict[str, Any]:
    wanted = (
        f"give a file, a dict with some of the columns t, {', '.join(names)}, or a row of all states each"
    )
    try:
        if not hasattr(given, "keys"):
            table = np.array(given, float)
            table = table.reshape(-1, len(names)) if table.ndim < 2 else table
            given = dict(zip(names, table.T, strict=True))
        keys = list(given.keys())
        arrays = np.broadcast_arrays(*(np.asarray(given[key], float) for key in keys))
    except (TypeError, ValueError):
        raise InputError(f"{shown(given)} is no table of numbers; {wanted}") from None
    columns = {key: array.flatten() for key, array in zip(keys, arrays, strict=True)}
    for key in columns.keys() - {"t", *names}:
        raise InputError(f"{shown(key)} is no state; {suggestion(str(key), ['t', *names])}")
    if not columns.keys() & set(names):
        raise InputError(f"no column has the name of a state; add one of {', '.join(names)}")
    if not 0 < arrays[0].size <= MAX_POINTS:
        raise InputError(f"there are {arrays[0].size:,} points; give 1 to {MAX_POINTS:,}")
    return columns


def _bring_inside(points: Points, system: System) -> None:
    """Put a point that has just passed an end onto it, in place, and refuse any that is further out."""

    def within(name: str, column: Any, lower: Any, upper: Any, what: str) -> None:
        lower, upper = np.broadcast_arrays(lower, upper, column)[:2]
        inside = np.clip(column, lower, upper)
        fits = np.isfinite(column) & (
            np.abs(column - inside) <= _TYPED * np.abs(inside) + np.finfo(float).eps
        )
        if not fits.all():
            k = int(fits.argmin())
            raise InputError(
                f"{points.row(k)} has {name} = {column[k]:g}, outside {what} [{lower[k]:g}, {upper[k]:g}]; "
                "leave it out, or change it"
            )
        column[:] = inside

    with np.errstate(invalid="ignore"):
        within("t", points.t, 0.0, system.horizon, "the horizon")
        for name, column in zip(points.named, points.x, strict=True):
            state = next(state for state in system.states if state.name == name)
            lower, upper = (
                values([state.wall(side)], [TIME], points.t)[0] if state.walls[side].is_wall else far
                for side, far in enumerate((-math.inf, math.inf))
            )
            within(name, column, lower, upper, "the range")
