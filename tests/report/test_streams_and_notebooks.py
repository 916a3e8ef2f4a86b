"""Results can be printed where only ASCII or a Windows code page is, and show once in a notebook."""

import io
import sys

import pytest
from panels import policy

import panelwise as pw

RESULTS = """
import panelwise as pw
data = pw.studies.policy_panel().eval("z = x > 0")
fit = pw.feols("I(-y) ~ treated * x | firm + year", data, cluster="state")
two_stages = pw.feols("y ~ 1 | x ~ z", data)
results = [
    fit, pw.etable(fit), fit.audit("x", reps=20), fit.diagnose("x"), fit.worst_case("x"),
    fit.wild_bootstrap("x", reps=9), fit.bootstrap(reps=9), fit.jackknife(), fit.conventions("x"),
    fit.with_vcov(cluster="firm").cluster_test("x", "state"),
    pw.singleton_gmm("y ~ x | firm", data), two_stages.instruments(), two_stages.anderson_rubin(),
    pw.feols("y + x ~ z", data), fit.test("x"), fit.delta("x"),
]
"""


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_with_its_minus_signs(monkeypatch, encoding):
    exec(RESULTS, made := {})
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    table = pw.etable([made["fit"], pw.feols("y ~ d | state + year", policy(9, 1), cluster="state")])
    print(*made["results"], table.to_markdown(), table.to_latex(), table.to_html(), made["results"][2].notes)
    stream.flush()
    printed = stream.buffer.getvalue().decode(encoding)
    assert "\\u" not in printed.replace("\\usebox", "")
    assert f"{made['fit'].coef()['x']:.3f}" in str(table)
    print(pw.feols("y ~ 処置", policy(9, 4).rename(columns={"d": "処置"})))


def test_a_notebook():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    figures = ["pw.coefplot(fit)", "figure = pw.coefplot(fit)", "results[2].plot()", "pw.coefplot(fit);"]
    cells = ["%matplotlib inline" + RESULTS, *figures, "for result in results: display(result)"]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(book, startup_timeout=300).execute()
    shown = [[output["data"] for output in cell.outputs if "data" in output] for cell in book.cells[1:]]
    assert [sum("image/png" in output for output in cell) for cell in shown[:-1]] == [1] * len(figures)
    assert ["text/html" in output for output in shown[-1]] == [True] * 14 + [False] * 2
    assert not any(" at 0x" in output["text/plain"] for output in shown[-1])
