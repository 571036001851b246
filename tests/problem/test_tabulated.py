"""Measured functions: their values, their rows, their files, and the errors of what is computed from them."""

import itertools
import pickle

import numpy as np
import pytest
import sympy
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.stats import norm

import fpsolver as fp
from fpsolver.compiled import graph
from fpsolver.compiled.program import Program
from fpsolver.expressions.functions import TIME
from fpsolver.expressions.numeric import rough_points, values
from fpsolver.pde.analyses import analysis
from fpsolver.problem.problem import system_of
from fpsolver.text.columns import parse_columns
from validation.problems import wide

RNG = np.random.default_rng(5)
X = np.sort(np.append([-3.0, 3.0], RNG.uniform(-3, 3, 20)))
Y = RNG.normal(size=len(X))
TRUTHS = {
    "linear": lambda x: np.interp(x, X, Y),
    "cubic": CubicSpline(X, Y),
    "steps": lambda x: Y[np.searchsorted(X, x, "right") - 1],
}
SYMBOL = sympy.Symbol("x")


def drift(text, horizon=1, **table):
    states = {"x": {"drift": text, "noise": 1, "initial": 0}}
    tables = {"f": table if "file" in table else {"x": X, "y": Y} | table}
    return fp.Problem(horizon=horizon, states=states, tables=tables, observe={"mean": "x"})


def compiled(expression, x):
    """Return the value and the slope that the interpreter gives."""
    leaf, out = graph.field("x"), np.empty((2, len(x)))
    value = graph.converter({SYMBOL: leaf})(expression)
    stores = dict(enumerate([value, *graph.pullback([(value, graph.ONE)], [leaf])]))
    Program([], [[leaf]], stores).run(np.empty(0), x[None], out=out)
    return out


@pytest.mark.parametrize("kind", TRUTHS)
def test_a_table_has_the_values_and_slopes_of_its_kind_and_none_beyond_its_rows(kind):
    (expression,), x = drift("f(2*x)", kind=kind).drift, np.linspace(-1.499, 1.499, 701)
    slopes = (TRUTHS[kind](2 * x + 2e-7) - TRUTHS[kind](2 * x - 2e-7)) / 2e-7
    for value, slope in (compiled(expression, x), values([expression, expression.diff(SYMBOL)], [SYMBOL], x)):
        assert value == pytest.approx(TRUTHS[kind](2 * x), abs=1e-12)
        assert slope == pytest.approx(slopes, abs=1e-6)
    beyond = np.array([-1.51, 1.51])
    assert np.isnan([compiled(expression, beyond)[0], values([expression], [SYMBOL], beyond)[0]]).all()


def test_a_periodic_table_closes_between_its_last_row_and_its_first():
    (expression,), x = drift("f(x)", period="2*pi").drift, np.linspace(-20, 20, 301)
    for value in (compiled(expression, x)[0], values([expression], [SYMBOL], x)[0]):
        assert value == pytest.approx(np.interp(x, X, Y, period=2 * np.pi), abs=1e-10)
    assert len(rough_points(expression, SYMBOL, 3.1, 3.1 + 4 * np.pi)) == 2 * len(X)


def test_every_row_is_found_through_any_argument():
    rows = np.linspace(0, 4, 20_001)
    (squared,) = drift("f(t^2)", 2, x=rows, y=np.sin(rows)).drift
    assert rough_points(squared, TIME, 0.0, 2.0) == pytest.approx(np.sqrt(rows[1:-1]), abs=1e-12)
    repeated = system_of(drift("f(mod(t, 4))", 7.9999, x=rows, y=np.sin(rows))).switching_times
    assert np.abs(repeated * 5000 - np.rint(repeated * 5000)).max() < 1e-6
    assert len(np.unique(np.rint(repeated * 5000)).nonzero()[0]) == 39_999


@pytest.mark.parametrize("kind", TRUTHS)
def test_the_response_to_a_record_is_covered_on_grids_and_on_paths(kind):
    problem = drift("-x + 3*f(t - 3)", 6, kind=kind)
    mean = 0.0
    for span in itertools.pairwise(X):

        def slope(t, m, last=span[1]):
            return -m + 3 * TRUTHS[kind](min(t, last - 1e-13))

        mean = solve_ivp(slope, span, [mean], rtol=1e-11, atol=1e-12).y[0, -1]
    for settings in ({"rtol": 1e-6}, {"method": "sampling", "paths": 4096}):
        result = fp.evaluate(problem, **settings)
        assert result.status == "converged"
        assert abs(result.observed.mean.value - mean) <= result.observed.mean.error


def barrier(rows, heights, kind="linear"):
    """Return the mean time from 1 to 0 in a potential, as reported and by quadrature."""
    state = {"drift": "-diff(U(z), z)", "noise": "sqrt(2)", "initial": 1, "range": [0, 2]}
    state["boundary"] = ["absorbing", "reflecting"]
    problem = fp.Problem(
        horizon=1, states={"z": state}, tables={"U": {"x": rows, "y": heights, "kind": kind}}
    )
    z = np.linspace(0, 2, 400_001)
    energy = np.interp(z, rows, heights) if kind == "linear" else CubicSpline(rows, heights)(z)
    behind = cumulative_trapezoid(np.exp(-energy), z, initial=0)
    truth = cumulative_trapezoid(np.exp(energy) * (behind[-1] - behind), z, initial=0)[200_000]
    return fp.evaluate(problem, stationary=True, rtol=1e-3), truth


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_the_time_to_cross_a_tabulated_barrier_is_covered(kind):
    rows = np.linspace(0, 2, 41)
    result, truth = barrier(
        rows, 4 * np.sin(np.pi * rows) + np.random.default_rng(1).normal(0, 0.2, 41), kind
    )
    assert result.status == "converged"
    assert abs(result.lifetime.value - truth) <= result.lifetime.error


def test_ripples_between_the_nodes_are_not_averaged_away(monkeypatch):
    rows = np.linspace(0, 2, 2001)
    ripples = 0.1 * (-1.0) ** np.arange(len(rows))
    result, truth = barrier(rows, ripples)
    assert result.status == "converged"
    assert abs(result.lifetime.value - truth) <= result.lifetime.error

    monkeypatch.setattr(analysis, "hidden_share", lambda *_: 0.0)
    blind, _ = barrier(rows, ripples)
    assert abs(blind.lifetime.value - truth) > blind.lifetime.error


def _double_well(rows, drift="-diff(U(x), x)", **keys):
    """Return a problem whose table ends soon after its law does, and the limit of its mean."""
    x, z = np.linspace(-3, 3, rows), np.linspace(-3, 3, 60_001)
    heights = 2 * (x**2 - 1) ** 2 + 0.3 * x + np.random.default_rng(0).normal(0, 0.1, rows)
    states = {"x": {"drift": drift, "noise": "sqrt(2)", "initial": 1}}
    keys |= {"tables": {"U": {"x": x, "y": heights}}, "cost": {"terminal": "x"}}
    return fp.Problem(horizon=200, states=states, **keys), np.average(
        z, weights=np.exp(-np.interp(z, x, heights))
    )


def test_a_table_that_a_control_shifts_is_averaged_over_each_cell():
    problem, mean = _double_well(31, "-diff(U(x - u), x)", controls={"names": ["u"], "intervals": 1})
    result = fp.evaluate(problem, [0.71], rtol=1e-2)
    assert result.status == "converged" and abs(result.cost.total - mean - 0.71) <= result.cost.error


def test_a_box_may_end_where_its_table_does():
    problem, mean = _double_well(31)
    result = fp.evaluate(problem)
    assert result.status == "converged" and abs(result.cost.total - mean) <= result.cost.error


def test_a_wall_beyond_the_rows_is_left_out_of_the_box():
    known = wide.known_table(9)
    rows = known.compared(fp.evaluate(fp.Problem(**known.definition), **known.keywords).report)
    assert all(abs(value - truth) <= error for truth, value, error in rows)


def test_a_chain_has_a_node_on_each_row_of_a_rough_table():
    rows = np.linspace(0, 2, 1001)
    result, truth = barrier(rows, np.random.default_rng(2).normal(0, 0.1, len(rows)))
    endless = fp.Problem(**result.problem.definition | {"horizon": "inf", "cost": {"running": "E(1)"}})
    total = fp.evaluate(endless, rtol=1e-3).cost
    assert abs(total.total - truth) <= total.error < 2e-3 * truth


def test_a_table_is_never_extended_in_silence():
    with pytest.raises(
        fp.InputError, match=r"states.x.drift.*table f is read at 3.5, but reaches only .* to 3;"
    ):
        drift("f(t)", 3.5)
    with pytest.raises(fp.InputError, match=r"table f is read at .* reaches only from -3 to 3"):
        fp.evaluate(drift("f(x)", 9))
    with pytest.warns(fp.UnresolvedWarning, match="may have left the table f"):
        fp.evaluate(drift("f(x)", 9), method="sampling", paths=1024, steps=64)
    assert (
        fp.evaluate(drift("where(t < 3, f(t), 0) + f(clip(x, -3, 3))", 3.5), rtol=1e-2).status == "converged"
    )


PROFILES = {
    "spaces and a header behind a sign": "# made by a run\n#  z    U   spread\n0 1 nan\n 1  3 nan\n2 2 0.1\n",
    "double tabs and comments": "#z\t\tU\t+/-\n0\t1\t-nan\n1\t3\t-nan\n2\t2\t1\n#Window\n#0\t0\n",
    "double tabs and text": "#z\t\tU\tnote\n0\t1\t5 6\n1\t3\t7\n2\t2\ta b\n",
    "fields and settings": "#! FIELDS z U der_z\n#! SET min_z 0\n#! SET nbins_z 3\n 0 1 2\n 1 3 0\n 2 2 0\n",
    "units": "% title\n% n  z (nm) U [kJ/mol]\n5 0 1\n6 1 3\n7 2 2\n",
    "a row of units": "z,U\n(nm),(kT)\n0,1\n1,3\n2,2\n",
    "falling and in Fortran": "z U\n-----\n2.0D0 2.0D0\n1.0D0 0.3D+01\n0 1 # the wall\n",
    "a long preamble": "# remark on z and U\n" * 300 + "z;U\n0;1,0\n1;3,0\n2;2,0\n",
}


@pytest.mark.parametrize("text", PROFILES.values(), ids=PROFILES)
def test_files_go_in_as_programs_write_them(text, tmp_path):
    (tmp_path / "f.dat").write_text(text)
    table = drift("f(t)", file=tmp_path / "f.dat", x="z", y="U").definition["tables"]["f"]
    assert (table["x"].tolist(), table["y"].tolist()) == ([0, 1, 2], [1, 3, 2])


def test_columns_are_known_by_names_with_spaces_or_by_number():
    for header in ("# frame no time in s free energy", "frame no  time in s   free energy"):
        columns = ["frame no", "time in s", "free energy"][: 3 if "#" in header else 2]
        assert parse_columns(f"{header}\n1 2 3\n", columns).values.tolist() == [[1, 2, 3][: len(columns)]]
    text = '# made by a run\n@ title "profile"\n@TYPE xy\n0.5\t1e1 nan\n0.6 2 nan\n&\n'
    assert parse_columns(text, [1, 2]).values.tolist() == [[0.5, 10], [0.6, 2]]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("z U\n0 1\n1 2\n1 3\n2 0\n", "line 4 repeats the abscissa 1 of line 3"),
        ("z U\n0 1\n2 2\n1 3\n", "turn back in line 4"),
        ("z U\n0 1\n1 nan\n2 0\n", "line 3: 'nan' is not a finite number"),
        ("z,U,n\n0,1,1\n1,,1\n2,0,1\n", "line 3: '' is not a finite number"),
        ("z U n\n0 1 1\n1 1\n2 0 1\n", "line 3 has 2 cells but the header has 3"),
        ("# title\nz V\n0 1\n1 2\n", "no column 'U' in line 2"),
        ("z U\n0 1\n", "two rows or more"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, complaint, tmp_path):
    (tmp_path / "f.dat").write_text(text)
    with pytest.raises(fp.InputError, match=f"tables.f.file.*{complaint}"):
        drift("f(t)", file=tmp_path / "f.dat", x="z", y="U")


@pytest.mark.parametrize(
    ("text", "table", "complaint"),
    [
        ("diff(f(x), x)", {"kind": "steps"}, "a jump has no finite slope"),
        ("diff(diff(f(x), x), x)", {}, "a jump has no finite slope"),
        ("diff(diff(f(x), x), x)", {"x": [-9, 0, 9], "y": [9, 0, 9]}, "a jump has no finite slope"),
        ("diff(x > 0, x)", {}, "a jump has no finite slope"),
        ("diff(x^2, 2)", {}, "a state, a control or t"),
        ("f", {}, "is a table; call it"),
        ("f(4)", {}, "is read at 4"),
        ("f(x)", {"kind": "quintic"}, "tables.f.kind"),
        ("f(x)", {"period": 5}, "more than one period"),
        ("f(x)", {"y": [1, 2]}, "give as many of each"),
    ],
)
def test_what_has_no_meaning_is_refused(text, table, complaint):
    with pytest.raises(fp.InputError, match=complaint):
        drift(text, **table)


def test_the_new_words_take_no_name_away():
    state = {"drift": "-diff(diff*x^2, x) + dot + peak(t)", "initial": 0}
    tables = {"peak": {"x": [0, 1], "y": [0, 4]}}
    problem = fp.Problem(horizon=1, parameters={"diff": 3, "dot": 1}, states={"x": state}, tables=tables)
    assert values(problem.drift, problem.variables, 0.5, 2.0).tolist() == [-9]


def test_a_saved_run_and_a_worker_have_the_rows_without_the_file(tmp_path):
    (tmp_path / "f.dat").write_text(PROFILES["units"])
    problem = drift("f(t)", 2, file=tmp_path / "f.dat", x="z", y="U", kind="cubic")
    (tmp_path / "f.dat").unlink()
    fp.evaluate(problem).save(tmp_path / "run", fields=False)
    moved = (tmp_path / "run").rename(tmp_path / "elsewhere")
    for copy in (fp.load_run(moved).problem, fp.load(moved), pickle.loads(pickle.dumps(problem))):
        assert fp.evaluate(copy).observed.mean.value == pytest.approx(5, abs=1e-4)  # by Simpson's rule


# Each has the area 1, within 0.001 of x = 3.001.
SPIKE_ROWS = {"f": {"x": [-20, 3, 3.001, 3.002, 20], "y": [0, 0, 1000, 0, 0]}}
SPIKES = [
    "f(clip(x, -20, 20))",
    "1000*(abs(x - 3.001) < 0.0005)",
    "10000/sqrt(pi)*exp(-(10000*(x - 3.001))^2)",
]


@pytest.mark.parametrize("spike", SPIKES)
def test_paths_that_miss_a_spike_neither_overrule_the_grid_nor_claim_to_be_exact(spike):
    states = {"x": {"noise": 1, "initial": -1}}
    problem = fp.Problem(horizon=1, states=states, tables=SPIKE_ROWS, cost={"running": spike})
    local_time = 2 * norm.pdf(4.001) - 2 * 4.001 * norm.sf(4.001)
    on_grid = fp.evaluate(problem, atol=1e-10).cost
    assert abs(on_grid.total - local_time) <= on_grid.error <= 1e-4 * local_time
    on_paths = fp.evaluate(problem, method="sampling", paths=1000).cost
    assert abs(on_paths.total - local_time) <= on_paths.error


@pytest.mark.parametrize("spike", SPIKES)
def test_a_spike_far_from_the_bulk_of_an_initial_density_keeps_its_mass(spike):
    density = f"max(0, 1 - abs(x)) + {spike}"
    problem = fp.Problem(
        horizon=1, states={"x": {"noise": 1}}, tables=SPIKE_ROWS, initial_density=density, observe={"m": "x"}
    )
    mean = fp.evaluate(problem).observed.m
    assert abs(mean.value - 3.001 / 2) <= mean.error <= 2e-4
