"""The run folder. docs/runs.md describes its format."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.control.history import Iterate, Phase, SearchState
from fpsolver.control.pointwise import Damping
from fpsolver.errors import InputError
from fpsolver.fields import Fields
from fpsolver.files.folders import REPORT, current, require_writable
from fpsolver.files.problems import CALLABLE_MARK, SAMPLES_FILE, parse_toml, problem_files
from fpsolver.model.control import Control
from fpsolver.model.problem import Problem
from fpsolver.model.states import Boundary
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.policy import Policy
from fpsolver.reading import read_columns, read_text

FORMAT = 2
PROBLEM, CONTROL, SEARCH = "problem.toml", "control.csv", "search.npz"
FIELDS, START_FIELDS, POLICY, CURVES = "fields.npz", "start_fields.npz", "policy.npz", "curves.csv"
PICTURES = ("overview", "marginals", "joint", "cost-to-go", "controls", "history", "curves", "policy")
_WHOLE_ARRAYS = ("times", "negative_mass", "frame_times", "density")
ANIMATION = "density.gif"
OWNED = (
    *(REPORT, PROBLEM, SAMPLES_FILE, CONTROL, SEARCH, FIELDS, START_FIELDS, POLICY, CURVES, ANIMATION),
    *(f"{name}.png" for name in PICTURES),
)


def holds_run(folder: Path) -> bool:
    return os.path.exists(current(folder, REPORT))


def claim(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which saving would replace anything, unless that is asked for."""
    require_writable(folder)
    if overwrite:
        return
    if holds_run(folder):
        raise InputError(f"{folder}: holds a run already; choose another folder, or resume or overwrite it")
    if taken := [name for name in OWNED if os.path.lexists(folder / name)]:
        raise InputError(f"{folder}: a run would replace its {taken[0]}; choose another folder, or overwrite")


@contextmanager
def _undamaged(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: is missing or damaged ({cause}); restore it, or solve again") from None


def read_report(folder: Path) -> dict[str, Any]:
    if not holds_run(folder):
        raise InputError(
            f"{folder}: holds no saved run, for it has no {REPORT}; "
            "check the name, and for a sweep give the folder of one case"
        )
    with _undamaged(folder / REPORT):
        report = json.loads(read_text(current(folder, REPORT)))
        if report["format"] > FORMAT:
            raise InputError(
                f"{folder}: has format {report['format']}, and this version reads up to {FORMAT}; "
                "upgrade fpsolver"
            )
        if missing := {"status", "title", "horizon", "controls", "cost", "settings", "files"} - report.keys():
            raise KeyError(min(missing))
    return report if report["format"] > 1 else _with_keys_of_format_2(report)


def _with_keys_of_format_2(report: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {
        "source": "grid" if report.get("grid") else "paths",
        "lifetime": None,
        "work": None,
        "constraints": {},
        "labels": {},
    }
    return added | ({"optimality_gap": None} if "history" in report else {}) | report


def read_problem(folder: Path) -> Problem | None:
    """None if it was built from Python callables, which no file can hold."""
    text = read_text(current(folder, PROBLEM))
    if f'"{CALLABLE_MARK}' in text:
        return None
    try:
        definition = parse_toml(text)
        if "initial_samples" in definition:
            definition["initial_samples"] = str(current(folder, SAMPLES_FILE))
        return Problem(**definition)
    except InputError as error:
        raise InputError(f"{folder / PROBLEM}: {error}") from None


def difference(folder: Path, problem: Problem) -> str:
    """The first key in which the saved problem differs from this one; empty if there is none."""

    def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in table.items():
            found |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        return found

    files = problem_files(problem)
    saved, given = (flattened(parse_toml(t)) for t in (read_text(current(folder, PROBLEM)), files[PROBLEM]))
    for key in saved | given:
        if key != "title" and saved.get(key) != given.get(key):
            return f"{key} = {saved.get(key)!r}, not {given.get(key)!r}"
    if SAMPLES_FILE in files and read_text(current(folder, SAMPLES_FILE)) != files[SAMPLES_FILE]:
        return "other initial_samples"
    return ""


def read_control(folder: Path, report: dict[str, Any]) -> Control:
    names = tuple(report["controls"])
    return Control(
        names, read_columns(current(folder, CONTROL), ["t", *names]).values[:, 1:], report["horizon"]
    )


def _packed(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def pack_fields(fields: Fields) -> bytes:
    arrays = {name: getattr(fields, name) for name in _WHOLE_ARRAYS}
    arrays |= {} if fields.cost_to_go is None else {"cost_to_go": fields.cost_to_go}
    for kind in ("axes", "volumes", "marginals"):
        arrays |= {f"{kind}_{i}": values for i, values in enumerate(getattr(fields, kind).values())}
    return _packed(states=list(fields.axes), resolved=fields.resolved, **arrays)


def read_fields(path: Path) -> Fields:
    with _undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        axes, volumes, marginals = (
            {name: saved[f"{kind}_{i}"] for i, name in enumerate(saved["states"].tolist())}
            for kind in ("axes", "volumes", "marginals")
        )
        whole = {name: saved[name] for name in _WHOLE_ARRAYS}
        return Fields(axes, volumes, marginals=marginals, cost_to_go=saved.get("cost_to_go"), **whole)


def pack_policy(policy: Policy) -> bytes:
    axes = {f"axes_{i}": nodes for i, nodes in enumerate(policy.axes.values())}
    whole = {name: getattr(policy, name) for name in ("names", "horizon", "times", "periodic", "values")}
    return _packed(states=list(policy.axes), **whole, **axes)


def read_policy(path: Path) -> Policy:
    with _undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        axes = {name: saved[f"axes_{i}"].astype(float) for i, name in enumerate(saved["states"].tolist())}
        names, periodic = (tuple(saved[key].tolist()) for key in ("names", "periodic"))
        return Policy(
            names, float(saved["horizon"]), saved["times"].astype(float), axes, periodic, saved["values"]
        )


def _grid_text(grid: Grid | None) -> str:
    """Its frame and its resets follow from the problem."""
    if grid is None:
        return "null"
    axes = [asdict(axis) | {"ends": [end.value for end in axis.ends]} for axis in grid.axes]
    return json.dumps(
        {"axes": axes}
        | {name: getattr(grid, name) for name in ("scheme_name", "time_factor", "slice_factor")}
    )


def pack_search(state: SearchState) -> bytes:
    iterates, damping = state.iterates, state.damping
    return _packed(
        phases=[iterate.phase.value for iterate in iterates],
        controls=[iterate.control for iterate in iterates],
        costs=[(iterate.total, iterate.terminal) for iterate in iterates],
        damping=[damping.cost, damping.strength, *damping.sizes],
        grid=_grid_text(state.grid),
        multipliers=state.multipliers,
    )


def read_search(path: Path) -> SearchState:
    with _undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        rows = zip(saved["phases"].tolist(), saved["controls"], saved["costs"].tolist(), strict=True)
        cost, strength, *sizes = saved["damping"].tolist()
        if grid := json.loads(saved["grid"].item()):
            axes = tuple(Axis(**axis | {"ends": tuple(map(Boundary, axis["ends"]))}) for axis in grid["axes"])
            grid = Grid(**grid | {"axes": axes})
        iterates = [Iterate(Phase(phase), control, *costs) for phase, control, costs in rows]
        return SearchState(
            iterates, Damping(np.array(sizes), cost, strength), grid, saved.get("multipliers", np.empty(0))
        )
