import html
import re
import shutil
import subprocess

import docx
import pytest
from maketables import ETable
from panels import policy

import panelwise as pw

pytestmark = pytest.mark.usefixtures("unicode_locale")


def rows_of(table):
    """By label: the cells of its row, and of those under it."""
    found, label = {}, None
    for line in table.to_markdown().splitlines()[2:]:
        if line.startswith("|"):
            first, *cells = (cell.strip().replace("\\", "") for cell in line[1:-1].split("|"))
            found.setdefault(label := first or label, []).append(cells)
    return found


@pytest.fixture
def fits(data):
    formulas = [
        "y ~ x",
        "y ~ x*z | firm^year",
        "y ~ z:x + i(year, ref=2001) | firm[w]",
        "y ~ tiny + kind | year^firm",
        "w ~ 1 | firm | x ~ z",
    ]
    return [pw.feols(formula, data.assign(tiny=data.z * 1e3), cluster="region") for formula in formulas]


def test_each_row_has_its_own_digits(fits):
    rows = rows_of(pw.etable(fits[:4], stars=None))
    assert rows["x"][0][0] == f"{fits[0].coef()['x']:.2f}"
    assert rows["tiny"][0][3] == f"{fits[3].coef()['tiny']:.3g}".replace("-", "−")
    assert rows_of(pw.etable(fits, digits=1))["x"][1][0] == f"({fits[0].se()['x']:.1f})"


def test_decimal_points_line_up_within_a_page(fits):
    lines = str(pw.etable(fits, labels={"x": "A label that runs on and on, as labels in papers often do"})).splitlines()
    body = lines[4 : next(at for at, line in enumerate(lines) if " FE " in line) - 1]
    assert len({found.start() for line in body for found in re.finditer(r"\.", line)}) == 5
    assert max(map(len, lines)) <= 100 and lines[0].split() == ["y", "w"]


def test_one_row_for_one_thing(fits):
    rows = rows_of(pw.etable(fits))
    assert [bool(cell) for cell in rows["x × z"][0]] == [False, True, True, False, False]
    assert rows["firm × year FE"] == [["no", "yes", "no", "yes", "no"]]
    assert {"year = 2000", "kind = b", "Slope: w by firm"} <= set(rows)
    assert rows["First-stage F"][0][4] == f"{fits[4].instruments().first_stage_f['x']:.1f}"


def test_choices(fits):
    table = pw.etable(
        fits, keep=["^year", "kind"], drop="2003", order="kind", brackets="t", stats=["rmse"], notes="Ours."
    )
    rows = rows_of(table)
    assert list(rows)[:4] == ["kind = b", "kind = c", "year = 2000", "year = 2002"] and list(rows)[-1] == "RMSE"
    assert rows["kind = b"][1][3] == f"({fits[3].tstat()['kind[T.b]']:.2f})".replace("-", "−")
    assert str(table).endswith("Ours.") and "*" not in str(pw.etable(fits, stars=None))
    assert list(rows_of(pw.etable(fits[::2], terms=["x"])))[:2] == ["x", "firm FE"]


def test_other_pvalues_decide_the_stars(fits, data):
    fit = pw.feols("y ~ x", data.assign(y=data.y - data.x - 0.3 * data.x * (data.region < 6)), cluster="region")
    wild, worst, audit = fit.wild_bootstrap("x", weights="webb", seed=1), fit.worst_case("x"), fit.audit("x", reps=50)
    pvalues = [fit.pvalue()["x"], wild.pvalue, worst.pvalue, audit.table.pvalue[audit.recommended]]
    stars = (0.05, (pvalues[0] * pvalues[2]) ** 0.5)
    estimates, _, printed = rows_of(pw.etable([fit] * 4, pvalues=[None, wild, [worst], audit], stars=stars))["x"]
    assert [cell.count("*") for cell in estimates] == [sum(p < level for level in stars) for p in pvalues]
    assert printed[2] == f"[{worst.pvalue:.3f}]" and not printed[0]
    for wrong, message in ([fits[1].worst_case("x")], "another model"), ([fit.worst_case("x", null=1)], "zero"):
        with pytest.raises(pw.PanelwiseError, match=message):
            pw.etable([fit], pvalues=wrong)


@pytest.mark.parametrize("kind", ["text", "markdown", "latex", "html"])
def test_a_pvalue_that_cannot_be_trusted_gets_no_stars(kind):
    data = policy(20, 1)
    text = pw.etable(pw.feols("y ~ d | state + year", data.assign(y=data.y + 9 * data.d), cluster="state"), kind)
    body, notes = html.unescape(text).split("in parentheses")
    assert "*" not in body and ("†" in body or "dagger" in body) and "can be trusted" in " ".join(notes.split())


def test_files_by_their_suffix(fits, tmp_path):
    table = pw.etable(fits, caption="Prices & wages", label="tab:main", path=tmp_path / "a.docx")
    document = docx.Document(tmp_path / "a.docx")
    assert document.paragraphs[0].text == "Prices & wages"
    assert [cell.text for cell in document.tables[0].rows[2].cells] == ["x", *rows_of(table)["x"][0]]
    for suffix, start in {"tex": r"\begin{table}", "html": "<!DOCTYPE", "md": "**Prices", "txt": "Prices"}.items():
        table.save(path := tmp_path / f"a.{suffix}")
        assert path.read_text("utf-8").startswith(start)
    with pytest.raises(pw.PanelwiseError, match="docx"):
        table.save(tmp_path / "a.pdf")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_five_models_fit_a_page_of_latex(fits, tmp_path):
    table = pw.etable(fits, "latex", labels={"x": "Share of β ≥ 5% in a_b, by county and year"}, caption="R&D")
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "a.tex").write_text(page, "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert not done.returncode and "Overfull" not in done.stdout, done.stdout


def test_gmm_and_maketables():
    gmm = pw.singleton_gmm("sales ~ labour + capital | firm", pw.studies.firm_survey())
    rows = rows_of(pw.etable([gmm.fe, gmm]))
    assert rows["labour"][0] == [f"{fit.coef()['labour']:.3f}***" for fit in (gmm.fe, gmm)]
    assert (rows["Observations"], rows["Estimator"]) == ([["358", "3,921"]], [["FE", "GMM"]])
    assert f"{gmm.se()['labour']:.3f}" in ETable([gmm.fe, gmm]).make("tex")
