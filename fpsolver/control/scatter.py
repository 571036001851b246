"""Starts that promise other optima: the cheap ones among many changes of a control, whose laws go other ways.

A descent costs as much as some hundred looks at a few paths, so many changes are looked at for each start.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.exploration import Explorer
from fpsolver.control.lagrangian import Lagrangian, Score
from fpsolver.core.coupling import partner
from fpsolver.core.probes import Mean, Pair

# Each pool has so many opposite pairs of changes. It gives so many starts for their merit, and then up to two
# mainly for what they reach: the way to a dear reward may not look cheap until it has been optimised.
_PAIRS, _STARTS_OF_POOL = 120, 11
# A structural parameter makes each look several times dearer, and its pool has only so many.
_FEW_PAIRS = 30
# Those count their effort by these shares.
_GREEDY_PRICES = (0.2, 0.02)
# The changes take these numbers of waves in turn. A constant change moves the law furthest.
_WAVES = (1, 2, 4, 6)
# A better control costs less effort than the known optimum costs in all, so most changes are between these
# shares of that large.
_USUAL = (0.3, 1.1)
# A reward that the known optimum does not reach breaks that rule, and where effort is cheap a better control
# may lie much nearer. So of each so many pairs, two go further and one less far, by up to these factors.
_CYCLE, _FARTHEST, _NEAREST = 15, 30.0, 6.0
# A reward that is so many times all that the known optimum costs gets a pool of its own, and so many starts.
_FAR_REWARD, _FAR_STARTS = 3.0, 5
# It is sought at these distances from the law, in its widths. The inner ones have to offer this share of the
# gain, and not all of it, since a cost that repeats has equally good points at any distance.
_DISTANCES = np.sinh(np.linspace(-9, 9, 2001))
_INNER, _MOST_OF_GAIN = np.abs(_DISTANCES) < _DISTANCES[-1] / 4, 0.9
# A change is dropped if the bounds leave less than this share of it.
_LEAST_KEPT = 0.3
# Starts come from this share of a pool: the changes that cost least.
_CHEAP_SHARE = 0.25


def promising_starts(
    explorer: Explorer, centre: Array, known: Array, lagrangian: Lagrangian, seed: int
) -> Iterator[Array]:
    """Yield starts around the `centre` without end, the most promising of each pool first.

    `known` is the best point so far. The sequence does not depend on how much of it is taken.
    """
    goals, known_course = explorer.glance(known)
    score = lagrangian.score(goals)
    parts = abs(score.terminal) + abs(score.cost - score.terminal)
    reach = math.sqrt(parts / explorer.scales.cost) if 0 < parts < math.inf else 1.0
    gain = _possible_gain(explorer, known_course[-1], score)
    for number in itertools.count():
        usual, greedy = _of_pool(explorer, centre, reach, known_course, lagrangian, (seed, number))
        far = []
        if gain > _FAR_REWARD * parts:
            wide = math.sqrt(gain / explorer.scales.cost)
            others, rewarded = _of_pool(explorer, centre, wide, known_course, lagrangian, (seed, number, 1))
            far = (rewarded + others)[:_FAR_STARTS]
        yield from usual[: _STARTS_OF_POOL - len(greedy) - len(far)] + greedy + far


def _of_pool(
    explorer: Explorer,
    centre: Array,
    reach: float,
    known_course: Array,
    lagrangian: Lagrangian,
    seed: tuple[int, ...],
) -> tuple[list[Array], list[Array]]:
    """Return the cheap changes of one pool, from the most unusual; and its greedy ones that are not cheap."""
    pool, glances, scores, efforts = [], [], [], []
    for point in filter(explorer.admits, _changes(explorer, centre, reach, seed)):
        pool.append(point)
        glances.append(explorer.glance(point))
        scores.append(score := lagrangian.score(glances[-1][0]))
        efforts.append(explorer.effort(point, score.cost - score.terminal))
    if not pool:
        return [centre], []
    merits = np.nan_to_num([score.merit for score in scores], nan=math.inf)
    cheap = np.argsort(merits, kind="stable")[: max(int(_CHEAP_SHARE * len(pool)), _STARTS_OF_POOL)]
    distances = _from_better(np.array([known_course, *(glances[i][1] for i in cheap)]))
    chosen = list(cheap[np.argsort(-distances, kind="stable")])
    return [pool[i] for i in chosen], [pool[i] for i in _greedy(merits, efforts) if i not in chosen]


def _possible_gain(explorer: Explorer, end: Array, known: Score) -> float:
    """Return how much less it would cost if the law lay for free at the best point on an axis through `end`.

    It takes any exit that pays. The gain is zero if that point lies at no finite distance, for the cost then
    says nothing of how far to look.
    """
    system = explorer.system
    terminal = system.readings.terminal
    together = {partner(x): x for x in system.symbols}
    probes = [
        probe.feature if isinstance(probe, Mean) else probe.kernel.xreplace(together)
        for probe in terminal.probes
        if isinstance(probe, Mean | Pair)
    ]
    gain = 0.0
    for i, state in enumerate(system.states):
        points = [np.full(len(_DISTANCES), x) for x in end]
        line = end[i] + explorer.widths[i] * _DISTANCES
        points[i] = state.wrapped(line) if state.periodic else np.clip(line, *state.ends)
        alive, *features = system.evaluate([system.readings.running.alive, *probes], system.horizon, points)
        prices = system.evaluate([exit.price for exit in system.exits], system.horizon, points)
        with np.errstate(all="ignore"):
            costs = system.horizon * alive + terminal.value(np.reshape(features, (-1, len(line))))
            costs += np.min(prices, axis=0, initial=0)
        costs = np.where(np.isfinite(costs), costs, math.inf)
        if (inner := known.cost - costs[_INNER].min()) >= _MOST_OF_GAIN * (known.cost - costs.min()):
            gain = max(gain, inner)
    return gain


def _greedy(merits: Array, efforts: list[float]) -> list[int]:
    """Return the best of a pool, if effort were cheaper."""
    with np.errstate(invalid="ignore"):
        discounted = merits - np.outer(1 - np.array(_GREEDY_PRICES), efforts)
    return list(dict.fromkeys(np.nan_to_num(discounted, nan=math.inf).argmin(axis=1).tolist()))


def _changes(explorer: Explorer, centre: Array, reach: float, seed: tuple[int, ...]) -> list[Array]:
    """Return a pool. A basin that one change of a pair leads away from, the other leads towards."""
    space = explorer.space
    rng = np.random.default_rng(seed)
    points = []
    for pair in range(_FEW_PAIRS if explorer.system.inputs.structural.size else _PAIRS):
        radius = reach * rng.uniform(*_USUAL)
        if pair % _CYCLE in (6, 13):
            radius = max(reach, 1) * _FARTHEST ** rng.uniform()
        elif pair % _CYCLE == 8:
            radius = reach * _USUAL[0] / _NEAREST ** rng.uniform()
        wave = space.wave(rng, _WAVES[pair % len(_WAVES)])
        change = radius * space.sizes * wave / np.linalg.norm(wave * space.sizes / space.units)
        pair_of = [space.clipped(centre + change), space.clipped(centre - change)]
        if pair % 2:
            pair_of = [
                space.spread_over_bounds(point, pair + k + seed[1] * 2 * _PAIRS)
                for k, point in enumerate(pair_of)
            ]
        # What a bound cuts back to the centre would fill the cheap share of the pool with copies of that.
        points += [
            point for point in pair_of if space.distance(point, centre) > _LEAST_KEPT * min(radius, reach)
        ] or [pair_of[0]]
    return points


def _from_better(courses: Array) -> Array:
    """Return how far each course but the first lies from the nearest before it. They come from the best.

    That is Preuss's nearest-better distance: it is large at the best point of each basin.
    """
    courses = np.nan_to_num(courses, posinf=0, neginf=0)
    spreads = np.sqrt(courses.var(axis=0).mean(axis=0))
    scaled = (courses / np.where(spreads > 0, spreads, 1)).reshape(len(courses), -1)
    distances = np.linalg.norm(scaled[:, None] - scaled, axis=2)
    return np.array([row[:i].min() for i, row in enumerate(distances) if i])
