"""Reads and writes control files."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.core.controls import LINEAR, SHAPES, Control
from fpsolver.core.divisions import from_knots, from_steps
from fpsolver.errors import InputError, require_choice
from fpsolver.problem.problem import Problem
from fpsolver.text.columns import read_columns
from fpsolver.text.tables import csv_text

# The column in which a file says that its control is linear. No control can have this name.
SHAPE_COLUMN = "controls.shape"


def load_control(path: str | os.PathLike[str], problem: Problem) -> Any:
    """Return a `Control` from a CSV file with the columns t and the problem's controls, or a `Policy`
    from a policy.npz."""
    allowed = problem.controls
    is_policy = Path(path).suffix == ".npz"
    if not (allowed.names or is_policy):
        raise InputError(f"{path}: the problem has no [controls]; add them, or give no control")
    if Path(os.path.expanduser(path)).is_dir():
        raise InputError(f"{path}: is a folder; for a saved run, give its control.csv or its policy.npz")
    if is_policy:
        from fpsolver.files.archives import read_policy  # it is slow to import

        return read_policy(Path(os.path.expanduser(path)))
    columns = read_columns(Path(os.path.expanduser(path)), ["t", *allowed.names], label=SHAPE_COLUMN)
    times, rows = columns.values[:, 0], columns.values[:, 1:]
    try:
        for shape in sorted(columns.labels):
            require_choice(SHAPE_COLUMN, shape, SHAPES)
            allowed.require_shape(shape, "it holds a control")
        if math.isfinite(problem.horizon):
            rows = (from_knots if allowed.linear else from_steps)(
                times, rows, problem.horizon, allowed.intervals
            )
        return allowed.named(allowed.checked(rows, problem.horizon), problem.horizon)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def control_text(control: Control) -> str:
    rows = np.column_stack([control.times, control.values]).tolist()
    if control.linear:
        return csv_text(["t", *control.names, SHAPE_COLUMN], ([*row, LINEAR] for row in rows))
    return csv_text(["t", *control.names], rows)
