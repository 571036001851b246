"""Estimates the error of a grid part by part, and refines the parts that matter until a tolerance is met."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.errors import OverBudget
from fpsolver.model.problem import Problem
from fpsolver.pde.accuracy.box import Box
from fpsolver.pde.accuracy.outcome import TOTAL, Outcome, Quantities, costs, transient
from fpsolver.pde.budget import Budget
from fpsolver.pde.space.grid import Grid
from fpsolver.pde.space.projection import rough_axes
from fpsolver.pde.stepping import stationary
from fpsolver.pde.stepping.polynomials import TIME_ORDER
from fpsolver.pde.stepping.propagator import Propagator
from fpsolver.settings import MIN_POINTS

RATIO = 4 / 3
TIME_RATIO = 1.5
_SAFETY, _RIPPLE_SAFETY = 1.5, 5.0
_FASTEST_TRUSTED = 3.0
_PASSAGE_TIMES = 50
_MOST_ROUNDS = 60
_DEAR_WORK = 3e8


class Part(NamedTuple):
    """A source of error: `kind` is "spacing", "box", "time" or the name of a floor."""

    kind: str
    axis: int = 0
    side: int = 0

    def label(self, grid: Grid) -> str:
        return f"{self.kind} of {grid.axes[self.axis].name}" if self.kind in ("spacing", "box") else self.kind


@dataclass(frozen=True)
class Assessment:
    """The `inherited` parts were not measured on this grid but on the coarser one before it."""

    grid: Grid
    outcome: Outcome
    parts: dict[Part, Array]
    inherited: frozenset[Part] = frozenset()

    @property
    def errors(self) -> Array:
        """That of the total cost also covers its two parts."""
        errors = np.nan_to_num(np.sum(list(self.parts.values()), axis=0), nan=math.inf, posinf=math.inf)
        errors[TOTAL] = errors[:3].max()
        return errors


def richardson_error(fine: Array, middle: Array, coarse: Array, order: float, noise: Array) -> Array:
    """The error of `fine`, from the values on three grids whose spacings differ by RATIO.

    The remaining changes are summed as a geometric series, at the observed rate but never a faster one
    than can be trusted, and less while the first digit moves. A last change that is smaller than the
    order allows is taken to be luck.
    """
    last, before = np.abs(fine - middle), np.abs(middle - coarse)
    last = np.maximum(last, before / RATIO ** (order + 1))
    fastest = np.where(last > 0.1 * np.abs(fine), 2.0, _FASTEST_TRUSTED)
    rate = np.clip(before / np.maximum(last, 1e-300), 1.1, np.minimum(fastest, RATIO**order))
    steady = _SAFETY * last / (rate - 1)
    erratic = _SAFETY * np.maximum(last, before / 2)
    swings = (fine - middle) * (middle - coarse) < 0
    return np.where(
        np.maximum(last, before) <= 3 * noise,
        erratic,
        np.where(swings, np.maximum(erratic, np.minimum(steady, 2 * erratic)), steady),
    )


def declared_order(problem: Problem, grid: Grid, i: int) -> int:
    """The order of convergence along an axis."""
    dynamics = [*problem.drift, *problem.diffusion]
    if any(i in rough_axes(grid.axes, expression) for expression in dynamics):
        return 2
    return grid.scheme.wall_order if grid.axes[i].walled else grid.scheme.order


class Refiner:
    """The search for a grid on which every binding quantity has error <= atol + rtol |value|."""

    def __init__(self, box: Box, rtol: float, atol: float, budget: Budget) -> None:
        self.box, self.rtol, self.atol, self.budget = box, rtol, atol, budget
        self.problem, control = box.problem, box.control
        if box.stationary:
            control = control[:1]
        elif self.problem.absorbing_walls:
            control = np.repeat(control, math.ceil(_PASSAGE_TIMES / len(control)), axis=0)
        self.control = control
        self.quantities = Quantities(self.problem, len(control))
        self.on_solve: Callable[[Grid], object] = lambda grid: None
        self._values: dict[Grid, Array] = {}
        self._mixing_rates: dict[Grid, float] = {}
        self._widened_for: dict[Part, float] = {}

    def _solve(self, grid: Grid) -> Outcome:
        self.on_solve(grid)
        propagator = Propagator(self.problem, grid, len(self.control), self.budget)
        found = (
            stationary.limit(propagator, self.control, self.rtol)
            if self.box.stationary
            else transient(propagator, self.control)
        )
        self._values[grid] = found.values
        if found.mixing:
            self._mixing_rates[grid] = found.mixing.rate
        return found

    def _values_on(self, grid: Grid) -> Array:
        problem = self.problem
        if grid in self._values:
            return self._values[grid]
        if problem.observed or problem.absorbing_walls or self.box.stationary:
            return self._solve(grid).values
        self.on_solve(grid)
        self._values[grid] = costs(Propagator(problem, grid, len(self.control), self.budget), self.control)
        return self._values[grid]

    def assess(self, grid: Grid, previous: Assessment | None = None) -> Assessment:
        """With a `previous` assessment, this stops at the first part that fails the tolerance by itself."""
        spent = self.budget.spent
        found = self._solve(grid)
        dear = self.budget.spent - spent > _DEAR_WORK
        parts = {Part(name): floor for name, floor in found.floors.items()}
        for i, side in np.argwhere(found.leaks).tolist():
            parts[Part("box", i, side)] = found.leaks[i, side] * found.sensitivities
        costly = [Part("spacing", i) for i in range(len(grid.axes))]
        if previous:
            costly.sort(key=lambda part: -self.excess(found, previous.parts[part]).max())
        costly += [] if self.box.stationary else [Part("time")]
        base = grid
        while costly:
            if previous and self._hopeless(found, parts):
                inherited = {part: previous.parts[part] for part in costly}
                return Assessment(grid, found, parts | inherited, frozenset(costly))
            part = costly.pop(0)
            if part.kind == "time":
                parts[part] = self._time_error(base, found, parts)
                continue
            # At a jump the error swings with its place in a cell, and three grids may agree by chance.
            ladder, ripples = self._spacing_error(base, part.axis, found, dear), found.ripples[part.axis]
            parts[part] = np.where(ripples, np.maximum(_SAFETY * ladder, _RIPPLE_SAFETY * ripples), ladder)
            if dear and base == grid and self.excess(found, parts[part]).max() <= 1:
                # One rung down on an axis that is resolved, the other axes err alike and cost half.
                below = grid.scaled(part.axis, 1 / RATIO)
                base = below if below in self._values else grid
        return Assessment(grid, found, parts)

    def _hopeless(self, found: Outcome, parts: dict[Part, Array]) -> bool:
        # Ripples of an unresolved law also reach the edges, so the box only counts if mass piles up there.
        spacing = [errors for part, errors in parts.items() if part.kind == "spacing"]
        return found.leaks.max() > 1e-2 or any(self.excess(found, errors).max() > 1 for errors in spacing)

    def _spacing_error(self, grid: Grid, i: int, found: Outcome, dear: bool) -> Array:
        order, noise = declared_order(self.problem, grid, i), found.floors["round-off"]
        ratio = 1 / RATIO if grid.shape[i] >= MIN_POINTS * RATIO**2 - 0.5 else RATIO
        rungs = (grid, grid.scaled(i, ratio), grid.scaled(i, ratio).scaled(i, ratio))
        here, middle, far = map(self._values_on, rungs)
        # A grid that misses a barrier carries mass across it by its own errors, all of it to one side.
        rates = [self._mixing_rates.get(rung, 0.0) for rung in rungs]
        if found.mixing and not max(rates) < 1.3 * min(rates):
            return richardson_error(here, middle, far, order, noise) + found.mixing.sensitivities
        if ratio > 1:
            return np.abs(here - far) + richardson_error(far, middle, here, order, noise)
        errors, last = richardson_error(here, middle, far, order, noise), np.abs(here - middle)
        sudden = np.abs(middle - far) > _FASTEST_TRUSTED * last
        hoped = np.where(sudden, np.minimum(errors, last), errors)
        if dear and self.excess(found, hoped).max() < 0.8 < self.excess(found, errors).max():
            # Half a rung down shows whether a small last change was luck, for far less than a rung up.
            half = np.abs(here - self._values_on(grid.scaled(i, RATIO**-0.5)))
            return np.minimum(errors, np.maximum(hoped, 2 * half))
        return errors

    def _time_error(self, grid: Grid, found: Outcome, others: dict[Part, Array]) -> Array:
        # A coarser grid takes steps at least as long. If even its time error hardly counts, that will do.
        longest = int(np.argmax(grid.shape))
        cheap = grid.scaled(longest, 1 / RATIO).scaled(longest, 1 / RATIO)
        cheap = cheap if cheap in self._values else grid.scaled(longest, 1 / RATIO)
        if cheap in self._values and cheap != grid:
            bound = self._change_with_shorter_steps(cheap)
            if self.excess(found, bound).max() < 0.1 * min(
                1, self.excess(found, np.sum([*others.values()], axis=0)).max()
            ):
                return bound
        return self._change_with_shorter_steps(grid)

    def _change_with_shorter_steps(self, grid: Grid) -> Array:
        # Stiff problems with changing coefficients can fall to first order, and get a second look.
        levels, safety = ((1, 2), 2.2) if self.problem.time_dependent else ((1,), 1.6)
        finer = (replace(grid, time_factor=grid.time_factor * TIME_RATIO**level) for level in levels)
        return safety * np.max([np.abs(self._values_on(g) - self._values[grid]) for g in finer], axis=0)

    def excess(self, found: Outcome, errors: Array) -> Array:
        """The errors of the binding quantities over their tolerances."""
        binding = list(self.quantities.binding)
        tolerance = self.atol + self.rtol * np.abs(found.values[binding])
        errors = np.append(errors[:3].max(), errors[1:])
        return np.nan_to_num(errors[binding] / np.maximum(tolerance, 1e-300), nan=1e300, posinf=1e300)

    def run(self, grid: Grid, *, keep_points: bool = False) -> tuple[Assessment | None, str]:
        """The best assessment, and why the search stopped short: empty if it did not."""
        best: Assessment | None = None
        found: Assessment | None = None
        for _ in range(_MOST_ROUNDS):
            spent = self.budget.spent
            try:
                found = self.assess(grid, None if keep_points else found)
            except OverBudget as limit:
                return best, f"the grid {grid} is over budget: {limit}"
            excess = self.excess(found.outcome, found.errors).max()
            if (
                best is None
                or excess <= 1
                or found.errors[self.worst(best)] < 2 * best.errors[self.worst(best)]
            ):
                best = found
            if excess <= 1 and not found.inherited:
                return best, ""
            finer = self._improved(found, keep_points, self.budget.spent - spent)
            if isinstance(finer, str):
                return best, finer
            grid = finer
        return best, f"{_MOST_ROUNDS} refinements were not enough"

    def worst(self, found: Assessment) -> int:
        """The quantity whose error is largest against its tolerance."""
        return list(self.quantities.binding)[int(self.excess(found.outcome, found.errors).argmax())]

    def _improved(self, found: Assessment, keep_points: bool, last_work: float) -> Grid | str:
        shares = {
            part: float(self.excess(found.outcome, errors).max())
            for part, errors in found.parts.items()
            if part not in found.inherited
        }
        curable = ("box", "time") if keep_points else ("box", "time", "spacing")
        # The small parts stay as they are. So do those that may only echo a far larger one.
        ranked, kept = sorted((p for p in shares if p.kind in curable), key=shares.__getitem__), 0.0
        while ranked and kept + shares[ranked[0]] <= 0.4:
            kept += shares[ranked.pop(0)]
        stuck = max((p for p in shares if p.kind not in curable), key=shares.__getitem__)
        if not ranked or shares[stuck] > max(1, shares[ranked[-1]]):
            return (
                "the grid is fixed" if stuck.kind == "spacing" else f"no grid removes the {stuck.kind} error"
            )
        chosen = [part for part in ranked if shares[part] >= 0.05 * min(shares[ranked[-1]], 1e6)]
        if ranked[-1].kind == "spacing":
            # Finer spacing shortens the steps too, and much of a time error may only be aliased ripples.
            chosen = [part for part in chosen if part.kind != "time"]
        if not keep_points:
            chosen = list(dict.fromkeys(self._behind(part, shares, found) for part in chosen))
        # Along one axis the rungs below are needed anyway, so skipping them saves nothing.
        alone = len(chosen) == 1 and chosen[0].kind == "spacing"
        for longest in (1 if alone else 3 if len(found.grid.axes) <= 2 else 2, 1):
            grid = found.grid
            for part in chosen:
                grid = self._refined(found, grid, part, shares[part] * len(chosen) / (0.9 - kept), longest)
            if keep_points:
                grid = grid.with_points(found.grid.shape)
            finest = max(old.step / new.step for old, new in zip(found.grid.axes, grid.axes, strict=True))
            growth = grid.size / found.grid.size * max(finest, 1) * grid.time_factor / found.grid.time_factor
            if self.budget.spent + last_work * growth <= self.budget.work:
                return grid
        return f"the grid {grid} is over budget: it needs more work than max_work = {self.budget.work:.3g}"

    def _behind(self, part: Part, shares: dict[Part, float], found: Assessment) -> Part:
        """The part to refine. What a wider box did not cure are ripples, which finer spacing does."""
        if part.kind != "box":
            return part
        before, self._widened_for[part] = self._widened_for.get(part, math.inf), shares[part]
        if shares[part] < before / 2 or found.outcome.leaks[part.axis, part.side] > 1e-2:
            return part
        del self._widened_for[part]
        spacing = Part("spacing", part.axis)
        shares[spacing] = max(shares.get(spacing, 0), shares[part])
        return spacing

    def _refined(self, found: Assessment, grid: Grid, part: Part, gain: float, longest: int) -> Grid:
        """The grid on which `part` should be `gain` times smaller, at most `longest` rungs up."""
        if part.kind == "box":
            leak = found.outcome.leaks[part.axis, part.side]
            share = 0.6 if leak > 1e-2 else float(np.clip(0.02 * math.log(max(gain, 1)) + 0.04, 0.06, 0.25))
            return self.box.widened(grid, part.axis, part.side, share)
        ratio, order = (
            (TIME_RATIO, TIME_ORDER)
            if part.kind == "time"
            else (RATIO, declared_order(self.problem, grid, part.axis))
        )
        rungs = int(np.clip(math.ceil(math.log(max(gain, 1)) / (order * math.log(ratio))), 1, longest))
        for _ in range(rungs):
            grid = (
                replace(grid, time_factor=grid.time_factor * ratio)
                if part.kind == "time"
                else grid.scaled(part.axis, ratio)
            )
        return grid
