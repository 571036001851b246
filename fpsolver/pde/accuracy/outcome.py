"""Every reported quantity from one solve on one grid, with the errors that this solve alone can tell."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.model.functions import Step
from fpsolver.model.problem import Problem
from fpsolver.model.statistics import Statistic
from fpsolver.pde.operator.kernels import CROSS, DRIFT
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.stepping.propagator import Propagator

TOTAL, TERMINAL, RUNNING = range(3)
_EDGE_NODES = 3


@dataclass(frozen=True)
class Quantities:
    """Where each quantity lies in a vector of them: the three costs, the observed ones, then for each
    absorbing wall the mass absorbed by each of `times` equally spaced times."""

    problem: Problem
    times: int

    @property
    def observed(self) -> slice:
        return slice(3, 3 + len(self.problem.observed))

    def passage(self, vector: Array) -> Array:
        """Shape (walls, times)."""
        return vector[self.observed.stop :].reshape(-1, self.times)

    @property
    def binding(self) -> dict[int, str]:
        """The quantities that must meet the tolerance, and their names."""
        problem = self.problem
        names = {TOTAL: "the total cost"} | dict(enumerate(problem.observed, self.observed.start))
        for n, (i, side) in enumerate(problem.absorbing_walls, 1):
            wall = f"the {('lower', 'upper')[side]} wall of {problem.states[i].name}"
            names[self.observed.stop + n * self.times - 1] = f"the mass absorbed at {wall}"
        return names


class Mixing(NamedTuple):
    """The slowest rate at which a stationary law is approached, and each quantity's stake in that mode."""

    rate: float
    sensitivities: Array


@dataclass(frozen=True)
class Outcome:
    """`leaks`, of shape (axes, 2), is the chance of meeting each open end of the box, and `sensitivities` is
    how far each quantity could move if all the mass did. `floors` are errors that no grid removes.
    `ripples`, of shape (axes, quantities), is what a jump in a quantity picks up from unresolved mass."""

    values: Array
    leaks: Array
    sensitivities: Array
    floors: dict[str, Array]
    ripples: Array
    mass_defect: float
    negative_mass: float
    masses: Array
    mixing: Mixing | None = None


def transient(propagator: Propagator, control: Array) -> Outcome:
    grid, problem = propagator.grid, propagator.problem
    mu, ledger = propagator.initial(), propagator.ledger()
    at_edges = np.abs(edge_masses(grid, mu))
    running, absorbed, spent = 0.0, [], propagator.budget.spent
    for k, u in enumerate(control):
        running += propagator.forward(k, u, mu, ledger)
        absorbed.append([ledger.absorbed[wall] for wall in problem.absorbing_walls])

    # Mass near an edge, times how fast it moves there, bounds how much of it the edge turned back.
    speeds = np.zeros(len(grid.axes))
    for term, largest in zip(propagator.generator.terms, ledger.largest, strict=True):
        if term.kind != CROSS:
            speeds[term.axis] += largest * (1 if term.kind == DRIFT else 10 / grid.shape[term.axis])
    turned_back = np.abs(edge_masses(grid, ledger.occupancy)) * speeds[:, None] / _EDGE_NODES
    leaks = np.minimum(at_edges + np.abs(edge_masses(grid, mu)) + turned_back, 1)
    defect = float(mu.sum() + ledger.absorbed.sum() - 1)
    stages = (propagator.budget.spent - spent) / grid.size
    rounding = 2 * abs(defect) + 1e-15 * (10 + math.sqrt(stages))
    passage = np.array(absorbed).reshape(len(control), len(problem.absorbing_walls)).T
    return assembled(propagator, mu, (running, problem.horizon), passage, leaks, defect, rounding)


def costs(propagator: Propagator, control: Array) -> Array:
    """The total, terminal and running cost, by the cheapest solve that gives them."""
    if propagator.problem.state_cost != 0:
        return transient(propagator, control).values[:3]
    total, running = propagator.cost(control), propagator.effort(control)
    return np.array([total, total - running, running])


def edge_masses(grid: Grid, mu: Array) -> Array:
    """Shape (axes, 2): the mass on the last few nodes before each open end."""
    masses, found = grid.inner(mu), np.zeros((len(grid.axes), 2))
    for i, axis in enumerate(grid.axes):
        for side, nodes in enumerate((slice(_EDGE_NODES), slice(-_EDGE_NODES, None))):
            if axis.ends[side] == "open":
                found[i, side] = masses[(slice(None),) * i + (nodes,)].sum()
    return found


def assembled(
    propagator: Propagator,
    mu: Array,
    running: tuple[float, float],
    passage: Array,
    leaks: Array,
    defect: float,
    rounding: float,
) -> Outcome:
    """The outcome with the final masses mu. `running` is that cost and the time that it was paid over."""
    paid, duration = running
    rows = np.array(
        [_measured(propagator, statistic, mu) for statistic in propagator.problem.statistics.values()]
    )
    source = propagator.generator.source
    source_size = np.abs(source).max(initial=0) * duration
    smooth = np.zeros(len(propagator.grid.axes))
    running_row = np.array([paid, 2 * source_size, abs(paid), *smooth])
    walls = [[share, 1, 1, *smooth] for share in passage.ravel()]
    table = np.array([rows[0] + running_row, rows[0], running_row, *rows[1:], *walls]).T
    values, sensitivities, sizes, ripples = *table[:3], table[3:]
    negative = float(np.abs(np.minimum(mu, 0).sum()))
    return Outcome(
        values, leaks, sensitivities, {"round-off": rounding * sizes}, ripples, defect, negative, mu
    )


def _measured(propagator: Propagator, statistic: Statistic, mu: Array) -> list[float]:
    """The value, what a unit of misplaced mass could change, the size of its sums, and its ripples."""
    means = propagator.means(statistic, mu)
    slopes = statistic.gradient(means)
    influence = propagator.grid.inner(propagator.weighted_features(statistic, slopes))
    # An indicator may be constant on the whole box and switch just outside it.
    hidden = sum(abs(slope) for slope, f in zip(slopes, statistic.features, strict=True) if f.has(Step))
    stake = 2 * max(float(np.ptp(influence)), hidden if np.ptp(influence) < 1e-9 * hidden else 0)
    size = sum(
        abs(s) * (np.abs(propagator.feature(f)) @ np.abs(mu))
        for s, f in zip(slopes, statistic.features, strict=True)
    )
    axes = propagator.grid.axes
    rough = {i for feature in statistic.features for i in rough_axes(axes, feature)}
    ripples = [_ripple(propagator.grid, i, influence, mu) if i in rough else 0.0 for i in range(len(axes))]
    return [statistic.value(means), stake, float(size), *ripples]


def _ripple(grid: Grid, i: int, influence: Array, mu: Array) -> float:
    """The overlap of the shortest waves in both, along an axis, with no help from their signs."""
    waves = []
    for values in (influence, grid.inner(mu)):
        lines = np.moveaxis(values, i, 0).reshape(grid.shape[i], -1)
        waves.append(np.diff(np.vstack([lines, lines[:8]]) if grid.axes[i].periodic else lines, 8, axis=0))
    return float(np.abs((waves[0] * waves[1]).sum(axis=1)).sum()) / 4**8
