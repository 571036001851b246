"""The problem on one grid as a graph: the coefficient of each stencil, and each rate that is summed over
time.

Coefficients are in grid units. They are the weighted mean of two instants, as a Magnus step needs them.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Node
from fpsolver.core.states import Wall
from fpsolver.errors import InputError
from fpsolver.expressions.functions import number
from fpsolver.expressions.numeric import values
from fpsolver.expressions.separation import expand
from fpsolver.model.problem import Problem
from fpsolver.pde.operator.dynamics import Convert, dynamics, frame_scalars, speeds
from fpsolver.pde.operator.kernels import CONSTANT_DIFFUSION, CROSS, DIFFUSION, DRIFT, KILLING
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import coefficient_values, cost_values, rough_axes
from fpsolver.pde.space.resets import Resets
from fpsolver.pde.space.stencils import DAMPING, FIRST, RK4_REACH, SECOND

# A capped speed levels off this share above its cap.
_CAP_SOFTNESS = 0.15
# Half the cell Peclet number is kept where its hyperbolic functions are accurate.
_PECLET_RANGE = (1e-8, 300.0)
_TINY = 1e-300


class Term(NamedTuple):
    """A stencil along `axis`, and for a cross term along `other` too."""

    kind: int
    axis: int
    other: int


class Accounts:
    """The columns of the time integrals that a forward solve gathers.

    paid:     the problem's integrands, the first being the running cost with the exit cost
    absorbed: the mass through each absorbing wall; `killed` and `alive` need no more words
    withheld: the cells of travel that a cap, or a frame's box past a wall, has kept mass from
    pushed:   shape (axes, 2): the cells by which each open end has pushed mass back
    """

    def __init__(self, problem: Problem) -> None:
        counter = itertools.count()
        self.paid = np.fromiter(counter, int, len(problem.integrands))
        self.absorbed = np.fromiter(counter, int, len(problem.absorbing_walls))
        self.running = int(self.paid[0])
        self.killed, self.alive, self.withheld = itertools.islice(counter, 3)
        self.pushed = np.fromiter(counter, int, 2 * len(problem.states)).reshape(-1, 2)
        self.size = next(counter)


class Equation:
    """`scalars` are the inputs that change from piece to piece, in the order of a row of the schedule.

    `arrays` makes the flat vector of each input that varies in space. With `feedback`, the fields of a
    `policy` take the place of the controls.
    """

    def __init__(self, problem: Problem, grid: Grid, resets: Resets, feedback: bool = False) -> None:
        self.problem, self.grid, self.resets, self.accounts = problem, grid, resets, Accounts(problem)
        self.arrays: dict[Node, Callable[[], Array]] = {}
        self.controls = [graph.scalar("control", j) for j in range(len(problem.controls.names))]
        times, self._shares, limits = (
            [graph.scalar(name, k) for k in (0, 1)] for name in ("t", "share", "cap")
        )
        self.scalars = [*self.controls, *times, *self._shares, *limits]
        self.scalars += [*frame_scalars(grid.frame, 0), *frame_scalars(grid.frame, 1)]
        self.policy = [graph.field("policy", j) for j in range(len(self.controls) * feedback)]
        self._on_nodes = graph.field("nodes")
        self.arrays[self._on_nodes] = lambda: grid.field(1.0)
        self._on_all = self._input("all", lambda: 1.0) if grid.resets else self._on_nodes
        z = [self._along(("z", i), i, axis.nodes) for i, axis in enumerate(grid.axes)]
        self._instants = [
            dynamics(
                problem, grid.frame, k, t, self.policy or self.controls, z, self._sampler(coefficient_values)
            )
            for k, t in enumerate(times)
        ]
        drift = [self._mean(lambda at, i=i: at.drift[i]) for i in range(len(z))]
        diffusion = {
            pair: self._mean(lambda at, p=pair: at.diffusion[p]) for pair in self._instants[0].diffusion
        }
        coefficients, per_index = self._in_grid_units(drift, diffusion)
        lost_share = self._mean(lambda at: at.beyond)
        travel = graph.total(abs(c) for term, c in coefficients.items() if term.kind != CROSS)
        if grid.cap:
            per_width = [
                w * (a.step / own) for w, a, own in zip(per_index, grid.axes, grid.cap.widths, strict=True)
            ]
            clock = math.prod(map(_slowing, speeds(drift, diffusion, per_width), limits), start=ONE)
            coefficients = {
                t: c if t.kind == CONSTANT_DIFFUSION else c * clock for t, c in coefficients.items()
            }
            lost_share = lost_share + (1 - clock)
        if grid.scheme.positive:
            _fit_exponentially(coefficients)
        killing = self._averaged(problem.killing, coefficient_values)
        self.coefficients = {term: c * self._on_nodes for term, c in coefficients.items()}
        self.coefficients |= {} if killing is ZERO else {Term(KILLING, 0, 0): killing * self._on_all}
        self.bounds = self._bounds(coefficients, killing)
        self.integrands = self._integrands(coefficients, killing, lost_share * travel, per_index)

    def _input(self, name: Any, make: Callable[[], Any], *, ghosts: bool = False) -> Node:
        """With `ghosts` it is finite off the nodes too, so that nothing computed from it is NaN there."""

        def array() -> Array:
            on_nodes = np.broadcast_to(make(), self.grid.shape)
            flat = self.resets.lifted(on_nodes)
            if ghosts:
                kept = flat[self.grid.unknowns]
                flat[:] = on_nodes[tuple(n // 2 for n in self.grid.shape)]
                flat[self.grid.unknowns] = kept
            return flat

        self.arrays[source := graph.field(name)] = array
        return source

    def _along(self, name: Any, i: int, vector: Array) -> Node:
        return self._input(name, lambda: self.grid.along(i, vector), ghosts=True)

    def _sampler(self, project: Callable[[Grid, Expr], Array]) -> Callable[[Expr, Convert], Node]:
        """On a fixed grid, each factor that jumps or kinks in the states is projected once."""
        grid = self.grid

        def shape_of(shape: Expr, convert: Convert) -> Node:
            if not rough_axes(grid.axes, shape):
                return convert(shape)
            return self._input((project.__name__, shape), lambda: project(grid, shape), ghosts=True)

        def sample(expression: Expr, convert: Convert) -> Node:
            if grid.frame or not rough_axes(grid.axes, expression):
                return convert(expression)
            weights, shapes, remainder = expand(expression, self.problem.symbols, self._at_centre)
            products = (convert(w) * shape_of(s, convert) for w, s in zip(weights, shapes, strict=True))
            return graph.total(products) + convert(remainder)

        return sample

    def _at_centre(self, shape: Expr) -> Expr:
        value = float(values([shape], self.problem.symbols, *self.problem.initial.centre)[0])
        return number(value if math.isfinite(value) else 0.0)

    def _mean(self, pick: Callable[..., Node]) -> Node:
        early, late = map(pick, self._instants)
        steady = early is late
        return early if steady else self._shares[0] * early + self._shares[1] * late

    def _averaged(self, expression: Expr, project: Callable[[Grid, Expr], Array] = cost_values) -> Node:
        sample = self._sampler(project)
        return self._mean(lambda at: sample(expression, at.convert))

    def _in_grid_units(
        self, drift: list[Node], diffusion: dict[tuple[int, int], Node]
    ) -> tuple[dict[Term, Node], list[Node]]:
        """Ito's formula for the index of each axis; and the index's derivative in its coordinate."""
        grid, coefficients, per_index = self.grid, dict[Term, Node](), []
        for i, axis in enumerate(grid.axes):
            slope, bend = graph.node(1 / axis.step), ZERO
            if axis.scale is not None:
                slope, bend = (
                    self._along((k, i), i, d / axis.step) for k, d in enumerate(axis.slopes(axis.nodes))
                )
            per_index.append(slope)
            d = diffusion[i, i]
            if d is not self._instants[0].diffusion[i, i]:
                # One weight of the mean is negative, and can undershoot where the noise switches on.
                d = graph.larger(d, 0)
            f, d = drift[i] * slope + d * bend, d * (slope * slope)
            fitted = grid.scheme.positive and f is not ZERO
            coefficients |= {} if f is ZERO else {Term(DRIFT, i, i): f}
            if d is not ZERO or fitted:
                coefficients[Term(CONSTANT_DIFFUSION if d.uniform and not fitted else DIFFUSION, i, i)] = d
        for i, j in itertools.combinations(range(len(grid.axes)), 2):
            if diffusion[i, j] is ZERO:
                continue
            if grid.scheme.positive:
                raise InputError(
                    f"scheme = 'positive' is not supported with correlated noise ({grid.axes[i].name} and "
                    f"{grid.axes[j].name} share a Wiener process); use the scheme 'high-order'"
                )
            coefficients[Term(CROSS, i, j)] = diffusion[i, j] * (2 * per_index[i] * per_index[j])
        return coefficients, per_index

    def _bounds(self, coefficients: dict[Term, Node], killing: Node) -> list[Node]:
        """Pointwise bounds on the spectrum, in the order in which the stepping reads their largest values.

        They are: RK4's steps per unit time; the real extent; the imaginary extent; that of the drifts that no
        diffusion holds; and sum f^2/4D of the others, the reach of the parabola that holds their spectrum.
        """
        scheme, (first, damping, second) = self.grid.scheme, self.grid.scheme.radii
        drifts = {t.axis: abs(c) for t, c in coefficients.items() if t.kind == DRIFT}
        spreads = {t.axis: c for t, c in coefficients.items() if t.kind in (DIFFUSION, CONSTANT_DIFFUSION)}
        crosses = {t: abs(c) for t, c in coefficients.items() if t.kind == CROSS}
        speed = graph.total(drifts.values())
        stiffness = graph.total(spreads.values()) + first**2 / second * graph.total(crosses.values())
        held = {} if self.grid.frame and crosses else dict(spreads)
        for term, size in crosses.items() if held else ():
            # Gershgorin's bound on what a correlation leaves of each diffusion.
            ratio = graph.sqrt(
                graph.larger(spreads[term.axis], _TINY) / graph.larger(spreads[term.other], _TINY)
            )
            held[term.axis] -= 0.5 * size * ratio
            held[term.other] -= 0.5 * size / ratio
        parabola = graph.total(
            f * f / graph.larger(4 * held[i], _TINY) for i, f in drifts.items() if i in held
        )
        queue = self.resets.fastest
        return [
            scheme.drift_limit * speed
            + scheme.diffusion_limit * stiffness
            + (abs(killing) + queue) / RK4_REACH,
            damping * speed + second * stiffness + abs(killing) + queue,
            first * speed + queue,
            first * graph.total(f for i, f in drifts.items() if i not in held) + queue,
            parabola,
        ]

    def _wall_weights(self, wall: Wall, row: int) -> Node:
        """What a stencil takes of the value on a wall, at each node."""
        weights = np.correlate(self.grid.missing(wall), self.grid.scheme.band(row), "valid")
        self.arrays[source := graph.field(wall, row)] = lambda: self.grid.field(
            self.grid.along(wall.axis, weights)
        )
        return source

    def _integrands(
        self, coefficients: dict[Term, Node], killing: Node, withheld: Node, per_index: list[Node]
    ) -> dict[int, Node]:
        """By their account. Those that vanish are left out."""
        problem, accounts = self.problem, self.accounts
        rates = {
            int(account): self._averaged(parts.alive) * self._on_all
            for account, parts in zip(accounts.paid, problem.integrands.values(), strict=True)
        }
        for account, wall in zip(accounts.absorbed, problem.absorbing_walls, strict=True):
            price, outflow = problem.exit_cost_at(wall), ZERO
            for term, c in coefficients.items():
                if wall.axis not in (term.axis, term.other):
                    continue
                weights = self._wall_weights(wall, FIRST if term.kind in (DRIFT, CROSS) else SECOND)
                if term.kind != CROSS:
                    outflow += c * weights + (
                        abs(c) * self._wall_weights(wall, DAMPING) if term.kind == DRIFT else ZERO
                    )
                    continue
                j = term.axis + term.other - wall.axis
                if not self.grid.frame:
                    slope = self._averaged(price.diff(problem.symbols[j])) / per_index[j]
                    rates[accounts.running] += c * weights * slope
                # Two walls share the ghosts of their corner.
                corners = (
                    self._wall_weights(other, FIRST) for other in problem.absorbing_walls if other.axis == j
                )
                outflow -= 0.5 * c * weights * graph.total(corners)
            rates[int(account)] = outflow
            rates[accounts.running] += outflow * self._averaged(price)
        rates[accounts.killed], rates[accounts.withheld] = killing * self._on_all, withheld * self._on_nodes
        rates[accounts.alive] = self._on_all if problem.loses_mass else ZERO
        return {account: rate for account, rate in rates.items() if rate is not ZERO}


def _slowing(speed: Node, limit: Node) -> Node:
    """Exactly 1 up to the limit. Beyond it, speed times this levels off, with two continuous derivatives."""
    if speed is ZERO:
        return ONE
    excess = graph.larger(speed * (1 / limit) - 1, 0)
    return (1 + excess / graph.sqrt(1 + excess * excess * _CAP_SOFTNESS**-2)) / (1 + excess)


def _fit_exponentially(coefficients: dict[Term, Node]) -> None:
    """Scharfetter-Gummel: with (|f|/2) coth(|f|/2D) for D, both jump rates of a node are positive."""
    for term in [term for term in coefficients if term.kind == DRIFT]:
        half, own = 0.5 * abs(coefficients[term]), term._replace(kind=DIFFUSION)
        peclet = graph.clipped(half / graph.larger(coefficients[own], _TINY), *_PECLET_RANGE)
        coefficients[own] = graph.larger(half / graph.tanh(peclet), coefficients[own])
