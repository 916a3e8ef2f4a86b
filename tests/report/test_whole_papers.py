"""The tables and figures of a whole paper: rows of one's own, panels, marked LaTeX, large tables and event studies."""

import io
import re

import docx
import numpy as np
import pandas as pd
import pytest
from panels import policy

import panelwise as pw
from panelwise.cli import main

pytestmark = pytest.mark.usefixtures("unicode_locale")


@pytest.fixture(scope="module")
def data():
    frame = policy(60, 30, 10)
    x, z = np.random.default_rng(3).standard_normal((2, len(frame)))
    since = (frame.year - 3 - frame.state % 3).where(frame.state < 30, -1000)
    return frame.assign(x=x, z=z, w=np.exp(z), since=since, y=frame.y + x, ever=1 * (frame.state < 30), law=since >= 0)


def lines(table):
    return [" ".join(line.split()) for line in table.to_text().splitlines()]


def test_rows_of_ones_own(data):
    fits = pw.feols("y ~ csw(x, z) | state", data, cluster="state")
    test, delta = fits[1].test("x = 1"), fits[1].delta("x + z")
    own = {
        "Controls": [False, True],
        "Control mean": [0.5, 12.25],
        "x = 1, p": [None, test],
        "Sum": [(1.5, 0.25), delta],
    }
    found = lines(pw.etable(fits, rows=own, groups={"Both": 2}, digits=2))
    assert found[0] == "Both" and found.index("Controls No Yes") == found.index("State FE Yes Yes") + 1
    expected = ["Control mean 0.50 12.25", f"x = 1, p {test.pvalue:.3f}", f"Sum 1.50 {delta.estimate:.2f}***"]
    assert found[found.index(expected[0]) :][:4] == [*expected, f"(0.25) ({delta.se:.2f})"]
    with pytest.raises(pw.PanelwiseError, match="3 entries"):
        pw.etable(fits, rows={"Controls": [1, 2, 3]})


def test_a_caution_stays_with_an_entry_of_ones_own():
    fit = pw.feols("y ~ d | state + year", policy(12, 1), cluster="state")
    for table in (pw.etable(fit, keep=[], rows={"Twice": fit.delta("2 * d")}), pw.etable(fit.delta("2 * d"))):
        assert "†" in table.to_text() and "Not identified without state = 0" in table.notes[-1]


def test_panels_and_columns_that_are_no_fits(data):
    fit = pw.feols("y ~ x | state", data, cluster=["state", "year"], weights="w")
    bootstrap, given = (
        fit.bootstrap(reps=99, seed=0, cluster="state"),
        pd.DataFrame({"coef": [2.0], "se": [0.5]}, ["x"]),
    )
    other = pw.feols("z ~ x | year", data, subset="state < 40")
    found = lines(pw.etable({"Panel A: all": [fit, bootstrap], "Panel B": [other, given]}, labels={"state": "State"}))
    assert found.index("Panel A: all") < found.index("Weighted by w Yes") < found.index("Panel B")
    assert {"Clusters: State 60", "Clusters: year 10", "Sample state < 40"} <= set(found)
    assert any(line.endswith(" 2.00") or line.endswith(" 2.0000") for line in found)
    assert "clustered by State and year in Panel A (1)" in " ".join(found)


def test_labels_reach_lags_and_notes_and_may_be_latex(data):
    fit = pw.feols(
        "y ~ d + l(x, 1) + log(w):d(x)",
        data.assign(d=data.d * (data.state < 3)),
        panel=("state", "year"),
        cluster="state",
    )
    labels = {"x": "Price", "w": "Size", "d": "Law " + pw.latex("$D_{it}$", "D")}
    table = pw.etable(
        fit, labels=labels, legend="See " + pw.latex(r"\cite{a}") + " for 5%.", caption="A", notes_in_caption=True
    )
    assert all(words in " ".join(lines(table)) for words in ("Price (t − 1)", "log(Size) × Δ Price", "(for Law D)"))
    assert (
        r"\caption{A. See \cite{a} for 5\%. Few effective" in table.to_latex() and "Law $D_{it}$ &" in table.to_latex()
    )
    assert table.notes == []


def test_one_regressor_has_one_row_and_levels_keep_their_order(data):
    formulas = "y ~ f(x, 1) + I(z^2) + i(year, ever, ref=3)", "y ~ l(x, -1) + I(z ** 2) + i(year, ever, ref=0) + w"
    fits = [pw.feols(formula, data, panel=("state", "year")) for formula in formulas]
    with pytest.warns(pw.PanelwiseWarning, match="drop='wage' matches no term"):
        text = pw.etable(fits, "markdown", stats=[], drop=["wage", "Intercept"])
    assert re.findall(r"^\| (\S.*?) \|", text, re.M)[1:] == [
        "f(x, 1)",
        "z²",
        *(f"year = {t} × ever" for t in range(9)),  # The lead loses the last year.
        "w",
    ]


def test_a_staggered_fit_shares_the_row_of_its_label(data):
    fits = [
        pw.feols("y ~ law | state + year", data),
        pw.staggered("y ~ 1", data, treated="law", panel=("state", "year")),
    ]
    (row,) = [
        line for line in lines(pw.etable(fits, labels={"law": "Law", "overall": "Law"})) if line.startswith("Law")
    ]
    assert len(row.split()) == 3


@pytest.mark.parametrize(("models", "terms"), [(1, 60), (8, 3), (14, 30)])
def test_no_figure_of_a_large_table_is_lost(data, models, terms, tmp_path):
    fit = pw.feols(f"I(y / 50) ~ i(state % {terms}, x)", data)
    table = pw.etable([fit] * models, caption="Long")
    parts = table.to_latex().split(r"\end{table}")[:-1]
    assert all(part.count(r"\\") <= 38 for part in parts) and "scriptsize" not in table.to_latex()
    assert table.to_latex().count(r"\llap{(}") == models * (terms + 1)
    table.save(tmp_path / "table.docx")
    document = docx.Document(io.BytesIO((tmp_path / "table.docx").read_bytes()))
    page = document.sections[0]
    assert sum(len(one.columns) - 1 for one in document.tables) == models
    assert all(sum(c.width for c in one.columns) <= page.page_width - 2 * page.left_margin for one in document.tables)


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_event_studies_share_a_window_and_a_line(data):
    two_way = pw.feols("y ~ i(since, ref=[-1, -1000]) | state + year", data, cluster="state")
    did = pw.staggered("y ~ 1", data, treated="law", panel=("state", "year")).by("event")
    with pytest.warns(pw.PanelwiseWarning, match="plain has no levels"):
        fits = {"two-way": two_way, "imputation": did, "plain": pw.feols("y ~ x", data)}
        figure = pw.iplot(fits, window=(-2, 1), simultaneous=True, notes=False)
    assert ticks(figure) == ["−2", "−1", "0", "1"] and not figure.axes[0].texts
    assert [-0.5, -0.5] in [list(line.get_xdata()) for line in figure.axes[0].lines]
    assert "against all earlier periods" in " ".join(figure.notes)
    assert "−1000" not in ticks(pw.iplot(two_way))


def test_a_period_without_controls_is_not_drawn_as_zero(data):
    with pytest.warns(pw.PanelwiseWarning):
        fit = pw.feols("y ~ i(year, ever, ref=3) | state + year", data.query("year != 6 or ever == 1"))
    figure = pw.iplot(fit, treatment=4)
    drawn = [x for line in figure.axes[0].lines if line.get_marker() != "None" for x in line.get_xdata()]
    assert sorted(drawn) == [0, 1, 2, 3, 4, 5, 7, 8, 9] and "Not identified, and not drawn: year = 6." in figure.notes


def test_on_the_command_line(data, tmp_path, capsys):
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    own = ["--row", "Controls=no,yes", "--group", "All=2", "--labels", "x=$x_i$", "--latex", "--format", "latex"]
    with pytest.raises(SystemExit):
        main(["table", str(file), "y ~ csw(x, z)", *own])
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("{}Controls & No & Yes", r"\multicolumn{2}{c}{All}", "{}$x_i$ &"))
