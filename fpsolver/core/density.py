"""An initial law given by a joint density up to a factor: finding where it lives, and sampling it."""

import math

import numpy as np
from sympy import Expr

from fpsolver.arrays import Array
from fpsolver.core import quadrature
from fpsolver.core.laws import Independent, Samples
from fpsolver.core.states import State
from fpsolver.errors import InputError
from fpsolver.expressions.functions import exp, opened
from fpsolver.expressions.needles import landmarks
from fpsolver.expressions.numeric import rough_points, values

_CELLS = {1: 20001, 2: 501, 3: 71, 4: 27}
_NEAREST, _FARTHEST = 1e-12, 1e12
_NEGLIGIBLE = 40.0
_ZOOMS = 8
_METROPOLIS_STEPS = 12
# By the number of states: the quantiles at which quadrature is cut, which resolve a peak that is narrower
# than a cell; and the share of the mass by which a piece between two cuts may be off.
_QUANTILE_CUTS, _PIECE_ERROR = {1: 60, 2: 30, 3: 8, 4: 8}, {1: 1e-12, 2: 1e-9, 3: 1e-7, 4: 1e-6}
_TYPICAL = 0.43
# By the number of states: the most peaks of a mixture that get edges of their own, at these shares of the
# distance between the outermost.
_MOST_LANDMARKS, _LANDMARK_DISTANCES = {1: 200, 2: 8}, 2.0 ** -np.arange(1, 30)


class JointDensity:
    """A histogram that zooms in on the mass, from a first one that spans 24 decades.

    `expression` has its poles flattened, at the same mass. Along each state, Gauss's rule is accurate between
    the `cuts`. `doubt` is the share of the mass that may be misplaced for all that.
    """

    def __init__(self, expression: Expr, states: tuple[State, ...]) -> None:
        self.expression = expression
        self.states = states
        self._symbols = [state.symbol for state in states]
        self.edges = [_first_edges(state, _CELLS[len(states)]) for state in states]
        counts = [edges.size for edges in self.edges]
        marks = [self._marks(i) for i in range(len(states))]
        self.edges = list(map(_with_marks, self.edges, marks))
        masses = self._masses()
        for _ in range(_ZOOMS):
            self.edges = [_zoomed(self.edges[i], _marginal(masses, i), n) for i, n in enumerate(counts)]
            self.edges = list(map(_with_marks, self.edges, marks))
            masses = self._masses()
        self._marginals = [_marginal(masses, i) for i in range(len(states))]
        self.doubt = 0.0
        self.cuts = list[Array]()
        with np.errstate(all="ignore"):
            for i in range(len(states)):
                self._examine(i)
        masses = self._masses()
        self._marginals = [_marginal(masses, i) for i in range(len(states))]
        self.centre = [float(self.quantiles(i, np.array([0.5]))[0]) for i in range(len(states))]
        if max(np.abs(self.quantiles(i, np.array([1e-3, 0.999]))).max() for i in range(len(states))) > 1e11:
            raise InputError("it does not fall off at infinity; make it decay, or give each state a range")
        # Every cell is proposed at times, so that sampling also finds mass that the midpoints miss.
        self._chances = 0.9 * masses + 0.1 / masses.size
        self._cumulative = np.cumsum(self._chances)

    def _marks(self, i: int) -> Array:
        """Return edges that close in on each part of a mixture, which zooming in on one could lose."""
        ends = (self.edges[i][0], self.edges[i][-1])
        point = [np.clip(_TYPICAL, *state.ends) for state in self.states]
        places = landmarks(self.expression, self._symbols, point, self._symbols[i], ends)
        joints = self._joints(i)
        if len(places) + len(joints) < 2 or len(places) > _MOST_LANDMARKS.get(len(self.states), 0):
            return joints
        distances = np.ptp([*places, *joints]) * _LANDMARK_DISTANCES
        return np.append(joints, np.add.outer(places, [*-distances, *distances]))

    def _joints(self, i: int) -> Array:
        """Return the jumps and kinks along one state, between which a spike of any narrowness may stand.

        There are none if they outnumber the cells.
        """
        edges = self.edges[i]
        places = rough_points(self.expression, self._symbols[i], edges[0], edges[-1])
        if places.size:
            # The first look spans 24 decades, and places them only coarsely.
            margin = np.ptp(places) + _NEAREST * np.ptp(edges)
            ends = np.clip([places[0] - margin, places[-1] + margin], edges[0], edges[-1])
            places = rough_points(self.expression, self._symbols[i], *ends)
        return places if places.size <= _CELLS[len(self.states)] else places[:0]

    def _examine(self, i: int) -> None:
        """Along one state, with the others at values that are typical and no place of symmetry."""
        state = self.states[i]
        edges = self.edges[i]
        count = len(self.states)
        others = [self.quantiles(j, np.array(_TYPICAL)) for j in range(count)]

        def line(x: Array) -> Array:
            return self._log(*(x if j == i else other for j, other in enumerate(others)))

        if not np.isfinite(line((edges[1:] + edges[:-1]) / 2).max()):
            self.cuts.append(self.quantiles(i, _quantile_levels(count)))
            return
        rough = rough_points(self.expression, state.symbol, edges[0], edges[-1])
        places = np.array([0, *filter(math.isfinite, state.ends), *rough, quadrature.peak(line, edges)])
        poles = quadrature.poles(
            line, places, state.ends, float(np.ptp(self.quantiles(i, np.array([0.01, 0.99]))))
        )
        for pole in poles:
            self.expression = pole.flattened(self.expression, state.symbol)
        graded = np.clip(np.concatenate([[], *(pole.cuts() for pole in poles)]), edges[0], edges[-1])
        kept = np.concatenate([self.quantiles(i, _quantile_levels(count)), rough, graded])
        cuts, distribution, doubt = quadrature.accurate_cuts(line, edges, kept, _PIECE_ERROR[count])
        self.cuts.append(cuts)
        # In several states the cuts are coarse, and the rest of the error shows between grids.
        self.doubt += doubt * (count == 1) + sum(
            pole.doubt * float(np.ptp(distribution(pole.core))) for pole in poles
        )
        self.edges[i] = np.union1d(edges, graded)
        self._marginals[i] = np.diff(
            np.interp(self.edges[i], edges, np.cumsum(np.append(0, self._marginals[i])))
        )

    def marginal(self, axis: int) -> tuple[Array, Array]:
        """Return points along one state, and their masses."""
        return (self.edges[axis][1:] + self.edges[axis][:-1]) / 2, self._marginals[axis]

    def quantiles(self, axis: int, levels: Array) -> Array:
        return np.interp(levels, np.cumsum(np.append(0, self._marginals[axis])), self.edges[axis])

    def _log(self, *at: Array) -> Array:
        """Return the logarithm, which still points to a narrow peak from where the density underflows."""
        total = np.zeros(np.broadcast(*at).shape)
        for factor in _factors(self.expression):
            if isinstance(factor, exp):
                total += values(factor.args, self._symbols, *at)[0]
            else:
                with np.errstate(all="ignore"):
                    total += np.log(np.abs(values([factor], self._symbols, *at)[0]))
        return np.where(np.isnan(total), -np.inf, total)

    def _masses(self) -> Array:
        middles = np.ix_(*((edges[1:] + edges[:-1]) / 2 for edges in self.edges))
        if (values([self.expression], self._symbols, *middles) < 0).any():
            raise InputError("it is negative in places; give a density that is zero or more everywhere")
        with np.errstate(divide="ignore"):
            logs = self._log(*middles) + sum(np.ix_(*(np.log(np.diff(edges)) for edges in self.edges)))
        if not np.isfinite(logs.max()):
            raise InputError(
                "it is zero wherever it was tried, or infinite somewhere; check it, "
                "or give the states a range near where it lives"
            )
        masses = np.exp(logs - logs.max())
        return masses / masses.sum()

    def _propose(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Return points from the histogram, and the logarithm of the true density over the histogram's."""
        flat = np.searchsorted(self._cumulative, rng.random(count) * self._cumulative[-1])
        cells = np.unravel_index(flat, self._chances.shape)
        starts = np.array([edges[cell] for edges, cell in zip(self.edges, cells, strict=True)])
        widths = np.array([np.diff(edges)[cell] for edges, cell in zip(self.edges, cells, strict=True)])
        points = starts + widths * rng.random(widths.shape)
        return points, self._log(*points) + np.log(widths).sum(axis=0) - np.log(self._chances[cells])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Independence Metropolis steps remove the histogram's bias."""
        points, ratios = self._propose(rng, count)
        for _ in range(_METROPOLIS_STEPS):
            others, other_ratios = self._propose(rng, count)
            better = other_ratios + rng.exponential(size=count) >= ratios
            points[:, better], ratios[better] = others[:, better], other_ratios[better]
        return points


def _quantile_levels(count: int) -> Array:
    """They crowd in the tails, out to 2e-10."""
    return 1 / (1 + np.exp(np.sinh(np.linspace(3.8, -3.8, _QUANTILE_CUTS[count]))))


def _factors(expression: Expr) -> list[Expr]:
    inner = opened(expression)
    return [factor for part in inner.args for factor in _factors(part)] if inner.is_Mul else [inner]


def _first_edges(state: State, cells: int) -> Array:
    if math.isfinite(state.length):
        return np.linspace(state.lower, state.upper, cells + 1)
    if math.isfinite(state.lower):
        return np.unique(state.lower + np.append(0, np.geomspace(_NEAREST, _FARTHEST, cells)))
    if math.isfinite(state.upper):
        return np.unique(state.upper - np.append(0, np.geomspace(_NEAREST, _FARTHEST, cells)))
    half = np.geomspace(_NEAREST, _FARTHEST, (cells + 1) // 2)
    return np.concatenate([-half[::-1], half])


def _with_marks(edges: Array, marks: Array) -> Array:
    return np.union1d(edges, marks[(marks > edges[0]) & (marks < edges[-1])]) if marks.size else edges


def _marginal(masses: Array, axis: int) -> Array:
    return masses.sum(axis=tuple(other for other in range(masses.ndim) if other != axis))


def _zoomed(edges: Array, marginal: Array, count: int) -> Array:
    """Return so many new edges over the cells with any mass: even in the bulk, and ever wider outside."""
    held = np.flatnonzero(marginal > math.exp(-_NEGLIGIBLE))
    ends = edges[[max(held[0] - 1, 0), min(held[-1] + 2, marginal.size)]]
    low, centre, high = np.interp([0.1, 0.5, 0.9], np.cumsum(np.append(0, marginal)), edges)
    scale = max((high - low) / 2, 1e-12 * abs(centre), 1e-300)
    first, last = np.arcsinh((ends - centre) / scale)
    return np.clip(centre + scale * np.sinh(np.linspace(first, last, count)), ends[0], ends[1])


# Any initial law: it has a `centre`, a `marginal` along each state, and it can be sampled.
Initial = Independent | Samples | JointDensity
