"""One solve without a horizon: Howard's policy iteration, with no time steps.

Each iteration solves (damping - L) change = H(p). The damping makes that a step in time, which grows
to infinity. It keeps a first policy that never leaves, or never settles, from giving a singular system.
"""

import math
from collections.abc import Callable

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.probes import Integrand, Mean, OfMasses, Rate, Total
from fpsolver.core.readings import COSTS, When
from fpsolver.pde.bellman import linear, slots
from fpsolver.pde.bellman.chain import Answer, Chain
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.machine import assemble, improve
from fpsolver.pde.bellman.question import Span
from fpsolver.pde.bellman.switches import blend

# The damping starts at the first share of the median rate, and falls by a factor in each iteration. Under the
# last share it no longer holds an iteration back, and ends.
_FIRST_DAMPING, _DAMPING_FALL, _IDLE_DAMPING = 1e-2, 4.0, 1e-7
# What remains is round-off of each node's own rate, which counts as at least this share of the median.
_LEAST_DAMPING, _STILL = 1e-14, 1e-6
# There are so many iterations at most, and one more for each node that the edge of a region may cross.
_MOST_ITERATIONS, _MOST_NODES_CROSSED = 60, 500
# The law takes so many solves. If the last still adds this share of what the first did, the total diverges.
_LAW_SOLVES, _DIVERGING = 4, 0.1
# Up to so many states a factorisation is sparse. It fills so many numbers for each node and doubling.
_DIRECT_STATES, _FILL = 2, 12
# Each of those takes about this work.
_FILL_WORK = 100
# In more states, a solve iterates until its residual has fallen to this share. Newton's method
# mends what the first leaves, and the law needs the second.
_NEWTON_FALL, _LAW_FALL = 1e-6, 1e-9

# Solves the damped system for a right side, or its transpose.
Solver = Callable[[Array, bool], Array]


class Timeless:
    """Its ledger has one step, whose gains are the rates of the long run or the totals over all time."""

    def __init__(self, chain: Chain, prices: Ledger) -> None:
        self.chain = chain
        self._prices = prices
        self._source = prices.occupancy[0] if prices.occupancy.size else np.zeros(chain.lattice.size)
        self._mean = chain.question.span is Span.LONG_RUN_MEAN
        self._stage = chain.stages(1)[0]
        self._stage[[slots.SPAN, slots.BEFORE, slots.SLACK]] = 1
        self._stage[slots.STAGE_COLUMNS :] = prices.gains[0, chain.question.priced]
        self._choices = chain.first_choices(np.zeros(1))
        self._law = chain.lattice.start
        self._p = np.zeros(chain.lattice.size)
        self._rate = self._pace = 0.0
        self._fall = _NEWTON_FALL

    def solve(self, coarser: Answer | None) -> Answer:
        """Return the answer. The iteration starts from a `coarser` one on the same box, if there is one."""
        lattice = self.chain.lattice
        smoothness = self._choices[0, -len(lattice.axes) :]
        wanted = smoothness.copy()
        if coarser:
            self._p, self._law = lattice.resampled(
                coarser.lattice, np.array([coarser.costs_to_go[0], coarser.laws[0]])
            )
        else:
            smoothness[:] = 0
        self._iterate(0 if coarser else _FIRST_DAMPING)
        # The higher order goes by the smoothness of the solution, and not by that of the way to it.
        smoothness[:] = wanted
        self._iterate(0)
        with self.chain.running():
            blend(self.chain.machine, self._stage, self._choices[0], self._p)
            assemble(self.chain.machine, self._stage, self._choices[0])
        self._fall = _LAW_FALL
        return self._answer(*self._damped(0))

    def _iterate(self, share: float) -> None:
        chain, p = self.chain, self._p
        residual = np.zeros_like(p)
        last: Array = np.zeros_like(p)
        stopped = self._choices[0, slots.STOPPED]
        for _ in range(_MOST_ITERATIONS + min(max(chain.lattice.shape), _MOST_NODES_CROSSED)):
            was_stopped = stopped.copy()
            with chain.running():
                improve(chain.machine, self._stage, self._choices[0], p, residual)
            solver, damping = self._damped(share)
            change = solver(residual + self._source - self._rate, False)
            if self._mean:
                # The mean is the rate at which the anchor's p stays as it is.
                anchor = self._law.argmax()
                times = solver(np.ones_like(p), False)
                self._rate += (rise := change[anchor] / times[anchor])
                change -= rise * times
                p -= p[anchor]
                self._law = self._carried(solver, damping)
            p += change
            # Where the total is infinite, p rises by the same amount each time.
            allowed = chain.tolerance * np.abs(p) + chain.negligible
            settled = ~(np.minimum(np.abs(change), np.abs(change - last)) > allowed)
            if not share and settled.all() and (was_stopped == stopped).all():
                break
            last = change
            share = share / _DAMPING_FALL if share > _IDLE_DAMPING else 0

    def _carried(self, solver: Solver, damping: Array) -> Array:
        law = solver(damping * self._law, True)
        return law / law.sum()

    def _damped(self, share: float) -> tuple[Solver, Array]:
        """Return what solves with the assembled rates, and the damping that it has."""
        chain, matrix = self.chain, self.chain.matrix
        rates = matrix.rates[: chain.jumps + 1]
        own = np.abs(rates[:-1]).sum(axis=0)
        self._pace = self._pace or (float(np.median(own[own > 0])) if own.any() else 1.0)
        damping = share * self._pace + _LEAST_DAMPING * (own + _STILL * self._pace)
        if self._mean:
            # Mass that reaches the anchor is taken out, and is put back by the next solve.
            damping[self._law.argmax()] += own[self._law.argmax()] + _STILL * self._pace
        matrix.diagonal[:] = rates.sum(axis=0) + damping
        if len(chain.lattice.axes) <= _DIRECT_STATES and not matrix.exact:
            return _direct(chain), damping
        linear.factorise(matrix)

        def solver(right: Array, transposed: bool) -> Array:
            x = right.copy()
            weights = (
                np.ones_like(x) if transposed else 1 / (chain.tolerance * np.abs(self._p) + chain.negligible)
            )
            with chain.running():
                chain.machine.counts[slots.ITERATIONS] += linear.solve(
                    matrix, x, weights, self._fall, transposed
                )
            return x

        return solver, damping

    def _answer(self, solver: Solver, damping: Array) -> Answer:
        chain, lattice = self.chain, self.chain.lattice
        laws = [self._law if self._mean else solver(lattice.start, True)]
        for _ in range(_LAW_SOLVES):
            self._law = (
                self._carried(solver, damping) if self._mean else laws[0] + solver(damping * laws[-1], True)
            )
            laws.append(self._law)
        first, *_, before, readings = map(self._readings, laws)
        unsettled = np.abs(readings - before)
        totals = chain.tally_rates @ self._law
        unsettled[COSTS] += abs(
            totals[0] + self._source @ self._law - (self._rate if self._mean else self._p @ lattice.start)
        )
        discounted = chain.system.discount * self._law.sum()
        defect = 0.0 if self._mean else chain.lost(totals) + discounted + damping @ (laws[-1] - laws[-2]) - 1
        law = self._law / self._law.sum()
        return Answer(
            chain.mesh,
            lattice,
            readings,
            unsettled,
            np.array([math.inf]),
            law[None],
            self._p[None],
            np.abs(law),
            np.zeros(1),
            self._choices,
            self._ledger(self._law),
            float(defect),
            diverges=not self._mean
            and abs(readings[0] - before[0]) > _DIVERGING * abs(first[0]) + chain.negligible,
        )

    def _ledger(self, law: Array) -> Ledger:
        chain, system = self.chain, self.chain.system
        gains = chain.unpriced((chain.tally_rates @ law)[None], self._prices)
        for j, each in enumerate(system.tallies):
            if isinstance(each, Integrand) and each.effort != 0:
                gains[0, j] += float(each.effort) / (1 if self._mean else system.discount)
        return self._prices._replace(gains=gains, occupancy=law[None, : self._prices.occupancy.size])

    def _readings(self, law: Array) -> Array:
        """Return the readings of the long-run law, or of the masses summed over all time."""
        chain, ledger = self.chain, self._ledger(law)
        gauge = chain.question.layout.gauge(When.HORIZON)
        probes = list(map(chain.question.in_coordinates, gauge.probes))
        measured = np.zeros(len(probes))
        for k, probe in enumerate(probes):
            if isinstance(probe, Mean):
                measured[k] = chain.lattice.features([probe.feature], 0.0)[0] @ law
            elif isinstance(probe, Total | Rate):
                measured[k] = ledger.gains[0, chain.system.tallies.index(probe.tally)]
            elif isinstance(probe, OfMasses):
                measured[k] = chain.accounts.of_masses(probe, law, 0.0)[0]
        for each in chain.accounts.courses(probes, ledger)[0]:
            measured[each.places] = each.values
        return gauge.values(measured)


def _direct(chain: Chain) -> Solver:
    """Factorise the damped matrix in full. Its rows are scaled first, for those on a wall are huge."""
    import scipy.sparse.linalg  # it is slow to import, and one state rarely needs it

    matrix, size = chain.matrix, chain.lattice.size
    filled = _FILL * size * math.log2(size)
    work = _FILL_WORK * filled
    chain.budget.hold(1.5 * filled)
    chain.budget.require_time_for(work)
    chain.budget.spend(work)
    nodes = np.arange(size)
    links = matrix.links
    rows = np.concatenate(
        [nodes, np.tile(nodes, chain.jumps), np.repeat(nodes[: len(links.starts) - 1], np.diff(links.starts))]
    )
    columns = np.concatenate([nodes, matrix.neighbours.ravel(), links.targets])
    entries = np.concatenate([matrix.diagonal, -matrix.rates[: chain.jumps].ravel(), -links.rates])
    scales = 1 / matrix.diagonal
    entries = entries * scales[rows]
    if not np.isfinite(entries).all():
        return lambda right, _: right * math.nan
    used = entries != 0
    sparse = scipy.sparse.csc_array((entries[used], (rows[used], columns[used])), shape=(size, size))
    factors = scipy.sparse.linalg.splu(sparse, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda right, transposed: (
        scales * factors.solve(right, "T") if transposed else factors.solve(scales * right)
    )
