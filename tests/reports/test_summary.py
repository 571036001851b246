"""What a report says to a reader."""

import math

import pytest
from problems import line

import fpsolver as fp
from fpsolver.reports.summary import with_error

PUSH = {"names": ["u"], "intervals": 2}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.889806, 1.7e-6, "0.8898060 +- 1.8e-06"),
        (2.0, 1.2e-3, "2.0000 +- 1.3e-03"),
        (0.99996, 0.012, "1.000 +- 1.3e-02"),
        (-120.0, 12.0, "-120 +- 1.3e+01"),
        (1.5e-12, 1.2e-15, "1.5000e-12 +- 1.3e-15"),
        (3e-9, 1.2e-3, "3e-09 +- 1.3e-03"),
    ],
)
def test_a_value_has_every_digit_that_its_error_makes_significant(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(("value", "error"), [(0.123456789, 1.234e-5), (-98765.4321, 9.99), (1e-9, 3e-3)])
def test_a_printed_error_covers_the_rounding_of_the_value(value, error):
    printed, claimed = map(float, with_error(value, error).split(" +- "))
    assert abs(printed - value) + error <= claimed < 1.2 * error


def _decaying(running, **more):
    return line(drift=0, noise=1, initial=0, horizon=2, cost={"running": running}, **more)


def test_a_term_with_no_state_is_paid_in_full_and_the_report_says_so():
    full, alive = (fp.evaluate(_decaying(cost, killing=1)) for cost in ("3 - x^2", "E(3 - x^2)"))
    spread = 1 - 3 * math.exp(-2)
    assert abs(full.cost.total - (6 - spread)) <= full.cost.error
    assert abs(alive.cost.total - (3 * (1 - math.exp(-2)) - spread)) <= alive.cost.error
    (note,) = full.notes
    assert note.startswith("cost.running") and f"note: {note}" in repr(full)
    assert alive.notes == fp.evaluate(_decaying("3 - x^2")).notes == []


def test_every_job_has_the_note_wherever_it_applies():
    problem = _decaying("u^2 + x^2", controls=PUSH, range=["-inf", 1], boundary="absorbing")
    assert fp.simulate(problem, paths=100).notes == fp.solve(problem, rtol=1e-2).notes != []
    assert fp.solve(problem, feedback=True, rtol=1e-2).notes == []
    fuelled = _decaying("x^2", controls=PUSH, killing=1, constraints={"fuel": "integral(u^2) <= 1"})
    assert fp.evaluate(fuelled).notes[0].startswith("constraints.fuel")
    assert (
        fp.evaluate(line(noise=1, initial=0, killing=1, cost={"terminal": 1}))
        .notes[0]
        .startswith("cost.terminal")
    )
    varied = fp.Problem(**problem.definition | {"parameters": {"a": 1}})
    table = fp.sweep(varied, {"a": [1, 2]}, rtol=1e-2, workers=1)
    assert len(table.report.notes) == repr(table).count("note:") == 1
