"""The settings are visible to `help` and to a type checker."""

import inspect
import typing

import pytest
from mypy import api as mypy
from problems import ROOT

import fpsolver as fp


@pytest.mark.parametrize(
    "name",
    [
        "solve",
        "evaluate",
        "crosscheck",
        "simulate",
        "sweep",
        "increment",
        "discretise",
        "feynman_kac",
        "sample_paths",
    ],
)
def test_the_typed_keywords_are_those_that_help_shows(name):
    function = getattr(fp, name)
    (typed,) = typing.get_args(function.__annotations__["settings"])
    shown = inspect.signature(function).parameters.keys() - function.__annotations__.keys()
    assert shown == typing.get_type_hints(typed).keys()
    assert all(f"\n{setting}: " in function.__doc__ for setting in shown)


@pytest.mark.studies
def test_a_misspelt_keyword_or_attribute_fails_mypy(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    program = tmp_path / "program.py"
    program.write_text(
        "import fpsolver as fp\n"
        "total: float = fp.solve('theta', rtol=1e-3).cost.total + fp.evaluate('theta').observed['m'].error\n"
        "fp.solve('theta', rtoll=1e-3)\n"
        "fp.evaluate('theta').cost.totl\n"
    )
    printed = mypy.run(["--follow-imports=silent", f"--cache-dir={tmp_path}", str(program)])[0]
    assert [line.split(":")[1] for line in printed.splitlines() if ": error:" in line] == ["3", "4"]
