"""The generator on one grid, compiled, and the calls that carry a vector over pieces of time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices, aligned_zeros
from fpsolver.budget import Budget
from fpsolver.compiled import graph
from fpsolver.compiled.crew import Crew, mustered
from fpsolver.compiled.program import NO_NUMBERS, NO_ROWS, Program
from fpsolver.errors import OverBudget
from fpsolver.expressions.numeric import values
from fpsolver.model.problem import Problem
from fpsolver.pde.operator import indexing as layout
from fpsolver.pde.operator import kernels, sparse
from fpsolver.pde.operator.equation import Equation
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.resets import Resets
from fpsolver.pde.stepping import marching, polynomials
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.marching import PIECE, TAPED, Loader, Marcher, Pace
from fpsolver.pde.stepping.skyline import NO_SKYLINE, skyline
from fpsolver.runtime.threads import thread_count
from fpsolver.status import Stop

# The unit of work is one stencil at one node. These are a stage's overhead, an instruction of the interpreter
# at a node, and the Python that sets a grid up.
_STAGE_WORK, _INSTRUCTION_WORK, SETUP_WORK = 300, 0.35, 1e7
# Putting the initial law onto an axis takes so many numbers, and this work, for each of its points.
_START_NUMBERS, _START_WORK = 120, 1e4
# Implicit steps over the horizon before any refinement: at order 8, enough for a law that does not travel
# far.
_IMPLICIT_STEPS = 24
# The tape of a gradient holds this many numbers if memory allows; beyond that, steps are taken twice.
_TAPE_NUMBERS = 1.6e7
# The limits on the stages of one step of the series, which a tape must hold at once.
_FEWEST_STAGES, _MOST_STAGES = 40, 2000
_APPLY = (0.0, 1.0, 0.0, 0.0)


class InexactSteps(NamedTuple):
    """Counts of RK4 steps and of implicit ones. The steps of the series are exact to round-off."""

    explicit: float = 0.0
    implicit: float = 0.0


class Stepper:
    """A piece is a row (duration, the `scalars` of the equation), as a `Schedule` makes them."""

    feedback = False

    def __init__(self, problem: Problem, grid: Grid, budget: Budget) -> None:
        self.problem, self.grid, self.budget = problem, grid, budget
        budget.hold(grid.size * (marching.SPARE_ROWS + 3 * len(grid.axes)) + _START_NUMBERS * max(grid.shape))
        budget.require_time_for(_START_WORK * max(grid.shape))
        budget.spend(SETUP_WORK)
        self.resets = Resets(grid)
        self.equation = equation = Equation(problem, grid, self.resets, self.feedback)
        self.terms, self.accounts = list(equation.coefficients), equation.accounts
        self._weights = [graph.scalar("weight", account) for account in equation.integrands]
        self._scalars = [*equation.scalars, *self._weights]
        self._outputs = [*equation.coefficients.values(), *equation.integrands.values()]
        bounds = [*equation.bounds, graph.total(equation.integrands.values())]
        changing = [*equation.scalars, *equation.policy]
        moving = graph.depending_on(changing, self._outputs)
        loaded = {row: output for row, output in enumerate(self._outputs) if output in moving}
        self._parts = [*graph.fixed_fields([*loaded.values(), *bounds], changing), *equation.policy]
        self.stored_numbers = grid.size * (
            len(self._parts) + len(self._outputs) + marching.SPARE_ROWS + len(grid.axes)
        )
        budget.hold(self.stored_numbers + grid.size * len(equation.arrays))
        self.fields, fixed = self._fixed_fields(
            {r: o for r, o in enumerate(self._outputs) if r not in loaded}
        )
        self._load = Program(self._scalars, [self._parts], loaded, largest=bounds)
        op, length = layout.operator(grid, self.terms, self.fields, self.resets), grid.span[1] - grid.span[0]
        stage_work = _STAGE_WORK + layout.stage_work(op.stencils)
        most_stages = int(np.clip(2 * _TAPE_NUMBERS / grid.size, _FEWEST_STAGES, _MOST_STAGES))
        implicit_rate = _IMPLICIT_STEPS / problem.horizon * (len(grid.axes) == 1)
        blocks = layout.unknown_blocks(grid)
        instructions = float((blocks[:, kernels.END] - blocks[:, kernels.BEGIN]).sum()) * self._load.work
        load_work = _STAGE_WORK + instructions * _INSTRUCTION_WORK + length * len(equation.integrands)
        self._threads = layout.useful_threads(grid, self.terms)
        scalars, totals = np.full(len(self._scalars), math.nan), aligned_zeros(self._threads, 16)
        code = self._load.code
        self._marcher = Marcher(
            op,
            Loader(code, code, fixed, scalars, self._load.registers(self._threads), totals, blocks),
            Pace(float(grid.time_factor), implicit_rate, most_stages, float(stage_work), load_work),
            NO_SKYLINE,
            np.zeros((polynomials.table_rows(most_stages), 4)),
            aligned_zeros(marching.SPARE_ROWS, grid.size),
            np.array(list(equation.integrands), np.int64),
            *layout.open_edges(grid, self.terms, self.accounts),
        )
        self._tally, self._tape = np.zeros(4), NO_ROWS

    def _fixed_fields(self, outputs: dict[int, graph.Node]) -> tuple[Array, Array]:
        """The coefficients and integrands, with those that never change filled in; and the fixed parts of the
        rest."""
        count, arrays = len(self._outputs), self.equation.arrays
        stores = outputs | {
            row: part for row, part in enumerate(self._parts, count) if part not in self.equation.policy
        }
        needed = [node for node in graph.in_order(stores.values()) if node in arrays]
        inputs, rows = (
            aligned_zeros(len(needed), self.grid.size),
            aligned_zeros(count + len(self._parts), self.grid.size),
        )
        for row, node in zip(inputs, needed, strict=True):
            row[:] = arrays[node]()
        Program([], [needed], stores).run(NO_NUMBERS, inputs, out=rows)
        return rows[:count], rows[count:]

    @contextmanager
    def _on_threads(self) -> Iterator[Marcher]:
        """Yield the marcher with a crew, for one call of a kernel."""
        m, size = self._marcher, min(self._threads, thread_count())
        if size == 1:
            yield m
            return

        def manned(crew: Crew) -> Marcher:
            return m._replace(op=m.op._replace(crew=crew))

        with mustered(size, lambda crew, share: marching.assist(manned(crew), share)) as crew:
            yield manned(crew)

    @property
    def inexact_steps(self) -> InexactSteps:
        return InexactSteps(self._tally[marching.EXPLICIT_STEPS], self._tally[marching.IMPLICIT_STEPS])

    def room(self) -> float:
        """How many vectors a pass may keep: a third of the memory that the coefficients leave."""
        return min(self.budget.memory / 8 - self.stored_numbers, 1e12) / 3 / self.grid.size

    def weights(self, paid: Array) -> Array:
        """The weight of each stored integrand, from that of each of the problem's."""
        return np.append(paid, np.zeros(self.accounts.size - len(paid)))[self._marcher.accounts]

    def load(self, piece: Array) -> None:
        with self._load.running():
            finite = marching.load(self._marcher, piece[1:])
        if not finite:
            raise self._not_finite(piece)

    def _not_finite(self, piece: Array) -> Exception:
        problem, grid, count = self.problem, self.grid, len(self.problem.controls.names)
        u = piece[1 : 1 + count]
        for t in piece[1 + count : 3 + count]:
            x = np.broadcast_arrays(*(grid.frame.to_states(t, grid.nodes) if grid.frame else grid.nodes))
            for _, expression in problem.coefficients:
                if (
                    bad := np.argwhere(~np.isfinite(values([expression], problem.variables, t, *x, *u)[0]))
                ).size:
                    return problem.not_finite(t, [row[tuple(bad[0])] for row in x], u)
        return OverBudget(Stop.OVERFLOW.value, Stop.OVERFLOW)

    def _advance(
        self, pieces: Array, cursor: Indices, transposed: bool, state: Array, *buffers: Array
    ) -> None:
        """Until the pieces end or the tape is full. `buffers` are the weights, the integrals and the tape."""
        tally, status = self._tally, marching.PAUSED
        while status not in (marching.DONE, marching.TAPE_FULL):
            self.budget.require(0)
            tally[marching.SPENT], tally[marching.ALLOWED] = 0, self.budget.left
            with self._load.running(), self._on_threads() as marcher:
                status = marching.advance(marcher, pieces, cursor, transposed, state, *buffers, tally)
            self.budget.spent += tally[marching.SPENT]
            if status == marching.NOT_FINITE:
                raise self._not_finite(pieces[cursor[PIECE]])
            if status == marching.OVER_BUDGET:
                self.budget.require(math.inf)
            if status == marching.NEEDS_SKYLINE:
                matrix = skyline(sparse.parts(self.grid, self.terms, self.resets), self.grid.unknowns)
                self._marcher = self._marcher._replace(skyline=matrix)

    def forward(self, pieces: Array, mu: Array) -> Array:
        """Carry the masses forward in place. Returns a row of the `accounts` for each piece."""
        integrals = np.zeros((len(pieces), self.accounts.size))
        self._advance(pieces, np.zeros(3, np.int64), True, mu, NO_NUMBERS, integrals, NO_ROWS)
        return integrals

    def backward(self, pieces: Array, p: Array, weights: Array = NO_NUMBERS) -> None:
        """Carry a function back in place. It gathers the integrands that have `weights`."""
        self._advance(
            np.ascontiguousarray(pieces[::-1]), np.zeros(3, np.int64), False, p, weights, NO_ROWS, NO_ROWS
        )

    @cached_property
    def _pullback(self) -> Program:
        """Sums <slopes, coefficients> + <occupancy, weighted integrands>, and its derivative in each
        control."""
        count, controls = len(self.terms), self.equation.controls
        controlled = graph.depending_on(controls, self._outputs)
        steered = [t for t in range(count) if self._outputs[t] in controlled]
        *slopes, occupancy = rows = [graph.field("slope", i) for i in range(len(steered) + 1)]
        seeds = [(self._outputs[t], slope) for t, slope in zip(steered, slopes, strict=True)]
        paid = zip(self.equation.integrands.items(), self._weights, strict=True)
        seeds += [
            (rate, w * occupancy) for (a, rate), w in paid if rate in controlled and a in self.accounts.paid
        ]
        sums = [graph.total(output * seed for output, seed in seeds), *graph.pullback(seeds, controls)]
        program, m = Program(self._scalars, [self._parts, rows], sums=sums), self._marcher
        self.budget.hold(self.stored_numbers + len(rows) * self.grid.size)
        self.stored_numbers += len(rows) * self.grid.size
        m.op.stencils.steered[steered] = range(len(steered))
        stencils = m.op.stencils._replace(slopes=aligned_zeros(len(rows), self.grid.size))
        registers = max(m.loader.registers, program.registers(self._threads), key=np.size)
        loader = m.loader._replace(pullback=program.code, registers=registers)
        self._marcher = m._replace(op=m.op._replace(stencils=stencils), loader=loader)
        return program

    def _record(self, pieces: Array, cursor: Indices, mu: Array, integrals: Array = NO_ROWS) -> None:
        """Go on from the cursor for as many steps as the tape holds, and for one at least."""
        if not len(self._tape):
            rows = max(polynomials.IMPLICIT_STAGES, min(_TAPE_NUMBERS / self.grid.size, self.room()))
            self._tape = aligned_zeros(int(rows), self.grid.size)
        cursor[TAPED] = 0
        self._advance(pieces, cursor, True, mu, NO_NUMBERS, integrals, self._tape)
        if not cursor[TAPED]:
            self._tape = aligned_zeros(len(self._marcher.table), self.grid.size)
            self._record(pieces, cursor, mu, integrals)

    def taped(self, pieces: Array, mu: Array) -> tuple[Array, Iterator[Indices]]:
        """As `forward`; and then, from the last to the first, the cursor at the end of each filling of the
        tape."""
        integrals, cursor = np.zeros((len(pieces), self.accounts.size)), np.zeros(3, np.int64)
        kept, stride, count, rows = list[tuple[Indices, Array]](), 1, 0, len(self._tape)
        while cursor[PIECE] < len(pieces):
            if count % stride == 0:
                kept.append((cursor.copy(), self.grid.copy(mu)))
            if len(kept) > max(2, self.room() / 2):
                kept, stride = kept[::2], 2 * stride
            self._record(pieces, cursor, mu, integrals)
            if count and len(self._tape) != rows:
                # The fillings so far no longer fit the tape, which has grown.
                mu[:] = kept[0][1]
                return self.taped(pieces, mu)
            count, rows = count + 1, len(self._tape)

        def again(_: int, state: tuple[Indices, Array]) -> tuple[Indices, Array]:
            state = state[0].copy(), self.grid.copy(state[1])
            self._record(pieces, *state)
            return state

        def fillings() -> Iterator[Indices]:
            yield cursor
            for i in reversed(range(len(kept))):
                if (length := min(stride, count - 1 - i * stride)) > 0:
                    for state in reversed_states(kept.pop(i), again, length - 1, self.room() / 2):
                        yield again(0, state)[0]

        return integrals, fillings()

    def unwind(self, pieces: Array, fillings: Iterator[Indices], p: Array, weights: Array) -> Array:
        """Carry p back over the steps that were `taped`. Returns the gradient in each piece's control."""
        program, tally = self._pullback, self._tally
        gradients = np.zeros((len(pieces), program.totals))
        self._marcher.loader.scalars[len(self.equation.scalars) :] = weights
        for cursor in fillings:
            tally[marching.SPENT] = 0
            with program.running(), self._load.running(), self._on_threads() as marcher:
                marching.retreat(marcher, pieces, cursor, p, weights, self._tape, gradients, tally)
            self.budget.spend(tally[marching.SPENT])
        return gradients[:, 1:]

    @property
    def slopes(self) -> Array:
        """A copy of those of the piece that was unwound last."""
        return self.grid.copy(self._marcher.op.stencils.slopes)

    def instant_slopes(self, mu: Array, p: Array) -> Array:
        """The slopes of <mu, L p + source>, upwinded as for the loaded coefficients."""
        _ = self._pullback
        *_, occupancy = slopes = self._marcher.op.stencils.slopes
        slopes[:], occupancy[:] = 0, mu
        kernels.stage(self._marcher.op, (self.grid.field(), p, p, mu), _APPLY, False)
        return self.slopes

    def paired(self, piece: Array, slopes: Array, weights: Array) -> Array:
        """<slopes, the coefficients of a piece>, followed by its derivative in each control."""
        self.budget.spent += 3 * self._marcher.pace.load_work
        return self._pullback.run(np.concatenate([piece[1:], weights]), self._marcher.loader.fixed, slopes)

    def applied(self, vector: Array, *, transposed: bool = False) -> Array:
        """L, as it is loaded, times a vector."""
        out = self.grid.field()
        kernels.stage(self._marcher.op, (out, vector, vector, NO_NUMBERS), _APPLY, transposed)
        return out

    def rates(self, mu: Array) -> Array:
        """How fast each account fills, with the loaded coefficients."""
        rates = np.zeros(self.accounts.size)
        marching.gather(self._marcher, mu, rates)
        return rates

    def loss_rates(self) -> Array:
        """How fast the mass at each place is lost for good, with the loaded coefficients."""
        walls = zip(self.accounts.absorbed, self.problem.absorbing_walls, strict=True)
        losses = [self.accounts.killed, *(account for account, wall in walls if not wall.reset)]
        return self.fields[len(self.terms) :][np.isin(self._marcher.accounts, losses)].sum(axis=0)

    @property
    def occupancy(self) -> Array:
        """The time integral of the masses over the piece that was last taken forward."""
        return self._marcher.spare[marching.OCCUPANCY]

    def matrix(self) -> Any:
        """L, as it is loaded, as a sparse matrix."""
        return sparse.matrix(self.grid, self.terms, self.resets, self.fields)
