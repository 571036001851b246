"""One solve up to a horizon: the cost-to-go backward, and then the law forward under the same choices."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.core.probes import Gauge, Integrand, Mean, OfMasses, Peak, Probe, Rate, Total
from fpsolver.core.quadrature import gauss
from fpsolver.core.readings import COSTS, RUNNING, TERMINAL, TOTAL, When
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman import slots, sweeps
from fpsolver.pde.bellman.chain import Answer, Chain
from fpsolver.pde.bellman.ledger import Ledger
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
# Where p changes so many times faster than the cost does, hardly any of the law lives.
_FAR_OUT = 100.0


def frames_of(times: Array, nodes: int) -> Indices:
    """Return those of some times at which the law on so many nodes is kept."""
    return evenly(len(times) - 1, int(np.clip(_FRAME_NUMBERS / nodes, _FEWEST_FRAMES, _MOST_FRAMES)))


class Horizon:
    """A chain, with its steps between the times of its mesh. Its answers keep the times `shown`, if given."""

    def __init__(self, chain: Chain, shown: Array | None = None) -> None:
        self.chain = chain
        self.times = times = chain.mesh.times
        steps = len(times) - 1
        lengths = np.diff(times)[::-1]
        self._stages = stages = chain.stages(2 * steps)
        stages[::2, slots.STAGE_TIME] = times[:0:-1] - _GAMMA * lengths
        stages[1::2, slots.STAGE_TIME] = times[-2::-1] + _INSIDE * lengths
        stages[:, slots.SPAN] = np.outer(lengths, [_GAMMA, 1 - _GAMMA]).ravel()
        stages[1::2, slots.LEAD] = (1 - 2 * _GAMMA) / _GAMMA
        # A stage whose order changes from node to node leaves ripples in the law, which a distance would see.
        seen = chain.question.prices_masses or chain.question.system.readings.courses
        stages[:, slots.SLACK] = math.inf if seen else chain.size / times[-1]
        # So would an average. But far out, a steep cost would overshoot into a pit that draws the law.
        stages[:, slots.SLACK] *= _FAR_OUT if chain.system.coupling else 1
        # At the horizon and at a switch, p may jump to a price. No line is drawn through that.
        switches = self._nearest(np.append(chain.question.posed.switching_times, times[-1]))
        stages[self._stage_at(switches[switches > 0] - 1), slots.LEAD] = 0
        stages[:, slots.BEFORE] = np.roll(stages[:, slots.SPAN], 1)

        self._asked = self._nearest(chain.question.layout.times[When.ASKED])
        framed = frames_of(times, chain.lattice.size) if shown is None else self._nearest(shown)
        self._framed = np.union1d(framed, self._asked)
        chain.budget.hold(2.0 * len(self._framed) * chain.lattice.size)
        self._frame_of = np.full(2 * steps, -1)
        self._frame_of[self._stage_at(self._framed[:-1])] = np.arange(len(self._framed) - 1)
        self._features = chain.lattice.features(chain.question.features, times[-1])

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

    def on_steps(self, table: Array) -> Array:
        """Return the mean over each step, in the order of time, of a table with a row for each stage."""
        return ((1 - _GAMMA) * table[::2] + _GAMMA * table[1::2])[::-1]

    def solve(self, prices: Ledger, averages: Array | None = None) -> Answer:
        """Return the answer under the choices that are best at some prices.

        A coupling needs its `averages`, with the shape (steps, averages, nodes).
        """
        chain, question, layout = self.chain, self.chain.question, self.chain.question.layout
        self._stages[:, slots.STAGE_COLUMNS :] = np.repeat(prices.gains[::-1, question.priced], 2, axis=0)
        choices = chain.first_choices(self._stages[:, slots.STAGE_TIME])
        if averages is not None:
            choices[:, chain.hamiltonian.averages] = np.repeat(averages[::-1], 2, axis=0)
        final = prices.means @ self._features + (prices.final if prices.final.size else 0)
        costs_to_go = self._backward(choices, final, np.ascontiguousarray(prices.occupancy))
        stakes = 1 + np.abs(costs_to_go).max(axis=0) / chain.size
        occupancy = np.zeros(prices.occupancy.shape)
        laws, visits, gains = self._forward(choices, self._stages, stakes, occupancy)
        unsettled = np.zeros(layout.size)
        paid = final @ laws[-1] + gains[:, 0].sum() + (prices.occupancy * occupancy).sum()
        unsettled[COSTS] = abs(costs_to_go[0] @ chain.lattice.start - paid)
        if chain.system.discount:
            discounted = gains[:, 0]
            undiscounted = self._stages * (np.arange(self._stages.shape[1]) != slots.DISCOUNT)
            laws, more, gains = self._forward(choices, undiscounted, stakes, occupancy)
            visits = visits / visits.sum() + more / more.sum()
            gains[:, 0] = discounted
        ledger = Ledger(
            self._features @ laws[-1],
            chain.unpriced(gains, prices) + self._efforts,
            laws[-1, : len(prices.final)],
            occupancy,
        )
        readings = self._readings(choices, laws, ledger)
        readings[TERMINAL] *= math.exp(-chain.system.discount * self.times[-1])
        readings[TOTAL] = readings[TERMINAL] + readings[RUNNING]
        return Answer(
            chain.mesh,
            chain.lattice,
            readings,
            unsettled,
            self.times[self._framed],
            laws,
            costs_to_go + self._left_to_pay(readings[TERMINAL], final @ laws[-1])[:, None],
            visits,
            self._stages[:, slots.STAGE_TIME],
            choices,
            ledger,
            float(laws[-1].sum()) + chain.lost(gains.sum(axis=0)) - 1,
        )

    def _backward(self, choices: Array, final: Array, sources: Array) -> Array:
        chain = self.chain
        frames = np.tile(final, (len(self._framed), 1))
        vectors = np.tile(final, (4, 1))
        rows = np.arange(choices.shape[1])
        carried = np.setdiff1d(
            rows[slots.STOPPED :], rows if chain.question.policy else rows[chain.hamiltonian.averages]
        )
        for first, stop in self._chunks():
            with chain.running():
                sweeps.backward(
                    chain.machine,
                    self._stages,
                    choices,
                    sources,
                    first,
                    stop,
                    carried,
                    vectors,
                    chain.tolerance,
                    self._frame_of,
                    frames,
                )
        return frames

    def _forward(
        self, choices: Array, stages: Array, stakes: Array, occupancy: Array
    ) -> tuple[Array, Array, Array]:
        """Return the framed laws, the visits, and the tallies' gains on each step. Fill the `occupancy`.

        An error in the mass on a node counts by its `stakes`.
        """
        chain = self.chain
        frames = np.zeros((len(self._framed), chain.lattice.size))
        vectors = np.zeros((4, chain.lattice.size))
        vectors[0] = chain.lattice.start
        vectors[3] = stakes
        gains = np.zeros((len(stages), len(chain.tally_rates)))
        fall = max(_FORWARD_SHARE * chain.tolerance, _ROUND_OFF)
        for first, stop in reversed(list(self._chunks())):
            with chain.running():
                sweeps.forward(
                    chain.machine,
                    stages,
                    choices,
                    first,
                    stop,
                    vectors,
                    fall,
                    self._frame_of,
                    frames,
                    gains,
                    occupancy,
                )
        frames[-1] = vectors[0]
        return frames, vectors[2], (gains[::2] + gains[1::2])[::-1]

    @cached_property
    def _efforts(self) -> Array:
        """What each tally gains on each step, by its part that is paid in full."""
        system = self.chain.system
        gains = np.zeros((len(self.times) - 1, len(system.tallies)))
        for j, each in enumerate(system.tallies):
            if isinstance(each, Integrand) and each.effort != 0:
                t, weights = gauss(self.times[:-1], self.times[1:], _GAUSS_POINTS)
                rates = values([each.effort], [TIME], t)[0] * np.exp(-system.discount * each.priced * t)
                gains[:, j] = (rates * weights).sum(axis=1)
        return gains

    def _left_to_pay(self, terminal: float, priced: float) -> Array:
        """Return what p lacks at each frame for its mean to be the cost still to pay, as valued then.

        The `terminal` cost is discounted, and what p has `priced` it at is not.
        """
        discount, times = self.chain.system.discount, self.times[self._framed]
        paid = np.append(0, self._efforts[:, 0].cumsum())[self._framed]
        constant = terminal - priced * math.exp(-discount * times[-1])
        return np.nan_to_num((paid[-1] - paid + np.nan_to_num(constant, posinf=0)) * np.exp(discount * times))

    def _readings(self, choices: Array, laws: Array, ledger: Ledger) -> Array:
        accounts, totals = self.chain.accounts, np.pad(ledger.gains.cumsum(axis=0), ((1, 0), (0, 0)))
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
            if isinstance(probe, OfMasses):
                return accounts.of_masses(probe, masses, self.times[node])[0]
            return float(totals[node, tallies.index(probe.tally)]) if isinstance(probe, Total) else 0.0

        def read(gauge: Gauge, node: int) -> Array:
            probes = list(map(own, gauge.probes))
            found = np.array([measured(probe, node) for probe in probes])
            for each in accounts.courses(probes, ledger)[0]:
                found[each.places] = each.values
                # A curve has the means over the steps, and its peak may be at the very start.
                first, second = (self.times[1:3] + self.times[:2]) / 2
                start = each.curve[0] - (each.curve[1] - each.curve[0]) * first / (second - first)
                for k in (k for k in each.places if isinstance(probes[k], Peak)):
                    found[k] = np.fmax(found[k], start)
            return gauge.values(found)

        readings[layout.table(When.HORIZON)[:, 0]] = read(layout.gauge(When.HORIZON), len(self.times) - 1)
        for reading in (each for each in layout.readings if each.arrival):
            missed = accounts.on_lattice(reading.goal).missed(laws[-1], self.times[-1])
            readings[layout.places[reading]] = math.sqrt(missed)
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
