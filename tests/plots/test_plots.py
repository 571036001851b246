import io

import pytest
from matplotlib.figure import Figure
from PIL import Image
from problems import KINDS, line

import fpsolver as fp
from fpsolver import plots


@pytest.mark.parametrize("kind", ["absorbing", "three states"])
def test_every_picture_has_labelled_axes(kind):
    result = fp.solve(KINDS[kind](), iterations=1, rtol=1e-2)
    for name in ("overview", "marginals", "joint", "cost-to-go", "controls", "history"):
        figure = result.plot(name)
        panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        assert isinstance(figure, Figure) and panels
        assert all(axes.get_xlabel() and axes.get_ylabel() and axes.get_title() for axes in panels)


def test_a_users_text_is_drawn_and_shown_as_it_is():
    title = r"costs $5 or $\oops{ <b>" + "\x1b[2J"
    problem = fp.Problem(
        title=title,
        horizon=1,
        states={"x": {"drift": "_u", "noise": 1, "initial": 0}},
        controls={"names": ["_u"], "intervals": 2},
    )
    result = fp.evaluate(problem)
    figure = result.plot()
    figure.savefig(io.BytesIO(), format="png")
    assert figure.get_suptitle().startswith(title[:-4])
    assert [text.get_text() for text in result.plot("controls").axes[0].get_legend().get_texts()] == ["_u"]
    assert "&lt;b&gt;" in result._repr_html_() and "\x1b" not in repr(result)


def test_a_stationary_law_has_a_picture_but_no_animation(tmp_path):
    result = fp.evaluate(line({"m": "x^2"}, drift="-x", noise=1, initial=0), stationary=True)
    assert [path.name for path in plots.save_all(result, tmp_path, animated=True)] == [
        f"{name}.png" for name in ("overview", "marginals", "joint")
    ]
    with pytest.raises(fp.InputError, match="nothing to show"):
        result.plot("history")


def test_the_animation_moves(solved, tmp_path):
    solved.animate().save(tmp_path / "a.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "a.gif") as picture:
        assert picture.n_frames > 20
