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
from fpsolver.expressions.functions import Rough
from fpsolver.model.problem import Problem
from fpsolver.montecarlo.moments import Moments
from fpsolver.montecarlo.simulator import Noise, Simulator, in_blocks, stream

# The states to differentiate by: () is p itself, (0,) a slope and (0, 0) a second derivative.
Derivative = tuple[int, ...]


def difference_steps(problem: Problem, cloud: Array, order: int) -> Array:
    """For each state, from a cloud (states, points) that shows where the law goes.

    Across a jump, or a kink for second derivatives, a short step would leave nothing but noise.
    """
    spread = np.minimum(cloud.std(axis=1), [state.length / 6 for state in problem.states])
    spread = np.where(spread > 0, spread, np.maximum(np.abs(cloud[:, 0]), 1))
    expressions = [*problem.terminal.features, *(e for _, e in problem.coefficients)]
    switches = [r for e in expressions for r in e.atoms(Rough) if r.has(*problem.symbols)]
    walled = any(end.is_wall for state in problem.states for end in state.walls)
    resets = any(wall.reset for wall in problem.absorbing_walls)
    rough = resets or any(r.jumps for r in switches) or (order > 1 and (switches or walled))
    return spread * (0.1 if rough else 1e-3)


def responses(
    simulator: Simulator, x: Array, rows: Array, noise: Noise, derivatives: Sequence[Derivative], steps: Array
) -> tuple[Array, Array]:
    """From each column of x, over the mesh `rows`: the derivatives of the terminal cost's features and of
    the running cost, shape (derivatives, features + 1, paths), and those readings themselves."""
    features, shifts, stencils = simulator.problem.terminal.features, np.diag(steps), []
    for derivative in derivatives:
        reach = shifts[list(derivative)].sum(axis=0)[:, None]
        centre = np.clip(x, simulator.ranges[:, :1] + reach, simulator.ranges[:, 1:] - reach)
        stencils.append(
            [
                (
                    np.prod(np.divide(signs, 2 * steps[list(derivative)])),
                    simulator.block(centre + np.dot(signs, shifts[list(derivative)])[:, None]),
                )
                for signs in itertools.product((1.0, -1.0), repeat=len(derivative))
            ]
        )
    simulator.run([block for stencil in stencils for _, block in stencil], rows, noise)
    paid = simulator.rows.paid[:1]
    read = [
        [(w, np.vstack([simulator.features(block, features), block[paid]])) for w, block in s]
        for s in stencils
    ]
    return np.array([sum(weight * readings for weight, readings in stencil) for stencil in read]), read[0][0][
        1
    ]


def at_point(
    simulator: Simulator,
    point: Array,
    rows: Array,
    weights: Array,
    steps: Array,
    paths: int,
    key: tuple[int, int],
) -> tuple[Array, Array]:
    """p without its constant part and then grad p, and their standard errors.

    `weights` combine the features of the terminal cost and the running cost. `key` is the seed and the
    number of the point, so that the errors at different points are independent.
    """
    derivatives: list[Derivative] = [(), *((i,) for i in range(len(point)))]

    def job(number: int, size: int) -> Moments:
        noise, x = (
            simulator.noise(stream(key[0], 2, key[1], number), size),
            np.repeat(point[:, None], size, axis=1),
        )
        return Moments.of(
            np.einsum("dfp,f->dp", responses(simulator, x, rows, noise, derivatives, steps)[0], weights)
        )

    moments = functools.reduce(operator.add, in_blocks(job, paths))
    return moments.mean, moments.standard_errors(np.eye(len(derivatives)))
