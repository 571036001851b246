"""The exact cost-to-go of a reference control, as a function of the law.

    V_k(mu) = F(<p^1_k, mu>, ..., <p^r_k, mu>) + <p^running_k, mu> + the effort still to pay

A cost that is linear in the law needs a single backward solution, which holds all of it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.core.probes import Statistic
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.pde.stepping.schedule import Schedule


@dataclass(frozen=True)
class CostToGo:
    """V at one time. The means of all `rows` but the last are the arguments of `terminal`, and the last is
    added.
    """

    terminal: Statistic
    rows: Array
    constant: float

    def __call__(self, mu: Array) -> float:
        means = self.rows @ mu
        return self.constant + float(means[-1]) + (self.terminal.value(means[:-1]) if len(means) > 1 else 0.0)

    def weights(self, mu: Array) -> Array:
        """Return the derivative of V at mu, as a weight for each row."""
        return np.append(self.terminal.gradient(self.rows[:-1] @ mu) if len(self.rows) > 1 else [], 1.0)

    def combined(self, weights: Array) -> Array:
        return np.dot(weights, self.rows, out=aligned_zeros(self.rows.shape[1]))

    def function(self, mu: Array) -> Array:
        """Return the function p for which V(law) = <p, law>, to first order about mu."""
        p = self.combined(self.weights(mu))
        return p + (self(mu) - p @ mu)

    @classmethod
    def final(cls, propagator: Propagator) -> "CostToGo":
        terminal = propagator.system.readings.terminal
        if not terminal.linear:
            return cls(
                terminal,
                np.array([*map(propagator.feature, terminal.features), propagator.grid.field()]),
                0.0,
            )
        origin = np.zeros(len(terminal.features))
        rows = propagator.influence(terminal.probes, terminal.gradient(origin))[None]
        return cls(terminal, rows, terminal.value(origin))

    def earlier(self, propagator: Propagator, pieces: Schedule) -> "CostToGo":
        """Return V at the start of some pieces, if this is V at their end."""
        rows = propagator.grid.copy(self.rows)
        return CostToGo(self.terminal, rows, self.constant + propagator.backward(pieces, rows))


def costs_to_go(propagator: Propagator, stretches: Sequence[Schedule]) -> Iterator[CostToGo]:
    """Yield V at the start of each stretch of the horizon, and then at its end.

    If they do not all fit the memory, some are computed twice.
    """
    final = CostToGo.final(propagator)
    room = propagator.stepper.room() / len(final.rows)
    return reversed_states(
        final, lambda i, later: later.earlier(propagator, stretches[-1 - i]), len(stretches), room
    )
