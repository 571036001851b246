"""The last digits of a search, on grids that it may exploit."""

import numpy as np
import pytest
from problems import KINDS, pushed

import fpsolver as fp
from fpsolver.control.polish import Polisher
from fpsolver.control.working_grid import WorkingGrid


def test_curvature_from_the_errors_of_a_grid_does_not_say_how_much_is_left(monkeypatch):
    exact, grids = WorkingGrid.__call__, []
    stiffness, floor = np.geomspace(1e3, 1e6, 10), np.full(10, -0.45)

    def with_a_false_well_at_first(grid, point, weighing):
        grids.append(grid)
        if grid is not grids[0]:
            return exact(grid, point, weighing)
        return np.array([1 + stiffness @ (point - floor) ** 2, 1]), 2 * stiffness * (point - floor)

    monkeypatch.setattr(WorkingGrid, "__call__", with_a_false_well_at_first)
    monkeypatch.setattr("fpsolver.control.search.Search.explore", lambda _, unmoved: unmoved)
    monkeypatch.setattr("fpsolver.control.polish._SPARE_WORK", 0)
    result = fp.solve(pushed("u", "x^2"), starts=1)
    assert result.status == "converged"
    assert result.cost.total - 1.5 <= result.optimality_gap + result.cost.error


def test_a_control_that_has_settled_on_a_rough_grid_is_not_judged_so_roughly_again(monkeypatch):
    run, judged, rtols = Polisher.run, Polisher._judged, []
    monkeypatch.setattr(Polisher, "run", lambda *a, **k: rtols.append([]) or run(*a, **k))
    monkeypatch.setattr(Polisher, "_judged", lambda *a: rtols[-1].append((j := judged(*a)).rtol) or j)
    # Paths have no derivative across a reset, so this is explored on rough grids.
    assert fp.solve(KINDS["reset"](), starts=1).status == "converged"
    assert rtols[-1][0] < rtols[0][0]


@pytest.mark.studies
@pytest.mark.parametrize(("alpha", "seed"), [(0.02, 0), (0.002, 0), (0.002, 2)])
def test_the_gap_of_theta_covers_what_a_fresh_search_gains(alpha, seed):
    """With a cheap control the first grid is exploited, and its cost may even fall below zero."""
    problem = fp.load("theta", p=2, alpha=alpha)
    result = fp.solve(problem, starts=1, seed=seed)
    afresh = fp.solve(problem, result.control, rtol=2e-5).cost
    assert result.cost.total - afresh.total <= result.optimality_gap + result.cost.error + afresh.error
