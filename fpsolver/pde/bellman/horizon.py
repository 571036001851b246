"""One solve up to a horizon: the cost-to-go backward, and then the law forward under the same choices."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.core.probes import Gauge, Integrand, Mean, Probe, Rate
from fpsolver.core.quadrature import gauss
from fpsolver.core.readings import COSTS, RUNNING, TERMINAL, TOTAL, When
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman import slots, sweeps
from fpsolver.pde.bellman.chain import Answer, Chain
from fpsolver.pde.bellman.machine import assemble

# Each step has the two stages of Alexander's L-stable method (1977), which is of second order.
_GAMMA = 1 - math.sqrt(0.5)
# The second stage lies this share of a step inside it, so that it sees a coefficient before its jump.
_INSIDE = 1e-9
# The law and the cost-to-go are kept at so many times, unless they would take more than so many numbers.
_FEWEST_FRAMES, _MOST_FRAMES, _FRAME_NUMBERS = 9, 121, 2e6
# A kernel returns after about this much work, a tenth of a second, to look at the clock.
_WORK_AT_ONCE = 1e8
# An error in the masses is of first order in the cost, so their solves go this much further than those of p.
_FORWARD_SHARE, _ROUND_OFF = 1e-3, 1e-14
_GAUSS_POINTS = 4


class Horizon:
    """A chain, with its steps between the times of its mesh."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.times = times = chain.mesh.times
        steps = len(times) - 1
        lengths = np.diff(times)[::-1]
        self._stages = stages = chain.stages(2 * steps)
        stages[::2, slots.STAGE_TIME] = times[:0:-1] - _GAMMA * lengths
        stages[1::2, slots.STAGE_TIME] = times[-2::-1] + _INSIDE * lengths
        stages[:, slots.SPAN] = np.outer(lengths, [_GAMMA, 1 - _GAMMA]).ravel()
        stages[1::2, slots.LEAD] = (1 - 2 * _GAMMA) / _GAMMA
        stages[:, slots.SLACK] = chain.size / times[-1]
        # At the horizon and at a switch, p may jump to a price. No line is drawn through that.
        switches = self._nearest(np.append(chain.question.posed.switching_times, times[-1]))
        stages[self._stage_at(switches[switches > 0] - 1), slots.LEAD] = 0
        stages[:, slots.BEFORE] = np.roll(stages[:, slots.SPAN], 1)

        self._asked = self._nearest(chain.question.layout.times[When.ASKED])
        count = int(np.clip(_FRAME_NUMBERS / chain.lattice.size, _FEWEST_FRAMES, _MOST_FRAMES))
        self._framed = np.union1d(evenly(steps, count), self._asked)
        chain.budget.hold(2.0 * len(self._framed) * chain.lattice.size)
        self._frame_of = np.full(2 * steps, -1)
        self._frame_of[self._stage_at(self._framed[:-1])] = np.arange(len(self._framed) - 1)
        self._terminal = chain.system.readings.terminal
        self.features = chain.lattice.features(self._terminal.features, times[-1])

    def _nearest(self, times: Array) -> Indices:
        return np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)

    def _stage_at(self, node: Indices) -> Indices:
        """Return the stage that ends at a node of time, or for the horizon the one next to it."""
        return np.maximum(2 * (len(self.times) - 1 - node) - 1, 0)

    def _chunks(self) -> Iterator[tuple[int, int]]:
        count = len(self._stages)
        return itertools.pairwise(
            [*range(0, count, math.ceil(_WORK_AT_ONCE / self.chain.iteration_work)), count]
        )

    def solve(self, weights: Array) -> Answer:
        """Return the answer under the choices that are best for a terminal cost of weights . features."""
        chain, layout = self.chain, self.chain.question.layout
        choices = chain.first_choices(self._stages[:, slots.STAGE_TIME])
        costs_to_go = self._backward(choices, final := weights @ self.features)
        stakes = 1 + np.abs(costs_to_go).max(axis=0) / chain.size
        laws, visits, totals = self._forward(choices, self._stages, stakes)
        unsettled = np.zeros(layout.size)
        unsettled[COSTS] = abs(costs_to_go[0] @ chain.lattice.start - final @ laws[-1] - totals[-1, 0])
        if chain.system.discount:
            paid = totals[:, 0]
            undiscounted = self._stages * (np.arange(slots.STAGE_COLUMNS) != slots.DISCOUNT)
            laws, more, totals = self._forward(choices, undiscounted, stakes)
            visits = visits / visits.sum() + more / more.sum()
            totals[:, 0] = paid
        totals[:, :-1] += self._efforts()
        moments = self.features @ laws[-1]
        readings = self._readings(choices, laws, totals)
        readings[TERMINAL] *= math.exp(-chain.system.discount * self.times[-1])
        readings[TOTAL] = readings[TERMINAL] + readings[RUNNING]
        return Answer(
            chain.mesh,
            chain.lattice,
            readings,
            unsettled,
            self.times[self._framed],
            laws,
            costs_to_go + self._left_to_pay(weights, moments)[:, None],
            visits,
            self._stages[:, slots.STAGE_TIME],
            choices,
            moments,
            float(laws[-1].sum()) + chain.lost(totals[-1]) - 1,
        )

    def _backward(self, choices: Array, final: Array) -> Array:
        chain = self.chain
        frames = np.tile(final, (len(self._framed), 1))
        vectors = np.tile(final, (4, 1))
        carried = chain.question.policy is None
        for first, stop in self._chunks():
            with chain.running():
                sweeps.backward(
                    chain.machine,
                    self._stages,
                    choices,
                    first,
                    stop,
                    carried,
                    vectors,
                    chain.tolerance,
                    self._frame_of,
                    frames,
                )
        return frames

    def _forward(self, choices: Array, stages: Array, stakes: Array) -> tuple[Array, Array, Array]:
        """Return the framed laws, the visits, and the totals of the tallies at each node of time.

        An error in the mass on a node counts by its `stakes`.
        """
        chain = self.chain
        frames = np.zeros((len(self._framed), chain.lattice.size))
        vectors = np.zeros((4, chain.lattice.size))
        vectors[0] = chain.lattice.start
        vectors[3] = stakes
        gains = np.zeros((len(stages) + 1, len(chain.tally_rates)))
        fall = max(_FORWARD_SHARE * chain.tolerance, _ROUND_OFF)
        for first, stop in reversed(list(self._chunks())):
            with chain.running():
                sweeps.forward(
                    chain.machine, stages, choices, first, stop, vectors, fall, self._frame_of, frames, gains
                )
        frames[-1] = vectors[0]
        return frames, vectors[2], gains[::-1].cumsum(axis=0)[::2]

    def _efforts(self) -> Array:
        """Return what each tally has come to at each node of time, by its part that is paid in full."""
        system = self.chain.system
        totals = np.zeros((len(self.times), len(system.tallies)))
        for j, each in enumerate(system.tallies):
            if isinstance(each, Integrand) and each.effort != 0:
                t, weights = gauss(self.times[:-1], self.times[1:], _GAUSS_POINTS)
                rates = values([each.effort], [TIME], t)[0] * np.exp(-system.discount * each.priced * t)
                totals[1:, j] = (rates * weights).sum(axis=1).cumsum()
        return totals

    def _left_to_pay(self, weights: Array, moments: Array) -> Array:
        """Return what p lacks at each frame for its mean to be the cost still to pay, as valued then."""
        discount, times = self.chain.system.discount, self.times[self._framed]
        paid = self._efforts()[self._framed, 0]
        constant = self._terminal.value(moments) - weights @ moments
        return np.nan_to_num((paid[-1] - paid) * np.exp(discount * times)) + constant * np.exp(
            discount * (times - times[-1])
        )

    def _readings(self, choices: Array, laws: Array, totals: Array) -> Array:
        layout, tallies = self.chain.question.layout, self.chain.system.tallies
        # The layout's own probes are in the states, and the system's in the coordinates of the lattice.
        readings = np.zeros(layout.size)
        own = self.chain.question.in_coordinates

        def measured(probe: Probe, node: int) -> float:
            masses = laws[np.searchsorted(self._framed, node)]
            if isinstance(probe, Mean):
                return float(self.chain.lattice.features([probe.feature], self.times[node])[0] @ masses)
            if isinstance(probe, Rate):
                assert isinstance(probe.tally, Exit)
                stage = int(self._stage_at(np.array(node)))
                with self.chain.running():
                    assemble(self.chain.machine, self._stages[stage], choices[stage])
                return self.chain.flux(masses, self.chain.lattice.walls[probe.tally]) * (node > 0)
            return float(totals[node, tallies.index(probe.tally)])

        def read(gauge: Gauge, node: int) -> Array:
            return gauge.values(np.array([measured(own(probe), node) for probe in gauge.probes]))

        readings[layout.table(When.HORIZON)[:, 0]] = read(layout.gauge(When.HORIZON), len(self.times) - 1)
        for places, t, node in zip(
            layout.table(When.ASKED).T, layout.times[When.ASKED], self._asked, strict=True
        ):
            readings[places] = read(layout.gauge(When.ASKED, t), node)
        if (places := layout.table(When.THROUGHOUT)).size:
            gauge = layout.gauge(When.THROUGHOUT)
            columns = (totals[:, tallies.index(own(probe).tally)] for probe in gauge.probes)
            readings[places] = gauge.values(
                np.array([np.interp(layout.times[When.THROUGHOUT], self.times, c) for c in columns])
            )
        return readings
