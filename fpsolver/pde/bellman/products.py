"""What a user takes away from an answer: its policy, its stopping region and its densities."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, evenly
from fpsolver.core.policy import Policy
from fpsolver.core.states import Boundary
from fpsolver.core.system import System
from fpsolver.expressions.functions import cos, sin
from fpsolver.pde.bellman import sweeps
from fpsolver.pde.bellman.chain import Answer
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.minimiser import limits
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.fields import Fields

# A policy takes at most about so many numbers, and the joint density so many times and numbers.
_POLICY_NUMBERS, _MOST_FRAMES, _FRAME_NUMBERS = 8e6, 41, 1e6
# The edge of a box disturbs the choices on so many nodes.
_DISTURBED = 3
# Where walls move, a fixed axis takes its nodes from so many times, and keeps one in so many of them.
_SWEPT_TIMES, _SWEPT_STRIDE = 12, 4
_INSTANT = 1e-9


class Stretch(NamedTuple):
    """An interval of a state, whose ends may be infinite, and the error of those that are not."""

    lower: float
    upper: float
    error: float


def _trimmed(answer: Answer, stages: Array) -> tuple[list[Ticks], Array]:
    """Return the axes and the choices of some stages, without the nodes where nothing was freely chosen."""
    axes = []
    table = answer.lattice.shaped(answer.choices[stages, sweeps.STOPPED : -len(answer.lattice.axes)])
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
            int(_POLICY_NUMBERS / answer.choices[0, sweeps.STOPPED : -len(answer.lattice.axes)].size),
            _MOST_FRAMES,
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
    """Return the policy of an answer. Beyond its box it is that of a `wide` one, whose nodes are far apart."""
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
    axes = _fixed_axes(question, list(policy.axes.values()))
    at = question.to_coordinates(policy.times.reshape(-1, *[1] * len(axes)), np.ix_(*axes))
    return _retabulated(policy, policy.times, axes, policy, list(at))


def _fixed_axes(question: Question, axes: list[Array]) -> list[Array]:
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
    """Return where one state stops at the start. An end is taken from the finer answer, if that has it."""
    places, errors = _stretches(wide)
    finer, cells = _stretches(answer)
    for k in np.flatnonzero(errors).tolist():
        alike = (np.arange(len(finer)) % 2 == k % 2) & (cells > 0)
        distances = np.where(alike, np.abs(finer - places[k]), np.inf)
        if alike.any() and answer.lattice.axes[0].nodes[0] < places[k] < answer.lattice.axes[0].nodes[-1]:
            nearest = distances.argmin()
            places[k], errors[k] = finer[nearest], distances[nearest] + cells[nearest]
    pairs = zip(
        places.reshape(-1, 2).tolist(), errors.reshape(-1, 2).max(axis=1, initial=0).tolist(), strict=True
    )
    return [Stretch(*ends, 2 * error) for ends, error in pairs]


def held_by_its_limit(question: Question, answer: Answer) -> str | None:
    """Return the name of a control that owes more than the tolerance of its mean size to a stand-in bound."""
    controls = question.posed.controls
    stages = np.searchsorted(-answer.choice_times, -answer.times * (1 + _INSTANT), "right") - 1
    for j, name in enumerate(controls.names):
        u = answer.choices[stages.clip(0), sweeps.CONTROLS + j]
        sizes = np.abs(answer.laws * u)
        ends = np.array(limits(controls, question.resting, question.unit))[:, j]
        if (
            sizes[np.isin(u, ends[np.isinf([controls.lower[j], controls.upper[j]])])].sum()
            > question.precision(answer.readings) * sizes.sum()
        ):
            return name
    return None


def fields(question: Question, answer: Answer) -> Fields:
    lattice = answer.lattice
    names = [state.name for state in question.posed.states]
    masses = np.array(list(map(lattice.landed, answer.laws)))
    costs = lattice.shaped(answer.costs_to_go)
    axes = list(lattice.axes)
    if question.moves:
        fixed = _fixed_axes(question, [ticks.nodes for ticks in axes])
        for i in (i for i, state in enumerate(question.posed.states) if state.moving):
            moving, axes[i] = axes[i], Ticks(fixed[i], axes[i].ends)
            at = question.to_coordinates(answer.times[:, None], [fixed[i]] * len(axes))[i]
            masses, costs = (
                np.array([f(moving, *each, i) for each in zip(table, at, strict=True)])
                for f, table in ((_masses_at, masses), (_values_at, costs))
            )
    volumes = [ticks.widths for ticks in axes]
    others = [tuple(j + 1 for j in range(len(axes)) if j != i) for i in range(len(axes))]
    framed = evenly(len(answer.times) - 1, int(np.clip(_FRAME_NUMBERS / masses[0].size, 2, _MOST_FRAMES)))
    return Fields(
        axes={name: ticks.distinct for name, ticks in zip(names, axes, strict=True)},
        volumes=dict(zip(names, volumes, strict=True)),
        times=answer.times,
        marginals={
            name: masses.sum(axis=own) / widths
            for name, own, widths in zip(names, others, volumes, strict=True)
        },
        negative_mass=np.abs(np.minimum(masses, 0).reshape(len(masses), -1).sum(axis=1)),
        frame_times=answer.times[framed],
        density=masses[framed] / math.prod(np.ix_(*volumes)),
        cost_to_go=costs[framed],
    )


def _values_at(ticks: Ticks, table: Array, x: Array, axis: int) -> Array:
    return ticks.interpolated(table, x, axis, 2)


def _masses_at(ticks: Ticks, masses: Array, x: Array, axis: int) -> Array:
    """Return the masses in the cells around the places x, as differences of the mass below their edges."""
    edges, new = (np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]]) for own in (ticks.nodes, x))
    below = np.insert(masses.cumsum(axis=axis), 0, 0, axis=axis)
    return np.diff(_values_at(Ticks(edges, ticks.ends), below, new, axis), axis=axis)
