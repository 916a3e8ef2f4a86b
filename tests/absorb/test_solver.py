"""Each route of the solver against explicit dummies, on poorly connected effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import messy_panel
from scipy import linalg

import panelwise as pw

EFFECTS = [
    "worker + firm",
    "worker + firm + region^year",
    "worker + manager + firm^year",
    "worker[t] + firm + year",
    "worker[[t]] + firm",
    "worker + firm[t] + year",
    "worker[t, x2, x3] + firm",
]


def ring(rows=1500, firms=150):
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(rows), 6)
    firm = (rng.integers(0, firms, rows)[worker] + (rng.random(rows) < 0.4) * rng.integers(1, 3, rows)) % firms
    ids = {
        "worker": worker,
        "year": year,
        "firm": firm,
        "region": worker % 9,
        "manager": 2 * firm + (rng.random(rows) < 0.3),
    }
    numbers = {name: rng.standard_normal(rows) for name in ("y", "x", "x2", "x3")}
    return pd.DataFrame(ids | numbers | {"t": year + rng.random(rows), "w": rng.uniform(0.5, 2, rows)})


def dummies(data, effects):
    for effect in effects.split(" + "):
        names, _, slopes = effect.partition("[")
        levels = pd.get_dummies(data.groupby(names.split("^")).ngroup()).to_numpy(float)
        yield from [levels] * (not slopes.startswith("["))
        yield from (levels * data[[name]].to_numpy() for name in slopes.strip("[]").split(", ") if name)


@pytest.mark.parametrize("effects", EFFECTS)
def test_every_route(effects, monkeypatch):
    data, formula = ring(), f"y ~ x | {effects}"
    used = data[pw.feols(formula, data, weights="w").sample]
    root = np.sqrt(used.w.to_numpy())
    design = np.hstack([used[["x"]], *dummies(used, effects)]) * root[:, None]
    residuals = used.y - design @ linalg.lstsq(design, used.y * root, 1e-10, lapack_driver="gelsy")[0] / root
    for limit in (
        "solver._DIRECT_LEVELS",
        "solver._DENSE_LEVELS",
        "banded._MOST_CELLS",
        "sloped_equations._MOST_PRODUCTS",
    ):
        monkeypatch.setattr(f"panelwise.absorb.{limit}", 0)
        assert_allclose(pw.feols(formula, data, weights="w").resid(), residuals, atol=1e-6, err_msg=limit)


@pytest.mark.parametrize("seed", range(3))
def test_crowded_markets_joined_by_single_movers(monkeypatch, seed):
    """The sampled graph must keep the few links between the markets. The columns are solved in several strips."""
    monkeypatch.setattr("panelwise.absorb.solver._DENSE_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._PATIENCE", 0)
    monkeypatch.setattr("panelwise.absorb.solver._CACHED_CELLS", 0)
    rng, workers, firms = np.random.default_rng(seed), 900, 70
    worker = np.repeat(np.arange(workers), 6)
    firm = worker % 3 * firms + rng.integers(0, firms, len(worker))
    firm[[0, 6]] = firms, 2 * firms
    x = pd.DataFrame(rng.standard_normal((len(worker), 19)) + 0.1 * firm[:, None]).add_prefix("x")
    data = x.assign(worker=worker, firm=firm, y=x.x0 + firm + rng.standard_normal(len(worker)))
    fit = pw.feols(f"y ~ {' + '.join(x)} | worker + firm", data)
    columns = pd.concat([data.y, x, pd.get_dummies(firm, dtype=float).iloc[:, 1:]], axis=1)
    within = (columns - columns.groupby(worker).transform("mean")).to_numpy()
    assert_allclose(fit.coef(), linalg.lstsq(within[:, 1:], within[:, 0])[0][:19], atol=1e-9)


@pytest.mark.parametrize("seed", [0, 1, 43])
def test_a_column_that_the_effects_span_vanishes(monkeypatch, seed):
    """What is left of it after one solve is so small that the rounding of that solve counts."""
    monkeypatch.setattr("panelwise.absorb.solver._DIRECT_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._BORDER_LEVELS", 0)
    monkeypatch.setattr("panelwise.absorb.solver._DENSE_LEVELS", 0)
    data = messy_panel(seed, rows=400, workers=130, firms=60).assign(spanned=lambda d: np.sin(d.firm) + d.worker / 99)
    fit = pw.feols("y ~ x + spanned | worker + firm + year", data, weights="w" if seed else None)
    assert list(fit.omitted) == ["spanned"]
    assert_allclose(fit.predict(data[fit.sample]), fit.fitted(), atol=1e-7)
