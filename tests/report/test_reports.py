"""Tables, plots and pages; users' text stays text in them."""

import io

import pytest
from matplotlib import pyplot

import panelwise as pw

HOSTILE = ["<b>x</b>", "a_b%", "$\\frac{$", "\x1b[31mred"]


@pytest.fixture
def hostile(data):
    renamed = data.rename(columns=dict(zip(["x", "z", "w", "firm"], HOSTILE, strict=True)))
    yield pw.feols("y ~ `{}` + `{}` + `{}` | `{}`".format(*HOSTILE), renamed, cluster=HOSTILE[3])
    pyplot.close("all")


def test_names_stay_text(hostile, tmp_path):
    table, audit = pw.etable([hostile]), hostile.audit(HOSTILE[0], reps=50)
    audit.to_html(tmp_path / "audit.html")
    for page in (
        hostile._repr_html_(),
        table.to_html(),
        table.to_markdown(),
        (tmp_path / "audit.html").read_text("utf-8"),
    ):
        assert "<b>" not in page
        assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert all(
        part in table.to_latex() for part in (r"a\_b\%", r"\textless{}b\textgreater{}", r"\$\textbackslash{}frac\{\$")
    )
    assert not any("\x1b" in str(shown) for shown in (hostile, table, audit, hostile.diagnose("a_b%")))


def test_plots_draw_whatever_the_names(hostile):
    for figure, panels in ((pw.coefplot({"$\\oops{$": hostile}), 1), (hostile.audit(HOSTILE[2], reps=50).plot(), 4)):
        figure.savefig(io.BytesIO())
        assert len(figure.axes) == panels


def test_the_page_needs_no_other_file(data):
    page = pw.feols("y ~ x | worker", data).audit("x", reps=50).to_html()
    assert (page.count('src="data:'), page.count("src="), "http" in page, "<script" in page) == (2, 2, False, False)
