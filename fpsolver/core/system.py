"""The `System`: all that the solvers know of a problem."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolver.arrays import Array
from fpsolver.compiled import graph
from fpsolver.compiled.graph import Convert, Node
from fpsolver.core.controls import ControlSet
from fpsolver.core.coupling import NO_COUPLING, Coupling
from fpsolver.core.density import Initial
from fpsolver.core.inputs import Input, Inputs
from fpsolver.core.points import Points
from fpsolver.core.probes import (
    Accumulation,
    Distance,
    Mean,
    Probe,
    Rate,
    Statistic,
    Tally,
    Total,
    rewritten_probe,
    within,
)
from fpsolver.core.readings import RUNNING, Layout, Readings
from fpsolver.core.roughness import Ends, Roughness, roughness
from fpsolver.core.states import State
from fpsolver.core.targets import TargetLaw
from fpsolver.core.terms import Diffusion, Drift, Exit, Rewrite
from fpsolver.errors import InputError
from fpsolver.expressions.functions import TIME, Foreign, Rough, exp, foreign, grouped, number
from fpsolver.expressions.needles import WIDEST, Needles
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.expressions.visibility import SCAN, samples_to_see

# A generic control lies this share of its range above its mean. Any number that is not round would do.
_GENERIC_SHARE = 0.37
# Coefficients that follow time are averaged over at least so many slices of the horizon.
_FEWEST_SLICES = 8


class Origin(NamedTuple):
    """What a message needs to point at the user's own words: the file, and the value under each key."""

    file: str
    written: Mapping[str, Any]


class Family(NamedTuple):
    """The systems among which a search chooses by its free parameters, each of which has its `bounds`.

    `member` gives the system for some values of the structural ones, and `horizon` that for values of all.
    """

    bounds: Mapping[str, tuple[float, float]]
    member: Callable[[tuple[float, ...]], "System"]
    horizon: Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class System:
    """dX = drift dt + noise dW on [0, horizon], with its exits, the values of its inputs, and its readings.

    The terms are expressions in the `variables`. `controls` is the set that the first input is chosen from.
    `closing_time` is when two moving walls meet, and infinite if none do.

    discount:    the rate by which its costs have yet to be `discounted`; it is then the `applied_discount`
    endless:     whether its cost runs over all time. The `horizon` is then only a scale of time
    stop_price:  what mass pays if it chooses to stop, where it may
    family:      the others that a search may choose in its place, if it has free parameters
    coupling:    what its terms read of its own law. Until a back end knows better, the inputs have the
                 averages of the start
    own_terminal:  in a game, what one member pays at the horizon, given those averages
    """

    states: tuple[State, ...]
    initial: Initial
    horizon: float
    closing_time: float
    drift: Drift
    diffusion: Diffusion
    exits: tuple[Exit, ...]
    controls: ControlSet
    inputs: Inputs
    readings: Readings
    origin: Origin
    discount: float = 0.0
    applied_discount: float = 0.0
    endless: bool = False
    stop_price: Expr | None = None
    targets: tuple[TargetLaw, ...] = ()
    family: Family | None = None
    coupling: Coupling = NO_COUPLING
    own_terminal: Expr | None = None

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        return tuple(state.symbol for state in self.states)

    @cached_property
    def variables(self) -> tuple[Symbol, ...]:
        return (TIME, *self.symbols, *self.inputs.symbols)

    def steered_by(self, control: Array | Input) -> Inputs:
        """Return the inputs with another control: an `Input`, or an array of the `controls`."""
        if not isinstance(control, Input):
            control = self.controls.as_input(control, self.horizon)
        return self.inputs.replaced(control)

    def under(self, control: Array | Input) -> "System":
        """Return the system that is `steered_by` another control."""
        return self.with_inputs(self.steered_by(control))

    def with_inputs(self, inputs: Inputs) -> "System":
        return replace(self, inputs=inputs)

    def with_vector(self, vector: Array) -> "System":
        """Return the system with another vector of its free inputs."""
        return self.with_inputs(self.inputs.with_vector(vector))

    def member(self, vector: Array) -> "System":
        """Return the one of its `family` that has the structural parameters of a vector.

        It raises `InputError` if they make no problem.
        """
        return self.family.member(tuple(vector[self.inputs.structural].tolist())) if self.family else self

    def at(self, vector: Array) -> "System":
        """Return the system at a point of a search."""
        return self.member(vector).with_vector(vector)

    @property
    def steering(self) -> tuple[Symbol, ...]:
        """The controls, and then their slopes if they are linear."""
        return self.inputs[0].symbols

    def rewritten(self, rewrite: Rewrite) -> "System":
        """Return the system with each expression of its terms and its probes rewritten."""
        return replace(
            self,
            drift=tuple(map(rewrite, self.drift)),
            diffusion=self.diffusion.rewritten(rewrite),
            exits=tuple(exit.rewritten(rewrite) for exit in self.exits),
            readings=self.readings.with_probes(lambda probe: rewritten_probe(probe, rewrite)),
            stop_price=None if self.stop_price is None else rewrite(self.stop_price),
            coupling=self.coupling.rewritten(rewrite),
        )

    @cached_property
    def discounted(self) -> "System":
        """The system with the factor exp(-discount t) written into each of its costs."""
        if not self.discount:
            return self
        factor = exp(number(-self.discount) * TIME)

        def lessened(cost: Expr) -> Expr:
            return factor * grouped(cost)

        tallies: dict[Tally, Tally] = {exit: replace(exit, price=lessened(exit.price)) for exit in self.exits}
        exits = cast(tuple[Exit, ...], tuple(tallies.values()))
        tallies[self.readings.running] = self.readings.running.rewritten(lessened)
        readings = self.readings.with_probes(
            lambda old: (
                replace(old, tally=tallies.get(old.tally, old.tally))
                if isinstance(old, Total | Rate)
                else old
            )
        )

        def later(statistic: Statistic) -> Statistic:
            return replace(statistic, formula=lessened(statistic.formula))

        def accumulated(probe: Probe) -> Probe:
            return Accumulation(probe.course.changed(later)) if isinstance(probe, Accumulation) else probe

        terminal = readings.terminal
        final = math.exp(-self.discount * self.horizon) * grouped(terminal.formula)
        running = readings[RUNNING].statistic.with_probes(accumulated)
        return replace(
            self,
            exits=exits,
            readings=readings.with_costs(replace(terminal, formula=final), running),
            own_terminal=self.own_terminal and math.exp(-self.discount * self.horizon) * self.own_terminal,
            discount=0.0,
            applied_discount=self.discount,
            stop_price=None if self.stop_price is None else lessened(self.stop_price),
        )

    @cached_property
    def constants(self) -> dict[Symbol, Expr]:
        """The value of each input that is the same at all times, such as a parameter."""
        inputs = Inputs(each for each in self.inputs if each.constant)
        return dict(zip(inputs.symbols, map(number, inputs.at(0.0)), strict=True))

    def bound(self, expression: Expr) -> Expr:
        """Return an expression with the numbers of the `constants` in their places."""
        return expression.xreplace(self.constants)

    def layout(
        self, asked: Sequence[float] = (), throughout: Sequence[float] = (), points: Points | None = None
    ) -> Layout:
        return Layout(self.readings, self.horizon, asked, throughout, points, split=not self.may_stop)

    def wrapped(self, x: Iterable[Any]) -> list[Any]:
        """Return the states x with each periodic one brought into its range."""
        return [state.wrapped(row) for state, row in zip(self.states, x, strict=True)]

    def evaluate(
        self, expressions: Sequence[Expr], t: Any, x: Iterable[Any], u: Iterable[Any] | None = None
    ) -> Array:
        """Return some expressions at the times t and the states x, with the shape (expressions, ...).

        The inputs have their own values there, unless `u` gives other values to the controls.
        """
        x = self.wrapped(x)
        steered = [] if u is None else list(u)
        if len(steered) < len(self.steering):
            steered += self.inputs[0].at(t, x)[len(steered) :]
        others: list[Any] = []
        for each in self.inputs.besides_control:
            # A function of the state may be dear, as a mean over partners is.
            is_idle = each.spatial and not any(e.has(*each.symbols) for e in expressions)
            others += [math.nan] * len(each.symbols) if is_idle else each.at(t, x)
        return values(expressions, self.variables, t, *x, *steered, *others)

    def converter(self, t: Node, x: Sequence[Node], averages: Mapping[Symbol, Node]) -> Convert:
        """Return what turns an expression into a graph over particles at the time t and the states x.

        Some `averages` have nodes of their own, in the place of those of the inputs.
        """
        states = dict(zip(self.symbols, x, strict=True))
        return graph.converter({TIME: t, **states, **self.inputs.nodes(t, x), **averages})

    @property
    def may_stop(self) -> bool:
        return self.stop_price is not None

    @property
    def loses_mass(self) -> bool:
        return self.may_stop or any(exit.destination is None for exit in self.exits)

    @property
    def returns_mass(self) -> bool:
        return any(exit.destination is not None for exit in self.exits)

    @property
    def absorbs(self) -> bool:
        """Whether some state has an absorbing wall."""
        return any(exit.wall for exit in self.exits)

    @property
    def exit_rate(self) -> Expr:
        """The rate at which mass leaves, apart from what the walls take."""
        return sympy.Add(*(exit.rate for exit in self.exits))

    @cached_property
    def tallies(self) -> list[Tally]:
        """The tallies of the readings, and the other exits too, without which the mass would not balance."""
        return list(dict.fromkeys([*self.readings.tallies, *self.exits]))

    @property
    def lost_for_good(self) -> Array:
        """One for each tally that is an exit without a destination, and zero for the others."""
        return np.array([isinstance(each, Exit) and each.destination is None for each in self.tallies], float)

    @cached_property
    def hamiltonian_factors(self) -> dict[tuple[int, ...], Expr]:
        """For each derivative of p in L p whose factor has a control: its states, and that factor."""
        count = len(self.states)
        factors: dict[tuple[int, ...], Expr] = {
            (): -self.exit_rate,
            **{(i,): f for i, f in enumerate(self.drift)},
        }
        if self.diffusion.has(*self.steering):
            pairs = itertools.combinations_with_replacement(range(count), 2)
            factors |= {(i, j): self.diffusion[i, j] * (1 + (i != j)) for i, j in pairs}
        return {states: factor for states, factor in factors.items() if factor.has(*self.steering)}

    def noise_dies(self, i: int, side: int) -> bool:
        """Return whether a state's own noise vanishes at one end of its range."""
        on_wall = {self.symbols[i]: self.states[i].wall(side)}
        return all(self.bound(g).xreplace(on_wall).is_zero for g in self.diffusion.noise[i])

    @cached_property
    def keyed_coefficients(self) -> list[tuple[str, Expr]]:
        """Every expression that acts during the motion, with its key in the problem file."""
        keys = [f"states.{state.name}" for state in self.states]
        keyed = [(f"{key}.drift", f) for key, f in zip(keys, self.drift, strict=True)]
        keyed += [(f"{keys[i]}.noise", g) for (i, _), g in self.diffusion.entries.items()]
        keyed += [(each.key, part) for each in self.readings.integrands for part in (each.effort, each.alive)]
        for key, state in zip(keys, self.states, strict=True):
            keyed += [(f"{key}.range", end) for end in state.moving or () if end is not None]
        keyed += [] if self.stop_price is None else [("cost.stop", self.stop_price)]
        return keyed + [
            pair for exit in self.exits for pair in ((exit.key, exit.rate), ("cost.exit", exit.price))
        ]

    @cached_property
    def coefficients(self) -> list[Expr]:
        return [expression for _, expression in self.keyed_coefficients]

    @cached_property
    def features(self) -> list[Expr]:
        """Every expression that is averaged over the law, or that the law is compared with."""
        return [*features_of(within(self.readings.probes)), *self.coupling.means.values()]

    @cached_property
    def kernels(self) -> list[Expr]:
        """Every expression that is averaged over a partner."""
        return [*self.coupling.kernels.values(), *(pair.kernel for pair in self.readings.pairs)]

    def exits_of(self, state: str) -> list[Exit]:
        """Return the exits at the walls of a state."""
        return [exit for exit in self.exits if exit.wall and self.states[exit.wall.axis].name == state]

    @cached_property
    def time_dependent(self) -> bool:
        """Whether a coefficient changes between two of the `breaks`."""
        return self.inputs.varies or any(expression.has(TIME) for expression in self.coefficients)

    @property
    def breaks(self) -> Array:
        """The times within the horizon at which an input may jump or kink."""
        return self.inputs.breaks_before(self.horizon)

    @cached_property
    def _in_time(self) -> list[Expr]:
        """All that is followed in time. An input that varies is written as a function of t, for a scan."""
        calls = {
            symbol: foreign(lambda t, each=each, j=j: each.at(t)[j])(TIME)
            for each in self.inputs.uniform
            for j, symbol in enumerate(each.symbols)
            if each.has_course
        }
        followed = [*self.coefficients, *self.coupling.means.values()]
        for statistic in (course.statistic for course in self.readings.courses):
            generic = {
                each: number(_GENERIC_SHARE ** (1 + k / 2)) for k, each in enumerate(statistic.arguments)
            }
            followed += [statistic.formula.xreplace(generic), *features_of(statistic.probes)]
        return [expression.xreplace(calls) for expression in followed]

    @cached_property
    def switching_times(self) -> Array:
        """The times at which a coefficient jumps or kinks between the `breaks`, and around its needles."""
        named = [rough_points(e, TIME, 0.0, self.horizon) for e in self._in_time]
        calls = [call for e in self.coefficients for call in e.atoms(Foreign)]
        point = self.generic_point(0.0, self.somewhere)
        hidden = roughness(calls, self.coefficients, self.variables, point, TIME, {TIME: (0.0, self.horizon)})
        cuts = np.unique(np.concatenate([*named, hidden.breaks.places, hidden.needles.cuts(self.horizon)]))
        return cuts[(cuts >= 0) & (cuts <= self.horizon)]

    def roughness(self, ranges: Sequence[Ends]) -> list[Roughness]:
        """Return what a grid over some ranges could step over, or converge on slowly, along each state."""
        expressions = self.coefficients + self.features
        calls = [call for e in expressions for call in e.atoms(Foreign)]
        point = self.generic_point(_GENERIC_SHARE * self.horizon, self.somewhere)
        within = dict(zip(self.symbols, ranges, strict=True))
        noises = ([self.diffusion[i, i]] * self.diffusion.has(Rough) for i in range(len(self.states)))
        # The mean of a narrow window is exact on any grid, but its effect on the motion is not.
        acting = [e for e in self.coefficients if any(each.jumps for each in e.atoms(Rough))]
        found = [
            roughness(calls + noise, expressions, self.variables, point, x, within, acting)
            for x, noise in zip(self.symbols, noises, strict=True)
        ]
        # Between an absorbing wall and a start close to it, the chance of surviving changes as at a needle.
        for i, side in (exit.wall for exit in self.exits if exit.wall):
            wall = self.states[i].ends[side]
            distance = abs(self.initial.centre[i] - wall)
            if 0 < distance < WIDEST * np.ptp(ranges[i]):
                layer = Needles(np.array([wall]), np.array([distance]))
                found[i] = found[i]._replace(needles=Needles.joined([layer, found[i].needles]))
        return found

    @cached_property
    def somewhere(self) -> list[float]:
        """A point where the law starts, and where no term vanishes by symmetry."""
        return list(self.initial.sample(np.random.default_rng(0), 1)[:, 0] + 1e-3)

    @property
    def control_history(self) -> Array:
        """The control on each stretch between the breaks of the inputs. The guess stands in for a policy."""
        if self.inputs[0].spatial:
            return self.controls.guess
        return self.inputs.stretches(self.horizon)[1][:, : len(self.controls.names)]

    def generic_point(self, t: float, x: Sequence[Any]) -> list[Any]:
        """Return values of the `variables` at t and x, with a control that makes no term vanish."""
        control = self.control_history
        generic = control.mean(axis=0) + _GENERIC_SHARE * (np.ptp(control, axis=0) + 0.1)
        slopes = generic[: len(self.controls.slopes)] / self.horizon
        return [t, *x, *generic, *slopes, *self.inputs.besides_control.at(t, x)]

    @cached_property
    def time_slices(self) -> int:
        """The fewest slices of the horizon that notice every bump of a coefficient in time."""
        point = self.generic_point(0.0, self.somewhere)
        cuts = np.append(self.switching_times, self.breaks if self.controls.linear else ())
        return max(
            _FEWEST_SLICES,
            samples_to_see(self._in_time, self.variables, TIME, SCAN * self.horizon, point, cuts),
        )

    def refusal(self, message: str) -> InputError:
        return InputError(f"{self.origin.file}: {message}" if self.origin.file else message)


def features_of(probes: Sequence[Probe]) -> list[Expr]:
    compared = [each for probe in probes if isinstance(probe, Distance) for each in probe.target.features]
    return [*(probe.feature for probe in probes if isinstance(probe, Mean)), *dict.fromkeys(compared)]
