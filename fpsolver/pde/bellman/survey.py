"""Lines of nodes, from the terrain of each state and from where a law has gone."""

from collections.abc import Sequence

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.readings import COSTS, TOTAL, When
from fpsolver.core.states import Boundary
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.lines import Line, cumulative, graded
from fpsolver.pde.bellman.question import Question
from fpsolver.pde.bellman.terrain import ONE_BUMP, Terrain

# The shares of the nodes that go to the background, to the bumps of the expressions, and to the law. The
# law's are half for where it is, and half for where it meets a curved p.
_BACKGROUND, _BUMPS, _LAW = 0.15, 0.25, 0.6
# The `graded` share of a line, and that of a box in several states, which has too few cells to grow so fast.
_GRADING, _FEW_CELLS_GRADING = 1 / 25, 1 / 10
# The error of a cell goes as the cube of its width.
_CUBE_ROOT = 1 / 3
# A box reaches past the last node that counts by a gap, of at most the first share of its length, and then by
# the second share.
_MOST_GAP, _ROOM = 0.15, 0.03
# A box that was too small grows at each end by at least this share.
_WIDER = 0.25
# Near the horizon, the time left is this power of the steps left. That keeps the second order beside a jump.
# Before about this share of the steps, they are even.
_GRADING_POWER, _GRADED_SHARE = 4, 0.15
_STEPS_LEFT = np.linspace(1, 0, 513) ** 2
_SHORTEST = 1e-7
_NO_ENDS = (Boundary.OPEN, Boundary.OPEN)


def _marginal(table: Array, i: int) -> Array:
    return table.sum(axis=tuple(j for j in range(table.ndim) if j != i))


def _derivative(table: Array, nodes: Array, axis: int, order: int) -> Array:
    """Return the size of a derivative along an axis on each node, from the divided differences around it."""
    table = np.moveaxis(table, axis, -1)
    for k in range(1, order + 1):
        table = k * np.diff(table) / (nodes[k:] - nodes[:-k])
    first, second = (
        np.abs(table).take(np.arange(len(nodes)) - back, -1, mode="clip")
        for back in (order // 2, (order + 1) // 2)
    )
    return np.moveaxis(first + second, -1, axis) / 2


def _normalised(places: Array, density: Array, least: float = 0.0) -> Array:
    density = np.nan_to_num(density, posinf=0)
    return density / max(cumulative(places, density)[-1], least, 1e-300)


def _wanted_by_law(answer: Answer, i: int, places: Array) -> Array:
    lattice = answer.lattice
    ticks = lattice.axes[i]
    x = ticks.distinct
    # What has come to rest on the edge of a box says nothing of the nodes that it needs.
    counted = np.ones(len(x))
    counted[[0, -1]] = [end is not Boundary.OPEN for end in ticks.ends]
    masses = _marginal(lattice.shaped(answer.visits), i) * counted
    middle = np.interp(0.5 * masses.sum(), masses.cumsum(), x)
    distances = np.abs(x - middle)
    lengths = 1 if ticks.periodic else distances + np.median(distances[masses >= 0.1 * masses.max()])
    laws, costs_to_go = np.abs(lattice.shaped(answer.laws)), lattice.shaped(answer.costs_to_go)
    bends, thirds = (_marginal(laws * _derivative(costs_to_go, x, i + 1, k), i + 1) for k in (2, 3))
    errors = (bends + thirds * lengths) * counted
    period = np.ptp(ticks.nodes) if ticks.periodic else None
    wanted = (
        np.interp(places, x, (each / ticks.widths) ** _CUBE_ROOT, 0, 0, period=period)
        for each in (masses, errors)
    )
    return np.mean([_normalised(places, each) for each in wanted], axis=0)


def line(terrain: Terrain, i: int, answers: Sequence[Answer], box: tuple[float, float] | None = None) -> Line:
    """Return a line over all the terrain, or over a box, that suits the laws of some answers."""
    lower, upper = whole = terrain.places[[0, -1]]
    lower, upper = np.clip(box or whole, lower, upper)
    places = np.concatenate(
        [[lower, upper], terrain.fine_places, *(each.lattice.axes[i].nodes for each in answers)]
    )
    places = np.unique(places[(places >= lower) & (places <= upper)])
    density = _BACKGROUND * _normalised(places, terrain.background(places))
    density += _BUMPS * _normalised(places, terrain.bumpiness(places), ONE_BUMP)
    for answer in answers:
        density += _LAW / len(answers) * _wanted_by_law(answer, i, places)
    first, second = (
        kind if own else Boundary.OPEN
        for kind, own in zip(terrain.ends, whole == [lower, upper], strict=True)
    )
    grading = _FEW_CELLS_GRADING if box and len(answers[0].lattice.axes) > 1 else _GRADING
    return Line.of(
        *graded(places, density, grading), (first, second), terrain.anchors, all_needed=terrain.is_grainy
    )


def _stakes(question: Question, answer: Answer, i: int) -> Array:
    """Return the share of the mass, of the cost and of each observed mean on each node of a state."""
    lattice = answer.lattice
    size = question.sizes(answer.readings)[TOTAL]
    costs = np.abs(answer.costs_to_go - answer.costs_to_go[:, [lattice.start.argmax()]])
    # The masses keep their signs until they are summed, so that ripples cancel.
    final = answer.laws[-1]
    weights = [answer.laws.mean(axis=0), (answer.laws * costs).mean(axis=0) / size]
    observed = [
        each for reading in question.system.readings[len(COSTS) :] for each in reading.statistic.features
    ]
    for feature in np.abs(lattice.features(observed, question.system.horizon)):
        weights.append(final * feature / max(abs(final @ feature), question.atol))
    return np.sum([np.abs(_marginal(lattice.landed(np.nan_to_num(each)), i)) for each in weights], axis=0)


def visited(question: Question, answer: Answer, i: int, tail: float) -> tuple[float, float]:
    """Return the range of a state beyond which lies that share of the stakes."""
    nodes = answer.lattice.axes[i].nodes
    if answer.lattice.axes[i].periodic:
        return nodes[0], nodes[-1]
    stakes = _stakes(question, answer, i)
    first, last = (int(np.argmax(each.cumsum() > tail)) for each in (stakes, stakes[::-1]))
    lower, upper = nodes[first], nodes[-1 - last]
    gaps = np.diff(nodes)[[max(first - 1, 0), min(-last, -1)]]
    below, above = np.minimum(gaps, _MOST_GAP * (upper - lower) or np.inf) + _ROOM * (upper - lower)
    return lower - below, upper + above


def holds(question: Question, box: Sequence[Ticks], answer: Answer, tail: float) -> bool:
    """Return whether a box holds all but that share of the stakes of a wider answer."""
    outside = (
        _stakes(question, answer, i) @ ((own.distinct < ticks.nodes[0]) | (own.distinct > ticks.nodes[-1]))
        for i, (ticks, own) in enumerate(zip(box, answer.lattice.axes, strict=True))
    )
    return bool(sum(outside) <= tail)


def on_edges(question: Question, answer: Answer) -> float:
    """Return the share of the stakes that lies on the open edges of an answer's box."""
    edges = ((i, np.array(ticks.ends) == Boundary.OPEN) for i, ticks in enumerate(answer.lattice.axes))
    return sum(_stakes(question, answer, i)[[0, -1]] @ own for i, own in edges if own.any())


def widened(line: Line, visited: tuple[float, float]) -> tuple[float, float]:
    """Return a range that has another, and is wider than a line by a share of its length at each end."""
    room = _WIDER * np.ptp(line.places)
    return min(line.places[0] - room, visited[0]), max(line.places[-1] + room, visited[1])


def time_line(question: Question, answer: Answer | None) -> Line:
    """Return the line of time. Each time at which something happens is a node."""
    system = question.posed
    horizon = system.horizon
    left = _STEPS_LEFT * (_STEPS_LEFT * (1 + _GRADED_SHARE) / (_STEPS_LEFT + _GRADED_SHARE)) ** (
        _GRADING_POWER - 1
    )
    # The last step is long enough to be told from the horizon.
    places = horizon * (1 - np.maximum(left, _SHORTEST * _STEPS_LEFT))
    places[0] = 0
    shares = 1 - _STEPS_LEFT
    if answer:
        # The cost-to-go is smooth in these shares, where it may be singular in time.
        framed = np.interp(answer.times, places, shares)
        thirds = _derivative(answer.costs_to_go, framed, 0, 3)
        wanted = np.nan_to_num((np.abs(answer.laws) * thirds).sum(axis=1), posinf=0) ** _CUBE_ROOT
        shares = shares + cumulative(shares, _normalised(shares, np.interp(shares, framed, wanted)))
    events = np.unique([*system.switching_times, *question.layout.times[When.ASKED], system.closing_time])
    distinct = events[np.diff(events, prepend=0) > 1e-9 * horizon]
    return Line.of(places, shares / shares[-1], _NO_ENDS, distinct, all_needed=True)
