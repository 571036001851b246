"""Prints the path of the newest Python on PATH or in pyenv, or nothing if none is newer than this one."""

import os
import re
import subprocess
import sys
from pathlib import Path

# It fails in a pre-release, for which Numba has no wheels, and where no environment can be made.
_REPORT_VERSION = "import ensurepip, sys; assert sys.version_info[3] == 'final'; print(*sys.version_info[:3])"


def version(python: Path) -> tuple[int, ...]:
    """Return its version, or () if it does not serve."""
    try:
        done = subprocess.run([python, "-c", _REPORT_VERSION], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    return tuple(map(int, done.stdout.split()))


def main() -> None:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    named = (path for folder in folders for path in folder.glob("python3*"))
    versions = {path: version(path) for path in named if re.fullmatch(r"python3(\.\d+)?", path.name)}
    newer = [path for path in versions if versions[path][:2] > sys.version_info[:2]]
    print(max(newer, key=versions.__getitem__, default=""))


if __name__ == "__main__":
    main()
