"""Reads the density, the cost-to-go and its gradient off one grid, at a user's points and times."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.core import laws
from fpsolver.core.courses import graded, panels_for
from fpsolver.core.points import Points
from fpsolver.core.states import Boundary, State
from fpsolver.core.system import System
from fpsolver.expressions.functions import total
from fpsolver.expressions.numeric import with_slopes
from fpsolver.pde.analyses.solution import ALIASING, RANGE, SIZE
from fpsolver.pde.space.between import Marginal, function_at, nearest_nodes
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.stepping.propagator import Propagator

# A solve stops at each time if there are no more than so many. Otherwise it interpolates within panels.
_MOST_STOPS = 64
# Towards the horizon, panels get as short as the time that a point has left, but no shorter than this share.
_SHORTEST = 1e-9
# A start is wrapped from so many turns to each side.
_MOST_TURNS = 101


class Sighting(NamedTuple):
    """Some `points`, and for each the `mixtures` of the solutions at some `times` that give its own."""

    times: Array
    points: Indices
    mixtures: Array


def is_interpolated(points: Points) -> bool:
    return len(np.unique(points.t)) > _MOST_STOPS


def needs_backward_solve(points: Points, system: System) -> bool:
    """Return whether the points have a cost-to-go that depends on the state."""
    prices = [exit.price for exit in system.exits]
    paid = system.readings.terminal.probes or total([system.readings.running.alive, *prices]) != 0
    return points.whole and bool(paid)


def sightings(points: Points, system: System, grid: Grid) -> list[Sighting]:
    """Return the points in groups, by their time or else by their panel, from the earliest."""
    t, horizon = points.t, system.horizon
    group: Indices
    mixtures: Array
    if not is_interpolated(points):
        times, group = np.unique(t, return_inverse=True)
        table, mixtures = times[:, None], np.ones((len(t), 1))
    else:
        left = max((horizon - t[t < horizon]).min(), _SHORTEST * horizon)
        cuts = [*(grid.frame.knots if grid.frame else ())]
        cuts += list(horizon - graded(horizon, left)) if needs_backward_solve(points, system) else []
        panels = panels_for(system, grid.slice_factor, cuts, t[t > 0].min())
        group = panels.holding(t)
        table, mixtures = panels.times, panels.interpolation(group, t)
    order = np.argsort(group, kind="stable")
    used, firsts = np.unique(group[order], return_index=True)
    return [
        Sighting(table[k], own, mixtures[own])
        for k, own in zip(used, np.split(order, firsts[1:]), strict=True)
    ]


def wall_stops(points: Points, system: System, grid: Grid, times: Sequence[float]) -> Array:
    """Return ever shorter slices on both sides of some times, down to the time that crosses a cell.

    What a slice holds still leaves a layer at a wall. Its slope falls only as the root of the length.
    """
    walled = [axis.points for axis in grid.axes if axis.walled and axis.name in points.named]
    if not (walled and system.time_dependent):
        return np.empty(0)
    longest = system.horizon / system.time_slices
    offsets = graded(longest, min(system.horizon / max(walled) ** 2, longest))
    offsets = np.append(-offsets, offsets if needs_backward_solve(points, system) else [])
    return np.add.outer(times, offsets).clip(0, system.horizon).ravel()


class PointMeter:
    """Fills the `values` and the `doubts` of the points, which are views of those of a solution."""

    def __init__(self, propagator: Propagator, points: Points, values: Array, doubts: Array) -> None:
        self._propagator = propagator
        self._system = propagator.system
        self._grid = propagator.grid
        self._points = points
        self._held = [[axis.name for axis in self._grid.axes].index(name) for name in points.named]
        self._values = points.parts(values)
        self._aliasing = points.parts(doubts[ALIASING])
        self._sizes = [points.parts(doubts[row]) for row in (RANGE, SIZE)]

    def read_density(self, sighting: Sighting, rows: Array) -> None:
        """Read it from the masses at each time of a sighting. Mass that waits is an atom, and is left out."""
        times, own, mixtures = sighting
        marginal = Marginal(self._grid, self._held, np.array(list(map(self._grid.inner, rows))))
        found = marginal.at(mixtures, self._points.t[own], self._points.x[:, own])
        self._values.density[own], self._aliasing.density[own] = found
        self._values.peak[own] = peaks = mixtures @ marginal.peaks(times)
        for sizes in self._sizes:
            sizes.density[own] = np.abs(peaks)

    def read_start(self) -> None:
        """Put the density of the start itself at t = 0, where a point or a jump has none on a grid."""
        initial, first = self._system.initial, self._points.t == 0
        x = self._points.x[:, first]
        if isinstance(initial, laws.Samples):
            atoms = set(map(tuple, initial.points[self._held].T.tolist()))
            exact = np.where([tuple(point) in atoms for point in x.T.tolist()], np.inf, 0.0)
        elif isinstance(initial, laws.Independent):
            factors = [
                _density(initial.laws[i], self._system.states[i], x[k]) for k, i in enumerate(self._held)
            ]
            exact = np.where(np.all(factors, axis=0), np.prod(np.where(factors, factors, 1), axis=0), 0.0)
        else:
            return
        self._values.density[first] = exact
        self._aliasing.density[first] = 0

    def read_cost_to_go(self, groups: Sequence[Sighting], mu: Array) -> None:
        """Solve backward from the terminal cost, or from its tangent at the final masses."""
        propagator, system, points = self._propagator, self._system, self._points
        terminal = system.readings.terminal
        measured = propagator.measure(terminal.probes, mu)
        weights = terminal.gradient(measured) if terminal.probes else measured
        for (_, own, mixtures), tables in self._backward(
            groups, propagator.influence(terminal.probes, weights)
        ):
            value, gradient = function_at(self._grid, tables, mixtures, points.t[own], list(points.x[:, own]))
            self._values.cost_to_go[own], self._aliasing.cost_to_go[own] = value
            self._values.gradient[:, own], self._aliasing.gradient[:, own] = gradient

        last = points.t == system.horizon
        if terminal.probes and last.any():
            slopes = with_slopes(terminal.features, system.symbols)
            table = system.evaluate(slopes, system.horizon, points.x[:, last])
            exact = weights @ table.reshape(-1, len(weights), last.sum())
            self._values.cost_to_go[last], self._values.gradient[:, last] = exact[0], exact[1:]
            self._aliasing.cost_to_go[last] = self._aliasing.gradient[:, last] = 0
        self._values.cost_to_go[:] += terminal.value(measured) - weights @ measured

        growth = np.exp(system.applied_discount * points.t)
        for parts in (self._values, self._aliasing):
            parts.cost_to_go[:] *= growth
            parts.gradient[:] *= growth
        largest = np.abs(self._values.cost_to_go).max()
        self._values.slope[:] = largest / _extents(self._grid, system.horizon)
        for sizes in self._sizes:
            sizes.cost_to_go[:] = largest
            sizes.gradient[:] = (self._values.slope * self._grid.shape)[:, None]

    def _backward(self, groups: Sequence[Sighting], p: Array) -> Iterator[tuple[Sighting, Array]]:
        """Yield the groups from the last, each with the cost-to-go on the nodes at its times."""
        propagator, schedule = self._propagator, self._propagator.schedule
        solves = needs_backward_solve(self._points, self._system)
        efforts = np.append(schedule.efforts([self._system.readings.running])[0, ::-1].cumsum()[::-1], 0)
        done = len(schedule)
        for group in reversed(groups):
            tables = []
            for stop in schedule.finished_by(group.times)[::-1]:
                if solves:
                    propagator.stepper.backward(schedule[stop:done], p, propagator.running_weights)
                done = stop
                tables.append(self._grid.inner(p) + efforts[stop])
            yield group, np.array(tables[::-1])

    def displaced(self, groups: Sequence[Sighting]) -> Array:
        """Return the integrals of a law that starts at the points. They show how the box holds it."""
        grid, schedule, points = self._grid, self._propagator.schedule, self._points
        stepper = self._propagator.stepper
        integrals = np.zeros(stepper.equation.columns)
        if needs_backward_solve(points, self._system) and any(
            Boundary.OPEN in axis.ends for axis in grid.axes
        ):
            mu = grid.field()
            stops = schedule.finished_by(np.array([group.times[0] for group in groups]))
            for (_, own, _), first, stop in zip(groups, stops, [*stops[1:], len(schedule)], strict=True):
                np.add.at(
                    grid.inner(mu), nearest_nodes(grid, points.t[own], points.x[:, own]), 1 / len(points.t)
                )
                integrals += stepper.forward(schedule[first:stop], mu).sum(axis=0)
        return integrals


def _extents(grid: Grid, t: float) -> Array:
    corners = np.ix_(*([axis.lower, axis.upper] for axis in grid.axes))
    return np.array(list(map(np.ptp, grid.frame.to_states(t, corners) if grid.frame else corners)))


def _density(law: laws.Law, state: State, x: Array) -> Array:
    """Return the density of an initial law, which is infinite on a point."""
    turns = 0
    if state.periodic:
        x = law.centre + (x - law.centre + state.length / 2) % state.length - state.length / 2
        turns = min(math.ceil((law.upper - law.lower) / state.length), _MOST_TURNS)
    places = x[:, None] + np.arange(-turns, turns + 1) * (state.length if turns else 0)
    if law.lower == law.upper:
        return np.where((places == law.centre).any(axis=1), np.inf, 0.0)
    inside = (law.lower <= places) & ((places < law.upper) if state.periodic else (places <= law.upper))
    return (inside * law.density(places)).sum(axis=1) / law.mass
