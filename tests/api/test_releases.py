"""What each release has recorded of itself, by tests/released.py, still works."""

import json
import shutil

import pytest
from problems import steered
from released import RELEASES, interface

import fpsolver as fp

VERSIONS = sorted(path.name for path in RELEASES.iterdir())


def test_every_name_argument_flag_and_report_key_is_still_there():
    today = interface()
    for version in VERSIONS:
        assert set(json.loads((RELEASES / version / "interface.json").read_text())) - today == set(), version


def test_this_release_is_recorded():
    assert fp.__version__ in VERSIONS


@pytest.mark.parametrize("version", VERSIONS)
def test_a_saved_search_opens_and_resumes_to_the_optimum(version, tmp_path, solved):
    run = fp.load_run(shutil.copytree(RELEASES / version / "run", tmp_path / "run"))
    assert run.version == version and run.status == "iteration_limit"
    again = fp.evaluate(run.problem, run.control).cost
    assert abs(again.total - run.cost.total) <= again.error + run.cost.error
    resumed = fp.solve(steered(), out=tmp_path / "run", resume=True)
    assert resumed.status == "converged" and resumed.history[: len(run.history)] == run.history
    assert resumed.cost.total == pytest.approx(solved.cost.total, rel=2e-4)
