"""A frame fitted to the pilot's cloud: its mean, and a square root of its covariance that turns with it."""

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.states import Boundary
from fpsolver.pde.geometry.box import Box
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.frames import Following, Logarithm
from fpsolver.pde.space.projection import rough_axes

# A start narrower than the law is at this share of the horizon gets a frame that wide. The means need only
# the backward function to be resolved there, and a frame that grew from a point would take endless steps.
_EARLY = 1 / 16
# This share of each variance is added to the covariance, so that a law on a curve still has a frame.
_THICKENING = 0.02
# A periodic state is carried while its cloud spans less than this share of the circle.
_MOST_OF_CIRCLE = 0.6
# A state is carried while all of its cloud stays this many deviations clear of its walls.
_CLEARANCE = 0.5
# Between knots, A changes by at most this share, and the chord of m leaves its tangents by at most this in z.
_MOST_CHANGE, _MOST_BEND = 0.25, 0.3
# The particles whose mean drift is the velocity of the frame.
_VELOCITY_SAMPLE = 512


def _can_follow(box: Box, i: int) -> bool:
    system = box.system
    cloud = box.pilot.clouds[:, i]
    state = system.states[i]
    axes = [Axis(s.name, s.lower, s.upper, 1, s.walls) for s in system.states]
    if box.roughness[i].needles.places.size:
        return False
    if not box.spreads[i].spreads or any(i in rough_axes(axes, e) for e in system.coefficients):
        return False
    if state.periodic:
        seamless = not any(i in rough_axes(axes, e) for e in system.features)
        return seamless and bool(
            np.ptp(box.spreads[i].quantiles, axis=1).max() < _MOST_OF_CIRCLE * state.length
        )
    logarithm = box.logarithms[i]
    return all(
        kind is Boundary.REFLECTING
        and (np.abs(cloud - wall).min(axis=1) > _CLEARANCE * cloud.std(axis=1)).all()
        for wall, kind in zip(state.ends, state.walls, strict=True)
        if kind.is_wall and not (logarithm and logarithm.wall == wall)
    )


def following_frame(box: Box) -> Following | None:
    """Return a frame that follows the law, from its box in the states, or None if no state can be carried."""
    system, pilot = box.system, box.pilot
    carried = tuple(i for i in range(len(system.states)) if _can_follow(box, i))
    if not carried or not pilot.complete or system.returns_mass:
        return None
    logarithms = tuple(
        log if log and log.inward > 0 else None for log in (box.logarithms[i] for i in carried)
    )
    y = np.stack(
        [
            log.of(pilot.clouds[:, i]) if log else pilot.clouds[:, i]
            for i, log in zip(carried, logarithms, strict=True)
        ],
        1,
    )
    centres = y.mean(axis=2)
    spreads = _spreads(pilot.times, y - centres[..., None])
    if spreads is None:
        return None
    velocities = [_velocities(box, carried, logarithms, records) for records in (slice(-1), slice(1, None))]
    kept = _knots(pilot.times, centres, spreads, velocities)
    stretching = np.gradient(spreads[kept], pilot.times[kept], axis=0)
    # The centre goes in parabolas. A cubic would wiggle to match the velocities with the pilot's rough steps,
    # and each wiggle takes time steps.
    chords = np.diff(centres[kept], axis=0) / np.diff(pilot.times[kept])[:, None]
    turns = (velocities[1][kept[1:] - 1] - velocities[0][kept[:-1]]) / 2
    stacked = [
        np.concatenate([m[..., None], a], axis=2)
        for m, a in (
            (centres[kept], spreads[kept]),
            (chords - turns, stretching[:-1]),
            (chords + turns, stretching[1:]),
        )
    ]
    if not all(np.isfinite(part).all() for part in stacked):
        return None
    return Following(system.states, carried, logarithms, pilot.times[kept], len(carried) > 1, *stacked)


def _spreads(times: Array, deviations: Array) -> Array | None:
    """Return A at each time, such that A A^T is the covariance plus a floor.

    Of all such matrices, it is the one in which the particles move least from the time before: Cholesky's
    factor, turned by Procrustes' rotation.
    """
    size = deviations.shape[2]
    unit = np.eye(deviations.shape[1])
    covariances = deviations @ deviations.transpose(0, 2, 1) / size
    variances = covariances.diagonal(axis1=1, axis2=2)
    early = _EARLY * times[-1]
    # A state whose noise starts late gets its floor from the time when it has begun to spread.
    soon = np.maximum(
        np.searchsorted(times, early), (variances > 1e-6 * variances.max(axis=0)).argmax(axis=0)
    )
    fading = np.exp(-((times[:, None] / times[soon].clip(min=early)) ** 2))
    floors = (
        np.maximum(variances[soon, np.arange(len(unit))] - variances[0], 0) * fading + _THICKENING * variances
    )
    # The start is put on the grid state by state, so A begins diagonal.
    covariances = (
        covariances * (1 - fading.min(axis=1)[:, None, None] * (1 - unit)) + floors[..., None] * unit
    )
    if not (np.isfinite(covariances).all() and (floors > 0).all()):
        return None
    spreads = np.linalg.cholesky(covariances)
    for k in range(1, len(times)):
        common = deviations[k] @ deviations[k - 1].T / size + np.sqrt(floors[k] * floors[k - 1]) * unit
        left, _, right = np.linalg.svd(
            np.linalg.solve(spreads[k - 1], np.linalg.solve(spreads[k], common).T).T
        )
        left[:, -1] *= np.sign(np.linalg.det(left @ right))  # a turn, and never a reflection
        spreads[k] = spreads[k] @ left @ right
    return spreads


def _velocities(
    box: Box, carried: tuple[int, ...], logarithms: tuple[Logarithm | None, ...], records: slice
) -> Array:
    """Return the mean drift of y at one end of each stretch between records, as seen from inside the
    stretch."""
    system, times = box.system, box.pilot.times
    middles = (times[:-1] + times[1:]) / 2
    x = box.pilot.clouds[records, :, :_VELOCITY_SAMPLE].swapaxes(0, 1)
    t = (times[records] + 1e-9 * (middles - times[records]))[:, None]
    columns = []
    for i, logarithm in zip(carried, logarithms, strict=True):
        f, d = system.evaluate([system.drift[i], system.diffusion[i, i]], t, x)
        columns.append(f / (x[i] - logarithm.wall) - d / (x[i] - logarithm.wall) ** 2 if logarithm else f)
    return np.mean(columns, axis=2).T


def _knots(times: Array, centres: Array, spreads: Array, velocities: list[Array]) -> np.ndarray:
    """Return the records to keep. A piece goes on while a cubic follows it, and ends where the velocity
    jumps.
    """
    (leaving, arriving) = velocities
    inverses = np.linalg.inv(spreads)
    kept = [0]
    for k in range(2, len(times)):
        first = kept[-1]
        length = times[k] - times[kept[-1]]
        change = inverses[first] @ spreads[k] - np.eye(len(centres[0]))
        bend = centres[k] - centres[first] - length * (leaving[first] + arriving[k - 1]) / 2
        kink = length * (leaving[k - 1] - arriving[k - 2])
        if (
            np.linalg.norm(change, 2) > _MOST_CHANGE
            or np.abs(inverses[k] @ np.column_stack([bend, kink])).max() > _MOST_BEND
        ):
            kept.append(k - 1)
    return np.array([*kept, len(times) - 1])
