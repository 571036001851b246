"""Follows the courses of a solve on one grid, a few looks at a time."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.courses import Followed, between_looks, followed
from fpsolver.core.panels import Panels
from fpsolver.core.probes import Gauge, Probe
from fpsolver.pde.analyses.meter import Meter
from fpsolver.pde.stepping.propagator import Propagator

# The masses of so many numbers are kept until they are read.
_KEPT_NUMBERS = 1e6
# A jump between two looks is placed to this share of the horizon, for no trial measures that error.
_UNSEEN = 1e-12


class CourseMeter:
    """`see` takes the masses at the nodes of each panel in turn."""

    def __init__(self, propagator: Propagator, meter: Meter, panels: Panels) -> None:
        self._propagator = propagator
        self._meter = meter
        self._panels = panels
        self._t = panels.inside.ravel()
        probes = {probe for course in propagator.system.readings.courses for probe in course.statistic.probes}
        self._values = {probe: np.zeros(len(self._t)) for probe in probes}
        self._doubts = {probe: np.zeros((len(self._t), meter.rows)) for probe in probes}
        self._kept: list[Array] = []
        self._read = 0

    def see(self, rows: Array) -> None:
        self._kept += list(rows)
        looks = slice(self._read, self._read + len(self._kept))
        if len(self._kept) * rows.shape[1] < _KEPT_NUMBERS and looks.stop < len(self._t):
            return
        masses = self._propagator.stepper.exits.on_nodes(np.array(self._kept))
        for probe, values in self._values.items():
            values[looks], self._doubts[probe][looks] = self._meter.at_looks(
                probe, masses, self._t[looks], len(rows)
            )
        self._kept, self._read = [], looks.stop

    def read(self, gauge: Gauge) -> list[tuple[Followed, Array]]:
        """Return each course of a gauge, with the doubts of its probes: the shape is (probes, rows)."""

        def measured(probe: Probe) -> Array:
            return np.append(self._meter.at_start(probe, self._values[probe][0]), self._values[probe][1:])

        def doubts(each: Followed) -> Array:
            inner = np.abs(np.nan_to_num(each.inner, posinf=0, neginf=0))
            probes = each.course.statistic.probes
            on_looks = np.zeros((len(self._t), self._meter.rows))
            for slopes, probe in zip(inner, probes, strict=True):
                on_looks += slopes[:, None] * self._doubts[probe]
            return np.abs(each.slopes) @ on_looks

        def whole(each: Followed) -> Followed:
            own = np.array([measured(probe) for probe in each.course.statistic.probes])
            return between_looks(each, gauge.probes, self._panels, inputs, own, _UNSEEN)

        inputs = self._propagator.system.inputs
        found = followed(gauge.probes, self._panels, inputs, measured)
        self._meter.met_infinity |= any(np.isposinf(measured(probe)).any() for probe in self._values)
        return [(whole(each), doubts(each)) for each in found]
