"""When the law is looked at for an integral or a peak, and what those come to, on any back end."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array
from fpsolver.core import laws
from fpsolver.core.inputs import Inputs
from fpsolver.core.panels import Panels
from fpsolver.core.probes import Accumulation, Course, Distance, Peak, Probe, Statistic, within
from fpsolver.core.readings import Reading, Readings
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.responses import Responses

# Towards a start that is sharp, each panel is so many times shorter than the next.
_GRADING = 4.0
# The shortest has this share of the horizon, or this share if the density itself is read.
_SHORTEST, _SHORTEST_FOR_DENSITIES = 1e-4, 1e-9
# A part of a panel on which a formula is smooth is cut into so many. That leaves next to no error, as it
# must, for all grids come to the same parts.
_FINER = 32
# A constrained peak gets about so many windows, and all of them about so many marks.
_WINDOWS, _MARKS = 16, 80
MOST_MARKS_IN_WINDOW = 5


def graded(length: float, shortest: float) -> Array:
    """Return ever shorter shares of a length, down to about the `shortest`."""
    return length * _GRADING ** -np.arange(1, math.ceil(math.log(length / shortest, _GRADING)) + 1)


def _spreading_time(system: System) -> float:
    """Return the time in which noise doubles the variance of a smooth start, or zero for any other."""
    initial = system.initial
    if not isinstance(initial, laws.Independent) or any(type(law) is laws.Law for law in initial.laws):
        return 0.0
    count = len(system.states)
    _, *point = system.generic_point(0.0, system.somewhere)
    noises = [system.diffusion[i, i] for i in range(count)]
    rates = 2 * system.evaluate(noises, 0.0, point[:count], point[count:][: len(system.controls.names)])
    marginals = map(initial.marginal, range(count))
    variances = [masses @ (x - masses @ x) ** 2 for x, masses in marginals]
    return float(1 / max(np.nan_to_num(rates / variances).max(), 1 / system.horizon))


def panels_for(
    system: System, factor: float, cuts: Sequence[float] = (), earliest: float | None = None
) -> Panels:
    """Return so many times the fewest panels, within which nothing breaks.

    If densities are read at times of their own, panels get no shorter than the `earliest` of those.
    """
    horizon = system.horizon
    windows = [end for probe in system.readings.probes if isinstance(probe, Peak) for end in probe.window]
    edges = np.concatenate([[0, horizon], system.breaks, system.switching_times, windows, cuts])
    edges = np.unique(np.clip(edges, 0, horizon))
    edges = edges[np.append(True, np.diff(edges) > _SHORTEST_FOR_DENSITIES * horizon / _GRADING**2)]
    edges[-1] = horizon
    edges = _divided(edges, np.ceil(np.diff(edges) / horizon * system.time_slices - 1e-9))
    shortest = horizon * (_SHORTEST_FOR_DENSITIES if earliest or system.readings.distances else _SHORTEST)
    edges = np.union1d(edges, graded(edges[1], max(_spreading_time(system), shortest, earliest or 0)))
    return Panels(_divided(edges, np.full(len(edges) - 1, math.ceil(factor))))


def _divided(edges: Array, counts: Array) -> Array:
    marks = np.append(0, np.cumsum(np.maximum(counts, 1)))
    return np.interp(np.arange(marks[-1] + 1), marks, edges)


class Followed(NamedTuple):
    """What some probes over time come to, and the derivatives that lead from the looks to them.

    places:    those of the probes among all that were asked for
    curve:     the quantity at each look
    slopes:    the derivative of each in the quantity at each look, with the shape (probes, looks)
    inner:     that of the quantity in its own probes, with the shape (its probes, looks)
    direct:    that of the quantity in the free inputs that its formula holds, by their symbols
    """

    course: Course
    places: list[int]
    values: Array
    curve: Array
    slopes: Array
    inner: Array
    direct: dict[Symbol, Array]

    def pullback(self, weights: Array) -> Array:
        """Return the weight of the quantity at each look, given those of all the probes."""
        return weights[self.places] @ self.slopes

    def on_probes(self, weights: Array, on_curve: Array | float = 0.0) -> Array:
        """Return the weight of each of the quantity's probes at each look. The `curve` may have some too."""
        on_looks = self.pullback(weights) + on_curve
        # A root has no finite slope where the start is a point, and no input changes the start.
        return np.nan_to_num(self.inner * on_looks, posinf=0, neginf=0)


def followed(
    probes: Sequence[Probe], panels: Panels, inputs: Inputs, measure: Callable[[Probe], Array]
) -> list[Followed]:
    """Return the probes over time among some, course by course. `measure` gives a probe at each look."""
    t = panels.inside.ravel()
    places: dict[Course, list[int]] = {}
    for k, probe in enumerate(probes):
        if isinstance(probe, Accumulation | Peak):
            places.setdefault(probe.course, []).append(k)
    known = {TIME: t, **dict(zip(inputs.uniform.symbols, inputs.uniform.at(t), strict=True))}

    def read(course: Course, own: list[int]) -> Followed:
        statistic = course.statistic
        measured = np.reshape([measure(probe) for probe in statistic.probes], (-1, len(t)))
        free = [symbol for symbol in inputs.free.symbols if statistic.formula.has(symbol)]
        curve, *slopes = statistic.with_slopes(measured, known, free)
        over_time = [probe for k in own if isinstance(probe := probes[k], Accumulation | Peak)]
        found, on_curve = panels.read(over_time, curve.reshape(panels.times.shape))
        inner = np.reshape(slopes[: len(measured)], measured.shape)
        direct = dict(zip(free, slopes[len(measured) :], strict=True))
        return Followed(course, own, found, curve, on_curve.reshape(len(own), -1), inner, direct)

    return [read(course, own) for course, own in places.items()]


def between_looks(
    each: Followed, probes: Sequence[Probe], panels: Panels, inputs: Inputs, measured: Array, left: float
) -> Followed:
    """Return a course with what its formula does between the looks, where its own probes are polynomials.

    Those are `measured` at each look. A panel is halved until what the formula hides in it is under a share
    of the horizon, which is `left`.
    """
    statistic, uniform = each.course.statistic, inputs.uniform
    moving = (*statistic.arguments, TIME, *uniform.symbols)
    if not (responses := Responses([statistic.formula], statistic.arguments, moving, {})):
        return each
    t = panels.inside.ravel()
    curves = np.vstack([measured, t, *uniform.at(t)]).reshape(-1, *panels.times.shape)
    to_powers = np.linalg.inv(np.vander(2 * panels.nodes - 1, increasing=True))
    allowed = left * panels.edges[-1]

    def on_part(k: int, start: float, end: float) -> Array:
        return curves[:, k] @ panels.interpolation(np.array(k), start + (end - start) * panels.nodes).T

    def hides(own: Array, length: float) -> bool:
        return bool(np.isfinite(own).all()) and responses.unseen(to_powers @ own.T) * length > allowed

    def parts(k: int, start: float, end: float) -> Iterator[tuple[float, Array]]:
        if hides(on_part(k, start, end), end - start):
            yield from parts(k, start, middle := (start + end) / 2)
            yield from parts(k, middle, end)
        else:
            spans = itertools.pairwise(np.linspace(start, end, _FINER + 1))
            yield from ((span[1], on_part(k, *span)) for span in spans)

    found: list[tuple[float, Array]] = []
    for k, (start, end) in enumerate(itertools.pairwise(panels.edges)):
        found += parts(k, start, end) if hides(curves[:, k], end - start) else [(end, curves[:, k])]
    if len(found) == len(panels.times):
        return each
    ends, finer = zip(*found, strict=True)
    table = np.stack(finer, axis=1)[: len(measured)].reshape(len(measured), -1)
    rows = dict(zip(statistic.probes, table, strict=True))
    own = [probes[k] for k in each.places]
    (again,) = followed(own, Panels(np.append(0, ends), panels.nodes), inputs, rows.__getitem__)
    return each._replace(values=again.values)


def direct_gradient(courses: Sequence[Followed], weights: Array, panels: Panels, inputs: Inputs) -> Array:
    """Return the part of a gradient that comes from the inputs in the formulas themselves."""
    t = panels.inside.ravel()
    slopes = np.zeros((len(inputs.free.symbols), len(t)))
    for each in courses:
        for symbol, slope in each.direct.items():
            slopes[inputs.free.symbols.index(symbol)] += np.nan_to_num(slope * each.pullback(weights))
    return inputs.pullback(t, slopes) if slopes.any() else np.zeros(inputs.vector.size)


def follows_time(statistic: Statistic) -> bool:
    """Return whether it has a peak, or integrates what depends on t. It then has no meaning in a limit."""
    courses = [probe.course.statistic for probe in statistic.probes if isinstance(probe, Accumulation)]
    timed = any(each.has(TIME) for course in courses for each in (course.formula, *course.features))
    moving = any(isinstance(probe, Distance) and probe.target.moves for probe in within(statistic.probes))
    return timed or moving or any(isinstance(probe, Peak) for probe in statistic.probes)


def with_marks(system: System) -> System:
    """Return the system with each cap on a peak taken apart, into constraints that are smooth.

    At an optimum the peak is reached at many times, so as one function it has a kink there.
    """
    intervals = len(system.inputs[0].breaks) + 1
    edges = np.linspace(0, system.horizon, intervals * max(_WINDOWS // intervals, 1) + 1).tolist()
    count = min(math.ceil(_MARKS / (len(edges) - 1)) + 1, MOST_MARKS_IN_WINDOW)
    marks = [(window, mark) for window in itertools.pairwise(edges) for mark in np.linspace(*window, count)]

    def parts(reading: Reading) -> list[Reading]:
        peak = capped_peak(reading)
        return [
            replace(
                reading, statistic=_with(reading.statistic, peak, Peak(peak.course, *each)), whole=reading
            )
            for each in marks
            if peak
        ]

    added = [part for reading in system.readings for part in parts(reading)]
    return replace(system, readings=Readings([*system.readings, *added])) if added else system


@functools.lru_cache(maxsize=64)
def capped_peak(reading: Reading) -> Peak | None:
    """Return the peak that a constraint keeps down, if there is just one."""
    statistic, limit = reading.statistic, reading.limit
    peaks = [(k, probe) for k, probe in enumerate(statistic.probes) if isinstance(probe, Peak)]
    if not limit or limit.relation == "==" or len(peaks) != 1:
        return None
    ((k, peak),) = peaks
    return peak if limit.sign * statistic.gradient(np.full(len(statistic.probes), 0.37))[k] > 0 else None


def _with(statistic: Statistic, old: Probe | None, new: Probe) -> Statistic:
    return statistic.with_probes(lambda probe: new if probe == old else probe)
