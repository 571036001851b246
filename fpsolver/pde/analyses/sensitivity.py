"""How far each reading could move if mass were misplaced. The errors of the box and the cap rest on this."""

import functools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core.probes import LIFETIME, Mean, Rate, Tally
from fpsolver.core.readings import Layout
from fpsolver.core.system import System
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import Step
from fpsolver.pde.analyses.solution import UNRESOLVED_LAW, WAVE_ORDER, Sensitivities, negative_mass
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.stepping.propagator import Propagator

# A function that is quadratic over n cells changes by this many times its range over n in the last of them.
_EDGE_SLOPE = 4
# A jump in a feature errs by its place in a cell, and three grids may agree by chance. This many times the
# aliasing is a floor for its error.
ALIASING_SAFETY = 5.0
# The rows of a probe's response, as in `Sensitivities`. There is a slope for each axis.
_WHOLE, _SIZE, _ALIASING, _SLOPES = range(4)


def sensitivities(
    system: System,
    layout: Layout,
    propagator: Propagator,
    mu: Array,
    totals: Array,
    peaks: Array,
    duration: float,
) -> Sensitivities:
    """Return the sensitivities of all readings, from the final masses and the totals of the tallies.

    A curve gets those of its formula at the horizon. `peaks` are the largest rates that the tallies were seen
    to have, and `duration` is the time that their totals cover.
    """
    of_means = functools.cache(lambda probes, weights: _of_means(propagator, probes, np.array(weights), mu))
    of_tally = functools.cache(
        lambda i: _of_tally(system, propagator.grid, system.tallies[i], float(totals[i]), duration)
    )
    table = np.zeros((_SLOPES + len(system.states), layout.size))
    for reading, places in layout.places.items():
        probes = reading.statistic.probes if len(places) else ()
        weights = reading.statistic.gradient(propagator.measure(probes, mu, totals, peaks)) if probes else ()
        means = [
            (probe, weight) for probe, weight in zip(probes, weights, strict=True) if isinstance(probe, Mean)
        ]
        if means:
            table[:, places] += of_means(*zip(*means, strict=True))[:, None]
        for probe, weight in zip(probes, weights, strict=True):
            if not isinstance(probe, Mean):
                i = system.tallies.index(probe.tally)
                table[:, places] += (
                    abs(weight) * of_tally(i)[:, None] * (peaks[i] if isinstance(probe, Rate) else 1)
                )
    return Sensitivities(table[_WHOLE], table[_SIZE], table[_ALIASING], table[_SLOPES:])


def _of_tally(system: System, grid: Grid, tally: Tally, total: float, duration: float) -> Array:
    if isinstance(tally, Exit):
        whole = size = max(1, total)
    elif tally == LIFETIME:
        whole = max(duration, total)
        size = total
    else:
        prices = sum(_range(system, grid, exit.price) for exit in system.exits if tally.priced)
        whole = duration * _range(system, grid, tally.alive) + prices
        size = abs(total)
    return np.array([whole, size, 0, *(whole * _EDGE_SLOPE / np.array(grid.shape))])


def _range(system: System, grid: Grid, expression: Expr) -> float:
    """Return the range of an expression over the box, at a few times. With exits, it includes zero."""
    if expression == 0:
        return 0.0
    ends = np.append(system.breaks, system.horizon) * (1 - 1e-12)
    lattice = np.ix_(*(axis.position(np.linspace(0, axis.points - 1, 9)) for axis in grid.axes))
    ranges = []
    for t in np.unique(ends[np.linspace(0, len(ends) - 1, 5).astype(int)]):
        rates = system.evaluate([expression], t, grid.frame.to_states(t, lattice) if grid.frame else lattice)
        ranges.append(np.ptp(np.append(rates, 0) if system.exits else rates))
    return float(max(ranges))


def _of_means(propagator: Propagator, probes: Sequence[Mean], weights: Array, mu: Array) -> Array:
    """Return the response of a weighted sum of means, from its derivative in the masses: its influence."""
    grid = propagator.grid
    masses = propagator.stepper.exits.landed(mu)
    influence = grid.inner(propagator.influence(probes, weights))
    extent = float(np.ptp(np.append(influence, 0) if propagator.system.loses_mass else influence))
    size = hidden = aliasing = 0.0
    for probe, weight in zip(probes, np.abs(weights), strict=True):
        feature = propagator.feature(probe.feature)
        size += weight * (np.abs(feature) @ np.abs(mu))
        # An indicator may be constant on the whole box, and switch just outside it.
        hidden += weight if probe.feature.has(Step) and np.ptp(grid.inner(feature)) < 1e-9 else 0.0

    rough = {i for probe in probes for i in rough_axes(grid.axes, probe.feature)}
    if grid.frame and rough & set(grid.frame.carried):
        rough |= set(grid.frame.carried)
    slopes = []
    for i, n in enumerate(grid.shape):
        steepest = 0.0 if i in rough else float(np.abs(np.diff(influence, axis=i)).max())
        slopes.append(max(_EDGE_SLOPE * extent / n, steepest) + hidden)
        if i in rough:
            aliasing += max(
                _overlap(grid, i, influence, masses), _straddling(i, influence, masses) / ALIASING_SAFETY
            )
        if grid.scheme.positive:
            # Linear interpolation of a point adds a variance of up to a quarter, by its place in a cell.
            bend = np.diff(influence, 2, axis=i) * masses.take(range(1, n - 1), i)
            aliasing += abs(bend.sum()) / 8 / ALIASING_SAFETY
    return np.array([extent + hidden, size, aliasing, *slopes])


def _overlap(grid: Grid, i: int, influence: Array, masses: Array) -> float:
    """Bound the aliasing along one axis by sum |D8 influence . D8 masses| / 4^8, D8 being the eighth
    difference.
    """
    waves = []
    for on_nodes in (influence, masses):
        lines = np.moveaxis(on_nodes, i, 0).reshape(grid.shape[i], -1)
        around = np.vstack([lines, lines[:WAVE_ORDER]]) if grid.axes[i].periodic else lines
        waves.append(np.diff(around, WAVE_ORDER, axis=0))
    return float(np.abs((waves[0] * waves[1]).sum(axis=1)).sum()) / 4**WAVE_ORDER


def _straddling(i: int, influence: Array, masses: Array) -> float:
    """Return the error if the masses beside a jump all belonged on its other side, or zero for a resolved
    law.

    A law that is narrower than a cell along an axis may lie anywhere within that cell.
    """
    influence, masses = (np.moveaxis(a, i, 0).reshape(masses.shape[i], -1) for a in (influence, masses))
    if negative_mass(masses.sum(axis=1)) < UNRESOLVED_LAW:
        return 0.0
    return float((np.abs(np.diff(influence, axis=0)) * (np.abs(masses[1:]) + np.abs(masses[:-1]))).sum())
