"""Everything that a user can set beside the problem and the control."""

import math
import re
from dataclasses import dataclass
from typing import Any

from fpsolver.errors import InputError, require_choice, require_count, require_size, shown, suggestion

MIN_POINTS, MAX_POINTS = 10, 1_000_000
_BYTES_PER_NODE = 160

# The settings that each job takes.
GRID = ("rtol", "atol", "grid", "scheme", "max_work", "max_memory")
PATHS = ("paths", "seed", "steps", "integrator")
SAMPLING = ("particles", "adjoint_paths", "damping", "fresh_particles", "common_noise")
EVALUATE = (*GRID, "stationary")
CROSSCHECK = (*GRID, *PATHS)
SOLVE = (*GRID, "method", "iterations", "update", "starts", *PATHS, *SAMPLING)


@dataclass(frozen=True)
class Settings:
    """The keywords of `evaluate`, `solve`, `crosscheck` and the rest. docs/commands.md describes each."""

    rtol: float = 1e-4
    atol: float = 1e-6
    grid: tuple[int, ...] | None = None
    scheme: str = "high-order"
    max_work: float = 1e11
    max_memory: float = 2.0
    stationary: bool = False
    method: str = "grid"
    iterations: int | None = None
    update: str = "damped"
    starts: int = 1
    seed: int = 0
    paths: int = 100_000
    steps: int | None = None
    integrator: str = "heun"
    particles: int = 1000
    adjoint_paths: int = 1
    damping: float | None = None
    fresh_particles: bool = False
    common_noise: bool = False

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            require_size(name, getattr(self, name), zero=True)
        if not self.rtol + self.atol:
            raise InputError("rtol = 0 and atol = 0 cannot both be met; raise one of them")
        for name in ("max_work", "max_memory"):
            require_size(name, getattr(self, name))
        require_choice("scheme", self.scheme, ("high-order", "positive"))
        require_choice("method", self.method, ("grid", "sampling"))
        require_choice("update", self.update, ("damped", "literal"))
        require_choice("integrator", self.integrator, ("heun", "euler"))
        counts = {"starts": (1, 1e4), "seed": (0, 2**63), "paths": (2, 1e11), "particles": (1, 1e7)}
        counts |= {"adjoint_paths": (1, 1e7), "iterations": (0, 1e6), "steps": (1, 1e7)}
        for name, limits in counts.items():
            if (count := getattr(self, name)) is not None or name not in ("iterations", "steps"):
                require_count(name, count, *limits)
                object.__setattr__(self, name, int(count))
        if self.damping is not None:
            require_size("damping", self.damping, zero=True)
        for name in ("rtol", "atol", "max_work", "max_memory", *["damping"] * (self.damping is not None)):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "grid", _points(self.grid))

    @classmethod
    def of(cls, given: dict[str, Any], known: tuple[str, ...]) -> "Settings":
        for name in given.keys() - set(known):
            raise InputError(f"{name} = {shown(given[name])} is no setting here; {suggestion(name, known)}")
        return cls(**given)

    def named(self, names: tuple[str, ...]) -> dict[str, Any]:
        """As a report holds them."""
        found = {name: getattr(self, name) for name in names}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in found.items()}

    def require_grid_fits(self, states: list[str]) -> None:
        if self.grid is None:
            return
        given = "x".join(map(str, self.grid))
        if len(self.grid) != len(states):
            raise InputError(
                f"grid = {given} does not fit; give the points of each state: {' x '.join(states)}"
            )
        if (needed := _BYTES_PER_NODE * math.prod(n + 8 for n in self.grid) / 1e9) > self.max_memory:
            raise InputError(
                f"grid = {given} needs {needed:.3g} GB, over the limit max_memory = {self.max_memory:g}; "
                "give fewer points, or raise the limit"
            )


def _points(grid: Any) -> tuple[int, ...] | None:
    """From "96x48", (96, 48) or 96."""
    if grid is None:
        return None
    if isinstance(grid, str):
        words = re.split(r"\s*[xX×*,]\s*", grid.strip())
        if not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
            raise InputError(
                f"grid = {shown(grid)} cannot be read; give the points of each state, like 96x48"
            )
        grid = [int(word) for word in words]
    counts = list(grid) if hasattr(grid, "__iter__") else [grid]
    for count in counts:
        require_count("grid", count, MIN_POINTS, MAX_POINTS)
    return tuple(map(int, counts))
