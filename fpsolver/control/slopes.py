"""What the slopes of linear controls mean for a search: limits on its steps, and a known curvature."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.curvature import Metric
from fpsolver.control.faces import Faces
from fpsolver.control.scales import Scales
from fpsolver.core.controls import ControlSet
from fpsolver.core.system import System

# The slope of the horizon in a parameter is a difference over this share of its size.
_SPAN = 1e-6
# The shortest waves count as at most this much stiffer than the longest, which round-off would else lose.
_STIFFEST = 1e12


class SlopeLimits(NamedTuple):
    """Controls whose slopes are limited, and the `horizon` for some values of the free parameters."""

    controls: ControlSet
    horizon: Callable[[Array], float]

    @classmethod
    def if_any(cls, system: System) -> "SlopeLimits | None":
        if not (system.controls.ramps and system.controls.ramps.is_limited):
            return None
        return cls(
            system.controls, system.family.horizon if system.family else partial(_always, system.horizon)
        )

    def kept(self, control: Array, chosen: Array) -> Array:
        """Return a control that keeps them, unless the parameters leave it no time at all."""
        return self.controls.confined(control, horizon) if (horizon := self.horizon(chosen)) > 0 else control

    def faces(self, control: Array, chosen: Array, units: Array) -> Faces:
        """Return them for steps in the `units` of a point. A free horizon moves them."""
        ramps, intervals, horizon = self.controls.ramps, self.controls.intervals, self.horizon(chosen)
        assert ramps is not None
        spans = _SPAN * units[control.size :]
        stretching = np.array([self.horizon(chosen + each) - horizon for each in np.diag(spans)]) / spans
        rises = _rises(*control.shape)
        rows, room = [], []
        for sign, rates in ((1, ramps.least), (-1, ramps.most)):
            limits = np.tile(rates, intervals) / intervals
            own, limits = rises[np.isfinite(limits)], limits[np.isfinite(limits)]
            rows.append(sign * np.hstack([own, -np.outer(limits, stretching)]) * units)
            room.append(sign * (own @ control.ravel() - limits * horizon))
        lengths = np.linalg.norm(np.vstack(rows), axis=1)
        return Faces(np.vstack(rows) / lengths[:, None], np.maximum(np.concatenate(room), 0) / lengths)


def metric_of_slopes(controls: ControlSet, scales: Scales) -> Metric | None:
    """Return the curvature that comes from a price on the squares of the slopes, if they have one."""
    if not scales.stiffnesses.any():
        return None
    rises = _rises(*controls.guess.shape)
    weights = np.tile(np.minimum(scales.stiffnesses * controls.intervals**2, _STIFFEST), controls.intervals)
    stiffness = np.pad(rises.T @ (weights[:, None] * rises), (0, len(scales.parameters)))
    return Metric.of(np.eye(len(stiffness)) + stiffness)


def _always(horizon: float, _: Array) -> float:
    return horizon


def _rises(knots: int, controls: int) -> Array:
    """Return the matrix that gives the change of each control over each interval."""
    return np.kron(np.diff(np.eye(knots), axis=0), np.eye(controls))
