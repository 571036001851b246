"""Other prices to start the outer iteration from. A cost that is not convex in the law has several minima.

A variance is such a cost: it is the least of E (X - c)^2 over c. So the law is gathered at each of some
places in turn, and the slopes of the cost there are tried as prices. Where the cost is steep those
overshoot, so the way to them is searched too.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.probes import Integrand
from fpsolver.core.readings import TOTAL
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.lines import Line
from fpsolver.pde.bellman.merit import Appraisal
from fpsolver.pde.bellman.pricing import Pricing

# So many places are scanned, and so many of the best are followed to their minima. Those whose cost is within
# this share of the best are resolved, unless their laws are this near, against the spread of the places.
_SCANNED, _FOLLOWED, _RIVAL_SHARE, _SAME = 16, 3, 0.1, 0.05
# A law is gathered but for this share, since a root or a logarithm of a variance has no slope at a point.
_LEFT_SPREAD = 0.02
# The way to other prices is looked at after these shares of it.
_SHARES = np.geomspace(3e-3, 1, 48)
# A crest is looked for after these shares of the way to each place.
_NEARER = (0.3, 0.1, 0.03, 0.01, 0.003)
# A bend under this share of the merit's changes is round-off.
_FLAT = 1e-9


def scanned_places(lines: Sequence[Line], start: Sequence[float]) -> Array:
    """Return a Latin hypercube along some lines, and the start, with the shape (states, places)."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(_SCANNED), (len(lines), 1)), axis=1)
    pairs = zip((ranks + 0.5) / _SCANNED, lines, start, strict=True)
    return np.array([np.append(np.interp(own, line.shares, line.places), x) for own, line, x in pairs])


def _gathered(pricing: Pricing, ledger: Ledger, x: Array) -> Ledger:
    """Return a ledger with the means that no control enters taken nearly all at one place."""
    accounts = pricing.merit.accounts
    question, system = accounts.question, accounts.question.system
    means = system.evaluate(question.features, system.horizon, x, question.resting)
    gains = ledger.gains.copy()
    middles = (accounts.edges[1:] + accounts.edges[:-1]) / 2
    for j in question.priced:
        tally = system.tallies[j]
        if isinstance(tally, Integrand) and not tally.alive.has(*system.controls.symbols):
            gains[:, j] = system.evaluate([tally.alive], middles, x, question.resting)[0] * np.diff(
                accounts.edges
            )
    gathered = ledger._replace(means=means, gains=gains)
    if system.readings.pairs:
        masses = accounts.lattice.deposit(x[:, None], np.ones(1), 2)
        occupancy = np.outer(np.diff(accounts.edges), masses[: ledger.occupancy.shape[1]])
        gathered = gathered._replace(final=masses[: len(ledger.final)], occupancy=occupancy)
    return ledger.like(ledger.flat + (1 - _LEFT_SPREAD) * (gathered.flat - ledger.flat))


def _bends_down(one: tuple[Array, Appraisal], other: tuple[Array, Appraisal]) -> bool:
    """Tell whether the slopes of the merit fall between two ledgers, as no convex function's do."""
    terms = (one[1].slopes - other[1].slopes) * (one[0] - other[0])
    return bool(terms.sum() < -_FLAT * np.abs(terms).sum())


def _crests(pricing: Pricing, settled: Ledger, places: list[Array]) -> list[tuple[Array, Appraisal]]:
    """Return where the merit bends down on the way to some places. All may lie beyond the law's own crest."""
    here, found = (settled.flat, pricing.merit(settled)), []
    for flat in places:
        ledgers = [settled.like(settled.flat + share * (flat - settled.flat)) for share in _NEARER]
        on_way = ((ledger.flat, pricing.merit(ledger)) for ledger in ledgers)
        found += [each for each in on_way if _bends_down(each, here)][:1]
    return found


def _passed(pricing: Pricing, settled: Ledger, prices: Ledger, reached: Ledger) -> list[Ledger]:
    """Return the prices of the lowest valley that the law has passed on its way to other prices, if any.

    It is taken to move in proportion to them. What it pays for that is then a parabola, and not a chord.
    """
    push, way = prices.flat - pricing.prices.flat, reached.flat - settled.flat
    levels = np.array([pricing.merit(settled.like(settled.flat + share * way)).level for share in _SHARES])
    levels += push @ way * _SHARES * (1 - _SHARES) / 2
    beyond = np.flatnonzero(np.diff(levels) < 0) + 1
    if not beyond.size or (lowest := beyond[levels[beyond].argmin()]) == len(_SHARES) - 1:
        return []
    return [prices.like(pricing.prices.flat + _SHARES[lowest] * push)]


def courses(settled: Sequence[tuple[Pricing, Answer]]) -> list[tuple[Pricing, Answer]]:
    """Return those solutions of a coupling from which the least cost may be reached, the likeliest first.

    One that has not settled counts too. To pass over it would make a dearer one seem the best.
    """
    best, *others = sorted(settled, key=_rank)
    visits = best[1].visits / best[1].visits.sum()
    return [best] + [
        (pricing, answer)
        for pricing, answer in others
        if _is_close(answer, best[1]) and np.abs(answer.visits / answer.visits.sum() - visits).sum() > _SAME
    ]


def _rank(settled: tuple[Pricing, Answer]) -> tuple[bool, float]:
    answer = settled[1]
    return answer.missed > 0, np.nan_to_num(answer.readings[TOTAL], nan=np.inf)


def _is_close(answer: Answer, best: Answer) -> bool:
    cost = answer.readings[TOTAL]
    return cost - best.readings[TOTAL] < _RIVAL_SHARE * abs(cost) and not answer.missed


def rivals(
    pricing: Pricing,
    answer: Answer,
    places: Array,
    solve: Callable[[Ledger], Answer],
    settle: Callable[[Pricing], tuple[Pricing, Answer]],
) -> list[Pricing | None]:
    """Return the prices from which the least cost may be reached, the likeliest first. None starts afresh.

    The `pricing` has settled on its `answer`. `settle` does that for others; `solve` takes prices as given.
    """
    lagrangian = pricing.merit
    ledgers = [_gathered(pricing, answer.ledger, x) for x in places.T]
    found = [(ledger.flat, lagrangian(ledger)) for ledger in ledgers]
    found = [(flat, each) for flat, each in found if np.isfinite(each.slopes).all()]
    if not any(_bends_down(one, other) for one in found for other in found):
        found = _crests(pricing, answer.ledger, [flat for flat, _ in found])
    if not found:
        return [None if answer.missed else pricing]

    scanned = []
    for _, each in found:
        ledger = solve(prices := pricing.prices.like(each.slopes)).ledger
        scanned.append((np.nan_to_num(lagrangian(ledger).level, nan=np.inf), prices))
        for nearer in _passed(pricing, answer.ledger, prices, ledger):
            scanned.append((np.nan_to_num(lagrangian(solve(nearer).ledger).level, nan=np.inf), nearer))
    starts = sorted(scanned, key=lambda pair: pair[0])[:_FOLLOWED]
    minima = [(pricing, answer), *(settle(Pricing(lagrangian, prices)) for _, prices in starts)]
    minima.sort(key=_rank)

    # Two laws differ as their slopes do, where the merit bends.
    spread = np.subtract(*np.percentile([each.slopes for _, each in found], [75, 25], axis=0))
    if minima[0][1].missed:
        return [None]
    kept = [minima[0][0]]
    for other, own in minima[1:]:
        apart = min(np.linalg.norm(other.prices.flat - each.prices.flat) for each in kept)
        if apart > _SAME * np.linalg.norm(spread) and _is_close(own, minima[0][1]):
            kept.append(other)
    return [*kept]
