"""Densities and the cost-to-go, as plain arrays with their axes."""

import functools
import math
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpsolver.arrays import Array

MOST_NEGATIVE_MASS = 1e-3
# An error of this share of a density's peak is two pixels of a panel, or two shades of its colours.
INVISIBLE = 5e-3
# For this share of the horizon, a sharp start is too bright or too thin for a picture to show.
EARLY = 0.1
# The joint density is kept at so many times at most, which hold at most so many numbers in all.
_MOST_FRAMES, _FRAME_NUMBERS = 41, 1e6


def frame_count(nodes: int) -> int:
    return int(np.clip(_FRAME_NUMBERS / nodes, 2, _MOST_FRAMES))


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise ImportError("labelled fields need xarray; install it with: pip install xarray") from None
    return xarray


def free_name(name: str, taken: Container[str]) -> str:
    return free_name(f"{name}_", taken) if name in taken else name


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """The law under one control.

    axes, volumes:  for each state its nodes, and the length that each node stands for
    marginals:      for each state its density, of shape (times, nodes)
    negative_mass:  of the joint density, at each of `times`
    density:        the joint density, of shape (frame_times, *nodes)
    cost_to_go:     like `density`, or None. For a cost that is not linear in the law it is the
                    derivative in the law, shifted so that its mean is the cost still to pay.
    trajectories:   for each state that follows an ODE, and so has no axis, its value at each of `times`
    marginal_errors, density_error:  an estimate of the largest error on any node, at each of `times` and of
                    `frame_times`. A run of format 1 or 2 may have none
    targets:        for each target, its marginal densities at the last of `times`
    """

    axes: dict[str, Array]
    volumes: dict[str, Array]
    times: Array
    marginals: dict[str, Array]
    negative_mass: Array
    frame_times: Array
    density: Array
    cost_to_go: Array | None = None
    trajectories: dict[str, Array] = field(default_factory=dict)
    marginal_errors: dict[str, Array] = field(default_factory=dict)
    density_error: Array | None = None
    targets: dict[str, dict[str, Array]] = field(default_factory=dict)

    @property
    def error(self) -> float | None:
        """The largest error but early on, as a share of the peak then, or of the median peak if larger."""
        if self.density_error is None:
            return None
        tables = [(self.marginals[name], own, self.times) for name, own in self.marginal_errors.items()]
        worst = 0.0
        for table, errors, times in [*tables, (self.density, self.density_error, self.frame_times)]:
            peaks = table.reshape(len(table), -1).max(axis=1)
            shares = errors / np.maximum(peaks, max(np.median(peaks), np.finfo(float).tiny))
            worst = max(
                worst,
                float(np.nan_to_num(shares[times >= EARLY * times[-1]], nan=math.inf, posinf=math.inf).max()),
            )
        return worst

    @property
    def resolved(self) -> bool:
        """Whether the `error` is under 0.5%, and the negative mass stays under 1e-3 at all times."""
        return bool(self.negative_mass.max() < MOST_NEGATIVE_MASS and (self.error or 0) < INVISIBLE)

    def joint(self, *names: str) -> Array:
        """Return the density of some states, the others integrated out: shape (frame_times, *their nodes)."""
        density = self.density
        left = list(self.axes)
        for name in [name for name in left if name not in names]:
            density = np.tensordot(density, self.volumes[name], (1 + left.index(name), 0))
            left.remove(name)
        return density.transpose(0, *(1 + left.index(name) for name in names))

    def to_xarray(self) -> Any:
        """Return a labelled Dataset. A name that a state has taken gets a trailing underscore."""
        xarray = import_xarray()
        free = functools.partial(free_name, taken=self.axes)
        frames = (free("frame_t"), *self.axes)
        data = {"density": (frames, self.density), "negative_mass": (("t",), self.negative_mass)}
        data |= {} if self.cost_to_go is None else {"cost_to_go": (frames, self.cost_to_go)}
        data |= {f"marginal_{name}": (("t", name), values) for name, values in self.marginals.items()}
        data |= {f"marginal_error_{name}": (("t",), values) for name, values in self.marginal_errors.items()}
        data |= {} if self.density_error is None else {"density_error": (frames[:1], self.density_error)}
        data |= {f"trajectory_{name}": (("t",), values) for name, values in self.trajectories.items()}
        data |= {f"volume_{name}": ((name,), values) for name, values in self.volumes.items()}
        return xarray.Dataset(
            {free(name): variable for name, variable in data.items()},
            {"t": self.times, frames[0]: self.frame_times, **self.axes},
            {"resolved": int(self.resolved)},
        )

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(nodes)}" for name, nodes in self.axes.items())
        when = "stationary" if math.isinf(self.times[0]) else f"{len(self.times)} times"
        return f"Fields({axes}; {when}; {'resolved' if self.resolved else 'not resolved'})"
