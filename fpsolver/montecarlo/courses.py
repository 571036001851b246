"""Integrals and peaks of quantities of the law, on paths. The law is looked at on the ends of the steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import S

from fpsolver.arrays import Array
from fpsolver.core.courses import Followed, between_looks, direct_gradient, followed
from fpsolver.core.inputs import Inputs
from fpsolver.core.panels import TRAPEZOID, Panels
from fpsolver.core.probes import Accumulation, Mean, Pair, Peak, Probe, within
from fpsolver.core.system import System
from fpsolver.expressions.numeric import with_slopes
from fpsolver.montecarlo.pairs import pair_shares
from fpsolver.montecarlo.simulator import LENGTH, Simulator

# The largest of many noisy values lies above the truth by up to a few standard errors, so a peak's counts so
# many times.
_PEAK_SCATTER = 2.0
# A needle that lasts under this share of the horizon is too small for the errors of paths.
_UNSEEN = 1e-7


def follows(probes: Sequence[Probe]) -> bool:
    return any(isinstance(probe, Accumulation | Peak) for probe in probes)


class PathCourses:
    """The probes over time among some `probes`, on one mesh. Each step has a look at each of its ends.

    A *tape* has a block before each of some steps and after the last, of the shape (steps + 1, rows, paths).
    """

    def __init__(self, simulator: Simulator, probes: Sequence[Probe], mesh: Array) -> None:
        self._simulator = simulator
        self._probes = probes
        self._panels = Panels(np.append(0, mesh[:, LENGTH].cumsum()), TRAPEZOID)
        self._inner = within(probe for probe in probes if isinstance(probe, Accumulation | Peak))
        self._features = tuple(probe.feature if isinstance(probe, Mean) else S.Zero for probe in self._inner)

    def _looks(self, tape: Array, first: int) -> tuple[Array, Array, Array]:
        """Return the times, the states and the weights of the paths, each in the shape (steps, 2, paths)."""
        simulator = self._simulator
        ends = np.stack([tape[:-1], tape[1:]], axis=1)
        x = np.moveaxis(np.clip(ends[:, :, : simulator.count], *simulator.ranges.T[..., None]), 2, 0)
        return self._panels.inside[first : first + len(ends), :, None], x, ends[:, :, simulator.graph.weight]

    def on_paths(self, system: System, tape: Array, first: int = 0) -> Array:
        """Return what each path adds to each mean at each look: the shape is (means, looks, paths)."""
        t, x, weights = self._looks(tape, first)
        table = system.evaluate(self._features, t, x) * weights
        for row, probe in zip(table, self._inner, strict=True):
            if isinstance(probe, Pair):
                row[...] = pair_shares(system, probe.kernel, t, x, weights)
        return table.reshape(len(table), 2 * (len(tape) - 1), tape.shape[2])

    def read(self, means: Array, inputs: Inputs) -> list[Followed]:
        """Return the courses, from the `means` at all the looks."""
        return followed(self._probes, self._panels, inputs, lambda probe: means[self._inner.index(probe)])

    def unseen(self, each: Followed, means: Array, inputs: Inputs) -> Array:
        """Return how much of some probes lies in jumps and needles of their formula between the looks."""
        own = means[list(map(self._inner.index, each.course.statistic.probes))]
        return np.abs(
            between_looks(each, self._probes, self._panels, inputs, own, _UNSEEN).values - each.values
        )

    def _on_means(self, courses: Sequence[Followed], weights: Array) -> Array:
        table = np.zeros((len(self._inner), self._panels.times.size))
        for each in courses:
            table[list(map(self._inner.index, each.course.statistic.probes))] += each.on_probes(weights)
        return table

    def shares(self, on_paths: Array, inputs: Inputs, wanted: Array | None = None) -> Array:
        """Return how each path moves each probe, to first order, or each `wanted` sum of the probes."""
        means = on_paths.mean(axis=2)
        courses = self.read(means, inputs)
        if wanted is None:
            wanted = np.diag([_PEAK_SCATTER if isinstance(probe, Peak) else 1.0 for probe in self._probes])
        slopes = np.array([self._on_means(courses, weights).ravel() for weights in wanted])
        return slopes @ (on_paths - means[..., None]).reshape(-1, on_paths.shape[2])

    def pullback(
        self, system: System, tape: Array, courses: Sequence[Followed], weights: Array
    ) -> tuple[Array, Array]:
        """Return the derivative of weights . probes, times the number of paths, in a tape.

        Its derivative in the free inputs at each look comes second, with the shape (inputs, looks).
        """
        simulator, count, free = self._simulator, self._simulator.count, system.inputs.free.symbols
        on_means = self._on_means(courses, weights).reshape(len(self._features), len(tape) - 1, 2)
        t, x, alive = self._looks(tape, 0)
        table = system.evaluate(with_slopes(self._features, (*system.symbols, *free)), t, x)
        table = table.reshape(1 + count + len(free), len(self._features), *alive.shape)
        weighed = np.einsum("dfsep,fse->dsep", np.nan_to_num(table), on_means)
        sources = np.zeros_like(tape)
        for end, rows in enumerate((sources[:-1], sources[1:])):
            rows[:, :count] += np.moveaxis(weighed[1 : 1 + count, :, end] * alive[:, end], 0, 1)
            rows[:, simulator.graph.weight] += weighed[0, :, end]
        return sources, (weighed[1 + count :] * alive).sum(axis=3).reshape(len(free), -1)

    def gradient(self, inputs: Inputs, courses: Sequence[Followed], weights: Array, slopes: Any) -> Array:
        """Return the part of a gradient that no step carries, from the mean `pullback` in the inputs."""
        through_features = inputs.pullback(self._panels.inside.ravel(), slopes)
        return through_features + direct_gradient(courses, weights, self._panels, inputs)
