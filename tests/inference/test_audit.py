"""The audit's rates against simulation with refits, and its recommendation."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from panels import expanded, messy_panel, policy
from scipy import stats

import panelwise as pw

REPS = 4000


def refit_rates(fit, dense, errors):
    """Each method's rejection rate when the outcome is each column of `errors`, on dense matrices."""
    a, n = dense.a[:, 0], len(dense.y)
    estimates, u, free = a @ errors, dense.maker @ errors, dense.maker.diagonal()
    variances = {
        "iid": a @ a * (u**2).sum(axis=0) / dense.df,
        "HC1": a**2 @ u**2 * n / dense.df,
        "HC3": (a / free) ** 2 @ u**2,
    }
    if fit.n_clusters:
        cr0, cr2, cr3 = (((dense.adjusted(power)[..., 0] @ u) ** 2).sum(axis=0) for power in (0, -0.5, -1))
        g, sizes = len(dense.members), np.bincount(dense.cluster)
        between = ((np.eye(g)[dense.cluster].T @ u) ** 2 / sizes[:, None]).sum(axis=0)
        b, w = between / (g - 1), ((u**2).sum(axis=0) - between) / (n - g)
        rho = (
            np.maximum(b - w, 0)
            / (b + ((n - sizes @ sizes / n) / (g - 1) - 1) * w)
            * fit.moulton()["rho_x"].iloc[-dense.k]
        )
        moulton = variances["iid"] * (1 + (sizes.var(ddof=1) / sizes.mean() + sizes.mean() - 1) * rho)
        q = (fit.se() / fit.with_vcov("CR0").se()).iloc[0] ** 2
        variances |= {"Moulton": moulton, "CR1": q * cr0, "CR2": cr2, "CR3": cr3 * (1 - 1 / g)}
    dof = {name: fit.with_vcov(name).dof().iloc[-dense.k] for name in variances}
    rates = {name: np.mean(estimates**2 > stats.t.isf(0.025, dof[name]) ** 2 * v) for name, v in variances.items()}
    if fit.n_clusters and g <= 10:
        restricted, own = u + np.outer(a, estimates) / (a @ a), np.vstack([a, dense.adjusted(0)[..., 0] @ dense.maker])
        by_cluster = np.stack([(own[:, rows] @ restricted[rows]).T for rows in dense.members], axis=2)
        webb, rng, beyond = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1], np.random.default_rng(0), []
        for span in np.split(np.arange(REPS), 200):
            squares = (by_cluster[span] @ rng.choice(webb, (g, 999))) ** 2
            beyond += list(
                (squares[:, 0] / squares[:, 1:].sum(axis=1) >= (estimates**2 / cr0)[span, None]).mean(axis=1)
            )
        rates["wild"] = np.mean(np.array(beyond) <= 0.05)
    return pd.Series(rates)


def assert_rates(audit, model, expected):
    error = np.hypot(audit.size_error[model][expected.index], np.sqrt(expected * (1 - expected) / REPS))
    assert ((audit.size[model][expected.index] - expected).abs() <= 4 * error).all(), (audit.size[model], expected)


@pytest.mark.parametrize("route", ["rows", "sums", "pooled", "wide"])
@pytest.mark.parametrize("effects", [["state", "year"], ["year"]], ids=str)
def test_rates_equal_refits(request, monkeypatch, effects, route):
    if route == "wide":
        request.getfixturevalue("wide")
    elif route != "rows":
        monkeypatch.setattr("panelwise.inference.audit.simulation.EXACT_ROWS", 0)
    data = policy(130 if route == "pooled" else 9, 3, periods=4, per_cell=2 if route == "pooled" else 9)
    rng = np.random.default_rng(1)
    data = data[rng.random(len(data)) < 0.45 + 0.06 * (data.state % 9) + 0.5 * (route == "pooled")]
    fit = pw.feols(f"y ~ d | {' + '.join(effects)}", data, cluster="state")
    audit, dense = fit.audit("d", reps=REPS), Dense(data, ["d"], effects, "state")
    noise, a = rng.standard_normal((len(data), REPS)), pd.Series(dense.a[:, 0])
    loading = (a / np.sqrt((a**2).groupby(dense.cluster).transform("mean"))).to_numpy()[:, None]
    shocks = loading * rng.standard_normal((len(dense.members), REPS))[dense.cluster]
    models = {
        "iid": noise,
        "correlated": 0.7**0.5 * noise + 0.3**0.5 * shocks,
        "heteroskedastic": noise * (1 + (dense.cluster < 3))[:, None],
        "treated shock": noise + 3 * shocks * (dense.cluster < 3)[:, None],
    }
    for model, errors in models.items():
        assert_rates(audit, model, refit_rates(fit, dense, errors))


@pytest.mark.parametrize("most_rows", [20_000, 0])
def test_unclustered_rates_equal_refits(monkeypatch, most_rows):
    for module in ("regression_methods", "simulation"):
        monkeypatch.setattr(f"panelwise.inference.audit.{module}.UNCLUSTERED_WILD_ROWS", most_rows)
    data = messy_panel().assign(d=lambda frame: 1.0 * (frame.index < 5))
    fit, dense = pw.feols("y ~ d + x | firm", data), Dense(data, ["d", "x"], ["firm"])
    audit, noise = fit.audit("d", reps=REPS), np.random.default_rng(0).standard_normal((len(data), REPS))
    share = dense.a[:, 0] ** 2 / np.mean(dense.a[:, 0] ** 2)
    assert_rates(audit, "iid", refit_rates(fit, dense, noise))
    assert_rates(
        audit, "heteroskedastic", refit_rates(fit, dense, noise * np.sqrt(1 + 3 * np.minimum(share / 4, 1))[:, None])
    )
    assert ("wild" in audit.table.index) == bool(most_rows)


def test_frequency_weights_are_repeated_rows(data):
    short = pw.feols("y ~ x | worker", data, cluster="region", weights="f", weights_type="fweights").audit(
        "x", reps=REPS
    )
    long = pw.feols("y ~ x | worker", expanded(data), cluster="region").audit("x", reps=REPS)
    assert_allclose(short.table, long.table, rtol=1e-6)
    for model in long.size:
        assert_rates(short, model, long.size[model])


def test_three_treated_of_fifty():
    audit = pw.feols("y ~ d | state + year", policy(50, 3, periods=10), cluster="state").audit("d")
    assert_allclose(audit.size.loc[["CR1", "CR3", "CR2"], "iid"], [0.20, 0.12, 0.036], atol=0.025)
    assert audit.size.loc[audit.recommended].max() < 0.058 < audit.size.loc["CR2", "treated shock"]


def test_one_treated_cluster_gets_no_recommendation():
    audit = pw.feols("y ~ d | state + year", policy(30, 1), cluster="state").audit("d", reps=500)
    assert audit.recommended is None
    assert "state = 0" in audit.reason


def test_the_outcome_plays_no_part_and_the_table_is_the_fits(data):
    fits = [
        pw.feols("y ~ x + z | worker", data.assign(y=y), cluster="worker", weights="w") for y in (data.y, data.z**3)
    ]
    first, second = (fit.audit("z", reps=300, coarser=[]) for fit in fits)
    pd.testing.assert_frame_equal(first.size, second.size)
    assert first.reason == second.reason
    others = {kind: fits[0].with_vcov(kind) for kind in ("iid", "HC1", "HC3", "Moulton", "CR1", "CR2", "CR3", "Hansen")}
    others["CR1 (singletons kept)"] = pw.feols(
        "y ~ x + z | worker", data, cluster="worker", weights="w", singletons="keep"
    )
    for name, fit in others.items():
        assert_allclose(first.table.loc[name], fit.tidy().loc["z", first.table.columns])
    assert first.table.loc["wild", "pvalue"] == fits[0].wild_bootstrap("z", seed=0).pvalue


def test_analytic_rates_and_the_verdict_do_not_depend_on_the_seed():
    fit = pw.feols("y ~ d | state + year", policy(14, 5, per_cell=2).iloc[9:], cluster="state")
    first, second = (fit.audit("d", seed=seed, reps=20) for seed in (1, 2))
    exact = first.size.index[first.size_error.eq(0).all(axis=1)]
    assert list(exact) == ["CR1", "CR2", "CR3", "Hansen", "worst case, bounded", "worst case"]
    assert (first.size.loc[exact].equals(second.size.loc[exact]), first.reason) == (True, second.reason)
    bounded = fit.worst_case("d", variance_ratio=first.variance_ratio)
    assert_allclose(first.table.loc["worst case, bounded", ["pvalue", "lower", "upper"]], [bounded.pvalue, *bounded.ci])


def test_half_treated_is_students_t():
    """In a balanced design CR2 is the two-sample t test, whose size is known exactly."""
    audit = pw.feols("y ~ d | state + year", policy(8, 4), cluster="state").audit("d", reps=10)
    assert_allclose(audit.size.loc["CR2", ["iid", "correlated"]], 0.05, rtol=1e-7)


def test_the_wild_bootstrap_takes_the_advised_weights():
    fit = pw.feols("y ~ d | state + year", policy(9, 4), cluster="state")
    assert fit.audit("d", reps=10).table.pvalue["wild"] == fit.wild_bootstrap("d", seed=0, weights="webb").pvalue


def test_two_way_rates_equal_refits():
    data = policy(10, 4, periods=8, per_cell=2)
    fit = pw.feols("y ~ d | state + year", data, cluster=["state", "year"])
    audit, errors = fit.audit("d", reps=REPS), np.random.default_rng(0).standard_normal((len(data), REPS))
    parts = [Dense(data, ["d"], ["state", "year"], by) for by in ("state", "year", "state^year")]
    first, second, both = (
        (1 - 1 / len(dense.members)) * ((dense.adjusted(-1)[..., 0] @ dense.maker @ errors) ** 2).sum(axis=0)
        for dense in parts
    )
    margin = stats.t.isf(0.025, 7) * np.sqrt(np.max([first + second - both, first, second], axis=0))
    assert_rates(audit, "iid", pd.Series({"CR3": np.mean(np.abs(parts[0].a[:, 0] @ errors) > margin)}))
    assert audit.table.pvalue["CR3"] == pytest.approx(fit.with_vcov("CR3").pvalue()["d"])
    assert audit.recommended == fit.audit("d", reps=REPS, seed=5).recommended is not None


@pytest.mark.parametrize("per_cell", [2, 30])
def test_seeded_rates_do_not_depend_on_rounding(per_cell):
    """Like states give equal eigenvalues, whose vectors turn with the last digits. Large data are drawn as sums."""
    data = policy(18, 7, periods=8, per_cell=per_cell)
    first, second = (
        pw.feols("y ~ d | state + year", rows, cluster="state").audit("d", reps=200, coarser=[])
        for rows in (data, data.sample(frac=1, random_state=1))
    )
    methods = first.power.index if len(data) > 2_000 else ["CR1", "CR2", "Hansen"]
    assert_allclose(first.power.loc[methods], second.power.loc[methods])
