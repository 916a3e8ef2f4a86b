"""Romano-Wolf against refits of every sign pattern; Holm and Benjamini-Hochberg against their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import policy
from scipy import stats

import panelwise as pw
from panelwise.inference.multiple import Hypothesis, shared_bootstraps


@pytest.fixture
def trial():
    data = policy(6, 3, 4, per_cell=2)
    a, b = np.random.default_rng(2).standard_normal((2, len(data)))
    return data.assign(a=a + data.y + 2 * data.d, b=(b + data.d).where(data.state != 1))


def test_romano_wolf_across_samples(trial):
    outcomes, signs = ["y", "a", "b"], np.array(list(itertools.product([-1, 1], repeat=6)))
    fits = pw.feols("y + a + b ~ d | year", trial, cluster="state")
    observed, draws = np.abs([fit.tstat()["d"] for fit in fits.values()]), np.empty((3, 64))
    for row, name in enumerate(outcomes):
        left = trial[name] - trial.groupby("year")[name].transform("mean")
        for column, sign in enumerate(signs):
            drawn = pw.feols("v ~ d | year", trial.assign(v=left * sign[trial.state]), cluster="state")
            draws[row, column] = abs(drawn.tstat()["d"])
    order, expected = np.argsort(-observed), np.empty(3)
    shares = [np.mean(draws[order[at:]].max(axis=0) >= observed[row] - 1e-9) for at, row in enumerate(order)]
    expected[order] = np.maximum.accumulate(shares)
    found = pw.multiple_tests(fits, "d")
    assert_allclose(found.tidy().adjusted, expected)
    assert f"[{expected[1]:.3f}]" in pw.etable(fits, "text", pvalues=found)


@pytest.mark.parametrize(
    "options", [{"cluster": "state"}, {"vcov": "HC1"}, {"weights": "f", "weights_type": "fweights"}]
)
def test_one_hypothesis_is_the_wild_bootstrap_and_a_copy_costs_nothing(options):
    data = policy(20, 9).sample(frac=1, random_state=0).assign(f=lambda f: 1 + f.year % 2)
    fit, reordered = (pw.feols("y ~ d | state + year", frame, **options) for frame in (data, data.sort_index()))
    expected = fit.wild_bootstrap("d", reps=999, seed=4).pvalue
    for fits in ([fit], [fit, reordered]):
        assert_allclose(pw.multiple_tests(fits, "d", reps=999, seed=4).tidy()[["pvalue", "adjusted"]], expected)


def test_holm_and_benjamini_hochberg(trial):
    fits = pw.feols("y + a + b ~ d + year", trial, cluster="state", vcov="CR2")
    own = fits.tidy().drop("Intercept", level="term").pvalue.to_numpy()
    holm, bh = (pw.multiple_tests(fits, ["d", "year"], method=name).tidy().adjusted for name in ("holm", "bh"))
    assert_allclose(bh, stats.false_discovery_control(own))
    assert_allclose(holm, [min(1, max(q * (own >= q).sum() for q in own if q <= p)) for p in own])


def test_few_treated_clusters_and_other_clusters(trial):
    assert (
        "Fewer than 6 effective"
        in pw.multiple_tests(pw.feols("y ~ d", policy(40, 2), cluster="state"), "d").cautions[0]
    )
    with pytest.raises(pw.PanelwiseError, match="the same clusters"):
        pw.multiple_tests([pw.feols("y ~ d", trial, cluster=name) for name in ("state", "year")], "d")


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", " | firm", " | worker + year"])
def test_stacked_draws_are_those_of_refits(data, monkeypatch, effects, weights):
    data = data.assign(other=(data.y**2).mask(data.index % 7 == 0))
    fits = pw.feols(f"y + other ~ x + z{effects}", data, weights=weights, vcov="HC1")
    hypotheses = [
        Hypothesis(fit._sampling, fit._reader.combination(term)) for fit in fits.values() for term in ("x", "x - z")
    ]
    stacked = [run.outcome.draws for run in shared_bootstraps(hypotheses, None, 50, 0)]
    monkeypatch.setattr("panelwise.inference.multiple._FEW_ROWS", 10**9)
    np.testing.assert_allclose(
        stacked, [run.outcome.draws for run in shared_bootstraps(hypotheses, None, 50, 0)], atol=1e-8
    )
