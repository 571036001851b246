"""Controls that depend on the time and the state."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpsolver.arrays import Array
from fpsolver.errors import InputError, require_choice


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """`policy(t, x, y)` gives the controls, with the shape (controls, *that of the arguments).

    `policy["u"]` is the function for one of them.
    Between `times` and nodes it is linear, and beyond them constant.

    axes:      the nodes of each state; a periodic one repeats its first node after a turn
    values:    of shape (controls, times, *nodes)
    stopping:  where mass may stop: whether it does, of shape (times, *nodes)
    jumps:     for each control, a change between nodes over which it jumps midway, and is not linear
    """

    names: tuple[str, ...]
    horizon: float
    times: Array
    axes: dict[str, Array]
    periodic: tuple[bool, ...]
    values: Array
    stopping: NDArray[np.bool_] | None = None
    jumps: Array | None = None

    def __post_init__(self) -> None:
        lines = [self.times, *self.axes.values()]
        if (
            self.values.shape != (len(self.names), *map(len, lines))
            or (self.stopping is not None and self.stopping.shape != self.values.shape[1:])
            or (self.jumps is not None and self.jumps.shape != (len(self.names),))
            or len(self.periodic) != len(self.axes)
            or not all(line.ndim == 1 and len(line) > 1 and (np.diff(line) > 0).all() for line in lines)
        ):
            raise ValueError("the values of a policy do not fit its times and axes, or those do not rise")

    def __call__(self, t: Any, *states: Any, **named: Any) -> Array:
        return np.array([self[name](t, *states, **named) for name in self.names])

    def __getitem__(self, name: str) -> Callable[..., Array]:
        require_choice("control", name, self.names)
        return self._functions[self.names.index(name)]

    def stops(self, t: Any, *states: Any, **named: Any) -> NDArray[np.bool_]:
        """Return whether it stops at each point, as most of the nodes around that do."""
        if self.stopping is None:
            raise InputError("this policy never stops; solve a problem that has cost.stop")
        return self._functions[-1](t, *states, **named) > 0.5

    @cached_property
    def _functions(self) -> list[Callable[..., Array]]:
        from fpsolver.compiled.interpolation import interpolate  # a saved run loads without the kernels

        lines = [self.times, *self.axes.values()]
        nodes = np.concatenate(lines)
        starts = np.cumsum([0, *map(len, lines)])
        turns = [
            (i, lines[i][0], np.ptp(lines[i])) for i, periodic in enumerate(self.periodic, 1) if periodic
        ]

        def function_of(table: Array, jump: float) -> Callable[..., Array]:
            def control(t: Any, *states: Any, **named: Any) -> Array:
                if len(states) > len(self.axes) or named.keys() != {*list(self.axes)[len(states) :]}:
                    raise InputError(
                        f"a policy takes t and the states; call it like policy(t, {', '.join(self.axes)})"
                    )
                at = [t, *states, *(named[name] for name in list(self.axes)[len(states) :])]
                points = np.empty((len(at), *np.broadcast(*at).shape))
                for i, coordinate in enumerate(at):
                    points[i] = coordinate
                for i, first, period in turns:
                    points[i] = first + np.mod(points[i] - first, period)
                out = np.empty(points.shape[1:])
                interpolate(
                    table,
                    nodes,
                    starts,
                    points.reshape(len(at), -1),
                    np.empty(len(at)),
                    jump,
                    out.reshape(-1),
                )
                return out

            return control

        tables = [*self.values] if self.stopping is None else [*self.values, self.stopping]
        jumps = itertools.chain([] if self.jumps is None else self.jumps.tolist(), itertools.repeat(np.inf))
        return [function_of(np.array(table, float).ravel(), next(jumps)) for table in tables]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_functions"}

    def __repr__(self) -> str:
        chosen = self.names if self.stopping is None else (*self.names, "stopping")
        return f"Policy({', '.join(chosen)} of t, {', '.join(self.axes)} on [0, {self.horizon:g}])"
