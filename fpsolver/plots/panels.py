"""Single panels. A user's text is always drawn as it is written, never as mathematics."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullFormatter

from fpsolver.arrays import Array
from fpsolver.core.controls import Control
from fpsolver.errors import printable
from fpsolver.pde.fields import MOST_NEGATIVE_MASS, Fields

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_HARDLY, _FEW_TIMES = 1e-3, 25
_MARKERS = {"start": "s", "explore": "o", "descent": "o", "polish": "^", "sampling": "o"}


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
    if fields.error is None or fields.negative_mass.max() >= MOST_NEGATIVE_MASS:
        return f"{title}\nNOT RESOLVED: negative mass up to {fields.negative_mass.max():.1e}"
    return f"{title} (error up to {100 * fields.error:.2g}% of peak)"


def when(t: float) -> str:
    return "over all time" if math.isinf(t) else f"at t = {t:.3g}"


def image(
    axes: Axes,
    x: Array,
    y: Array,
    values: Array,
    name: str,
    *,
    top: float | None = None,
    colours: str = "viridis",
) -> Any:
    """Draw `values` of the shape (x, y). With a `top` they are densities, shaded by their square root."""
    shading: dict[str, Any] = (
        {"cmap": colours} if top is None else {"cmap": "magma", "norm": PowerNorm(0.5, 0, top)}
    )
    if all(np.ptp(np.diff(line)) < 1e-6 * np.ptp(line) for line in (x, y)):
        extent = [
            end for line in (x, y) for end in (1.5 * line[0] - 0.5 * line[1], 1.5 * line[-1] - 0.5 * line[-2])
        ]
        mesh: Any = axes.imshow(
            values.T,
            origin="lower",
            aspect="auto",
            extent=tuple(extent),
            interpolation="bilinear",
            interpolation_stage="data",
            **shading,
        )
    else:
        mesh = axes.pcolormesh(x, y, values.T, shading="gouraud", rasterized=True, **shading)
    axes.figure.colorbar(mesh, ax=axes, ticks=MaxNLocator(4), pad=0.02).set_label(name, **PLAIN)
    return mesh


def mark_angles(axis: Any, nodes: Array) -> None:
    """Mark an axis in multiples of pi, if its nodes are those of one turn of 2 pi."""

    def name(angle: float, _: Any) -> str:
        halves = round(2 * angle / math.pi)
        multiple = {1: "", -1: "−"}.get(
            count := halves if halves % 2 else halves // 2, str(count).replace("-", "−")
        )
        return f"{multiple}π{'/2' * (halves % 2)}" if halves else "0"

    if 0 < math.tau - np.ptp(nodes) < 1.5 * np.diff(nodes).max():
        axis.set_major_locator(MultipleLocator(math.pi / 2))
        axis.set_major_formatter(FuncFormatter(name))


def brightest(densities: Array) -> float:
    """Return the top of a colour scale. A point start and the atom at a reset are far above the rest, and
    may saturate."""
    later = np.lib.stride_tricks.sliding_window_view(densities[len(densities) // 10 :], 3, axis=1)
    return max(float(later.min(axis=-1).max()), 1e-300)


def cropped(fields: Fields, centres: Mapping[str, float]) -> Fields:
    """Return fields without the margin that the law hardly visits, where the cost-to-go is not accurate.

    Each periodic state in `centres` is turned, so that its seam lies opposite that value.
    """
    kept = {}
    axes = {}
    density = fields.density
    cost_to_go = fields.cost_to_go
    for i, (name, values) in enumerate(fields.marginals.items(), 1):
        nodes = fields.axes[name]
        goals = [own[name] for own in fields.targets.values() if name in own]
        masses = np.abs([*values, *goals]).max(axis=0) * fields.volumes[name]
        first, last = np.searchsorted(np.cumsum(masses), [_HARDLY, masses.sum() - _HARDLY])
        kept[name] = np.arange(len(nodes))[max(first - 2, 0) : last + 3]
        axes[name] = nodes[kept[name]]
        if name in centres:
            period = fields.volumes[name].sum()
            turned = nodes - period * np.floor((nodes - centres[name]) / period + 0.5)
            kept[name] = np.argsort(turned)
            axes[name] = turned[kept[name]]
        density = density.take(kept[name], i)
        cost_to_go = None if cost_to_go is None else cost_to_go.take(kept[name], i)
    return replace(
        fields,
        axes=axes,
        volumes={name: fields.volumes[name][part] for name, part in kept.items()},
        marginals={name: fields.marginals[name][:, part] for name, part in kept.items()},
        targets={
            target: {name: values[kept[name]] for name, values in own.items()}
            for target, own in fields.targets.items()
        },
        density=density,
        cost_to_go=cost_to_go,
    )


def marginal(
    axes: Axes, fields: Fields, name: str, title: str, axis_label: str, beside: Fields | None = None
) -> None:
    """Draw a marginal density over time, on the scales of a picture of the fields `beside` it."""
    nodes = fields.axes[name]
    values = fields.marginals[name]
    if len(fields.times) == 1:
        axes.plot(nodes, values[0])
        label(axes, marked(f"{title} {when(fields.times[0])}", fields), axis_label, "density")
    else:
        both = (fields, beside or fields)
        top = max(brightest(f.marginals[name]) for f in both)
        reach = np.concatenate([f.axes[name] for f in both])
        image(axes, fields.times, nodes, values, "density", top=top)
        axes.set(ylim=(reach.min(), reach.max()), facecolor="black")
        label(axes, marked(title, fields), "t", axis_label)
    mark_angles(axes.xaxis if len(fields.times) == 1 else axes.yaxis, nodes)


def final_laws(axes: Axes, before: Fields | None, after: Fields, name: str, axis_label: str) -> None:
    """Draw the last marginal of a state, beside that `before` a search and those of the targets."""
    lines = (
        {"before": axes.plot(before.axes[name], before.marginals[name][-1], color="0.55")} if before else {}
    )
    lines["after" if before else "law"] = axes.plot(after.axes[name], after.marginals[name][-1], color="C3")
    for target, own in after.targets.items():
        if name in own:
            lines[f"target {target}"] = axes.plot(after.axes[name], own[name], "--")
    _legend(axes, [line for (line,) in lines.values()], list(lines))
    axes.locator_params(axis="x", nbins=6)
    label(axes, f"Density of {name} {when(after.times[-1])}", axis_label, "density")
    mark_angles(axes.xaxis, after.axes[name])


def curve(axes: Axes, name: str, times: Array, values: Array, errors: Array) -> None:
    axes.fill_between(times, values - errors, values + errors, alpha=0.3, linewidth=0)
    axes.plot(times, values, "o-" if len(times) < _FEW_TIMES else "-", markersize=3)
    label(axes, f"{name}, with a band for its error (up to {np.nanmax([0, *errors]):.0e})", "t", name)


def against_parameter(
    axes: Axes, parameter: str, name: str, lines: dict[str, list[tuple[float, float, float, bool]]]
) -> None:
    """Draw some lines, each of which has the rows (parameter, value, error, resolved)."""
    drawn = []
    for rows in lines.values():
        x, y, errors, resolved = np.array(sorted(rows), float).T
        drawn.append(
            axes.errorbar(x[resolved > 0], y[resolved > 0], errors[resolved > 0], fmt="o-", markersize=4)
        )
        axes.plot(x[resolved == 0], y[resolved == 0], "x", color="0.4")
    if len(lines) > 1:
        _legend(axes, drawn, list(lines))
    label(
        axes,
        f"{name} (crosses are unresolved)"
        if any(not row[-1] for rows in lines.values() for row in rows)
        else name,
        parameter,
        name,
    )


def controls(axes: Axes, control: Control) -> None:
    if control.linear:
        lines = axes.plot(control.times, control.values)
    else:
        edges = np.append(control.times, control.horizon)
        lines = [axes.step(edges, np.append(u, u[-1]), where="post")[0] for u in control.values.T]
    _legend(axes, lines, list(control.names))
    label(axes, "Control", "t", "value")


def history(axes: Axes, steps: list[Any]) -> None:
    totals, terminals = (np.array([step[key] for step in steps], float) for key in ("total", "terminal"))
    lines = axes.plot(terminals, ":", color="0.4")
    names = ["terminal part"]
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
