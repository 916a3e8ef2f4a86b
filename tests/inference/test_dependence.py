"""Errors for time and place caution where their own assumption fails, and seldom where it holds."""

import re

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from scipy import signal

import panelwise as pw
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.lags import UnitSeries
from panelwise.inference.sampling import Tested

SAMPLES = 20


def persistent(rng, units, periods, rho):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((units, periods + 50)))[:, 50:].ravel()


def share_cautioned(data, draw, **options):
    rng = np.random.default_rng(0)
    fits = (pw.feols("y ~ x", data.assign(x=draw(rng), y=draw(rng)), **options) for _ in range(SAMPLES))
    return np.mean([bool(fit.test("x").cautions) for fit in fits])


@pytest.mark.parametrize(("rho", "fewest", "most"), [(0, 0, 0.15), (0.9, 0.95, 1)])
@pytest.mark.parametrize("vcov", ["NW", "DK"])
def test_over_time(vcov, rho, fewest, most):
    data = pd.DataFrame({"unit": np.repeat(np.arange(8), 100), "t": np.tile(np.arange(100), 8)})

    def draw(rng):
        common = np.tile(persistent(rng, 1, 100, rho), 8) if vcov == "DK" else 0
        return common + persistent(rng, 8, 100, rho)

    assert fewest <= share_cautioned(data, draw, vcov=vcov, panel=("unit", "t")) <= most


@pytest.mark.parametrize(("reach", "fewest", "most"), [(1, 0, 0.15), (400, 0.85, 1)])
def test_over_space(reach, fewest, most):
    places = np.random.default_rng(1).uniform(0, 20, (600, 2))
    km = 111 * np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky(np.exp(-km / reach) + 1e-6 * np.eye(600))
    data, errors = pd.DataFrame(places, columns=["lat", "lon"]), pw.Conley("lat", "lon", 60)
    assert fewest <= share_cautioned(data, lambda rng: root @ rng.standard_normal(600), vcov=errors) <= most


@pytest.mark.parametrize(
    ("kernel", "cutoff", "periods"), [("uniform", 500, 1), ("bartlett", 1000, 1), ("uniform", 900, 3)]
)
def test_conleys_stated_rate_under_independent_errors(kernel, cutoff, periods):
    rng = np.random.default_rng(0)
    places = np.tile(rng.uniform(0, 20, (150, 2)) - [10, 0], (periods, 1))
    data = pd.DataFrame(places, columns=["lat", "lon"]).assign(
        place=lambda f: f.index % 150, t=lambda f: f.index // 150
    )
    data["x"], data["y"] = rng.standard_normal((2, len(data)))
    errors = pw.Conley("lat", "lon", cutoff, kernel=kernel, lag=0 if periods > 1 else None)
    (stated,) = re.findall(
        r"about (\d+)%", " ".join(pw.feols("y ~ x", data, vcov=errors, panel=("place", "t")).test("x").cautions)
    )
    km = 111 * np.linalg.norm(places[:, None] - places, axis=2)
    weights = ((km < cutoff) if kernel == "uniform" else np.maximum(1 - km / cutoff, 0)) * np.equal.outer(
        *[data.t.to_numpy()] * 2
    )
    dense, noise = Dense(data, ["x"], []), rng.standard_normal((len(data), 4000))
    scores = dense.a * (dense.maker @ noise)
    true = np.mean((dense.a.T @ noise) ** 2 > 1.97**2 * (scores * (weights @ scores)).sum(axis=0))
    assert int(stated) / 100 == pytest.approx(true, abs=0.035)


def test_neighbouring_periods_give_the_variance_that_the_lag_misses():
    """Scores that are an AR(1) with ρ = 0.64, in units of six periods."""
    rng, unit, t = np.random.default_rng(0), *np.divmod(np.arange(60_000), 6)
    data = pd.DataFrame(
        {"unit": unit, "t": t, "x": persistent(rng, 10_000, 6, 0.8), "y": persistent(rng, 10_000, 6, 0.8)}
    )
    fit = pw.feols("y ~ x", data, vcov=pw.NeweyWest(1), panel=("unit", "t"))
    cells = CellScores(fit._sampling, Tested(["x"], np.array([[0.0, 1.0]]), np.array([2.0])))
    series = UnitSeries(fit._regression, fit._sampling.calendar, "Newey-West")
    sign = series.autocorrelation_test(cells, 1)
    assert sign.ratio == pytest.approx((fit.with_vcov("CR1", "unit").se().x / fit.se().x) ** 2, rel=0.04)


@pytest.mark.parametrize("shock", [0, 1])
def test_newey_west_sees_a_shock_that_all_units_share(shock):
    data = pd.DataFrame({"unit": np.repeat(np.arange(20), 40), "t": np.tile(np.arange(40), 20)})
    rng = np.random.default_rng(0)
    data["x"], data["y"] = rng.standard_normal((2, 800)) + shock * np.tile(rng.standard_normal((2, 40)), 20)
    cautions = pw.feols("y ~ x", data, vcov="NW", panel=("unit", "t")).test("x").cautions
    assert ("correlated within t" in " ".join(cautions)) == bool(shock)
