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
    assert rows["Firm × Year FE"] == [["No", "Yes", "No", "Yes", "No"]]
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
    assert list(rows_of(pw.etable(fits[::2], terms=["x"])))[:2] == ["x", "Firm FE"]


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


@pytest.fixture(scope="module")
def two_scales():
    data = pw.studies.policy_panel().eval("large = 1e4 * y")
    return data, pw.feols("y + large ~ treated + x | firm + year", data, cluster="state")


def test_decimals_follow_each_columns_scale_and_yes_has_one_spelling(two_scales):
    text = pw.etable(two_scales[1], "text", rows={"Controls": ["YES", True]})
    small, large = next(line for line in text.splitlines() if line.startswith("x ")).replace("*", "").split()[1:]
    assert "." not in large and len(small) > 4
    assert "Firm FE" in text and text.count("Yes") == 6


def test_several_rows_of_pvalues_however_they_are_listed(two_scales):
    fits = list(two_scales[1].values())
    wild = [fit.wild_bootstrap("treated", seed=0) for fit in fits]
    permuted = [fit.randomization_test("treated", seed=0) for fit in fits]
    text = pw.etable(fits, "text", pvalues=[wild, permuted])
    assert text == pw.etable(fits, "text", pvalues=list(zip(wild, permuted, strict=True)))
    assert text == pw.etable(fits, "text", pvalues=[*wild, *permuted])
    assert text.count(f"[{wild[0].pvalue:.3f}]") == text.count(f"{{{permuted[0].pvalue:.3f}}}") == 2
    assert "braces" in pw.etable(fits[0], "text", pvalues=[wild[0], permuted[0]])
    adjusted = pw.multiple_tests(fits, "treated", method="holm")
    assert r"\{" in pw.etable(fits, "latex", pvalues=[wild, adjusted])


def test_a_caution_is_printed_once_or_raised_once(two_scales):
    data, fits = two_scales
    others = [fits[0], pw.feols("y ~ treated | firm + year", data[data.x > -0.5], cluster="state")]
    assert sum("rejects about" in note for note in pw.etable(others).notes) == 1
    lone = pw.feols(
        "y ~ d | firm + year", data.eval("d = treated * (state == state[treated == 1].min())"), cluster="state"
    )
    for show in (pw.etable, pw.coefplot):
        with pytest.warns(pw.PanelwiseWarning, match="left out.*rejects about") as raised:
            shown = show([*others, lone], cautions=False)
        assert sum("left out" in str(one.message) for one in raised) == 1
        assert not any("rejects" in note or "identified" in note for note in shown.notes)
    assert "&#8224;" in pw.etable(lone, "html", cautions=False)


def test_twfe_and_staggered_event_times_share_their_rows(two_scales):
    data = two_scales[0]
    data = data.assign(
        rel=(data.year - data.year.where(data.treated == 1).groupby(data.state).transform("min")).fillna(-1)
    )
    twfe = pw.feols("y ~ i(rel, ref=-1) | state + year", data, cluster="state")
    events = pw.staggered("y ~ 1", data, treated="treated", panel=("state", "year")).by("event", (-1, 1))
    rows = [line.split() for line in pw.etable([twfe, events], "text").splitlines() if line.startswith("Event time")]
    times = [int(row[2].replace("−", "-")) for row in rows]
    assert times == sorted(set(data.rel)) and len(rows[times.index(0)]) == 5
