"""A contrast gets what it would get as one coefficient of a refit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import policy

import panelwise as pw


def fits(**options):
    """With a + b = θ, the model is θa + b(b's column less a's)."""
    data = policy(14, 5, 6, per_cell=2).iloc[7:].assign(w=lambda f: 1 + f.state % 3)
    data = data.assign(a=data.d * (data.year == 3), b=data.d * (data.year > 3), x=np.cos(data.index))
    formulas = "y ~ a + b + x | state + year", "y ~ a + I(b - a) + x | state + year"
    return [pw.feols(formula, data, **options) for formula in formulas]


@pytest.mark.parametrize(
    "options",
    [{"cluster": "state"}, {"cluster": "state", "weights": "w"}, {"cluster": ["state", "year"]}, {"vcov": "HC1"}],
    ids=str,
)
def test_the_audit_and_the_diagnostics(options):
    fit, refit = fits(**options)
    found, expected = fit.audit("a + b", reps=200, coarser=[]), refit.audit("a", reps=200, coarser=[])
    assert set(expected.table.index) - set(found.table.index) <= {"Moulton"}
    # The repair of a two-way CR1 matrix that is not positive depends on how the model is written.
    rows = found.table.index.drop("CR1") if isinstance(options.get("cluster"), list) else found.table.index
    assert_allclose(found.table.loc[rows], expected.table.loc[rows], rtol=1e-4)
    computed = found.size_error.index[found.size_error.eq(0).all(axis=1)]
    assert_allclose(found.size.loc[computed], expected.size.loc[computed], atol=1e-5)
    assert (found.recommended, found.term) == (expected.recommended, "a + b")
    if "cluster" in options:
        assert_allclose(*(one.clusters.astype(float) for one in (fit.diagnose("a + b"), refit.diagnose("a"))))


def test_the_worst_case_of_a_mean_and_with_a_constant():
    fit, refit = fits(cluster="state")
    expected = refit.worst_case("a", null=2, variance_ratio=4)
    mean, shifted = fit.worst_case("(a + b)/2", null=1, variance_ratio=4), fit.worst_case("a + b - 2", variance_ratio=4)
    assert_allclose([mean.pvalue, shifted.pvalue], expected.pvalue, rtol=1e-6)
    assert_allclose([2 * np.array(mean.ci), np.add(shifted.ci, 2)], [expected.ci] * 2, rtol=1e-6)


@pytest.mark.parametrize(("text", "message"), [("a * b", "linear"), ("a - a", "linear"), ("a + c", "no term 'c'")])
def test_what_is_no_contrast(text, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        fits(cluster="state")[0].audit(text)


def test_a_restriction_that_repeats_another_counts_once(data):
    fit = pw.feols("y ~ x + z | worker", data)
    repeated = fit.test("2 * x + 6 * z = 2, x + 3 * z = 1")
    assert (repeated.df[0], repeated.pvalue) == (1, pytest.approx(fit.test("x + 3 * z = 1").pvalue))
    with pytest.raises(pw.PanelwiseError, match="contradict"):
        fit.test("2 * x + 6 * z = 2, x + 3 * z = 2")
