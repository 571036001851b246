"""Optima that differ only in their timing.

A push that lasts about one interval is held in place by the ends of that interval, so it has an optimum in
each. Their costs may differ by far less than paths can tell.
"""

import math

from fpsolver.arrays import Array
from fpsolver.control.search import Candidate, Search
from fpsolver.control.valleys import SAME_COST
from fpsolver.montecarlo.exits import differentiable

# A control is smooth, and slides freely, if a shift changes it by less than this share of its variation.
_SMOOTH = 0.4
# So many steps on paths show whether it slides back. They aim at this relative tolerance.
_STEPS, _RTOL = 12, 3e-3
# A control is shifted by up to so many intervals, since the costs on the way need not fall.
_MOST_SHIFTS = 6


def retimed(search: Search, best: Candidate, later: int, total: float) -> Candidate | None:
    """Shift the best optimum again and again by so many intervals, while that costs little.

    Return the first rough minimum that may beat a `total`.
    """
    here = best
    for _ in range(_MOST_SHIFTS):
        if (shifted := _shifted_minimum(search, here, later, total)) is None:
            return None
        if shifted.fitted < total:
            return shifted
        if shifted.merit > total + SAME_COST * shifted.parts:
            return None
        here = shifted
    return None


def _shifted_minimum(search: Search, origin: Candidate, later: int, total: float) -> Candidate | None:
    """Return a rough minimum of the control, so many intervals later.

    A push that the horizon cuts off looks smooth, or slides back, while its last value is held. So the
    control is also tried at rest there.
    """
    space = search.space
    negligible = math.sqrt(SAME_COST * search.size(origin) / search.scales.cost)
    least = max(_SMOOTH * space.variation(origin.point), negligible)
    tried = [origin.point]
    for shifted in space.shifted(origin.point, later):
        if all(space.distance(shifted, other) > least for other in tried):
            if rough := _minimum_near(search, shifted, origin, total):
                return rough
            tried.append(shifted)
    return None


def _minimum_near(search: Search, shifted: Array, origin: Candidate, total: float) -> Candidate | None:
    """Return the rough minimum near a shifted control, unless that slides back to no better."""
    space, point = search.space, shifted

    def stays(point: Array) -> bool:
        return space.distance(point, shifted) < space.distance(point, origin.point)

    optimiser = origin.optimiser.afresh()
    if differentiable(search.system):
        ending = search.explorer.fit(point, optimiser, True, _RTOL, _STEPS)
        if ending is None or not stays(point := ending.point):
            return None
    rough = search.on_rough_grids(point, optimiser, total)
    if not (rough and math.isfinite(rough.merit)):
        return None
    return rough if stays(rough.point) or search.is_surely_lower(rough, total) else None
