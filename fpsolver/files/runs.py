"""The run folder. docs/runs.md describes its format."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.control.history import SearchState
from fpsolver.core.controls import LINEAR, Control
from fpsolver.core.policy import Policy
from fpsolver.errors import InputError
from fpsolver.files import folders
from fpsolver.files.archives import read_fields, read_policy, read_search, undamaged
from fpsolver.files.controls import SHAPE_COLUMN
from fpsolver.files.folders import REPORT, current
from fpsolver.files.problems import (
    CALLABLE_MARK,
    SAMPLES_FILE,
    TABLE_FILES,
    TARGET_FILES,
    parse_toml,
    problem_files,
    with_paths,
)
from fpsolver.pde.fields import Fields
from fpsolver.problem.lowering import flattened
from fpsolver.problem.problem import Problem
from fpsolver.text.columns import read_columns
from fpsolver.text.decoding import decoded, read_text

FORMAT = 3
PROBLEM, CONTROL, SEARCH = "problem.toml", "control.csv", "search.npz"
FIELDS, START_FIELDS, POLICY, CURVES = "fields.npz", "start_fields.npz", "policy.npz", "curves.csv"
POINTS, OVERVIEW, ANIMATION = "at.csv", "overview.png", "density.gif"
PICTURES = ("overview", "marginals", "joint", "cost-to-go", "controls", "history", "curves", "policy")
# What a run is loaded from, what else it may write, and what `plot` may add.
_LOADED = (PROBLEM, SAMPLES_FILE, *TARGET_FILES, *TABLE_FILES, CONTROL, SEARCH, FIELDS, START_FIELDS, POLICY)
_WRITTEN = (*_LOADED, CURVES, POINTS, OVERVIEW)
_DRAWN = (*(f"{name}.png" for name in PICTURES), ANIMATION)
# A spreadsheet keeps 15 digits, so a table that has been through one agrees to this share.
_SAME_NUMBER = 1e-12


def holds_run(folder: Path) -> bool:
    return os.path.exists(current(folder, REPORT))


def claimed(folder: Path, overwrite: bool, resuming: Problem | None = None) -> AbstractContextManager[None]:
    """Hold a folder for a run. This is the one way in."""
    return folders.claimed(folder, overwrite, lambda: require_room(folder, resuming))


def require_room(folder: Path, resuming: Problem | None = None) -> None:
    """Refuse a folder in which a run would replace anything but a run of the problem that it is resuming."""
    folders.require_writable(folder)
    if not holds_run(folder):
        if taken := [name for name in (REPORT, *_WRITTEN, *_DRAWN) if os.path.lexists(folder / name)]:
            raise InputError(
                f"{folder}: a run would replace its {taken[0]}; choose another folder, or overwrite"
            )
        return
    if resuming is None:
        raise InputError(
            f"{folder}: holds a run already; choose another folder, overwrite it, or resume it with solve"
        )
    _require_unchanged(folder, read_report(folder))
    if changed := difference(folder, resuming):
        raise InputError(
            f"{folder}: holds a run of another problem, with {changed}; "
            "give that problem, choose another folder, or overwrite this one"
        )
    folders.require_own(folder, sorted(set(_WRITTEN) - own_files(folder)))


def own_files(folder: Path) -> set[str]:
    """Return the files that the folder's report lists, and that have not changed since."""
    try:
        report = read_report(folder)
    except InputError:
        return set()
    return {name for name in _WRITTEN if name in report["files"] and _is_unchanged(folder, report, name)}


def write(folder: Path, report: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    """Put a run into a claimed folder. What fpsolver wrote there before would be stale, and is removed."""
    stale = _ours(folder)
    files = {**files, PROBLEM: _as_the_user_left_it(folder, report, files[PROBLEM])}
    checksums = {name: _checksum(folder / name, files[name]) for name in sorted(files)}
    whole = {**report, "format": FORMAT, "files": sorted(files), "checksums": checksums}
    folders.commit(
        folder, {**files, REPORT: f"{json.dumps(whole, indent=2)}\n".encode()}, (*_WRITTEN, REPORT)
    )
    for name in stale - files.keys():
        (folder / name).unlink(missing_ok=True)


def discard(folder: Path) -> None:
    """Remove a run, and its folder unless the user has put something else there."""
    with claimed(folder, overwrite=True):
        for name in (*_ours(folder), REPORT, folders.LEDGER):
            (folder / name).unlink(missing_ok=True)
        folders.remove_lock(folder)
    folders.remove_if_empty(folder)


def _ours(folder: Path) -> set[str]:
    return own_files(folder) | {name for name in _DRAWN if folders.was_put(folder, name)}


def _as_the_user_left_it(folder: Path, report: Mapping[str, Any], new: bytes) -> bytes:
    """Return the problem's text. One that is there keeps its comments and title, unless it is retitled."""
    with suppress(OSError, InputError):
        old = (path := current(folder, PROBLEM)).read_bytes()
        titles = (read_report(folder)["title"], parse_toml(decoded(old, path)).get("title"))
        if report["title"] in titles and _checksum(folder / PROBLEM, old) == _checksum(folder / PROBLEM, new):
            return old
    return new


def _checksum(path: Path, data: bytes) -> str:
    """Text may change its encoding and line ends on its travels, and a problem its title and comments."""
    if path.suffix == ".toml":
        definition = parse_toml(decoded(data, path)) | {"title": ""}
        data = json.dumps(definition, sort_keys=True, default=str).encode()
    elif path.suffix == ".csv":
        data = decoded(data, path).strip().encode()
    return hashlib.sha256(data).hexdigest()


def _is_unchanged(folder: Path, report: dict[str, Any], name: str) -> bool:
    if report["format"] < 3:
        return True
    with suppress(OSError, InputError):
        return _checksum(folder / name, current(folder, name).read_bytes()) == report["checksums"].get(name)
    return False


def _require_unchanged(folder: Path, report: dict[str, Any]) -> None:
    for name in _LOADED:
        if name in report["files"] and not _is_unchanged(folder, report, name):
            raise _mismatch(folder / name, "it is not the file that the report was written with")


def _mismatch(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: is missing or damaged ({cause}); restore it, or solve again. "
        "To use a problem or a control that you have changed, give it to evaluate or solve"
    )


def read_report(folder: Path) -> dict[str, Any]:
    """Return the report, with the keys that its format lacks filled in."""
    if not holds_run(folder):
        raise InputError(
            f"{folder}: holds no saved run, for it has no {REPORT}; "
            "check the name, and for a sweep give the folder of one case"
        )
    with undamaged(folder / REPORT):
        report = json.loads(read_text(current(folder, REPORT)))
        if report["format"] > FORMAT:
            raise InputError(
                f"{folder}: has format {report['format']}, and this version reads up to {FORMAT}; "
                "upgrade fpsolver"
            )
        report = _with_keys_of_format_2(report) if report["format"] < 2 else report
        report = {"notes": [], "checksums": {}} | report if report["format"] < 3 else report
        needed = {"status", "title", "horizon", "controls", "parameters", "cost", "settings"}
        if missing := (needed | {"files", "checksums"}) - report.keys():
            raise KeyError(min(missing))
        return report | {"files": list(report["files"]), "checksums": dict(report["checksums"])}


def _with_keys_of_format_2(report: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {
        "source": "grid" if report.get("grid") else "paths",
        "lifetime": None,
        "work": None,
        "constraints": {},
        "labels": {},
    }
    return added | ({"optimality_gap": None} if "history" in report else {}) | report


@dataclass(frozen=True)
class Contents:
    report: dict[str, Any]
    problem: Problem | None
    control: Control | Policy
    search: SearchState | None
    fields: Fields | None
    start_fields: Fields | None


def read(folder: Path) -> Contents:
    """Return one whole run, even from a folder that a search is saving its iterates in."""
    failed_on = None
    while True:
        report = read_report(folder)
        try:
            contents = _read_beside(folder, report)
        except InputError:
            if report == failed_on:
                raise
            failed_on = report
        else:
            if read_report(folder) == report:
                return contents


def _read_beside(folder: Path, report: dict[str, Any]) -> Contents:
    _require_unchanged(folder, report)
    paths = {name: current(folder, name) for name in _WRITTEN if name in report["files"]}
    if CURVES in paths and paths[CURVES].exists() and not _is_unchanged(folder, report, CURVES):
        warnings.warn(f"{folder / CURVES} has been changed; the report's own curves are used", stacklevel=4)
    problem = _read_problem(folder)
    if problem and not _is_reported(problem, report):
        raise _mismatch(folder / PROBLEM, "its horizon, parameters or controls are not those of the report")
    search = read_search(paths[SEARCH]) if SEARCH in paths else None
    return Contents(
        _without_files(report),
        problem,
        read_policy(paths[POLICY]) if POLICY in paths else _read_control(folder, report, search),
        search,
        read_fields(paths[FIELDS]) if FIELDS in paths else None,
        read_fields(paths[START_FIELDS]) if START_FIELDS in paths else None,
    )


def _without_files(report: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in report.items() if key not in ("files", "checksums")}


def holds_another(folder: Path, report: Mapping[str, Any]) -> bool:
    return holds_run(folder) and _without_files(read_report(folder)) != report


def _is_reported(problem: Problem, report: dict[str, Any]) -> bool:
    numbers = [problem.horizon, *problem.parameters.values()]
    reported = [
        report["horizon"] or math.inf,
        *(report["parameters"].get(name, math.nan) for name in problem.parameters),
    ]
    return _agree(numbers, reported) and list(problem.controls.names) == report["controls"]


def _read_problem(folder: Path) -> Problem | None:
    """Return the saved problem, or None if it was built from Python callables, which no file can hold."""
    text = read_text(current(folder, PROBLEM))
    if f'"{CALLABLE_MARK}' in text:
        return None
    try:
        return Problem(**with_paths(parse_toml(text), lambda name: current(folder, Path(name).name)))
    except InputError as error:
        raise InputError(f"{folder / PROBLEM}: {error}") from None


def difference(folder: Path, problem: Problem) -> str:
    """Return the first key in which the saved problem differs from this one; empty if there is none.

    A saved problem has the values that were chosen for its free parameters, and those do not count.
    """
    files = problem_files(problem)
    saved, given = (flattened(parse_toml(t)) for t in (read_text(current(folder, PROBLEM)), files[PROBLEM]))
    ignored = {"title", *(f"parameters.{name}" for name in problem.free)}
    for key in saved | given:
        if key not in ignored and saved.get(key) != given.get(key):
            return f"{key} = {saved.get(key)!r}, not {given.get(key)!r}"
    for name in files.keys() - {PROBLEM}:
        if read_text(current(folder, name)) != files[name]:
            return f"other {Path(name).stem}"
    return ""


def _read_control(folder: Path, report: dict[str, Any], search: SearchState | None) -> Control:
    """Return the control. In a run without checksums, it must agree with the report and the search."""
    names = tuple(report["controls"])
    horizon = report["horizon"] or math.inf
    columns = read_columns(current(folder, CONTROL), ["t", *names], label=SHAPE_COLUMN)
    table = columns.values
    control = Control(names, table[:, 1:], horizon, LINEAR in columns.labels)
    if not _agree(table[:, 0], control.times):
        raise _mismatch(
            folder / CONTROL, f"its {len(table)} rows do not divide the horizon {horizon:g} evenly"
        )
    if search and not any(_agree(control.values, iterate.control) for iterate in search.iterates):
        raise _mismatch(folder / CONTROL, "it is not a control that the search found")
    return control


def _agree(read: Any, saved: Any) -> bool:
    return np.shape(read) == np.shape(saved) and np.allclose(read, saved, rtol=_SAME_NUMBER, atol=0)
