"""The least point of a quadratic model within bounds.

Clipping Newton's step instead would undo the balance between its entries, which a stiff model needs.
"""

from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.curvature import InverseHessian

# All the entries that are wrongly held or free change sides at once, until that has failed so many times in a
# row to make them fewer. Then one does at a time, which must end (Judice and Pires), though not always soon.
_MOST_FAILURES, _MOST_PIVOTS = 3, 20


class BoxStep(NamedTuple):
    """`pushes` are the parts of the gradient that the bounds take up: positive at a lower bound."""

    step: Array
    pushes: Array


def box_step(inverse: InverseHessian, gradient: Array, below: Array, above: Array) -> BoxStep:
    """Return the step from `below` <= 0 to `above` >= 0 that minimises the model, by principal pivoting."""
    newton = -inverse.times(gradient)
    # This is -1 for an entry that is held on its lower bound, and 1 for one on its upper.
    sides = ((above == 0) & (gradient < 0)).astype(int) - ((below == 0) & (gradient > 0))
    fewest, failures = len(gradient) + 1, 0
    for _ in range(_MOST_PIVOTS):
        held = sides != 0
        pushes = np.zeros_like(gradient)
        step = newton
        if held.any():
            bounds = np.where(sides > 0, above, below)[held]
            try:
                pushes[held] = inverse.solve_on(held, bounds - newton[held])
            except np.linalg.LinAlgError:  # The curvatures span more digits than a float has.
                break
            step = inverse.times(pushes - gradient)
            step[held] = bounds
        wanted = np.where(held, sides * (sides * pushes <= 0), (step > above).astype(int) - (step < below))
        wrong = np.flatnonzero(wanted != sides)
        if not len(wrong):
            break
        fewest, failures = (len(wrong), 0) if len(wrong) < fewest else (fewest, failures + 1)
        changing = wrong if failures <= _MOST_FAILURES else wrong[-1:]
        sides[changing] = wanted[changing]
    return BoxStep(np.clip(step, below, above), pushes)
