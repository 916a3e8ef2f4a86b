"""Two-stage least squares against explicit dummies and brute-force refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from panels import expanded, messy_panel

import panelwise as pw
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.bootstrap.pairs import draw_counts

COVARIANCES = [
    *((kind, []) for kind in ("iid", "HC1", "HC3", "NW", "DK", pw.Conley("lat", "lon", 300))),
    *((kind, "firm") for kind in ("CR1", "CR2", "CR3")),
    ("CR1", ["firm", "year"]),
]


def instrumented(strength=0.6, seed=0):
    data, rng = messy_panel(seed), np.random.default_rng(seed + 100)
    a, b, c, e, lat, lon = rng.standard_normal((6, len(data)))
    data = data.assign(a=a, b=b, c=c, d=strength * (a + 0.5 * b) + e + 0.3 * data.x, lat=3 * lat, lon=3 * lon)
    return data.assign(y=data.y + 0.5 * data.d + e, t=data.groupby("worker").cumcount())


def two_stages(data, instruments, effects, weights=None):
    """The slopes of d and x."""
    root = np.sqrt(data.w.to_numpy() if weights is None else weights)[:, None]
    dummies = [pd.get_dummies(data[effect]).to_numpy(float) for effect in effects] or [np.ones((len(data), 1))]
    first = np.hstack([data[[*instruments, "x"]], *dummies]) * root
    second = np.hstack([data[["d", "x"]], *dummies]) * root
    return np.linalg.lstsq(first @ np.linalg.lstsq(first, second, 1e-10)[0], data.y * root[:, 0], 1e-10)[0][:2]


def fit_of(data, instruments, effects, **options):
    absorbed = f" | {' + '.join(effects)}" * bool(effects)
    return pw.feols(f"y ~ x{absorbed} | d ~ {' + '.join(instruments)}", data, **({"weights": "w"} | options))


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(("effects", "cluster"), [([], "region"), (["worker", "year"], "region"), (["worker"], "firm")])
def test_the_jackknife_and_the_pairs_bootstrap_refit_both_stages(effects, cluster, is_wide, request):
    if is_wide:
        request.getfixturevalue("wide")
    fit = fit_of(data := instrumented(), "ab", effects, cluster=cluster)
    data, labels = data[fit.sample], fit.jackknife().draws.index
    without = np.array([two_stages(data[data[cluster] != label], "ab", effects) for label in labels])
    assert_allclose(fit.jackknife().draws[["d", "x"]], without, rtol=1e-7)
    variance = (1 - 1 / len(labels)) * ((without - fit.coef()[["d", "x"]].to_numpy()) ** 2).sum(axis=0)
    assert_allclose(fit.with_vcov("CR3").se()[["d", "x"]] ** 2, variance, rtol=1e-7)
    for draw, found in enumerate(fit.bootstrap(reps=3, seed=5).draws[["d", "x"]].to_numpy()):
        counts = draw_counts(5, draw, len(labels))[labels.get_indexer(data[cluster])]
        assert_allclose(found, two_stages(data, "ab", effects, data.w.to_numpy() * counts), rtol=1e-6)


def test_the_jackknife_by_row():
    fit = fit_of(data := instrumented().head(60), "ab", ["year"])
    without = [two_stages(data.drop(row), "ab", ["year"]) for row in data.index]
    assert_allclose(fit.jackknife().draws, without, rtol=1e-7)


def brute_wild(data, instruments, effects, cluster, null, v):
    model = Dense(data, ["x"], effects, cluster, "w")
    y, d, z = (model.maker @ (data[names].to_numpy().T * model.root).T for names in ("y", "d", list(instruments)))
    restricted = y - null * d
    fitted = z @ np.linalg.lstsq(np.column_stack([z, restricted]), d)[0][:-1]
    for weights in v[:, model.cluster]:
        endogenous, errors = model.maker @ (fitted + weights * (d - fitted)), model.maker @ (weights * restricted)
        projected = z @ np.linalg.lstsq(z, endogenous)[0]
        residuals = errors - endogenous * (projected @ errors) / (projected @ projected)
        yield projected @ errors / np.linalg.norm(np.bincount(model.cluster, projected * residuals))


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("instruments", ["a", "abc", ["a", "b", "c", "z", "f", "lat", "lon"]])
@pytest.mark.parametrize(("effects", "cluster"), [([], "region"), (["worker", "year"], "firm"), (["firm"], None)])
def test_the_wild_bootstrap_refits_both_stages(effects, cluster, instruments, is_wide, request):
    if is_wide:
        request.getfixturevalue("wide")
    fit = fit_of(data := instrumented(), instruments, effects, cluster=cluster, ssc="none")
    wild = fit.wild_bootstrap("d = 0.2", reps=60, seed=3, weights="webb")
    v = Multipliers.plan("webb", data[cluster].nunique() if cluster else fit.nobs, 60, 3).of(slice(0, 60))
    expected = np.array(list(brute_wild(data[fit.sample], instruments, effects, cluster, 0.2, v)))
    if cluster is None:  # rows are drawn in the order of the effect
        order = np.argsort(np.argsort(data.firm.to_numpy(), kind="stable"))
        expected = np.array(list(brute_wild(data, instruments, effects, None, 0.2, v[:, order])))
    assert_allclose(wild.draws, expected, rtol=1e-6)
    for end, inward in zip(wild.ci, (1e-4, -1e-4), strict=True):
        inside, outside = (
            (fit.wild_bootstrap(f"d = {end + s}", reps=60, seed=3, weights="webb") for s in (inward, -inward))
            if np.isfinite(end)
            else (None, None)
        )
        assert inside is None or inside.pvalue > 0.05 >= outside.pvalue


@pytest.mark.parametrize("strength", [0.02, 0.15, 0.6])
@pytest.mark.parametrize("instruments", ["a", "abc"])
@pytest.mark.parametrize(("vcov", "cluster"), COVARIANCES)
def test_anderson_rubin_is_a_test_of_least_squares(vcov, cluster, instruments, strength):
    data, options = instrumented(strength), {"vcov": vcov, "cluster": cluster, "panel": ("worker", "t")}
    fit = fit_of(data, instruments, ["worker"], **options)

    def pvalue(null):
        formula = f"v ~ x + {' + '.join(instruments)} | worker"
        return (
            pw.feols(formula, data.assign(v=data.y - null * data.d), weights="w", **options)
            .test(list(instruments))
            .pvalue
        )

    found = fit.anderson_rubin(0.3, level=0.9)
    assert found.pvalue == pytest.approx(pvalue(0.3), rel=1e-7)
    for end in np.ravel(found.intervals):
        assert np.isinf(end) or pvalue(end) == pytest.approx(0.1, rel=1e-6)
    for null in (-1e4, -3, 0.5, 1.5, 8):
        assert any(low <= null <= high for low, high in found.intervals) == (pvalue(null) > 0.1)


@pytest.mark.parametrize(("vcov", "cluster"), [("iid", []), ("HC1", []), ("HC3", []), ("hansen", []), ("CR3", "firm")])
def test_frequency_weights(vcov, cluster):
    data, options = instrumented(), {"vcov": vcov, "cluster": cluster}
    instruments = "a" if vcov == "hansen" else "ab"
    one = fit_of(data, instruments, ["worker"], weights="f", weights_type="fweights", **options)
    other = fit_of(expanded(data), instruments, ["worker"], weights=None, **options)
    assert_allclose(one.tidy(), other.tidy(), rtol=1e-7)
    assert str(one.instruments()) == str(other.instruments())
    assert_allclose(one.anderson_rubin().intervals, other.anderson_rubin().intervals)


def test_the_scale_of_a_column_does_not_matter():
    fit = fit_of(data := instrumented(), "ab", [], cluster="firm", vcov="CR3")
    scaled = fit_of(data.assign(d=1e-8 * data.d, a=1e9 * data.a, b=data.b + 1e7), "ab", [], cluster="firm", vcov="CR3")
    assert_allclose(scaled.tstat(), fit.tstat(), rtol=1e-6)
    assert_allclose(np.array(scaled.anderson_rubin().intervals) * 1e-8, fit.anderson_rubin().intervals, rtol=1e-6)
    assert_allclose(*(model.wild_bootstrap("d", reps=99, seed=1).draws for model in (scaled, fit)), rtol=1e-5)


def test_one_instrument_carries_over_to_the_tests_of_least_squares():
    fit = fit_of(data := instrumented(), "a", ["worker"], cluster="region")
    reduced = pw.feols("y ~ x + a | worker", data, weights="w", cluster="region")
    audit = fit.audit("d", reps=200)
    assert_allclose(audit.table.pvalue, reduced.audit("a", reps=200).table.pvalue)
    assert "Anderson-Rubin" in audit.reason and "Anderson-Rubin" in str(fit.diagnose("d"))
    for method in ("CR1", "CR2", "Hansen"):
        (interval,) = fit.with_vcov(method).anderson_rubin().intervals
        assert_allclose(audit.table.loc[method, ["lower", "upper"]], interval)
    worst = fit.worst_case("d")
    assert worst.pvalue == pytest.approx(reduced.worst_case("a").pvalue)
    assert fit.worst_case("d", null=worst.ci[1]).pvalue == pytest.approx(0.05, abs=1e-3)


def test_the_audits_intervals_are_the_anderson_rubin_sets():
    fit = fit_of(instrumented(), ["a"], ["year"], cluster="firm")
    table = fit.audit("d", reps=9, coarser=[]).table
    for vcov in ("iid", "CR1", "CR2"):
        assert_allclose([table.loc[vcov, ["lower", "upper"]]], fit.with_vcov(vcov).anderson_rubin().intervals)
    at_end = fit.worst_case("d", variance_ratio=2).ci[0]
    there = fit.worst_case("d", null=at_end, variance_ratio=2)
    assert (there.pvalue, there.ci[0]) == pytest.approx((0.05, at_end), abs=1e-4)


def test_the_wild_bootstrap_of_a_multiple_of_the_term():
    fit = fit_of(instrumented(), ["a"], ["year"], cluster="firm")
    twice, once = (fit.wild_bootstrap(hypothesis, reps=99, seed=0) for hypothesis in ("2 * d = 1", "d = 0.5"))
    assert (twice.statistic, twice.pvalue) == pytest.approx((once.statistic, once.pvalue))


def test_predictions_use_the_endogenous_term_itself():
    fit = pickle.loads(pickle.dumps(fit_of(data := instrumented(), "ab", ["firm"])))
    by_hand = data[["d", "x"]] @ fit.coef() + data.firm.map(fit.fixef()["firm"])
    assert_allclose(
        [fit.predict(data.drop(columns=["a", "b", "y"])), fit.fitted(), data.y - fit.resid()], [by_hand] * 3
    )
    first, alone = fit.instruments().first_stage["d"], pw.feols("d ~ x + a + b | firm", data, weights="w")
    assert_allclose(first.tidy(), alone.tidy())
    assert_allclose([first.predict(data), first.resid()], [alone.fitted(), alone.resid()])
    assert first.r2 == pytest.approx(alone.r2)


def test_any_terms_on_either_side():
    data = instrumented()
    fits = pw.feols("y + z ~ x | firm[w] | d + I(d**2) ~ i(kind, a) + l(b, 1)", data, panel=("worker", "t"))
    columns = {f"a{k}": data.a * (data.kind == k) for k in "abc"} | {"lag": data.groupby("worker").b.shift()}
    by_hand = pw.feols("z ~ x + C(firm) * w | d + e ~ aa + ab + ac + lag", data.assign(e=data.d**2, **columns))
    assert_allclose(list(fits.values())[1].tidy(), by_hand.tidy().loc[["d", "e", "x"]], rtol=1e-6)


def test_weak_instruments_are_said_to_be_so():
    with pytest.warns(pw.PanelwiseWarning, match="instruments are weak"):
        weak = fit_of(instrumented(0.02), "a", ["worker"], cluster="firm")
    assert "Anderson-Rubin set for d is the whole line" in str(weak)
    assert weak.wild_bootstrap("d", reps=199, seed=1).ci == (-np.inf, np.inf)
    assert "weak" not in str(fit_of(instrumented(2), "a", ["worker"]))


def test_an_instrument_that_explains_everything():
    data = instrumented()
    fit = fit_of(data.assign(a=2 * data.d), "a", ["firm"], vcov="HC1")
    assert_allclose(fit.tidy(), pw.feols("y ~ d + x | firm", data, weights="w", vcov="HC1").tidy())
    assert fit.instruments().effective_f == np.inf
    assert ["fit d exactly" in text for text in fit.cautions] == [True]
    assert len(fit.anderson_rubin().intervals) == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | d + z ~ a", r"Too few instruments.*\(d, z\).*\(a\)"),
        ("y ~ x | worker | d ~ region", "region is absorbed"),
        ("y ~ x | d ~ I(2 * x)", r"I\(2 \* x\) is collinear with x"),
        ("y ~ x | d ~ x + a", "x is both a control and an instrument"),
        ("y ~ d | d ~ a", "d is both a control and endogenous"),
        ("y ~ x | d ~ d", "d is both endogenous and an instrument"),
    ],
)
def test_errors_name_the_columns(formula, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols(formula, instrumented())


def test_what_is_not_defined_is_refused():
    fit = fit_of(instrumented(), "ab", ["worker"], cluster="region")
    calls = {
        "one instrument": [lambda: fit.audit("d"), lambda: fit.with_vcov("hansen"), lambda: fit.worst_case("d")],
        "not with instruments": [fit.moulton, lambda: fit.with_vcov("moulton"), lambda: fit.conventions("d")],
        "only endogenous term": [lambda: fit.wild_bootstrap("x"), lambda: fit.wild_bootstrap("d = x")],
        "no instruments": [fit.instruments().reduced_form.anderson_rubin],
    }
    for message, refused in calls.items():
        for call in refused:
            with pytest.raises(pw.PanelwiseError, match=message):
                call()
