"""Every number of the audit against a dense simulation of the error models as the manual states them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from panels import policy
from scipy import stats

import panelwise as pw
from panelwise.inference.audit.two_way import TwoWayAudit
from panelwise.inference.exact.quadratic import JointDistribution
from panelwise.inference.linear.contrast import Contrast

REPS = 40_000


def loading(dense):
    """The partialled regressor, with mean square one in each cluster."""
    a = pd.Series(dense.a[:, 0])
    return (a / np.sqrt((a**2).groupby(dense.cluster).transform("mean"))).to_numpy()


def shock_columns(dense, spread=1.0):
    return (spread * loading(dense))[:, None] * np.eye(len(dense.members))[dense.cluster]


def mixed(variance, *clusterings):
    """A root of the errors' covariance, where 30% of each row's variance is shared by these clusters' shocks."""
    shocks = [shock_columns(dense, np.sqrt(0.3 * variance / len(clusterings))) for dense in clusterings]
    return np.hstack([np.diag(np.sqrt(0.7 * variance)), *shocks])


def rates(root, a, margin):
    """Size, power and the mean margin in true standard errors."""
    errors = root @ np.random.default_rng(0).standard_normal((root.shape[1], REPS))
    estimates, margins, se = a @ errors, margin(errors), np.linalg.norm(a @ root)
    return np.mean(np.abs(estimates) > margins), np.mean(np.abs(estimates + 2.8 * se) > margins), margins.mean() / se


def margin_of(to_scores, errors):
    return np.linalg.norm(to_scores @ errors, axis=0)


def one_way_models(data, dense, term, weights):
    ones, shares = np.ones(len(data)), np.bincount(dense.cluster, dense.a[:, 0] ** 2)
    sizes, is_treated = np.bincount(dense.cluster), (data.state < 3).to_numpy()
    unequal = 1 + 3 * (is_treated if term == "d" else ((shares - shares.min()) / np.ptp(shares))[dense.cluster])
    models = {
        "iid": np.diag(ones),
        "correlated": mixed(ones, dense),
        "heteroskedastic": np.diag(np.sqrt(unequal)),
        "both": mixed(unequal, dense),
        "one noisy": mixed(np.where(dense.cluster == np.argmax(shares * sizes), 9.0, 1.0), dense),
    }
    if term == "d":
        models["treated shock"] = np.hstack([np.diag(ones), shock_columns(dense, 3.0 * is_treated)])
    else:
        mean_square = (shares / sizes * sizes.sum() / shares.sum())[dense.cluster]
        models["slopes"] = np.hstack([np.diag(ones), shock_columns(dense, 3 * np.sqrt(mean_square))])
    if weights:
        models["weights"] = np.diag(np.sqrt(data[weights].to_numpy(float)))
    return models


@pytest.mark.parametrize(("term", "weights"), [("d", None), ("x", "w")])
def test_one_way(term, weights):
    data, rng = policy(9, 3, 4, per_cell=3), np.random.default_rng(2)
    data = data[rng.random(len(data)) < 0.5 + 0.05 * data.state]
    data = data.assign(x=rng.standard_normal(len(data)) * (1 + data.state % 4), w=1 + data.state % 3)
    fit = pw.feols(f"y ~ {term} | state + year", data, cluster="state", weights=weights)
    audit, dense = fit.audit(term, reps=4000, coarser=[]), Dense(data, [term], ["state", "year"], "state", weights)
    a, models = dense.a[:, 0], one_way_models(data, dense, term, weights)
    assert set(models) == set(audit.size.columns)
    exponents = {"CR1": 0, "CR2": -0.5, "CR3": -1, "Hansen": -1, "worst case, bounded": -1, "worst case": -1}
    to_scores = {method: dense.adjusted(exponent)[..., 0] @ dense.maker for method, exponent in exponents.items()}
    to_scores |= {"iid": dense.maker, "HC1": a[:, None] * dense.maker}
    widths = {}
    for method, matrix in to_scores.items():
        critical = (audit.table.upper[method] - dense.coef[0]) / np.linalg.norm(matrix @ dense.y)
        found = np.array([rates(root, a, partial(margin_of, critical * matrix)) for root in models.values()])
        assert_allclose(audit.size.loc[method, list(models)], found[:, 0], atol=0.007 if method in exponents else 0.03)
        assert_allclose(audit.power.loc[method, list(models)], found[:, 1], atol=0.03)
        if method in exponents and audit.size.loc[method].max() <= 0.058:
            widths[method] = stats.gmean(found[:, 2])
    assert widths[audit.recommended] <= 1.035 * min(widths.values())
    simulated = audit.size.loc["iid"]
    assert_allclose(audit.size_error.loc["iid"], np.sqrt(simulated * (1 - simulated) / 4000))
    assert audit.size.loc["worst case, bounded"].max() <= 0.0561


def test_two_way():
    data, rng = policy(8, 3, 6, per_cell=2), np.random.default_rng(3)
    data["x"] = rng.standard_normal(len(data)) + rng.standard_normal(8)[data.state] + rng.standard_normal(6)[data.year]
    fit = pw.feols("y ~ x", data, cluster=["state", "year"])
    audit = fit.audit("x", reps=20_000, coarser=[])
    by_state, by_year, _ = parts = [Dense(data, ["x"], [], by) for by in ("state", "year", "state^year")]
    a, ones, critical = by_state.a[:, 0], np.ones(len(data)), stats.t.isf(0.025, 5)

    def squares(errors, exponent):
        return [((dense.adjusted(exponent)[..., 0] @ dense.maker @ errors) ** 2).sum(axis=0) for dense in parts]

    def cr1(errors):
        first, second, both = squares(errors, 0)
        return critical * np.sqrt(6 / 5 * 95 / 94 * np.maximum(first + second - both, 0))

    def cr3(errors):
        first, second, both = (own * (1 - 1 / g) for own, g in zip(squares(errors, -1), (8, 6, 48), strict=True))
        return critical * np.sqrt(np.max([first + second - both, first, second], axis=0))

    def summed(errors):
        one_way = [fit.with_vcov("hansen", cluster=name) for name in ("state", "year")]
        factors = [((one.confint().upper - one.coef()) / one.se())["x"] for one in one_way]
        return np.sqrt(np.square(factors) @ squares(errors, -1)[:2])

    shares = np.bincount(by_year.cluster, a**2)
    models = {
        "iid": np.diag(ones),
        "by state": mixed(ones, by_state),
        "by year": mixed(ones, by_year),
        "correlated": mixed(ones, by_state, by_year),
        "both": mixed(1 + 3 * ((shares - shares.min()) / np.ptp(shares))[by_year.cluster], by_state, by_year),
    }
    noisy = TwoWayAudit(Contrast(fit._regression, ("state",), fit._reader.combination("x")), fit._choice).models[-1]
    assert np.ptp(noisy.noise**2) == pytest.approx(0.7 * 3)
    assert_allclose((audit.table.lower + audit.table.upper).dropna() / 2, by_state.coef[0])
    for method, margin in {"CR1": cr1, "CR3": cr3, "Hansen, summed": summed}.items():
        found = np.array([rates(root, a, margin) for root in models.values()])
        assert_allclose(audit.size.loc[method, list(models)], found[:, 0], atol=0.012)
        assert_allclose(audit.power.loc[method, list(models)], found[:, 1], atol=0.016)
        if method != "CR1":
            assert audit.table.upper[method] - audit.table.lower[method] == pytest.approx(2 * margin(by_state.y))


def test_the_mean_standard_error_of_a_law():
    root = np.random.default_rng(0).standard_normal((4, 4)) * 3
    drawn = root @ np.random.default_rng(1).standard_normal((4, 400_000))
    expected = np.linalg.norm(drawn[1:], axis=0).mean() / np.linalg.norm(root[0])
    assert JointDistribution(root @ root.T).mean_root() == pytest.approx(expected, rel=0.005)


def test_pooled_rows_allow_for_their_leverage():
    """With two rows to a state, HC1's t is that of a regression on the differences, which is near Student's."""
    data = policy(600, 0, periods=2).assign(x=lambda f: np.where(f.index % 4 < 2, 1, -1) * f.year)
    audit = pw.feols("y ~ x | state", data).audit("x", reps=9, coarser=[])
    assert "approximated" in " ".join(audit.notes)
    assert_allclose(audit.size.loc[["HC1", "HC3"], "iid"], 2 * stats.norm.sf(1.964 * np.sqrt([1, 2])), atol=0.002)


def test_many_rows_with_slight_effects_that_are_not_nested(wide, monkeypatch):
    data = policy(60, 20, 3, per_cell=2).assign(x=lambda f: np.sin(f.index))
    fit, rates = pw.feols("y ~ d + x | state + year", data, cluster="state"), []
    for many in (10**6, 0):
        monkeypatch.setattr("panelwise.inference.audit.simulation._MANY_ROWS", many)
        audit = fit.audit("d", reps=3000, coarser=[])
        assert ("leave out the fixed effects" in " ".join(audit.notes)) == (not many)
        rates.append(audit.size.loc[["iid", "HC1"]])
    assert_allclose(*rates, atol=0.035)
    lopsided = pw.feols("y ~ d + x | state + year", data.assign(region=data.state.clip(upper=50)), cluster="region")
    assert "leave out the effects" not in " ".join(lopsided.audit("d", reps=9, coarser=[]).notes)


def test_the_jackknifes_bias_is_that_of_the_variance_with_divisor_n():
    data = policy(5, 0)
    found = pw.jackknife(lambda frame: frame.y.var(ddof=0), data)
    assert found.estimate - found.bias() == pytest.approx(data.y.var(ddof=1))
