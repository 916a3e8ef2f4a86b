"""Errors for time and place caution where their own assumption fails, and seldom where it holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import panelwise as pw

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
