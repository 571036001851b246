"""A few paths, which can contradict a gross error of the grid. They are a backstop, and no estimate."""

from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.probes import Distance, within
from fpsolver.core.readings import Layout
from fpsolver.errors import OverBudget
from fpsolver.montecarlo.estimates import STANDARD_ERRORS, Sampled, Sampler
from fpsolver.montecarlo.simulator import BLOCK
from fpsolver.pde.analyses.solution import RANGE, Part, Source
from fpsolver.pde.refinement.estimate import Assessment
from fpsolver.pde.refinement.race import Refined
from fpsolver.status import Stop

# A witness may take this share of the grid's work, or this much work, which is a few hundredths of a second.
_WORK_SHARE, _LEAST_WORK = 0.05, 3e7
# A contradiction must be repeated by so many times the paths, with so many times the work for each.
_MORE_PATHS, _MORE_STEPS = 8, 8
# Paths contradict a value that lies so many of their errors away.
_MARGIN = 2.0


def witnessed(refined: Refined, sampler: Sampler) -> Refined:
    """Return a converged refinement as it is, or unresolved and with wider errors if paths contradict it."""
    best = refined.best
    assert best is not None
    work = max(_WORK_SHARE * refined.work, _LEAST_WORK)
    doubts = np.zeros_like(best.values)
    for paths, allowed in ((BLOCK, work), (_MORE_PATHS * BLOCK, _MORE_PATHS * _MORE_STEPS * work)):
        try:
            with sampler.budget.at_most(allowed):
                for sampled in sampler.second_thoughts(paths):
                    doubts = _contradictions(best, sampled, refined.analysis.layout, sampler.layout)
                    if not doubts.any():
                        return refined
        except OverBudget:
            return refined
    errors = best.errors + doubts
    excess = errors / refined.analysis.tolerances(best.values)
    doubted = replace(best, parts=best.parts | {Part(Source.WITNESS): doubts}, errors=errors, excess=excess)
    if excess.max() <= 1:
        return replace(refined, best=doubted)
    return replace(refined, best=doubted, stop=Stop.CONTRADICTED, reason=Stop.CONTRADICTED.value)


def _contradictions(best: Assessment, sampled: Sampled, of_grid: Layout, of_paths: Layout) -> Array:
    """Return an error that reaches all that the paths allow, for each value that they rule out; else zero.

    They have nothing to say of a distance, for which they have only a stand-in.
    """
    sampled_places = {reading.path: places for reading, places in of_paths.places.items()}
    doubts = np.zeros_like(best.values)
    for reading, own in of_grid.places.items():
        theirs = sampled_places[reading.path]
        seen = not any(isinstance(probe, Distance) for probe in within(reading.statistic.probes))
        if seen and len(theirs) and not reading.whole:
            distance, errors = np.abs(best.values[own] - sampled.values[theirs]), sampled.errors[theirs]
            # Paths know nothing of what is rarer than a few among them, whatever it adds.
            unmet = STANDARD_ERRORS * best.solution.doubts[RANGE, own] / sampled.paths
            doubts[own] = np.where(
                distance > _MARGIN * errors + unmet + best.errors[own], distance + errors, 0
            )
    return doubts
