"""Panels of time, on each of which a curve is the polynomial through its values at a few nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.core.probes import Accumulation, Peak

# Lobatto's five nodes. They include the ends, so that a layer after a jump shows however thin it is.
LOBATTO = 0.5 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) / 2
TRAPEZOID, MIDPOINT = np.array([0.0, 1.0]), np.array([0.5])
# What may jump at an end of a panel is read this share of it inside.
_INSIDE = 1e-10
# Within this share of the horizon, a grid may give a point start a negative variance, which has no root.
_SHARP = 1e-3
# The top of a polynomial is the best of so many places, after so many of Newton's steps.
_SCAN, _NEWTON_STEPS = np.linspace(0, 1, 17), 3


@dataclass(frozen=True, eq=False)
class Panels:
    """A *curve* has the shape (panels, nodes). It may jump between two panels."""

    edges: Array
    nodes: Array = field(default_factory=lambda: LOBATTO)

    @cached_property
    def times(self) -> Array:
        return self.edges[:-1, None] + np.outer(np.diff(self.edges), self.nodes)

    @cached_property
    def inside(self) -> Array:
        """The `times`, each just inside its own panel."""
        lengths = np.diff(self.edges)
        clear = np.minimum(_INSIDE * lengths + 8 * np.spacing(self.edges[1:]), lengths / 8)
        return np.clip(self.times, (self.edges[:-1] + clear)[:, None], (self.edges[1:] - clear)[:, None])

    @cached_property
    def _to_powers(self) -> Array:
        return np.linalg.inv(np.vander(self.nodes, increasing=True))

    @cached_property
    def weights(self) -> Array:
        return np.outer(np.diff(self.edges), 1 / np.arange(1, len(self.nodes) + 1) @ self._to_powers)

    def _basis(self, shares: Array) -> Array:
        return shares[..., None] ** np.arange(len(self.nodes)) @ self._to_powers

    def holding(self, t: Array) -> Indices:
        """Return the panel of each time. One on an edge belongs to the earlier panel."""
        return np.clip(np.searchsorted(self.edges, t) - 1, 0, len(self.edges) - 2)

    def interpolation(self, panel: Indices, t: Array) -> Array:
        """Return the weights of the nodes of some panels in the values at some times."""
        return self._basis(np.clip((t - self.edges[panel]) / np.diff(self.edges)[panel], 0, 1))

    def _tops(self, curve: Array) -> Array:
        """Return the weights of each panel's nodes in its largest value."""
        powers, degrees = curve @ self._to_powers.T, np.arange(len(self.nodes))
        shares = _SCAN[(powers @ _SCAN ** degrees[:, None]).argmax(axis=1)]
        slopes = powers[:, 1:] * degrees[1:]
        bends = slopes[:, 1:] * degrees[1:-1]
        for _ in range(_NEWTON_STEPS * (len(self.nodes) > 2)):
            at = np.vander(shares, len(degrees) - 1, increasing=True)
            slope, bend = (slopes * at).sum(axis=1), (bends * at[:, :-1]).sum(axis=1)
            step = np.divide(slope, -bend, out=np.zeros(len(curve)), where=bend < 0)
            shares = np.clip(shares + np.clip(step, -_SCAN[1], _SCAN[1]), 0, 1)
        return self._basis(shares)

    def read(self, probes: Sequence[Accumulation | Peak], curve: Array) -> tuple[Array, Array]:
        """Return some probes of one curve, and their derivatives in it: shape (probes, panels, nodes)."""
        slopes = np.zeros((len(probes), *curve.shape))
        peaks = [k for k, probe in enumerate(probes) if isinstance(probe, Peak)]
        slopes[[k for k, probe in enumerate(probes) if isinstance(probe, Accumulation)]] = self.weights
        # A start at a point may have no value, where an integral from it has one.
        first, curve = curve[0, 0], curve.copy()
        curve[0, 0] = first if np.isfinite(first) else curve.flat[min(1, curve.size - 1)]
        if (lost := np.isnan(curve) & (self.times < _SHARP * self.edges[-1])).any() and not lost.all():
            curve[lost] = np.interp(self.times[lost], self.times[~lost], curve[~lost])
        if not np.isfinite(curve).all():
            read = np.full(len(probes), (self.weights * curve).sum())
            read[peaks] = curve.max()
            return read, slopes
        if peaks:
            slopes[peaks] = self._peak_slopes([probe for probe in probes if isinstance(probe, Peak)], curve)
        read = slopes.reshape(len(probes), -1) @ curve.ravel()
        read[peaks] = np.inf if first == np.inf else read[peaks]
        return read, slopes

    def _peak_slopes(self, peaks: Sequence[Peak], curve: Array) -> Array:
        windows = np.array([peak.window for peak in peaks])
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        first = np.minimum(np.searchsorted(middles, windows[:, 0]), len(middles) - 1)
        last = np.maximum(np.searchsorted(middles, windows[:, 1]) - 1, first)
        within = (first[:, None] <= np.arange(len(middles))) & (np.arange(len(middles)) <= last[:, None])
        tops = self._tops(curve)
        highest = np.where(within, (tops * curve).sum(axis=1), -np.inf).argmax(axis=1)
        slopes = np.zeros((len(peaks), *curve.shape))
        slopes[np.arange(len(peaks)), highest] = tops[highest]

        marked = np.array([k for k, peak in enumerate(peaks) if peak.mark is not None], int)
        marks = np.array([peaks[k].mark for k in marked], float)
        panel = np.clip(self.holding(marks), first[marked], last[marked])
        weights = self.interpolation(panel, marks)
        rivals = (windows[marked, None] == windows[marked]).all(axis=2)
        if len(marked):
            leader = np.where(rivals, (weights * curve[panel]).sum(axis=1), -np.inf).argmax(axis=1)
            slopes[marked, panel] += weights
            slopes[marked, panel[leader]] -= weights[leader]
        return slopes
