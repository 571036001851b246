"""The Hamiltonian of a chain, H = f . grad p + D : hess p - leaving p + running, as two programs.

Differences are central, with the diffusion raised to |f| h / 2 where it is less. That makes every rate
positive, which is why the scheme converges to the viscosity solution. Where p is smooth, what was added is
taken back to third order.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sympy import Expr, Symbol

from fpsolver.compiled import graph
from fpsolver.compiled.graph import ONE, ZERO, Convert, Node, node
from fpsolver.compiled.program import Program
from fpsolver.core.probes import Integrand
from fpsolver.core.terms import Exit
from fpsolver.expressions.functions import TIME, Foreign, Rough, grouped, total
from fpsolver.pde.bellman import slots
from fpsolver.pde.bellman.lattice import AT_ONCE, CORNERS, Stencil, planes
from fpsolver.pde.bellman.linear import OFFSETS
from fpsolver.pde.bellman.minimiser import Minimiser, Point
from fpsolver.pde.bellman.question import Question

# p counts as smooth where its third differences are under the first share of its first ones, and as rough
# over the second. A wave of twelve cells has 0.09, and the foot of a front 0.4.
_SMOOTH, _ROUGH = 0.1, 0.3
# The first differences along other axes count by this share, so that an axis with nearly none is not rough.
_OTHER_AXES = 0.25
# Where a flow comes to rest, the higher order would dig a hole in p and keep mass there, unless p is a
# parabola. It fades as the drift changes to the next node by the first share of the speed, up to the second.
_STRAIGHT, _TURNED = 0.5, 1.0
_TINY = 1e-300
# p is steady if a stage takes less than the first share off its rate, and abrupt if it takes the second.
# Where it takes all, the line through the last two stages has overshot.
_STEADY, _ABRUPT = 0.6, 0.9
# A coefficient that jumps is the mean of its values at this share of the gaps to both sides. The price of
# stopping is the lesser of its values just beside the node.
_QUARTER, _JUST_BESIDE = 0.25, 1e-6
# To stop must gain this share of a negligible change, or round-off would decide where there is a tie.
_TIE = 1e-3


class Derivatives(NamedTuple):
    """The central slope and bend of p along an axis, and the bends that the added diffusion acts on."""

    slope: Node
    bend: Node
    upward: Node
    downward: Node


def _share(measure: Node, whole: float, none: float) -> Node:
    """Return one where a measure is at its first limit, and zero from the second on."""
    return graph.larger((none - measure) * (1 / (none - whole)), 0)


class Hamiltonian:
    """The graphs of one question, which serve any lattice."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.system = system = question.system
        count = len(system.states)
        self._stage = [graph.scalar("stage", k) for k in range(slots.STAGE_COLUMNS + len(question.priced))]
        self._prices = [Symbol(f"#price{j}") for j in question.priced]
        self._axes = [Stencil(*(graph.field(name, i) for name in Stencil._fields)) for i in range(count)]
        self._queue_rate = graph.field("queue")
        self._walls = {exit: graph.field("wall", k) for k, exit in enumerate(system.exits) if exit.wall}
        self._geometry = [*itertools.chain(*self._axes), self._queue_rate, *self._walls.values()]
        self._on_wall = graph.step(graph.total(self._walls.values())) if self._walls else ZERO
        self._waiting = graph.step(self._queue_rate) if any(exit.delay for exit in system.exits) else ZERO
        self._planes = planes(system)
        self._jumps = [graph.field("difference", k) for k in range(4 * (count + len(self._planes)))]
        self._own = [graph.field("own", k) for k in range(slots.TURNING + count)]
        self._p, self._behind, self._trend, *self._turning = self._own
        self.controls = slice(slots.CONTROLS, slots.CONTROLS + len(system.controls.names))
        felt = len(system.coupling.symbols)
        self.averages = slice(self.controls.stop, self.controls.stop + felt)
        self.sensitivities = slice(self.averages.stop, self.averages.stop + felt * question.is_planned)
        self.choices = [graph.field("choice", k) for k in range(self.sensitivities.stop + count)]
        self._resting = tuple(map(node, question.resting))

        noises = [system.diffusion[i, j] for i, j in (*((i, i) for i in range(count)), *self._planes)]
        rates = [tally.alive for j in question.priced if isinstance(tally := system.tallies[j], Integrand)]
        priced = [price * grouped(rate) for price, rate in zip(self._prices, rates, strict=True)]
        self.factors: Sequence[Expr] = [
            *system.drift,
            *noises,
            system.exit_rate,
            total([system.readings.running.alive, *priced]) if priced else system.readings.running.alive,
        ]
        self._converter = functools.cache(self._new_converter)
        self._jumping = functools.cache(self._jumping_axes)
        self.level = functools.cache(self._level)

        self._take(self.choices[-count:])
        self.assemble = Program(self._stage, [self._geometry, self.choices], dict(enumerate(self._rates())))
        tables = [self._geometry, [*self._jumps, *self._own], self.choices]
        self.choose = Program(self._stage, tables, self._chosen())

    def _take(self, smoothness: Sequence[Node]) -> None:
        """Set the derivatives of p, for the share of the higher order along each axis."""
        self._higher = smoothness
        self._derivatives = []
        for i, axis in enumerate(self._axes):
            _, below, above, _ = self._along(i)
            bend = axis.bend_below * below + axis.bend_above * above
            added = [bend - smoothness[i] * (axis.inner * bend + change) for change in self._third(i)]
            self._derivatives.append(
                Derivatives(axis.slope_below * below + axis.slope_above * above, bend, *added)
            )

    def _along(self, i: int) -> Sequence[Node]:
        return self._jumps[len(OFFSETS) * i :][: len(OFFSETS)]

    def _third(self, i: int) -> tuple[Node, Node]:
        """Return about a third of the change in the bend of p, to the node above and to the node below."""
        axis = self._axes[i]
        far_below, below, above, far_above = self._along(i)
        return (
            axis.up_behind * below + axis.up_near * above + axis.up_far * far_above,
            axis.down_behind * above + axis.down_near * below + axis.down_far * far_below,
        )

    def _mixed(self, k: int) -> tuple[Node, Node]:
        """Return the mixed derivative in a plane by its rising diagonal, and by its falling one."""
        i, j = self._planes[k]
        first, second = self._axes[i], self._axes[j]
        corners = self._jumps[4 * (len(self._axes) + k) :][:4]
        diagonals = {1: ZERO, -1: ZERO}
        for (a, b), corner in zip(CORNERS, corners, strict=True):
            twist = corner - self._along(i)[OFFSETS.index(a)] - self._along(j)[OFFSETS.index(b)]
            area = (first.above if a > 0 else first.below) * (second.above if b > 0 else second.below)
            diagonals[a * b] += graph.choose(first.interior * second.interior, (a * b / 2) / area, 0) * twist
        return diagonals[1], diagonals[-1]

    def _jumping_axes(self, expression: Expr) -> list[int]:
        jumps = [each for each in expression.atoms(Rough, Foreign) if isinstance(each, Foreign) or each.jumps]
        return [i for i, x in enumerate(self.system.symbols) if any(each.has(x) for each in jumps)]

    def _new_converter(self, u: Point, shifts: tuple[tuple[int, float], ...]) -> Convert:
        x = [axis.x for axis in self._axes]
        for i, share in shifts:
            x[i] += share * (self._axes[i].above if share > 0 else self._axes[i].below)
            if (state := self.system.states[i]).periodic:
                x[i] = graph.wrapped(x[i], state.lower, state.length)
        symbols = (
            TIME,
            *self.system.symbols,
            *self.system.controls.symbols,
            *self._prices,
            *self.system.coupling.symbols,
        )
        nodes = (
            self._stage[slots.STAGE_TIME],
            *x,
            *u,
            *self._stage[slots.STAGE_COLUMNS :],
            *self.choices[self.averages],
        )
        return graph.converter(dict(zip(symbols, nodes, strict=True)))

    def _beside(self, expression: Expr, u: Point, share: float) -> Iterable[tuple[Node, Node]]:
        """Yield the values of an expression around a node, along the axes that it jumps on, with weights."""
        for shifts in itertools.product(*([(i, -share), (i, share)] for i in self._jumping(expression))):
            weight = ONE
            for i, shift in shifts:
                axis = self._axes[i]
                width = axis.below + axis.above
                weight *= graph.choose(width, (axis.above if shift > 0 else axis.below) / width, 0.5)
            yield weight, self._converter(u, shifts)(expression)

    def at(self, expression: Expr, u: Point) -> Node:
        return graph.total(weight * value for weight, value in self._beside(expression, u, _QUARTER))

    def _noisy(self, i: int) -> Node:
        """Return zero where an axis has no noise: on the edge of a box, if a control sets that noise.

        The mirror at an edge bends p, and such a control would feed on that.
        """
        steered = self.factors[len(self._axes) + i].has(*self.system.controls.symbols)
        return 1 - abs(self._axes[i].outward) if steered else ONE

    def _added(self, i: int, u: Point) -> tuple[Node, Node]:
        """Return the diffusion that is added along an axis for a drift upward, and for one downward."""
        axis = self._axes[i]
        half = 0.5 * self.at(self.factors[i], u)
        own = self._noisy(i) * self.at(self.factors[len(self._axes) + i], u)
        if half is ZERO:
            return ZERO, ZERO
        return graph.larger(half * axis.above - own, 0), graph.larger(-half * axis.below - own, 0)

    def _width(self, i: int) -> Node:
        return graph.larger(self._axes[i].below, self._axes[i].above)

    def _spare(self, i: int, j: int, u: Point) -> Node:
        """Return how much diffusion one axis can give to the diagonals that it has with another."""
        drift, diffusion = (self.at(self.factors[k], u) for k in (i, len(self._axes) + i))
        narrowest = graph.smaller(self._axes[j].below, self._axes[j].above)
        return graph.larger(diffusion / self._width(i) - 0.5 * abs(drift), 0) * narrowest

    def _motion(self, u: Point, axes: Iterable[int]) -> Node:
        count = len(self._axes)
        terms = []
        for i in axes:
            slope, bend, *added = self._derivatives[i]
            terms += [
                self.at(self.factors[i], u) * slope,
                self._noisy(i) * self.at(self.factors[count + i], u) * bend,
            ]
            terms += [size * own for size, own in zip(self._added(i, u), added, strict=True)]
        for k, (i, j) in enumerate(self._planes):
            shared = 2 * self.at(self.factors[2 * count + k], u)
            # Along a diagonal the rates stay positive while the two axes have diffusion to spare for it.
            most = 2 * graph.smaller(self._spare(i, j, u), self._spare(j, i, u))
            positive = graph.smaller(graph.larger(shared, -most), most)
            rising, falling = self._mixed(k)
            terms += [graph.larger(positive, 0) * rising, graph.smaller(positive, 0) * falling]
            terms.append(0.5 * self._higher[i] * self._higher[j] * (shared - positive) * (rising + falling))
        return graph.total(terms)

    def _level(self, u: Point) -> Node:
        """Return the part of H that the controls change. With stopping, that is all of H."""
        count = len(self._axes)
        symbols = self.system.controls.symbols
        own = (
            i
            for i in range(count)
            if self.system.may_stop or any(e.has(*symbols) for e in self.factors[i::count][:2])
        )
        return self._motion(u, own) - self.at(self.factors[-2], u) * self._p + self.at(self.factors[-1], u)

    def _weights(self, directions: Sequence[tuple[Node, Node]]) -> tuple[Node, ...]:
        """Return the weight of each factor, given for each axis whether its slope is upwind, either way."""
        slopes = [
            own.slope + up * (0.5 * axis.above * own.upward) - down * (0.5 * axis.below * own.downward)
            for own, axis, (up, down) in zip(self._derivatives, self._axes, directions, strict=True)
        ]
        bends = [self._noisy(i) * own.bend for i, own in enumerate(self._derivatives)]
        return (
            *slopes,
            *bends,
            *(graph.total(self._mixed(k)) for k in range(len(self._planes))),
            -self._p,
            ONE,
        )

    def weights_at(self, u: Point) -> Sequence[Node]:
        added = (self._added(i, u) for i in range(len(self._axes)))
        return self._weights([(graph.step(up), graph.step(down)) for up, down in added])

    def all_weights(self, controls: Iterable[int]) -> Iterable[Sequence[Node]]:
        symbols = [self.system.controls.symbols[j] for j in controls]
        central = [(ZERO, ZERO)]
        ways = ([(ONE, ZERO), (ZERO, ONE)] if f.has(*symbols) else central for f in self.system.drift)
        return list(
            map(self._weights, dict.fromkeys([tuple(central * len(self._axes)), *itertools.product(*ways)]))
        )

    def allowed(self, u: Point, instead: Point) -> Point:
        """Return u, but for what would exploit the edge of a box, which has no noise and lets nothing out."""
        system = self.system
        edge = graph.total(abs(axis.outward) for axis in self._axes)
        u = tuple(
            graph.choose(edge, old, new) if system.diffusion.has(symbol) else new
            for symbol, old, new in zip(system.controls.symbols, instead, u, strict=True)
        )
        barred = self._on_wall + self._waiting
        for f, axis in zip(system.drift, self._axes, strict=True):
            if f.has(*system.controls.symbols):
                usual = graph.larger(graph.apply("gate", axis.outward, self.at(f, self._resting)), 0)
                barred += graph.step(axis.outward * self.at(f, u) - usual)
        return tuple(
            new if new is old else graph.choose(barred, old, new) for old, new in zip(instead, u, strict=True)
        )

    def _stop_price(self) -> Node:
        assert self.system.stop_price is not None
        prices = self._beside(self.system.stop_price, self._resting, _JUST_BESIDE)
        return functools.reduce(graph.smaller, (price for _, price in prices))

    def _rates(self) -> list[Node]:
        """Return the rate of each jump, that of leaving, and that of each tally."""
        system = self.system
        u = tuple(self.choices[self.controls])

        def off_walls(rate: Node) -> Node:
            return rate if ZERO in (rate, self._on_wall) else graph.choose(self._on_wall, 0, rate)

        def priced(rate: Node, price: Node) -> Node:
            return ZERO if price is ZERO else graph.choose(rate, rate * price, 0)

        exits = {
            exit: AT_ONCE * self._walls[exit] if exit.wall else off_walls(self.at(exit.rate, u))
            for exit in system.exits
        }
        paid = graph.total(priced(rate, self.at(exit.price, u)) for exit, rate in exits.items())
        stopping = ZERO
        if system.may_stop:
            stopping = off_walls(AT_ONCE * self.choices[slots.STOPPED] * (1 - self._waiting))
            paid += priced(stopping, self._stop_price())
        tallies = [
            exits[each] if isinstance(each, Exit) else off_walls(self.at(each.alive, u))
            for each in system.tallies
        ]
        tallies[0] = off_walls(self.at(self.factors[-1], u)) + paid
        jumps = graph.pullback([(self._motion(u, range(len(self._axes))), ONE)], self._jumps)
        leaving = graph.total([self._stage[slots.DISCOUNT], self._queue_rate, stopping, *exits.values()])
        speeds = [
            speed
            for i in range(len(self._axes))
            for speed in (
                self.at(self.factors[i], u),
                graph.choose(
                    self._width(i), 2 * self.at(self.factors[len(self._axes) + i], u) / self._width(i), 0
                ),
            )
        ]
        return [*map(off_walls, jumps), leaving, *tallies, stopping, *speeds]

    def _smoothness(self) -> list[Node]:
        """Return for each axis one where p is smooth along it, and zero where it is rough."""
        sizes = [graph.total(map(abs, self._along(i))) for i in range(len(self._axes))]
        shares = []
        for i, axis in enumerate(self._axes):
            area = axis.below * axis.above
            rough = 3 * area * graph.total(map(abs, self._third(i)))
            others = _OTHER_AXES * graph.total(sizes[:i] + sizes[i + 1 :])
            smooth = _share(rough / (self._stage[slots.NEGLIGIBLE] + sizes[i] + others), _SMOOTH, _ROUGH)
            parabolic = _share(rough / (area * abs(self._derivatives[i].bend) + _TINY), _SMOOTH, _ROUGH)
            sensed = graph.smaller(
                smooth, graph.larger(_share(self._turning[i], _STRAIGHT, _TURNED), parabolic)
            )
            shares.append(graph.smaller(self.choices[self.sensitivities.stop + i], sensed))
        return shares

    def _steadiness(self) -> Node:
        """Return one where p keeps most of its rate over a stage, and zero where that ends abruptly."""
        stage = self._stage
        ahead = self.choices[slots.STEADINESS] * stage[slots.LEAD]
        old = self._trend * (1 / stage[slots.BEFORE])
        new = -(self._behind + ahead * self._trend) / (stage[slots.SPAN] - ahead * stage[slots.BEFORE])
        lost = graph.choose(graph.step(old), old - new, new - old) * graph.step(stage[slots.LEAD])
        share = _share(lost / (abs(old) + stage[slots.SLACK]), _STEADY, _ABRUPT)
        return graph.smaller(self.choices[slots.STEADINESS], share)

    def _chosen(self) -> dict[int, Node]:
        system, stage = self.system, self._stage
        self._take(smoothness := self._smoothness())
        chosen = {
            slots.STEADINESS: self._steadiness(),
            **dict(enumerate(smoothness, self.sensitivities.stop)),
        }
        if self.question.policy:
            return chosen
        u = tuple(self.choices[self.controls])
        if u:
            u = Minimiser(
                self, system.controls, self.question.resting, self.question.unit, stage[slots.TURN]
            ).improved(u)
        if system.may_stop:
            ahead = chosen[slots.STEADINESS] * stage[slots.LEAD]
            rate = self.level(u) - stage[slots.DISCOUNT] * self._p
            dearer = (
                self._behind + ahead * self._trend + (stage[slots.SPAN] - ahead * stage[slots.BEFORE]) * rate
            )
            # Where it has stopped, p is the price, so only the cost of going on can tell whether to.
            gain = graph.choose(
                self.choices[slots.STOPPED],
                dearer,
                self._p - self._stop_price() - _TIE * stage[slots.NEGLIGIBLE],
            )
            chosen[slots.STOPPED] = graph.step(gain)
        if system.coupling and self.question.is_planned:
            chosen |= enumerate(self._slopes_in_averages(u), self.sensitivities.start)
        return chosen | dict(enumerate(u, slots.CONTROLS))

    def _slopes_in_averages(self, u: Point) -> list[Node]:
        """Return the derivative of H in each average, with the controls held as they are."""
        level = self._motion(u, range(len(self._axes))) - self.at(self.factors[-2], u) * self._p
        level += self.at(self.factors[-1], u)
        slopes = graph.pullback([(level, ONE)], self.choices[self.averages], held=u)
        return [graph.choose(self._on_wall, 0, each) for each in slopes]
