"""Jackknives, and errors over time and space, against refits and sums over all pairs of rows."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, formula, ids
from numpy.testing import assert_allclose
from panels import expanded, messy_panel, policy
from published import assert_digits, load
from scipy import stats

import panelwise as pw

X = ["x", "z"]
PANEL = ("worker", "year")


@pytest.fixture
def panel():
    """One row per worker and year, with gaps; places lie around the date line and the north pole."""
    data = messy_panel(rows=400, workers=45).assign(year=lambda d: 2000 + 2 * (d.index * 7 % 13))
    rng = np.random.default_rng(0)
    lat, lon = (
        np.r_[rng.uniform(87, 90, 20), rng.uniform(-2, 2, 25)],
        np.r_[rng.uniform(-180, 180, 20), rng.uniform(177, 183, 25)],
    )
    lon[::2] = (lon[::2] + 180) % 360 - 180
    return data.drop_duplicates(list(PANEL)).assign(lat=lambda d: lat[d.worker], lon=lambda d: lon[d.worker])


def hansen(dense, row):
    shifts = dense.adjusted(-1) @ row @ dense.maker
    p, a = shifts @ shifts.T, dense.a @ row
    v, dof, scale = np.linalg.norm(shifts @ dense.y), np.trace(p) ** 2 / (p**2).sum(), np.sqrt(np.trace(p) / (a @ a))
    return v, dof, 2 * stats.t.sf(scale * abs(a @ dense.y) / v, dof), stats.t.isf(0.025, dof) * v / scale


@pytest.mark.parametrize("route", ["narrow", "wide"])
@pytest.mark.parametrize("weights", [None, "w", "f"])
@pytest.mark.parametrize("cluster", [None, "region", "worker", "worker^year"])
@pytest.mark.parametrize("effects", [[], ["worker", "year"], ["worker", "firm", "year"]], ids=str)
def test_hansen(request, data, effects, cluster, weights, route):
    if route == "wide":
        request.getfixturevalue("wide")
    options = {"weights": weights, "weights_type": "fweights" if weights == "f" else "aweights"}
    fit = pw.feols(formula(X, effects), data, vcov="hansen", cluster=cluster, **options)
    used = data[fit.sample]
    dense = Dense(expanded(used), X, effects, cluster) if weights == "f" else Dense(used, X, effects, cluster, weights)
    row = fit.tidy().loc["x"]
    assert_allclose([row.se, row.dof, row.pvalue, row.upper - row.coef], hansen(dense, np.array([1, 0])), rtol=1e-6)
    found = fit.delta("x + 2 * z")
    assert_allclose(
        [found.se, found.dof, found.pvalue, found.ci[1] - found.estimate], hansen(dense, np.array([1, 2])), rtol=1e-6
    )
    assert_allclose([fit.test("x + 2 * z").pvalue, fit.test("x").pvalue], [found.pvalue, row.pvalue])


def test_hansen_has_no_test_for_one_treated_cluster():
    with pytest.warns(pw.PanelwiseWarning, match="worst_case"):
        fit = pw.feols("y ~ d | state + year", policy(12, 1), vcov="hansen", cluster="state")
    assert fit.tidy().loc["d"].drop("coef").isna().all()


@pytest.mark.parametrize("route", ["narrow", "wide", "lone rows"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_two_way_jackknife(request, monkeypatch, data, weights, route):
    if route != "narrow":
        request.getfixturevalue("wide")
    if route == "lone rows":
        monkeypatch.setattr("panelwise.inference.corrections.wide_blocks._MANY_LONE_ROWS", 1)
    fit = pw.feols("y ~ x + z | worker + year", data, vcov="CR3", cluster=["firm", "year"], weights=weights)
    first, second, both = (
        Dense(data[fit.sample], X, list(PANEL), by, weights).vcov("CR3") for by in ("firm", "year", "firm^year")
    )
    for text, row in {"x": [1, 0], "z": [0, 1], "x - z": [1, -1]}.items():
        variance = max(row @ part @ row for part in (first + second - both, first, second))
        assert (fit.delta(text).se, fit.delta(text).dof) == pytest.approx((np.sqrt(variance), 4), rel=1e-7)
    assert fit.se()["z"] == pytest.approx(fit.delta("z").se)
    with pytest.raises(pw.PanelwiseError, match="one restriction at a time"):
        fit.test("x, z")


def test_twowayjack_prints(nls):
    data = nls[nls.age.between(25, 35)].assign(vismin=lambda d: d.race != 1)
    fit = pw.feols(
        "hours ~ vismin + south | age + birth_yr + year + ind_code",
        data,
        vcov="CR3",
        cluster=["age", "ind_code"],
        singletons="keep",
    )
    assert_digits([fit.nobs, *fit.tidy().loc["vismin", ["coef", "se", "pvalue"]]], "13754 1.054672 .521628 .0708")


def test_a_repair_below_a_one_way_error_is_said():
    with pytest.warns(pw.PanelwiseWarning, match="below its one-way standard error"):
        pw.feols("y ~ x + z + C(year)", messy_panel(3), cluster=["kind", "year"])


def bartlett(distance, lag):
    return np.maximum(1 - np.abs(distance) / (lag + 1), 0)


def pair_weights(kind, data):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    haversine = (
        np.sin((lat - lat[:, None]) / 2) ** 2
        + np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    )
    km, steps = 2 * 6371 * np.arcsin(np.sqrt(haversine)), data.year.to_numpy() / 2
    apart, same_unit = steps - steps[:, None], np.equal.outer(*[data.worker.to_numpy()] * 2)
    if isinstance(kind, pw.DriscollKraay):
        return bartlett(np.subtract.outer(*[ids(data, "year")] * 2), kind.lag)
    if isinstance(kind, pw.NeweyWest):
        return bartlett(apart, kind.lag) * same_unit
    near = (km <= kind.cutoff) * (1 - (kind.kernel == "bartlett") * km / kind.cutoff)
    return near if kind.lag is None else np.where(apart == 0, near, bartlett(apart, kind.lag) * same_unit)


@pytest.mark.parametrize("weights", [None, "w", "f"])
@pytest.mark.parametrize("effects", [[], ["worker", "firm"], ["year"]], ids=str)
@pytest.mark.parametrize(
    "kind",
    [
        pw.NeweyWest(2),
        pw.DriscollKraay(3),
        pw.Conley("lat", "lon", 150),
        pw.Conley("lat", "lon", 11_000, kernel="bartlett"),
        pw.Conley("lat", "lon", 1e-6),
        pw.Conley("lat", "lon", 200, lag=0),
        pw.Conley("lat", "lon", 200, kernel="bartlett", lag=2),
    ],
    ids=repr,
)
def test_sums_over_all_pairs(panel, kind, effects, weights):
    panel = panel[panel.year != 2008]
    options = {"weights": weights, "weights_type": "fweights" if weights == "f" else "aweights"}
    fit = pw.feols(formula(X, effects), panel, panel=PANEL, **options).with_vcov(kind)
    used = expanded(panel[fit.sample]) if weights == "f" else panel[fit.sample]
    dense, n = Dense(used, X, effects, weights="w" if weights == "w" else None), len(used)
    scores, periods = dense.a * dense.u[:, None], used.year.nunique()
    q, dof = (
        (periods / (periods - 1) * (n - 1) / dense.df, periods - 1)
        if kind == pw.DriscollKraay(3)
        else (n / dense.df, dense.df)
    )
    expected = q * scores.T @ pair_weights(kind, used) @ scores
    assert_allclose(fit.vcov().loc[X, X], expected, rtol=1e-7)
    assert fit.dof()["x"] == dof
    assert fit.test("x, z").statistic == pytest.approx(dense.coef @ np.linalg.solve(expected, dense.coef) / 2)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t * 5 + 1900.0,
        lambda t: 2000 + t / 4,
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q"),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q").end_time.normalize(),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Y").start_time.date,
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="M").strftime("%Y-%m-%d"),
        lambda t: [f"{2000 + step // 12}m{step % 12 + 1}" for step in t],
        lambda t: (pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * t, "D")).tz_localize("Europe/Paris"),
        lambda t: pd.Categorical(t, range(20, -1, -1)),
    ],
)
def test_any_spelling_of_time(panel, spell):
    panel = panel[panel.year != 2008]
    respelled = panel.assign(year=spell((panel.year.to_numpy() - 2000) // 2)).iloc[::-1]
    for kind in ("NW", "DK"):
        assert_allclose(*(pw.feols("y ~ x | worker", d, vcov=kind, panel=PANEL).se() for d in (panel, respelled)))


def test_stata_and_fixest_print():
    fit = pw.feols("inv ~ value + capital", load("plm/Grunfeld"), panel=("firm", "year"))
    newey = fit.with_vcov(pw.NeweyWest(4))
    assert_digits([fit.with_vcov(pw.DriscollKraay(4)).se()["value"], newey.se()["value"]], ".01385486 .01142785")
    as_fixest = newey.with_vcov(ssc="fixest")
    assert_allclose((as_fixest.se() / newey.se()) ** 2, 20 / 19 * 199 / 200)
    assert as_fixest.dof()["value"] == 19
    assert "Newey-West, lag 2" in str(fit.with_vcov("NW"))
    assert "few periods (20)" in str(fit.with_vcov("DK"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"vcov": "NW"}, "give panel="),
        ({}, {"vcov": "DK", "panel": "year"}, "two columns"),
        ({"year": 2000}, {"vcov": "NW", "panel": PANEL}, r"several have worker = \d+ and year = 2000"),
        ({"year": 2000}, {"vcov": "DK", "panel": PANEL}, "only one period"),
        ({"year": "spring"}, {"vcov": "DK", "panel": PANEL}, "cannot serve as time"),
        ({}, {"vcov": pw.Conley("lon", "lat", 9)}, "swapped"),
        ({"lat": 120.0, "lon": 30.0}, {"vcov": pw.Conley("lat", "lon", 9)}, "swapped"),
        ({"lon": 400}, {"vcov": pw.Conley("lat", "lon", 9)}, "'lon' has 400"),
        ({}, {"vcov": "conley"}, "pw.Conley"),
        ({}, {"vcov": "CR3", "cluster": ["firm", "year", "kind"]}, "one or two"),
    ],
)
def test_refusals(panel, change, options, message):
    with pytest.raises(pw.PanelwiseError, match=message):
        pw.feols("y ~ x", panel.assign(**change), **options)


def test_missing_coordinates_and_periods(panel):
    holed, conley = panel.assign(lat=panel.lat.where(panel.worker > 3)), pw.Conley("lat", "lon", 100)
    assert pw.feols("y ~ x", holed, vcov=conley).nobs == (panel.worker > 3).sum()
    with pytest.raises(pw.PanelwiseError, match="change the sample"):
        pw.feols("y ~ x", holed).with_vcov(conley)
    with pytest.warns(pw.PanelwiseWarning, match="between year = 2006 and 2010"):
        fit = pw.feols("y ~ x", panel[panel.year != 2008], vcov="DK", panel=PANEL)
    with pytest.raises(pw.PanelwiseError, match="Name a cluster"):
        fit.wild_bootstrap("x")
