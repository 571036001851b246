"""No cell of a table that the package writes runs as a formula."""

import csv
import io

import numpy as np
import pytest
from problems import steered

import fpsolver as fp
from fpsolver.text.tables import csv_text


def cells(text, separator=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))


@pytest.mark.parametrize("text", ["=1+1", "@x", "+a", "-1+1", "-pi", " =1", "＝1"])
def test_formulas_become_text(text):
    assert cells(csv_text([text], [[text]])) == [[f"'{text}"]] * 2


@pytest.mark.parametrize("separator", ",;\t")
def test_no_separator_uncovers_a_formula(separator):
    rows = cells(csv_text(["a", "b"], [[1, f"x{mark}=1+1"] for mark in ",;\t\r\n"]), separator)
    assert not [cell for row in rows for cell in row if cell.startswith("=")]


def test_numbers_and_plain_text_stay():
    row = [-1, -0.1, np.float64(-1e-300), np.int64(-2), "-1.5e-3", "+2", None, "a-b=c"]
    assert csv_text(["a"], [row]) == "a\n-1,-0.1,-1e-300,-2,-1.5e-3,+2,,a-b=c\n"


def test_a_sweep_writes_its_values_as_text(tmp_path):
    with pytest.warns(fp.UnresolvedWarning):
        fp.sweep(steered(), {"shift": ["=1+1", "@x", -1]}, out=tmp_path, workers=1)
    assert [row[0] for row in cells((tmp_path / "table.csv").read_text())] == ["shift", "'=1+1", "'@x", "-1"]
