"""The prices and the multipliers that have been found on one mesh, and how they are carried to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from fpsolver.arrays import Array
from fpsolver.pde.bellman.ledger import Accounts, Ledger
from fpsolver.pde.bellman.merit import Merit, owners
from fpsolver.pde.bellman.responses import Response, Visit


@dataclass(frozen=True, eq=False)
class Pricing:
    """The `prices` on the mesh of a `merit`.

    responses:  the latest changes of the prices, with the `length` of a plain step beyond them
    yielding:   by how much each excess falls per unit of each multiplier, as far as that is known
    """

    merit: Merit
    prices: Ledger
    responses: list[Response] = field(default_factory=list)
    length: float = 1.0
    yielding: Array | None = None

    @classmethod
    def first(cls, accounts: Accounts) -> "Pricing":
        """Return the prices of what is linear in the cost. The rest is ignored until a law is known."""
        question = accounts.question
        prices = accounts.plain_prices()
        terminal = question.system.readings.terminal
        if terminal.linear and terminal.probes:
            places = list(map(question.features.index, terminal.features))
            np.add.at(prices.means, places, terminal.gradient(np.zeros(len(places))))
        # A control that only a constraint pays for must not be free.
        owner = owners(accounts)
        multipliers = (question.unit_cost / question.limit_sizes)[owner] / np.bincount(owner)[owner]
        prices.gains[:, question.paying_for_controls] = question.unit_cost
        return cls(Merit(accounts, multipliers * bool(question.paying_for_controls)), prices)

    def on(self, accounts: Accounts) -> "Pricing":
        """Return the same on another mesh. Responses are carried only if they have no part on the nodes."""
        old = self.merit.accounts
        lengths, new_lengths = np.diff(old.edges)[:, None], np.diff(accounts.edges)[:, None]

        def amounts(table: Array) -> Array:
            """Return on the new steps what the rows of a table spread over the old ones."""
            below = np.vstack([0 * table[:1], table.cumsum(axis=0)])
            step, share = np.divmod(np.interp(accounts.edges, old.edges, np.arange(len(old.edges))), 1)
            step = step.astype(int)
            return np.diff(below[step] + share[:, None] * table[np.minimum(step, len(table) - 1)], axis=0)

        def on_nodes(rows: Array) -> Array:
            return accounts.lattice.resampled(old.lattice, rows) if rows.size else rows

        def prices(own: Ledger) -> Ledger:
            gains, occupancy = (amounts(each * lengths) / new_lengths for each in (own.gains, own.occupancy))
            gains[:, 0] = own.gains[0, 0]
            return Ledger(own.means, gains, on_nodes(own.final[None])[0], on_nodes(occupancy))

        def visit(own: Visit) -> Visit:
            means, gains, *_ = self.prices.like(own.ledger)
            paid = prices(self.prices.like(own.prices)).flat
            return own._replace(prices=paid, ledger=np.append(means, amounts(gains)))

        owner, multipliers = owners(old), np.empty(0)
        for k in range(len(old.question.limited)):
            own = self.merit.multipliers[owner == k]
            multipliers = np.append(multipliers, amounts(own[:, None]) if len(own) > 1 else own)
        return Pricing(
            Merit(accounts, multipliers),
            prices(self.prices),
            [] if old.question.prices_masses else [Response(*map(visit, each)) for each in self.responses],
            self.length,
            self.yielding if len(owner) == len(old.question.limited) else None,
        ).with_multipliers(multipliers)

    def with_multipliers(self, multipliers: Array) -> "Pricing":
        """Return the same under another merit, in which the responses have other slopes."""
        merit = replace(self.merit, multipliers=multipliers)
        known = {id(each.ledger): each for response in self.responses for each in response}
        for key, each in known.items():
            known[key] = each._replace(residual=merit(self.prices.like(each.ledger)).slopes - each.prices)
        responses = [Response(*(known[id(each.ledger)] for each in response)) for response in self.responses]
        return replace(
            self, merit=merit, responses=[each for each in responses if np.isfinite(each.change).all()]
        )
