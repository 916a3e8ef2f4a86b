"""Awkward samples and bad input: the right result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import messy_panel, policy

import panelwise as pw


def test_singletons_cascade(data):
    tail = pd.DataFrame({"worker": [900, 901, 901, 902, 902], "firm": [90, 90, 91, 91, 0], "x": 1.0, "y": 2.0})
    before, after = (pw.feols("y ~ x | worker + firm", frame) for frame in (data, pd.concat([data, tail])))
    assert (after.nobs, after.n_singletons) == (before.nobs, before.n_singletons + 5)
    assert len(after.diagnose("x").singleton_rounds) == 5
    with pytest.warns(pw.PanelwiseWarning, match="Singletons kept"):
        assert pw.feols("y ~ x | worker", data, singletons="keep").nobs == len(data)


def test_dropped_rows_are_counted_by_reason(data):
    for row, column in enumerate(["region", "w", "year", "x"]):
        data[column] = data[column].mask(data.index == row)
    data.loc[10:11, "w"] = 0
    fit = pw.feols("y ~ x | worker + kind^year", data, cluster="region", weights="w")
    assert not fit.sample[[0, 1, 2, 3, 10, 11]].any()
    assert all(
        part in " ".join(str(fit).split()) for part in ("4 with a missing value", "2 of zero weight", "singletons")
    )
    with pytest.raises(pw.PanelwiseError, match=r"'region' is missing.*change the sample"):
        pw.feols("y ~ x | firm", data).with_vcov("CR1", cluster="region")


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("size", [{}, {"rows": 6000, "workers": 1500, "firms": 600}], ids=["direct", "iterative"])
def test_absorbed_and_collinear_terms(weights, size):
    data = messy_panel(**size)
    data = data.assign(
        fixed=1e6 + np.sin(data.worker) + np.cos(data.firm) + data.year / 7, total=3 * data.x - data.z + data.firm
    )
    with pytest.warns(pw.PanelwiseWarning, match="Omitted"):
        fit = pw.feols("y ~ fixed + x + z + total | worker + firm + year", data, weights=weights)
    assert fit.omitted == {
        "fixed": "absorbed by the fixed effects",
        "total": "collinear with x, z, given the fixed effects",
    }
    assert_allclose(fit.tidy(), pw.feols("y ~ x + z | worker + firm + year", data, weights=weights).tidy(), rtol=1e-8)
    with pytest.raises(pw.PanelwiseError, match="omitted"):
        fit.test("total = 0")


@pytest.mark.parametrize(
    ("formula", "column", "value", "options", "message"),
    [
        ("y ~ x", "x", np.inf, {}, "'x' is inf in row 7"),
        ("y ~ log(w) | worker", "w", 0, {}, r"log\(w\) is -inf in row 7"),
        ("log(w) ~ x", "w", -1, {}, r"log\(w\) is nan in row 7"),
        ("y ~ x", "w", -1, {"weights": "w"}, "negative.*'w'.*row 7"),
        ("y ~ x", "f", 1.5, {"weights": "f", "weights_type": "fweights"}, "whole.*'f'.*row 7"),
        ("y ~ x", "x", "oops", {}, "'x'.*row 7.*'oops'"),
        ("y ~ x", "y", "oops", {}, "'y'.*row 7.*'oops'"),
    ],
)
def test_bad_values_are_located(data, formula, column, value, options, message):
    data[column] = [value if row in (7, 9) else cell for row, cell in enumerate(data[column])]
    data.loc[2, "y"] = np.nan
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | workre", {}, "'workre'.*'worker'"),
        ("y ~ log(yeer)", {}, "'yeer'.*'year'"),
        ("y ~ x", {"cluster": "regoin"}, "'region'"),
        ("y ~ x", {"vcov": "HC9"}, "vcov must be one of"),
        ("y ~ x", {"vcov": "CR1"}, "needs clusters"),
        ("y ~ x", {"vcov": "CR2", "cluster": ["firm", "year"]}, "one cluster variable"),
        ("y ~ x", {"vcov": {"CRV1": "firm"}, "cluster": "year"}, "Give one"),
        ("y ~ x", {"cluster": "one"}, "only one cluster"),
        ("y ~ x | row", {}, "No rows.*singletons"),
        ("y ~ gap", {}, "No rows.*missing.*gap"),
        ("y ~ x + C(row)", {}, "No residual degrees of freedom"),
        ("y ~ region | worker", {}, "No regressor.*region is absorbed"),
        ("y ~ 0", {}, "No regressor"),
        ("y ~ (x", {}, "bracket"),
        ("y ~ x +", {}, "Cannot read"),
        ("y x", {}, "write it as"),
        ("y ~ nothing(x)", {}, "nothing"),
        ("y ~ lag(x)", {}, "lag"),
        ("kind ~ x", {}, "'kind' should hold numbers"),
        ("y ~ day", {}, "dates"),
        ("y ~ C(kind, levels=['a', 'b'])", {}, "leaves out"),
    ],
)
def test_messages(data, formula, options, message):
    data = data.assign(one=1, row=data.index, gap=np.nan, day=pd.to_datetime(data.year, unit="D"))
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols(formula, data, **options)


def test_huge_dummies_are_refused_before_allocating():
    data = pd.DataFrame({"y": np.arange(400_000.0), "id": np.arange(400_000) // 2})
    with pytest.raises(pw.PanelwiseError, match=r"200,000 levels.*Absorb.*\| id"):
        pw.feols("y ~ C(id)", data)


def test_a_solver_that_stops_short_gives_no_table(monkeypatch):
    monkeypatch.setattr("panelwise.absorb.solver.MAX_ITERATIONS", 1)
    monkeypatch.setattr("panelwise.absorb.solver._DENSE_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._PATIENCE", 0)
    with pytest.raises(pw.PanelwiseError, match="did not converge"):
        pw.feols("y ~ x | worker + firm", messy_panel(rows=6000, workers=1500, firms=600))


def test_negative_multiway_variance_is_nan():
    a, b = np.divmod(np.arange(16), 4)
    data = pd.DataFrame({"a": a, "b": b, "y": (-1.0) ** (a + b) + 0.01 * a + 5})
    with pytest.warns(pw.PanelwiseWarning, match="negative eigenvalues|NaN"):
        fit = pw.feols("y ~ 1", data, cluster=["a", "b"])
    assert fit.tidy().drop(columns=["coef", "dof"]).isna().all(axis=None)
    assert np.isnan(fit.test("Intercept = 0").pvalue)
    assert "5.015*" not in str(pw.etable(fit))


def test_an_exact_fit_has_no_standard_errors(data):
    with pytest.warns(pw.PanelwiseWarning, match="exactly"):
        assert pw.feols("y ~ x | worker + firm", data.assign(y=data.x / 3 + data.firm)).pvalue().isna().all()


@pytest.mark.parametrize("kind", ["CR1", "CR2", "CR3"])
def test_one_treated_cluster_is_named(kind):
    data = policy(12, 1).assign(state=lambda d: "s" + d.state.astype(str))
    with pytest.warns(pw.PanelwiseWarning, match="d without state = s0"):
        pw.feols("y ~ d | state + year", data, cluster="state", vcov=kind)


def test_prediction_is_nan_where_it_is_unknown(data):
    island = pd.DataFrame({"worker": 900, "firm": 90, "x": [1.0, 2.0], "y": [0.0, 3.0], "kind": "a"})
    fit = pw.feols("y ~ center(x) + C(kind) | worker + firm", pd.concat([data, island]))
    used, alone = data[fit.sample[:-2]].head(6), data.worker[~fit.sample[:-2]].iloc[0]
    new = used.drop(columns="y").reset_index(drop=True)
    new.loc[1, "worker"], new.loc[2, "kind"], new.loc[3, "x"], new.loc[4, "firm"], new.loc[5, "worker"] = (
        -1,
        "q",
        np.nan,
        90,
        alone,
    )
    assert_allclose(fit.predict(new), [fit.fitted().iloc[0], *[np.nan] * 5])


def test_a_huge_cluster_and_many_levels_need_no_dense_matrix():
    rng, row = np.random.default_rng(0), np.arange(520_000)
    data = pd.DataFrame({"y": rng.standard_normal(len(row)), "x": rng.standard_normal(len(row)), "unit": row // 5})
    data = data.assign(year=row % 5, state=np.maximum(row // 1000 - 499, 0))
    for cluster in ("state", "year"):
        fit = pw.feols("y ~ x | unit + year", data, cluster=cluster)
        refits = [pw.feols("y ~ x | unit + year", data[data[cluster] != g]).coef()["x"] for g in (0, 1)]
        assert_allclose(fit.jackknife().draws["x"].head(2), refits, rtol=1e-7)
        assert 1 <= fit.with_vcov("CR2").dof()["x"] <= fit.n_clusters[cluster]
        assert 0 < fit.wild_bootstrap("x", reps=99, seed=0).pvalue <= 1
