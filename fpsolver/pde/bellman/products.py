"""What a user takes away from an answer: its policy and its stopping region."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, Indices, evenly
from fpsolver.core.policy import Policy
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.expressions.functions import cos, sin
from fpsolver.pde.bellman import slots
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.minimiser import limits
from fpsolver.pde.bellman.question import Question, Span

# A policy takes at most about so many numbers, unless that leaves it fewer than so many times.
_POLICY_NUMBERS, _FEWEST_TIMES = 8e6, 41
# The edge of a box disturbs the choices on so many nodes.
_DISTURBED = 3
# Where walls move, a fixed axis takes its nodes from so many times, and keeps one in so many of them.
_SWEPT_TIMES, _SWEPT_STRIDE = 12, 4
# The error of the end of a stretch counts so many times.
_END_SAFETY = 2.0
_INSTANT = 1e-9


class Stretch(NamedTuple):
    """An interval of a state, whose ends may be infinite, and the error of those that are not."""

    lower: float
    upper: float
    error: float


def _policy_rows(answer: Answer) -> slice:
    return slice(slots.STOPPED, slots.CONTROLS + len(answer.lattice.system.controls.names))


def _trimmed(answer: Answer, stages: Indices) -> tuple[list[Ticks], Array]:
    """Return the axes and the choices of some stages, without the nodes where nothing was freely chosen."""
    axes = []
    table = answer.lattice.shaped(answer.choices[stages, _policy_rows(answer)])
    for i, ticks in enumerate(answer.lattice.axes):
        cuts = [{Boundary.OPEN: _DISTURBED, Boundary.ABSORBING: 1}.get(end, 0) for end in ticks.ends]
        kept = np.arange(len(ticks.nodes))
        kept = kept[cuts[0] : len(kept) - cuts[1]] if len(kept) > 2 * _DISTURBED + 2 else kept
        axes.append(Ticks(ticks.nodes[kept], ticks.ends))
        table = table.take(kept, 2 + i, mode="wrap")
    return axes, table


def _jumps(system: System) -> Array:
    """Return the change of each control that is a jump: half its range, or half the turn of an angle.

    Between two best controls there may lie the worst, as between the headings -pi and pi.
    """
    controls = system.controls
    waves = [wave for expression in system.coefficients for wave in expression.atoms(sin, cos)]
    angles = [any(wave.has(u) for wave in waves) for u in controls.symbols]
    return np.minimum((controls.upper - controls.lower) / 2, np.where(angles, np.pi, np.inf))


def _tabulated(question: Question, answer: Answer) -> Policy:
    """Return the choices at the end of each step, and on both sides of each switch, in the lattice's axes."""
    system = question.posed
    times = answer.choice_times
    if question.span is Span.HORIZON:
        count = max(
            int(_POLICY_NUMBERS / answer.choices[0, _policy_rows(answer)].size),
            _FEWEST_TIMES,
        )
        switches = np.append(system.switching_times[system.switching_times > 0], system.horizon)
        before = np.searchsorted(-times, -switches).clip(max=len(times) - 1)
        times = times.copy()
        times[before] = switches - _INSTANT * system.horizon * (switches < system.horizon)
        ends = 2 * evenly(len(times) // 2 - 1, min(count, len(times))) + 1
        stages = np.union1d(ends, [*before, *(before[before > 0] - 1)])[::-1].astype(int)
        stages = stages[np.diff(times[stages], prepend=-1) > 0]
        times = times[stages]
    else:
        stages, times = np.zeros(2, int), np.arange(2.0)
    axes, table = _trimmed(answer, stages)
    table = table.swapaxes(0, 1)
    return Policy(
        system.controls.names,
        system.horizon if question.span is Span.HORIZON else math.inf,
        times,
        {state.name: ticks.nodes for state, ticks in zip(system.states, axes, strict=True)},
        tuple(ticks.periodic for ticks in axes),
        table[1:],
        table[0] > 0 if system.may_stop else None,
        _jumps(system),
    )


def _retabulated(policy: Policy, times: Array, axes: list[Array], source: Policy, at: list[Array]) -> Policy:
    """Return a policy on other times and axes, with the choices of a source at some points."""
    t = times.reshape(-1, *[1] * len(axes))
    shape = (len(policy.names), len(times), *map(len, axes))
    return replace(
        policy,
        times=times,
        axes=dict(zip(policy.axes, axes, strict=True)),
        values=source(t, *at).reshape(shape),
        stopping=None if policy.stopping is None else source.stops(t, *at),
    )


def best_policy(question: Question, answer: Answer, wide: Answer | None) -> Policy:
    """Return the policy of an answer. Beyond its box it is that of a `wide` one, with fewer nodes."""
    policy = _tabulated(question, answer)
    if wide and len(policy.axes) == 1:
        outer = _tabulated(question, wide)
        (inner,), (whole,) = policy.axes.values(), outer.axes.values()
        nodes = np.concatenate([whole[whole < inner[0]], inner, whole[whole > inner[-1]]])
        both = _retabulated(policy, policy.times, [nodes], outer, [nodes])
        own = np.isin(nodes, inner)
        both.values[..., own] = policy.values
        if both.stopping is not None:
            both.stopping[..., own] = policy.stopping
        policy = both
    if not question.moves:
        return policy
    axes = fixed_axes(question, list(policy.axes.values()))
    at = question.to_coordinates(policy.times.reshape(-1, *[1] * len(axes)), np.ix_(*axes))
    return _retabulated(policy, policy.times, axes, policy, list(at))


def fixed_axes(question: Question, axes: list[Array]) -> list[Array]:
    """Return nodes for the states, which cover all that some nodes of the moving coordinates sweep over."""
    times = np.linspace(0, min(question.posed.horizon, question.posed.closing_time), _SWEPT_TIMES)[:, None]
    swept = [np.unique(question.to_states(times, [nodes] * len(axes))[i]) for i, nodes in enumerate(axes)]
    return [
        np.union1d(places[::_SWEPT_STRIDE], places[-1]) if state.moving else nodes
        for state, nodes, places in zip(question.posed.states, axes, swept, strict=True)
    ]


def _stretches(answer: Answer) -> tuple[Array, Array]:
    """Return the ends of the stretches of one state that stop at the start, and the cell at each end."""
    (ticks,), table = _trimmed(answer, np.array([-1]))
    flips = np.flatnonzero(np.diff(table[0, 0], prepend=0, append=0))
    ends = np.where(
        np.array(ticks.ends) == Boundary.OPEN, [-np.inf, np.inf], answer.lattice.axes[0].nodes[[0, -1]]
    )
    places = np.concatenate([ends[:1], (ticks.nodes[1:] + ticks.nodes[:-1]) / 2, ends[1:]])
    return places[flips], np.pad(np.diff(ticks.nodes), 1)[flips]


def stopping_stretches(answer: Answer, wide: Answer) -> list[Stretch]:
    """Return where one state stops at the start, in the box of an answer. Beyond that, an end is infinite.

    The edge of a box may feign a stretch, so the `wide` answer says which there are, and the other where.
    """
    places, errors = _stretches(wide)
    finer, cells = _stretches(answer)
    lower, upper = answer.lattice.axes[0].nodes[[0, -1]]
    for k, place in enumerate(places.tolist()):
        alike = np.flatnonzero((np.arange(len(finer)) % 2 == k % 2) & (cells > 0))
        if not lower <= place <= upper:
            places[k], errors[k] = math.copysign(math.inf, place - lower), 0
        elif errors[k] and len(alike):
            nearest = alike[np.abs(finer[alike] - place).argmin()]
            # An end converges at the first order, so the distance between the two shrinks with the cell.
            places[k] = finer[nearest]
            errors[k] = cells[nearest] * (1 + abs(finer[nearest] - place) / errors[k])
    pairs = zip(places.reshape(-1, 2).tolist(), errors.reshape(-1, 2).tolist(), strict=True)
    return [Stretch(first, last, _END_SAFETY * max(own)) for (first, last), own in pairs if first < last]


def held_by_its_limit(question: Question, answer: Answer) -> str | None:
    """Return the name of a control that owes more than the tolerance of its mean size to a stand-in bound."""
    controls = question.posed.controls
    stages = np.searchsorted(-answer.choice_times, -answer.times * (1 + _INSTANT), "right") - 1
    for j, name in enumerate(controls.names):
        u = answer.choices[stages.clip(0), slots.CONTROLS + j]
        sizes = np.abs(answer.laws * u)
        ends = np.array(limits(controls, question.resting, question.unit))[:, j]
        if (
            sizes[np.isin(u, ends[np.isinf([controls.lower[j], controls.upper[j]])])].sum()
            > question.precision(answer.readings) * sizes.sum()
        ):
            return name
    return None
