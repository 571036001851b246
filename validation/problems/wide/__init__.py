"""Seeded problems that combine features over wide ranges. Their truths owe nothing to the solver.

A *family* draws a plain process with exact answers. `disguise` then changes its clock, its place, its
coordinate and its units at random, which changes no answer. A new feature goes in as a family or as a
disguise.
"""

from dataclasses import replace

import numpy as np

from validation.problems import linear, nonlinear
from validation.problems.known import Known
from validation.problems.wide import limits, transients
from validation.problems.wide.disguises import Clock, disguised

FAMILIES = {
    "passage": transients.passage,
    "spikes": transients.spikes,
    "normal laws": transients.normal_law,
    "rotation": transients.rotation,
    "noise dies": transients.square_root,
    "noise jumps": transients.two_media,
    "limit in wells": limits.wells,
    "escape time": limits.escape,
}
_ROUND = len(FAMILIES) + 2


def known_problem(seed: int) -> Known:
    """The families take turns with the linear and the nonlinear problems in several states."""
    turn = seed % _ROUND
    if turn == _ROUND - 1:
        return replace(nonlinear.known_problem(seed // _ROUND), family="nonlinear, several states")
    if turn == _ROUND - 2:
        return replace(linear.known_problem(seed // _ROUND), family="linear, or on a circle")
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[turn]
    return disguised(family, FAMILIES[family](rng, Clock.drawn(rng)), rng)
