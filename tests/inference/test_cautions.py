"""Cautions are raised where they should be, and stay with their numbers."""

import numpy as np
import pytest
from panels import messy_panel, policy

import panelwise as pw


def test_a_sound_fit_has_none():
    data = policy(200, 100)
    assert (
        pw.feols("y ~ d | state + year", data, cluster="state").cautions
        == pw.feols("y ~ d", data, vcov="HC1").cautions
        == []
    )


@pytest.mark.parametrize("treated", [1, 11])
def test_a_caution_reaches_the_tests_of_its_term_alone(treated):
    data = policy(12, treated).assign(x=np.random.default_rng(1).normal(size=72))
    fit = pw.feols("y ~ d + x | state + year", data, cluster="state")
    for result in (fit, fit.test("d"), fit.delta("d / x"), fit.wild_bootstrap("d", reps=9)):
        assert "not identified without a single cluster" in " ".join(result.cautions)
        assert "not identified" in " ".join(str(result).split())
    assert "not identified" not in " ".join(fit.test("x").cautions)


def test_an_ignored_cluster(data):
    with pytest.warns(pw.PanelwiseWarning, match="not clustered"):
        fit = pw.feols("y ~ x", data, vcov="robust", cluster="firm")
    assert "ignores cluster='firm'" in fit.cautions[0]
    assert "ignores" not in " ".join(pw.feols("y ~ x", data, cluster="firm").with_vcov("HC1").cautions)


@pytest.mark.parametrize("vcov", ["HC1", "HC3", "hansen"])
@pytest.mark.parametrize("formula", ["y ~ x + one", "y ~ x + I(1 - one)", "y ~ x + one | firm"])
def test_a_term_that_rests_on_one_row(data, formula, vcov):
    with pytest.warns(pw.PanelwiseWarning, match="one row"):
        fit = pw.feols(formula, data.assign(one=1 * (data.index == 0)), vcov=vcov)
    assert fit.test("x").cautions == []


def test_many_restrictions_with_few_clusters():
    fit = pw.feols("y ~ x + C(year):z | worker", messy_panel(), cluster="firm")
    terms = list(fit.coef().index[1:])
    with pytest.warns(pw.PanelwiseWarning, match="joint CR1 test of 5 restrictions"):
        assert "joint CR1" in fit.test(terms).cautions[-1]
    assert "joint" not in " ".join(fit.with_vcov("CR2").test(terms).cautions)


def test_a_level_that_is_probably_alpha(data):
    fit = pw.feols("y ~ x", data)
    with pytest.warns(pw.PanelwiseWarning, match="level=0.95"):
        fit.confint(0.05)
    assert "not alpha" in fit.delta("x", level=0.05).cautions[0]


@pytest.mark.parametrize("top", [1, 100])
def test_a_rare_outcome(top):
    data = policy(30, 10, per_cell=5)
    rare, common = (
        pw.feols("y ~ d | state + year", data.assign(y=top * (data.y > cut)), cluster="state") for cut in (2, 1)
    )
    assert all("binary" in result.cautions[-1] for result in (rare, rare.audit("d", reps=10)))
    assert "binary" not in " ".join(common.cautions)
