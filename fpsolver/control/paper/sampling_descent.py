"""The paper's Krasovskii-Subbotin descent by sampling.

M particles stand for the law. At the start of each interval, N paths from each particle under the
reference control estimate the derivatives of p there; the control that makes the mean Hamiltonian
least is then held over the interval. The cost may rise, so the best iterate is kept.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget, refusing
from fpsolver.control.history import Iterate, Phase, SearchState, Verdict
from fpsolver.control.paper.damping import Damping, MeanHamiltonian, derivatives, least
from fpsolver.core.readings import TERMINAL, TOTAL
from fpsolver.core.system import System
from fpsolver.expressions.numeric import function, with_slopes
from fpsolver.montecarlo.adjoint import difference_steps, responses
from fpsolver.montecarlo.estimates import Sampler
from fpsolver.montecarlo.simulator import (
    BLOCK,
    INPUTS,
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
    """Goes from a start, or from a saved state. `on_sweep` is told of each iterate."""

    def __init__(
        self, system: System, settings: Settings, budget: Budget, on_sweep: Callable[[SearchState], object]
    ) -> None:
        self.system = system
        self.settings = settings
        self.budget = budget
        self.iterates: list[Iterate] = []
        self.simulator = Simulator(system, settings.integrator, budget)
        self._on_sweep = on_sweep
        self._most_steps = _FINEST * fewest_steps(system)
        self._derivatives = list(system.hamiltonian_factors)
        running = system.readings.running
        expressions = (*system.hamiltonian_factors.values(), running.alive, running.effort)
        self._terms = function(with_slopes(expressions, system.controls.symbols), system.variables)
        with refusing(f"particles = {settings.particles:,} with adjoint_paths = {settings.adjoint_paths:,}"):
            self.simulator.hold(self._numbers_held())

    def _numbers_held(self) -> int:
        """Count the particles with the terms of their Hamiltonian, and what their adjoint paths return."""
        simulator, settings = self.simulator, self.settings
        terms = len(self._derivatives) + 2
        probes = len(self.system.readings.terminal.probes) + 1
        own = simulator.rows + simulator.count + simulator.processes + 2 * terms
        adjoint = settings.adjoint_paths * 2 * terms * probes
        steps = (settings.steps or self._most_steps) if settings.common_noise else 0
        return settings.particles * (own + adjoint) + steps * simulator.processes * settings.adjoint_paths

    @property
    def state(self) -> SearchState:
        return SearchState(self.iterates, self.damping)

    def run(self, start: Array | SearchState, sweeps: int | None) -> Verdict:
        """Sweep from the last iterate if a damping is given, and else from the best, adapting the damping."""
        adaptive = self.settings.damping is None
        iterates = start.iterates if isinstance(start, SearchState) else [self._scored(Phase.START, start)]
        _, clouds = self._sampler(iterates[0].control).cloud(self._mesh(iterates[0].control))
        order = max(map(len, self._derivatives), default=1)
        self._shifts = difference_steps(self.system, np.hstack(list(clouds)), order)
        self.damping = start.damping if isinstance(start, SearchState) else self._first_damping(iterates[0])
        self.iterates = list(iterates)
        self._on_sweep(self.state)
        while len(self.iterates) <= (_SWEEPS if sweeps is None else sweeps):
            reference = min(self.iterates, key=lambda each: each.total) if adaptive else self.iterates[-1]
            self._promised = 0.0
            control = self._sweep(len(self.iterates), reference.control, self._update)
            self.iterates.append(self._scored(Phase.SAMPLING, control))
            if adaptive:
                gain = reference.total - self.iterates[-1].total
                # The first sweep starts far from the target, where any damping looks ample.
                ample = len(self.iterates) > 2 and gain > _KEPT_PROMISE * self._promised
                self.damping = self.damping.times(2 if gain <= 0 else 0.6 if ample else 1)
            self._on_sweep(self.state)
        return Verdict(Status.ITERATION_LIMIT)

    def _update(self, hamiltonian: MeanHamiltonian, u: Array) -> Array:
        intervals, given = self.system.controls.intervals, self.settings.damping
        weights, reach = self.damping.times(given is None).on_interval(intervals)
        if given is not None:
            weights = np.full(len(u), given * self.system.horizon / intervals)
        v = least(self.system, hamiltonian, u, weights, reach)
        self._promised += hamiltonian(u)[0] - hamiltonian(v)[0]
        return v

    def _sampler(self, control: Array) -> Sampler:
        return Sampler(self.simulator, self.system.steered_by(control), self.settings.seed, _CHOOSING)

    def _mesh(self, control: Array) -> Array:
        sampler = self._sampler(control)
        sampler.budget = replace(self.budget, work=BLOCK * self._most_steps * sampler.step_work, spent=0)
        return sampler.calibrated(BLOCK, self.settings.steps).mesh

    def _scored(self, phase: Phase, control: Array) -> Iterate:
        """Return a control with its cost on the paths that choose the best iterate."""
        values = self._sampler(control).run(self._mesh(control), _CHOOSING_PATHS).values[0]
        costs = np.nan_to_num(values, nan=1e300, posinf=1e300)
        self.budget.require(0)  # A score on fewer paths could not be compared with the others.
        return Iterate(phase, control, float(costs[TOTAL]), float(costs[TERMINAL]))

    def _first_damping(self, start: Iterate) -> Damping:
        gathered = []

        def keep(hamiltonian: MeanHamiltonian, u: Array) -> Array:
            gathered.append(derivatives(self.system.controls, hamiltonian, u))
            return u

        self._sweep(0, start.control, keep)
        return Damping.first(self.system.controls, np.array(gathered), abs(start.total) or 1.0)

    def _sweep(
        self, number: int, reference: Array, choose: Callable[[MeanHamiltonian, Array], Array]
    ) -> Array:
        system, simulator, settings = self.system, self.simulator, self.settings
        control = reference.copy()
        ahead = self._mesh(reference)
        fine = simulator.mesh(system.steered_by(reference), settings.steps or self._most_steps)
        edges = np.linspace(0, system.horizon, len(control) + 1)
        starts = steps_before(ahead, edges)
        fine_starts = steps_before(fine, edges)
        rng = stream(settings.seed, _PARTICLES, number)
        noise = simulator.noise(rng, settings.particles)
        shared = None
        if settings.common_noise:
            shared = simulator.noise(stream(settings.seed, _ADJOINT), settings.adjoint_paths)(0, len(ahead))

        for k, u in enumerate(reference):
            if k == 0 or settings.fresh_particles:
                particles = simulator.block(system.initial.sample(rng, settings.particles))
                simulator.run([particles], fine[: fine_starts[k]], noise)
            left = slice(starts[k], None)
            slopes = self._slopes(
                particles, ahead[left], (number, k), None if shared is None else shared[left]
            )
            control[k] = choose(self._hamiltonian(edges[k], particles, slopes), u)
            steps = fine[fine_starts[k] : fine_starts[k + 1]]
            steps[:, INPUTS : INPUTS + len(u)] = control[k]
            simulator.run([particles], steps, noise)
        return control

    def _slopes(self, particles: Array, mesh: Array, key: tuple[int, int], shared: Array | None) -> Array:
        """Return the derivatives of p that the control acts through, with the shape (derivatives,
        particles)."""
        simulator = self.simulator
        each = self.settings.adjoint_paths
        count = particles.shape[1]
        if not self._derivatives:
            return np.empty((0, count))

        def job(number: int, size: int) -> tuple[Array, Array]:
            owner, own = np.divmod(number * BLOCK + np.arange(size), each)
            fresh = simulator.noise(stream(self.settings.seed, _ADJOINT, *key, number), size)

            def noise(first: int, stop: int) -> Array:
                return fresh(first, stop) if shared is None else shared[first:stop].take(own, axis=2)

            return responses(
                simulator, particles[: simulator.count, owner], mesh, noise, self._derivatives, self._shifts
            )

        slopes, probes = (
            np.concatenate(part, axis=-1) for part in zip(*in_blocks(job, count * each), strict=True)
        )
        means = probes[:-1] @ np.repeat(simulator.weights(particles), each) / (count * each)
        weights = np.append(self.system.readings.terminal.gradient(means), 1.0)
        return np.einsum("dfp,f->dp", slopes, weights).reshape(-1, count, each).mean(axis=2)

    def _hamiltonian(self, start: float, particles: Array, slopes: Array) -> MeanHamiltonian:
        """Return the mean of the Hamiltonian over the particles, times the length of the interval."""
        system = self.system
        count = particles.shape[1]
        length = system.horizon / system.controls.intervals
        alive = self.simulator.weights(particles)
        factors = np.vstack([np.nan_to_num(slopes, posinf=0, neginf=0) * alive, alive, np.ones(count)])
        factors *= length / count
        sums = factors.sum(axis=1)
        t = np.float64(start + length / 2)
        x = system.wrapped(self.simulator.states(particles))
        others = list(map(np.asarray, system.inputs.besides_control.at(t, x)))

        def hamiltonian(v: Array) -> Array:
            self.budget.require(0)
            terms = zip(self._terms(t, *x, *v, *others), itertools.cycle(zip(factors, sums, strict=True)))
            gathered = [term @ factor if np.ndim(term) else term * total for term, (factor, total) in terms]
            return np.reshape(gathered, (1 + len(v), -1)).sum(axis=1)

        return hamiltonian
