"""The errors of saved densities, from those on a coarser grid, and finer grids where they are large."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.system import System
from fpsolver.errors import OverBudget
from fpsolver.pde.fields import EARLY, INVISIBLE, Fields
from fpsolver.pde.space.between import ROUGH_DIFFERENCE, ROUGH_SHARE

# Refining takes at most this share of the budget: by default, a second or two.
REFINING_SHARE = 0.02
# A density is interpolated through so many nodes.
_POINTS = 6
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


def _interpolated(table: Array, nodes: Array, x: Array, axis: int) -> Array:
    """Return a table at other places, by Lagrange. SciPy's splines take longer to import than this to run."""
    count = min(_POINTS, len(nodes))
    first = np.clip(np.searchsorted(nodes, x) - count // 2, 0, len(nodes) - count)
    at = nodes[first + np.arange(count)[:, None]]
    weights = [math.prod((x - at[j]) / (at[k] - at[j]) for j in range(count) if j != k) for k in range(count)]
    table = np.moveaxis(table, axis, -1)
    return np.moveaxis(
        np.asarray(sum(own * table[..., first + k] for k, own in enumerate(weights))), -1, axis
    )


def _apart(fine: Array, coarse: Array, nodes: list[tuple[Array, Array, Array]]) -> Array:
    """Return the largest difference at each time. An axis has the nodes of both, and those to compare on."""
    for i, (own, others, compared) in enumerate(nodes, 1):
        fine, coarse = _interpolated(fine, own, compared, i), _interpolated(coarse, others, compared, i)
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
        spacing[2:] = beside = np.maximum(spacing[1:-1], spacing[2:])
        spacing[1:-1] = np.maximum(spacing[1:-1], beside)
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
