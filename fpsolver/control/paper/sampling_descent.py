"""The paper's Krasovskii-Subbotin descent by sampling.

M particles stand for the law. At the start of each interval, N paths from each particle under the
reference control estimate the derivatives of p there; the control that makes the mean Hamiltonian
least is then held over the interval. The cost may rise, so the best iterate is kept.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.budget import Budget, refusing
from fpsolver.control.history import Iterate, Phase, SearchState, Verdict
from fpsolver.control.paper.damping import Damping, Objective, derivatives, least
from fpsolver.expressions.numeric import function, with_slopes
from fpsolver.model.problem import Problem
from fpsolver.model.quantities import TERMINAL, TOTAL
from fpsolver.montecarlo.adjoint import Derivative, difference_steps, responses
from fpsolver.montecarlo.estimates import Sampler
from fpsolver.montecarlo.simulator import (
    BLOCK,
    CONTROLS,
    Noise,
    Simulator,
    fewest_steps,
    in_blocks,
    steps_before,
    stream,
)
from fpsolver.settings import Settings
from fpsolver.status import Status

_SWEEPS = 10
_CHOOSING_PATHS = 8 * BLOCK
# How many times the fewest steps a mesh may have: particles always get so many, since their control is new.
_FINEST = 16
# The damping is eased after a sweep that gains this share of what its Hamiltonians promised.
_KEPT_PROMISE = 0.85
# Keys of the random streams. The cost that is reported has key 0, which nothing here uses.
_CHOOSING, _PARTICLES, _ADJOINT = 3, 4, 5


class SamplingDescent:
    def __init__(
        self, problem: Problem, settings: Settings, budget: Budget, on_sweep: Callable[[SearchState], object]
    ) -> None:
        self.problem, self.settings, self.budget, self.on_sweep = problem, settings, budget, on_sweep
        self.simulator = Simulator(problem, settings.integrator, budget)
        self.iterates: list[Iterate] = []
        self._fewest = fewest_steps(problem, problem.controls.intervals)
        terms: dict[Derivative, Expr] = {(i,): f for i, f in enumerate(problem.drift)}
        for i, j in itertools.combinations_with_replacement(range(len(problem.states)), 2):
            terms |= (
                {(i, j): problem.diffusion[i, j] * (1 + (i != j))}
                if problem.noise.has(*problem.controls.symbols)
                else {}
            )
        terms[()] = -problem.killing
        steered = {d: term for d, term in terms.items() if term.has(*problem.controls.symbols)}
        self._derivatives = list(steered)
        expressions = (*steered.values(), problem.state_cost, problem.effort)
        self._terms = function(with_slopes(expressions, problem.controls.symbols), problem.variables)
        with refusing(f"particles = {settings.particles:,} with adjoint_paths = {settings.adjoint_paths:,}"):
            self.simulator.hold(self._numbers_held())

    def _numbers_held(self) -> int:
        """Count the particles with the terms of their Hamiltonian, and what their adjoint paths return."""
        problem, simulator, settings = self.problem, self.simulator, self.settings
        terms, readings = len(self._derivatives) + 2, len(problem.terminal.features) + 1
        own = simulator.rows.size + simulator.count + simulator.processes + 2 * terms
        adjoint = settings.adjoint_paths * 2 * terms * readings
        steps = (settings.steps or self._fewest * _FINEST) if settings.common_noise else 0
        return settings.particles * (own + adjoint) + steps * simulator.processes * settings.adjoint_paths

    @property
    def state(self) -> SearchState:
        return SearchState(self.iterates, self.damping)

    @property
    def best(self) -> Iterate:
        return min(self.iterates, key=lambda iterate: iterate.total)

    def run(self, start: Array | SearchState, sweeps: int | None) -> Verdict:
        """With a given damping a sweep starts from the last; else from the best, and the damping adapts."""
        settings, adaptive = self.settings, self.settings.damping is None
        iterates = start.iterates if isinstance(start, SearchState) else [self._scored(Phase.START, start)]
        first = iterates[0].control
        cloud = Sampler(self.simulator, first, settings.seed, _CHOOSING).cloud(self._mesh(first))[1]
        self._shifts = difference_steps(
            self.problem, np.hstack(list(cloud)), max(map(len, self._derivatives), default=1)
        )
        self.damping = start.damping if isinstance(start, SearchState) else self._first_damping(iterates[0])
        self.iterates = list(iterates)
        self.on_sweep(self.state)
        while len(self.iterates) <= (_SWEEPS if sweeps is None else sweeps):
            reference, self._promised = self.best if adaptive else self.iterates[-1], 0.0
            control = self._sweep(len(self.iterates), reference.control, self._update)
            self.iterates.append(self._scored(Phase.SAMPLING, control))
            if adaptive:
                gain = reference.total - self.iterates[-1].total
                # The first sweep starts far from the target, where any damping looks ample.
                ample = len(self.iterates) > 2 and gain > _KEPT_PROMISE * self._promised
                self.damping = self.damping.times(2 if gain <= 0 else 0.6 if ample else 1)
            self.on_sweep(self.state)
        return Verdict(Status.ITERATION_LIMIT)

    def _update(self, hamiltonian: Objective, u: Array) -> Array:
        intervals, given = self.problem.controls.intervals, self.settings.damping
        weights, reach = self.damping.times(given is None).on_interval(intervals)
        if given is not None:
            weights = np.full(len(u), given * self.problem.horizon / intervals)
        v = least(self.problem, hamiltonian, u, weights, reach)
        self._promised += hamiltonian(u)[0] - hamiltonian(v)[0]
        return v

    def _mesh(self, control: Array) -> Array:
        sampler = Sampler(self.simulator, control, self.settings.seed, _CHOOSING)
        sampler.budget = replace(
            self.budget, work=BLOCK * self._fewest * _FINEST * sampler.step_work, spent=0
        )
        return sampler.calibrated(BLOCK, self.settings.steps).rows

    def _scored(self, phase: Phase, control: Array) -> Iterate:
        """With its cost on the paths that choose the best iterate."""
        sampler = Sampler(self.simulator, control, self.settings.seed, _CHOOSING)
        costs = np.nan_to_num(
            sampler.run(self._mesh(control), _CHOOSING_PATHS).values[0], nan=1e300, posinf=1e300
        )
        self.budget.require(0)  # A score on fewer paths could not be compared with the others.
        return Iterate(phase, control, float(costs[TOTAL]), float(costs[TERMINAL]))

    def _first_damping(self, start: Iterate) -> Damping:
        gathered = []

        def keep(hamiltonian: Objective, u: Array) -> Array:
            gathered.append(derivatives(self.problem, hamiltonian, u))
            return u

        self._sweep(0, start.control, keep)
        return Damping.first(self.problem, np.array(gathered), abs(start.total) or 1.0)

    def _sweep(self, number: int, reference: Array, choose: Callable[[Objective, Array], Array]) -> Array:
        problem, simulator, settings = self.problem, self.simulator, self.settings
        rng, control = stream(settings.seed, _PARTICLES, number), reference.copy()
        ahead, fine = (
            self._mesh(reference),
            simulator.mesh(reference, settings.steps or self._fewest * _FINEST),
        )
        edges = np.linspace(0, problem.horizon, len(control) + 1)
        starts, fine_starts = steps_before(ahead, edges), steps_before(fine, edges)
        noise, shared = simulator.noise(rng, settings.particles), None
        if settings.common_noise:
            shared = simulator.noise(stream(settings.seed, _ADJOINT), settings.adjoint_paths)(0, len(ahead))
        for k, u in enumerate(reference):
            if k == 0 or settings.fresh_particles:
                particles = simulator.block(problem.initial.sample(rng, settings.particles))
                simulator.run([particles], fine[: fine_starts[k]], noise)
            slopes = self._slopes(
                particles, ahead[starts[k] :], (number, k), None if shared is None else shared[starts[k] :]
            )
            control[k] = choose(self._hamiltonian(edges[k], particles, slopes), u)
            fine[fine_starts[k] : fine_starts[k + 1], CONTROLS:] = control[k]
            simulator.run([particles], fine[fine_starts[k] : fine_starts[k + 1]], noise)
        return control

    def _slopes(self, particles: Array, rows: Array, key: tuple[int, int], shared: Array | None) -> Array:
        """The derivatives of p that the control acts through, at each particle: (derivatives, particles)."""
        simulator, each, count = self.simulator, self.settings.adjoint_paths, particles.shape[1]
        if not self._derivatives:
            return np.empty((0, count))

        def job(number: int, size: int) -> tuple[Array, Array]:
            owner, own = np.divmod(number * BLOCK + np.arange(size), each)
            noise: Noise = simulator.noise(stream(self.settings.seed, _ADJOINT, *key, number), size)
            if shared is not None:
                noise = lambda first, stop: shared[first:stop].take(own, axis=2)  # noqa: E731
            return responses(
                simulator, particles[: simulator.count, owner], rows, noise, self._derivatives, self._shifts
            )

        gathered, readings = (
            np.concatenate(part, axis=-1) for part in zip(*in_blocks(job, count * each), strict=True)
        )
        means = readings[:-1] @ np.repeat(particles[simulator.rows.weight], each) / (count * each)
        weights = np.append(self.problem.terminal.gradient(means), 1.0)
        return np.einsum("dfp,f->dp", gathered, weights).reshape(-1, count, each).mean(axis=2)

    def _hamiltonian(self, start: float, particles: Array, slopes: Array) -> Objective:
        """Its mean over the particles, times the length of the interval."""
        problem, count = self.problem, particles.shape[1]
        length = problem.horizon / problem.controls.intervals
        alive = particles[self.simulator.rows.weight]
        factors = (
            np.vstack([np.nan_to_num(slopes, posinf=0, neginf=0) * alive, alive, np.ones(count)])
            * length
            / count
        )
        sums = factors.sum(axis=1)
        x = [
            state.wrapped(row)
            for state, row in zip(problem.states, self.simulator.states(particles), strict=True)
        ]

        def hamiltonian(v: Array) -> Array:
            self.budget.require(0)
            terms = zip(
                self._terms(np.float64(start + length / 2), *x, *v),
                itertools.cycle(zip(factors, sums, strict=True)),
            )
            gathered = [term @ factor if np.ndim(term) else term * total for term, (factor, total) in terms]
            return np.reshape(gathered, (1 + len(v), -1)).sum(axis=1)

        return hamiltonian
