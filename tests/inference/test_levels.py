"""The search for coarser groupings: it finds the real ones, and few others."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from panels import expanded, policy
from published import load

import panelwise as pw
from panelwise.inference.levels.coarser import check_levels
from panelwise.inference.linear.contrast import Contrast

FORMULA = "y ~ treated + x | firm + year"


def found(fit, term):
    """What the audit would name, without the cost of its rates."""
    contrast = Contrast(fit._regression, next(iter(fit._choice.clusters), None), fit._reader.combination(term))
    alarm = check_levels(contrast, fit._choice, None, fit.se()[term] ** 2).alarm
    return alarm and alarm.grouping[0]


@pytest.mark.parametrize("source", ["pandas", "polars", "csv", "parquet"])
@pytest.mark.parametrize("cluster", ["firm", None])
def test_a_state_policy_needs_clusters_of_states(tmp_path, cluster, source):
    data = pw.studies.policy_panel(seed=14).assign(ever=lambda d: d.state < 3, note="a", noise=lambda d: d.index % 7)
    if source in ("csv", "parquet"):
        getattr(data, f"to_{source}")(tmp_path / f"panel.{source}", index=False)
    given = {"pandas": data, "polars": pl.from_pandas(data)}.get(source, tmp_path / f"panel.{source}")
    assert found(pw.feols(FORMULA, given, cluster=cluster), "treated") == "state"


@pytest.mark.parametrize("origin", [1e4, 1e8, 1.7e9])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ treated + x"])
def test_the_origin_of_a_term_changes_no_finding(formula, origin):
    data = pw.studies.policy_panel(seed=3).assign(y=lambda d: np.random.default_rng(0).normal(size=len(d)))
    fit = pw.feols(formula, data.assign(x=data.x + origin, treated=data.treated + origin), cluster="firm")
    assert (found(fit, "treated"), found(fit, "x")) == ("state", None)


ODD_COLUMNS = {
    "arrow floats": lambda state: (state / 3).astype("double[pyarrow]"),
    "arrow lists": lambda state: pd.array([[one] for one in state], pd.ArrowDtype(pa.list_(pa.int64()))),
    "arrow nulls": lambda state: pd.array([None] * len(state), pd.ArrowDtype(pa.null())),
    "lists": lambda state: [[one] for one in state],
    "dicts": lambda state: [{"a": one} for one in state],
    "mixed": lambda state: [one if one % 2 else f"s{one}" for one in state],
    "decimals": lambda state: [Decimal(one) / 3 for one in state],
    "complex": lambda state: state * 1j,
    "half floats": lambda state: state.astype("float16"),
    "infinite": lambda state: state.where(state > 1, np.inf),
    "empty": lambda state: np.nan,
    "sparse": lambda state: state.astype("Sparse[float]"),
    "intervals": lambda state: pd.cut(state, 4).astype("interval"),
    "bytes": lambda state: [bytes([200, one]) for one in state],
}


@pytest.mark.parametrize("cluster", ["firm", None])
@pytest.mark.parametrize("kind", ODD_COLUMNS)
def test_an_unused_column_of_any_type_does_not_stop_the_search(kind, cluster):
    data = pw.studies.policy_panel(seed=14)
    fit = pw.feols(FORMULA, data.assign(odd=ODD_COLUMNS[kind](data.state)), cluster=cluster)
    assert found(fit, "treated") in ("state", "odd")


def test_the_verdict_names_the_grouping_and_the_call():
    organs = load("causaldata/organ_donations").assign(d=lambda d: (d.State == "California") & (d.Quarter_Num > 3))
    fit = pw.feols("Rate ~ d | State + Quarter", organs)
    audit = fit.audit("d", reps=10)
    assert (audit.recommended, audit.coarser, audit.cautions) == (None, "State", [audit.reason])
    assert "with_vcov('CR1', cluster='State').audit('d')" in audit.reason
    as_given = fit.audit("d", reps=10, coarser=[])
    assert (as_given.coarser, "assumes" in as_given.reason) == (None, True)
    with pytest.raises(pw.PanelwiseError, match="no coarser grouping"):
        fit.with_vcov(cluster="State").audit("d", coarser=["Quarter"])


def test_a_persistent_panel_needs_clusters():
    data = load("plm/Grunfeld")
    fit = pw.feols("inv ~ value + capital | firm + year", data)
    audit, u = fit.audit("value"), fit.resid()
    assert audit.coarser == "firm"
    assert f"autocorrelation {(u * u.groupby(data.firm).shift()).sum() / (u @ u):.2f}" in audit.reason


@pytest.mark.parametrize("design", ["clusters", "rows", "dummy by row"])
def test_few_false_alarms(design):
    alarms = 0
    for seed in range(80):
        rng = np.random.default_rng([seed, 1])
        data, start = policy(40, 0, seed=seed), rng.choice([2, 3, 4, 99, 99], 40)
        traits = {
            f"trait{at}": rng.integers(0, levels, 40)[data.state] for at, levels in enumerate((2, 3, 5, 9, 20, 300))
        }
        data = data.assign(start=start[data.state], ever=start[data.state] < 99, **traits)
        d = {"clusters": data.year >= data.start, "rows": rng.normal(size=240), "dummy by row": rng.random(240) < 0.3}[
            design
        ]
        fit = pw.feols("y ~ d | state + year", data.assign(d=d), cluster="state" if design == "clusters" else None)
        alarms += found(fit, "d") is not None
    assert alarms <= 8


def test_tau_by_hand_and_under_frequency_weights(data):
    fit = pw.feols("y ~ x", data)
    s = (data.x - data.x.mean()) * fit.resid()
    n, g, by_region = len(s), 7, s.groupby(data.region)
    excess = g / (g - 1) * (n - 1) / (n - 2) * (by_region.sum() ** 2).sum() - n / (n - 2) * (s**2).sum()
    spread = np.sqrt(2 * ((s**2).groupby(data.region).sum() ** 2).sum() - 2 * (s**4).sum())
    assert fit.cluster_test("x", "region").statistic == pytest.approx(excess / spread)
    for cluster in (None, "worker"):
        short = pw.feols("y ~ x", data, cluster=cluster, weights="f", weights_type="fweights")
        long = pw.feols("y ~ x", expanded(data), cluster=cluster)
        assert short.cluster_test("x", "region").pvalue == pytest.approx(long.cluster_test("x", "region").pvalue)


def test_staggered_timing_gives_the_negative_weights():
    data = policy(12, 0, periods=8).assign(d=lambda d: 1.0 * (d.year >= 1 + d.state // 2))
    partialled = pw.feols("d ~ C(year) | state", data).resid()[data.d == 1]
    (caution,) = pw.feols("y ~ d | state + year", data, cluster="state").audit("d", reps=10).cautions
    assert f"{(partialled < -1e-9).mean():.1%} get negative weights" in caution
    assert f"{partialled[partialled < 0].sum() / partialled.sum():.3f}" in caution
    gappy = policy(12, 5).drop([3, 9, 20])
    assert pw.feols("y ~ d | state + year", gappy, cluster="state").audit("d", reps=10).cautions == []
