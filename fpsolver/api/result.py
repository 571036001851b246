"""What `evaluate`, `solve`, `crosscheck` and `simulate` return."""

import html
import io
import json
import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fpsolver.api.inputs import Place
from fpsolver.api.reports import Record, Report, as_record
from fpsolver.api.summary import summary
from fpsolver.arrays import Array
from fpsolver.control.history import SearchState
from fpsolver.errors import InputError, OverBudget, UnresolvedWarning
from fpsolver.fields import Fields
from fpsolver.files import folders, runs
from fpsolver.files.controls import control_text
from fpsolver.files.problems import problem_files
from fpsolver.model.control import Control
from fpsolver.model.problem import Problem
from fpsolver.pde.space.grid import Grid
from fpsolver.settings import EVALUATE, Settings
from fpsolver.threads import computing

# Densities of a control that has no grid yet start from one that gives its cost to this tolerance.
_PICTURE_RTOL = 1e-2


@dataclass(eq=False, repr=False)
class Result:
    """Every key of `report` is also an attribute: `status`, `cost.total`, `observed["mean"].value`, ...

    `problem` is None only in a loaded run whose problem held Python callables.
    """

    report: Record
    control: Control
    problem: Problem | None
    _search: SearchState | None = field(default=None, kw_only=True)
    _grid: Grid | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        report: Report,
        problem: Problem,
        control: Array,
        *,
        search: SearchState | None = None,
        grid: Grid | None = None,
    ) -> "Result":
        named = Control(problem.controls.names, control, problem.horizon)
        return cls(as_record(report), named, problem, _search=search, _grid=grid)

    def announced(self) -> "Result":
        """Itself, after a warning if it is unresolved."""
        if self.status == "unresolved":
            warnings.warn(self.message, UnresolvedWarning, stacklevel=3)
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "report":
            raise AttributeError(name)
        return getattr(self.report, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.report]

    @cached_property
    def fields(self) -> Fields | None:
        """The densities and the cost-to-go under the control; None if no grid fits the budget."""
        return self._computed_fields(self.control.values, self._grid, whole=True)

    @cached_property
    def start_fields(self) -> Fields | None:
        """The densities under the control that a search started from."""
        if self._search is None:
            return None
        return self._computed_fields(self._search.iterates[0].control, None, whole=False)

    def _computed_fields(self, control: Array, grid: Grid | None, whole: bool) -> Fields | None:
        from fpsolver.api import measuring  # a saved run is drawn without loading the kernels
        from fpsolver.pde.accuracy.snapshots import resolved_fields

        if self.problem is None:
            return None
        given = Settings(**{name: value for name, value in self.settings.items() if name in EVALUATE})
        with computing():
            try:
                if grid is None:
                    rough = replace(given, rtol=_PICTURE_RTOL, max_work=given.max_work / 10)
                    search = measuring.refiner(self.problem, control, rough)
                    if (found := search.run(search.box.grid(given.scheme))[0]) is None:
                        return None
                    grid = found.grid
                budget = measuring.budget(given)
                return resolved_fields(
                    self.problem, control, grid, budget, limit=given.stationary, whole=whole
                )
            except OverBudget:
                return None

    def to_xarray(self) -> Any:
        """The fields as a labelled Dataset."""
        if self.fields is None:
            raise InputError(
                "there are no fields, for no grid fitted the budget; raise max_work or max_memory"
            )
        return self.fields.to_xarray()

    def plot(self, kind: str = "overview") -> Any:
        """A Matplotlib figure: "overview", "marginals", "joint", "cost-to-go", "controls" or "history"."""
        from fpsolver import plots  # Matplotlib is slow to import

        return plots.figure(self, kind)

    def animate(self) -> Any:
        """A Matplotlib animation of the density; `.save("density.gif")` writes it."""
        from fpsolver import plots

        return plots.animation(self)

    def save(self, folder: Place, *, overwrite: bool = False, fields: bool = True) -> Path:
        """Write a run folder. Without `fields` it has no densities and no picture, and is quick to write."""
        path = Path(os.path.expanduser(folder))
        if self.problem is None:
            raise InputError("a loaded run without its problem cannot be saved again; copy its folder")
        runs.claim(path, overwrite)
        files = {name: text.encode() for name, text in problem_files(self.problem).items()}
        files[runs.CONTROL] = control_text(self.control).encode()
        if self._search:
            files[runs.SEARCH] = runs.pack_search(self._search)
        if fields:
            kept = {runs.FIELDS: self.fields, runs.START_FIELDS: self.start_fields}
            files |= {name: runs.pack_fields(found) for name, found in kept.items() if found}
            self.plot().savefig(picture := io.BytesIO(), format="png")
            files["overview.png"] = picture.getvalue()
            if self.fields:
                quality = {"resolved": self.fields.resolved, "negative_mass": self.fields.negative_mass.max()}
                self.report["densities"] = as_record(quality)
        files[folders.REPORT] = (json.dumps(self.report | {"files": sorted(files)}, indent=2) + "\n").encode()
        folders.commit(path, files, runs.OWNED)
        return path

    def __repr__(self) -> str:
        return summary(self.report)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(summary(self.report))}</pre>"


def load_run(folder: Place) -> Result:
    """The result that a run folder holds."""
    path = Path(os.path.expanduser(folder))
    report = runs.read_report(path)
    saved = {name: folders.current(path, name) for name in report.pop("files")}
    search = runs.read_search(saved[runs.SEARCH]) if runs.SEARCH in saved else None
    result = Result(
        as_record(report), runs.read_control(path, report), runs.read_problem(path), _search=search
    )
    if runs.FIELDS in saved:
        result.fields = runs.read_fields(saved[runs.FIELDS])
    if runs.START_FIELDS in saved:
        result.start_fields = runs.read_fields(saved[runs.START_FIELDS])
    return result
