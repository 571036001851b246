"""Other patterns in which a control may lie on its bounds.

Where the cost is not convex, each pattern of on and off may be a local optimum, and no slope shows a better
one. So each entry is *switched* by itself. The slopes there tell how any two switches interact, and that
quadratic model is searched for the sets of switches that gain most. It is exact for linear dynamics with a
quadratic cost.
"""

from collections.abc import Iterator

import numpy as np

from fpsolver.arrays import Array, Indices
from fpsolver.control.quasi_newton import Objective
from fpsolver.control.space import SearchSpace

# The search of the model keeps so many sets of each size, and makes none larger than this.
_BEAM, _MOST_SWITCHES = 256, 24
# So many sets are tried, even if the model expects no gain. A descent from one may yet find it.
_FEWEST_SETS = 4


def other_patterns(
    objective: Objective, space: SearchSpace, point: Array, most_trials: int
) -> list[tuple[float, Array]]:
    """Return the merit and the point of each pattern that was tried, from the best."""
    entries, values = _switches(space, point)
    if not (len(entries) and (here := objective(point))):
        return []
    merit, slope = here[0].merit, np.nan_to_num(here[1])
    # If not all can be tried, those go first that the slope opposes least.
    order = np.argsort(slope[entries] * (values - point[entries]))[: max(most_trials - _FEWEST_SETS, 1)]
    entries, values = entries[order], values[order]
    tried = []

    def trial(chosen: Indices) -> tuple[float, Array]:
        switched = point.copy()
        switched[entries[chosen]] = values[chosen]
        switched = space.clipped(switched)
        found = objective(switched)
        tried.append((found[0].merit if found else np.inf, switched))
        return tried[-1][0] - merit, (found[1] if found else slope) - slope

    alone, changes = map(np.array, zip(*map(trial, np.arange(len(entries))[:, None]), strict=True))
    across = np.nan_to_num(changes[:, entries], posinf=0, neginf=0) * (values - point[entries])
    together = np.where(entries[:, None] == entries, np.inf, (across + across.T) / 2)
    least = min(alone.min(), 0.0)
    for count, (expected, chosen) in enumerate(sorted(_best_sets(alone, together), key=lambda each: each[0])):
        if len(tried) >= most_trials or (count >= _FEWEST_SETS and expected >= least):
            break
        least = min(least, trial(chosen)[0])
    return sorted(tried, key=lambda each: each[0])


def _switches(space: SearchSpace, point: Array) -> tuple[Indices, Array]:
    """Return entries, and the values that they may be switched to.

    One on a bound may go to the other. Where a bound or a kink is left, each side may copy the other.
    """
    inward = space.inward(point)
    held, opposite = (inward != 0) | space.on_kinks(point), np.where(inward > 0, space.upper, space.lower)
    switches = {(int(i), opposite[i]) for i in np.flatnonzero((inward != 0) & np.isfinite(opposite))}
    for early, late in enumerate(range(space.shape[1], space.entries)):
        if held[early] or held[late]:
            switches |= {(early, point[late]), (late, point[early])}
    changing = sorted(
        (i, value) for i, value in switches if value != point[i] and space.lower[i] < space.upper[i]
    )
    return np.array([i for i, _ in changing], int), np.array([value for _, value in changing])


def _best_sets(alone: Array, together: Array) -> Iterator[tuple[float, Indices]]:
    """Yield the two cheapest sets of each size from two on, with their costs, by a beam search."""
    labels = np.random.default_rng(0).integers(2**62, size=len(alone))
    members, names, costs, additions = np.empty((1, 0), int), np.zeros(1, int), np.zeros(1), alone[None]
    for size in range(1, _MOST_SWITCHES + 1):
        grown = (costs[:, None] + additions).ravel()
        cheap = np.argsort(grown)[: size * _BEAM]
        parents, added = np.divmod(cheap[np.isfinite(grown[cheap])], len(alone))
        # A set is reached once for each of its members, and has the same name each time.
        kept = np.sort(np.unique(names[parents] ^ labels[added], return_index=True)[1])[:_BEAM]
        parents, added = parents[kept], added[kept]
        members, names = np.column_stack([members[parents], added]), names[parents] ^ labels[added]
        costs, additions = grown[cheap[kept]], additions[parents] + together[added]
        if size > 1:
            yield from zip(costs[:2], members[:2], strict=True)
