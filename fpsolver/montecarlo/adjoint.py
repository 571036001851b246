"""The cost-to-go p and its derivatives by the Feynman-Kac formula.

    p(t, x) = E[ l(X_T) + integral from t to T of r ds | X_t = x ]

A derivative is a central difference between paths that share their noise.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.probes import Total
from fpsolver.core.system import System
from fpsolver.expressions.functions import Rough
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.simulator import Noise, Simulator, in_blocks, stream

# The states to differentiate by: () is p itself, (0,) a slope and (0, 0) a second derivative.
Derivative = tuple[int, ...]


def difference_steps(system: System, cloud: Array, order: int) -> Array:
    """Return the step of a central difference along each state, from a cloud of the shape (states, points).

    Across a jump, or a kink for second derivatives, a short step would leave nothing but noise.
    """
    spread = np.minimum(cloud.std(axis=1), [state.length / 6 for state in system.states])
    spread = np.where(spread > 0, spread, np.maximum(np.abs(cloud[:, 0]), 1))
    expressions = [*system.readings.terminal.features, *system.coefficients]
    switches = [r for e in expressions for r in e.atoms(Rough) if r.has(*system.symbols)]
    walled = any(end.is_wall for state in system.states for end in state.walls)
    rough = system.returns_mass or any(r.jumps for r in switches) or (order > 1 and (switches or walled))
    return spread * (0.1 if rough else 1e-3)


def responses(
    simulator: Simulator, x: Array, mesh: Array, noise: Noise, derivatives: Sequence[Derivative], steps: Array
) -> tuple[Array, Array]:
    """Return derivatives in the starting point x of the terminal cost's features and of the running cost.

    They have the shape (derivatives, features + 1, paths). The undifferentiated values come second.
    """
    readings = simulator.system.readings
    probes = [*readings.terminal.probes, Total(readings.running)]
    shifts = np.diag(steps)
    stencils = []
    for derivative in map(list, derivatives):
        reach = shifts[derivative].sum(axis=0)[:, None]
        centre = np.clip(x, simulator.ranges[:, :1] + reach, simulator.ranges[:, 1:] - reach)
        stencil = []
        for signs in itertools.product((1.0, -1.0), repeat=len(derivative)):
            weight = np.prod(np.divide(signs, 2 * steps[derivative]))
            stencil.append((weight, simulator.block(centre + np.dot(signs, shifts[derivative])[:, None])))
        stencils.append(stencil)
    simulator.run([block for stencil in stencils for _, block in stencil], mesh, noise)
    differences = [sum(w * simulator.measure(block, probes) for w, block in stencil) for stencil in stencils]
    return np.array(differences), simulator.measure(stencils[0][0][1], probes)


def at_point(
    simulator: Simulator,
    point: Array,
    mesh: Array,
    weights: Array,
    steps: Array,
    paths: int,
    key: tuple[int, int],
) -> tuple[Array, Array]:
    """Return p without its constant part followed by grad p, and then their standard errors.

    `weights` combine the features of the terminal cost and the running cost. `key` is the seed and the number
    of the point, so that the errors at different points are independent.
    """
    derivatives: list[Derivative] = [(), *((i,) for i in range(len(point)))]

    def job(number: int, size: int) -> Moments:
        noise = simulator.noise(stream(key[0], 2, key[1], number), size)
        x = np.repeat(point[:, None], size, axis=1)
        return Moments.of(
            np.einsum("dfp,f->dp", responses(simulator, x, mesh, noise, derivatives, steps)[0], weights)
        )

    moments = functools.reduce(operator.add, in_blocks(job, paths))
    return moments.mean, moments.standard_errors(np.eye(len(derivatives)))
