"""Carries the law of a coupled system forward, one slice of time after another.

The unknowns of a slice are the averages at its two Gauss points. The linear stepper crosses its two pieces
under a guess at them. The mean law on each piece, mixed as the Magnus rule mixes coefficients, is the law at
those points to the same order, and gives the next guess.
"""

import bisect
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.core.coupling import Averages
from fpsolver.core.secants import Secants
from fpsolver.core.system import System
from fpsolver.errors import InputError, NoSolution, OverBudget
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.responses import Responses
from fpsolver.pde.coupling.mean_field import MeanField
from fpsolver.pde.stepping.schedule import MAGNUS, Schedule
from fpsolver.status import Stop

# Averages are counted in their sizes. An iteration leaves this share of rtol, and of their change over the
# slice. Twice the slices leave 16 times less, so that the trial of the slices measures that error too.
_ITERATION_SHARE = 0.01
# Slices that stay as they are serve a gradient, and are iterated to this.
TIGHT = 1e-10
# The number of time steps follows the averages, which leaves the map with tiny jumps. So after so many sweeps
# each one may leave twice as much, up to the last.
_PATIENT_SWEEPS, MOST_SWEEPS = 5, 16
SECANTS = 16
# A slice over which the averages change by c at the rate r errs by about c (r length)^4 over this number.
_ERROR_DIVISOR = 30.0
# However small they are, r length stays under this, or a long slice would hold an unstable law still.
_LONGEST = 2.0
# Changes under this are noise.
_NOISE = 1e-7
# Slices that served another grid are kept until they are so many times too long, and a change counts by this
# share on the next slice, where an average may turn.
_TOLERATED, _REMEMBERED = 2.0, 0.7
# The limits on the factor by which a slice's length changes, and the margin on it.
_SHRINK, _GROW, _MARGIN = 0.25, 2.0, 0.8
# The shortest slice, as a share of the horizon or of a later time, and the most that one is cut into.
_SHORTEST, _MOST_SLICES = 1e-10, 20_000
# What a slice misses of a coefficient, times its length, stays under this share of rtol times the horizon.
_UNSEEN = 1e-3
# A flux is a burst if it lasts under this share of the horizon, and then sets no size for later times.
_BURST = 0.01
# A slice gets the mass of a flux right, and errs by its square. Under this mass, a falling one may bend.
_FADING_MASS = 1e-4
# A guess goes on from the last slice for at most so many of its half lengths.
_FURTHEST = 6.0
# The work of the Python of one sweep.
SWEEP_WORK = 3e5
_GAUSS = 1 / math.sqrt(3)
# From the values at the Gauss points to those of their line at the two ends.
_TO_ENDS = 0.5 + np.array([[1, -1], [-1, 1]]) / (2 * _GAUSS)


@dataclass
class Slicing:
    """What the solves of one analysis share, so that its levels have the same slices.

    `cuts` are the times at which the averages have needed one, and `sizes` are those of the averages.
    """

    rtol: float
    cuts: Array = field(default_factory=lambda: np.empty(0))
    sizes: Array = field(default_factory=lambda: np.zeros(1))


class Slice(NamedTuple):
    """Two `pieces`, whose coefficients have read the `averages` at the Gauss points.

    taken:  the mean flux on each piece
    final:  the averages at its end, with the fluxes of that moment
    bend:   how far those lie off the line through the Gauss points
    curving, change:  the largest bend, and the largest rise of that line, in the sizes of the averages
    gist:   what another grid can compare of the final averages
    """

    start: float
    length: float
    pieces: Schedule
    averages: Array
    taken: Array
    final: Array
    bend: Array
    curving: float
    change: float
    gist: Array


def _responses(system: System) -> Responses:
    """Return those of the coefficients to the averages, at one generic state."""
    moving = (TIME, *system.inputs.uniform.symbols)
    point = zip(system.variables, system.generic_point(0.0, system.somewhere), strict=True)
    fixed = {symbol: value for symbol, value in point if symbol not in moving}
    return Responses(system.coefficients, system.coupling.uniform, moving, fixed)


class March:
    """Carries the masses `mu` in place, and keeps its `slices`. Without a `slicing` it cuts none.

    A `guide` has had the same slices under other inputs. `overhead` is the work that no grid changes.
    """

    def __init__(
        self, mean_field: MeanField, mu: Array, slicing: Slicing | None, guide: "March | None" = None
    ) -> None:
        self.mean_field = mean_field
        self.mu = mu
        self.slices: list[Slice] = []
        self._starts: list[float] = []
        self._stepper = stepper = mean_field.stepper
        self._slicing = slicing
        self._guide = guide.slices if guide else []
        self.sizes: Array = guide.sizes if guide else slicing.sizes if slicing else np.zeros(1)
        self.tolerance = (
            _ITERATION_SHARE * slicing.rtol / max(stepper.grid.slice_factor, 1) ** 4 if slicing else TIGHT
        )
        self._allowed = _TOLERATED if np.any(self.sizes) else 1.0
        self._secants = Secants(2 * mean_field.size, SECANTS)
        self._wanted = math.inf
        self._lately = self.overhead = 0.0
        self._failure: Exception | None = None
        self._responses = _responses(stepper.system) if slicing else None

    def over(self, schedule: Schedule) -> None:
        """Go on over the slices of a schedule, and cut those that are too long."""
        self._inputs = schedule.inputs
        lengths = 2 * schedule.weights[::2].sum(axis=1)
        for k, (end, length) in enumerate(zip(schedule.ends[1::2].tolist(), lengths.tolist(), strict=True)):
            if length > self._wanted or not self._tried(end - length, length, schedule[2 * k : 2 * k + 2]):
                self._in_parts(end - length, end)
            else:
                self._wanted = math.inf
        if self._slicing:
            self._slicing.sizes = self.sizes

    def _in_parts(self, start: float, end: float) -> None:
        system, grid = self._stepper.system.with_inputs(self._inputs), self._stepper.grid
        cuts = [start]
        while (left := end - cuts[-1]) > 0:
            if (
                not self._slicing
                or self._wanted < _SHORTEST * max(system.horizon, end)
                or len(cuts) > _MOST_SLICES
            ):
                raise self._failure or NoSolution(
                    f"{Stop.BLOW_UP.value}, near t = {cuts[-1]:.3g}", Stop.BLOW_UP
                )
            count = math.ceil(left / self._wanted)
            length = left / count
            if self._tried(cuts[-1], length, Schedule.of_slice(system, grid, cuts[-1], length)):
                cuts.append(end if count == 1 else cuts[-1] + length)
        assert self._slicing
        self._slicing.cuts = np.union1d(self._slicing.cuts, cuts)

    def _tried(self, start: float, length: float, pieces: Schedule) -> bool:
        """Take a slice if it settles and is short enough. Either way, set the length that is wanted next."""
        settled = self._settled(start, length, pieces)
        if settled is None:
            self._wanted = _SHRINK * length
            self._secants.begin(afresh=True)
            return False
        found, mu = settled
        if self._slicing:
            excess = self._excess(found, self._slicing.rtol)
            self._wanted = length * min(max(_MARGIN * self._allowed / (excess + 1e-300), _SHRINK), _GROW)
            if excess > self._allowed:
                return False
        self.mu[:] = mu
        self.slices.append(found)
        self._starts.append(start)
        self._lately = max(found.change, _REMEMBERED * self._lately)
        return True

    def _excess(self, found: Slice, rtol: float) -> float:
        """Return how many times too long a slice is. A parabola's end is 1/12 of its bend off its line."""
        if self._responses:
            unseen = self._responses.unseen(self._course(found)) * found.length
            if unseen > _UNSEEN * rtol * self._stepper.system.horizon:
                return math.inf
        change = max(found.change, _REMEMBERED * self._lately) + _NOISE
        return 12 * found.curving / change / min((_ERROR_DIVISOR * rtol / change) ** 0.25, _LONGEST)

    def _course(self, found: Slice) -> Array:
        """Return the parabolas that the time and the uniform inputs follow, from -1 to 1 over a slice."""
        pieces, uniform = found.pieces, self._inputs.uniform.symbols
        early, late = np.column_stack([pieces.times[0], pieces.table[0, pieces.columns_of(uniform)]])
        bends = dict(zip(self._stepper.system.coupling.uniform, found.bend, strict=False))
        bend = np.array([0.0, *(bends.get(symbol, 0.0) for symbol in uniform)])
        return np.array([(early + late - bend) / 2, (late - early) / (2 * _GAUSS), 1.5 * bend])

    def _guess(self, start: float, length: float) -> Array:
        if not self.slices:
            return (
                self._guide[0].averages
                if self._guide
                else self.mean_field.of_laws(self.mu[None], np.zeros(1))[[0, 0]]
            )
        last, k = self.slices[-1], len(self.slices)
        places = np.minimum(1 + length / last.length * (1 + np.array([[-_GAUSS], [_GAUSS]])), _FURTHEST)
        known = last.averages - self._guide[k - 1].averages if self._guide else last.averages
        bend = last.bend - self._guide[k - 1].bend if self._guide else last.bend
        guess = (known[0] + known[1]) / 2 + (known[1] - known[0]) * (places / (2 * _GAUSS))
        guess += bend * (1.5 * places**2 - 0.5)
        guess += self._guide[k].averages if self._guide else 0
        return guess

    def echoes(self, start: float, length: float, count: int) -> list[tuple[int, Array]]:
        """Return how each flux of a slice follows from what was `taken` on it and on so many before it.

        That is the first slice that counts, and weights of the shape (Gauss points, slices, pieces).
        """
        found = []
        for delay in self.mean_field.delays:
            if not delay:
                found.append((count, MAGNUS[:, None]))
                continue
            first = max(bisect.bisect(self._starts, start - delay, hi=count) - 1, 0)
            last = bisect.bisect(self._starts, start + length - delay, hi=count)
            own = [(each.start, each.length) for each in self.slices[first:last]] + [(start, length)] * (
                last == count
            )
            starts, lengths = np.reshape(own, (-1, 2)).T
            shares = np.clip((start - delay + length * np.array([[0], [0.5], [1]]) - starts) / lengths, 0, 1)
            tilt = shares * (shares - 1)
            so_far = np.stack([shares / 2 - tilt, shares / 2 + tilt], axis=2) * lengths[:, None]
            found.append((first, np.tensordot(MAGNUS, np.diff(so_far, axis=0) * (2 / length), 1)))
        return found

    def _settled(self, start: float, length: float, pieces: Schedule) -> tuple[Slice, Array] | None:
        """Return a slice whose averages are those of its own law, and the masses after it."""
        mean_field, stepper = self.mean_field, self._stepper
        fluxes, times, end = mean_field.fluxes, pieces.times[0], start + length
        echoes = self.echoes(start, length, len(self.slices))
        earlier = [[each.taken for each in self.slices[first : first + w.shape[1]]] for first, w in echoes]
        averages = self._guess(start, length)
        mu, laws, taken = stepper.grid.field(), np.empty((2, len(self.mu))), np.empty((2, len(echoes)))
        self._secants.begin()
        for sweep in range(MOST_SWEEPS):
            # A line through a flux that sets in may start under zero.
            averages[:, fluxes] = np.maximum(averages[:, fluxes], 0)
            pieces = mean_field.felt_by(pieces, averages)
            mu[:] = self.mu
            if not self._swept(pieces, mu, laws, taken):
                return None
            found = mean_field.of_laws(MAGNUS @ laws * (2 / length), times)
            for k, ((_, weights), before) in enumerate(zip(echoes, earlier, strict=True)):
                past = np.reshape([*before, taken * (2 / length)], (-1, 2, len(echoes)))[
                    : weights.shape[1], :, k
                ]
                found[:, fluxes.start + k] = np.maximum(weights.reshape(2, -1) @ past.ravel(), 0)
            if not sweep:
                sizes = np.maximum(self.sizes, mean_field.sizes(mu, end, found[1]))
                units = mean_field.spread(sizes)
            residual = ((found - averages) / units).ravel()
            step = self._secants.step((averages / units).ravel(), residual)
            change = float(np.abs((found[1] - found[0]) / units).max()) / _GAUSS
            allowed = max(min(self.tolerance, _ITERATION_SHARE * (change + _NOISE)), TIGHT / 100)
            left = max(np.abs(step).max(), np.abs(residual).max())
            if left <= allowed * 2 ** max(sweep - _PATIENT_SWEEPS, 0):
                break
            if not left < (1 if sweep else math.inf):
                return None
            averages = averages + step.reshape(2, -1) * units
        else:
            return None
        taken *= 2 / length
        final = mean_field.at_once(mu, end)
        found[:, fluxes] = MAGNUS @ taken
        change = float(np.abs((found[1] - found[0]) / units).max()) / _GAUSS
        lasting = min(length / (_BURST * stepper.system.horizon), 1)
        self.sizes = np.maximum(self.sizes, mean_field.sizes(mu, end, found[1], lasting))
        bend = final - _TO_ENDS[1] @ found
        if echoes:
            bend[fluxes] = self._bend_of_fluxes(length, taken)
        curving = float(np.abs(bend / units).max())
        return Slice(
            start, length, pieces, averages, taken, final, bend, curving, change, mean_field.gist(final, mu)
        ), mu

    def _bend_of_fluxes(self, length: float, taken: Array) -> Array:
        """Return it from the slope of the slice before. A momentary flux shows what a piece held still."""
        last = self.slices[-1] if self.slices else None
        before, since = ((last.taken[1] - last.taken[0]) / last.length, last.length) if last else (0.0, 0.0)
        # A start that touches its wall has a flux like t^-1/2, which no slice is short enough to follow.
        fading = (taken[1] < taken[0]) & (np.abs(taken[0]) * length < _FADING_MASS)
        return ((taken[1] - taken[0]) / length - before) * length**2 / (3 * (length + since)) * ~fading

    def _swept(self, pieces: Schedule, mu: Array, laws: Array, taken: Array) -> bool:
        """Cross the pieces, and fill in their integrals of the law and of the fluxes.

        A wild guess may give coefficients that are not finite, which is the model's fault only if a short
        slice has them too.
        """
        stepper = self._stepper
        stepper.budget.spend(SWEEP_WORK)
        self.overhead += SWEEP_WORK
        try:
            for j in (0, 1):
                taken[j] = stepper.forward(pieces[j : j + 1], mu)[0] @ self.mean_field.leaving
                laws[j] = stepper.occupancy
        except (InputError, OverBudget) as failure:
            if isinstance(failure, OverBudget) and failure.reason is not Stop.OVERFLOW:
                raise
            self._failure = failure
            return False
        self._failure = None
        return True

    def passage(self, times: Array) -> tuple[Array, Array]:
        """Return each mean and field at some times, and their sizes. A flux may be too spiky to compare."""
        kept = np.delete(np.arange(len(self.slices[0].gist)), self.mean_field.fluxes)
        ends = [each.start + each.length for each in self.slices]
        courses = np.array([each.gist for each in self.slices]).T[kept]
        table = np.reshape([np.interp(times, ends, each) for each in courses], (-1, len(times)))
        return table, self.sizes[kept]

    def schedule(self) -> Schedule:
        """Return all the pieces, under inputs that have the averages."""
        mean_field, inputs = self.mean_field, self._inputs
        self._stepper.budget.hold(4.0 * len(self.slices) * len(mean_field.pairs) * len(self.mu))
        joined = Schedule.joined([each.pieces for each in self.slices])
        if symbols := self._stepper.system.coupling.uniform:
            table = np.array([each.averages[:, mean_field.uniform] for each in self.slices])
            ends = _TO_ENDS[1] @ table
            ends[:, mean_field.fluxes] = np.maximum(ends[:, mean_field.fluxes], 0)
            times = np.column_stack([joined.times[::2], joined.ends[1::2]]).ravel()
            knots = np.hstack([table, ends[:, None]]).reshape(len(times), -1)
            inputs = inputs.replaced(Averages(symbols, times, knots))
        return replace(joined, inputs=inputs)
