"""What the keys of a problem become: exits, and readings in their layout."""

import math

import numpy as np
import pytest
import sympy
from problems import line

import fpsolver as fp
from fpsolver.core.readings import COSTS, When
from fpsolver.core.terms import Wall
from fpsolver.problem.problem import system_of
from fpsolver.reports import entries

WALLED = {"noise": 1, "initial": 0, "range": [-1, 2], "boundary": "absorbing"}


def test_walls_resets_and_killing_are_all_exits():
    lower, upper, killing = system_of(line(cost={"exit": "3*x"}, killing="x^2", **WALLED)).exits
    assert (lower.wall, float(lower.price), upper.wall, float(upper.price)) == (Wall(0, 0), -3, Wall(0, 1), 6)
    assert (killing.wall, killing.rate, killing.destination) == (None, sympy.Symbol("x") ** 2, None)

    system = system_of(line(**WALLED, reset={"x": "x/2"}, refractory=0.1))
    assert [(float(exit.destination[0]), exit.delay) for exit in system.exits] == [(-0.5, 0.1), (1, 0.1)]
    assert system.returns_mass and not system.loses_mass


def _layout():
    constraints = {"low": "E(x) <= 1", "effort": "integral(x^2) <= 3"}
    return system_of(line({"mean": "x"}, constraints=constraints, **WALLED)).layout([0.2, 0.5], [0.5, 1])


def test_each_place_of_a_layout_belongs_to_one_reading():
    layout = _layout()
    assert sorted(np.concatenate(list(layout.places.values()))) == list(range(layout.size))
    assert list(map(layout.name, layout.goals)) == [
        "the terminal cost",
        "the running cost",
        "the constraint low",
        "the constraint effort",
    ]


def test_a_curve_is_held_to_its_largest_value_and_a_part_of_the_cost_to_the_total():
    layout = _layout()
    allowed = layout.tolerances(np.arange(1.0, layout.size + 1), 0.1, 0.0)
    curves = layout.table(When.ASKED)
    assert allowed[COSTS] == pytest.approx(0.1)
    assert allowed[curves] == pytest.approx(0.1 * (1 + curves[:, [1, 1]]))
    assert (allowed[layout.table(When.THROUGHOUT)] == math.inf).all()


def test_a_report_has_each_reading_under_its_path():
    layout = _layout()
    report = entries.quantities(layout, np.arange(layout.size))
    places = {reading.path: own.tolist() for reading, own in layout.places.items()}
    upper = report["absorbed"]["x"]["upper"]
    assert [upper["value"]] == places["absorbed", "x", "upper"]
    assert [point["value"] for point in upper["density"]] == places["absorbed", "x", "upper", "density"]
    assert upper["first_passage"]["cumulative"].tolist() == places["absorbed", "x", "upper", "first_passage"]
    assert [report["constraints"]["effort"]["value"]] == places["constraints", "effort"]


def test_a_problem_shows_its_parts_with_the_numbers_of_its_parameters():
    keys = line(
        {"mean": "x"}, cost={"running": "3 + x"}, constraints={"low": "E(x) <= 1"}, **WALLED
    ).definition
    problem = fp.Problem(**keys | {"parameters": {"k": 2}, "killing": "k"})
    assert (problem.killing, problem.running) == (2, (3, sympy.Symbol("x")))
    assert list(problem.observed) == ["mean"] and problem.constraints["low"].bound == 1
