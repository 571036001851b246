"""Carries the law of a coupled system forward, one slice of time after another.

The unknowns of a slice are the averages at its two Gauss points. The linear stepper crosses its two pieces
under a guess at them. The mean law on each piece, mixed as the Magnus rule mixes coefficients, is the law at
those points to the same order, and gives the next guess.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array, aligned_zeros, largest
from fpsolver.core.coupling import Averages
from fpsolver.core.reactions import responses_of
from fpsolver.core.secants import Secants
from fpsolver.errors import InputError, NoSolution, OverBudget
from fpsolver.pde.coupling.echoes import Echo, Echoes
from fpsolver.pde.coupling.mean_field import MeanField
from fpsolver.pde.stepping.schedule import MAGNUS, Schedule
from fpsolver.status import Stop

# Averages are counted in their sizes. An iteration leaves this share of rtol, and of their change over the
# slice. Twice the slices leave 16 times less, so that the trial of the slices measures that error too.
_ITERATION_SHARE = 0.01
# Slices that stay as they are serve a gradient, and are iterated to this.
TIGHT = 1e-10
# No iteration gets further than this.
_ROUND_OFF = 1e-12
# The number of time steps follows the averages, which leaves the map with tiny jumps. So after so many sweeps
# each one may leave twice as much, up to the last.
_PATIENT_SWEEPS, MOST_SWEEPS = 5, 16
SECANTS = 16
# A slice over which the averages change by c at the rate r errs by about c (r length)^4 over this number.
_ERROR_DIVISOR = 30.0
# However small they are, r length stays under this, or a long slice would hold an unstable law still.
_LONGEST = 2.0
# An average is measured by the size that it reached in the solve before, up to so many times its size so far.
# That solve may have taken another course, and an early error may grow with the average.
_FORESIGHT = 30.0
# Changes under this are noise.
_NOISE = 1e-7
# Slices that served another grid are kept until they are so many times too long, and a change counts by this
# share on the next slice, where an average may turn.
_TOLERATED, _REMEMBERED = 2.0, 0.7
# The limits on the factor by which a slice's length changes, and the margin on it.
_SHRINK, _GROW, _MARGIN = 0.25, 2.0, 0.8
# The shortest slice, as a share of the horizon or of a later time, and the most that one is cut into.
_SHORTEST, _MOST_SLICES = 1e-10, 20_000
# A field may jump as a point start begins to spread, so within this share of the horizon any bend will do.
_OUTSET = 1e-8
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

    parabola:  those averages, and then their bend: how far those at the end lie off their line
    taken:  the mean flux on each piece
    final:  the averages at its end, with the fluxes of that moment
    curving, change:  the largest bend, and the largest rise of that line, in the sizes of the averages
    gist:   what another grid can compare of the final averages
    """

    start: float
    length: float
    pieces: Schedule
    parabola: Array
    taken: Array
    final: Array
    curving: float
    change: float
    gist: Array

    @property
    def averages(self) -> Array:
        return self.parabola[:2]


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
        self.echoes = Echoes(mean_field.delays)
        self._trial, self._laws = aligned_zeros(len(mu)), aligned_zeros(2, len(mu))
        self._stepper = stepper = mean_field.stepper
        self._slicing = slicing
        self._guide = guide.slices if guide else []
        self._foreseen = guide.sizes if guide else slicing.sizes if slicing else np.zeros(1)
        self.sizes: Array = np.zeros(1)
        self.tolerance = (
            _ITERATION_SHARE * slicing.rtol / max(stepper.grid.slice_factor, 1) ** 4 if slicing else TIGHT
        )
        self._allowed = _TOLERATED if np.any(self._foreseen) else 1.0
        self._secants = Secants(2 * mean_field.size, SECANTS)
        self._wanted = math.inf
        self._lately = self.overhead = 0.0
        self._failure: Exception | None = None
        self._responses = (
            responses_of(stepper.system, stepper.system.inputs.uniform.symbols) if slicing else None
        )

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
                raise self._why_stuck(cuts[-1])
            count = math.ceil(left / self._wanted)
            length = left / count
            if self._tried(cuts[-1], length, Schedule.of_slice(system, grid, cuts[-1], length)):
                cuts.append(end if count == 1 else cuts[-1] + length)
        assert self._slicing
        self._slicing.cuts = np.union1d(self._slicing.cuts, cuts)

    def _why_stuck(self, t: float) -> Exception:
        """Return why no slice settles. The model is not to blame for an average that no law could have."""
        if not self._failure:
            return NoSolution(f"{Stop.BLOW_UP.value}, near t = {t:.3g}", Stop.BLOW_UP)
        parts = np.maximum([self.mu, -self.mu], 0) @ np.abs(self.mean_field.features(t)).T
        if (2 * parts[1] > parts[0]).any():
            return OverBudget("an average lies too far in the tail of the law", Stop.OVERFLOW)
        return self._failure

    def _tried(self, start: float, length: float, pieces: Schedule) -> bool:
        """Take a slice if it settles and is short enough. Either way, set the length that is wanted next."""
        found = self._settled(start, length, pieces)
        if found is None:
            self._wanted = _SHRINK * length
            self._secants.begin(afresh=True)
            return False
        if self._slicing:
            excess = self._excess(found, self._slicing.rtol)
            self._wanted = length * min(max(_MARGIN * self._allowed / (excess + 1e-300), _SHRINK), _GROW)
            if excess > self._allowed and start + length > _OUTSET * self._stepper.system.horizon:
                return False
        self.mu[:] = self._trial
        self.slices.append(found)
        self.echoes.starts.append(start)
        self.echoes.lengths.append(length)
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
        bends = dict(zip(self._stepper.system.coupling.uniform, found.parabola[2], strict=False))
        bend = np.array([0.0, *(bends.get(symbol, 0.0) for symbol in uniform)])
        return np.array([(early + late - bend) / 2, (late - early) / (2 * _GAUSS), 1.5 * bend])

    def _guess(self, length: float) -> Array:
        if not self.slices:
            return (
                self._guide[0].averages.copy()
                if self._guide
                else self.mean_field.of_laws(self.mu[None], np.zeros(1))[[0, 0]]
            )
        last, k = self.slices[-1], len(self.slices)
        places = [min(1 + length / last.length * (1 + gauss), _FURTHEST) for gauss in (-_GAUSS, _GAUSS)]
        onward = np.array(
            [[0.5 - x / (2 * _GAUSS), 0.5 + x / (2 * _GAUSS), 1.5 * x * x - 0.5] for x in places]
        )
        if self._guide:
            return self._guide[k].averages + onward @ (last.parabola - self._guide[k - 1].parabola)
        return onward @ last.parabola

    def _heard(self, echo: Echo) -> Array:
        """Return what the earlier slices add to the fluxes at the Gauss points."""
        heard = np.zeros(echo.own.shape[1:])
        for k, which, weights in echo.earlier:
            heard[:, k] = weights.reshape(2, -1) @ np.ravel([each.taken[:, k] for each in self.slices[which]])
        return heard

    def _settled(self, start: float, length: float, pieces: Schedule) -> Slice | None:
        """Return a slice whose averages are those of its own law. The masses after it are on trial."""
        mean_field, stepper = self.mean_field, self._stepper
        fluxes, times, end = mean_field.fluxes, pieces.times[0], start + length
        echo = self.echoes.of(start, length, len(self.slices))
        heard, mix = self._heard(echo), MAGNUS * (2 / length)
        averages, mu = self._guess(length), self._trial
        self._secants.begin()
        for sweep in range(MOST_SWEEPS):
            if mean_field.delays:
                # A line through a flux that sets in may start under zero.
                averages[:, fluxes] = np.maximum(averages[:, fluxes], 0)
            pieces = mean_field.felt_by(pieces, averages)
            if (integrals := self._swept(pieces)) is None:
                return None
            found = mean_field.of_laws(mix @ self._laws, times)
            taken = integrals @ mean_field.leaving * (2 / length)
            if mean_field.delays:
                found[:, fluxes] = np.maximum(heard + np.einsum("gpk,pk->gk", echo.own, taken), 0)
            if not sweep:
                so_far = np.maximum(self.sizes, mean_field.sizes(mu, end, found[1]))
                units = mean_field.spread(np.clip(self._foreseen, so_far, _FORESIGHT * so_far))
            residual = ((found - averages) / units).ravel()
            step = self._secants.step((averages / units).ravel(), residual)
            left = largest(np.concatenate((step, residual))) / 2 ** max(sweep - _PATIENT_SWEEPS, 0)
            if left <= max(self.tolerance, _ROUND_OFF) and left <= max(
                _ITERATION_SHARE * (largest((found[1] - found[0]) / units) / _GAUSS + _NOISE), _ROUND_OFF
            ):
                break
            if not left < (1 if sweep else math.inf):
                return None
            averages = averages + step.reshape(2, -1) * units
        else:
            return None
        final = mean_field.at_once(mu, end)
        found[:, fluxes] = MAGNUS @ taken
        change = largest((found[1] - found[0]) / units) / _GAUSS
        lasting = min(length / (_BURST * stepper.system.horizon), 1)
        self.sizes = np.maximum(self.sizes, mean_field.sizes(mu, end, found[1], lasting))
        bend = final - _TO_ENDS[1] @ found
        if mean_field.delays:
            bend[fluxes] = self._bend_of_fluxes(length, taken)
        parabola, gist = np.concatenate((averages, bend[None])), mean_field.gist(final, mu)
        return Slice(start, length, pieces, parabola, taken, final, largest(bend / units), change, gist)

    def _bend_of_fluxes(self, length: float, taken: Array) -> Array:
        """Return it from the slope of the slice before. A momentary flux shows what a piece held still."""
        last = self.slices[-1] if self.slices else None
        before, since = ((last.taken[1] - last.taken[0]) / last.length, last.length) if last else (0.0, 0.0)
        # A start that touches its wall has a flux like t^-1/2, which no slice is short enough to follow.
        fading = (taken[1] < taken[0]) & (np.abs(taken[0]) * length < _FADING_MASS)
        return ((taken[1] - taken[0]) / length - before) * length**2 / (3 * (length + since)) * ~fading

    def _swept(self, pieces: Schedule) -> Array | None:
        """Carry a copy of the masses over the pieces, and return the equation's integrals on each.

        A wild guess may give coefficients that are not finite, which is the model's fault only if a short
        slice has them too.
        """
        self._stepper.budget.spend(SWEEP_WORK)
        self.overhead += SWEEP_WORK
        self._trial[:], self._failure = self.mu, None
        try:
            return self._stepper.occupy(pieces, self._trial, self._laws)
        except (InputError, OverBudget) as failure:
            if isinstance(failure, OverBudget) and failure.reason is not Stop.OVERFLOW:
                raise
            self._failure = failure
            return None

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
