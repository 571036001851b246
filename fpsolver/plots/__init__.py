"""Pictures of a result. They are plain Matplotlib figures, made without pyplot and so without a display."""

import io
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fpsolver.errors import InputError, printable, require_choice
from fpsolver.fields import Fields
from fpsolver.files import folders
from fpsolver.files.runs import ANIMATION, PICTURES
from fpsolver.plots import panels

Panel = Callable[[Axes], object]
_PANEL_INCHES = (5.2, 3.1)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows it in a notebook, also where pyplot has not been imported."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def _arranged(title: str, drawn: list[Panel]) -> Figure:
    columns = min(len(drawn), 2) or 1
    rows = -(-len(drawn) // columns) or 1
    width, height = _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4
    figure = _Figure(figsize=(width, height), dpi=100)
    # Margins in inches: a layout engine would draw everything twice.
    margins = {
        "left": 1.0 / width,
        "right": 1 - 0.3 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.85 / height,
    }
    places = figure.add_gridspec(rows, columns, wspace=0.3, hspace=0.55, **margins)
    figure.suptitle(printable(title), y=1 - 0.1 / height, **panels.PLAIN)
    for i, panel in enumerate(drawn):
        panel(figure.add_subplot(places[divmod(i, columns)]))
    return figure


def _marginal(fields: Fields, name: str, suffix: str = "") -> Panel:
    return partial(panels.marginal, fields=fields, name=name, title=f"Density of {name}{suffix}")


def _marginals(result: Any) -> list[Panel]:
    return [_marginal(result.fields, name) for name in result.fields.axes] if result.fields else []


def _controls(result: Any) -> list[Panel]:
    return [partial(panels.controls, control=result.control)] if result.control.names else []


def _history(result: Any) -> list[Panel]:
    return [partial(panels.history, steps=result.history)] if result.report.get("history") else []


def _overview(result: Any) -> list[Panel]:
    before, after, drawn = result.start_fields, result.fields, _marginals(result)
    if before and after:
        # A state that the control does not move is left out, unless none moves.
        moved = [name for name in after.axes if _moved(before, after, name)] or list(after.axes)[:1]
        drawn = [
            _marginal(f, name, s) for name in moved for f, s in ((before, ", before"), (after, ", after"))
        ]
    walls = [wall for ends in result.absorbed.values() for wall in ends.values()]
    if walls and "first_passage" in walls[0]:
        drawn.append(partial(panels.first_passage, absorbed=result.absorbed))
    return drawn + _controls(result) + _history(result)


def _moved(before: Fields, after: Fields, name: str) -> bool:
    old, new = (np.cumsum(f.marginals[name][-1] * f.volumes[name]) for f in (before, after))
    old_ends, new_ends = (f.axes[name] + f.volumes[name] / 2 for f in (before, after))
    return bool(np.abs(np.interp(new_ends, old_ends, old) - new).max() > 0.03)


def _density(
    axes: Axes, fields: Fields, names: tuple[str, ...], top: float | None = None
) -> Callable[[int], None]:
    """Draws the last frame, and returns what shows any other."""
    fields = panels.cropped(fields)
    frames, nodes = fields.joint(*names), [fields.axes[name] for name in names]
    if len(names) == 1:
        (line,) = axes.plot(nodes[0], frames[-1])
        axes.set_ylim(top=top and 1.05 * top)
    else:
        mesh = panels.image(
            axes, nodes[0], nodes[1], frames[-1], "density", top=top or panels.brightest(frames[-1:])
        )

    def show(frame: int) -> None:
        line.set_ydata(frames[frame]) if len(names) == 1 else mesh.set_array(frames[frame].T)
        title = panels.marked(f"Density {panels.when(fields.frame_times[frame])}", fields)
        panels.label(axes, title, *(*names, "density")[:2])

    show(-1)
    return show


def _joint(result: Any) -> list[Panel]:
    names = tuple(result.fields.axes) if result.fields else ()
    pairs = itertools.combinations(names, min(len(names), 2)) if names else ()
    return [partial(_density, fields=result.fields, names=pair) for pair in pairs]


def _cost_to_go(result: Any) -> list[Panel]:
    fields = result.fields and panels.cropped(result.fields)
    if fields is None or fields.cost_to_go is None or not fields.cost_to_go.any():
        return []
    names, nodes, values = list(fields.axes), list(fields.axes.values()), fields.cost_to_go

    def over_time(axes: Axes) -> None:
        panels.image(axes, fields.frame_times, nodes[0], values, "cost-to-go")
        panels.label(axes, "Cost-to-go", "t", names[0])

    def at_frame(axes: Axes, frame: int) -> None:
        # Further states are held where the law peaks.
        held = np.unravel_index(fields.density[frame].argmax(), fields.density.shape[1:])[2:]
        panels.image(axes, nodes[0], nodes[1], values[frame][:, :, *held], "cost-to-go")
        others = "".join(f", {names[i]} = {nodes[i][j]:.3g}" for i, j in enumerate(held, 2))
        panels.label(axes, f"Cost-to-go {panels.when(fields.frame_times[frame])}{others}", *names[:2])

    frames = np.unique(np.linspace(0, len(fields.frame_times) - 1, 4).astype(int))
    return [over_time] if len(names) == 1 else [partial(at_frame, frame=frame) for frame in frames]


_PANELS = dict(zip(PICTURES, (_overview, _marginals, _joint, _cost_to_go, _controls, _history), strict=True))


def figure(result: Any, kind: str) -> Figure:
    require_choice("kind", kind, _PANELS)
    drawn = _PANELS[kind](result)
    if not drawn and kind != "overview":
        others = ", ".join(name for name, found in _PANELS.items() if found(result))
        raise InputError(f"this result has nothing to show as {kind!r}; it has: {others or 'overview'}")
    return _arranged(result.title + " (unresolved)" * (result.status == "unresolved"), drawn)


def animation(result: Any) -> Any:
    """The density of the first state, or of the first two."""
    from matplotlib.animation import FuncAnimation

    fields, shows = result.fields, []
    if fields is None or len(fields.frame_times) < 2:
        raise InputError("this result has no density that changes in time; use plot instead")
    names = tuple(fields.axes)[:2]
    top = panels.brightest(fields.joint(*names))
    drawn = _arranged(result.title, [lambda axes: shows.append(_density(axes, fields, names, top))])
    return FuncAnimation(drawn, shows[0], len(fields.frame_times), interval=100)


def save_all(result: Any, folder: Path, *, animated: bool) -> list[Path]:
    """Every picture that the result has."""
    folders.require_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for kind in (kind for kind, found in _PANELS.items() if found(result)):
        figure(result, kind).savefig(picture := io.BytesIO(), format="png")
        folders.replace_file(folder / f"{kind}.png", picture.getvalue())
        paths.append(folder / f"{kind}.png")
    if animated and result.fields and len(result.fields.frame_times) > 1:
        animation(result).save(folder / ANIMATION, writer="pillow")
        paths.append(folder / ANIMATION)
    return paths
