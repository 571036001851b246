"""The terms of the generator, L p = f . grad p + D : hess p, and the exits by which mass leaves."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

# The Ito drift f, with an expression for each state.
Drift = tuple[Expr, ...]
# A change to each expression of a model, such as the smoothing of its jumps.
Rewrite = Callable[[Expr], Expr]


@dataclass(frozen=True)
class Diffusion:
    """The noise sigma, with a row for each state and a column for each Wiener process.

    `diffusion[i, j]` is that entry of D = sigma sigma^T / 2.
    """

    noise: tuple[tuple[Expr, ...], ...]

    @property
    def processes(self) -> int:
        return len(self.noise[0])

    @cached_property
    def entries(self) -> dict[tuple[int, int], Expr]:
        """The entries of sigma that are not zero, by state and Wiener process."""
        return {(i, j): g for i, row in enumerate(self.noise) for j, g in enumerate(row) if g != 0}

    @cached_property
    def noisy(self) -> frozenset[int]:
        """The states that have noise."""
        return frozenset(i for i, _ in self.entries)

    def __getitem__(self, pair: tuple[int, int]) -> Expr:
        return sympy.Add(*map(operator.mul, self.noise[pair[0]], self.noise[pair[1]])) / 2

    def has(self, *symbols: Symbol) -> bool:
        return any(g.has(*symbols) for g in self.entries.values())

    def rewritten(self, rewrite: Rewrite) -> "Diffusion":
        return Diffusion(tuple(tuple(g if g == 0 else rewrite(g) for g in row) for row in self.noise))


class Wall(NamedTuple):
    """The lower (side 0) or the upper (side 1) end of a state's range."""

    axis: int
    side: int

    @property
    def inward(self) -> int:
        return 1 - 2 * self.side


@dataclass(frozen=True)
class Exit:
    """A way in which mass leaves the place where it is. Absorption, resets and killing are all exits.

    key:          the key of the problem file that made it
    wall:         mass leaves as soon as it reaches this wall; without one, it leaves anywhere at the `rate`
    destination:  the states at which it comes back after the `delay`, as expressions of those that it left
                  from; without one, it is lost for good
    price:        what it adds to the running cost as it leaves
    """

    key: str
    wall: Wall | None = None
    rate: Expr = sympy.S.Zero
    destination: tuple[Expr, ...] | None = None
    delay: float = 0.0
    price: Expr = sympy.S.Zero

    def rewritten(self, rewrite: Rewrite) -> "Exit":
        destination = self.destination and tuple(map(rewrite, self.destination))
        return replace(self, rate=rewrite(self.rate), destination=destination, price=rewrite(self.price))
