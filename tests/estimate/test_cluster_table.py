"""The sums that the checks read, against pandas on the residuals of separate fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelwise as pw
from panelwise.design.factors import encode
from panelwise.estimate.cluster_grams import grams_by_cluster
from panelwise.estimate.products import mix, rotate, weigh_and_gram
from panelwise.inference import sampling
from panelwise.inference.safeguards.rejection_rates import _bound_on_row_rates, row_rates

EFFECTS = ("worker", "firm", "year")


def careers(rows, k):
    """Workers stay at a firm for some years, and are seen several times in some."""
    rng = np.random.default_rng(k)
    worker = np.arange(rows) // 8
    ids = {"worker": worker, "firm": (worker + rng.integers(0, 3, rows) * 7) % 300, "year": rng.integers(0, 6, rows)}
    columns = {name: rng.standard_normal(rows) for name in ["y", "y2", *(f"x{at}" for at in range(k))]}
    data = pd.DataFrame({**ids, **columns, "w": rng.lognormal(size=rows), "town": worker % 200})
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize(("rows", "k"), [(3_000, 1), (3_000, 3), (3_000, 11), (120_000, 2)])
@pytest.mark.parametrize("cluster", [*EFFECTS, "town"])
def test_the_table_by_hand(cluster, rows, k):
    """The largest case has cells that span chunks, and several lanes."""
    data, others = careers(rows, k), " + ".join(f"x{at}" for at in range(k - 1)) or "1"
    term, effects = f"x{k - 1}", " + ".join(EFFECTS)
    *_, fit = pw.feols(
        f"y + y2 ~ {others} + {term} | {effects}", data, cluster=cluster, weights="w", singletons="keep"
    ).values()
    roots = np.sqrt(data.w)
    a = pw.feols(f"{term} ~ {others} | {effects}", data, weights="w", singletons="keep").resid() * roots
    a, u = a / np.linalg.norm(a), fit.resid() * roots
    scores = a * u / np.sqrt(np.mean(u**2))
    regression, absorbed = fit._regression, 0
    table = regression.sums.cluster_table((cluster,), regression.term_contrasts)
    for found, by_row in zip(table, (scores, a**2, a * roots), strict=False):
        assert_allclose(found[:, -1], by_row.groupby(data[cluster]).sum(), atol=1e-7)

    places = np.full(data[cluster].nunique(), -1, np.int32)
    places[[0, 1, 4]] = range(3)
    products = regression.sums.through_effects((cluster,), regression.term_contrasts, places)
    for (effect,), found in zip(regression.sums.crossing_effects((cluster,)), products, strict=True):
        by = [data[cluster], data[effect]]
        loadings = (a * roots / np.sqrt(data.groupby(effect).w.transform("sum"))).groupby(by).sum()
        absorbed += (loadings**2).groupby(cluster).sum()
        chosen = loadings.loc[[0, 1, 4]].unstack(fill_value=0)
        assert_allclose(found[..., -1], chosen @ chosen.T, atol=1e-9)
        total, squares = ((scores.groupby(by).sum() ** power).groupby(effect).sum() for power in (1, 2))
        expected = [total @ total, squares.sum(), squares @ squares]
        assert_allclose(table.moments[effect,].plain[:3, -1], expected, rtol=1e-6)
    assert_allclose(table.absorbed[:, -1], absorbed, atol=1e-9)


@pytest.mark.parametrize("width", [1, 2, 3, 5, 8, 9, 19, 64, 65])
def test_the_products_at_every_width(width):
    rng = np.random.default_rng(width)
    z, turn, weights = rng.standard_normal((1_003, width)), rng.standard_normal((width, width)), rng.random(1_003)
    rows = rng.permutation(1_003).astype(np.int32)[:501]
    assert_allclose(mix(z, turn[:, :3], rows), z[rows] @ turn[:, :3], atol=1e-12)
    assert_allclose(rotate(z.copy(), turn), z @ turn, atol=1e-12)
    assert_allclose(weigh_and_gram(z.copy(), weights), z.T @ (z * weights[:, None]), atol=1e-10)
    for codes in (np.arange(1_003) % 4, np.arange(1_003) // 300):
        expected = [z[codes == at].T @ z[codes == at] for at in (1, 3)]
        assert_allclose(grams_by_cluster(z, encode(codes), np.array([1, 3])), expected, atol=1e-10)


@pytest.mark.parametrize("weights", [None, "copies"])
@pytest.mark.parametrize("rows", [200, 4_000])
def test_the_bound_on_the_rates_without_clusters_is_never_below_them(rows, weights):
    data = careers(rows, 3).assign(copies=lambda frame: 1 + frame.year % 3, x0=lambda frame: np.exp(frame.x0))
    fit = pw.feols("y ~ x0 + x1 + x2 | worker", data, vcov="HC1", weights=weights, weights_type="fweights")
    regression, critical = fit._regression, np.full(3, 2.0)
    contrasts, of_effects = regression.term_contrasts, data.worker.nunique() / fit.nobs
    rates = row_rates(regression, contrasts, 0, sampling.Tested("abc", np.eye(3), critical))
    assert (rates > 0.04).all() and (_bound_on_row_rates(regression, contrasts, of_effects, critical) >= rates).all()
