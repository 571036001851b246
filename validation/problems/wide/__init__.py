"""Seeded problems that combine features over wide ranges. Their truths owe nothing to the solver.

A *family* draws a plain process with exact answers. `disguised` then changes its clock, its place, its
coordinate and its units at random, which changes no answer. A new feature goes in as a family or as a
disguise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from validation.problems import linear, nonlinear, passage
from validation.problems.known import Known
from validation.problems.wide import laws, limits, measured, transients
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
# These have their own ways of varying, and most have several states.
_READY_MADE = {
    "linear, or on a circle": linear.known_problem,
    "nonlinear, several states": nonlinear.known_problem,
    "passage, two states": lambda seed: passage.known_problem(3 * seed),
}
_OF_THE_LAW = {"values at points": laws.points, "distances and peaks": laws.distances}
_OF_TABLES = {"records": measured.records, "potentials": measured.potentials}
_NAMES = [*FAMILIES, *_READY_MADE]


def known_problem(seed: int) -> Known:
    """The families take turns."""
    family = _NAMES[seed % len(_NAMES)]
    if family in _READY_MADE:
        return replace(_READY_MADE[family](seed // len(_NAMES)), family=family)
    rng = np.random.default_rng(seed)
    return disguised(family, FAMILIES[family](rng, Clock.drawn(rng)), rng)


def known_law(seed: int) -> Known:
    """The same for the readings of the law itself."""
    return _in_turn(_OF_THE_LAW, seed)


def known_table(seed: int) -> Known:
    """The same for measured functions."""
    return _in_turn(_OF_TABLES, seed)


def _in_turn(families: dict[str, Any], seed: int) -> Known:
    family, draw = list(families.items())[seed % len(families)]
    rng = np.random.default_rng(seed)
    return disguised(family, draw(rng, Clock.drawn(rng)), rng)
