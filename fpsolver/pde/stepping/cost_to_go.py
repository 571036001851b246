"""The exact cost-to-go of a reference control, as a function of the law.

    V_k(mu) = F(<p^1_k, mu>, ..., <p^r_k, mu>) + <p^running_k, mu> + the effort still to pay

A cost that is linear in the law needs a single backward solution, which holds all of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpsolver.arrays import Array, aligned_zeros
from fpsolver.pde.stepping.checkpoints import reversed_states
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.problem.averages import Statistic


@dataclass(frozen=True)
class CostToGo:
    """All `rows` but the last are the arguments of `terminal`; the last is paid as it stands."""

    terminal: Statistic
    rows: Array
    constant: float

    def __call__(self, mu: Array) -> float:
        means = self.rows @ mu
        return self.constant + float(means[-1]) + (self.terminal.value(means[:-1]) if len(means) > 1 else 0.0)

    def weights(self, mu: Array) -> Array:
        """The derivative of V at mu, as a weight for each row."""
        return np.append(self.terminal.gradient(self.rows[:-1] @ mu) if len(self.rows) > 1 else [], 1.0)

    def combined(self, weights: Array) -> Array:
        return np.dot(weights, self.rows, out=aligned_zeros(self.rows.shape[1]))

    def function(self, mu: Array) -> Array:
        """p, such that V is <p, law> to first order about mu."""
        p = self.combined(self.weights(mu))
        return p + (self(mu) - p @ mu)

    @classmethod
    def final(cls, propagator: Propagator) -> "CostToGo":
        terminal = propagator.problem.terminal
        if not terminal.linear:
            return cls(
                terminal,
                np.array([*map(propagator.feature, terminal.features), propagator.grid.field()]),
                0.0,
            )
        origin = np.zeros(len(terminal.features))
        rows = propagator.weighted_features(terminal, terminal.gradient(origin))[None]
        return cls(terminal, rows, terminal.value(origin))

    def earlier(self, propagator: Propagator, k: int, u: Array) -> "CostToGo":
        """V_k, if this is V_{k+1}."""
        rows = propagator.grid.copy(self.rows)
        return CostToGo(self.terminal, rows, self.constant + propagator.backward(k, u, rows))


def costs_to_go(propagator: Propagator, reference: Array) -> Iterator[CostToGo]:
    """V_0 to V_K, in that order, checkpointed if they do not all fit the budget."""
    final, last = CostToGo.final(propagator), len(reference) - 1

    def retreat(i: int, later: CostToGo) -> CostToGo:
        return later.earlier(propagator, last - i, reference[last - i])

    return reversed_states(final, retreat, len(reference), propagator.stepper.room() / len(final.rows))
