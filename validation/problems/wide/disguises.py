"""A plain process in y and the time s, and the same process as a user might type it in x and t."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from validation.problems.known import Known, log_uniform

_ENDS = ("-inf", "inf")
_NEED_STRAIGHT = {"periodic", "noise dies"}


@dataclass(frozen=True)
class Clock:
    """s = t + depth sin(w t) / w, with so many whole `turns` in the horizon. So s and t end together."""

    depth: float = 0.0
    turns: int = 1

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Clock":
        return cls(rng.uniform(0.2, 0.95), int(log_uniform(rng, 1, 30))) if rng.random() < 0.3 else cls()

    def reading(self, t: Any, horizon: float) -> Any:
        w = math.tau * self.turns / horizon
        return t + self.depth * np.sin(w * t) / w

    def rate(self, t: Any, horizon: float) -> Any:
        return 1 + self.depth * np.cos(math.tau * self.turns * t / horizon)


@dataclass
class Plain:
    """dy = drift ds + noise dW from the point `start`, with its exact answers by their paths in a report.

    spread:    how far the law reaches, which sets the size of the disguises
    walls:     the place and the boundary of each end, or None for an open one
    returns:   the reset point and the refractory time, if mass comes back
    rare:      whether the answers are asked for with atol = 0
    targets:   densities in y
    points:    the time t and the place y of each point that is asked for
    charted:   the exact answers that depend on the coordinate x, as functions of its `Chart`
    features:  the names of what was drawn
    """

    drift: Any
    noise: str
    start: float
    horizon: float
    spread: float
    clock: Clock = field(default_factory=Clock)
    walls: tuple[tuple[float, str] | None, tuple[float, str] | None] = (None, None)
    returns: tuple[float, float] | None = None
    killing: str = ""
    observe: dict[str, str] = field(default_factory=dict)
    cost: dict[str, str] = field(default_factory=dict)
    exact: dict[str, float] = field(default_factory=dict)
    targets: dict[str, str] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    points: list[tuple[float, float]] = field(default_factory=list)
    charted: dict[str, Callable[["Chart"], float]] = field(default_factory=dict)
    times: list[float] = field(default_factory=list)
    stationary: bool = False
    rare: bool = False
    features: set[str] = field(default_factory=set)

    def with_curves(self, rng: np.random.Generator) -> list[float]:
        """In half of the problems, draw times for curves, from as early as a thousandth of the way."""
        if rng.random() < 0.5:
            self.times = sorted(self.horizon * log_uniform(rng, log_uniform(rng, 1e-3, 0.3), 1, 4))
            # A curve is held to its largest value, which for a rare event would else be 1e-100.
            self.times[-1] = self.horizon if self.rare else self.times[-1]
        return self.times

    def observed(self, name: str, text: str, truth: Any) -> None:
        """Add a quantity whose `truth` is a function of s."""
        self.observe[name] = text
        self.exact[f"observed.{name}.value"] = truth(self.horizon)
        for i, t in enumerate(self.times):
            self.exact[f"observed.{name}.over_time.{i}.value"] = truth(self.clock.reading(t, self.horizon))

    def flux(self, side: str, truth: Any) -> None:
        for i, t in enumerate(self.times):
            rate = self.clock.rate(t, self.horizon) * truth(self.clock.reading(t, self.horizon))
            self.exact[f"absorbed.x.{side}.density.{i}.value"] = rate


@dataclass(frozen=True)
class Chart:
    """x and dx / dy as functions of y. As text: y in x, and the first two derivatives of x in y."""

    state: Any
    stretch: Any
    inverse: str
    slope: str
    bend: str
    floor: Any = "-inf"


def _chart(plain: Plain, rng: np.random.Generator) -> Chart:
    unit = log_uniform(rng, 1e-3, 1e3)
    length = plain.spread * rng.uniform(0.7, 4)
    kind = rng.integers(5) if isinstance(plain.drift, str) and not plain.features & _NEED_STRAIGHT else 0
    if kind == 3 and not plain.walls[0]:
        plain.features.add("heavy tails")
        inverse = f"{length}*log(x/{unit})"
        return Chart(
            lambda y: unit * np.exp(y / length),
            lambda y: unit * np.exp(y / length) / length,
            inverse,
            f"x/{length}",
            f"x/{length**2}",
            0,
        )
    if kind == 4:
        plain.features.add("heavy tails")
        slope = f"sqrt({unit**2} + x^2)/{length}"
        return Chart(
            lambda y: unit * np.sinh(y / length),
            lambda y: unit * np.cosh(y / length) / length,
            f"{length}*asinh(x/{unit})",
            slope,
            f"x/{length**2}",
        )
    plain.features.add("straight")
    return Chart(lambda y: unit * y, lambda y: unit + 0 * y, f"x/{unit}", f"{unit}", "0")


def disguised(family: str, plain: Plain, rng: np.random.Generator) -> Known:
    """Return the problem with its clock, in a curved coordinate or on the move."""
    chart = _chart(plain, rng)
    w = math.tau * plain.clock.turns / plain.horizon
    pace = f"(1 + {plain.clock.depth}*cos({w}*t))" if plain.clock.depth else "1"
    shift = speed = "0"
    fixed = (
        plain.stationary
        or plain.returns
        or plain.features & {"periodic", "noise dies", "noise jumps", "points"}
    )
    if "straight" in plain.features and any(plain.walls) and not fixed and rng.random() < 0.5:
        plain.features.add("moving walls")
        size = chart.state(plain.spread * rng.normal())
        turning = log_uniform(rng, 0.5, 10) / plain.horizon
        shift = f"{size}*sin({turning}*t)"
        speed = f"{size * turning}*cos({turning}*t)"

    def tabulated(x: Any) -> Any:
        return chart.state(plain.drift(x / chart.state(1)))

    drift = f"{speed} + {pace}*(({chart.slope})*({plain.drift}) + ({chart.bend})*({plain.noise})^2/2)"
    x: dict[str, Any] = {
        "drift": drift if isinstance(plain.drift, str) else tabulated,
        "noise": f"sqrt({pace})*({chart.slope})*({plain.noise})",
        "initial": chart.state(plain.start),
    }
    if any(plain.walls) or chart.floor == 0:
        open_ends = (chart.floor, "inf")
        x["range"] = [
            f"{chart.state(wall[0])} + {shift}" if wall else end
            for wall, end in zip(plain.walls, open_ends, strict=True)
        ]
        kinds = [wall[1] if wall else "reflecting" for wall in plain.walls]
        finite = [kind for kind, end in zip(kinds, x["range"], strict=True) if end not in _ENDS]
        x["boundary"] = finite[0] if len(set(finite)) == 1 else kinds
    if plain.returns:
        x |= {"reset": {"x": chart.state(plain.returns[0])}, "refractory": plain.returns[1]}
    definition: dict[str, Any] = {
        "horizon": plain.horizon,
        "define": {"y": chart.inverse.replace("x", f"(x - ({shift}))")},
        "states": {"x": x},
        "observe": plain.observe,
        "cost": plain.cost,
        "tables": plain.tables,
        "targets": {name: f"{density}/({chart.slope})" for name, density in plain.targets.items()},
    }
    if plain.killing:
        definition["killing"] = f"{pace}*({plain.killing})"
    drawn = {
        "coefficients in time": plain.clock.depth,
        "walls": any(plain.walls) and "periodic" not in plain.features,
        "resets": plain.returns,
        "refractory times": plain.returns and plain.returns[1],
        "killing": plain.killing,
        "curves": plain.times,
        "limits": plain.stationary,
        "rare events": plain.rare,
        "callables": not isinstance(plain.drift, str),
    }
    features = (plain.features - {"straight"}) | {name for name, present in drawn.items() if present}
    rtol = float(rng.choice([1e-3, 1e-4, 1e-4, 1e-5]))
    settings = {"times": plain.times, "stationary": plain.stationary} | ({"atol": 0} if plain.rare else {})
    if plain.points:
        t, y = np.transpose(plain.points)
        settings["at"] = {"t": t, "x": chart.state(y)}
    exact = plain.exact | {path: truth(chart) for path, truth in plain.charted.items()}
    return Known(family, definition, exact, rtol, settings, tuple(sorted(features)))
