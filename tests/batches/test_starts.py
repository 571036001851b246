"""Several starts."""

import numpy as np
import pytest
from problems import KINDS, line, pushed

import fpsolver as fp
from fpsolver.control.polish import Polisher


def _wells(tilt):
    return pushed("u", f"1 + (x^2 - 1)^2 + {tilt}*x", "0.05*u^2", noise=0.2, initial=0)


def test_several_starts_list_both_minima_and_keep_the_better():
    problem = pushed("u", "(x^2 - 1)^2 + x/2", "0.05*u^2", noise=0.2, initial=0.4)
    single, several = fp.solve(problem, starts=1), fp.solve(problem, starts=8)
    better, worse = several.starts.optima
    assert 0 in worse.starts and abs(worse.total - single.cost.total) <= worse.error
    assert several.cost.total == better.total == min(several.starts.totals) < single.cost.total - 0.5
    assert several.starts.best in better.starts and len(several.starts.statuses) == 8


def test_starts_reach_a_basin_that_takes_a_steady_push():
    problem = pushed("u", "-exp(-4*(x + 0.5)^2) - 2*exp(-4*(x - 2)^2)", "0.1*u^2", noise=0.2, initial=0)
    assert fp.solve(problem, starts=8).cost.total < -1.3 < fp.solve(problem, starts=1).cost.total


def test_with_one_optimum_more_starts_change_nothing_and_take_no_more_grids(monkeypatch):
    problem, judge, judged = pushed("u - x^3", "(x - 1)^2"), Polisher._judged, []
    monkeypatch.setattr(Polisher, "_judged", lambda *a, **k: judged.append(1) or judge(*a, **k))
    single, grids = fp.solve(problem, starts=1), len(judged)
    several = fp.solve(problem, starts=8)
    assert np.array_equal(several.control, single.control) and len(judged) == 2 * grids
    assert [optimum.starts for optimum in several.starts.optima] == [list(range(8))]


def test_a_long_flat_valley_is_one_optimum():
    controls, cost = {"names": ["u", "v"], "intervals": 4, "bounds": [-5, 5]}, {"terminal": "(x - 1)^2"}
    result = fp.solve(line(drift="u + v", noise=1, initial=0, controls=controls, cost=cost), starts=8)
    assert len(result.starts.optima) == 1 and result.cost.total == pytest.approx(1, rel=2e-4)


@pytest.mark.parametrize("tilt", [0.003, -0.003])
def test_grids_decide_between_optima_that_paths_cannot_tell_apart(tilt):
    problem = _wells(tilt)
    left, right = (fp.solve(problem, [u] * 10).cost.total for u in (-1, 1))
    for guess in (-0.2, 0.2):
        result = fp.solve(problem, [guess] * 10, starts=8)
        assert result.cost.total == pytest.approx(min(left, right), rel=2e-4) != max(left, right)
        assert result.starts.optima[0].total == result.cost.total


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (pushed("u", "x < 100", running=0, bounds=[-1, 1]), "plateau"),
        (pushed("u", "-x^2", "0.1*u^2"), "no lower bound"),
        (pushed("u", "5 + x^2 - x^3", noise=0.01, initial=0.3), "no lower bound"),
    ],
)
def test_more_starts_do_not_hide_that_there_is_no_optimum(problem, words):
    with pytest.warns(fp.UnresolvedWarning, match=words):
        fp.solve(problem, starts=8)


def test_a_start_that_was_only_screened_can_be_resumed(tmp_path):
    problem = _wells(0.3)
    worse = fp.solve(problem, starts=8, out=tmp_path).starts.optima[1]
    resumed = fp.solve(problem, out=tmp_path / "starts" / str(worse.starts[0] + 1), resume=True)
    assert (worse.status, resumed.status) == ("screened", "converged")
    assert abs(resumed.cost.total - worse.total) < worse.error


def test_starts_serve_sampling_and_a_model_whose_paths_have_no_gradient():
    sampled = fp.solve(_wells(0.3), [0.2] * 10, starts=8, method="sampling", paths=20_000)
    assert sampled.control["u"].mean() < -0.9 and len(sampled.starts.optima) == 2
    problem = KINDS["reset"]()
    several = fp.solve(problem, starts=8, rtol=1e-3)
    assert several.cost.total == pytest.approx(fp.solve(problem, starts=1, rtol=1e-3).cost.total, rel=2e-3)
    assert None not in several.starts.totals and len(several.starts.totals) == 8


def test_starts_that_run_out_of_time_end_unresolved():
    with pytest.warns(fp.UnresolvedWarning, match="max_seconds"):
        assert len(fp.solve(_wells(0.3), starts=8, max_seconds=1e-6).starts.statuses) == 8


@pytest.mark.parametrize(("cost", "length"), [(1e-20, 1), (1e20, 1e-20)])
def test_the_optima_do_not_depend_on_units(cost, length):
    def optima(cost, length):
        terminal = f"{cost}*(((x/{length})^2 - 1)^2 + x/{length}/2)"
        problem = pushed(
            f"{length}*u", terminal, f"{cost}*0.05*u^2", noise=0.2 * length, initial=0.4 * length
        )
        found = fp.solve(problem, starts=8).starts.optima
        return [optimum.starts for optimum in found], [optimum.total / cost for optimum in found]

    (starts, totals), (scaled_starts, scaled_totals) = optima(1, 1), optima(cost, length)
    assert len(starts) == 2 and scaled_starts == starts and scaled_totals == pytest.approx(totals, rel=2e-4)
