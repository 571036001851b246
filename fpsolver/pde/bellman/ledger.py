"""All that a cost or a constraint can depend on after one solve, and the prices for the next one."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.courses import Followed, followed
from fpsolver.core.panels import MIDPOINT, Panels
from fpsolver.core.probes import Mean, OfMasses, Pair, Probe, Rate, Total
from fpsolver.core.readings import When
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.responses import Responses
from fpsolver.pde.bellman.distances import LatticeTarget
from fpsolver.pde.bellman.lattice import Lattice
from fpsolver.pde.bellman.pairs import LatticePairs
from fpsolver.pde.bellman.question import Question


class Ledger(NamedTuple):
    """Linear measurements of the law, or a price for each. Bellman's equation minimises their product.

    means:      the final means of the question's `features`
    gains:      what each tally gains on each step, with the shape (steps, tallies)
    final:      the final masses, if a goal has a distance at the horizon
    occupancy:  the integral of the masses over each step, if a course has a distance: shape (steps, nodes)
    """

    means: Array
    gains: Array
    final: Array
    occupancy: Array

    @property
    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Array) -> "Ledger":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Ledger(*(part.reshape(own.shape) for part, own in zip(parts, self, strict=True)))


class Accounts:
    """Reads probes off the ledgers of one lattice, whose steps lie between some `edges`."""

    def __init__(self, question: Question, lattice: Lattice, edges: Array, budget: Budget) -> None:
        self.question = question
        self.lattice = lattice
        self.edges = edges
        self.on_lattice = functools.cache(functools.partial(LatticeTarget, lattice))
        self.pairs = functools.cache(functools.partial(LatticePairs, question, lattice, budget))
        self._panels = Panels(edges, MIDPOINT)
        self._lengths = np.diff(edges)
        self._tallies = question.system.tallies

    def plain_prices(self) -> Ledger:
        """Return those of the running cost alone."""
        question, size, steps = self.question, self.lattice.size, len(self._lengths)
        gains = np.zeros((steps, len(self._tallies)))
        gains[:, 0] = 1
        final = np.zeros(size * question.prices_final_masses)
        return Ledger(
            np.zeros(len(question.features)), gains, final, np.zeros((steps, size * question.needs_occupancy))
        )

    def courses(
        self, probes: Sequence[Probe], ledger: Ledger
    ) -> tuple[list[Followed], Callable[[Probe], Array]]:
        """Return the probes over time among some, and what gives the slopes of a distance on each step."""

        on_steps = functools.cache(functools.partial(self._on_steps, ledger))
        found = followed(probes, self._panels, self.question.system.inputs, lambda probe: on_steps(probe)[0])
        return found, lambda probe: on_steps(probe)[1]

    def _on_steps(self, ledger: Ledger, probe: Probe) -> tuple[Array, Array]:
        if isinstance(probe, Rate):
            return ledger.gains[:, self._tallies.index(probe.tally)] / self._lengths, np.empty(0)
        assert isinstance(probe, OfMasses)
        return self._at_times(probe, ledger.occupancy / self._lengths[:, None], self._panels.times.ravel())

    def stepped_over(self, ledger: Ledger) -> bool:
        """Tell whether the formula of a quantity over time has a needle between two steps."""
        question, t = self.question, self._panels.times.ravel()
        uniform = question.system.inputs.uniform
        probes = list(map(question.in_coordinates, question.layout.gauge(When.HORIZON).probes))
        for statistic in (each.course.statistic for each in self.courses(probes, ledger)[0]):
            moving = (*statistic.arguments, TIME, *uniform.symbols)
            if responses := Responses([statistic.formula], statistic.arguments, moving, {}):
                measured = [self._on_steps(ledger, probe)[0] for probe in statistic.probes]
                if responses.stepped_over(np.column_stack([*measured, t, uniform.columns(t)])):
                    return True
        return False

    def _at_times(self, probe: OfMasses, masses: Array, t: Array) -> tuple[Array, Array]:
        if isinstance(probe, Pair):
            return self.pairs(probe.kernel).mean(masses, t)
        return self.on_lattice(probe.target).distance(probe.kind, masses, t)

    def of_masses(self, probe: OfMasses, masses: Array, t: float) -> tuple[float, Array]:
        found, slopes = self._at_times(probe, masses[None], np.array([t]))
        return float(found[0]), slopes[0]

    def read(self, probes: Sequence[Probe], ledger: Ledger) -> "Balance":
        """Return some probes of the goals."""
        return Balance(self, probes, ledger)


class Balance:
    """The `values` of some probes on one ledger, and the `courses` behind those over time."""

    def __init__(self, accounts: Accounts, probes: Sequence[Probe], ledger: Ledger) -> None:
        self._accounts = accounts
        self._probes = probes
        self._ledger = ledger
        self._tallies = accounts.question.system.tallies
        self._slopes: dict[Probe, Array] = {}
        self.courses, self._on_steps = accounts.courses(probes, ledger)
        self.values = np.zeros(len(probes))
        for k, probe in enumerate(probes):
            if isinstance(probe, Mean):
                self.values[k] = ledger.means[accounts.question.features.index(probe.feature)]
            elif isinstance(probe, Total):
                self.values[k] = ledger.gains[:, self._tallies.index(probe.tally)].sum()
            elif isinstance(probe, OfMasses):
                self.values[k], self._slopes[probe] = accounts.of_masses(
                    probe, ledger.final, accounts.edges[-1]
                )
        for each in self.courses:
            self.values[each.places] = each.values

    def pullback(self, weights: Array, on_curves: Sequence[Array]) -> Ledger:
        """Return the slopes in the ledger of weights . probes, plus the weighted curve of each course."""
        slopes = self._ledger.like(np.zeros(self._ledger.flat.size))
        lengths = np.diff(self._accounts.edges)
        for probe, weight in zip(self._probes, weights, strict=True):
            if isinstance(probe, Mean):
                slopes.means[self._accounts.question.features.index(probe.feature)] += weight
            elif isinstance(probe, Total):
                slopes.gains[:, self._tallies.index(probe.tally)] += weight
            elif isinstance(probe, OfMasses):
                slopes.final[:] += weight * self._slopes[probe]
        for each, more in zip(self.courses, on_curves, strict=True):
            for probe, own in zip(each.course.statistic.probes, each.on_probes(weights, more), strict=True):
                if isinstance(probe, Rate):
                    slopes.gains[:, self._tallies.index(probe.tally)] += own / lengths
                elif own.any():
                    slopes.occupancy[:] += (own / lengths)[:, None] * self._on_steps(probe)
        return slopes
