"""Bellman's equation for a population that reads its own law.

Under given averages it is the usual one, and the law that it leads to has averages of its own. A member takes
them as given. A planner also charges each member for what it does to the others: the derivative of the
Hamiltonian in each average, times the member's share in that. Both are found as one fixed point.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.policy import Policy
from fpsolver.core.secants import Secants
from fpsolver.expressions.functions import TIME, Rough
from fpsolver.expressions.numeric import values
from fpsolver.pde.bellman.chain import Answer, Chain
from fpsolver.pde.bellman.felt import Felt, Remembered
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.horizon import Horizon
from fpsolver.pde.bellman.lattice import AT_ONCE
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.pairs import cell_points
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.question import Question

# The iteration leaves this share of the tolerance, since one that settles the prices may lie around it.
_SETTLED = 0.02
_MOST_SOLVES, _SECANTS = 120, 40
# It goes back to its best guess, with half the step, once the residual is so many times that one's.
_ASTRAY = 10.0
# It ends after so many solves that have not lowered the residual.
_PATIENCE = 16
# A residual of this size is no fixed point at all.
_FAILED = 0.03
# What has been learnt is kept for other prices, unless those change a weight by this factor.
_REWEIGHED = 5.0
# A node counts in the residual by its share of the mass, and by no less than this.
_LEAST_SHARE = 1e-8


class _Guess(NamedTuple):
    """The answer under what was `felt`, and the weighted `residual` of that with its `size`."""

    felt: Felt
    answer: Answer
    residual: Array
    size: float


class CoupledHorizon:
    """Solves as its `Horizon` does, under the averages of its own law. `allowed` gives the tolerances."""

    def __init__(
        self, horizon: Horizon, allowed: Callable[[Array], Array], start: Remembered | None = None
    ) -> None:
        self._horizon = horizon
        self._chain = chain = horizon.chain
        self._allowed = allowed
        self._question = question = chain.question
        self._system = system = question.system
        self._lengths = np.diff(horizon.times)
        self._times = np.append(horizon.times[:-1] + self._lengths / 2, horizon.times[-1])
        self._pairs = list(map(chain.accounts.pairs, system.coupling.kernels.values()))
        self._walls = np.zeros((len(system.coupling.fluxes), chain.lattice.size))
        for row, flux in zip(self._walls, system.coupling.fluxes.values(), strict=True):
            row[np.concatenate([chain.lattice.walls[exit] for exit in system.exits_of(flux.state)])] = AT_ONCE
        self._echoes = [self._overlaps(flux.delay) for flux in system.coupling.fluxes.values()]
        self._fixed = {
            feature: chain.lattice.features([feature], 0.0)
            for feature in system.coupling.means.values()
            if not feature.has(TIME, *system.controls.symbols)
        }
        self._felt = start.on(chain.lattice, self._times) if start else self._at_rest()
        self._magnification = start.magnification if start else 1.0
        chain.budget.hold(3.0 * _SECANTS * self._felt.flat.size)
        self._secants = Secants(self._felt.flat.size, _SECANTS)
        self._weights = np.full(self._felt.flat.size, math.nan)

    @property
    def settled(self) -> Remembered:
        return Remembered(self._chain.lattice, self._times, self._felt, self._magnification)

    def _overlaps(self, delay: float) -> Array:
        """Return the share of each step that lay in each other one, a delay ago."""
        edges = self._horizon.times
        later, earlier = edges[:, None] - delay, edges[None]
        common = np.minimum(later[1:], earlier[:, 1:]) - np.maximum(later[:-1], earlier[:, :-1])
        return np.maximum(common, 0) / self._lengths[:, None]

    def _at_rest(self) -> Felt:
        """Return the averages of a law that stays as it starts, and no charges."""
        size, steps = self._chain.lattice.size, len(self._lengths)
        laws = np.tile(self._chain.lattice.start * ~self._walls.any(axis=0), (steps + 1, 1))
        uniform, fields = self._averages(laws, self._features(self._question.resting[:, None, None]))
        return Felt(uniform, fields, np.zeros_like(uniform[1:]), np.zeros((steps, size * bool(self._pairs))))

    def _features(self, controls: Array) -> list[Array]:
        """Return that of each mean on the nodes, with one row or with one for each time."""
        system, lattice = self._system, self._chain.lattice
        return [
            self._fixed[feature]
            if feature in self._fixed
            else system.evaluate([feature], self._times[:, None], lattice.coordinates, controls)[0]
            if feature.has(*system.controls.symbols)
            else np.vstack([lattice.features([feature], t) for t in self._times])
            for feature in system.coupling.means.values()
        ]

    def _averages(self, laws: Array, features: list[Array]) -> tuple[Array, Array]:
        means = [(feature * laws).sum(axis=1) for feature in features]
        fluxes = [
            np.append(echo @ (laws[:-1] @ wall), 0)
            for echo, wall in zip(self._echoes, self._walls, strict=True)
        ]
        fields = np.reshape([each.field(laws, self._times) for each in self._pairs], (-1, *laws.shape))
        return np.reshape([*means, *fluxes], (-1, len(laws))).T, fields.swapaxes(0, 1)

    def _on_nodes(self, felt: Felt) -> Array:
        """Return every average on each node, with the shape (times, averages, nodes)."""
        return np.hstack([np.repeat(felt.uniform[..., None], self._chain.lattice.size, axis=2), felt.fields])

    def _charged(self, felt: Felt) -> Array:
        """Return a planner's charges as a running cost on the nodes."""
        total = np.zeros((len(self._lengths), self._chain.lattice.size)) + (
            felt.sources if self._pairs else 0
        )
        if self._question.is_planned:
            features = self._features(np.empty(0))
            on_means, on_fluxes = np.split(felt.charges.T, [len(features)])
            for charges, feature in zip(on_means, features, strict=True):
                total += charges[:, None] * feature[: len(total)]
            for charges, echo, wall in zip(on_fluxes, self._echoes, self._walls, strict=True):
                total += np.outer((charges * self._lengths) @ echo / self._lengths, wall)
        return total

    def _own_terminal(self, averages: Array) -> Array:
        """Return what a member pays at the horizon, on each node."""
        question, lattice = self._question, self._chain.lattice
        system, cost = question.posed, question.posed.own_terminal
        assert cost is not None
        symbols = (TIME, *system.symbols, *system.coupling.symbols)
        held = [i for i, x in enumerate(system.symbols) if any(each.has(x) for each in cost.atoms(Rough))]
        total = np.zeros(lattice.size)
        for points, shares in cell_points(lattice, held, np.arange(lattice.size)):
            x = system.wrapped(question.to_states(system.horizon, points))
            total += shares * values([cost], symbols, system.horizon, *x, *averages)[0]
        return np.nan_to_num(total, posinf=0, neginf=0)

    def under(self, felt: Felt, prices: Ledger) -> tuple[Answer, float]:
        """Return the answer under what is `felt`, and what a member of a game pays in it."""
        averages = self._on_nodes(felt)
        source = self._charged(felt) + (prices.occupancy if prices.occupancy.size else 0)
        if self._question.is_game:
            gains = prices.gains * (np.arange(prices.gains.shape[1]) == 0)
            prices = Ledger(0 * prices.means, gains, self._own_terminal(averages[-1]), source)
        answer = self._horizon.solve(prices._replace(occupancy=source), averages[:-1])
        return answer, float(answer.ledger.gains[:, 0].sum() + prices.final @ answer.ledger.final)

    def as_one(self, prices: Ledger) -> Remembered:
        """Return what is felt on the way that is best if the population moves as one member.

        That way is the best of all, where the iteration finds only one that is near its start.
        """
        averages = self._on_nodes(self._at_rest())
        for k, feature in enumerate(self._features(self._question.resting[:, None, None])):
            averages[:, k] = feature
        source = np.zeros(averages[1:, 0].shape) + (prices.occupancy if prices.occupancy.size else 0)
        answer = self._horizon.solve(prices._replace(occupancy=source), averages[:-1])
        return self.settled._replace(felt=self._found(answer))

    def _found(self, answer: Answer) -> Felt:
        """Return what the members would feel of the law of an answer."""
        hamiltonian, horizon = self._chain.hamiltonian, self._horizon
        laws = np.vstack([answer.ledger.occupancy / self._lengths[:, None], answer.laws[-1]])
        controls = horizon.on_steps(answer.choices[:, hamiltonian.controls])
        uniform, fields = self._averages(
            laws, self._features(np.vstack([controls, controls[-1:]]).swapaxes(0, 1))
        )
        charges, sources = map(np.zeros_like, self._felt[2:])
        if self._question.is_planned:
            weighted = horizon.on_steps(answer.choices[:, hamiltonian.sensitivities]) * laws[:-1, None]
            on_uniform, on_fields = np.split(weighted, [charges.shape[1]], axis=1)
            charges = on_uniform.sum(axis=2)
            for k, pairs in enumerate(self._pairs):
                sources += pairs.pullback(on_fields[:, k], self._times[:-1])
        return Felt(uniform, fields, charges, sources)

    def _weighing(self, found: Felt, answer: Answer) -> Array:
        """Return weights under which a residual's norm is a relative error, where the law lives."""
        shares = np.maximum(answer.visits / answer.visits.sum(), _LEAST_SHARE)
        lived = answer.visits / answer.visits.sum()
        features = self._features(self._question.resting[:, None, None])
        spreads = [(np.abs(each - (each @ lived)[:, None]) @ lived).max() for each in features]
        tiny, horizon = np.finfo(float).tiny ** 0.25, self._system.horizon
        sizes = (
            np.abs(found.uniform).max(axis=0) + np.append(spreads, [1 / horizon] * len(self._walls)) + tiny
        )
        fields = (
            np.sqrt(found.fields**2 @ lived).max(axis=0) + 1e-3 * np.abs(found.fields).mean()
            if self._pairs
            else 0
        )
        cost = (np.abs(answer.laws * answer.costs_to_go).sum(axis=1).max() + self._chain.size) / horizon
        return Felt(
            np.ones_like(found.uniform) / sizes,
            np.ones_like(found.fields) * np.sqrt(shares) / np.reshape(fields + tiny, (-1, 1)),
            np.ones_like(found.charges)
            / (np.abs([found.charges, self._felt.charges]).max(axis=(0, 1)) + cost / sizes),
            np.ones_like(found.sources) * np.sqrt(shares[: found.sources.shape[1]]) / cost,
        ).flat / math.sqrt(len(self._times))

    def _visited(self, felt: Felt, prices: Ledger, *, first: bool) -> _Guess:
        """Solve under a guess. The `first` at some prices sets the weights, unless the old ones suit."""
        answer, _ = self.under(felt, prices)
        found = self._found(answer)
        if first:
            weights = self._weighing(found, answer)
            if not (np.abs(np.log(weights / self._weights)) < math.log(_REWEIGHED)).all():
                self._weights, self._secants = weights, Secants(len(weights), _SECANTS)
        residual = (found.flat - felt.flat) * self._weights
        size = np.nan_to_num(np.linalg.norm(residual), nan=math.inf, posinf=math.inf)
        return _Guess(felt, answer, residual, float(size))

    def _settled(self, prices: Ledger) -> tuple[_Guess, Array]:
        """Return the best guess that the iteration comes to, and what its readings may still change by."""
        self._secants.begin()
        best = here = self._visited(self._felt, prices, first=True)
        guesses = deque([(here.felt.flat, here.size)], _SECANTS)
        change, moved = np.zeros(self._question.layout.size), math.inf
        share, idle = 1.0, 0
        for _ in range(_MOST_SOLVES):
            step = self._secants.step(here.felt.flat * self._weights, here.residual)
            if not idle:
                # A slow mode hides behind a small residual until the secants have met it.
                distance = max(self._magnification * here.size, float(np.linalg.norm(step)))
                sizes = np.nan_to_num(self._question.sizes(here.answer.readings), posinf=0)
                left = np.nan_to_num(distance * (2 * sizes + change / moved) + change, nan=math.inf)
            if (
                (left <= _SETTLED * self._allowed(best.answer.readings)).all()
                or idle > _PATIENCE
                or best.size == math.inf
            ):
                break
            felt = here.felt.like(here.felt.flat + step / self._weights)
            fluxes = felt.uniform[:, len(self._system.coupling.means) :]
            np.maximum(fluxes, 0, out=fluxes)
            before, here = here, self._visited(felt, prices, first=False)
            change = np.abs(here.answer.readings - before.answer.readings)
            moved = self._apart(felt, before.felt.flat) + np.finfo(float).tiny
            guesses.append((felt.flat, here.size))
            best, idle = (here, 0) if here.size < best.size else (best, idle + 1)
            if not here.size < _ASTRAY * best.size:
                here, share = best, share / 2
                self._secants = Secants(len(step), _SECANTS, share)
        if best.size < _FAILED:
            ratios = (
                self._apart(best.felt, flat) / size for flat, size in guesses if size > _ASTRAY * best.size
            )
            self._magnification = max([self._magnification, *ratios])
        return best, left

    def _apart(self, felt: Felt, flat: Array) -> float:
        return float(np.linalg.norm((felt.flat - flat) * self._weights))

    def solve(self, prices: Ledger) -> Answer:
        """Return the answer at some prices. What the iteration has left is in its `unsettled`."""
        (felt, answer, _, size), left = self._settled(prices)
        ledger = answer.ledger
        answer.ledger = ledger._replace(
            final=ledger.final[: len(prices.final)],
            occupancy=ledger.occupancy[:, : prices.occupancy.shape[1]],
        )
        if size < _FAILED:
            self._felt = felt
        else:
            # No law has these averages, so the answer must not guide the prices.
            answer.ledger.gains[:], left[:] = math.nan, math.inf
            self._secants = Secants(len(self._weights), _SECANTS)
        answer.unsettled += left
        answer.felt = self.settled
        return answer


def deviation_gain(question: Question, policy: Policy, answer: Answer, budget: Budget) -> float:
    """Return how much one member saves by its best reply, if all the others follow a policy."""
    horizons = []
    for own in (replace(question, policy=policy), question):
        chain = Chain(Hamiltonian(own), answer.mesh, answer.readings, budget)
        horizons.append(CoupledHorizon(Horizon(chain), question.tolerances, answer.felt))
    following = horizons[0]
    prices = Pricing.first(chain.accounts).prices
    following.solve(prices)
    paid, least = (each.under(following.settled.felt, prices)[1] for each in horizons)
    return max(paid - least, 0.0)
