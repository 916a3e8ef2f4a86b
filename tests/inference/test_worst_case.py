"""The worst-case test against its closed forms, simulation, and a search that shares no code with it."""

import numpy as np
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from panels import expanded, policy
from scipy import stats

import panelwise as pw


def did(data, **options):
    return pw.feols("y ~ d | state + year", data, cluster="state", **options)


@pytest.mark.parametrize(("clusters", "treated"), [(6, 2), (12, 3), (10, 5), (30, 4)])
def test_ibragimov_and_mueller(clusters, treated):
    expected = stats.t.isf(0.025, treated - 1) * np.sqrt(1 - 1 / treated)
    assert did(policy(clusters, treated)).worst_case("d").critical_value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("ratio", [1, 4, 25])
def test_lau_and_li(ratio):
    data, controls = policy(13, 1).assign(y=lambda d: d.y + 9 * d.d), 12
    changes = data[data.year >= 3].groupby("state").y.mean() - data[data.year < 3].groupby("state").y.mean()
    unit, fit = stats.t.isf(0.025, controls - 1) * changes[1:].std(), did(data)
    found = fit.worst_case("d", variance_ratio=ratio)
    assert found.ci[1] - fit.coef()["d"] == pytest.approx(np.sqrt(ratio + 1 / controls) * unit, rel=1e-5)
    assert found.breakdown_ratio == pytest.approx((fit.coef()["d"] / unit) ** 2 - 1 / controls, rel=1e-3)
    unbounded = fit.worst_case("d")
    assert (unbounded.pvalue, unbounded.ci) == (1, (-np.inf, np.inf))
    assert "as long as the treated cluster's variance is under" in " ".join(str(unbounded).split())


@pytest.mark.parametrize("route", ["narrow", "wide"])
def test_no_pattern_of_variances_rejects_more(request, data, route):
    if route == "wide":
        request.getfixturevalue("wide")
    fit, rng = pw.feols("y ~ z + x | worker + firm", data, cluster="region", weights="w"), np.random.default_rng(0)
    dense, critical = (
        Dense(data[fit.sample], ["z", "x"], ["worker", "firm"], "region", "w"),
        fit.worst_case("z").critical_value,
    )
    along, z = dense.adjusted(0)[..., 0], rng.standard_normal((7, 100_000))
    transfer = dense.adjusted(-1)[..., 0] @ dense.maker @ along.T / (along**2).sum(axis=1)
    patterns = rng.lognormal(0, 1, (150, 7, 1)) * (rng.random((150, 7, 1)) < 0.6)
    rates = [
        np.mean((s * z).sum(axis=0) ** 2 > critical**2 * ((transfer @ (s * z)) ** 2).sum(axis=0)) for s in patterns
    ]
    assert 0.042 < max(rates) < 0.052


def test_the_interval_inverts_the_test(data):
    fit = pw.feols("y ~ x | worker", data, cluster="region")
    found = fit.worst_case("x", variance_ratio=9, level=0.9)
    assert fit.worst_case("x", null=found.ci[0], variance_ratio=9).pvalue == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("cluster", ["region", None])
def test_frequency_weights_are_repeated_rows(data, cluster):
    data = data if cluster else data.head(16)
    short = pw.feols("y ~ x", data, cluster=cluster, weights="f", weights_type="fweights").worst_case(
        "x", variance_ratio=4
    )
    long = pw.feols("y ~ x", expanded(data), cluster=cluster).worst_case("x", variance_ratio=4)
    assert_allclose([short.statistic, *short.ci], [long.statistic, *long.ci], rtol=1e-5)


def test_pooling_is_labelled_and_close(monkeypatch):
    fit = did(policy(40, 6))
    whole = fit.worst_case("d", variance_ratio=4)
    monkeypatch.setattr("panelwise.inference.linear.contrast.Contrast.score_model.__defaults__", (20,))
    pooled = fit.worst_case("d", variance_ratio=4)
    assert (whole.cautions, "other 20 are approximated" in pooled.cautions[0]) == ([], True)
    assert pooled.critical_value == pytest.approx(whole.critical_value, rel=0.01)


@pytest.mark.parametrize("options", [{"variance_ratio": 0.5}, {"null": np.nan}, {"level": 95}])
def test_bad_arguments(options):
    with pytest.raises(pw.PanelwiseError, match=next(iter(options))):
        did(policy(6, 3)).worst_case("d", **options)
