"""Frames, caps and maps; and what happens where no grid will do."""

import pytest
from problems import ROOT, covers, line

import fpsolver as fp

CASES = ROOT / "validation" / "data" / "textbook"


def test_a_narrow_law_is_followed_and_its_fields_are_in_the_users_coordinates():
    result = fp.evaluate(CASES / "limit-cycle.toml")
    assert result.grid.x.moving and covers(result.observed.mean, -0.1276249, 5e-7)
    fields = result.fields
    final = fields.marginals["x"][-1] * fields.volumes["x"]
    assert final.sum() == pytest.approx(1) and final @ fields.axes["x"] == pytest.approx(-0.1276249, abs=1e-3)
    assert fields.joint("x")[-1] == pytest.approx(fields.marginals["x"][-1], abs=1e-9)


@pytest.mark.parametrize(
    ("case", "name", "truth", "known_to"),
    [
        ("duffing", "xx", 8.133785, 1e-5),
        ("van-der-pol", "mean", 0.6842214, 1e-6),
        ("epidemic", "susceptible", 0.06866043, 1e-7),
    ],
)
def test_textbook_models_within_a_small_budget(case, name, truth, known_to):
    result = fp.evaluate(CASES / f"{case}.toml", max_work=1e10)
    assert result.source == "grid" and covers(result.observed[name], truth, known_to)


def test_a_limit_cycle_has_its_stationary_law():
    assert covers(fp.evaluate(CASES / "self-excited.toml", stationary=True).observed.xx, 0.6437999855, 1e-9)


def test_paths_take_over_where_they_meet_the_tolerance_sooner():
    result = fp.evaluate(CASES / "lorenz.toml", rtol=2e-2, max_work=3e9)
    assert result.source == "paths" and covers(result.observed.mz, 14.517, 0.03)


def test_out_of_time_there_is_still_a_value_with_an_error():
    with pytest.warns(fp.UnresolvedWarning, match="max_seconds"):
        result = fp.evaluate(line({"square": "x^2"}, noise=1, initial=0), max_seconds=1e-9)
    assert covers(result.observed.square, 1) and result.observed.square.error < 0.1


def test_ctrl_c_carries_the_best_so_far_and_progress_shows_it(monkeypatch):
    notes = []

    def note(_, text):
        notes.append(text)
        if "+-" in text:
            raise KeyboardInterrupt

    monkeypatch.setattr("fpsolver.jobs.progress.Bar.note", note)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        fp.evaluate("theta", rtol=1e-9, atol=0)
    cost = interrupt.value.result.cost
    assert abs(cost.total - 2.30298207) <= cost.error < 0.1 and "cost is 2.30" in notes[-1]
