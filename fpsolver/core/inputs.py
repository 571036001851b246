"""Inputs: whatever a coefficient reads besides the time and the state.

The back ends know only the interface of `Input`, so a new kind is a new subclass and nothing more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from sympy import Symbol

from fpsolver.arrays import Array, Indices
from fpsolver.compiled import graph
from fpsolver.compiled.graph import Node

_NO_NUMBERS: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Input(ABC):
    """Gives values to some `symbols`. If it is `free`, a search may change its `vector`."""

    symbols: tuple[Symbol, ...]
    free: bool = field(default=False, kw_only=True)

    # Whether it is one number for all times, whether it changes between its `breaks`, whether it depends on
    # the states, and whether it follows from the other inputs, with no vector of its own.
    constant: ClassVar[bool] = False
    varies: ClassVar[bool] = False
    spatial: ClassVar[bool] = False
    derived: ClassVar[bool] = False

    @abstractmethod
    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        """Return the value of each symbol at the times t and the states x. All of these broadcast."""

    @property
    def has_course(self) -> bool:
        """Whether it varies in a way that is known already."""
        return self.varies

    @property
    def breaks(self) -> Array:
        """The times at which it may jump or kink. No time step straddles one."""
        return _NO_NUMBERS

    @property
    def vector(self) -> Array:
        """The numbers that determine it."""
        raise NotImplementedError(f"{type(self).__name__} cannot be free")

    def with_vector(self, vector: Array) -> Self:
        raise NotImplementedError(f"{type(self).__name__} cannot be free")

    def pullback(self, t: Array, slopes: Array) -> Array:
        """Return a gradient in the `vector`, from the gradient in the values at some times.

        That is the derivative of sum(slopes * at(t)), where `slopes` has the shape (symbols, times). One that
        is `derived` returns it in the vector of the others.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot be free")

    def driven_by(self, drivers: "Inputs") -> Self:
        """Return what follows from other values of the inputs that are not `derived`."""
        return self


@dataclass(frozen=True, eq=False)
class Steps(Input):
    """Is constant on equal intervals of [0, horizon]. `values` has the shape (intervals, symbols)."""

    values: Array
    horizon: float

    def _interval(self, t: Any) -> Any:
        count = len(self.values)
        return np.minimum(np.asarray(t) / self.horizon * count, count - 1).astype(int)

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        return list(self.values.T[:, self._interval(t)])

    @property
    def breaks(self) -> Array:
        return np.linspace(0, self.horizon, len(self.values) + 1)[1:-1]

    @property
    def vector(self) -> Array:
        return self.values.ravel()

    def with_vector(self, vector: Array) -> Self:
        return replace(self, values=vector.reshape(self.values.shape))

    def pullback(self, t: Array, slopes: Array) -> Array:
        intervals = self._interval(t)
        return np.ravel([np.bincount(intervals, row, len(self.values)) for row in slopes], "F")


@dataclass(frozen=True, eq=False)
class BrokenLine(Input):
    """Is straight between `values` at the ends of equal intervals, of the shape (intervals + 1, controls).

    Its symbols are the controls, and then their slopes.
    """

    values: Array
    horizon: float
    varies = True

    @property
    def _length(self) -> float:
        return self.horizon / (len(self.values) - 1)

    def _place(self, t: Any) -> tuple[Any, Any]:
        """Return the interval of each time, and the share of it that has passed."""
        passed = np.asarray(t) / self._length
        interval = np.minimum(passed, len(self.values) - 2).astype(int)
        return interval, passed - interval

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        interval, share = self._place(t)
        before, after = self.values.T[:, interval], self.values.T[:, interval + 1]
        # Rounding must not take it past a bound on which both ends lie, as under a root.
        between = np.clip(
            before + share * (after - before), np.minimum(before, after), np.maximum(before, after)
        )
        return [*between, *((after - before) / self._length)]

    @property
    def breaks(self) -> Array:
        return np.linspace(0, self.horizon, len(self.values))[1:-1]

    @property
    def vector(self) -> Array:
        return self.values.ravel()

    def with_vector(self, vector: Array) -> Self:
        return replace(self, values=vector.reshape(self.values.shape))

    def pullback(self, t: Array, slopes: Array) -> Array:
        interval, share = self._place(t)
        of_values, of_slopes = np.split(slopes, 2)
        later = share * of_values + of_slopes / self._length
        knots, weights = np.append(interval, interval + 1), np.hstack([of_values - later, later])
        return np.ravel([np.bincount(knots, row, len(self.values)) for row in weights], "F")


@dataclass(frozen=True, eq=False)
class Parameter(Input):
    """Gives one symbol the same `value` at all times.

    No term reads one that is `structural`. Its number was put in as the problem was lowered.
    """

    value: float
    structural: bool = False
    constant = True

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        return [self.value]

    @property
    def vector(self) -> Array:
        return np.array([self.value])

    def with_vector(self, vector: Array) -> Self:
        return replace(self, value=float(vector[0]))

    def pullback(self, t: Array, slopes: Array) -> Array:
        return slopes.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Feedback(Input):
    """Depends on the state, as a policy does. Each symbol has a NumPy function of (t, *states).

    While mass waits for its reset, the symbols have their `resting` values instead.
    """

    functions: tuple[Callable[..., Any], ...]
    resting: tuple[float, ...] = ()
    spatial = True

    def at(self, t: Any, x: Sequence[Any] = ()) -> Sequence[Any]:
        return [function(t, *x) for function in self.functions]


class Inputs(tuple[Input, ...]):
    """All the inputs of a system. The first is the control, even where that has no symbols."""

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        return tuple(symbol for each in self for symbol in each.symbols)

    @cached_property
    def uniform(self) -> "Inputs":
        """Those that are the same at all states."""
        return Inputs(each for each in self if not each.spatial)

    @cached_property
    def spatial(self) -> "Inputs":
        return Inputs(each for each in self if each.spatial)

    @cached_property
    def besides_control(self) -> "Inputs":
        return Inputs(self[1:])

    @cached_property
    def free(self) -> "Inputs":
        return Inputs(each for each in self if each.free)

    @cached_property
    def derived(self) -> "Inputs":
        return Inputs(each for each in self if each.derived)

    @cached_property
    def _drivers(self) -> "Inputs":
        return Inputs(each for each in self if not each.derived)

    def _driven(self) -> "Inputs":
        return Inputs(each.driven_by(self._drivers) for each in self) if self.derived else self

    @property
    def varies(self) -> bool:
        return any(each.varies for each in self)

    @cached_property
    def breaks(self) -> Array:
        return np.unique(np.concatenate([_NO_NUMBERS, *(each.breaks for each in self)]))

    def breaks_before(self, horizon: float) -> Array:
        """Return the breaks between 0 and the horizon. An input may have others too."""
        return self.breaks[(self.breaks > 0) & (self.breaks < horizon)]

    def at(self, t: Any, x: Sequence[Any] = ()) -> list[Any]:
        return [value for each in self for value in each.at(t, x)]

    def columns(self, t: Array) -> Array:
        """Return the values of the uniform inputs at some times, with the shape (times, symbols)."""
        table = np.empty((len(t), len(self.uniform.symbols)))
        for j, value in enumerate(self.uniform.at(t)):
            table[:, j] = value
        return table

    def stretches(self, horizon: float) -> tuple[Array, Array]:
        """Return the edges of the stretches between breaks, and the `columns` at the middle of each."""
        edges = np.concatenate([[0], self.uniform.breaks_before(horizon), [horizon]])
        return edges, self.columns((edges[:-1] + edges[1:]) / 2)

    def replaced(self, new: Input) -> "Inputs":
        """Return the inputs with `new` in the place of the one that has its symbols."""
        return Inputs(new if each.symbols == new.symbols else each for each in self)._driven()

    @property
    def vector(self) -> Array:
        """The vectors of the free inputs, end to end."""
        return np.concatenate([_NO_NUMBERS, *(each.vector for each in self._drivers.free)])

    @cached_property
    def structural(self) -> Indices:
        """The places of the `vector` that hold structural parameters. A `pullback` has zero there."""
        flags = [isinstance(each, Parameter) and each.structural for each in self._drivers.free]
        return np.flatnonzero(np.repeat(flags, [each.vector.size for each in self._drivers.free]))

    def with_vector(self, vector: Array) -> "Inputs":
        parts = iter(np.split(vector, np.cumsum([each.vector.size for each in self._drivers.free])))
        moved = (each.with_vector(next(parts)) if each.free and not each.derived else each for each in self)
        return Inputs(moved)._driven()

    def pullback(self, t: Array, slopes: Array) -> Array:
        """Return a gradient in the `vector`. `slopes` has a row for each symbol of the free inputs."""
        rows = np.split(slopes, np.cumsum([len(each.symbols) for each in self.free]))
        gradients = {each: each.pullback(t, own) for each, own in zip(self.free, rows, strict=False)}
        direct = np.concatenate([_NO_NUMBERS, *(gradients[each] for each in self._drivers.free)])
        return sum((gradients[each] for each in self.derived), direct)

    def scalars(self, instant: int = 0) -> list[Node]:
        """Return a node for each of the `columns`. A time step that reads them twice has two instants."""
        return [graph.scalar("input", symbol, instant) for symbol in self.uniform.symbols]

    def nodes(self, t: Node, x: Sequence[Node]) -> dict[Symbol, Node]:
        """Return the node of each symbol for a program over particles, which calls a feedback's functions."""
        nodes = dict(zip(self.uniform.symbols, self.scalars(), strict=True))
        for each in self.spatial:
            assert isinstance(each, Feedback)
            calls = (graph.apply("call", t, *x, label=function) for function in each.functions)
            nodes.update(zip(each.symbols, calls, strict=True))
        return nodes
