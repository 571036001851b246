"""The steps of paths that feel each other: a block of them stands for the whole population.

Each average is a row of the block, so that a step stays a function of one path. What the paths add to an
average is taken between two programs. The first predicts the end of a step, and the second takes it.
"""

import operator
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.compiled import graph
from fpsolver.compiled.graph import Node
from fpsolver.compiled.program import Program
from fpsolver.core.coupling import partner
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.montecarlo.pairs import PARTNERS, shifts
from fpsolver.montecarlo.simulator import LENGTH, MIDDLE, NO_TAPE, Simulator
from fpsolver.montecarlo.steps import PathStep


class _Population(np.ndarray):
    """A block that knows its `past`: some times, and how much each flux had taken by then in each group."""

    past: tuple[list[float], list[Array]]


class Interacting(Simulator):
    """Its paths feel those of their own block, or if there are several `groups` in it, those of their own."""

    def __init__(self, system: System, integrator: str, budget: Budget, groups: int = 1) -> None:
        super().__init__(system, integrator, budget)
        self._groups = groups
        self._coupling = coupling = system.coupling
        self._early, self._late = self.graph.averages
        self._means = slice(len(coupling.means))
        self._fluxes = slice(len(coupling.means), len(coupling.uniform))
        self._fields = slice(len(coupling.uniform), None)
        self._predicted = self._with_shares(PathStep(system, heun=False), self._late)
        self._stepped = self._with_shares(self.graph, self._early)
        self._predict, self._step = (self._program(rows) for rows in (self._predicted, self._stepped))
        self.step_work = 2 * (self.step_work + PARTNERS * self._meeting.work)

    def _with_shares(self, step: PathStep, averages: slice) -> list[Node]:
        """Return the rows after a step, with what a path adds to each mean and flux in the place of those."""
        rows, system = list(step.after), self.system
        convert = step.converter(rows[: self.count], step.scalars[MIDDLE] + 0.5 * step.scalars[LENGTH])
        shares = [convert(feature) * rows[step.weight] for feature in self._coupling.means.values()]
        for flux in self._coupling.fluxes.values():
            shares.append(
                graph.total(step.taken[exit] for exit in system.exits_of(flux.state)) / step.scalars[LENGTH]
            )
        rows[averages.start : averages.start + len(shares)] = shares
        return rows

    def _program(self, rows: Sequence[Node]) -> Program:
        return Program(self.graph.scalars, [self.graph.normals, self.graph.before], dict(enumerate(rows)))

    def block(self, x: Array) -> Array:
        block = super().block(x).view(_Population)
        block.past = [0.0], [np.zeros((len(self._coupling.fluxes), self._groups))]
        features = self.system.evaluate(list(self._coupling.means.values()), 0.0, x)
        block[self._early][self._means] = features
        self._gather(np.asarray(block), self._early, 0.0)
        return block

    def _grouped(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self._groups, rows.shape[1] // self._groups)

    def _mix(self, rows: Array) -> None:
        """Give each path the means of some rows over its group. That map is its own transpose."""
        grouped = self._grouped(rows)
        grouped[...] = np.add.reduce(grouped, axis=2, keepdims=True) / grouped.shape[2]

    def _gather(self, block: Array, averages: slice, t: float, turn: int = 0) -> None:
        """Turn what the paths add to the averages into those, and fill in the fields."""
        self._mix(block[averages][: self._fields.start])
        if self._coupling.kernels:
            block[averages][self._fields] = self._over_partners(block, t, turn)

    @cached_property
    def _meeting(self) -> Program:
        """Adds each kernel between two tables of paths to its row. Their last rows are the weights."""
        system, t = self.system, graph.scalar("t")
        own, others = ([graph.field(name, i) for i in range(self.count + 1)] for name in ("own", "other"))
        sums = [graph.field("sum", k) for k in range(len(self._coupling.kernels))]
        symbols = (*system.symbols, *map(partner, system.symbols))
        convert = graph.converter({TIME: t, **dict(zip(symbols, own[:-1] + others[:-1], strict=True))})
        terms = (convert(kernel) * others[-1] for kernel in self._coupling.kernels.values())
        return Program([t], [own, others, sums], dict(enumerate(map(operator.add, sums, terms))))

    def _over_partners(self, block: Array, t: float, turn: int) -> Array:
        """Return the fields. A path counts itself as one of its group, so that it is never alone."""
        paths = np.vstack([*self.system.wrapped(self.states(block)), self.weights(block)])
        count, scalars = paths.shape[1] // self._groups, np.array([t])
        twice = np.tile(self._grouped(paths), 2)
        others, own = np.zeros((2, len(self._coupling.kernels), paths.shape[1]))
        for shift in (chosen := shifts(count, turn)):
            self._meeting.run(
                scalars, paths, twice[:, :, shift : shift + count].copy().reshape(paths.shape), others
            )
        self._meeting.run(scalars, paths, paths, own)
        return (others * ((count - 1) / len(chosen)) + np.where(np.isfinite(own), own, 0)) / count

    def _delay(self, block: Array, past: tuple[list[float], list[Array]], step: Array, flux: Array) -> None:
        """Give both ends of a step the mean flux over it, or over a step that lies its delay back."""
        times, counts = past
        start = step[MIDDLE] - step[LENGTH] / 2
        for k, (_, delay) in enumerate(self._coupling.fluxes.values()):
            felt = flux[k]
            if delay:
                ends = np.array([start, start + step[LENGTH]]) - delay
                first = max(int(np.searchsorted(times, ends[0])) - 1, 0)
                own = slice(first, np.searchsorted(times, ends[1]) + 1)
                taken = [np.interp(ends, times[own], each) for each in np.array(counts[own])[:, k].T]
                felt = (np.diff(taken)[:, 0] + flux[k] * max(ends[1] - start, 0)) / step[LENGTH]
            for averages in (self._early, self._late):
                self._grouped(block[averages][self._fluxes])[k] = felt[:, None]

    def _prediction(self, block: Array, step: Array, normals: Array, turn: int) -> Array:
        """Return the averages at the end of Euler's step."""
        predicted = np.empty_like(block)
        self._predict.run(step, normals if len(normals) else block, block, predicted)
        self._gather(predicted, self._late, step[MIDDLE] + step[LENGTH] / 2, turn)
        return predicted[self._late]

    def step(self, block: Array, mesh: Array, normals: Array, tape: Array = NO_TAPE) -> None:
        assert isinstance(block, _Population)
        past, block = block.past, np.asarray(block)
        after = np.empty_like(block)
        for s, (step, noise) in enumerate(zip(mesh, normals, strict=True)):
            turn, end = len(past[0]), step[MIDDLE] + step[LENGTH] / 2
            if self._coupling.fluxes:
                self._delay(block, past, step, self._flux(block, self._early))
            block[self._late] = (
                self._prediction(block, step, noise, turn) if self.heun else block[self._early]
            )
            if self._coupling.fluxes and self.heun:
                self._delay(block, past, step, self._flux(block, self._late))
            if len(tape):
                tape[s] = block
            self._step.run(step, noise if len(noise) else block, block, after)
            self._gather(after, self._early, end, turn)
            block[:] = after
            past[0].append(end)
            if self._coupling.fluxes:
                past[1].append(past[1][-1] + step[LENGTH] * self._flux(block, self._early))

    def averages(self, block: Array) -> Array:
        return np.array(self._grouped(block[self._early][: self._fields.start])[:, :, 0].T)

    def _flux(self, block: Array, averages: slice) -> Array:
        return self._grouped(block[averages][self._fluxes])[:, :, 0].copy()

    @cached_property
    def _pullbacks(self) -> list[Program]:
        """Each carries the adjoint of a block back over one of the two programs."""
        step = self.graph
        adjoints = [graph.field("adjoint", i) for i in range(self.rows)]
        programs = []
        for rows in (self._stepped, self._predicted):
            slopes = graph.pullback(
                zip(rows, adjoints, strict=True), [*step.before, *self.system.inputs.free.scalars()]
            )
            tables = [step.normals, step.before, adjoints]
            programs.append(
                Program(step.scalars, tables, dict(enumerate(slopes[: self.rows])), slopes[self.rows :])
            )
        return programs

    def step_back(self, mesh: Array, normals: Array, tape: Array, sources: Array, adjoint: Array) -> Array:
        stepped, predicted = self._pullbacks
        slopes = np.zeros((len(mesh), stepped.totals))
        for s in reversed(range(len(mesh))):
            noise = normals[s] if len(normals[s]) else adjoint
            adjoint += sources[s] if len(sources) else 0
            self._mix(adjoint[self._early])
            slopes[s] = stepped.run(mesh[s], noise, tape[s], adjoint)
            through = np.zeros_like(adjoint)
            through[self._late if self.heun else self._early] = adjoint[self._late]
            adjoint[self._late] = 0
            if self.heun:
                self._mix(through[self._late])
                slopes[s] += predicted.run(mesh[s], noise, tape[s], through)
            adjoint += through
        return slopes


def simulator_for(system: System, integrator: str, budget: Budget) -> Simulator:
    return (Interacting if system.coupling else Simulator)(system, integrator, budget)
