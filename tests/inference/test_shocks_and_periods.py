"""Shift-share standard errors and Fama-MacBeth, against R's ShiftShareSE, linearmodels and explicit refits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose
from published import load

import panelwise as pw
from panelwise.cli import main

CASES = json.loads((Path(__file__).parent / "further_methods.json").read_text())


def regions(case=CASES["shift_share"][2]):
    exec(case["recipe"], names := {"np": np})
    made = eval(case["prep"], names)
    columns = {name: made[name] for name in "yxzw"} | {"total": made["C"][:, 1], "c": made["C"][:, 2]}
    return pd.DataFrame(columns).assign(area=lambda rows: rows.index % 7), made["S"], made["shocks"], made["sector"]


def figures(found):
    return [found.estimate, found.se, found.null_imposed.pvalue, *np.ravel(found.null_imposed.intervals)]


@pytest.mark.parametrize("case", CASES["shift_share"], ids=lambda case: case["name"])
def test_shift_share_against_r(case):
    data, shares, shocks, sectors = regions(case)
    fit = pw.feols("y ~ x + total + c" if data.x.equals(data.z) else "y ~ total + c | x ~ z", data, weights="w")
    akm, found = case["akm"], fit.shift_share("x", shares, sector_clusters=sectors)
    ends = akm["akm0_ends"] or [-np.inf, np.inf]
    assert_allclose(figures(found), [akm["coef"], akm["akm_se"], akm["akm0_pvalue"], *ends], rtol=1e-8)
    assert fit.shift_share("x", shares, shocks=shocks, sector_clusters=sectors).se == pytest.approx(
        case["bhj"]["se"], 1e-8
    )
    assert "effective shocks" in " ".join(found.cautions) and not found.null_imposed.cautions


@pytest.mark.parametrize("has_shocks", [False, True])
def test_absorbed_effects_dropped_rows_frequencies_and_any_form_of_the_shares(has_shocks):
    data, shares, shocks, _ = regions()
    data = data.assign(y=data.y.mask(data.index % 11 == 0), n=1 + data.index % 3)
    named, options = pd.DataFrame(shares).add_prefix("s"), {"shocks": shocks} if has_shocks else {}
    rows = data.dropna().index.repeat(data.dropna().n)
    explicit = pw.feols("y ~ total + c + C(area) | x ~ z", data.loc[rows]).shift_share("x", shares[rows], **options)
    shuffled = data.join(named).assign(z=5 - 1e6 * data.z).sample(frac=1, random_state=0)
    fit = pw.feols("y ~ total + c | area | x ~ z", shuffled, weights="n", weights_type="fweights")
    for form in (list(named), "s*", named, scipy.sparse.csc_matrix(shares[shuffled.index])):
        found = fit.shift_share("x", form, **options)
        assert_allclose(figures(found), figures(explicit), rtol=1e-8)
        assert found.cautions == explicit.cautions
    if has_shocks:
        assert fit.shift_share("x", named, shocks=pd.Series(shocks, named.columns)[::-1]).se == pytest.approx(
            explicit.se
        )


def test_the_set_may_be_two_rays_and_its_ends_have_the_level():
    data, shares, *_ = regions(CASES["shift_share"][3])
    found = pw.feols("y ~ total + c | x ~ z", data).shift_share("x", shares, level=0.82).null_imposed
    for end in np.ravel(found.intervals)[np.isfinite(found.intervals).ravel()]:
        moved = pw.feols("y ~ total + c | x ~ z", data.assign(y=data.y - end * data.x))
        assert moved.shift_share("x", shares).null_imposed.pvalue == pytest.approx(0.18)
    assert np.isfinite(found.intervals).sum() == 2


def test_what_is_wrong_with_a_shift_share_design_is_said():
    data, shares, shocks, _ = regions()
    fit, named = pw.feols("y ~ z + total + c", data), pd.DataFrame(shares).add_prefix("s")
    with pytest.raises(pw.PanelwiseError, match="s3, s5, both are collinear"):
        fit.shift_share("z", named.eval("both = s3 + 2 * s5"))
    assert fit.shift_share("z", named.assign(nobody=0)).se == pytest.approx(fit.shift_share("z", named).se)
    assert "not spanned" in fit.shift_share("z", shares[::-1]).cautions[0]
    assert "†" in pw.etable(fit, "html", pvalues=fit.shift_share("z", shares, shocks=shocks[::-1])).replace(
        "&#8224;", "†"
    )
    assert "not controlled" in pw.feols("y ~ z + c", data).shift_share("z", shares).cautions[0]
    for given, options, reason in [
        (shares[1:], {}, "a row for each"),
        (named.mask(named > 0.5), {}, "missing"),
        (shares, {"shocks": shocks[1:]}, "each of the 40"),
        (shares, {"sector_clusters": [0] * 40}, "at least two"),
    ]:
        with pytest.raises(pw.PanelwiseError, match=reason):
            fit.shift_share("z", given, **options)
    with pytest.raises(pw.PanelwiseError, match="one instrument"):
        pw.feols("y ~ total | x ~ z + c", data).shift_share("x", shares)


def finance(case):
    return eval(case["prep"], {"pd": pd, "df": load(case["data"])})


@pytest.mark.parametrize("case", CASES["fama_macbeth"], ids=lambda case: case["name"])
def test_fama_macbeth_against_linearmodels(case):
    data = finance(case)
    fit = pw.fama_macbeth("y ~ x + x2" if "x2" in data else "y ~ x", data, panel=("unit", "t"), lag=case["lags"])
    assert_allclose(fit.tidy()[["coef", "se", "pvalue"]].T, [case["coef"], case["se"], case["peer_pvalue"]], rtol=1e-7)
    assert fit.n_periods == case["periods"] and "last within unit" in " ".join(fit.cautions)


def returns(seed=0):
    rng, (unit, t) = np.random.default_rng(seed), np.divmod(np.arange(60 * 40), 40)
    x = rng.normal(size=60)[unit] + rng.normal(size=len(t))
    y = x * rng.normal(size=40)[t] + rng.normal(size=len(t))
    return pd.DataFrame({"unit": unit, "t": t, "x": x + 1e6, "y": y, "w": rng.uniform(1, 3, len(t)), "kind": unit % 4})


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | kind"])
def test_each_period_is_its_own_regression_and_lags_follow_the_calendar(formula):
    data = returns().query("t not in (7, 8)").sample(frac=0.9, random_state=0)
    data.loc[data.t == 20, "x"] = 1e6
    dated = data.assign(t=pd.date_range("2001-01-31", periods=40, freq="ME")[data.t])
    with pytest.warns(pw.PanelwiseWarning, match="1 of 38 periods.*2002-09-30"):
        fit = pw.fama_macbeth(formula, dated, panel=("unit", "t"), lag=3, weights="w")
    slopes = pd.DataFrame(
        {t: pw.feols(formula, own, weights="w").coef() for t, own in data[data.t != 20].groupby("t")}
    ).T
    assert_allclose(fit.by_period(), slopes, rtol=1e-8)
    e, kernel = slopes - slopes.mean(), np.maximum(1 - abs(np.subtract.outer(*[slopes.index.to_numpy()] * 2)) / 4, 0)
    assert_allclose(fit.vcov(), e.T.to_numpy() @ kernel @ e.to_numpy() / (37 * 36), rtol=1e-8)
    assert fit.nobs == (data.t != 20).sum() and fit.test("x = 0").pvalue == pytest.approx(fit.pvalue().x)


def test_sound_returns_are_seldom_cautioned_and_enter_tables_and_figures():
    fits = [pw.fama_macbeth("y ~ x", returns(seed), panel=("unit", "t")) for seed in range(100)]
    assert sum(bool(fit.test("x = 0").cautions) for fit in fits) <= 10
    assert "Periods" in pw.etable(fits[:2], "text") and pw.coefplot(fits[0]).axes and "Fama-MacBeth" in str(fits[0])
    for formula, reason in [("y ~ t", "full rank"), ("y ~ x | unit", "no variation"), ("y ~ 1 | x ~ w", "instruments")]:
        with pytest.raises(pw.PanelwiseError, match=reason):
            pw.fama_macbeth(formula, returns(), panel=("unit", "t"))


def test_the_command_line(tmp_path, capsys):
    def run(*line):
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, line)))
        return capsys.readouterr().out

    returns().to_csv(path := tmp_path / "data.csv", index=False)
    record = json.loads(run("fama-macbeth", path, "y ~ x", "--panel", "unit,t", "--lag", 2, "--format", "json"))
    assert record["se"]["x"] == pytest.approx(pw.fama_macbeth("y ~ x", returns(), panel="unit,t", lag=2).se().x)
    assert "Newey-West lag 2" in run("table", path, "y ~ x", "--fama-macbeth", "--panel", "unit,t", "--lag", 2)
    data, shares, shocks, _ = regions()
    data.join(pd.DataFrame(shares).add_prefix("s")).to_csv(path, index=False)
    line = [
        path,
        "y ~ total + c | x ~ z",
        "--shift-share",
        "x",
        "--shares",
        "s*",
        f"--shocks={','.join(map(str, shocks))}",
    ]
    record = json.loads(run("fit", *line, "--format", "json"))
    assert record["shift_share"]["se"] == pytest.approx(CASES["shift_share"][2]["bhj"]["se"])
    assert "Borusyak" in run("table", *line)
