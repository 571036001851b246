"""For each kind of picture, the panels that a result has."""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fpsolver.pde.fields import Fields
from fpsolver.plots import panels
from fpsolver.reports.curves import curves

Panel = Callable[[Axes], object]
# A control has moved a state if its final distribution function has changed by this much.
_MOVED = 0.03
# A policy is drawn where the density is over this share of its peak at that time.
_VISITED = 1e-3
# The overview has at most so many curves.
_MOST_CURVES = 4


class Views:
    def __init__(self, result: Any) -> None:
        self.result = result

    def _label(self, name: str) -> str:
        return str(self.result.labels.get(name, name))

    @cached_property
    def _centres(self) -> dict[str, float]:
        """For each periodic state, the peak of its final law: within half a turn of its lower end."""
        problem = self.result.problem
        fields = self.result.fields
        centres = {}
        for state in (state for state in (problem.states if problem and fields else ()) if state.periodic):
            if state.name not in fields.axes:
                continue
            peak = fields.axes[state.name][fields.marginals[state.name][-1].argmax()]
            quarter = state.length / 4
            centres[state.name] = quarter * round(
                (peak - state.length * (peak > state.upper - quarter / 2)) / quarter
            )
        return centres

    @cached_property
    def fields(self) -> Fields | None:
        return self.result.fields and panels.cropped(self.result.fields, self._centres)

    def _marginal(self, fields: Fields, name: str, suffix: str = "", beside: Fields | None = None) -> Panel:
        return partial(
            panels.marginal,
            fields=fields,
            name=name,
            title=f"Density of {name}{suffix}",
            axis_label=self._label(name),
            beside=beside,
        )

    def marginals(self) -> list[Panel]:
        return [self._marginal(self.fields, name) for name in self.fields.axes] if self.fields else []

    def trajectories(self) -> list[Panel]:
        """Draw the states that follow an ODE."""
        fields = self.result.fields

        def draw(axes: Axes, name: str) -> None:
            axes.plot(fields.times, fields.trajectories[name])
            panels.label(axes, f"Course of {name}", "t", self._label(name))

        return [partial(draw, name=name) for name in fields.trajectories] if fields else []

    def controls(self) -> list[Panel]:
        control = self.result.control
        return [partial(panels.controls, control=control)] if control.names and not self.result.policy else []

    def history(self) -> list[Panel]:
        return (
            [partial(panels.history, steps=self.result.history)] if self.result.report.get("history") else []
        )

    def curves(self) -> list[Panel]:
        return [
            partial(panels.curve, name=name, **curve._asdict())
            for name, curve in curves(self.result.report).items()
        ]

    def overview(self) -> list[Panel]:
        result = self.result
        after = self.fields
        drawn = self.marginals()
        before = None
        aimed = [name for own in after.targets.values() for name in own] if after else []
        if result.start_fields and after and result.start_fields.axes.keys() == after.axes.keys():
            before = panels.cropped(result.start_fields, self._centres)
            drawn = []
            # A state that the control does not move is left out, unless none moves.
            moved = [name for name in after.axes if _moved(before, after, name)] or list(after.axes)[:1]
            for name in moved:
                drawn += [
                    self._marginal(before, name, ", before", after),
                    self._marginal(after, name, ", after", before),
                ]
            aimed = aimed or moved[:1]
        for name in dict.fromkeys(aimed):
            assert after
            drawn.append(
                partial(
                    panels.final_laws, before=before, after=after, name=name, axis_label=self._label(name)
                )
            )
        drawn += self.trajectories()
        walls = [wall for ends in result.absorbed.values() for wall in ends.values()]
        if walls and "first_passage" in walls[0]:
            drawn.append(partial(panels.first_passage, absorbed=result.absorbed))
        drawn += self.curves()[:_MOST_CURVES] + self.controls() + self.policy()[:_MOST_CURVES]
        return drawn + self.history() * (len(drawn) % 2 or len(drawn) < 4)

    def density(self, axes: Axes, names: tuple[str, ...], top: float | None = None) -> Callable[[int], None]:
        """Draw the last frame, and return what shows any other."""
        fields = self.fields
        assert fields is not None
        frames = fields.joint(*names)
        nodes = [fields.axes[name] for name in names]
        if len(names) == 1:
            (line,) = axes.plot(nodes[0], frames[-1])
            axes.set_ylim(top=top and 1.05 * top)
        else:
            mesh = panels.image(
                axes, nodes[0], nodes[1], frames[-1], "density", top=top or panels.brightest(frames[-1:])
            )
        for axis, own in zip((axes.xaxis, axes.yaxis), nodes, strict=False):
            panels.mark_angles(axis, own)

        def show(frame: int) -> None:
            line.set_ydata(frames[frame]) if len(names) == 1 else mesh.set_array(frames[frame].T)
            title = panels.marked(f"Density {panels.when(fields.frame_times[frame])}", fields)
            panels.label(axes, title, *(*map(self._label, names), "density")[:2])

        show(-1)
        return show

    def joint(self) -> list[Panel]:
        names = tuple(self.fields.axes) if self.fields else ()
        return [
            partial(self.density, names=pair)
            for pair in itertools.combinations(names, min(len(names), 2))
            if pair
        ]

    def _function(self, title: str, values: Any, colours: str, count: int) -> list[Panel]:
        """Draw a function of time and state: over time in one state, and else at so many times."""
        fields = self.fields
        assert fields is not None
        names = list(fields.axes)
        nodes = list(fields.axes.values())

        def over_time(axes: Axes) -> None:
            panels.image(axes, fields.frame_times, nodes[0], values, title, colours=colours)
            panels.label(axes, title, "t", self._label(names[0]))
            panels.mark_angles(axes.yaxis, nodes[0])

        def without_time(axes: Axes) -> None:
            axes.plot(nodes[0], values[0])
            panels.label(axes, title, self._label(names[0]), title)
            panels.mark_angles(axes.xaxis, nodes[0])

        def at_frame(axes: Axes, frame: int) -> None:
            # Further states are held where the law peaks.
            held = np.unravel_index(fields.density[frame].argmax(), fields.density.shape[1:])[2:]
            panels.image(axes, nodes[0], nodes[1], values[frame][:, :, *held], title, colours=colours)
            others = "".join(f", {names[i]} = {nodes[i][j]:.3g}" for i, j in enumerate(held, 2))
            panels.label(
                axes,
                f"{title} {panels.when(fields.frame_times[frame])}{others}",
                *map(self._label, names[:2]),
            )
            panels.mark_angles(axes.xaxis, nodes[0])

        times = fields.frame_times
        frames = np.unique(np.searchsorted(times, (np.arange(count) + 0.5) * times[-1] / count))
        if len(names) > 1:
            return [partial(at_frame, frame=frame) for frame in frames]
        return [over_time if len(fields.frame_times) > 1 else without_time]

    def cost_to_go(self) -> list[Panel]:
        if self.fields is None or self.fields.cost_to_go is None or not self.fields.cost_to_go.any():
            return []
        return self._function("Cost-to-go", self.fields.cost_to_go, "viridis", 4)

    def policy(self) -> list[Panel]:
        """Draw the controls of the policy where the law goes, and where it stops."""
        policy, fields = self.result.policy, self.fields
        if not (policy and fields):
            return []
        peaks = fields.density.max(axis=tuple(range(1, fields.density.ndim)), keepdims=True)
        points = np.ix_(fields.frame_times, *fields.axes.values())
        tables = {
            f"Policy {name}": np.where(fields.density > _VISITED * peaks, policy[name](*points), np.nan)
            for name in policy.names
        }
        if policy.stopping is not None:
            tables["Stopping (1) or going on (0)"] = 1.0 * policy.stops(*points)
        each = max(1, _MOST_CURVES // max(len(tables), 1))
        return [
            panel
            for title, table in tables.items()
            for panel in self._function(title, table, "Spectral_r", each)
        ]


def _moved(before: Fields, after: Fields, name: str) -> bool:
    old, new = (np.cumsum(f.marginals[name][-1] * f.volumes[name]) for f in (before, after))
    old_ends, new_ends = (f.axes[name] + f.volumes[name] / 2 for f in (before, after))
    return bool(np.abs(np.interp(new_ends, old_ends, old) - new).max() > _MOVED)
