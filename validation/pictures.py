"""Draws the pictures from the results of the studies. `python -m validation.pictures` redraws them all."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from validation.tools import ROOT, Data, slope

Drawn = Iterator[tuple[str, Figure]]


def _panels(rows: int, columns: int, **shared: bool) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 0.3 + 3.2 * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def error_estimate(data: Data) -> Drawn:
    figure, (axes,) = _panels(1, 1)
    for group in dict.fromkeys(p["group"] for p in data["problems"]):
        chosen = [p for p in data["problems"] if p["group"] == group and p["resolved"]]
        pairs = ([min(value, 1e3) for p in chosen for value in p[key]] for key in ("claimed", "true"))
        axes.loglog(*pairs, ".", ms=4, label=group.removesuffix(" errors"))
    axes.loglog([1e-7, 10], [1e-7, 10], "k", lw=1, label="true = claimed")
    axes.set(
        xlabel="claimed error / tolerance", ylabel="true error / tolerance", xlim=(1e-7, 10), ylim=(1e-11, 10)
    )
    axes.legend(loc="upper left")
    yield "error-estimate", figure


def convergence(data: Data) -> Drawn:
    figure, panels = _panels(1, 4)
    for axes, row in zip(panels, data["ladders"], strict=True):
        axes.loglog(row["sizes"], row["errors"], "o-")
        axes.set_xticks(row["sizes"], row["sizes"])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(f"{row['name']}\norder {-slope(row['sizes'], row['errors']):.1f}", size=10)
        axes.set_xlabel("factor on the steps" if row["name"] == "time" else "points")
    panels[0].set_ylabel("error of the cost")
    yield "convergence", figure
    figure, panels = _panels(1, len(data["optima"]))
    for axes, (alpha, best) in zip(panels, data["optima"], strict=True):
        for run in (run for run in data["runs"] if run["alpha"] == alpha):
            axes.semilogy(run["totals"], ".-", label=run["name"])
        axes.axhline(best, color="k", ls=":", label="solve")
        axes.set(
            title=f"alpha = {alpha}", xlabel="sweeps, or evaluations of the gradient", ylabel="total cost"
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    yield "optimisers", figure


def agreement(data: Data) -> Drawn:
    figure, (*panels, rates, key) = _panels(2, 3)
    for axes, row in zip(panels, (row for row in data["rows"] if "grid" in row), strict=True):
        x, shown = np.array(row["x"]), "increment so far" if row["name"] == "increment" else row["name"]
        x = (x + math.pi) % math.tau - math.pi if row["name"] == "phase marginal" else x
        axes.plot(np.sort(x), np.array(row["grid"])[np.argsort(x)], "k", lw=1, label="grid")
        axes.plot(x, row["paths"], ".", color="C3", ms=4, label="samples")
        axes.set(
            xlabel="t" if row["name"] == "increment" else "x", ylabel=shown, title=f"{row['shown']:,} samples"
        )
    panels[0].legend()
    for row in data["rows"]:
        label = f"{row['name']}: slope {slope(row['counts'], row['errors']):.2f}"
        rates.loglog(row["counts"], row["errors"], "o-", ms=4, label=label)
    rates.set(xlabel="samples", ylabel="rms difference")
    key.legend(*rates.get_legend_handles_labels(), loc="center left", frameon=False)
    key.set_axis_off()
    yield "agreement", figure


def experiment(data: Data) -> Drawn:
    figure, panels = _panels(1, 3, sharey=True)
    for axes, (method, paths) in zip(panels, data["paths"].items(), strict=True):
        axes.plot(paths["t"], np.array(paths["x"]) / math.tau, color="C0", lw=0.6, alpha=0.6)
        axes.set(title=method, xlabel="t")
        axes.grid(axis="y")
    panels[0].set_ylabel("phase x, in turns of 2π")
    yield "paths", figure


def sampling_map(data: Data) -> Drawn:
    figure, panels = _panels(1, 2, sharey=True)
    cells = [cell for cell in data["cells"] if not cell["reading"]]
    for colour, damping in enumerate((0, 0.25, None)):
        for cell in (cell for cell in cells if cell["settings"]["damping"] == damping):
            n, m = cell["settings"]["adjoint_paths"], cell["settings"]["particles"]
            low, middle, high = np.percentile(
                [run["total"] - cell["optimum"] for run in cell["runs"]], [25, 50, 75]
            )
            label = "adaptive damping" if damping is None else f"damping {damping}"
            for axes, x in zip(panels, (m, cell["paths"]), strict=True):
                spread = [[middle - low], [high - middle]]
                axes.errorbar(
                    x, middle, spread, fmt="so+"[colour], ms=9, mfc="none", c=f"C{colour}", label=label
                )
            if damping == 0.25:
                offset = (8, 3 if n > 1 else -8)
                panels[1].annotate(
                    f"N={n}, M={m}", (cell["paths"], middle), offset, textcoords="offset points", size=8
                )
    panels[0].set(
        xscale="log", yscale="log", xlabel="particles M", ylabel="gap to the optimum (median, quartiles)"
    )
    panels[1].set(xscale="log", xlabel="paths spent on grad p", xlim=(200, 1e7), ylim=(0.05, 3.2))
    by_label = dict(zip(*reversed(panels[0].get_legend_handles_labels()), strict=True))
    panels[0].legend(by_label.values(), by_label, loc="lower left")
    yield "sampling-map", figure


def feedback_gain(data: Data) -> Drawn:
    shown = data["rows"][-1]["policy"]
    figure, panels = _panels(1, len(shown["times"]), sharey=True)
    push = np.array(shown["push"], float)
    for axes, t, own in zip(panels, shown["times"], push, strict=True):
        top = np.nanmax(np.abs(push))
        image = axes.pcolormesh(
            shown["x"], shown["y"], own.T, cmap="RdBu_r", vmin=-top, vmax=top, shading="gouraud"
        )
        axes.set(title=f"t = {t:.2g}", xlabel="phase x", facecolor="0.85")
        axes.set_xticks([0, math.pi, math.tau], ["0", "π", "2π"])
    panels[0].set_ylabel("current y")
    figure.colorbar(image, ax=panels, label="added current w")
    yield "theta-policy", figure


def kernels(data: Data) -> Drawn:
    figure, (axes,) = _panels(1, 1)
    for name, points in data["precision"].items():
        axes.loglog([p["error"] for p in points], [p["seconds"] for p in points], "o-", ms=4, label=name)
    axes.axvline(1e-5, color="k", ls=":", lw=1)
    axes.set(xlabel="true error of the cost of theta-good.csv", ylabel="seconds for one solve")
    axes.invert_xaxis()
    axes.legend(loc="upper left")
    yield "work-precision", figure


_PICTURES = {
    f.__name__: f
    for f in (error_estimate, feedback_gain, convergence, agreement, experiment, sampling_map, kernels)
}


def study(name: str, out: Path) -> None:
    if name not in _PICTURES:
        return
    (out / "figures").mkdir(exist_ok=True)
    for title, figure in _PICTURES[name](
        json.loads((out / "validation" / "results" / f"{name}.json").read_text())
    ):
        figure.savefig(out / "figures" / f"{title}.png")


if __name__ == "__main__":
    for name in _PICTURES:
        study(name, ROOT)
