"""The errors of saved densities, from those on a coarser grid, and finer grids where they are large."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.pde.fields import EARLY, INVISIBLE, Fields
from fpsolver.pde.space.between import ROUGH_DIFFERENCE, ROUGH_SHARE

# Refining takes at most this share of the budget: by default, a second or two.
REFINING_SHARE = 0.02
# Splines of this degree carry a density to the coarser nodes.
_DEGREE = 5
# Mass that waits for its reset is shown there, and has no density. So many nodes on each side are left out.
_AT_RESET = 5
# The errors are taken to fall at this order. Where a law is smooth they fall far faster, and are overstated.
_ORDER = 1
# An estimate far under what a picture shows is the least sure, so none is under this share of the peak.
_LEAST_ERROR = INVISIBLE / 10
# Refining goes on while the budget has the grids that are needed if the error falls at this order.
_HOPED_ORDER = 4
# An error of so many times the peak is that of no density at all.
_HOPELESS = 100.0


def _compared(system: System, name: str, nodes: Array) -> Array:
    """Return those nodes of a state that lie away from a reset."""
    i = [state.name for state in system.states].index(name)
    counts = np.ones(len(nodes), bool)
    for place in (system.bound(each.destination[i]) for each in system.exits if each.destination):
        if place.is_number:
            beside = int(np.searchsorted(nodes, float(place)))
            counts[max(beside - _AT_RESET, 0) : beside + _AT_RESET] = False
    return nodes[counts]


def _apart(fine: Array, coarse: Array, nodes: list[tuple[Array, Array, Array]]) -> Array:
    """Return the largest difference at each time. An axis has the nodes of both, and those to compare on."""
    for i, (own, others, compared) in enumerate(nodes, 1):
        fine, coarse = (
            make_interp_spline(x, np.nan_to_num(table), min(_DEGREE, len(x) - 1), axis=i)(compared)
            for x, table in ((own, fine), (others, coarse))
        )
    apart = np.abs(fine - coarse).max(axis=tuple(range(1, fine.ndim)), initial=0 if fine.size else math.inf)
    return np.nan_to_num(apart, nan=math.inf, posinf=math.inf)


def _on_open_ends(system: System, fields: Fields, table: Array, names: list[str]) -> Array:
    """Return the largest density so far on an end of a box. Every grid alike puts the mass beyond there."""
    largest = np.zeros(len(table))
    for i, name in enumerate(names, 1):
        state, nodes = next(each for each in system.states if each.name == name), fields.axes[name]
        for side, gap in ((0, nodes[1] - nodes[0]), (-1, nodes[-1] - nodes[-2])):
            if not (state.periodic or state.moving) and abs(state.ends[side] - nodes[side]) > gap:
                largest = np.maximum(largest, np.abs(table.take(side, i)).reshape(len(table), -1).max(axis=1))
    return np.maximum.accumulate(largest)  # That mass stays with the law when it moves on.


def _with_errors(system: System, fields: Fields, coarser: Fields, ratio: float) -> Fields:
    fall = ratio**_ORDER - 1
    nodes = {}
    for name, own in fields.axes.items():
        # The finer ends count too, since beside a wall the error is largest there.
        others = coarser.axes[name]
        both = np.union1d(own[[0, -1]], others[(own[0] < others) & (others < own[-1])])
        nodes[name] = own, others, _compared(system, name, both)

    def error(fine: Array, coarse: Array, names: list[str], times: Array) -> Array:
        spacing = _apart(fine, coarse, [nodes[name] for name in names]) / fall
        # At one time two grids may agree by chance. The start is apart, since it may have no density.
        spacing[1:] = maximum_filter1d(spacing[1:], 3)
        # No grid may resolve a sharp start yet, and then two of them err alike.
        early = int((times < EARLY * times[-1]).sum())
        for i in range(1, fine.ndim):
            rough = np.abs(np.diff(fine[:early], ROUGH_DIFFERENCE, i)).max(
                axis=tuple(range(1, fine.ndim)), initial=0
            )
            spacing[:early] += ROUGH_SHARE * rough
        least = _LEAST_ERROR * np.nan_to_num(fine).reshape(len(fine), -1).max(axis=1)
        return np.maximum(spacing + _on_open_ends(system, fields, fine, names), least)

    return replace(
        fields,
        marginal_errors={
            name: error(own, coarser.marginals[name], [name], fields.times)
            for name, own in fields.marginals.items()
        },
        density_error=error(fields.density, coarser.density, list(nodes), fields.frame_times),
    )


def sharpened(
    system: System, on_grid: Callable[[int], Fields], ratio: float, budget: Budget
) -> tuple[Fields, int]:
    """Return fields with their errors, and the number of their grid.

    Each grid is finer than the one before by a `ratio`, and all have the same times. That of the number zero
    is the first to be shown.
    """
    fields, number = on_grid(0), 0
    fields = replace(
        fields,
        marginal_errors={name: np.full(len(fields.times), math.inf) for name in fields.axes},
        density_error=np.full(len(fields.frame_times), math.inf),
    )
    with suppress(OverBudget):
        spent = budget.spent
        fields = _with_errors(system, fields, on_grid(-1), ratio)
        growth = ratio ** (len(fields.axes) + 1)
        work = (budget.spent - spent) * growth
        with budget.at_most(REFINING_SHARE * budget.work):
            while INVISIBLE < (error := fields.error or 0) < _HOPELESS:
                needed = math.ceil(math.log(error / INVISIBLE, ratio**_HOPED_ORDER))
                budget.require(work * growth ** (number + needed))
                fields, number = _with_errors(system, on_grid(number + 1), fields, ratio), number + 1
    return fields, number
