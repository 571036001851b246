"""Reads and writes control files."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.core.controls import Control, from_steps
from fpsolver.errors import InputError
from fpsolver.problem.problem import Problem
from fpsolver.text.columns import read_columns
from fpsolver.text.tables import csv_text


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
    table = read_columns(Path(os.path.expanduser(path)), ["t", *allowed.names]).values
    try:
        endless = math.isinf(problem.horizon)
        steps = (
            table[:, 1:]
            if endless
            else from_steps(table[:, 0], table[:, 1:], problem.horizon, allowed.intervals)
        )
        return Control(allowed.names, allowed.checked(steps, problem.horizon), problem.horizon)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def control_text(control: Control) -> str:
    return csv_text(["t", *control.names], np.column_stack([control.times, control.values]).tolist())
