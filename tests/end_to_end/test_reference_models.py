"""Models of papers against dense calculations and R's fixest 0.14.2; see `reference_models.json`."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from published import assert_digits, load

import panelwise as pw

REFERENCE = json.loads(Path(__file__).with_name("reference_models.json").read_text())
MODELS = {model["id"]: model for model in REFERENCE["models"]}


def fit_of(case):
    options = {name: case[name] for name in ("cluster", "weights", "panel") if name in case}
    return pw.feols(case["formula"], load(case["data"], case.get("prep")), **options)


def vcov_of(case, key):
    if key.startswith("Conley"):
        return pw.Conley(case["lat"], case["lon"], case["cutoff"], kernel=key.split()[1])
    return {"NW": pw.NeweyWest, "DK": pw.DriscollKraay}[key](case["lag"]) if key in ("NW", "DK") else key


def assert_matches(found, expected, rtol=1e-7):
    assert_allclose(found[list(expected)], list(expected.values()), rtol=rtol)


@pytest.mark.parametrize("name", MODELS)
def test_estimates(name):
    fit = fit_of(case := MODELS[name])
    assert fit.nobs == case["nobs"] and list(fit.coef().index.drop("Intercept", errors="ignore")) == [
        term for term in case["coef"] if term != "Intercept"
    ]
    assert_matches(fit.coef(), case["coef"])
    for key, errors in case["se"].items():
        assert_matches(fit.with_vcov(vcov_of(case, key)).se(), errors, 1e-6 if key == "CR2" else 1e-7)
    if "dof_CR2" in case:
        assert_matches(fit.with_vcov("CR2").dof(), case["dof_CR2"], 1e-6)


@pytest.mark.parametrize("case", REFERENCE["few_clusters"], ids=lambda case: case["data"])
def test_few_clusters(case):
    fit, term = fit_of(case), case["term"]
    if "hansen" in case:
        assert_matches(fit.with_vcov("hansen").tidy().loc[term], case["hansen"], 1e-6)
    for expected in case.get("worst_case", ()):
        found = fit.worst_case(term, variance_ratio=float(expected["variance_ratio"]))
        assert found.pvalue == pytest.approx(expected["pvalue"], abs=2e-5)
        assert np.diff(found.ci)[0] / 2 == pytest.approx(expected["margin"], rel=5e-3)
    if "cluster_test" in case:
        expected = case["cluster_test"]
        assert fit.cluster_test(term, expected["coarser"]).statistic == pytest.approx(expected["statistic"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name, case in MODELS.items() if "instruments" in case])
def test_instruments(name):
    model = fit_of(case := MODELS[name])
    for vcov, expected in case["instruments"].items():
        found, test = (fit := model.with_vcov(vcov)).instruments(), fit.anderson_rubin()
        for key, value in expected.items():
            if key == "anderson_rubin_set":
                assert_allclose(test.intervals, np.array(value, float), rtol=1e-6)
            elif isinstance(value, dict):
                assert_matches(getattr(found, key), value, 1e-6)
            else:
                figure = test.pvalue if key == "anderson_rubin_p" else getattr(found, key)
                assert getattr(figure, "statistic", figure) == pytest.approx(value, rel=1e-6, abs=0), (vcov, key)
    for expected in case.get("wild", ()):
        wild = model.wild_bootstrap(f"{model.coef().index[0]} = {expected['null']}")
        assert (wild.reps, wild.pvalue) == (expected["reps"], expected["pvalue"])


def test_what_ivreg2_prints():
    fit = pw.feols("lwage ~ 1 | educ + exper ~ age + kidslt6 + kidsge6", load("wooldridge/mroz"))
    found, test = fit.instruments(), fit.anderson_rubin()
    assert_digits([fit.coef()["educ"], *found.first_stage_f, *found.conditional_f], ".1058361 4.47 55.04 6.69 81.81")
    assert_digits([found.overidentification.statistic, test.statistic, test.pvalue], "1.168 2.08 .1025")
    assert test.intervals is None and found.effective_f is None
