import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import panelwise as pw
from panelwise.studies.gmm_efficiency import estimate_batch

FORMULA = "sales ~ labour + capital | firm"


@pytest.fixture
def survey():
    return pw.studies.firm_survey(80, 200, seed=1).sample(frac=1, random_state=0)


def textbook(data, regressors, among_singletons):
    """Two-step GMM on stacked rows, with Windmeijer's derivative by finite differences."""
    y, units = data.sales.to_numpy(), pd.get_dummies(data.firm).to_numpy(float).T
    x = np.column_stack([data[regressors], np.ones(len(data))])
    within = np.column_stack([data[regressors] - data.groupby("firm")[regressors].transform("mean"), x[:, -1]])
    single = (data.groupby("firm").firm.transform("size") == 1).to_numpy()[:, None]
    blocks = [
        (within, np.hstack([x, 0 * x])),
        (x, np.hstack([x, x])),
        ((x * single)[:, among_singletons], np.hstack([x, x])),
    ]
    a, c = np.vstack([z.T @ w for z, w in blocks]), np.concatenate([z.T @ y for z, _ in blocks])

    def omega(theta):
        moments = units @ np.hstack([z * (y - w @ theta)[:, None] for z, w in blocks])
        return moments.T @ moments

    def solver(spread):
        return np.linalg.solve(a.T @ np.linalg.solve(spread, a), np.linalg.solve(spread, a).T)

    first_solver = solver(block_diag(*(z.T @ z for z, _ in blocks)))
    first = first_solver @ c
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    steps = 2e-3 * np.eye(len(first))
    d = np.column_stack(
        [sum(w * solver(omega(first + at * step)) @ c for at, w in stencil.items()) / 2e-3 for step in steps]
    )
    v1, v2 = first_solver @ omega(first) @ first_solver.T, np.linalg.inv(a.T @ np.linalg.solve(omega(first), a))
    theta = solver(omega(first)) @ c
    return (
        theta,
        v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T,
        v2,
        (c - a @ theta) @ np.linalg.solve(omega(first), c - a @ theta),
    )


@pytest.mark.parametrize(("regressors", "moments"), [(["labour", "capital"], [0, 1, 2]), (["labour", "late"], [0, 2])])
def test_against_finite_differences(survey, regressors, moments):
    survey["late"] = 1.0 * ((survey.wave == 2) | (survey.firm >= 80))  # constant among the singletons
    theta, corrected, plain, j = textbook(survey, regressors, moments)
    fit, uncorrected = (
        pw.singleton_gmm(f"sales ~ {' + '.join(regressors)} | firm", survey, windmeijer=w) for w in (True, False)
    )
    assert_allclose([*fit.coef(), *fit.bias(), fit.j_test.statistic], [*theta, j], rtol=1e-7)
    assert_allclose(fit.vcov() - uncorrected.vcov(), (corrected - plain)[:3, :3], rtol=1e-4)
    assert_allclose(uncorrected.vcov(), plain[:3, :3], rtol=1e-7)
    survey["single"] = 1.0 * (survey.firm >= 80)
    extra = ["single", *(f"single:{regressors[at]}" for at in moments[:-1])]
    pooled = pw.feols(f"sales ~ {' + '.join(regressors + extra)}", survey, cluster="firm").test(extra)
    assert (fit.j_test.df, fit.f_test.df, fit.f_test.statistic) == (
        len(moments),
        pooled.df,
        pytest.approx(pooled.statistic),
    )


def test_further_effects_are_hidden_dummies(survey):
    absorbed, explicit = (
        pw.singleton_gmm(FORMULA + " + wave", survey),
        pw.singleton_gmm("sales ~ labour + capital + C(wave) | firm", survey),
    )
    assert_allclose(absorbed.tidy(), explicit.tidy().drop("C(wave)[T.2]"), rtol=1e-8)
    assert_allclose(absorbed.efficiency_gain(), 1 - (absorbed.se() / absorbed.fe.se())[["labour", "capital"]] ** 2)
    assert absorbed.test("labour = 0").pvalue == pytest.approx(absorbed.pvalue()["labour"])


def test_scale_and_labels_do_not_matter(survey):
    moved = survey.assign(labour=survey.labour * 1e-9, capital=survey.capital + 1e8, firm="f" + survey.firm.astype(str))
    assert_allclose(
        pw.singleton_gmm(FORMULA, moved).tstat()[:2], pw.singleton_gmm(FORMULA, survey).tstat()[:2], rtol=1e-6
    )


def test_no_singletons_gives_fe(survey):
    with pytest.warns(pw.PanelwiseWarning, match="no singletons"):
        fit = pw.singleton_gmm(FORMULA, survey[survey.firm < 80])
    assert_allclose([fit.coef()[:2], fit.se()[:2]], [fit.fe.coef(), fit.fe.with_vcov("CR0").se()])
    assert (fit.j_test.df, np.isnan(fit.f_test.pvalue), "Use FE" in str(fit)) == (0, True, True)


def test_causes_are_named(survey):
    for formula, data, message in [
        (FORMULA, survey[survey.firm >= 80], "All 200 units.*singletons"),
        (FORMULA, survey[survey.firm.between(76, 83)], "Too few units"),
        ("sales ~ labour", survey, "unit fixed effect"),
        ("sales ~ labour | wave + firm", survey, "at most 200"),
    ]:
        with pytest.raises(pw.PanelwiseError, match=message):
            pw.singleton_gmm(formula, data)
    with pytest.warns(pw.PanelwiseWarning, match="size.*time-invariant"):
        fit = pw.singleton_gmm("sales ~ size + labour + capital | firm", survey.assign(size=np.sqrt(survey.firm)))
    assert_allclose(fit.tidy(), pw.singleton_gmm(FORMULA, survey).tidy(), rtol=1e-8)


def test_summary_speaks_plainly(nls, survey):
    assert "Use FE" in pw.singleton_gmm("ln_wage ~ tenure + ttl_exp + union | idcode", nls).summary()
    assert "too few to help" in pw.singleton_gmm(FORMULA, survey[survey.firm < 86]).summary()


def test_the_study_runs_the_same_estimator():
    data = pw.studies.gmm_panel(periods=4, deltas="tv", seed=5)
    fit, batch = (
        pw.singleton_gmm("y ~ x | id", data),
        estimate_batch(data[["x", "y"]].to_numpy()[None], np.bincount(data.id)),
    )
    assert_allclose(
        batch[:, 0],
        [fit.fe.coef()["x"], fit.coef()["x"], fit.se()["x"], fit.j_test.pvalue, fit.f_test.pvalue],
        rtol=1e-8,
    )


@pytest.mark.parametrize("effects", ["firm", "firm + wave"])
def test_jackknife_equals_refits(effects):
    data, formula = pw.studies.firm_survey(14, 25), f"sales ~ labour + capital | {effects}"
    fit = pw.singleton_gmm(formula, data, vcov="jackknife")
    refits = [pw.singleton_gmm(formula, data[data.firm != firm]) for firm in range(39)]
    for se, method in ((fit.se(), "coef"), (fit.bias_se(), "bias")):
        shifts = np.array([getattr(refit, method)() - getattr(fit, method)() for refit in refits])
        assert_allclose(se, np.sqrt(38 / 39 * (shifts**2).sum(axis=0)), rtol=1e-6)
    assert (fit.dof()["labour"], fit.cautions) == (13, [])
    assert "vcov='jackknife'" in refits[-1].cautions[0]
    assert "No verdict on homogeneity" in str(fit)


@pytest.mark.parametrize("with_bias", [False, True])
def test_predictions_are_the_linear_index(survey, with_bias):
    gmm = pw.singleton_gmm(FORMULA, survey)
    coef = gmm.coef() + with_bias * gmm.bias()
    expected = survey[["labour", "capital"]].assign(Intercept=1.0) @ coef
    assert_allclose(gmm.predict(with_bias=with_bias), expected)
    new = survey.head(3).assign(labour=[np.nan, *survey.labour[1:3]]).drop(columns=["firm", "sales"])
    assert_allclose(gmm.predict(new, with_bias=with_bias), [np.nan, *expected[1:3]])
