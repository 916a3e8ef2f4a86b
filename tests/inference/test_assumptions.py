"""The checks that read the residuals: their statistics by hand, and their cautions on real outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import policy
from published import load

import panelwise as pw


def told(fit):
    return " ".join(fit.cautions)


def misleads(fits):
    """The share of placebo treatments that are significant, and have no caution."""
    return np.mean([fit.pvalue().iloc[-1] < 0.05 and not fit.cautions for fit in fits])


def cigarettes(rng, treated):
    raw = load("plm/Cigar").query("year > 80")
    data = raw.assign(y=np.log(raw.sales), w=raw.groupby("state")["pop"].transform("first"))
    return data.assign(
        d=1.0 * (data.state.isin(rng.choice(raw.state.unique(), treated, replace=False)) & (data.year > 86))
    )


@pytest.mark.parametrize("per_cell", [1, 2, 9])
@pytest.mark.parametrize(("cluster", "other"), [(None, "year"), ("state", "year"), ("year", "state")])
def test_the_sums_over_cells_by_hand(cluster, other, per_cell):
    data = policy(9, 4, per_cell=per_cell).sample(frac=0.8, random_state=0)
    data = data.assign(w=1 + data.index % 3, row=data.index)
    fit = pw.feols("y ~ d | state + year", data, weights="w")
    a = pw.feols("d ~ 1 | state + year", data, weights="w").resid() * np.sqrt(data.w)
    a, u = a / np.linalg.norm(a), fit.resid() * np.sqrt(data.w)
    cells = (a * u / np.sqrt(np.mean(u**2))).groupby([data[cluster or "row"], data[other]]).sum()
    found = fit._regression.sums.level_moments(cluster and (cluster,), (other,), np.ones((1, 1)))
    scaled = cells / np.sqrt((cells**2).groupby(other).transform("sum"))
    for moments, scores in zip(found, (cells, scaled), strict=True):
        total, squares, fourths = ((scores**power).groupby(other).sum() for power in (1, 2, 4))
        v = (2 * (squares**2 - fourths)).clip(0)
        assert_allclose(moments[:, 0], [one.sum() for one in (total**2, squares, squares**2, v, v**1.5)], atol=1e-10)


@pytest.mark.parametrize("treated", [3, 23])
@pytest.mark.parametrize("options", [{}, {"vcov": "HC3"}, {"cluster": "year"}], ids=str)
def test_a_lasting_policy_needs_clusters_of_units(options, treated):
    fit = pw.feols("y ~ d | state + year", cigarettes(np.random.default_rng(0), treated), **options)
    assert "correlated within state" in told(fit) and "correlated within state" in told(fit.wild_bootstrap("d", reps=9))
    assert "correlated within" not in told(fit.with_vcov("CR1", "state")) + told(
        fit.wild_bootstrap("d", reps=9, cluster="state")
    )


def test_petersens_panel():
    firms = load("sandwich/PetersenCL")
    by_year = pw.feols("y ~ x", firms, panel=("firm", "year"), cluster="year")
    assert "with_vcov('CR1', cluster=['year', 'firm'])" in told(by_year)
    assert by_year.with_vcov(cluster="firm").cautions == []
    for fit in (by_year, pw.feols("y ~ x", firms, cluster="year")):
        assert (fit.audit("x").recommended, fit.audit("x").coarser) == (None, "firm")
        assert fit.audit("x", by="firm").recommended


def test_a_national_shock_that_meets_fixed_exposures():
    raw, rng = load("plm/Produc"), np.random.default_rng(0)
    exposure = (raw.pc / raw.emp).groupby(raw.state).transform("first").rank(pct=True)
    frames = (raw.assign(d=exposure * rng.standard_normal(17)[raw.year - 1970]) for _ in range(60))
    assert misleads(pw.feols("unemp ~ d | state + year", frame, cluster="state") for frame in frames) <= 0.1


@pytest.mark.parametrize("vcov", ["CR1", "CR2", "hansen"])
def test_few_false_alarms_under_independent_disturbances(vcov):
    fits = (
        pw.feols("y ~ d | state + year", policy(40, 20, seed=seed), cluster="state", vcov=vcov) for seed in range(100)
    )
    assert np.mean([bool(fit.cautions) for fit in fits]) <= 0.06


def test_cr2_is_not_blamed_for_the_pairs_that_it_allows_for():
    data = policy(100, 0, periods=1, per_cell=5).assign(pair=lambda f: f.state // 2, d=lambda f: f.state % 2)
    assert pw.feols("y ~ d | pair", data, cluster="state", vcov="CR2").cautions == []


@pytest.mark.parametrize("treated", [40, 100, 400, 1500, 2787])
def test_the_skewness_of_the_estimate_by_hand(treated):
    data = load("Ecdat/MedExp").assign(d=lambda f: 1.0 * (np.random.default_rng(0).permutation(len(f)) < treated))
    fit = pw.feols("med ~ d", data, vcov="HC1")
    a, u = data.d - data.d.mean(), fit.resid()
    kappa = (a**3).sum() * (u**3).mean() / ((a**2).sum() * (u**2).mean()) ** 1.5
    assert ("far from normal" in told(fit)) == (kappa > 0.3)
    assert fit.randomization_test("d", reps=99).cautions == []


def test_population_weights():
    rng = np.random.default_rng(0)
    frames = [cigarettes(rng, 23) for _ in range(250)]
    assert misleads(pw.feols("y ~ d | state + year", one, weights="w", cluster="state") for one in frames) <= 0.08
    options = {"treated": "d", "panel": ("state", "year"), "weights": "w", "method": "group-time"}
    assert misleads(pw.staggered("y ~ 1", one, **options) for one in frames) <= 0.08


def test_iid_standard_errors_under_weights_that_are_or_are_not_inverse_variances():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.lognormal(size=500), "x": rng.normal(size=500), "y": rng.normal(size=500)})
    assert "heteroskedastic" in told(pw.feols("y ~ x", data, weights="w"))
    assert pw.feols("I(y / sqrt(w)) ~ x", data, weights="w").cautions == []


@pytest.mark.parametrize("formula", ["y ~ C(arm)", "y ~ 0 + C(arm)", "I(100 * y) ~ arm", "I(1 - y) ~ arm"])
@pytest.mark.parametrize(("rows", "is_cautioned"), [(600, True), (6000, False)])
def test_few_events_are_counted_by_arm(formula, rows, is_cautioned):
    data = pd.DataFrame({"arm": np.arange(rows) % 2, "y": 1 * (np.arange(rows) % 49 == 0)})
    assert bool(pw.feols(formula, data, vcov="HC1").cautions) == is_cautioned


def test_a_zero_residual_is_not_leverage_one():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(2000) % 2}).assign(took=lambda f: f.z * (rng.random(2000) < 0.6))
    fit = pw.feols("y ~ 1 | took ~ z", data.assign(y=data.took + rng.normal(size=2000)), vcov="HC1")
    assert fit.cautions == fit.instruments().first_stage["took"].test("z").cautions == []
