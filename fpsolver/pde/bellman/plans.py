"""From lines to meshes: how many cells each line gets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fpsolver.core.states import Boundary
from fpsolver.pde.bellman import survey
from fpsolver.pde.bellman.chain import Answer, Mesh
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.lines import Line
from fpsolver.pde.bellman.question import Question, Span


class Fineness(NamedTuple):
    """The cells of a state and the steps, for one, two and three states, and the places in a queue."""

    cells: tuple[int, int, int]
    steps: tuple[int, int, int]
    waits: int


# A scout covers the whole terrain, and a fit only a box. The first rung is twice as fine as the first plan.
SCOUTING = Fineness((160, 56, 24), (12, 12, 12), 2)
FITTING = Fineness((128, 40, 20), (24, 16, 12), 2)
_FIRST, _FIRST_PRICED = Fineness((24, 9, 6), (4, 4, 4), 1), Fineness((48, 12, 6), (8, 4, 4), 1)
# The nodes of a rung are shifted by up to this share of a cell.
_MOST_SHIFT = 0.4
# Points that were asked for are those of the rung of this fineness, which is the first with an error.
_ASKED_RUNG = 6


@dataclass(frozen=True)
class Plan:
    """The lines of the states and then, if there is a horizon, that of time."""

    question: Question
    lines: tuple[Line, ...]
    waits: int

    @classmethod
    def of(
        cls, question: Question, lines: Sequence[Line], fineness: Fineness, answer: Answer | None
    ) -> "Plan":
        """Return a plan on the lines of the states, whose steps suit an answer."""
        system = question.system
        steps = max(fineness.steps[len(lines) - 1], system.time_slices // 2 if system.time_dependent else 0)
        counts = [*[fineness.cells[len(lines) - 1]] * len(lines), steps]
        return cls(question, _divided(question, lines, counts, answer), fineness.waits)

    @classmethod
    def first(cls, question: Question, lines: Sequence[Line], answer: Answer) -> "Plan":
        """Return the plan that a ladder is balanced from. Prices on the nodes settle only on finer cells."""
        return cls.of(question, lines, _FIRST_PRICED if question.prices_masses else _FIRST, answer)

    def moved_to(self, lines: Sequence[Line], answer: Answer) -> "Plan":
        """Return a plan with as many cells, on other lines."""
        return replace(self, lines=_divided(self.question, lines, [own.count for own in self.lines], answer))

    def refined(self, factor: int, only: int | None = None) -> "Plan":
        chosen = range(len(self.lines)) if only is None else [only]
        lines = tuple(line.refined(factor) if k in chosen else line for k, line in enumerate(self.lines))
        return replace(self, lines=lines, waits=self.waits * (factor if len(lines) - 1 in chosen else 1))

    def mesh(self, shift: float = 0.0) -> Mesh:
        axes = [
            Ticks(line.nodes(shift), line.ends) for line in self.lines[: len(self.question.system.states)]
        ]
        return Mesh(axes, self.lines[-1].nodes(), self.waits)

    def rung(self, multiple: int) -> Mesh:
        plan = self.refined(multiple)
        lines = list(plan.lines)
        for i, points in enumerate(self.question.points or ()):
            cells = points - (lines[i].ends[0] is not Boundary.PERIODIC)
            lines[i] = lines[i].evenly_divided(round(cells * multiple / _ASKED_RUNG))
        # If the rungs shared their nodes, a policy could switch on the same one in all, and hide that error.
        return replace(plan, lines=tuple(lines)).mesh(_MOST_SHIFT * math.sin(multiple))


def _divided(
    question: Question, lines: Sequence[Line], counts: Sequence[int], answer: Answer | None
) -> tuple[Line, ...]:
    divided = list(map(Line.divided, lines, counts))
    if question.span is Span.HORIZON:
        divided.append(survey.time_line(question, answer).divided(counts[-1]))
    return tuple(divided)
