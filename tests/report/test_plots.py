import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from panels import policy
from scipy import stats

import panelwise as pw


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def points(axes):
    return sorted(tuple(point) for line in axes.lines if line.get_linestyle() == "None" for point in line.get_xydata())


def test_levels_lie_along_the_axis_with_the_reference_at_zero(data):
    fit = pw.feols("y ~ z + i(year, x, ref=2002) | firm", data, cluster="region")
    (axes,) = pw.iplot(fit, level=0.9).axes
    assert_allclose(points(axes), list(zip(range(2000, 2005), np.insert(fit.coef()[1:], 2, 0), strict=True)))
    assert_allclose(np.array(axes.collections[0].get_segments())[..., 1], fit.confint(0.9)[1:])


def test_bins_text_and_several_fits(data):
    binned = pw.feols("y ~ i(year, ref=2003, bin={'early': [2000, 2001]})", data)
    assert [tick.get_text() for tick in pw.iplot(binned).axes[0].get_xticklabels()] == ["early", "2002", "2003", "2004"]
    (axes,) = pw.iplot(pw.feols("y + z ~ i(year) + i(kind, ref='b')", data), factor="kind").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["(1) y", "(2) z"] and len(points(axes)) == 6
    with pytest.raises(pw.PanelwiseError, match=r"i\(year"):
        pw.iplot(pw.feols("y ~ x", data))


def test_a_simultaneous_band_of_independent_estimates_is_sidaks(data):
    fit = pw.feols("y ~ 0 + i(year)", data)
    band = np.array(pw.iplot(fit, simultaneous=True).axes[0].collections[0].get_segments())[..., 1]
    critical = stats.t.ppf(0.5 + 0.95 ** (1 / 5) / 2, fit.dof().iloc[0])
    assert_allclose(np.diff(band)[:, 0] / 2 / fit.se(), critical, rtol=0.01)


def test_coefplot_takes_labels_and_keeps_cautions():
    fit = pw.feols("y ~ d | state + year", policy(20, 1), cluster="state")
    (axes,) = pw.coefplot({"State FE": fit}, labels={"d": "Policy"}).axes
    assert [text.get_text() for text in (*axes.get_legend().get_texts(), *axes.get_yticklabels())] == [
        "State FE",
        "Policy",
    ]
    assert "Not identified without state = 0" in axes.texts[0].get_text()


def test_the_audit_leads_with_its_verdict():
    figure = pw.feols("y ~ d | state + year", policy(20, 8), cluster="state").audit("d", reps=50).plot()
    assert figure.get_suptitle().startswith("Believe") and "rank" in figure.axes[2].get_xlabel()
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
