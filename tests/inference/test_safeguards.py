"""What a fit says of its own test: the rate is true, and only the model and the data decide it."""

import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import Dense
from panels import expanded, policy
from scipy import stats

import panelwise as pw
from panelwise.cli import main

DID = "y ~ d | state + year"
EFFECTS = [[], ["year"], ["unit", "year"], ["unit", "pair^year"], ["pair", "year"], ["job", "year"]]


def random_design(seed):
    """Unequal states of several units each, a policy in some of them, and a regressor of unequal spread."""
    rng = np.random.default_rng(seed)
    states, years = rng.choice([6, 10, 20, 40]), rng.choice([2, 4, 6])
    home = np.repeat(np.arange(states), np.ceil(rng.lognormal(0, rng.choice([0.01, 0.8]), states)).astype(int))
    unit, year = np.divmod(np.arange(len(home) * years), years)
    state, treated = home[unit], rng.permutation(states) < max(rng.choice([0.05, 0.2, 0.5]) * states, 1)
    y, x = rng.standard_normal((2, len(unit)))
    data = pd.DataFrame({"y": y, "x": x * rng.lognormal(0, 0.5, states)[state], "state": state, "unit": unit})
    data = data.assign(year=year, pair=state // 2, d=1.0 * (treated[state] & (year >= years // 2)))
    data["job"] = np.where(rng.random(len(unit)) < 0.2, rng.integers(0, len(home), len(unit)), unit)
    data["w"], data["f"] = rng.lognormal(0, 1, states)[state], rng.integers(1, 4, len(unit))
    effects = EFFECTS[seed % len(EFFECTS)]
    return (
        data[rng.random(len(data)) < rng.choice([0.85, 1])],
        effects,
        "y ~ d + x" + " | " * bool(effects) + " + ".join(effects),
    )


def stated_rate(result):
    found = [re.search(r"rejects about (\d+)% of true nulls", caution) for caution in result.cautions]
    return next((int(match[1]) / 100 for match in found if match), None)


def simulated_rate(fit, dense, term, weights=None, reps=20_000):
    """The higher rate under the audit's iid, correlated and weights models, on explicit dummies."""
    rng, a = np.random.default_rng(0), pd.Series(dense.a[:, term])
    exponent = {"CR1": 0, "CR2": -0.5, "CR3": -1, "hansen": -1, "HC1": 0, "HC3": -1}[fit.vcov_type]
    to_scores, name = dense.adjusted(exponent)[..., term] @ dense.maker, fit.coef().index[term - dense.k]
    critical = (fit.confint().upper - fit.coef())[name] / np.linalg.norm(to_scores @ dense.y)
    loading = (a / np.sqrt((a**2).groupby(dense.cluster).transform("mean"))).fillna(0).to_numpy()
    noise = np.vstack([a, to_scores])
    shocks = noise * loading @ np.eye(len(dense.members))[dense.cluster]
    rates = []
    covariances = [
        (1 - share) * noise @ noise.T + share * shocks @ shocks.T for share in (0, 0.3)[: 1 + bool(fit.n_clusters)]
    ]
    for covariance in covariances + ([] if weights is None else [noise * weights.to_numpy() @ noise.T]):
        drawn = rng.multivariate_normal(np.zeros(len(noise)), covariance, reps, method="eigh", check_valid="ignore")
        rates.append(np.mean(drawn[:, 0] ** 2 > critical**2 * (drawn[:, 1:] ** 2).sum(axis=1)))
    return max(rates)


def is_unidentified_without(dense, term, rows):
    whole = np.delete(np.hstack([dense.x, dense.basis]), rows, axis=0)
    return np.linalg.matrix_rank(whole, 1e-7) == np.linalg.matrix_rank(np.delete(whole, term, axis=1), 1e-7)


@pytest.mark.parametrize("seed", range(36))
def test_the_caution_comes_where_the_test_fails_and_gives_its_rate(seed):
    data, effects, formula = random_design(seed)
    vcov, weights = ["CR1", "CR1", "CR2", "CR3", "hansen"][seed % 5], "w" if seed % 4 == 0 else None
    fit = pw.feols(formula, data, cluster="state", vcov=vcov, weights=weights)
    terms = [term for term in ("d", "x") if term not in fit.omitted]
    dense = Dense(data[fit.sample], terms, effects, "state", weights)
    for at, term in enumerate(terms):
        is_lost = any(is_unidentified_without(dense, at, rows) for rows in dense.members)
        assert is_lost == any("not identified" in caution for caution in fit.test(term).cautions)
        if not is_lost:
            stated, true = stated_rate(fit.test(term)), simulated_rate(fit, dense, at, weights and data.w[fit.sample])
            assert true <= 0.10 if stated is None else true >= 0.065 and abs(stated - true) < 0.025


@pytest.mark.parametrize("vcov", ["HC1", "HC3"])
@pytest.mark.parametrize("treated", [2, 4, 8, 40])
def test_the_rate_without_clusters(vcov, treated):
    data = policy(20, 0).assign(d=lambda frame: 1.0 * (frame.index < treated))
    fit = pw.feols("y ~ d", data, vcov=vcov)
    stated, true = stated_rate(fit.test("d")), simulated_rate(fit, Dense(data, ["d"], []), 0)
    assert true <= 0.10 if stated is None else true >= 0.065 and abs(stated - true) < 0.025


@pytest.mark.parametrize("vcov", ["HC1", "HC3"])
@pytest.mark.parametrize(("treated", "periods"), [(4, 2), (2, 2), (2, 3)])
def test_the_rate_without_clusters_allows_for_the_effects(vcov, treated, periods):
    data = policy(60, treated, periods)
    fit = pw.feols("y ~ d | state", data, vcov=vcov)
    stated, true = stated_rate(fit.test("d")), simulated_rate(fit, Dense(data, ["d"], ["state"]), 0)
    assert true <= 0.10 if stated is None else true >= 0.065 and abs(stated - true) < 0.025


def test_pairs_halve_the_variance_however_many_clusters_there_are():
    data = policy(400, 0, periods=1, per_cell=20).assign(pair=lambda f: f.state // 2, d=lambda f: f.state % 2)
    expected = 2 * stats.norm.sf(1.966 * np.sqrt(0.5 * 8000 / 7799))
    assert stated_rate(pw.feols("y ~ d | pair", data, cluster="state")) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("seed", range(18))
def test_cautions_depend_on_the_model_and_the_data_alone(seed, tmp_path):
    data, _, formula = random_design(seed)
    options = {"cluster": [["state"], ["state", "year"]][seed % 3 == 0], "vcov": ["CR1", "CR3"][seed % 2]}

    def told(frame, formula=formula, first=lambda fit: None, **others):
        first(fit := pw.feols(formula, frame, **(options | others)))
        return fit.cautions

    expected = told(data)
    data.to_parquet(file := tmp_path / "panel.parquet")
    names = {"year": "firm_id", "unit": "candidate", "pair": "update"}
    renamed = re.sub("|".join(names), lambda match: names[match[0]], formula)
    clusters = [names.get(name, name) for name in options["cluster"]]
    assert told(data.sample(frac=1, random_state=seed)) == expected
    assert told(pl.from_pandas(data)) == told(file) == expected
    assert told(data, first=lambda fit: (fit.with_vcov("HC3").cautions, fit.test("d + x"), fit.resid())) == expected
    assert pw.feols(formula, data).with_vcov(**options).cautions == expected
    assert [
        text.replace("firm_id", "year") for text in told(data.rename(columns=names), renamed, cluster=clusters)
    ] == expected
    assert told(data, weights="f", weights_type="fweights") == told(expanded(data))


@pytest.mark.parametrize("periods", [4, 64, 65, 300])
@pytest.mark.parametrize("cluster", ["state", ["year", "state"]], ids=str)
@pytest.mark.parametrize("treated", [1, 19])
def test_a_lone_state_at_any_size(periods, cluster, treated):
    data = policy(20, treated, periods).assign(w=lambda f: np.where(f.state == (0 if treated == 1 else 19), 900, 1))
    for weights in (None, "w"):
        with pytest.warns(pw.PanelwiseWarning, match="Not identified without state"):
            pw.feols(DID, data, cluster=cluster, weights=weights).pvalue()


def test_a_lone_place_and_a_lone_period():
    data = policy(20, 19, 12).assign(lat=lambda f: 30 + f.state, lon=0.0)
    assert "single place" in " ".join(pw.feols(DID, data, vcov=pw.Conley("lat", "lon", 50)).cautions)
    data["d"] = 1.0 * ((data.state < 10) & (data.year > 0))
    assert "year = 0" in " ".join(pw.feols(DID, data, vcov="DK", panel=("state", "year")).cautions)


def test_each_result_carries_the_caution():
    fit = pw.feols(DID, policy(12, 11), cluster="state")
    results = [fit, fit.test("d"), fit.delta("2 * d"), fit.wild_bootstrap("d", reps=9), fit.bootstrap(reps=9, seed=0)]
    results += [fit.jackknife(), fit.audit("d", reps=9)]
    results += [pw.jackknife(lambda frame: pw.feols(DID, frame, cluster="state"), policy(12, 11), cluster="year")]
    for result in results:
        assert "not identified" in " ".join(result.cautions)
        assert "not identified" in " ".join(str(result).split())
        if hasattr(result, "tidy"):
            assert result.tidy().attrs["cautions"] == result.cautions


def test_a_caution_names_only_the_terms_shown():
    data = policy(40, 3).assign(e=lambda f: 1.0 * ((f.state > 36) & (f.year > 1)), x=lambda f: np.sin(f.index))
    fit = pw.feols("y ~ d + e + x | state + year", data, cluster="state")
    assert "(for d, e)" in fit.cautions[0]
    assert "(for e)" in fit.test("e").cautions[0]
    assert "(for d + e)" in fit.test("d + e").cautions[0]
    assert fit.test("x").cautions == []
    assert "Few effective" not in pw.etable(fit, "text", keep="x")


def test_a_test_without_power_says_so():
    data = policy(50, 5, 10).assign(ever=lambda f: f.state < 5)
    fit = pw.feols("y ~ i(year, ever, ref=5) | state + year", data, cluster="state", vcov="CR2")
    assert "next to no power" in " ".join(fit.test(list(fit.coef().index[:5])).cautions)
    assert fit.test(list(fit.coef().index[:2])).cautions == fit.cautions == []
    assert "next to no power" in " ".join(pw.feols(DID, policy(50, 2), cluster="state", vcov="CR2").cautions)


def test_a_warning_about_the_data_stays_with_the_models_that_use_it(tmp_path, capsys):
    data = policy(60, 30).assign(x=lambda f: np.sin(f.index).astype(str))
    with pytest.warns(pw.PanelwiseWarning, match="stored as text"):
        plain, with_text = pw.feols("y ~ csw(d, x) | state", data).values()
    assert plain.cautions == []
    assert "stored as text" in with_text.with_vcov("HC1").wild_bootstrap("d", reps=9).cautions[0]
    policy(60, 30).to_csv(file := tmp_path / "panel.csv", sep=";", decimal=",", index=False)
    with pytest.raises(SystemExit):
        main(["fit", str(file), "y ~ d", "--format", "json"])
    assert any("--decimal" in caution for caution in json.loads(capsys.readouterr().out)["cautions"])
