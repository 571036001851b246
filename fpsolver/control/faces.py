"""Limits on several entries at once, as those on a control's slope are, and the step within them."""

from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.box_step import BoxStep, box_step
from fpsolver.control.curvature import InverseHessian


class Faces(NamedTuple):
    """A step d is allowed if rows @ d + room >= 0."""

    rows: Array
    room: Array


def step_within(
    inverse: InverseHessian, gradient: Array, below: Array, above: Array, faces: Faces
) -> tuple[BoxStep, Array]:
    """Return the step that minimises a quadratic model within a box and some faces, and the faces' pushes.

    Where slopes and values are on their bounds together, the limits that hold are dependent, and pivoting
    fails. So this is Lawson and Hanson's least-distance problem, which least squares solves.
    """
    boxed = box_step(inverse, gradient, below, above)
    if (faces.rows @ boxed.step + faces.room >= 0).all():
        return boxed, np.zeros(len(faces.room))
    from scipy.optimize import nnls  # slow to import, and rarely needed

    unit = np.eye(len(gradient))
    rows, room = np.vstack([faces.rows, unit, -unit]), np.concatenate([faces.room, -below, above])
    finite = np.isfinite(room)
    root = inverse.root()
    # In these coordinates the model is half the square of the distance from Newton's step, which is one.
    length = float(np.linalg.norm(root @ gradient))
    normals = root @ rows[finite].T
    columns = np.vstack([normals, (root @ gradient @ normals - room[finite]) / length])
    sizes = np.linalg.norm(columns, axis=0)
    weights = nnls(columns / sizes, np.eye(len(columns))[-1], maxiter=100 * len(sizes))[0] / sizes
    pushes = np.zeros(len(room))
    pushes[finite] = length * weights / (1 - columns[-1] @ weights)
    of_faces, up, down = np.split(pushes, [len(faces.room), -len(gradient)])
    step = np.clip(inverse.times(pushes @ rows - gradient), below, above)
    return BoxStep(np.where(up > 0, below, np.where(down > 0, above, step)), up - down), of_faces
