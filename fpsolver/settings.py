"""Everything that a user can set beside the problem and the control."""

import math
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fpsolver.budget import Budget
from fpsolver.errors import InputError, require_choice, require_count, require_size, shown, suggestion

MIN_POINTS, MAX_POINTS = 10, 1_000_000
# More states than this are left to paths.
GRID_STATES = 4
_BYTES_PER_NODE = 160
MAX_TIMES, MAX_PATHS = 10_000, 10**11

# The settings that each job takes.
GRID = ("rtol", "atol", "grid", "scheme", "max_work", "max_memory")
PATHS = ("paths", "seed", "steps", "integrator")
SAMPLING = ("particles", "adjoint_paths", "damping", "fresh_particles", "common_noise")
DISCRETISE = ("grid", "scheme", "rtol", "max_memory")
TRACE = (*PATHS, "max_work", "max_memory")
SIMULATE = (*TRACE, "times", "max_seconds")
CROSSCHECK = (*GRID, "times", "max_seconds", *PATHS)
EVALUATE = (*CROSSCHECK, "stationary", "method")
SOLVE = (*CROSSCHECK, "stationary", "method", "feedback", "game", "iterations", "update", "starts", *SAMPLING)

# For the help of the commands and of the functions.
MEANINGS = {
    "rtol": "relative tolerance",
    "atol": "absolute tolerance",
    "grid": "fix the points of each state, like 96x48; the error is still reported",
    "scheme": "high-order, or positive: of low order, with stencils that keep the density positive",
    "max_work": "give up past this many stencil applications; a search has ten times as many",
    "max_memory": "the memory that arrays may take, in GB",
    "max_seconds": "stop by then, with the best so far and its error",
    "times": "also report at these times: a list like 0.1,0.5, or start:stop:count",
    "stationary": "the long-time limit from the initial law; with feedback, the least long-run mean cost",
    "method": "grid, or sampling: paths alone, for any number of states",
    "feedback": "let the controls depend on the state and on continuous time",
    "game": "with feedback: the Nash equilibrium, in which each member takes the law as given",
    "iterations": "run the paper's descent instead, for at most so many accepted sweeps",
    "update": "damped, or literal: the paper's descent as published, which may raise the cost",
    "starts": "search from so many starts and keep the best (default: 12, or 1 from a control or a guess)",
    "paths": "paths behind a sampled value",
    "seed": "seed of all random numbers",
    "steps": "time steps of a path (default: until the bias is small)",
    "integrator": "heun, or euler",
    "particles": "sampling descent: particles that stand for the law",
    "adjoint_paths": "sampling descent: paths from each particle that estimate grad p",
    "damping": "sampling descent: a fixed weight of |u - ubar|^2; 0 is the paper's (default: adaptive)",
    "fresh_particles": "sampling descent: draw the particles anew on each interval",
    "common_noise": "sampling descent: use the same adjoint noise throughout",
}


@dataclass(frozen=True)
class Settings:
    """The keywords of `evaluate`, `solve`, `crosscheck` and the rest. docs/commands.md describes each."""

    rtol: float = 1e-4
    atol: float = 1e-6
    grid: tuple[int, ...] | None = None
    scheme: str = "high-order"
    max_work: float = 1e11
    max_memory: float = 2.0
    max_seconds: float | None = None
    times: tuple[float, ...] = ()
    stationary: bool = False
    feedback: bool = False
    method: str = "grid"
    iterations: int | None = None
    update: str = "damped"
    starts: int | None = None
    seed: int = 0
    paths: int = 100_000
    steps: int | None = None
    integrator: str = "heun"
    particles: int = 1000
    adjoint_paths: int = 1
    damping: float | None = None
    fresh_particles: bool = False
    common_noise: bool = False
    game: bool = False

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
        counts = {"starts": (1, 1e4), "seed": (0, 2**63), "paths": (2, MAX_PATHS), "particles": (1, 1e7)}
        counts |= {"adjoint_paths": (1, 1e7), "iterations": (0, 1e6), "steps": (1, 1e7)}
        for name, limits in counts.items():
            if (count := getattr(self, name)) is not None or name not in ("iterations", "steps", "starts"):
                require_count(name, count, *limits)
                object.__setattr__(self, name, int(count))
        if self.damping is not None:
            require_size("damping", self.damping, zero=True)
        if self.max_seconds is not None:
            require_size("max_seconds", self.max_seconds)
        for name in ("rtol", "atol", "max_work", "max_memory", "max_seconds", "damping"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "grid", _points(self.grid))
        object.__setattr__(self, "times", read_times(self.times))
        if self.stationary and (self.times or self.method == "sampling"):
            other = "times" if self.times else "method = 'sampling'"
            raise InputError(f"stationary is not supported with {other}; leave out one of them")

    def changed(self, names: tuple[str, ...]) -> list[str]:
        """Return those of some settings that are not at their default."""
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    @property
    def chosen_atol(self) -> float:
        """The atol of a search. The default may not suit the cost's units, so it counts only without an
        rtol."""
        return self.atol if self.changed(("atol",)) or not self.rtol else 0.0

    def budget(self) -> Budget:
        """Return the budget that these settings allow. Its time starts now."""
        return Budget(self.max_work, 1e9 * self.max_memory, time.monotonic() + (self.max_seconds or math.inf))

    @classmethod
    def of(cls, given: Mapping[str, Any], known: tuple[str, ...]) -> "Settings":
        for name in given.keys() - set(known):
            raise InputError(f"{name} = {shown(given[name])} is no setting here; {suggestion(name, known)}")
        return cls(**given)

    def named(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Return some settings as a report holds them."""
        chosen = {name: getattr(self, name) for name in names}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in chosen.items()}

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
    """Return the points of each axis, from "96x48", (96, 48) or 96."""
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


def read_times(given: Any) -> tuple[float, ...]:
    """Return times in order and each once, from a number, numbers, "0.1, 0.5", or "start:stop:count"."""
    entries: Any = [] if given is None else given
    if isinstance(given, str):
        text = re.sub(r"\s*:\s*", ":", given.replace("−", "-").strip().strip("[](){}"))
        # Beside a semicolon, a comma marks decimals.
        entries = re.findall(r"[^\s,;]+", re.sub(r"(?<=\d),(?=\d)", ".", text) if ";" in text else text) or [
            ""
        ]
    times: list[float] = []
    try:
        for entry in entries if hasattr(entries, "__iter__") else [entries]:
            if not isinstance(entry, str) or ":" not in entry:
                times.append(float(entry))
                continue
            start, stop, count = map(float, entry.split(":"))
            if not (count.is_integer() and 2 <= count <= MAX_TIMES):
                raise ValueError(count)
            times += [start + (stop - start) * i / (count - 1) for i in range(int(count) - 1)] + [stop]
    except (TypeError, ValueError):
        times = [math.nan]
    if len(times) > MAX_TIMES or not all(map(math.isfinite, times)):
        raise InputError(
            f"times = {shown(given)} cannot be read; give up to {MAX_TIMES:,} numbers like 0.1,0.5, "
            "or start:stop:count like 0:2:41"
        )
    return tuple(sorted(set(times)))


def require_within_horizon(times: tuple[float, ...], horizon: float) -> None:
    # A horizon like 2*pi is typed with a few digits.
    if outside := [t for t in times if not 0 <= t <= horizon * (1 + 1e-6)]:
        raise InputError(
            f"times: {outside[0]:g} is outside the horizon [0, {horizon:g}]; leave it out, "
            "or change the horizon"
        )
