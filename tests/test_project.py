"""The manual's examples run, the studies run, and the package keeps its layers."""

import ast
import json
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest
from problems import ROOT

import fpsolver as fp
from figures.gallery import ENTRIES
from fpsolver.cli import main
from fpsolver.settings import EVALUATE, SOLVE
from validation.__main__ import STUDIES
from validation.__main__ import main as validate

PACKAGE = ROOT / "fpsolver"
LAYERS = [
    *("runtime", "text", "expressions", "compiled", "core", "pde", "montecarlo", "control"),
    *("problem", "files", "reports", "plots", "jobs", "batches", "api", "cli"),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.studies
@pytest.mark.parametrize(
    "page", [p for p in PAGES if _BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, text in _BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(text, names)
        elif kind == "toml":
            Path("well.toml").write_text(text)
            assert fp.evaluate("well.toml").status == "converged"
        else:
            for line in re.findall("^fpsolver (.*)", text, re.MULTILINE):
                assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.studies
def test_the_notebook_runs_and_holds_no_outputs():
    names, notebook = {}, json.loads((ROOT / "docs" / "tutorial.ipynb").read_text("utf-8"))
    for cell in (cell for cell in notebook["cells"] if cell["cell_type"] == "code"):
        assert not cell["outputs"] and cell["execution_count"] is None
        exec("".join(cell["source"]), names)
    assert names["closed"].cost.total < names["best"].cost.total


def test_the_gallery_has_every_example():
    assert (
        fp.examples().keys()
        <= ENTRIES.keys()
        == {path.stem for path in (ROOT / "figures" / "gallery").iterdir()}
    )


def test_links_lead_somewhere_and_the_reference_is_whole():
    for page in PAGES:
        prose = re.sub("```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!https:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    commands, python = ((ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "python.md"))
    assert [name for name in {*SOLVE, *EVALUATE} if f"--{name.replace('_', '-')}" not in commands] == []
    assert [name for name in fp.__all__ if getattr(fp, name).__name__ not in python] == []


@pytest.mark.studies
def test_the_quick_mode_makes_every_table_and_picture(tmp_path):
    validate(["--quick", "--out", str(tmp_path)])
    assert len(list((tmp_path / "validation" / "results").iterdir())) == len(STUDIES)
    made, kept = ({path.name for path in (root / "figures").glob("*.png")} for root in (tmp_path, ROOT))
    assert made == kept - {"work-precision.png"}
    for name in ("validation.md", "sampling.md"):
        new, old = ((root / "docs" / name).read_text("utf-8") for root in (tmp_path, ROOT))
        assert not {*re.findall("-->(\n[|].*?)<!--", new, re.DOTALL)} & {
            *re.findall("-->(\n[|].*?)<!--", old, re.DOTALL)
        }
    for row in json.loads((tmp_path / "validation" / "results" / "error_estimate.json").read_text())[
        "problems"
    ]:
        assert all(true <= claimed for true, claimed in zip(row["true"], row["claimed"], strict=True))


def _imports(folder):
    """The modules that the files under a folder import, by the first two parts of their names."""
    for path in folder.rglob("*.py") if folder.is_dir() else [folder]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (".".join(f"{node.module}.{a.name}".split(".")[:2]) for a in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_imports_point_upward():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for i, layer in enumerate(LAYERS):
        forbidden = {*LAYERS[i + 1 :], *["pde"] * (layer == "montecarlo")}
        assert not set(_imports(PACKAGE / layer)) & {f"fpsolver.{name}" for name in forbidden}, layer


def test_the_ground_floor_imports_no_layer():
    for path in PACKAGE.glob("[a-z]*.py"):
        assert not set(_imports(path)) & {f"fpsolver.{name}" for name in LAYERS}, path


def test_the_studies_and_the_gallery_do_not_import_each_other():
    for one, other in (("validation", "figures"), ("figures", "validation")):
        assert not [name for name in _imports(ROOT / one) if name.split(".")[0] == other]


def test_no_class_or_alias_names_two_things():
    names = Counter()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            aliases = [target.id for target in getattr(node, "targets", []) if isinstance(target, ast.Name)]
            own = [node.name] if isinstance(node, ast.ClassDef) else aliases
            names.update(name.lstrip("_") for name in own if re.fullmatch("_?[A-Z][a-z][A-Za-z]*", name))
    assert [name for name, count in names.items() if count > 1] == []
