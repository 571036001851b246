"""Problem files and tables, as people save them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import STEERED, steered

import fpsolver as fp
from fpsolver.files.problems import parse_toml, problem_files
from fpsolver.text.columns import parse_columns

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def _control(tmp_path, text, encoding="utf-8"):
    (tmp_path / "u.csv").write_bytes(text.encode(encoding))
    return np.asarray(fp.load_control(tmp_path / "u.csv", steered()))


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_ends(tmp_path, encoding):
    text = STEERED.replace("Steered", "Réglé").replace("\n", "\r\n")
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    assert fp.load(tmp_path / "p.toml").definition == steered().definition | {"title": "Réglé"}
    assert _control(tmp_path, "Réglage\r\nt,u,w\r\n0,1.5,-2\r\n", encoding).tolist() == [[1.5, -2]] * 8


def test_another_code_page_changes_only_the_title_and_says_so(tmp_path):
    (tmp_path / "p.toml").write_bytes(STEERED.replace("Steered", "表ゲ").encode("cp932"))
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        assert fp.load(tmp_path / "p.toml").drift == steered().drift


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("-0.5", "−0.5"),
        ("-0.5", "-0,5"),
        ('"u + w*x"', "“u + w*x”"),
        (" = ", "\u00a0=\u00a0"),
        ("shift", "σ"),
    ],
)
def test_typed_problem_files(tmp_path, old, new):
    (tmp_path / "p.toml").write_text(STEERED.replace(old, new), encoding="utf-8")
    loaded, clean = fp.load(tmp_path / "p.toml"), steered()
    assert (loaded.drift, loaded.terminal, loaded.noise) == (clean.drift, clean.terminal, clean.noise)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha = 1.0", "alpha = 1,000", "line 5.*thousands"),
        ('"u + w*x"', "u + w*x", "in quotes"),
        ("noise = 0.5", "noise = 0.5\nnoise = 1", "twice"),
        ("[cost]", "[costs]", "did you mean 'cost'"),
        ("0.5\ninitial", "[" * 5000 + "\ninitial", "nested"),
    ],
)
def test_a_bad_problem_file_is_named_with_the_cause(tmp_path, old, new, words):
    (tmp_path / "p.toml").write_text(STEERED.replace(old, new))
    with pytest.raises(fp.InputError, match=f"p.toml: .*{words}"):
        fp.load(tmp_path / "p.toml")


@given(st.integers(0, len(STEERED)), st.integers(0, 6), st.text(max_size=5) | st.sampled_from('[]"=,.\n{}'))
def test_a_damaged_problem_file_loads_or_is_refused(place, cut, inserted):
    with contextlib.suppress(fp.InputError):
        problem = fp.Problem(**parse_toml(STEERED[:place] + inserted + STEERED[place + cut :]))
        assert fp.Problem(**parse_toml(problem_files(problem)["problem.toml"])).drift == problem.drift


@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ".")]),
    st.permutations(range(3)),
    st.sampled_from(["", "Run 4\n", "\n\n", "Values of u\n\n"]),
    st.sampled_from([str, str.upper, '"{}"'.format, " {} ".format]),
    st.sampled_from("-−"),
)
def test_a_table_reads_the_same_however_it_was_saved(rows, marks, order, title, dressed, minus):
    separator, decimal = marks
    lines = [[dressed("tuw"[i]) for i in order]]
    lines += [[repr(row[i]).replace(".", decimal).replace("-", minus) for i in order] for row in rows]
    text = title + "\n\n".join(separator.join(cells) for cells in lines) + f"\n{separator * 2}\n"
    assert np.array_equal(parse_columns(text, "tuw").values, rows)


@given(st.text(st.sampled_from('tu01.,;-e"\t\n #'), max_size=30))
def test_any_table_gives_finite_numbers_or_a_refusal(text):
    with contextlib.suppress(fp.InputError):
        assert np.isfinite(parse_columns("t,u\n" + text, "tu").values).all()


@pytest.mark.parametrize("first", [3, 30])
@pytest.mark.parametrize(
    ("header", "row"), [("x", "{}"), ("x\n# in mm", "{}"), ("# x y", "{} 0"), ("id;X", "a;{},0")]
)
def test_files_that_were_joined_are_read_whole(header, row, first):
    files = ["\n".join([header, *map(row.format, part)]) for part in (range(first), range(first, first + 2))]
    assert parse_columns("\n\ufeff".join(files), "x").values[:, 0].tolist() == list(range(first + 2))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("10\n20\nx\n1", "line 1 is a row of numbers above the header in line 3"),
        ("10,a\nx,label\n1,b", "line 1 is a row of numbers"),
        ("x,y\n1,2\ny,x\n3,4", "line 3 is a second header"),
        ("# x y\n1 2\n# y x\n3 4", "line 3 is a second header"),
        ("x\n1\nx,y\n3,4", "line 3"),
        ("x\n1\nSecond day\nx\n2", "line 3"),
    ],
)
def test_rows_of_numbers_are_never_a_title(text, words):
    with pytest.raises(fp.InputError, match=words):
        parse_columns(text, "x")


def test_other_time_points_are_used_as_their_step_function(tmp_path):
    assert _control(tmp_path, "t,u,w\n0,1,0\n0.25,2,0\n0.375,3,0")[:, 0].tolist() == [1, 1, 2, 3, 3, 3, 3, 3]
    thirds = _control(tmp_path, "t,u,w\n0,3,0\n0.3333,0,0\n0.6667,-1.5,0")
    assert fp.evaluate(steered(), thirds).observed.mean.value == pytest.approx(1.5, abs=1e-5)
    with pytest.raises(fp.InputError, match="changes inside"):
        fp.solve(steered(), thirds)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u\n0,1", "no column 'w'"),
        ("t,u,w\n0,1,5,2,5", "decimal commas"),
        ("t\tu\tw\n0\t1,250\t2", "thousands"),
        ("u,t,w\n1,0,1\n#DIV/0!,0.5,1", "DIV/0!' is not a finite number"),
        ("t,u,w\n0,nan,1", "not a finite number"),
        ("t,u,w\n0.5,1,1", "begin at 0"),
        ("t,u,w\n0,1,1\n2,1,1", "past the horizon"),
        ("t,u,w\n0,1,1\n0.125,1,1\n0.25,1,1", "missing rows"),
    ],
)
def test_an_ambiguous_or_wrong_control_is_refused(tmp_path, text, words):
    with pytest.raises(fp.InputError, match=f"u.csv: .*{words}"):
        _control(tmp_path, text)
