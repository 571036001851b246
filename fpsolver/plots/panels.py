"""Single panels. A user's text is always drawn as it is written, never as mathematics."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fpsolver.arrays import Array
from fpsolver.errors import printable
from fpsolver.fields import Fields
from fpsolver.model.control import Control

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_HARDLY = 1e-3
_MARKERS = {"start": "s", "descent": "o", "polish": "^", "sampling": "o"}


def label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(printable(title), fontsize="medium", y=1, **PLAIN)
    axes.set_xlabel(printable(x), **PLAIN)
    axes.set_ylabel(printable(y), **PLAIN)


def _legend(axes: Axes, lines: list[Any], names: list[str]) -> None:
    # Matplotlib would hide a name that starts with an underscore, so the names go in afterwards.
    legend = axes.legend(lines, ["-"] * len(names), fontsize="small", ncols=1 + len(names) // 5)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=printable(name), **PLAIN)


def marked(title: str, fields: Fields) -> str:
    if fields.resolved:
        return title
    return f"{title}\nNOT RESOLVED: negative mass up to {fields.negative_mass.max():.1e}"


def when(t: float) -> str:
    return "in the long run" if math.isinf(t) else f"at t = {t:.3g}"


def image(axes: Axes, x: Array, y: Array, values: Array, name: str, *, top: float | None = None) -> Any:
    """`values` has the shape (x, y). With a `top` they are densities, shaded by their square root."""
    shading: dict[str, Any] = (
        {"cmap": "viridis"} if top is None else {"cmap": "magma", "norm": PowerNorm(0.5, 0, top)}
    )
    mesh = axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, **shading)
    axes.figure.colorbar(mesh, ax=axes, ticks=MaxNLocator(4), pad=0.02).set_label(name, **PLAIN)
    return mesh


def brightest(densities: Array) -> float:
    """The top of a colour scale. A point start is far above the rest, and may saturate."""
    return max(float(densities[len(densities) // 10 :].max()), 1e-300)


def cropped(fields: Fields) -> Fields:
    """Without the margin of the box that the law hardly visits, where the cost-to-go is not accurate."""
    kept = {}
    for name, values in fields.marginals.items():
        masses = np.abs(values).max(axis=0) * fields.volumes[name]
        first, last = np.searchsorted(np.cumsum(masses), [_HARDLY, masses.sum() - _HARDLY])
        kept[name] = slice(max(first - 2, 0), last + 3)
    frames = (slice(None), *kept.values())
    return replace(
        fields,
        axes={name: fields.axes[name][part] for name, part in kept.items()},
        volumes={name: fields.volumes[name][part] for name, part in kept.items()},
        marginals={name: fields.marginals[name][:, part] for name, part in kept.items()},
        density=fields.density[frames],
        cost_to_go=None if fields.cost_to_go is None else fields.cost_to_go[frames],
    )


def marginal(axes: Axes, fields: Fields, name: str, title: str) -> None:
    fields = cropped(fields)
    nodes, values = fields.axes[name], fields.marginals[name]
    if len(fields.times) == 1:
        axes.plot(nodes, values[0])
        label(axes, marked(f"{title} {when(fields.times[0])}", fields), name, "density")
    else:
        image(axes, fields.times, nodes, values, "density", top=brightest(values))
        label(axes, marked(title, fields), "t", name)


def controls(axes: Axes, control: Control) -> None:
    edges = np.append(control.times, control.horizon)
    lines = [axes.step(edges, np.append(u, u[-1]), where="post")[0] for u in control.values.T]
    _legend(axes, lines, list(control.names))
    label(axes, "Control", "t", "value")


def history(axes: Axes, steps: list[Any]) -> None:
    totals, terminals = (np.array([step[key] for step in steps], float) for key in ("total", "terminal"))
    lines, names = axes.plot(terminals, ":", color="0.4"), ["terminal part"]
    axes.plot(totals, color="0.6")
    for phase, marker in _MARKERS.items():
        if chosen := [i for i, step in enumerate(steps) if step["phase"] == phase]:
            lines += axes.plot(chosen, totals[chosen], marker)
            names.append(f"total, {phase}")
    if min(totals.min(), terminals.min()) > 0 and totals.max() > 10 * terminals.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 3) if totals.max() < 1e3 * terminals.min() else (1,))
        )
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(axes, lines, names)
    label(axes, "Cost history", "iterate", "cost")


def first_passage(axes: Axes, absorbed: dict[str, Any]) -> None:
    walls = {
        f"{side} {state}": wall["first_passage"]
        for state, ends in absorbed.items()
        for side, wall in ends.items()
    }
    lines = [axes.plot(wall["times"], wall["cumulative"])[0] for wall in walls.values()]
    _legend(axes, lines, list(walls))
    label(axes, "First passage", "t", "mass absorbed so far")
