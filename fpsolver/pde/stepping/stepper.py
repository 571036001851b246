"""The generator on one grid, compiled, and the calls that carry a vector over pieces of time."""

import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from fpsolver.arrays import LANES, Array, Indices, aligned_zeros
from fpsolver.budget import Budget
from fpsolver.compiled import graph
from fpsolver.compiled.crew import Crew, mustered
from fpsolver.compiled.graph import Node
from fpsolver.compiled.program import NO_NUMBERS, NO_ROWS, Program
from fpsolver.core.complaints import not_finite
from fpsolver.core.coupling import Averages
from fpsolver.core.inputs import Inputs
from fpsolver.core.probes import Total
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.pde.operator import indexing, kernels, sparse
from fpsolver.pde.operator.coefficients import instants
from fpsolver.pde.operator.equation import Equation
from fpsolver.pde.operator.exits import GridExits
from fpsolver.pde.space.frames import Following
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping import marching, polynomials
from fpsolver.pde.stepping.marching import PIECE, Loader, Marcher, Pace
from fpsolver.pde.stepping.schedule import Schedule
from fpsolver.pde.stepping.skyline import NO_SKYLINE, skyline
from fpsolver.pde.stepping.tape import TAPE_NUMBERS, Recorder, Tape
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
# The limits on the stages of one step of the series, which a tape must hold at once.
_FEWEST_STAGES, _MOST_STAGES = 40, 2000
_APPLY = (0.0, 1.0, 0.0, 0.0)


class Stepper:
    """Compiles L for a system on a grid. A `Schedule` brings the values of the inputs.

    An input that is constant and not free keeps the system's value, so that what depends on it alone is
    computed once.
    """

    def __init__(self, system: System, grid: Grid, budget: Budget) -> None:
        self.system = system
        self.budget = budget
        budget.hold(grid.size * (marching.SPARE_ROWS + 3 * len(grid.axes)) + _START_NUMBERS * max(grid.shape))
        budget.require_time_for(_START_WORK * max(grid.shape))
        budget.spend(SETUP_WORK)
        self.exits = GridExits(system, grid)
        self.grid = grid = self.exits.grid
        self.equation = equation = Equation(system, self.exits)
        self.terms = list(equation.terms)

        coefficients = equation.coefficients
        self._weights = [graph.scalar("weight", column) for column in equation.rates]
        self._scalars = [*coefficients.scalars, *self._weights]
        self._outputs = [*equation.terms.values(), *equation.rates.values()]
        self._settled = Inputs(each for each in system.inputs if each.constant and not each.free)
        self._settled_scalars = [node for k in instants(system.inputs) for node in self._settled.scalars(k)]
        changing = {*coefficients.scalars, *coefficients.fields} - {*self._settled_scalars}
        moving = graph.depending_on(changing, self._outputs)
        loaded = {row: output for row, output in enumerate(self._outputs) if output in moving}
        bounds = [*equation.bounds, graph.total(equation.rates.values())]
        self._parts = [*coefficients.fields, *graph.fixed_fields([*loaded.values(), *bounds], changing)]

        rows = len(self._parts) + len(self._outputs) + marching.SPARE_ROWS + len(grid.axes)
        self.stored_numbers = grid.size * rows
        budget.hold(self.stored_numbers + grid.size * len(coefficients.arrays))
        self.fields, fixed = self._fixed_fields(loaded)
        self._load = Program(self._scalars, [self._parts], loaded, largest=bounds)
        self._threads = indexing.useful_threads(grid, self.terms)
        self._marcher = self._assembled(fixed)
        self._counts = np.zeros(4)
        self._tape = Tape()

    def _fixed_fields(self, loaded: Collection[int]) -> tuple[Array, Array]:
        """Return the outputs, with all but the `loaded` ones filled in, and the fixed parts of those."""
        coefficients = self.equation.coefficients
        rows = [*self._outputs, *self._parts]
        stores = {i: row for i, row in enumerate(rows) if i not in loaded and row not in coefficients.fields}
        needed = [node for node in graph.in_order(stores.values()) if node in coefficients.arrays]
        leaves = aligned_zeros(len(needed), self.grid.size)
        for leaf, node in zip(leaves, needed, strict=True):
            leaf[:] = coefficients.arrays[node]()
        out = aligned_zeros(len(rows), self.grid.size)
        settled = np.tile(self._settled.columns(np.zeros(1))[0], len(instants(self.system.inputs)))
        Program(self._settled_scalars, [needed], stores).run(settled, leaves, out=out)
        return out[: len(self._outputs)], out[len(self._outputs) :]

    def _assembled(self, fixed: Array) -> Marcher:
        grid, rates, code = self.grid, self.equation.rates, self._load.code
        op = indexing.operator(self.exits, self.terms, self.fields)
        blocks = indexing.unknown_blocks(grid)
        instructions = float((blocks[:, kernels.END] - blocks[:, kernels.BEGIN]).sum()) * self._load.work
        pace = Pace(
            time_factor=float(grid.time_factor),
            implicit_rate=_IMPLICIT_STEPS * grid.slice_factor / self.system.horizon * (len(grid.axes) == 1),
            circulates=grid.axes[0].periodic or self.system.returns_mass,
            most_stages=int(np.clip(2 * TAPE_NUMBERS / grid.size, _FEWEST_STAGES, _MOST_STAGES)),
            stage_work=_STAGE_WORK + indexing.stage_work(op.stencils),
            load_work=_STAGE_WORK
            + instructions * _INSTRUCTION_WORK
            + (grid.span[1] - grid.span[0]) * len(rates),
        )
        registers = self._load.registers(self._threads)
        totals = aligned_zeros(self._threads, 2 * LANES)
        return Marcher(
            op,
            Loader(
                code,
                code,
                fixed,
                np.zeros(len(self._scalars)),
                registers,
                totals,
                blocks,
                np.zeros(1, np.int64),
            ),
            pace,
            NO_SKYLINE,
            np.zeros((polynomials.table_rows(pace.most_stages), 4)),
            aligned_zeros(marching.SPARE_ROWS, grid.size),
            np.array(list(rates), np.int64),
            *indexing.open_edges(grid, self.terms, self.equation.pushed),
        )

    def _on_threads(self) -> AbstractContextManager[Marcher]:
        """Return the marcher with a crew, for one call of a kernel."""
        size = min(self._threads, thread_count()) if self._threads > 1 else 1
        return self._with_crew(size) if size > 1 else nullcontext(self._marcher)

    @contextmanager
    def _with_crew(self, size: int) -> Iterator[Marcher]:
        m = self._marcher

        def manned(crew: Crew) -> Marcher:
            return m._replace(op=m.op._replace(crew=crew))

        with mustered(size, lambda crew, share: marching.assist(manned(crew), share)) as crew:
            yield manned(crew)

    @property
    def inexact_steps(self) -> tuple[float, float]:
        """The numbers of RK4 steps and of implicit steps so far. Those of the series are exact."""
        return self._counts[marching.EXPLICIT_STEPS], self._counts[marching.IMPLICIT_STEPS]

    def room(self) -> float:
        """Return how many vectors a pass may keep: a third of the memory that the coefficients leave."""
        return min(self.budget.memory / 8 - self.stored_numbers, 1e12) / 3 / self.grid.size

    def weights(self, of_tallies: Array) -> Array:
        """Return the weight of each of the equation's rates, given that of each of the system's tallies."""
        return np.append(of_tallies, [0.0, 0.0])[self._marcher.columns]

    def with_source(self, source: Array, of_columns: Array) -> Array:
        """Return the weights of the rates under which p gathers some columns, and a vector as it is."""
        self.fields[-1] = source
        weights = of_columns[self._marcher.columns]
        weights[-1] = 1
        return weights

    def _load_fields(self, piece: Schedule) -> None:
        if len(piece.fields):
            self._marcher.loader.fixed[: piece.fields.shape[1]] = piece.fields[0]
            self._marcher.loader.current[0] = 0

    def load(self, piece: Schedule) -> None:
        """Compute the coefficients of one piece, for `applied`, `rates` and `matrix`."""
        self._load_fields(piece)
        loader, row = self._marcher.loader, piece.table[0, 1:]
        if (
            loader.current[0]
            and (loader.scalars[: len(row)] == row).all()
            and np.isfinite(loader.totals[0]).all()
        ):
            return  # The kernel would see that too, but a call costs more than this test.
        with self._load.running():
            finite = marching.load(self._marcher, row)
        if not finite:
            raise self._not_finite(piece)

    def _not_finite(self, pieces: Schedule) -> Exception:
        """Return the error for coefficients that are not finite on the first of some pieces."""
        grid = self.grid
        system = self.system.with_inputs(pieces.inputs)
        if symbols := system.coupling.uniform:
            read = pieces.table[0, pieces.columns_of(symbols)]
            system = system.with_inputs(system.inputs.replaced(Averages(symbols, pieces.times[0], read)))
        # The corners of a frame may lie where no mass does. A fixed box shows whether the model is at fault.
        for t in () if isinstance(grid.frame, Following) else pieces.times[0]:
            x = np.broadcast_arrays(*(grid.frame.to_states(t, grid.nodes) if grid.frame else grid.nodes))
            for expression in system.coefficients:
                if (bad := np.argwhere(~np.isfinite(system.evaluate([expression], t, x)[0]))).size:
                    return not_finite(system, t, [row[tuple(bad[0])] for row in x])
        return OverBudget(Stop.OVERFLOW.value, Stop.OVERFLOW)

    def _advance(
        self,
        pieces: Schedule,
        cursor: Indices,
        transposed: bool,
        state: Array,
        *buffers: Array,
        occupancies: Array = NO_ROWS,
    ) -> None:
        """Call `marching.advance` with these buffers, until the pieces end or the tape is full."""
        table = np.ascontiguousarray(pieces.table)
        self._load_fields(pieces)
        counts = self._counts
        status = marching.PAUSED
        while status not in (marching.DONE, marching.TAPE_FULL):
            self.budget.require(0)
            counts[marching.SPENT] = 0
            counts[marching.ALLOWED] = self.budget.left
            with self._load.running(), self._on_threads() as marcher:
                status = marching.advance(
                    marcher, table, cursor, transposed, state, *buffers, occupancies, counts
                )
            self.budget.spent += counts[marching.SPENT]
            if status == marching.NOT_FINITE:
                raise self._not_finite(pieces[cursor[PIECE] :])
            if status == marching.OVER_BUDGET:
                self.budget.require(math.inf)
            if status == marching.NEEDS_SKYLINE:
                matrix = skyline(sparse.parts(self.exits, self.terms), self.grid.unknowns)
                self._marcher = self._marcher._replace(skyline=matrix)

    def planned(self, piece: Schedule) -> tuple[float, bool]:
        """Load one piece. Return the work of its steps, and whether they are implicit."""
        self.load(piece)
        stepping = marching.choose(self._marcher, piece.table[0, 0])
        return marching.step_work(self._marcher, stepping) * stepping.steps, stepping.shift > 0

    def forward(self, pieces: Schedule, mu: Array, snapshots: Array = NO_ROWS) -> Array:
        """Carry the masses forward in place, and return the equation's integrals, with a row for each piece.

        Any `snapshots` get the masses after each piece.
        """
        integrals = np.zeros((len(pieces), self.equation.columns))
        for run in _runs(pieces):
            self._advance(
                pieces[run],
                np.zeros(3, np.int64),
                True,
                mu,
                NO_NUMBERS,
                integrals[run],
                NO_ROWS,
                snapshots[run],
            )
        return integrals

    def occupy(self, pieces: Schedule, mu: Array, occupancies: Array) -> Array:
        """Go `forward` over pieces that share their fields, and fill in the integral of mu on each."""
        integrals, cursor = np.zeros((len(pieces), self.equation.columns)), np.zeros(3, np.int64)
        self._advance(
            pieces, cursor, True, mu, NO_NUMBERS, integrals, NO_ROWS, NO_ROWS, occupancies=occupancies
        )
        return integrals

    def backward(
        self, pieces: Schedule, p: Array, weights: Array = NO_NUMBERS, snapshots: Array = NO_ROWS
    ) -> None:
        """Carry a function back in place. On the way it gathers the rates, by their `weights`."""
        for run in _runs(pieces := pieces[::-1]):
            self._advance(
                pieces[run], np.zeros(3, np.int64), False, p, weights, NO_ROWS, NO_ROWS, snapshots[run]
            )

    @cached_property
    def _seeds(self) -> tuple[list[int], list[Node], list[tuple[Node, Node]]]:
        """The terms that a free input or an average changes, the rows of the slopes, and what those weigh."""
        system = self.system
        dependent = graph.depending_on(
            [*self._free, *self._averages, *self.equation.coefficients.fields], self._outputs
        )
        steered = [t for t in range(len(self.terms)) if self._outputs[t] in dependent]
        *slopes, occupancy = rows = [graph.field("slope", i) for i in range(len(steered) + 1)]
        seeds = [(self._outputs[t], slope) for t, slope in zip(steered, slopes, strict=True)]
        felt = [exit for flux in system.coupling.fluxes.values() for exit in system.exits_of(flux.state)]
        goals = [
            i
            for i, tally in enumerate(system.tallies)
            if Total(tally) in system.readings.goals.probes or tally in felt
        ]
        for (column, rate), weight in zip(self.equation.rates.items(), self._weights, strict=True):
            seeds += [(rate, weight * occupancy)] if column in goals and rate in dependent else []
        return steered, rows, seeds

    @property
    def _free(self) -> list[Node]:
        return [node for k in instants(self.system.inputs) for node in self.system.inputs.free.scalars(k)]

    @property
    def _averages(self) -> list[Node]:
        return [graph.scalar("input", symbol, k) for k in (0, 1) for symbol in self.system.coupling.uniform]

    @cached_property
    def _to_averages(self) -> Program:
        _, rows, seeds = self._seeds
        on_fields = graph.pullback(seeds, self.equation.coefficients.fields)
        return Program(
            self._scalars,
            [self._parts, rows],
            dict(enumerate(on_fields)),
            graph.pullback(seeds, self._averages),
        )

    def slopes_in_averages(self) -> tuple[Array, Array]:
        """Return those of the piece that was unwound last: in the uniform ones by instant, and in fields."""
        m = self._marcher
        on_fields = np.zeros((len(self.equation.coefficients.fields), self.grid.size))
        sums = self._to_averages.run(m.loader.scalars, m.loader.fixed, m.op.stencils.slopes, on_fields)
        return sums.reshape(2, -1), on_fields

    @cached_property
    def _pullback(self) -> Program:
        """The program for <slopes, coefficients> + <occupancy, rates>, and its slope in the free inputs."""
        steered, rows, seeds = self._seeds
        sums = [graph.total(output * seed for output, seed in seeds), *graph.pullback(seeds, self._free)]
        program = Program(self._scalars, [self._parts, rows], sums=sums)

        self.budget.hold(self.stored_numbers + len(rows) * self.grid.size)
        self.stored_numbers += len(rows) * self.grid.size
        m = self._marcher
        m.op.stencils.steered[steered] = range(len(steered))
        stencils = m.op.stencils._replace(slopes=aligned_zeros(len(rows), self.grid.size))
        registers = max(m.loader.registers, program.registers(self._threads), key=np.size)
        loader = m.loader._replace(pullback=program.code, registers=registers)
        self._marcher = m._replace(op=m.op._replace(stencils=stencils), loader=loader)
        return program

    def taped(
        self, pieces: Schedule, mu: Array, snapshots: Array = NO_ROWS
    ) -> tuple[Array, Iterator[Indices]]:
        """Carry the masses forward as `forward` does. Also return the fillings that `unwind` needs."""
        integrals = np.zeros((len(pieces), self.equation.columns))
        recorder = Recorder(self.grid, self._advance, self.room(), len(self._marcher.table))
        return integrals, self._tape.filled(recorder, pieces, mu, integrals, snapshots)

    def unwind(
        self,
        pieces: Schedule,
        fillings: Iterator[Indices],
        p: Array,
        weights: Array,
        sources: Array = NO_ROWS,
    ) -> Array:
        """Carry p back over the steps that were `taped`. It gains any `sources` at the end of each piece.

        Return the slope in the free inputs at each instant of each piece: shape (pieces, instants, symbols).
        """
        program = self._pullback
        gradients = np.zeros((len(pieces), program.totals))
        self._marcher.loader.scalars[len(self._scalars) - len(weights) :] = weights
        for cursor in fillings:
            self._counts[marching.SPENT] = 0
            with program.running(), self._load.running(), self._on_threads() as marcher:
                marching.retreat(
                    marcher,
                    pieces.table,
                    cursor,
                    p,
                    weights,
                    self._tape.rows,
                    sources,
                    gradients,
                    self._counts,
                )
            self.budget.spend(self._counts[marching.SPENT])
        return gradients[:, 1:].reshape(len(pieces), len(instants(pieces.inputs)), -1)

    def sampled(self, parts: Schedule, rule: Array, masses: Array, functions: Array, weights: Array) -> Array:
        """Return what `unwind` does, from snapshots and a rule as `marching.sample` takes them."""
        program = self._pullback
        gradients = np.zeros((np.count_nonzero(rule == 0), program.totals))
        self._marcher.loader.scalars[len(self._scalars) - len(weights) :] = weights
        pace = self._marcher.pace
        self.budget.spend(2 * len(parts) * pace.stage_work + 4 * len(gradients) * pace.load_work)
        with program.running(), self._load.running(), self._on_threads() as marcher:
            marching.sample(marcher, parts.table, rule, masses, functions, gradients)
        return gradients[:, 1:].reshape(len(gradients), len(instants(parts.inputs)), -1)

    def stages(self, pieces: Schedule) -> Array:
        """Return how many stages each piece takes. An implicit one counts by its work."""
        works = [self.planned(pieces[k : k + 1])[0] for k in range(len(pieces))]
        return np.array(works) / self._marcher.pace.stage_work

    @property
    def slopes(self) -> Array:
        """A copy of the derivatives in the coefficients, on the piece that was unwound last."""
        return self.grid.copy(self._marcher.op.stencils.slopes)

    def instant_slopes(self, mu: Array, p: Array) -> Array:
        """Return the derivatives of <mu, L p + rates> in the coefficients, upwinded as for the loaded
        ones."""
        _ = self._pullback
        slopes = self._marcher.op.stencils.slopes
        slopes[:] = 0
        slopes[-1] = mu
        kernels.stage(self._marcher.op, (self.grid.field(), p, p, mu), _APPLY, False)
        return self.slopes

    def paired(self, row: Array, slopes: Array, weights: Array) -> Array:
        """Return <slopes, coefficients> for one row of a schedule, followed by its slope in each free
        input."""
        self.budget.spent += 3 * self._marcher.pace.load_work
        return self._pullback.run(np.concatenate([row[1:], weights]), self._marcher.loader.fixed, slopes)

    def applied(self, vector: Array, *, transposed: bool = False) -> Array:
        """Return L times a vector, with the loaded coefficients."""
        out = self.grid.field()
        kernels.stage(self._marcher.op, (out, vector, vector, NO_NUMBERS), _APPLY, transposed)
        return out

    def rates(self, mu: Array) -> Array:
        """Return how fast each column of the integrals grows, with the loaded coefficients."""
        rates = np.zeros(self.equation.columns)
        marching.gather(self._marcher, mu, rates)
        return rates

    def weighted_rates(self, of_tallies: Array) -> Array:
        """Return a weighted sum of the rates of the tallies at each place, with the loaded coefficients."""
        weights = self.weights(of_tallies)
        return weights[weights != 0] @ self.fields[len(self.terms) :][weights != 0]

    @property
    def turnover_rates(self) -> Array:
        """About how often in unit time the loaded stencils renew the mass on each node."""
        return np.abs(self.fields[: len(self.terms), self.grid.unknowns]).sum(axis=0)

    def matrix(self) -> Any:
        """Return L as a sparse matrix, with the loaded coefficients."""
        return sparse.matrix(self.exits, self.terms, self.fields)


def _runs(pieces: Schedule) -> list[slice]:
    """Return the pieces that one call of the kernel can take: all, unless each brings its own fields."""
    return [slice(k, k + 1) for k in range(len(pieces.fields))] or [slice(None)]
