"""A folder whose files change all together or not at all.

New contents are first written beside the old, as NAME.new. The appearance of report.json.new commits
them: from then on readers prefer the new files, and the next writer finishes an interrupted renaming.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from fpsolver.errors import InputError

Place = str | os.PathLike[str]
REPORT = "report.json"


def _staged(path: Path) -> Path:
    return path.with_name(f"{path.name}.new")


def current(folder: Path, name: str) -> Path:
    """Where the committed contents of a file lie."""
    staged = _staged(folder / name)
    return staged if os.path.exists(_staged(folder / REPORT)) and os.path.exists(staged) else folder / name


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def replace_file(path: Path, data: bytes) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        _write(partial, data)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _settle(folder: Path, names: Iterable[str]) -> None:
    """Finish what was committed, and drop what was not."""
    committed = _staged(folder / REPORT).exists()
    for name in sorted(names, key=lambda name: name == REPORT):
        if (staged := _staged(folder / name)).exists():
            staged.replace(folder / name) if committed else staged.unlink()


def commit(folder: Path, files: Mapping[str, bytes], owned: Iterable[str]) -> None:
    """Write `files`, which include the report, and remove the rest of the `owned` names."""
    owned = {*owned, *files}
    folder.mkdir(parents=True, exist_ok=True)
    _settle(folder, owned)
    try:
        for name in files.keys() - {REPORT}:
            _write(_staged(folder / name), files[name])
        replace_file(_staged(folder / REPORT), files[REPORT])
    finally:
        _settle(folder, owned)
    for name in owned - files.keys():
        (folder / name).unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Refuse before the work is done, not after."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing) or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: {existing} is not a folder that can be written to; choose another place")
