"""The densities and the cost-to-go on a chain, as pictures need them."""

import math
from dataclasses import replace

import numpy as np

from fpsolver.arrays import Array, evenly
from fpsolver.budget import Budget
from fpsolver.pde.bellman.chain import Answer, Chain, Mesh
from fpsolver.pde.bellman.coupling import CoupledHorizon
from fpsolver.pde.bellman.finding import ChainLaw
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.horizon import Horizon, frames_of
from fpsolver.pde.bellman.lattice import Ticks
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.products import fixed_axes
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.bellman.timeless import Timeless
from fpsolver.pde.fields import Fields, frame_count
from fpsolver.pde.goals import with_targets
from fpsolver.pde.sharpening import sharpened

# An axis with more nodes would only be slow to draw.
_MOST_NODES = 500
# By the number of states, a picture has at least so many times. Its first two are cut at these shares.
_FEWEST_STEPS, _EARLY_TIMES = {1: 100, 2: 30, 3: 12}, 0.7 ** np.arange(1, 21)


def fields(question: Question, law: ChainLaw, budget: Budget) -> Fields:
    """Return the fields under a question's own policy."""
    timed = question.span is Span.HORIZON
    # A step of second order takes too much mass from a node that has just begun to stop.
    question = replace(question, monotone=question.monotone or (timed and question.posed.may_stop))
    hamiltonian, expected = Hamiltonian(question), np.full(question.layout.size, np.nan_to_num(law.cost))
    times = _shown_times(law.mesh) if timed else law.mesh.times
    nodes = math.prod(len(ticks.distinct) for ticks in law.mesh.axes)
    framed = frames_of(times, nodes)

    def on_mesh(number: int) -> Fields:
        axes = [ticks._replace(nodes=_divided(ticks.nodes, 2.0**number)) for ticks in law.mesh.axes]
        mesh = Mesh(axes, _divided(times, 2 ** (number + 1)), math.ceil(law.mesh.waits * 2.0**number))
        chain = Chain(hamiltonian, mesh, expected, budget)
        return _fields_of(question, _answer(chain, times[framed]), 2.0**number, frame_count(nodes))

    return with_targets(sharpened(question.posed, on_mesh, 2, budget)[0], question.posed)


def _answer(chain: Chain, shown: Array) -> Answer:
    """Return the answer, whose cost-to-go is the derivative of the cost in the law."""
    question, prices = chain.question, Pricing.first(chain.accounts).prices
    if question.span is not Span.HORIZON:
        return Timeless(chain, prices).solve(None)
    horizon = Horizon(chain, shown)
    solve = CoupledHorizon(horizon, question.tolerances).solve if question.is_coupled else horizon.solve
    answer = solve(prices)
    terminal = question.system.readings.terminal
    if question.system.readings.has_cost_to_go and not terminal.linear:
        places = list(map(question.features.index, terminal.features))
        prices.means[places] = terminal.gradient(answer.ledger.means[places])
        answer = solve(prices)
    return answer


def _divided(nodes: Array, factor: float) -> Array:
    """Return about so many times the cells, between the same ends."""
    cells = len(nodes) - 1
    return np.interp(np.linspace(0, cells, math.ceil(factor * cells) + 1), np.arange(cells + 1), nodes)


def _shown_times(mesh: Mesh) -> Array:
    """Return the times of a mesh, and more. A law changes fast at first, when a mean of it does not."""
    times = _divided(mesh.times, math.ceil(_FEWEST_STEPS[len(mesh.axes)] / (len(mesh.times) - 1)))
    return np.union1d(times, times[2] * _EARLY_TIMES)


def _fields_of(question: Question, answer: Answer, fineness: float, frames: int) -> Fields:
    lattice = answer.lattice
    names = [state.name for state in question.posed.states]
    masses = np.array(list(map(lattice.landed, answer.laws)))
    costs = lattice.shaped(answer.costs_to_go)
    axes = list(lattice.axes)
    fixed = [ticks.nodes for ticks in axes]
    fixed = fixed_axes(question, fixed) if question.moves else fixed
    for i, (state, nodes) in enumerate(zip(question.posed.states, fixed, strict=True)):
        most = round(fineness * _MOST_NODES)
        if state.moving or (len(nodes) > most and not state.periodic):
            own, axes[i] = axes[i], Ticks(_divided(nodes, min(most / len(nodes), 1)), axes[i].ends)
            at = question.to_coordinates(answer.times[:, None], [axes[i].nodes] * len(axes))[i]
            masses, costs = (
                np.array([f(own, *each, i) for each in zip(table, at, strict=True)])
                for f, table in ((_masses_at, masses), (_values_at, costs))
            )
    volumes = [ticks.widths for ticks in axes]
    others = [tuple(j + 1 for j in range(len(axes)) if j != i) for i in range(len(axes))]
    framed = evenly(len(answer.times) - 1, frames)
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
    return np.diff(Ticks(edges, ticks.ends).interpolated(below, new, axis), axis=axis)
