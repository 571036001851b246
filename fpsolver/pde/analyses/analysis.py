"""The interface of an analysis."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.coupling import has_partner, partner
from fpsolver.core.grain import grains, hidden_share
from fpsolver.core.points import Points
from fpsolver.core.readings import Layout, When
from fpsolver.core.roughness import Ends, Roughness
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME, Rough
from fpsolver.expressions.needles import Needles
from fpsolver.expressions.tabulated import Tabulated
from fpsolver.pde.analyses.solution import (
    ALIASING,
    JUMP_ORDER,
    RANGE,
    ROUGH_ORDER,
    SIZE,
    Part,
    Solution,
    Source,
    Tangent,
)
from fpsolver.pde.coupling.march import Slicing
from fpsolver.pde.coupling.propagator import CoupledPropagator, propagator_for
from fpsolver.pde.geometry.candidates import Geometry
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.space.tables import against_nodes
from fpsolver.pde.stepping.propagator import Propagator

# A grid notices a needle if its cells there are at most so many of the needle's widths.
_CELL_OVER_NEEDLE = 3.0
# A solve whose mass is off by more than this has broken down, and the missing mass could be anywhere.
_UNBALANCED = 1e-3
# The box is up to this many times as long as the distance over which the law's tail changes by its own size.
_WIDTHS_IN_BOX = 50
# Where only an atol is given, a coupling's first slices aim at this.
_RTOL_BESIDE_ATOL = 1e-6


@dataclass(frozen=True)
class Target:
    """What is asked of an analysis: each value to within atol + rtol |value|.

    atol:         one number, or a function that gives one for each place of a layout
    points:       fixes the points of each axis
    times:        the times at which curves are read
    room:         widens the box by so many deviations, for a control that is going to change
    fixed_first:  tries a fixed box that cannot resolve the law even where that is dear
    reused:       whether its grids are going to serve many gradients, so that no axis should have idle points
    fineness:     the least by which the finest level must be finer than a geometry's first grid, on some axis
    at:           the points at which the density and the cost-to-go are read
    """

    rtol: float
    atol: float | Callable[[Layout], Array]
    scheme: str
    points: tuple[int, ...] | None = None
    times: tuple[float, ...] = ()
    room: float = 0.0
    fixed_first: bool = False
    reused: bool = False
    fineness: float = 0.0
    at: Points | None = None


class Laws(NamedTuple):
    """The masses on the nodes at some times, and the propagator that gave them."""

    propagator: Propagator
    times: Array
    masses: list[Array]


class Analysis(ABC):
    """A question about a system that one grid can answer. A refinement sees only this interface."""

    def __init__(self, system: System, target: Target, throughout: Sequence[float] = ()) -> None:
        self.system = system
        self.target = target
        self._roughness = functools.cache(system.roughness)
        self._grains = functools.cache(functools.partial(grains, system))
        self.layout = system.layout(target.times, throughout, target.at)
        self.slicing = Slicing(target.rtol or _RTOL_BESIDE_ATOL)

    @abstractmethod
    def geometries(self) -> Iterable[Geometry]:
        """Return the geometries that may suit it, the likeliest first."""

    @abstractmethod
    def read(self, propagator: Propagator) -> Solution:
        """Return the readings on the grid of a propagator."""

    @abstractmethod
    def laws(self, grid: Grid, budget: Budget, times: Array | None = None) -> Laws:
        """Return the law at the times that a picture shows, or at those `times` of another grid's."""

    def propagator(self, grid: Grid, budget: Budget, stops: Sequence[float] | Array = ()) -> Propagator:
        return propagator_for(self.system, grid, budget, stops, slicing=self.slicing)

    @property
    def reads_densities(self) -> bool:
        return bool(self.target.at or self.system.readings.distances)

    @property
    def stops(self) -> Array:
        """The times of the readings, at each of which a solve ends a piece."""
        return np.append(self.layout.times[When.ASKED], self.layout.times[When.THROUGHOUT])

    def is_sliced(self, grid: Grid) -> bool:
        """Return whether something is held still over slices of time, which are then its time steps."""
        return self.system.time_dependent or grid.frame is not None

    def counts_slices(self, grid: Grid) -> bool:
        """Return whether the error of time is that of slices, or of panels, which multiply with them."""
        return self.is_sliced(grid)

    def with_steps(self, grid: Grid, factor: float) -> Grid:
        """Return a grid with so many times the fewest time steps."""
        sliced = self.counts_slices(grid)
        return replace(grid, slice_factor=factor) if sliced else replace(grid, time_factor=factor)

    def solve(self, grid: Grid, budget: Budget) -> Solution:
        """Return the readings on one grid, with all that a refinement needs to know of that solve."""
        system, spent = self.system, budget.spent
        propagator = self.propagator(grid, budget, self.stops)
        solution = _without_infinities(self.read(propagator))
        roughness = self._roughness(ranges := _reached(grid))
        blind = any(_steps_over(axis, each.needles) for axis, each in zip(grid.axes, roughness, strict=True))
        if isinstance(propagator, CoupledPropagator):
            blind |= any(pair.blind for pair in propagator.mean_field.pairs)
        solution.doubts[ALIASING] += np.where(blind & (solution.doubts[SIZE] > 0), np.inf, 0)
        grainy = [self._grains(i, ends) for i, ends in enumerate(ranges)]
        if hidden := hidden_share(grainy, [axis.nodes for axis in grid.axes]):
            solution.doubts[ALIASING] += hidden * solution.doubts[SIZE]
        solution.floors[Part(Source.ROUND_OFF)] += _misplacement(grid) * solution.doubts[[RANGE, SIZE]].min(
            axis=0
        )
        if abs(solution.mass_defect) > _UNBALANCED:
            solution.floors[Part(Source.ROUND_OFF)] += abs(solution.mass_defect) * solution.doubts[RANGE]
        return replace(
            solution,
            grid=grid,
            work=budget.spent - spent,
            impossible=self.layout.outside_ranges(solution.values),
            orders=[*solution.orders, *_orders(system, grid, roughness)],
        )

    def tolerances(self, values: Array) -> Array:
        atol = self.target.atol
        return self.layout.tolerances(values, self.target.rtol, atol(self.layout) if callable(atol) else atol)


def _without_infinities(solution: Solution) -> Solution:
    """Return a solution with zero in the places that are infinite, so that the others can converge."""
    for vector in (solution.values, *solution.doubts, *solution.floors.values()):
        vector[list(solution.infinite)] = 0
    if solution.tangent and len(solution.infinite):
        solution.tangent = Tangent(*(np.nan_to_num(each, posinf=0, neginf=0) for each in solution.tangent))
    return solution


def _corners(grid: Grid, t: float | Array) -> Sequence[Array]:
    corners = np.ix_(*([axis.lower, axis.upper] for axis in grid.axes))
    return grid.frame.to_states(t, corners) if grid.frame else corners


def _reached(grid: Grid) -> tuple[Ends, ...]:
    """Return the range of each state that the grid covers at some time."""
    seen = _corners(grid, against_nodes(grid, grid.frame.knots) if grid.frame else 0.0)
    return tuple((x.min(), x.max()) for x in seen)


def _steps_over(axis: Axis, needles: Needles) -> bool:
    """Return whether a needle could lie between two nodes. Then the grid can say nothing of its error."""
    return bool((axis.width_at(needles.places) > _CELL_OVER_NEEDLE * needles.widths).any())


def _misplacement(grid: Grid) -> float:
    """Return the share of the law's width by which rounding may move a state, which counts far from zero."""
    shares = (np.abs(x).max() / np.ptp(x) for x in _corners(grid, math.inf) if np.ptp(x))
    return _WIDTHS_IN_BOX * np.finfo(float).eps * float(sum(shares))


def _orders(system: System, grid: Grid, roughness: list[Roughness]) -> list[int]:
    """Return the order of convergence along each axis."""
    paid = [each.alive for each in system.readings.integrands]
    terms = (
        *system.drift,
        *system.diffusion.entries.values(),
        system.exit_rate,
        *paid,
        *system.coupling.means.values(),
    )
    rough = {i for expression in terms for i in rough_axes(grid.axes, expression)}
    # A jump whose place an input sets is only sampled. Unless it moves, it errs by its place in a cell.
    steps = (
        step for term in terms for step in term.atoms(Rough) if step.jumps and not isinstance(step, Tabulated)
    )
    placed = [step for step in steps if step.has(*system.inputs.symbols) and not step.has(TIME)]
    # A kernel is integrated over the partner, but only sampled at a member's own nodes.
    for kernel in system.kernels:
        alike = {partner(x): x + Symbol("#apart") for x in system.symbols}
        rough |= rough_axes(grid.axes, kernel) | rough_axes(grid.axes, kernel.xreplace(alike))
        placed += [step for step in kernel.atoms(Rough) if step.jumps and not has_partner(step)]
    orders = []
    for i, (axis, (found, _)) in enumerate(zip(grid.axes, roughness, strict=True)):
        smooth = grid.scheme.wall_order if axis.walled else grid.scheme.order
        singular = any(
            end is Boundary.ABSORBING and system.noise_dies(i, side) for side, end in enumerate(axis.ends)
        )
        orders.append(
            JUMP_ORDER
            if singular or found.jumps.any() or any(step.has(system.symbols[i]) for step in placed)
            else ROUGH_ORDER
            if found.places.size or i in rough
            else smooth
        )
    return orders


def open_ends(grid: Grid) -> list[Part]:
    ends = ((i, side, kind) for i, axis in enumerate(grid.axes) for side, kind in enumerate(axis.ends))
    return [Part(Source.BOX, i, side) for i, side, kind in ends if kind is Boundary.OPEN]


def displacements(propagator: Propagator, integrals: Array) -> dict[Part, float]:
    """Return the cells by which each open end and the cap have displaced the mass, from a solve's
    integrals."""
    equation = propagator.stepper.equation
    moved = {end: float(integrals[equation.pushed[end.axis, end.side]]) for end in open_ends(propagator.grid)}
    if propagator.grid.cap:
        moved[Part(Source.CAP)] = float(integrals[equation.withheld])
    return moved
