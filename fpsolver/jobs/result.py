"""What `evaluate`, `solve`, `crosscheck` and `simulate` return."""

import copy
import html
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolver.arrays import Array
from fpsolver.control.history import SearchState
from fpsolver.core.policy import Policy
from fpsolver.errors import InputError, OverBudget, UnresolvedWarning
from fpsolver.files import archives, runs
from fpsolver.files.controls import control_text
from fpsolver.files.folders import Place
from fpsolver.files.problems import problem_files
from fpsolver.jobs.drawing import Overview
from fpsolver.pde.fields import Fields, free_name, import_xarray
from fpsolver.problem.problem import Problem, system_of, with_chosen
from fpsolver.reports.curves import curves, curves_text
from fpsolver.reports.notes import notes
from fpsolver.reports.points import points_text
from fpsolver.reports.records import Keys, Record, Report, as_record
from fpsolver.reports.summary import summary
from fpsolver.runtime.threads import computing
from fpsolver.settings import GRID_STATES, Settings
from fpsolver.status import Status

if TYPE_CHECKING:
    # Grids load SciPy and findiff, which the process that only draws a result should not wait for.
    from fpsolver.pde.bellman.finding import ChainLaw
    from fpsolver.pde.space.grid import GridLaw

# Densities of a control that has no grid yet get a box for this tolerance, and this share of the budget.
_PICTURE_RTOL, _PICTURE_SHARE = 1e-2, 0.1


@dataclass(eq=False, repr=False)
class Result(Keys):
    """Every key of `report` is also an attribute: `status`, `cost.total`, `observed["mean"].value`, ...

    After `solve` with feedback, `control` and `policy` are the same `Policy`.
    `problem` is None only in a loaded run whose problem held Python callables.
    """

    report: Record
    control: Any
    problem: Problem | None
    _search: SearchState | None = field(default=None, kw_only=True)
    _law: "GridLaw | ChainLaw | None" = field(default=None, kw_only=True)
    _deadline: float = field(default=math.inf, kw_only=True)

    @classmethod
    def of(
        cls,
        report: Report,
        problem: Problem,
        control: Array | Policy,
        *,
        search: SearchState | None = None,
        law: "GridLaw | ChainLaw | None" = None,
    ) -> "Result":
        named = control if isinstance(control, Policy) else problem.controls.named(control, problem.horizon)
        remarks = [*notes(system_of(problem), isinstance(control, Policy)), *report.get("notes", ())]
        report = report | {"notes": list(dict.fromkeys(remarks))}
        return cls(as_record(report), named, problem, _search=search, _law=law)

    def announced(self) -> "Result":
        """Return the result itself, after a warning if it is unresolved."""
        if self.status == Status.UNRESOLVED:
            warnings.warn(self.message, UnresolvedWarning, stacklevel=3)
        return self

    @property
    def policy(self) -> Policy | None:
        return self.control if isinstance(self.control, Policy) else None

    @property
    def _steering(self) -> Array | Policy:
        return self.policy or self.control.values

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.report]

    @cached_property
    def fields(self) -> Fields | None:
        """The densities and the cost-to-go under the control; None if no grid fits the budget."""
        return self._computed_fields(self._steering, self._law, whole=True)

    @cached_property
    def start_fields(self) -> Fields | None:
        """The densities under the control that a search started from."""
        if self._search is None or self.problem is None:
            return None
        first = self._search.iterates[0]
        before = replace(self, problem=with_chosen(self.problem, first.chosen))
        return before._computed_fields(first.control, None, whole=False)

    def _computed_fields(
        self,
        control: Array | Policy,
        law: "GridLaw | ChainLaw | None",
        whole: bool,
        early: Callable[[Fields], None] | None = None,
    ) -> Fields | None:
        from fpsolver.jobs import measuring  # a saved run is drawn without loading the kernels
        from fpsolver.pde.refinement.densities import resolved_fields
        from fpsolver.pde.space.grid import GridLaw

        if self.problem is None or (len(self.problem.states) > GRID_STATES and not law):
            return None
        kept = ("grid", "scheme", "stationary", "max_work", "max_memory", "max_seconds")
        given = Settings(
            _PICTURE_RTOL, **{name: value for name, value in self.settings.items() if name in kept}
        )
        budget = given.budget()
        budget.deadline = min(budget.deadline, self._deadline)
        with computing():
            try:
                budget.require(0)
                budget.work *= 1 if law else _PICTURE_SHARE
                if measuring.needs_chain(self.problem, control, given):
                    from fpsolver.jobs import questions

                    assert not isinstance(law, GridLaw)
                    return questions.fields_under(self.problem, control, law, given, budget)
                assert law is None or isinstance(law, GridLaw)
                analysis = measuring.analysis_for(system_of(self.problem), np.asarray(control), given)
                start = law or min(analysis.geometries(), key=lambda each: each.resolving_work).grid()
                return resolved_fields(analysis, start, budget, whole=whole, early=early)
            except OverBudget:
                return None

    def to_xarray(self) -> Any:
        """Return the fields and the curves as a labelled Dataset."""
        named = curves(self.report)
        if self.fields is None and not named:
            raise InputError(
                "there are no fields, for no grid fitted the budget; raise max_work or max_memory"
            )
        data = self.fields.to_xarray() if self.fields else import_xarray().Dataset()
        time = free_name("time", data.variables)
        for name, curve in named.items():
            data = data.assign_coords({time: curve.times})
            data[free := free_name(name, data.variables)] = time, curve.values
            data[free_name(f"{free}_error", data.variables)] = time, curve.errors
        return data

    def plot(self, kind: str = "overview") -> Any:
        """Return a Matplotlib figure: overview, marginals, joint, cost-to-go, controls, history, curves
        or policy."""
        from fpsolver import plots  # Matplotlib is slow to import

        return plots.figure(self, kind)

    def animate(self) -> Any:
        """Return a Matplotlib animation of the density; `.save("density.gif")` writes it."""
        from fpsolver import plots

        return plots.animation(self)

    def save(self, folder: Place, *, overwrite: bool = False, fields: bool = True) -> Path:
        """Write a run folder. Without `fields` it has no densities and no picture, and is quick to write."""
        path = Path(os.path.expanduser(folder))
        if self.problem is None:
            raise InputError("a loaded run without its problem cannot be saved again; copy its folder")
        with runs.claimed(path, overwrite):
            write_run(self, path, fields)
        return path

    def __repr__(self) -> str:
        return summary(self.report)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(summary(self.report))}</pre>"


def write_run(result: Result, folder: Path, fields: bool, deadline: float = math.inf) -> None:
    """Save into a claimed folder. Densities that are not there by the `deadline` are left out."""
    assert result.problem is not None
    files = {name: text.encode() for name, text in problem_files(result.problem).items()}
    if result.policy:
        files[runs.POLICY] = archives.pack_policy(result.policy)
    else:
        files[runs.CONTROL] = control_text(result.control).encode()
    if named := curves(result.report):
        files[runs.CURVES] = curves_text(named).encode()
    if at := result.report.get("at"):
        files[runs.POINTS] = points_text(at).encode()
    if result._search:
        files[runs.SEARCH] = archives.pack_search(result._search)
    if fields:
        files |= _densities(result, deadline)
    runs.write(folder, result.report, files)


def _densities(result: Result, deadline: float) -> dict[str, bytes]:
    """Return their files and their picture. What the deadline cuts off can still be asked of the result."""
    hurried = copy.copy(result)
    hurried._deadline = deadline
    overview = Overview(hurried)
    before = hurried.start_fields
    if overview.aside and "fields" not in vars(hurried):
        hurried.fields = hurried._computed_fields(hurried._steering, hurried._law, True, overview.begin)
    overview.begin(after := hurried.fields)
    files = {}
    if before:
        result.start_fields = before
        files[runs.START_FIELDS] = archives.pack_fields(before)
    if after:
        result.fields = after
        files[runs.FIELDS] = archives.pack_fields(after)
        quality = {
            "resolved": after.resolved,
            "error": after.error,
            "negative_mass": after.negative_mass.max(),
        }
        result.report["densities"] = as_record(quality)
    # The picture comes last, so that a helper draws it while the rest is packed.
    return files | {runs.OVERVIEW: overview.png()}


def load_run(folder: Place) -> Result:
    """Return the result that a run folder holds."""
    saved = runs.read(Path(os.path.expanduser(folder)))
    result = Result(as_record(saved.report), saved.control, saved.problem, _search=saved.search)
    if saved.fields:
        result.fields = saved.fields
    if saved.start_fields:
        result.start_fields = saved.start_fields
    return result
