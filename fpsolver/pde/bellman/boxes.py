"""The error of a box, from a solve on the same nodes with more beyond each open end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import COSTS
from fpsolver.pde.bellman import survey
from fpsolver.pde.bellman.chain import Answer, Mesh
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.question import Question
from fpsolver.pde.bellman.terrain import Terrain

# By the number of states, the trial of a box has the gaps of so many cells on the whole terrain.
_TRIAL_CELLS = {1: 384, 2: 64, 3: 20}
# The change in a trial counts so many times.
_BOX_SAFETY = 2.0
# Where little reaches the edge of a box, its error is at most so many times that share of the stakes.
_EDGE_SAFETY = 30.0
# An edge beyond which an expression has no value may hold this share of the mass.
_STRAY = 1e-6


class BoxTrial(NamedTuple):
    """What a rung, and the same rung on the whole terrain, say of the error of a box.

    multiple:   the fineness of that rung
    change:     how the readings have moved in the `wide` answer
    unsettled:  what the search for a target has left there, which may be a tail that it has not reached
    at_stake:   how far they may move by what the rung has on its edges
    """

    multiple: int
    wide: Answer
    change: Array
    unsettled: Array
    at_stake: Array

    def error(self, at_stake: Array) -> Array:
        """Return the error of the box on a finer rung, whose law may press harder on the edges."""
        harder = np.maximum(at_stake - _BOX_SAFETY * self.at_stake, 0)
        return _BOX_SAFETY * np.abs(self.change) + self.unsettled + harder


def tried(
    question: Question,
    solve: Callable[[Mesh], Answer],
    answer: Answer,
    multiple: int,
    terrains: Sequence[Terrain],
    finer: int,
) -> BoxTrial:
    """Solve on the nodes of an answer, with more beyond each open end, out to the end of the terrain."""
    mesh, axes = answer.mesh, []
    for i, (ticks, terrain) in enumerate(zip(mesh.axes, terrains, strict=True)):
        line = survey.line(terrain, i, [answer]).divided(finer * _TRIAL_CELLS[len(terrains)])
        axes.append(ticks.extended(Ticks(line.nodes(), line.ends)))
    wide, unsettled = answer, np.zeros(len(answer.readings))
    if any(len(new.nodes) > len(old.nodes) for new, old in zip(axes, mesh.axes, strict=True)):
        trusted = [(own.nodes[0], own.nodes[-1]) for own in mesh.axes]
        wide = solve(mesh._replace(axes=axes, trusted=trusted))
        unsettled[COSTS] = wide.unsettled[COSTS] if question.arrivals else 0
    _require_finite(wide, terrains)
    return BoxTrial(multiple, wide, wide.readings - answer.readings, unsettled, at_stake(question, answer))


def _require_finite(answer: Answer, terrains: Sequence[Terrain]) -> None:
    visits = answer.lattice.shaped(answer.visits)
    for i, terrain in enumerate(terrains):
        for side, place in enumerate(terrain.beyond):
            if place is not None and visits.take(-side, i).sum() > _STRAY * visits.sum():
                raise terrain.not_finite(place)


def at_stake(question: Question, answer: Answer) -> Array:
    """Return how far the edges of its box can move the readings of an answer."""
    share = _EDGE_SAFETY * survey.on_edges(question, answer)
    sizes = question.sizes(answer.readings)
    return share * np.where(np.isfinite(sizes), sizes, np.abs(answer.readings))
