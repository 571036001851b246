"""From a question to its readings with their errors.

Scouts on the whole terrain find where the law goes, and the box is fitted to that. Each line is then refined
until none is far behind the others. One solve out to the whole terrain measures the error of the box, which
also finds a better place far away, and a ladder of finer meshes measures the rest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.readings import TOTAL
from fpsolver.errors import OverBudget
from fpsolver.pde.bellman import boxes, ladder, plans, survey
from fpsolver.pde.bellman.arrival import arriving
from fpsolver.pde.bellman.boxes import BoxTrial
from fpsolver.pde.bellman.chain import Answer, Chain, Mesh, Potential
from fpsolver.pde.bellman.coupling import CoupledHorizon
from fpsolver.pde.bellman.felt import Remembered
from fpsolver.pde.bellman.finding import Finding
from fpsolver.pde.bellman.hamiltonian import Hamiltonian
from fpsolver.pde.bellman.horizon import Horizon
from fpsolver.pde.bellman.ledger import Ledger
from fpsolver.pde.bellman.lines import Line
from fpsolver.pde.bellman.multipliers import MultiplierAscent
from fpsolver.pde.bellman.outer import OuterIteration
from fpsolver.pde.bellman.plans import Plan
from fpsolver.pde.bellman.pricing import Pricing
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.bellman.rivals import courses, rivals, scanned_places
from fpsolver.pde.bellman.terrain import NEARBY, Terrain, scales
from fpsolver.pde.bellman.timeless import Timeless
from fpsolver.status import Stop

# Scouts go on until no node would move by more than this share of its line.
_MOVED, _MOST_SCOUTS = 0.15, 5
# The lines of a box are then fitted to its own law, until they move by less than this.
_FITTED, _MOST_FITS = 0.06, 4
# The terrain reaches so many scales from the start. A trial reaches further, and so does the next box.
_REACH, _FURTHER = {1: 1e3, 2: 50.0, 3: 30.0}, {1: 30.0, 2: 6.0, 3: 6.0}
# A box leaves out this share of the tolerance, and less by a factor each time that its trial fails.
_TAIL, _TAIL_FALL, _MOST_BOXES = 1e-3, 100.0, 5
# A box may have this share of the tolerance.
_BOX_SHARE = 0.5
# The last rung whose trial takes less work than this, a tenth of a second, has one with finer cells.
# Each rung is at most so many times as fine as the one before.
_CHEAP_TRIAL, _NEXT_RUNG = 2e8, 1.5
# A line is fine enough for the first rung if halving it changes no reading by this share of sqrt(rtol).
_FIRST_CHANGE = 0.3
# The first rung may take this share of the work that its last of four would leave.
_LADDER_SHARE = 0.25
# A constraint that a first rung misses gets so many meshes that are twice as fine, while each leaves no more
# than this share of the miss.
_FINER_FOR_MISS, _LESS_MISSED = 3, 0.7
# A rung of less work than this takes a few milliseconds, and has to meet this share of the tolerance. That
# guards against readings that line up by chance.
_IDLE_WORK, _IDLE_SHARE = 1e7, 0.25
# Pictures take the mesh of this rung, unless the ladder ends before.
_SHOWN_RUNG = 5
_ROUND_OFF = 1e-12
# A solve whose iterations leave less than this share of the cost says how closely the next should iterate.
_SOUND = 0.01
_NOWHERE = (math.inf, -math.inf)


class FirstRung(NamedTuple):
    """A plan, its first answer, and the change of each reading that so coarse a mesh cannot vouch for."""

    plan: Plan
    answer: Answer
    doubt: Array


class BellmanSolver:
    def __init__(
        self, question: Question, budget: Budget, watcher: Callable[[Mesh, Finding | None], None]
    ) -> None:
        self.question = question
        self.budget = budget
        self._watcher = watcher
        self._system = system = question.system
        self._count = len(system.states)
        self._timed = question.span is Span.HORIZON
        self._scales = scales(question)
        self.hamiltonian = Hamiltonian(question)
        self._pricing: Pricing | None = None
        self._potentials: dict[str, Potential] = {}
        self._felt: Remembered | None = None
        self._expected = np.zeros(question.layout.size)
        self._best: Finding | None = None

    def solve(self) -> Finding:
        """Return the finding. `OverBudget` is raised only if there is no answer at all."""
        findings = []
        try:
            terrains = self._terrains(_REACH[self._count])
            for pricing, felt in self._rivals(terrains):
                self._pricing, self._felt = pricing, felt
                findings.append(self._resolved(terrains))
        except (OverBudget, KeyboardInterrupt) as limit:
            if self._best is None:
                raise
            stop = limit.reason if isinstance(limit, OverBudget) else Stop.INTERRUPT
            best = min([*findings, self._best], key=lambda each: each.readings[TOTAL] + each.errors[TOTAL])
            return replace(best, stop=stop, reason=str(limit) or stop.value)
        best = min(findings, key=lambda each: (each.stop is Stop.INFEASIBLE, each.readings[TOTAL]))
        doubtful = (
            each
            for each in findings
            if each.readings[TOTAL] - each.errors[TOTAL] < best.readings[TOTAL] - best.errors[TOTAL]
        )
        return next((each for each in doubtful if each.stop not in (Stop.CONVERGED, Stop.INFEASIBLE)), best)

    def _terrains(self, reach: float) -> list[Terrain]:
        return [Terrain(self.question, i, self._scales, reach) for i in range(self._count)]

    def _allowed(self, rough: bool) -> Callable[[Array], Array]:
        """Return the tolerances. A `rough` answer need only show where the law goes, and guide a mesh."""
        question = self.question
        return lambda readings: question.tolerances(readings) / question.precision(readings) ** (rough / 2)

    def _solver(
        self, chain: Chain, coarser: Answer | None, felt: Remembered | None, rough: bool
    ) -> Callable[[Ledger], Answer]:
        """Return what gives the best policy at some prices, among those that arrive on the targets."""
        latest = [coarser]

        def timeless(prices: Ledger) -> Answer:
            latest[0] = answer = Timeless(chain, prices).solve(latest[0])
            return answer

        allowed = self._allowed(rough)
        solve: Callable[[Ledger], Answer] = Horizon(chain).solve if self._timed else timeless
        if self.question.is_coupled:
            solve = CoupledHorizon(Horizon(chain), allowed, felt).solve
        for each in self.question.arrivals:
            solve = arriving(each, chain.accounts, solve, allowed, self._potentials.get(each.path[1]))
        return solve

    def _settled(
        self, pricing: Pricing, solve: Callable[[Ledger], Answer], rough: bool
    ) -> tuple[Pricing, Answer]:
        if self.question.is_linear:
            return pricing, solve(pricing.prices)
        iteration = MultiplierAscent if self.question.limited else OuterIteration
        return iteration(pricing, solve, self._allowed(rough)).run()

    def _answer(
        self, mesh: Mesh, coarser: Answer | None = None, *, rough: bool = False, trial: bool = False
    ) -> Answer:
        """Return the answer on a mesh.

        A `trial` leaves the prices as they are. It settles its own only to meet constraints, since otherwise
        the cost is least at them, and so does not change with them.
        """
        self._watcher(mesh, self._best)
        spent, question = self.budget.spent, self.question
        chain = Chain(self.hamiltonian, mesh, self._expected, self.budget)
        solve = self._solver(chain, coarser, self._felt, rough)
        pricing = self._pricing.on(chain.accounts) if self._pricing else Pricing.first(chain.accounts)
        if question.is_linear or (trial and not question.limited):
            answer = solve(pricing.prices)
        else:
            pricing, answer = self._settled(pricing, solve, rough)
            # The multipliers of a constraint that is missed have only run away.
            self._pricing = self._pricing if trial else None if answer.missed else pricing
        self._potentials = self._potentials if trial else answer.potentials
        answer.infinite = [k for k in question.observed_distances if answer.readings[k] == math.inf]
        answer.readings[answer.infinite] = answer.unsettled[answer.infinite] = 0
        answer.work = self.budget.spent - spent
        if answer.unsettled[TOTAL] <= abs(answer.readings[TOTAL]) * _SOUND < math.inf:
            self._expected = np.nan_to_num(answer.readings)
            self._felt = answer.felt
        return answer

    def _scouting_mesh(self, lines: Sequence[Line], answer: Answer | None) -> Mesh:
        return Plan.of(self.question, lines, plans.SCOUTING, answer).mesh()._replace(trusted=[_NOWHERE])

    def _rivals(self, terrains: Sequence[Terrain]) -> list[tuple[Pricing | None, Remembered | None]]:
        """Return prices and averages from which the least cost may be reached, the likeliest first."""
        question = self.question
        has_courses = question.is_planned and bool(self._system.coupling.means)
        if question.is_linear and not has_courses:
            return [(None, None)]
        mesh = self._scouting_mesh([survey.line(each, i, []) for i, each in enumerate(terrains)], None)
        chain = Chain(self.hamiltonian, mesh, self._expected, self.budget)
        near = [survey.line(each, i, []) for i, each in enumerate(self._terrains(NEARBY))]
        places = scanned_places(near, [each.centre for each in terrains])

        def settle(start: Pricing, felt: Remembered | None) -> tuple[Pricing, Answer]:
            return self._settled(start, self._solver(chain, None, felt, True), True)

        def other_prices(pricing: Pricing, answer: Answer) -> list[Pricing | None]:
            def solve(prices: Ledger) -> Answer:
                # The averages under a steep price would be a poor start for the next.
                return self._solver(chain, None, answer.felt, True)(prices)

            return rivals(pricing, answer, places, solve, functools.partial(settle, felt=answer.felt))

        self._watcher(mesh, None)
        settled = [settle(Pricing.first(chain.accounts), None)]
        if has_courses:
            pricing = Pricing(settled[0][0].merit, settled[0][0].prices)
            felt = CoupledHorizon(Horizon(chain), self._allowed(True)).as_one(pricing.prices)
            settled = courses([*settled, settle(pricing, felt)])
        if question.is_linear:
            return [(None, answer.felt) for _, answer in settled]
        return [(start, each.felt) for pricing, each in settled for start in other_prices(pricing, each)]

    def _scouted(self, terrains: Sequence[Terrain]) -> Answer:
        lines = [survey.line(each, i, []) for i, each in enumerate(terrains)]
        answer = None
        for _ in range(_MOST_SCOUTS):
            answer = self._answer(self._scouting_mesh(lines, answer), rough=True)
            self._best = self._best or Finding(
                answer, answer.readings, {"spacing": np.inf + answer.unsettled}
            )
            used, lines = lines, [survey.line(each, i, [answer]) for i, each in enumerate(terrains)]
            if max(map(Line.distance, used, lines)) < _MOVED:
                break
        assert answer
        return answer

    def _fitted(
        self, terrains: Sequence[Terrain], answers: list[Answer], held: Array, tail: float
    ) -> FirstRung:
        """Return a first rung on a box that has the `held` ranges, and all but a tail of the law."""

        def fit(own: Answer) -> list[Line]:
            visited = [survey.visited(self.question, own, i, tail) for i in range(self._count)]
            ranges = [
                (min(old[0], new[0]), max(old[1], new[1])) for old, new in zip(held, visited, strict=True)
            ]
            return [survey.line(terrains[i], i, [*answers[:-1], own], box) for i, box in enumerate(ranges)]

        lines = fit(answer := answers[-1])
        for _ in range(_MOST_FITS):
            plan = Plan.of(self.question, lines, plans.FITTING, answer)
            answer = self._answer(plan.mesh(), rough=True)
            used, lines = lines, fit(answer)
            if max(map(Line.distance, used, lines)) < _FITTED:
                break
        plan, first, doubt = self._balanced(Plan.first(self.question, lines, answer))
        if first.work < answer.work or first.missed:
            return FirstRung(plan, first, doubt)
        # The first rung knows the law far better than the solve that its lines were fitted to.
        plan = plan.moved_to(fit(first), first)
        return FirstRung(plan, self._answer(plan.rung(2)), doubt)

    def _resolved(self, terrains: Sequence[Terrain]) -> Finding:
        question = self.question
        answers = [self._scouted(terrains)]
        held = np.tile(_NOWHERE, (self._count, 1))
        growth: list[float] = []
        for attempt in range(_MOST_BOXES):
            tail = _TAIL * question.precision(self._expected) / _TAIL_FALL**attempt
            plan, first, doubt = self._fitted(terrains, answers, held, tail)
            if first.missed:
                unknown = {"spacing": np.inf + first.unsettled}
                return Finding(first, first.readings, unknown, stop=Stop.INFEASIBLE)
            terrains = self._terrains(_REACH[self._count] * _FURTHER[self._count] ** (attempt + 1))
            trial = self._tried(first, 2, terrains)
            wide, box_error = trial.wide, trial.error(trial.at_stake)
            self._best = Finding(wide, wide.readings, {"box": box_error, "spacing": np.inf + box_error})
            if first.diverges and wide.diverges:
                return replace(
                    self._best, stop=Stop.INFINITE if wide.readings[TOTAL] > 0 else Stop.BOTTOMLESS
                )
            answers = [wide, first]
            # Outside a box the tails are heavier than the true ones, so less of them counts.
            wide_tail = tail * _TAIL_FALL
            # A change that may well be one of the spacing is left to finer rungs.
            if (box_error <= doubt).all() or survey.holds(question, first.mesh.axes, wide, wide_tail):
                finding = self._climbed(plan, terrains, first, trial)
                if finding.stop is not Stop.ROUNDS:
                    return finding
                answers = [finding.wide or wide, finding.answer]
            for i, line in enumerate(plan.lines[: self._count]):
                held[i] = survey.widened(line, survey.visited(question, answers[0], i, wide_tail))
            growth = [*growth, trial.change[TOTAL]] if abs(trial.change[TOTAL]) > doubt[TOTAL] else []
            if len(growth) > 2 and growth[-1] / growth[-2] > 1 < growth[-2] / growth[-3]:
                return replace(self._best, stop=Stop.INFINITE if growth[-1] > 0 else Stop.BOTTOMLESS)
        assert self._best
        return self._best

    def _balanced(self, plan: Plan) -> FirstRung:
        """Return a plan in which no line is much too coarse, and its first rung."""
        question = self.question
        first = self._answer(plan.rung(2))
        for _ in range(_FINER_FOR_MISS):
            if not (missed := first.missed):
                break
            plan = plan.refined(2)
            first = self._answer(plan.rung(2), first)
            if first.missed > _LESS_MISSED * missed:
                break
        if first.missed:
            return FirstRung(plan, first, first.unsettled)
        affordable = (
            _LADDER_SHARE * min(self.budget.left, self.budget.work_by_deadline) / 3 ** len(plan.lines)
        )
        while True:
            # The errors of two lines may cancel, so each halving is made afresh on each plan.
            halved = {
                k: self._answer(plan.refined(2, k).rung(2), first, rough=True, trial=True)
                for k in range(self._count if question.points else 0, len(plan.lines))
            }
            share = _FIRST_CHANGE * math.sqrt(question.precision(first.readings))
            allowed = share * question.sizes(first.readings)
            excess = {
                k: np.nan_to_num(np.abs(each.readings - first.readings) / allowed).max()
                for k, each in halved.items()
            }
            if max(excess.values(), default=0) <= 1 or 2 * first.work > affordable:
                return FirstRung(plan, first, allowed * max([1, *excess.values()]))
            plan = plan.refined(2, k := max(excess, key=excess.__getitem__))
            first = self._answer(plan.rung(2), first) if self._pricing or self._potentials else halved[k]

    def _tried(self, answer: Answer, multiple: int, terrains: Sequence[Terrain], finer: int = 1) -> BoxTrial:
        solve = functools.partial(self._answer, trial=True)
        return boxes.tried(self.question, solve, answer, multiple, terrains, finer)

    def _climbed(self, plan: Plan, terrains: Sequence[Terrain], answer: Answer, trial: BoxTrial) -> Finding:
        """Refine from a first rung until the tolerance is met, or the box turns out to be too small."""
        question = self.question
        readings = [answer.readings]
        fineness = []
        shown = answer.mesh
        for multiple in ladder.multiples():
            fineness.append(multiple)
            if len(fineness) <= len(readings):
                continue
            self.budget.require(answer.work * (multiple / fineness[-2]) ** len(plan.lines))
            answer = self._answer(plan.rung(multiple), answer)
            readings.append(answer.readings)
            shown = answer.mesh if len(readings) <= _SHOWN_RUNG else shown
            limit, error = ladder.extrapolated(fineness, readings)
            # A constraint that binds has its bound on every rung, but for what the iteration has left.
            binding = question.limited_places[
                [bool(each) for each in answer.multipliers.values()] or slice(0)
            ]
            limit[binding], error[binding] = answer.readings[binding], 0
            tolerances = question.tolerances(limit)
            box_error = trial.error(boxes.at_stake(question, answer))
            too_small = False
            doubted = (box_error > _BOX_SHARE * tolerances) & (len(readings) >= ladder.RUNGS - 1)
            # A place beyond the box may be better by less than the error of a first rung.
            work = trial.wide.work * (multiple / trial.multiple) ** len(plan.lines)
            last_chance = (error <= tolerances).all() or work * _NEXT_RUNG ** len(plan.lines) >= _CHEAP_TRIAL
            cheap = work < _CHEAP_TRIAL and last_chance
            if cheap or doubted.any():
                trial = self._tried(answer, multiple, terrains, multiple // 2 if cheap else 1)
                before, box_error = box_error, trial.error(trial.at_stake)
                # A change that falls quickly from rung to rung belongs to the spacing.
                too_small = (box_error > np.maximum(_BOX_SHARE * tolerances, before * doubted / 3)).any()
            floors = {"box": box_error, "settling": answer.unsettled, "round-off": _ROUND_OFF * np.abs(limit)}
            self._best = best = Finding(answer, limit, {"spacing": error, **floors}, trial.wide, shown)
            if too_small:
                return best
            if len(readings) < ladder.RUNGS:
                continue
            sparing = question.points or answer.work > _IDLE_WORK
            if (best.errors <= tolerances * (1 if sparing else _IDLE_SHARE)).all():
                return replace(best, stop=Stop.CONVERGED)
            if question.points:
                return replace(best, stop=Stop.FIXED_GRID)
            if not np.isfinite(limit).all() or (floors["round-off"] > tolerances).any():
                return replace(best, stop=Stop.FLOOR)
        raise AssertionError("the budget ends the ladder")
