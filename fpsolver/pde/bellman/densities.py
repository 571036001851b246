"""The densities and the cost-to-go on a chain, as pictures need them."""

import math
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, evenly
from fpsolver.budget import Budget
from fpsolver.pde.bellman.chain import Answer, Chain, Mesh
from fpsolver.pde.bellman.finding import ChainLaw
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.horizon import Horizon
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.products import fixed_axes
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.bellman.timeless import Timeless
from fpsolver.pde.fields import Fields, frame_count

# An axis with more nodes would only be slow to draw.
_MOST_NODES = 500
# By the number of states, a picture takes at least so many steps. Its first two are cut at these shares.
_FEWEST_STEPS, _EARLY_TIMES = {1: 100, 2: 40, 3: 20}, 0.7 ** np.arange(1, 21)


def fields(question: Question, law: ChainLaw, budget: Budget) -> Fields:
    """Return the fields under a question's own policy."""
    timed = question.span is Span.HORIZON
    # A step of second order takes too much mass from a node that has just begun to stop.
    question = replace(question, monotone=question.monotone or (timed and question.posed.may_stop))
    mesh = law.mesh._replace(times=_shown_times(law.mesh)) if timed else law.mesh
    chain = Chain(Hamiltonian(question), mesh, np.full(question.layout.size, np.nan_to_num(law.cost)), budget)
    pricing = Pricing.first(chain.accounts)
    if not timed:
        return _fields_of(question, Timeless(chain, pricing.prices).solve(None))
    horizon = Horizon(chain)
    answer = horizon.solve(pricing.prices)
    terminal = question.system.readings.terminal
    if question.system.readings.has_cost_to_go and not terminal.linear:
        places = list(map(question.features.index, terminal.features))
        pricing.prices.means[places] = terminal.gradient(answer.ledger.means[places])
        answer = horizon.solve(pricing.prices)
    return _fields_of(question, answer)


def _shown_times(mesh: Mesh) -> Array:
    """Return the times of a mesh, and more. A law changes fast at first, when a mean of it does not."""
    steps = len(mesh.times) - 1
    parts = math.ceil(_FEWEST_STEPS[len(mesh.axes)] / steps)
    times = np.interp(np.arange(steps * parts + 1) / parts, np.arange(steps + 1), mesh.times)
    return np.union1d(times, times[2] * _EARLY_TIMES)


def _fields_of(question: Question, answer: Answer) -> Fields:
    lattice = answer.lattice
    names = [state.name for state in question.posed.states]
    masses = np.array(list(map(lattice.landed, answer.laws)))
    costs = lattice.shaped(answer.costs_to_go)
    axes = list(lattice.axes)
    fixed = [ticks.nodes for ticks in axes]
    fixed = fixed_axes(question, fixed) if question.moves else fixed
    for i, (state, nodes) in enumerate(zip(question.posed.states, fixed, strict=True)):
        if state.moving or (len(nodes) > _MOST_NODES and not state.periodic):
            own, axes[i] = axes[i], Ticks(nodes[evenly(len(nodes) - 1, _MOST_NODES)], axes[i].ends)
            at = question.to_coordinates(answer.times[:, None], [axes[i].nodes] * len(axes))[i]
            masses, costs = (
                np.array([f(own, *each, i) for each in zip(table, at, strict=True)])
                for f, table in ((_masses_at, masses), (_values_at, costs))
            )
    volumes = [ticks.widths for ticks in axes]
    others = [tuple(j + 1 for j in range(len(axes)) if j != i) for i in range(len(axes))]
    framed = evenly(len(answer.times) - 1, frame_count(masses[0].size))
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
        cost_to_go=costs[framed] if question.posed.readings.has_cost_to_go else None,
    )


def _values_at(ticks: Ticks, table: Array, x: Array, axis: int) -> Array:
    return ticks.interpolated(table, x, axis, 2)


def _masses_at(ticks: Ticks, masses: Array, x: Array, axis: int) -> Array:
    """Return the masses in the cells around the places x, as differences of the mass below their edges."""
    edges, new = (np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]]) for own in (ticks.nodes, x))
    below = np.insert(masses.cumsum(axis=axis), 0, 0, axis=axis)
    return np.diff(_values_at(Ticks(edges, ticks.ends), below, new, axis), axis=axis)
