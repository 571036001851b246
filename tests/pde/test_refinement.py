"""The rule of the refinement, on made-up sequences of solves. No equation is solved here."""

from dataclasses import replace

import numpy as np
import pytest

from fpsolver.core.states import Boundary
from fpsolver.pde.analyses.solution import RANGE, SIZE, UNSEEN, Part, Solution, Source, TimeSteps
from fpsolver.pde.fields import MOST_NEGATIVE_MASS
from fpsolver.pde.refinement.estimate import assess
from fpsolver.pde.refinement.history import STEPS, Criterion, History, ProbeAxis, Relax, SolveLevel
from fpsolver.pde.refinement.richardson import erratic_error
from fpsolver.pde.refinement.rule import next_action
from fpsolver.pde.space.axis import Axis
from fpsolver.pde.space.grid import Grid
from fpsolver.status import Stop

TOLERANCE = 1e-6
UPPER_END = Part(Source.BOX, 0, 1)


def _solution(value, axes=1, *, floor=0.0, displaced=None, masses=None, implicit=0, upper=1.0, unseen=0.0):
    """A solve with one value. It has an open end if that has `displaced` some mass."""
    grid = Grid(tuple(Axis(name, 0, upper, 20, (Boundary.OPEN, Boundary.OPEN)) for name in "xy"[:axes]))
    doubts = np.zeros((3 + 2 * axes, 1))
    doubts[[RANGE, SIZE]], doubts[UNSEEN] = 1, unseen
    return Solution(
        grid,
        np.array([value]),
        np.full(grid.shape, 0.05**axes) if masses is None else masses,
        doubts,
        {} if displaced is None else {UPPER_END: displaced},
        {Part(Source.ROUND_OFF): np.array([floor])},
        steps=TimeSteps(implicit=implicit),
        orders=[7],
    )


def _criterion(axes=1, points=None):
    return Criterion(axes, lambda values: np.full(len(values), TOLERANCE), points)


def _followed(criterion, solve):
    """Follow the rule to its end. `solve` gets the fineness, the time factor and the upper end."""
    history, actions = History(), []
    while not isinstance(action := next_action(history, criterion), Stop):
        actions.append(action)
        assert len(actions) < 200
        plan = action if isinstance(action, SolveLevel) else history.plan
        corrections = history.before(plan).corrections if plan is action else history.corrections
        if isinstance(action, ProbeAxis):
            fineness = np.where(np.arange(criterion.axes) <= action.axis, plan.ladder[-1], plan.ladder[-2])
        else:
            fineness = plan.ladder[action.rung]
        relaxed = action.settings if isinstance(action, Relax) else ()
        upper = np.prod([1 + each.amount for each in corrections]) * (1 + 0.2 * (UPPER_END in relaxed))
        history = history.after(action, solve(fineness, plan.time_factor * (1 + (relaxed == STEPS)), upper))
    return action, history, actions


@pytest.mark.parametrize("order", [1, 2, 4, 7])
@pytest.mark.parametrize("size", [-3e-3, 1e-5, 1e-2])
def test_a_power_of_the_spacing_is_refined_until_an_error_that_covers_it_meets_the_criterion(order, size):
    stop, history, _ = _followed(
        _criterion(), lambda fineness, *_: _solution(1 + size / fineness[0] ** order)
    )
    best = assess(history, _criterion())
    assert stop is Stop.CONVERGED and abs(best.values[0] - 1) <= best.errors[0] <= TOLERANCE


def test_an_exact_answer_takes_three_levels():
    stop, _, actions = _followed(_criterion(), lambda *_: _solution(1.0))
    assert stop is Stop.CONVERGED and [action.rung for action in actions] == [0, 1, 2]


def test_a_least_fineness_takes_more_levels_unless_the_points_are_fixed():
    for points, rungs in ((None, 5), ((40,), 3)):
        criterion = replace(_criterion(points=points), fineness=(4 / 3) ** 2)
        stop, history, _ = _followed(criterion, lambda *_: _solution(1.0))
        assert stop is Stop.CONVERGED and len(history.levels) == rungs


def test_two_levels_that_agree_by_chance_do_not_end_it():
    values = iter([1.01, 1.001, 1.001, *(1 + 1e-4 * 0.1**k for k in range(20))])
    stop, history, _ = _followed(_criterion(), lambda *_: _solution(next(values)))
    assert stop is Stop.CONVERGED and abs(history.levels[-1].values[0] - 1) <= TOLERANCE


def test_the_rule_changes_no_history_and_gives_the_same_answer_twice():
    _, history, _ = _followed(_criterion(), lambda fineness, *_: _solution(1 + 1e-3 / fineness[0] ** 7))
    earlier = history.before(replace(history.plan, rung=3))
    earlier = replace(earlier, plan=replace(history.plan, ladder=history.plan.ladder[:3], rung=2))
    first, second = (next_action(earlier, _criterion()) for _ in range(2))
    assert first.rung == second.rung == len(earlier.levels) == 3
    assert np.array_equal(first.ladder, second.ladder)


def test_a_floor_over_the_tolerance_ends_it():
    stop, _, actions = _followed(_criterion(), lambda *_: _solution(1.0, floor=10 * TOLERANCE))
    assert stop is Stop.FLOOR and len(actions) == 3


@pytest.mark.parametrize(
    ("error", "displaced"),
    [
        pytest.param(lambda end: 1e18 * np.exp(-50 * end), lambda end: 1e18 * np.exp(-50 * end), id="light"),
        pytest.param(lambda end: 1e9 * np.exp(-25 * end), lambda end: 1e9 * np.exp(-50 * end), id="weighty"),
        pytest.param(lambda end: 1e-4 / end**4, lambda end: 1e-6 / end**7, id="a power"),
        pytest.param(lambda end: 1e-3 * (end < 2), lambda end: 1e-2 * (end < 2), id="bound for far beyond"),
    ],
)
def test_an_end_is_moved_out_until_its_trial_covers_what_a_tail_leaves(error, displaced):
    stop, history, actions = _followed(
        _criterion(), lambda _, __, end: _solution(1 - error(end), displaced=displaced(end), upper=end)
    )
    first = next(action for action in actions if isinstance(action, SolveLevel) and action.corrections)
    best = assess(history, _criterion())
    assert first.rung == 0 and first.corrections[0].part == UPPER_END
    assert stop is Stop.CONVERGED and abs(best.values[0] - 1) <= best.errors[0] <= TOLERANCE


def test_a_box_that_holds_the_law_takes_one_trial():
    stop, _, actions = _followed(
        _criterion(), lambda _, __, end: _solution(1.0, displaced=np.exp(-50 * end), upper=end)
    )
    assert stop is Stop.CONVERGED and actions[3:] == [Relax(2, (UPPER_END,))]


def test_a_jump_beyond_the_box_counts_although_no_trial_reaches_it():
    def solve(fineness, time_factor, end):
        return _solution(
            float(end > 2) * 1e-3, displaced=np.exp(-8 * end), upper=end, unseen=1e4 * (end <= 2)
        )

    stop, history, _ = _followed(_criterion(), solve)
    assert stop is Stop.CONVERGED and history.levels[-1].values[0] == 1e-3


def test_a_box_that_never_holds_the_law_is_given_up():
    assert (
        _followed(_criterion(), lambda _, __, end: _solution(1.0, displaced=0.1, upper=end))[0] is Stop.ROUNDS
    )


def test_an_error_of_time_that_all_levels_share_is_measured_and_removed():
    def solve(fineness, time_factor, end):
        return _solution(1 + 1e-3 / time_factor**4, implicit=24 * time_factor)

    stop, history, actions = _followed(_criterion(), solve)
    assert Relax(2, STEPS) in actions
    assert stop is Stop.CONVERGED and abs(history.levels[-1].values[0] - 1) <= TOLERANCE


def test_a_value_that_cannot_be_is_not_converged_however_well_the_levels_agree():
    def solve(fineness, *_):
        return replace(_solution(1.0), impossible=np.array([1e-3 * (fineness[0] < 3)]))

    stop, history, _ = _followed(_criterion(), solve)
    assert stop is Stop.CONVERGED and history.plan.fineness[0] >= 3


@pytest.mark.parametrize("size", [1e-12, 1e-8, 3e-7])
def test_the_margin_on_a_reported_error_stays_within_the_tolerance(size):
    history = _followed(_criterion(), lambda fineness, *_: _solution(1 + size / fineness[0] ** 4))[1]
    best = assess(history, _criterion())
    reported = best.with_margin(np.array([TOLERANCE]))
    assert max(best.errors[0], TOLERANCE / 1001) < reported.errors[0] <= TOLERANCE
    assert sum(reported.parts.values()) == pytest.approx(reported.errors, rel=1e-9, abs=0)


def test_the_axis_that_has_the_error_gets_the_points():
    stop, history, actions = _followed(
        _criterion(2), lambda fineness, *_: _solution(1 + 0.1 / fineness[1] ** 7, 2)
    )
    idle, wanting = history.plan.fineness
    assert stop is Stop.CONVERGED and ProbeAxis(0) in actions and wanting > 2 * idle


def _aliased(fineness, values):
    """A solve whose law is far from resolved along the first axis."""
    return _solution(values(*fineness), 2, masses=np.outer(1 + 3 * (-1) ** np.arange(20), np.ones(20)) / 400)


def test_an_axis_that_does_not_resolve_the_law_gets_its_points_whatever_a_probe_says():
    _, history, actions = _followed(_criterion(2), lambda f, *_: _aliased(f, lambda _, y: 1 + 0.1 / y**7))
    assert ProbeAxis(0) in actions and history.plan.fineness[0] == history.plan.fineness[1]


def test_changes_that_have_turned_show_no_rate_on_a_law_that_is_not_resolved():
    turned, steady = (erratic_error(np.cumsum([[1], [first], [4], [1]], axis=0)) for first in (-16, 16))
    assert turned >= 4 and steady == 0


def test_a_fixed_grid_is_never_made_finer():
    stop, history, _ = _followed(
        _criterion(points=(40,)), lambda fineness, *_: _solution(1 + 0.1 / fineness[0] ** 7)
    )
    assert stop is Stop.FIXED_GRID and history.plan.fineness == pytest.approx([1])


def test_a_picture_is_refined_until_its_negative_mass_is_small():
    def solve(fineness, *_):
        return _solution(0.0, masses=0.03 / fineness[0] ** 4 * (-1.0) ** np.arange(20))

    stop, history, _ = _followed(Criterion(1, None), solve)
    assert stop is Stop.CONVERGED
    assert history.levels[-1].negative_mass < MOST_NEGATIVE_MASS < history.levels[-2].negative_mass
