"""What the meshes have shown of a question so far."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import TOTAL
from fpsolver.pde.bellman.chain import Answer, Mesh
from fpsolver.status import Stop

# An error is reported so many times as large, and as no less than this share of the tolerance. Boxes and
# iterations are sized by the tolerance, so what lies far below it is not measured with care.
_MARGIN, _LEAST_ERROR = 2.0, 1 / 3


class ChainLaw(NamedTuple):
    """A mesh that has resolved the cost of a control, and that cost."""

    mesh: Mesh
    cost: float


@dataclass
class Finding:
    """The best that is known so far: `readings` with the `parts` of their errors, and the finest `answer`.

    wide:   the answer on the whole terrain that tried the box
    shown:  a mesh that is fine enough for pictures, if that of the answer is more
    """

    answer: Answer
    readings: Array
    parts: dict[str, Array]
    wide: Answer | None = None
    shown: Mesh | None = None
    stop: Stop = Stop.ROUNDS
    reason: str = ""

    @property
    def errors(self) -> Array:
        return np.nan_to_num(np.sum(list(self.parts.values()), axis=0), nan=np.inf, posinf=np.inf)

    @property
    def law(self) -> ChainLaw:
        return ChainLaw(self.shown or self.answer.mesh, float(self.readings[TOTAL]))

    def reported_errors(self, tolerances: Array) -> Array:
        """Return the errors, with as much of a margin as the tolerances leave.

        That makes room for the policy too, which is the finest mesh's and is not extrapolated.
        """
        least = np.where(np.isfinite(tolerances), _LEAST_ERROR * tolerances, 0)
        roomy = np.max([_MARGIN * self.errors, least, np.abs(self.readings - self.answer.readings)], axis=0)
        return np.maximum(self.errors, np.minimum(roomy, tolerances))
