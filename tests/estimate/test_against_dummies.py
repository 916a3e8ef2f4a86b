"""One rule settles any doubt: a result equals that of the same regression on explicit dummies."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, formula, ids, without_singletons
from numpy.testing import assert_allclose
from panels import expanded, messy_panel, policy
from scipy import stats

import panelwise as pw

X = ["x", "z"]
MODELS = [
    ([], "region"),
    (["year"], "firm"),
    (["worker"], "worker"),
    (["worker"], "year"),
    (["worker", "year"], "region"),
    (["worker", "region^year"], "region"),
    (["worker", "region^year", "kind"], "region"),
    (["year", "worker", "firm"], "firm"),
    (["worker", "firm", "year", "kind"], "region^year"),
    (["year", "region^year", "region"], "firm"),
]
KINDS = ["iid", "HC0", "HC1", "HC2", "HC3", "CR0", "CR2", "CR3"]


def check(data, effects, cluster, weights):
    fit = pw.feols(formula(X, effects), data, cluster=cluster, weights=weights, ssc="exact")
    dense = Dense(without_singletons(data, effects), X, effects, cluster, weights)
    assert list(data.index[fit.sample]) == list(dense.data.index)
    assert_allclose(fit.coef()[X], dense.coef, rtol=1e-9)
    for kind in KINDS:
        assert_allclose(fit.with_vcov(kind).vcov().loc[X, X], dense.vcov(kind), rtol=1e-7, err_msg=kind)
    assert_allclose(fit.resid(), dense.u / dense.root, atol=1e-8)
    assert_allclose(fit.leverage(), dense.hat.diagonal(), atol=1e-8)
    assert_allclose([fit.fitted(), fit.predict(dense.data)], [(dense.y - dense.u) / dense.root] * 2, atol=1e-7)
    cr2, eta = fit.with_vcov("CR2"), dense.hotelling(np.eye(2))
    assert_allclose(cr2.dof()[X], [dense.hotelling([row]) for row in np.eye(2)], rtol=1e-7)
    assert cr2.delta("x + 2 * z").dof == pytest.approx(dense.hotelling([[1, 2]]), rel=1e-7)
    wald = dense.coef @ np.linalg.solve(dense.vcov("CR2"), dense.coef) * (eta - 1) / eta / 2
    test = cr2.test("x = 0, z = 0")
    assert_allclose([test.statistic, test.df[1], test.pvalue], [wald, eta - 1, stats.f.sf(wald, 2, eta - 1)], rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("effects", "cluster"), MODELS, ids=str)
def test_every_covariance(data, effects, cluster, weights):
    check(data, effects, cluster, weights)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", [["year"], ["region", "year"], ["region", "odd", "late"]], ids=str)
def test_large_clusters_whose_rows_share_cells(effects, weights):
    data = messy_panel(rows=900, regions=4).assign(late=lambda d: d.year > 2002, odd=lambda d: d.firm % 2)
    check(data, effects, "region", weights)


@pytest.mark.parametrize("weights", [None, "w"])
def test_many_clusters_of_slight_leverage(weights):
    check(messy_panel(rows=900, workers=450), ["worker", "kind"], "worker", weights)


@pytest.mark.parametrize("width", range(1, 19))
def test_every_number_of_regressors(width, monkeypatch):
    """The kernels take a row in strips of eight, each in two halves, so every remainder is a case of its own."""
    monkeypatch.setattr("panelwise.absorb.solver._DIRECT_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._BORDER_LEVELS", 5)
    monkeypatch.setattr("panelwise.absorb.solver._DENSE_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._PATIENCE", 12)
    names, effects, data = [f"x{j}" for j in range(width)], ["worker", "firm", "year"], messy_panel(rows=301)
    data[names] = np.random.default_rng(width).standard_normal((len(data), width))
    fit = pw.feols(formula(names, effects), data, cluster="region", weights="w")
    dense = Dense(data[fit.sample], names, effects, "region", "w")
    assert_allclose(fit.coef(), dense.coef, rtol=1e-7)
    for kind in ("CR0", "CR3"):
        assert_allclose(fit.with_vcov(kind).se(), np.sqrt(dense.vcov(kind).diagonal()), rtol=1e-7)


@pytest.mark.parametrize("dense_rows", [400, 10], ids=["eigenvalues", "lanczos"])
@pytest.mark.parametrize(("effects", "cluster"), MODELS[1:], ids=str)
def test_large_effects_that_are_not_nested(data, wide, monkeypatch, effects, cluster, dense_rows):
    monkeypatch.setattr("panelwise.inference.corrections.wide_blocks.DENSE_ROWS", dense_rows)
    check(data, effects, cluster, "w")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("patience", [25, 0])
def test_iterative_solver_and_sparse_inverse(wide, monkeypatch, seed, patience):
    monkeypatch.setattr("panelwise.absorb.solver._DIRECT_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._BORDER_LEVELS", 5 * (seed % 2))
    monkeypatch.setattr("panelwise.absorb.solver._DENSE_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._PATIENCE", patience)
    monkeypatch.setattr("panelwise.absorb.movers._LARGEST_CLIQUE", 12 if seed < 2 else 2)
    monkeypatch.setattr("panelwise.absorb.inverse.ALWAYS_DENSE", 4)
    data = messy_panel(seed, rows=400, workers=130, firms=60)
    check(data, ["worker", "firm", "year"], "firm", "w" if seed > 1 else None)


def test_large_clusters():
    check(messy_panel(rows=900, workers=40, regions=4), ["worker", "year"], "region", "w")


@pytest.mark.parametrize(("effects", "cluster"), MODELS[:1] + MODELS[3:5] + MODELS[7:8], ids=str)
def test_frequency_weights_are_repeated_rows(data, effects, cluster):
    fit = pw.feols(formula(X, effects), data, cluster=cluster, weights="f", weights_type="fweights")
    long = pw.feols(formula(X, effects), expanded(data), cluster=cluster)
    for kind in [*KINDS, "CR1", "moulton"]:
        assert_allclose(fit.with_vcov(kind).tidy(), long.with_vcov(kind).tidy(), rtol=1e-7, err_msg=kind)
    for name in ("nobs", "n_singletons", "r2", "r2_adj", "rmse"):
        assert getattr(fit, name) == pytest.approx(getattr(long, name))
    pd.testing.assert_frame_equal(fit.diagnose("x").clusters, long.diagnose("x").clusters)
    assert_allclose(np.repeat(fit.leverage(), data.f[fit.sample]), long.leverage())


def test_multiway_is_the_signed_sum(data):
    kept = without_singletons(data, ["worker"])
    fit = pw.feols("y ~ x | worker", data, cluster=["firm", "region", "year"])
    terms = {
        "firm": 1,
        "region": 1,
        "year": 1,
        "firm^region": -1,
        "firm^year": -1,
        "region^year": -1,
        "firm^region^year": 1,
    }
    total = sum(sign * Dense(kept, ["x"], ["worker"], name).vcov("CR0") for name, sign in terms.items())
    assert_allclose(fit.vcov(), total * 5 / 4 * (len(kept) - 1) / (len(kept) - 2))
    assert fit.dof()["x"] == 4


def test_jackknife_and_diagnostics_equal_refits(data):
    fit = pw.feols("y ~ x + z | worker + firm", data, cluster="region", weights="w")
    dense = Dense(data[fit.sample], X, ["worker", "firm"], "region", "w")
    refits = np.array([Dense(dense.data[dense.cluster != g], X, ["worker", "firm"], None, "w").coef for g in range(7)])
    assert_allclose(fit.with_vcov("CR3").vcov(), 6 / 7 * (refits - dense.coef).T @ (refits - dense.coef))
    assert_allclose(fit.jackknife().draws, refits)
    found, shares = fit.diagnose("z"), np.bincount(dense.cluster, dense.a[:, 1] ** 2)
    expected = [
        np.bincount(dense.cluster),
        np.bincount(dense.cluster, dense.hat.diagonal()),
        shares / shares.sum(),
        refits[:, 1],
    ]
    assert_allclose(found.clusters.iloc[:, :4].T, expected)
    assert found.effective_clusters == pytest.approx(shares.sum() ** 2 / (shares @ shares))
    assert np.isnan(found.effective_clusters_rho1)


def test_effects_add_up_to_the_fit(data):
    fit = pw.feols("y ~ x + z | year + worker + firm^kind", data, weights="w")
    used, effects = data[fit.sample], fit.fixef()
    pairs = effects["firm^kind"].loc[list(zip(used.firm, used.kind, strict=True))].to_numpy()
    total = used[X] @ fit.coef() + used.year.map(effects["year"]) + used.worker.map(effects["worker"]) + pairs
    assert_allclose(total, fit.fitted(), atol=1e-9)


@pytest.mark.parametrize("text", ["y ~ x + z", "y ~ 0 + x + z"])
def test_without_effects_matches_statsmodels(data, text):
    import statsmodels.formula.api as smf

    data["x"] += 50
    fit, peer = pw.feols(text, data, weights="w", vcov="HC1"), smf.wls(text, data, weights=data.w).fit(cov_type="HC1")
    assert_allclose([fit.coef(), fit.se()], [peer.params, peer.bse])
    assert_allclose([fit.r2, fit.r2_adj], [peer.rsquared, peer.rsquared_adj])


def test_k_under_each_convention():
    data = policy(12, 3, per_cell=2).assign(region=lambda d: d.state // 4, half=lambda d: d.year // 3)
    fit = pw.feols("y ~ d | state + year + region^half", data, cluster="state")
    k = {ssc: fit.with_vcov(ssc=ssc).df_absorbed for ssc in ("reghdfe", "xtreg", "areg", "fixest", "exact")}
    assert k == {"reghdfe": 10, "xtreg": 19 - 12 + 1, "areg": 20, "fixest": 11, "exact": 10}
    rank = np.linalg.matrix_rank(
        np.hstack([pd.get_dummies(ids(data, e)) for e in ("state", "year", "region^half")]) * 1.0
    )
    assert fit.with_vcov("iid", ssc="exact").df_absorbed == rank == 19
    assert_allclose(fit.with_vcov(ssc="none").se(), fit.with_vcov("CR0").se())


def test_random_projections_are_labelled_and_close(monkeypatch):
    data = messy_panel(rows=4000, workers=800, firms=100)
    exact = pw.feols("y ~ x | worker + firm", data, vcov="HC3")
    monkeypatch.setattr("panelwise.absorb.inverse.MAX_CORE", 10)
    with pytest.warns(pw.PanelwiseWarning, match="approximate"):
        rough = pw.feols("y ~ x | worker + firm", data, vcov="HC3")
    assert exact.approximation is None
    assert all("approximate" in str(shown) for shown in (rough, pw.etable(rough), rough.leverage().name))
    assert rough.se()["x"] == pytest.approx(exact.se()["x"], rel=2e-3)
    assert rough.with_vcov(seed=0).se()["x"] == rough.se()["x"] != rough.with_vcov(seed=1).se()["x"]


def test_cr2_refuses_past_its_limit(data, wide, monkeypatch):
    monkeypatch.setattr("panelwise.absorb.hat.MAX_DENSE_LEVELS", 5)
    monkeypatch.setattr("panelwise.absorb.hat.MAX_SPARSE_LEVELS", 5)
    fit = pw.feols("y ~ x | worker + firm", data, cluster="firm")
    with pytest.raises(pw.PanelwiseError, match="wild_bootstrap"):
        fit.with_vcov("CR2")
    assert "left out" in str(fit.diagnose("x"))
    assert set(fit.audit("x", reps=100).table.index) >= {"CR1", "wild"}
