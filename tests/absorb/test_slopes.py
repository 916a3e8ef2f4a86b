"""Varying slopes against the regression on explicit dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import expanded, messy_panel

import panelwise as pw

MODELS = {
    "firm[t]": "C(firm) + C(firm):t",
    "worker[t] + year": "C(worker) + C(worker):t + C(year)",
    "worker + firm[t, w]": "C(worker) + C(firm) + C(firm):t + C(firm):w",
    "firm[[t]]": "C(firm):t",
    "worker[[t]] + firm": "C(worker):t + C(firm)",
    "worker[t] + firm[w] + kind[[t]]": "C(worker) + C(worker):t + C(firm) + C(firm):w + C(kind):t",
}
TERMS = ["x", "z"]


def pair(effects, **options):
    data = messy_panel(rows=400, workers=45, firms=9)
    data = data.assign(t=np.random.default_rng(1).integers(0, 4, len(data)) + 1990.0)
    fit = pw.feols(f"y ~ x + z | {effects}", data, **options)
    return data[fit.sample], fit, pw.feols(f"y ~ x + z + {MODELS[effects]}", data[fit.sample], **options)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", MODELS)
def test_covariances_and_predictions(effects, weights):
    data, fit, dummies = pair(effects, weights=weights, ssc="none")
    kinds = [("HC0", []), ("HC2", []), ("HC3", []), ("hansen", []), ("CR0", ["region", "year"])]
    for vcov, cluster in kinds + [(kind, by) for kind in ("CR0", "CR2", "CR3", "hansen") for by in ("region", "year")]:
        one, other = (model.with_vcov(vcov, cluster).tidy().loc[TERMS] for model in (fit, dummies))
        columns = ["coef"] if len(cluster) == 2 else ["coef", "se", "dof"] if vcov in ("CR2", "hansen") else ["se"]
        assert_allclose(one[columns], other[columns], rtol=1e-6, err_msg=f"{vcov} {cluster}")
    assert_allclose(fit.leverage(), dummies.leverage(), atol=1e-7)
    assert_allclose([fit.fitted(), fit.predict(data)], [dummies.fitted()] * 2, atol=1e-6)
    new = data.assign(t=data.t + 0.5, x=0.0)
    assert_allclose(fit.predict(new), dummies.predict(new), atol=1e-5)


@pytest.mark.parametrize("cluster", ["region", "year"])
@pytest.mark.parametrize("effects", list(MODELS)[1:4])
def test_bootstraps_and_the_audit(effects, cluster):
    _, fit, dummies = pair(effects, cluster=cluster, ssc="none", weights="w")
    one, other = (model.wild_bootstrap("x = 1", reps=99, seed=1, weights="webb") for model in (fit, dummies))
    assert_allclose([one.pvalue, *one.ci], [other.pvalue, *other.ci], rtol=1e-5)
    assert_allclose(fit.jackknife().draws[TERMS], dummies.jackknife().draws[TERMS], rtol=1e-6)
    assert fit.diagnose("x").effective_clusters == pytest.approx(dummies.diagnose("x").effective_clusters)
    assert fit.worst_case("x").pvalue == pytest.approx(dummies.worst_case("x").pvalue, rel=1e-3)
    one, other = (model.audit("x", reps=200, coarser=[]).size.loc[["CR2", "CR3", "Hansen"]] for model in (fit, dummies))
    assert_allclose(one, other, atol=1e-5)


def test_pairs_bootstrap():
    _, fit, dummies = pair("firm[t]", cluster="worker")
    assert_allclose(*(model.bootstrap(reps=19, seed=1).draws[TERMS] for model in (fit, dummies)), rtol=1e-6)


def test_fixef_gives_the_fitted_values():
    data, fit, _ = pair("worker + firm[t, w]")
    effects = fit.fixef()
    slopes = sum(data.firm.map(effects[f"firm[{name}]"]) * data[name] for name in ("t", "w"))
    rebuilt = data[TERMS] @ fit.coef() + data.worker.map(effects["worker"]) + data.firm.map(effects["firm"]) + slopes
    assert_allclose(rebuilt, fit.fitted(), atol=1e-6)


@pytest.mark.parametrize("vcov", ["iid", "HC1", "HC3", "CR1", "CR2"])
def test_frequency_weights(data, vcov):
    formula = "y ~ x | worker[z] + year"
    weighted = pw.feols(formula, data, weights="f", weights_type="fweights", cluster="firm").with_vcov(vcov)
    assert_allclose(weighted.tidy(), pw.feols(formula, expanded(data), cluster="firm").with_vcov(vcov).tidy(), 1e-6)
