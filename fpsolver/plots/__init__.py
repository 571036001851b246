"""Pictures of a result. They are plain Matplotlib figures, made without pyplot and so without a display."""

import io
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fpsolver.errors import InputError, printable, require_choice
from fpsolver.files import folders
from fpsolver.files.runs import ANIMATION, PICTURES, holds_another, own_files
from fpsolver.plots import panels
from fpsolver.plots.views import Panel, Views
from fpsolver.status import Status

_PANEL_INCHES = (5.2, 3.1)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, also where pyplot has not been imported."""
        return png(self)


def png(drawn: Figure) -> bytes:
    drawn.savefig(picture := io.BytesIO(), format="png")
    return picture.getvalue()


def _arranged(title: str, drawn: list[Panel]) -> Figure:
    columns = min(len(drawn), 2) or 1
    rows = -(-len(drawn) // columns) or 1
    width = _PANEL_INCHES[0] * columns
    height = _PANEL_INCHES[1] * rows + 0.4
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


def rehearsal() -> Figure:
    """Return a figure of no result. A first figure loads fonts and modules, and takes a third longer."""
    line = np.linspace(0, 1, 3)
    steps = [{"phase": "start", "total": 1, "terminal": 1}]
    density = partial(panels.image, x=line, y=line, values=np.eye(3), name="density", top=1)
    return _arranged("rehearsal", [density, partial(panels.history, steps=steps)])


def _panels(views: Views, kind: str) -> list[Panel]:
    return getattr(views, kind.replace("-", "_"))()


def figure(result: Any, kind: str) -> Figure:
    require_choice("kind", kind, PICTURES)
    drawn = _panels(views := Views(result), kind)
    if not drawn and kind != "overview":
        others = ", ".join(name for name in PICTURES if _panels(views, name))
        raise InputError(f"this result has nothing to show as {kind!r}; it has: {others or 'overview'}")
    return _arranged(result.title + " (unresolved)" * (result.status == Status.UNRESOLVED), drawn)


def trade_off(cases: list[Any], parameters: list[Any]) -> Figure:
    """Draw the cases of a sweep against its first parameter. Each further parameter makes more lines."""
    first, *others = cases[0].parameters
    series: dict[str, dict[str, list[Any]]] = {}
    for case, values in zip(cases, parameters, strict=True):
        if not values or case.cost.total is None:
            continue
        line = ", ".join(f"{name} = {values[name]:g}" for name in others)
        resolved = case.status != Status.UNRESOLVED
        shown = {"total cost": (case.cost.total, case.cost.error or 0)}
        shown |= {
            f"multiplier of {name}": (c.get("multiplier") or 0, 0) for name, c in case.constraints.items()
        }
        for name, pair in shown.items():
            series.setdefault(name, {}).setdefault(line, []).append((values[first], *pair, resolved))
    return _arranged(
        "",
        [
            partial(panels.against_parameter, parameter=first, name=name, lines=lines)
            for name, lines in series.items()
        ],
    )


def animation(result: Any) -> Any:
    """Return an animation of the density of the first state, or of the first two."""
    from matplotlib.animation import FuncAnimation

    fields = result.fields
    shows = []
    if fields is None or len(fields.frame_times) < 2:
        raise InputError("this result has no density that changes in time; use plot instead")
    names = tuple(fields.axes)[:2]
    top = panels.brightest(fields.joint(*names))
    drawn = _arranged(result.title, [lambda axes: shows.append(Views(result).density(axes, names, top))])
    return FuncAnimation(drawn, shows[0], len(fields.frame_times), interval=100)


def save_all(result: Any, folder: Path, *, animated: bool, overwrite: bool = False) -> list[Path]:
    """Write every picture that the result has."""
    folders.require_writable(folder)
    pictures = {f"{kind}.png": png(figure(result, kind)) for kind in PICTURES if _panels(Views(result), kind)}
    if animated and result.fields and len(result.fields.frame_times) > 1:
        with tempfile.TemporaryDirectory() as scratch:  # Matplotlib writes an animation to a path only.
            animation(result).save(path := Path(scratch, ANIMATION), writer="pillow")
            pictures[ANIMATION] = path.read_bytes()

    def require_room() -> None:
        if holds_another(folder, result.report):
            raise InputError(f"{folder}: holds another run; choose another folder, or overwrite its pictures")
        changing = {name for name, data in pictures.items() if not _holds(folder / name, data)}
        folders.require_own(folder, sorted(changing - own_files(folder)))

    with folders.claimed(folder, overwrite, require_room):
        for name, data in pictures.items():
            folders.put(folder, name, data)
    return [folder / name for name in pictures]


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data
