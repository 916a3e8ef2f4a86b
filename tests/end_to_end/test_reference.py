"""Stored answers from a dense calculation, and output published from Stata."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from published import assert_digits, load

import panelwise as pw

CASES = json.loads((Path(__file__).parent / "reference_cases.json").read_text())


@pytest.mark.parametrize("case", CASES["feols"], ids=lambda case: case["data"])
def test_stored_regressions(case):
    fit, terms = (
        pw.feols(case["formula"], load(case["data"]), cluster=case["cluster"], weights=case["weights"]),
        case["terms"],
    )
    assert (fit.nobs, fit.n_clusters) == (case["nobs"], {case["cluster"]: case["n_clusters"]})
    assert_allclose(fit.coef()[terms], case["coef"], rtol=1e-7)
    for kind, se in case["se"].items():
        assert_allclose(fit.with_vcov(kind).se()[terms], se, rtol=1e-7)
    assert_allclose(fit.with_vcov("CR2").dof()[terms], case["dof_CR2"], rtol=1e-7)
    if stored := case.get("wild_first_term"):
        wild = fit.wild_bootstrap(f"{terms[0]} = 0", level=0.9)
        assert (wild.reps, wild.pvalue, wild.enumerated) == (stored["reps"], stored["pvalue"], True)
        assert_allclose(wild.ci, stored["ci90"], rtol=1e-5)


@pytest.mark.parametrize("case", CASES["singleton_gmm"], ids=lambda case: case["data"])
def test_stored_gmm(case):
    fit, plain = (pw.singleton_gmm(case["formula"], load(case["data"]), windmeijer=flag) for flag in (True, False))
    assert (list(fit.coef().index), fit.nobs, fit.n_singletons) == (case["terms"], case["nobs"], case["n_singletons"])
    assert_allclose(
        [fit.coef(), fit.bias(), plain.se()], [case["coef"], case["bias"], case["se_uncorrected"]], rtol=1e-7
    )
    assert_allclose(fit.se(), case["se"], rtol=1e-5)
    tests = [fit.j_test.statistic, fit.j_test.pvalue, fit.f_test.statistic, fit.f_test.pvalue]
    assert_allclose(tests, [case[key] for key in ("J", "J_p", "F", "F_p")], rtol=1e-7)


def test_reghdfe_three_effects(nls):  # printed in reisportela/HDFE
    fit = pw.feols("ln_wage ~ ttl_exp + union + not_smsa + nev_mar | idcode + year + occ_code", nls)
    assert (fit.nobs, fit.n_singletons, fit.df_absorbed) == (18_486, 665, 3_500)
    assert_digits(fit.se(), ".0015802 .0068775 .0122072 .0100888")
    assert_digits([fit.r2, fit.r2_adj, fit.r2_within, fit.rmse], ".7636 .7083 .0615 .2508")


def test_reghdfe_clustered(nls):  # printed in lod531/regPyHDFE
    fit = pw.feols("ttl_exp ~ wks_ue + tenure | year + idcode", nls.dropna(), cluster="idcode")
    test = fit.test("wks_ue = 0, tenure = 0")
    assert (fit.nobs, fit.n_singletons, test.df) == (12_568, 884, (2, 3101))
    assert_digits([*fit.se(), test.statistic, fit.r2_adj], ".0020563 .0089617 481.77 .9281")
    twoway = pw.feols("ttl_exp ~ wks_ue + tenure | idcode", nls.dropna(), cluster=["year", "idcode"])
    assert_digits([*twoway.se(), *twoway.dof()], ".0155436 .0663892 11 11")


def test_reghdfe_with_an_absorbed_regressor(nls):  # printed in JannicCutura/reghdfe-in-r
    formula = "ln_wage ~ grade + age + ttl_exp + tenure + not_smsa + south | idcode + year"
    fit = pw.feols(formula, nls, cluster=["idcode", "wks_work"])
    assert (fit.nobs, list(fit.omitted)) == (26_834, ["grade"])
    assert_digits(fit.se(), ".011843 .0026807 .002155 .0139339 .0168939")


def test_xtreg_and_dummies(nls):  # printed in amarder's note on clustered errors
    fit = pw.feols("ln_wage ~ age + tenure | idcode", nls.head(100), cluster="idcode", ssc="xtreg", singletons="keep")
    assert fit.nobs == 99
    assert_digits([*fit.se(), *fit.with_vcov("CR1", ssc="areg").se()], ".0153029 .0157976 .0159834 .0165")
    assert_digits(fit.conventions("age").loc[["xtreg", "areg"], "se"], ".0153029 .0159834")


def test_areg():  # stored in the tests of DeclareDesign/estimatr
    fit = pw.feols("mpg ~ hp | carb", load("datasets/mtcars"), ssc="areg", singletons="keep")
    fits = [fit, fit.with_vcov("HC1"), fit.with_vcov("CR1", cluster="cyl")]
    assert_digits([each.vcov().iloc[0, 0] for each in fits], ".00024844 .00018026 .00021845")


def test_summclust(nls):  # printed in mattdwebb/summclust
    formula = "ln_wage ~ msp + union + race | grade + age + birth_yr"
    fit = pw.feols(formula, nls[nls.age.between(20, 40)], cluster="ind_code", singletons="keep")
    found = fit.diagnose("msp")
    assert fit.nobs == 17_395
    assert_digits([fit.se()["msp"], fit.with_vcov("CR3").se()["msp"]], ".008248 .011150")
    figures = [found.effective_clusters, found.effective_clusters_rho1, found.clusters["leverage"].max()]
    assert_digits(figures, "5.495 1.376 17.008305")


def test_cloning_moves_cr1_but_not_cr2():  # Correia (2015)
    auto = load("causaldata/auto")
    clones = [pd.concat([auto.assign(clone=copy) for copy in range(copies)]) for copies in (1, 10)]
    fits = [
        pw.feols("price ~ weight + length | turn^clone", data, cluster="turn", singletons="keep") for data in clones
    ]
    assert_digits([fit.se()["weight"] for fit in fits], "2.109564 2.083286")
    assert_digits([fit.with_vcov("CR2").se()["weight"] for fit in fits], "2.216825 2.216825")


def test_moulton_on_petersen():
    fit = pw.feols("y ~ x", load("sandwich/PetersenCL"), cluster="firm")
    row = fit.moulton().loc["x"]
    assert_digits(row[["rho_e", "rho_x", "factor"]], ".5086652 .4950193 1.8072609")
    assert fit.with_vcov("moulton").se()["x"] == pytest.approx(row["factor"] * fit.with_vcov("iid").se()["x"])
