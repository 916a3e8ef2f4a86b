"""The fast paths against refits on the same draws."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import Dense, formula, ids
from numpy.testing import assert_allclose
from panels import expanded, messy_panel, policy
from scipy import stats

import panelwise as pw
from panelwise.inference.bootstrap.intervals import DrawnValues
from panelwise.inference.bootstrap.multipliers import DISTRIBUTIONS, Multipliers, draw
from panelwise.inference.bootstrap.pairs import draw_counts

X = ["x", "z"]
HYPOTHESES = {"x + 2 * z = 0.3": ([[1, 2]], [0.3]), "x = 1, z = -0.4": ([[1, 0], [0, 1]], [1, -0.4])}
MODELS = [([], "firm"), (["worker", "region^year"], "region"), (["worker", "firm"], "firm"), (["worker"], None)]


def weights_drawn(law, units, reps, seed):
    plan = Multipliers.plan(law, units, reps, seed)
    return np.vstack([plan.of(batch) for batch in plan.batches])


def check_wild(data, effects, cluster, hypothesis, reps=25, **options):
    fit = pw.feols(formula(X, effects), data, cluster=cluster, vcov="CR0" if cluster else "HC0", weights="w")
    dense = Dense(data[fit.sample], X, effects, cluster, "w")
    wild = fit.wild_bootstrap(hypothesis, reps=reps, seed=3, weights="webb", **options)
    v = weights_drawn("webb", len(dense.members), reps, 3)
    flags = {"impose": options.get("impose_null", True), "jackknife": options.get("residuals") == "jackknife"}
    expected, power = dense.wild(*HYPOTHESES[hypothesis], v, **flags), 1 if "," in hypothesis else 2
    assert_allclose(wild.draws**power, expected, rtol=1e-6)
    assert wild.statistic**power == pytest.approx(fit.test(hypothesis).statistic)
    assert wild.pvalue == np.mean(expected >= wild.statistic**power)


@pytest.mark.parametrize(
    "options",
    [{}, {"impose_null": False}, {"residuals": "jackknife"}, {"impose_null": False, "residuals": "jackknife"}],
    ids=str,
)
@pytest.mark.parametrize("hypothesis", HYPOTHESES)
@pytest.mark.parametrize(("effects", "cluster"), MODELS, ids=str)
def test_wild_equals_refits(data, effects, cluster, hypothesis, options):
    check_wild(data.sort_values("worker"), effects, cluster, hypothesis, **options)


@pytest.mark.parametrize("reps", [10, 40])
@pytest.mark.parametrize("residuals", ["ols", "jackknife"])
@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_wild_with_large_effects_that_are_not_nested(data, wide, hypothesis, residuals, reps):
    check_wild(data, ["worker", "firm", "year"], "firm", hypothesis, reps, residuals=residuals)


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_wild_from_sums_by_level(wide, hypothesis):
    check_wild(messy_panel(firms=35), ["worker", "firm", "year"], "firm", hypothesis, 40)


@pytest.mark.parametrize("options", [{}, {"impose_null": False}, {"residuals": "jackknife"}], ids=str)
def test_wild_with_many_clusters_that_nest_the_largest_effect(data, wide, monkeypatch, options):
    monkeypatch.setattr("panelwise.inference.bootstrap.wild_levels._MANY_CLUSTERS", 0)
    monkeypatch.setattr("panelwise.inference.bootstrap.wild.RowDraws", None)
    check_wild(data, ["worker", "firm", "year"], "worker", "x + 2 * z = 0.3", 40, **options)


def test_wild_for_a_multiway_fit(data):
    fit = pw.feols("y ~ x | worker", data, cluster=["firm", "region"], vcov="CR0")
    with pytest.raises(pw.PanelwiseError, match="Name it"):
        fit.wild_bootstrap("x = 1")
    wild, used = fit.wild_bootstrap("x = 1", cluster="region"), data[fit.sample]
    terms = [(sign, ids(used, name)) for sign, name in ((1, "firm"), (1, "region"), (-1, "firm^region"))]
    expected = Dense(used, ["x"], ["worker"]).wild(
        [[1]], [1], weights_drawn("rademacher", 7, 128, 0), ids(used, "region"), terms
    )
    assert_allclose(wild.draws**2, np.where(expected > 0, expected, np.nan), rtol=1e-7)
    assert (wild.failed, wild.statistic**2) == ((expected <= 0).sum(), pytest.approx(fit.test("x = 1").statistic))


@pytest.mark.parametrize("residuals", ["ols", "jackknife"])
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_wild_with_frequency_weights(data, cluster, residuals):
    short = pw.feols("y ~ x | worker", data, cluster=cluster, weights="f", weights_type="fweights")
    long = pw.feols("y ~ x | worker", expanded(data), cluster=cluster)
    one, other = (
        fit.wild_bootstrap("x = 1", reps=99, seed=0, weights="mammen", residuals=residuals) for fit in (short, long)
    )
    assert_allclose([*one.draws, *one.ci], [*other.draws, *other.ci], rtol=1e-6)


@pytest.mark.parametrize("impose", [True, False])
def test_the_interval_inverts_the_test(data, impose):
    fit = pw.feols("y ~ x + z | worker", data, cluster="firm")

    def run(null):
        return fit.wild_bootstrap(f"x = {null}", seed=1, reps=999, impose_null=impose)

    lower, upper = run(0).ci
    assert run(7).ci == (lower, upper)
    assert [run(null).pvalue > 0.05 for null in (lower - 1e-5, lower + 1e-5, upper - 1e-5, upper + 1e-5)] == [
        False,
        True,
        True,
        False,
    ]


def test_very_few_clusters():
    fit = pw.feols("y ~ d | state + year", policy(5, 2), cluster="state")
    with pytest.warns(pw.PanelwiseWarning, match="Webb"):
        counted, ignored = (fit.wild_bootstrap("d = 0", ties=ties) for ties in ("count", "ignore"))
    assert (counted.reps, counted.ci, counted.pvalue - ignored.pvalue) == (32, (-np.inf, np.inf), 2 / 32)


@pytest.mark.parametrize("law", DISTRIBUTIONS)
def test_weights_have_their_moments(law):
    v = draw(law, np.random.default_rng(0), 400, 1001)
    assert_allclose([v.mean(), (v**2).mean(), (v**3).mean()], [0, 1, law == "mammen"], atol=0.02)


@pytest.mark.parametrize("reps", [0, -1, 2.5, True])
def test_bad_reps(data, reps):
    fit = pw.feols("y ~ x", data)
    for run in (
        lambda **o: fit.wild_bootstrap("x", **o),
        fit.bootstrap,
        lambda **o: pw.bootstrap(len, data, **o),
        lambda **o: fit.audit("x", **o),
    ):
        with pytest.raises(pw.PanelwiseError, match="reps"):
            run(reps=reps)


@pytest.mark.parametrize("by_sums", [True, False])
@pytest.mark.parametrize(("effects", "cluster"), MODELS, ids=str)
def test_pairs_equal_refits(data, monkeypatch, effects, cluster, by_sums):
    monkeypatch.setattr("panelwise.inference.bootstrap.pairs.MOST_GRAM_CELLS", 10**9 * by_sums)
    data = data.sort_values("worker")
    fit = pw.feols(formula(X, effects), data, cluster=cluster, weights="w")
    result, whole = fit.bootstrap(reps=6, seed=2), Dense(data[fit.sample], X, effects, cluster, "w")
    coefs, ts = [], []
    for rep in range(6):
        drawn = np.repeat(np.arange(len(whole.members)), draw_counts(2, rep, len(whole.members)))
        sample = pd.concat([whole.data.iloc[whole.members[g]].assign(copy=at) for at, g in enumerate(drawn)])
        own = [
            f"{e}^copy" if cluster and whole.data.groupby(e.split("^"))[cluster].nunique().max() == 1 else e
            for e in effects
        ]
        refit = Dense(sample, X, own, "copy", "w")
        coefs.append(refit.coef)
        ts.append((refit.coef - whole.coef) / np.sqrt(refit.vcov("CR0").diagonal()))
    assert_allclose(result.draws[X], coefs, rtol=1e-7)
    assert_allclose(result.se()[X], np.std(coefs, axis=0, ddof=1), rtol=1e-7)
    interval = whole.coef - np.quantile(ts, [0.975, 0.025], axis=0) * np.sqrt(whole.vcov("CR0").diagonal())
    assert_allclose(result.confint(method="t").loc[X].T, interval, rtol=1e-6)


def test_general_bootstrap_agrees_with_the_fits_own(data):
    def model(frame):
        return pw.feols("y ~ x + z | firm + year", frame, cluster="firm", vcov="CR0")

    general, own = pw.bootstrap(model, data, cluster="firm", reps=60, seed=4), model(data).bootstrap(reps=60, seed=4)
    for method in ("percentile", "bca", "t"):
        assert_allclose(general.tidy(method), own.tidy(method), rtol=1e-7)
    assert_allclose(pw.jackknife(model, data, cluster="firm").tidy(), model(data).jackknife().tidy(), rtol=1e-7)


@pytest.mark.parametrize("method", ["percentile", "bca"])
def test_intervals_match_scipy_on_the_same_draws(data, method):
    ours = pw.bootstrap(lambda frame: np.exp(frame.x).mean(), data.head(40), reps=500, seed=0)
    draws = type("Draws", (), {"bootstrap_distribution": ours.draws.to_numpy()})()
    peer = stats.bootstrap(
        (data.x.head(40),), lambda x: np.exp(x).mean(), n_resamples=0, bootstrap_result=draws, method=method
    )
    assert_allclose([*ours.confint(method).iloc[0], ours.se()], [*peer.confidence_interval, peer.standard_error])
    assert ours.pvalue(method, null=peer.confidence_interval.low) == pytest.approx(0.05, abs=0.01)


def test_failed_draws_are_counted():
    data = policy(10, 2)
    with pytest.warns(pw.PanelwiseWarning, match="draws failed"):
        result = pw.feols("y ~ d | state + year", data, cluster="state").bootstrap(reps=200, seed=0)
    assert result.failed == sum(draw_counts(0, rep, 10)[:2].sum() in (0, 10) for rep in range(200)) > 0
    with pytest.warns(pw.PanelwiseWarning, match="ZeroDivisionError"):
        general = pw.bootstrap(lambda frame: 1 / int(frame.d.sum()), data, cluster="state", reps=200, seed=0)
    assert general.failed == general.draws.isna().sum() == result.failed


def test_the_statistic_gets_its_own_kind_of_frame_and_distinct_clusters(data):
    result = pw.bootstrap(
        lambda frame: frame.get_column("firm").n_unique(), pl.from_pandas(data), cluster="firm", reps=5
    )
    assert list(result.draws) == [14] * 5
    pw.jackknife(lambda frame: frame.pop("y").mean(), data.head(9))
    assert pw.jackknife(lambda frame: frame.y.mean(), data).se() == pytest.approx(data.y.sem())


def test_the_unrestricted_wild_bootstrap_has_a_standard_error(data):
    fit = pw.feols("y ~ x + z | worker", data, cluster="region")
    found = fit.wild_bootstrap("2 * x", impose_null=False)
    assert found.se == pytest.approx(2 * fit.with_vcov("CR0").se()["x"] * np.sqrt(128 / 127))
    assert fit.wild_bootstrap("x").se is None


def test_the_normal_interval(data):
    ours = pw.bootstrap(lambda frame: frame.x.mean(), data.head(40), reps=50, seed=0)
    lower, upper = stats.norm.interval(0.9, ours.estimate, np.std(ours.draws.to_numpy(), ddof=1))
    assert_allclose(ours.confint("normal", 0.9).iloc[0], [lower, upper])
    assert ours.pvalue("normal", null=upper) == pytest.approx(0.1)


def test_the_jackknife_of_a_mean_is_students_test():
    data = policy(1, 0)
    found, expected = pw.jackknife(lambda frame: frame.y.mean(), data), stats.ttest_1samp(data.y, 0.2)
    assert_allclose(np.ravel(found.confint()), expected.confidence_interval())
    assert found.pvalue(0.2) == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("acceleration", [-0.3, 0.3])
def test_the_bca_pvalue_inverts_its_interval(acceleration):
    drawn = DrawnValues("bca", 0.1, stats.norm.ppf(np.linspace(1e-6, 1 - 1e-6, 200_001)), acceleration=acceleration)
    assert_allclose([drawn.pvalue(end) for end in drawn.interval(0.8)], 0.2, atol=1e-3)
    assert drawn.pvalue(-4 * np.sign(acceleration)) == 0
