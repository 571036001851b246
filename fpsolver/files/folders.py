"""A folder that has one writer at a time, and whose files change all together or not at all.

New contents are first written beside the old, under hidden names. The appearance of the new report commits
them: from then on readers prefer the new files, and the next writer finishes an interrupted renaming.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fpsolver.errors import InputError

Place = str | os.PathLike[str]
REPORT = "report.json"
# The system drops the lock on the first when its holder ends, however it ends.
# The second has a checksum of each file that was written by itself, such as a picture.
LOCK, LEDGER = ".fpsolver-lock", ".fpsolver-written"
# Where new contents wait. Runs of formats 1 and 2 have the second pattern, which is only ever read.
_STAGED, _STAGED_VISIBLY = ".fpsolver-new-{}", "{}.new"


@contextmanager
def claimed(folder: Path, overwrite: bool, check: Callable[[], None]) -> Iterator[None]:
    """Hold a folder for writing, if nothing else does and if `check` finds nothing there to lose."""
    import filelock  # It is slow to import, and most commands write nothing.

    require_writable(folder)
    unused = not os.path.lexists(folder / LOCK)
    with ExitStack() as held:
        for path in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            held.callback(remove_if_empty, path)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{folder}: is in use by another command; wait for that to end, or choose another folder"
            ) from None
        try:
            if not overwrite:
                check()
            yield
        except BaseException:
            if unused:  # A command that fails leaves a folder as it found it.
                remove_lock(folder)
            raise


def remove_lock(folder: Path) -> None:
    """Remove the lock file, as only its holder may. Windows refuses, since the file is open."""
    with suppress(OSError):
        (folder / LOCK).unlink()


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def require_writable(folder: Path) -> None:
    """Refuse before the work is done, not after."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing) or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: {existing} is not a folder that can be written to; choose another place")


def require_own(folder: Path, names: Iterable[str]) -> None:
    """Refuse if any of these files is there, and is not as `put` left it."""
    for name in names:
        if os.path.lexists(folder / name) and not was_put(folder, name):
            raise InputError(
                f"{folder / name}: would be replaced, and is not known to be as fpsolver wrote it; "
                "move it, choose another folder, or overwrite it"
            )


def _ledger_line(name: str, data: bytes) -> bytes:
    return f"{hashlib.sha256(data).hexdigest()}  {name}\n".encode()


def was_put(folder: Path, name: str) -> bool:
    try:
        ledger = (folder / LEDGER).read_bytes()
        return _ledger_line(name, (folder / name).read_bytes()) in ledger
    except OSError:
        return False


def put(folder: Path, name: str, data: bytes) -> None:
    """Write a file by itself. It is noted first, so that no kill leaves it there unknown."""
    with (folder / LEDGER).open("ab") as ledger:
        ledger.write(_ledger_line(name, data))
    _replace_file(folder / name, data)


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _replace_file(path: Path, data: bytes) -> None:
    partial = path.with_name(_STAGED.format("partial"))
    try:
        _write(partial, data)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def current(folder: Path, name: str) -> Path:
    """Return where the committed contents of a file lie."""
    for pattern in (_STAGED, _STAGED_VISIBLY):
        staged = folder / pattern.format(name)
        if os.path.exists(folder / pattern.format(REPORT)) and os.path.exists(staged):
            return staged
    return folder / name


def _settle(folder: Path, names: Iterable[str]) -> None:
    """Finish what was committed, and drop what was not."""
    for name in sorted(names, key=lambda name: name == REPORT):
        if (committed := current(folder, name)) != folder / name:
            committed.replace(folder / name)
        (folder / _STAGED.format(name)).unlink(missing_ok=True)


def commit(folder: Path, files: Mapping[str, bytes], possible: Iterable[str]) -> None:
    """Write `files`, which include the report. An interrupted commit had some of the `possible` names."""
    _settle(folder, possible)
    try:
        for name in files.keys() - {REPORT}:
            _write(folder / _STAGED.format(name), files[name])
        _replace_file(folder / _STAGED.format(REPORT), files[REPORT])
    finally:
        _settle(folder, files)
