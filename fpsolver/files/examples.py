"""The problems that ship in the package."""

import tomllib
from pathlib import Path

from fpsolver.errors import require_choice

_FOLDER = Path(__file__).parent.parent / "examples"


def examples() -> dict[str, str]:
    """Return the name and the title of each shipped problem."""
    files = sorted(_FOLDER.glob("*.toml"))
    return {path.stem: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for path in files}


def example_path(name: str) -> Path:
    require_choice("example", name.removesuffix(".toml"), examples())
    return _FOLDER / f"{name.removesuffix('.toml')}.toml"
