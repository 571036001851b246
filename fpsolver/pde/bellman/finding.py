"""What the meshes have shown of a question so far."""

from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.bellman.chain import Answer
from fpsolver.status import Stop

# An error is reported so many times as large, and as no less than this share of the tolerance. Boxes and
# iterations are sized by the tolerance, so what lies far below it is not measured with care.
_MARGIN, _LEAST_ERROR = 2.0, 0.1


@dataclass
class Finding:
    """The best that is known so far: `readings` with the `parts` of their errors, and the finest `answer`.

    wide:  the answer on the whole terrain that tried the box
    """

    answer: Answer
    readings: Array
    parts: dict[str, Array]
    wide: Answer | None = None
    stop: Stop = Stop.ROUNDS
    reason: str = ""

    @property
    def errors(self) -> Array:
        return np.nan_to_num(np.sum(list(self.parts.values()), axis=0), nan=np.inf, posinf=np.inf)

    def reported_errors(self, tolerances: Array) -> Array:
        """Return the errors, with as much of a margin as the tolerances leave.

        That makes room for the policy too, which is the finest mesh's and is not extrapolated.
        """
        least = np.where(np.isfinite(tolerances), _LEAST_ERROR * tolerances, 0)
        roomy = np.max([_MARGIN * self.errors, least, np.abs(self.readings - self.answer.readings)], axis=0)
        return np.maximum(self.errors, np.minimum(roomy, tolerances))
