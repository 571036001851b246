"""The system on one grid as a graph: the terms of L, bounds on its spectrum, and the rates that are
summed."""

import numpy as np

from fpsolver.compiled import graph
from fpsolver.compiled.graph import ZERO, Node
from fpsolver.core.system import System
from fpsolver.core.terms import Exit
from fpsolver.pde.operator.coefficients import Coefficients
from fpsolver.pde.operator.exits import GridExits
from fpsolver.pde.operator.kernels import CONSTANT_DIFFUSION, CROSS, DIFFUSION, DRIFT, LOSS, StencilTerm
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.stencils import RK4_REACH

_TINY = 1e-300


class Equation:
    """What a stepper compiles.

    `rates` are integrated against the masses over time, each into its own column of the integrals. The
    columns are those of the system's tallies; then the travel that a cap has `withheld`; then a `source`
    that a coupling's adjoint fills; and then the distance by which each open end has `pushed` mass back, with
    the shape (axes, 2). A rate that is zero is left out.
    """

    def __init__(self, system: System, exits: GridExits) -> None:
        self.coefficients = coefficients = Coefficients(system, exits.grid, exits.lifted)
        loss = exits.loss(coefficients)
        self.terms = {term: c * coefficients.on_nodes for term, c in coefficients.stencils.items()}
        if loss is not ZERO:
            self.terms[StencilTerm(LOSS, 0, 0)] = loss * coefficients.on_unknowns
        self.bounds = _spectral_bounds(exits.grid, coefficients.stencils, loss, exits.fastest)

        outflows, paying = exits.outflows(coefficients)
        rates = [
            outflows[tally]
            if isinstance(tally, Exit)
            else coefficients.averaged(tally.alive) * coefficients.on_unknowns
            + (paying if tally.priced else ZERO)
            for tally in system.tallies
        ]
        self.withheld = len(rates)
        rates.append(coefficients.withheld * coefficients.on_nodes)
        self.source = len(rates)
        rates.append(coefficients.leaf("source", exits.grid.field) if system.coupling else ZERO)
        self.rates = {column: rate for column, rate in enumerate(rates) if rate is not ZERO}
        self.pushed = len(rates) + np.arange(2 * len(system.states)).reshape(-1, 2)
        self.columns = len(rates) + self.pushed.size


def _spectral_bounds(
    grid: Grid, coefficients: dict[StencilTerm, Node], loss: Node, transfers: float
) -> list[Node]:
    """Return bounds on the spectrum of L at each node, in the order in which `marching` reads their maxima.

    1. The number of RK4 steps in unit time that stability needs.
    2. The extent of the spectrum along the negative real axis.
    3. Its extent along the imaginary axis.
    4. The part of that which comes from drifts along axes without diffusion.
    5. The sum of f^2 / 4D over the other axes. Their spectrum lies in a parabola with that focal length.
    """
    scheme = grid.scheme
    (first, damping, second) = grid.scheme.radii
    drifts: dict[int, Node] = {}
    for term in (term for term in coefficients if term.kind == DRIFT):
        drifts[term.axis] = drifts.get(term.axis, ZERO) + abs(coefficients[term])
    spreads = {t.axis: c for t, c in coefficients.items() if t.kind in (DIFFUSION, CONSTANT_DIFFUSION)}
    crosses = {t: abs(c) for t, c in coefficients.items() if t.kind == CROSS}
    speed = graph.total(drifts.values())
    stiffness = graph.total(spreads.values()) + first**2 / second * graph.total(crosses.values())
    held = {} if grid.frame and crosses else dict(spreads)
    for term, size in crosses.items() if held else ():
        # Gershgorin's bound on what a correlation leaves of each diffusion.
        ratio = graph.sqrt(graph.larger(spreads[term.axis], _TINY) / graph.larger(spreads[term.other], _TINY))
        held[term.axis] -= 0.5 * size * ratio
        held[term.other] -= 0.5 * size / ratio
    parabola = graph.total(f * f / graph.larger(4 * held[i], _TINY) for i, f in drifts.items() if i in held)
    return [
        scheme.drift_limit * speed + scheme.diffusion_limit * stiffness + (abs(loss) + transfers) / RK4_REACH,
        damping * speed + second * stiffness + abs(loss) + transfers,
        first * speed + transfers,
        first * graph.total(f for i, f in drifts.items() if i not in held) + transfers,
        parabola,
    ]
