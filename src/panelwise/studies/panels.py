"""Seeded, simulated data. `seed` is a whole number or a NumPy generator."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array

Seed = int | np.random.Generator | None


def policy_panel(
    *, states: int = 12, treated: int = 3, small_states: int = 28, effect: float = 0.0, seed: Seed = 0
) -> pd.DataFrame:
    """Firms over eight years: y = effect × treated + x/2 + firm + year + a drifting state shock + noise.

    Half the firms of the `states` are seen once, as are all those of the `small_states`. A policy starts in the fifth
    year in `treated` of the former.

    >>> list(pw.studies.policy_panel().columns)
    ['y', 'treated', 'x', 'firm', 'state', 'year']
    """
    rng, years = np.random.default_rng(seed), 8
    followed = np.repeat(np.arange(states), rng.integers(5, 30, states))
    seen_once = np.append(followed, np.repeat(states + np.arange(small_states), 8))
    firm = np.append(np.repeat(np.arange(len(followed)), years), len(followed) + np.arange(len(seen_once)))
    year = np.append(np.tile(np.arange(years), len(followed)), rng.integers(0, years, len(seen_once)))
    state = np.append(followed, seen_once)[firm]
    ability = rng.standard_normal(firm.max() + 1)[firm]
    drift = rng.normal(0, 0.2, (states + small_states, years)).cumsum(axis=1)
    x = ability / 2 + rng.standard_normal(len(firm))
    policy = ((state < treated) & (year >= 4)).astype(int)
    y = effect * policy + x / 2 + ability + 0.1 * year + drift[state, year] + rng.standard_normal(len(firm))
    return pd.DataFrame({"y": y, "treated": policy, "x": x, "firm": firm, "state": state, "year": 2010 + year})


def singleton_panel(pairs: int = 5, singletons: int = 90, *, seed: Seed = 0) -> pd.DataFrame:
    """Correia's (2015) design: y = α + e and x are independent standard normals, so the true slope is zero.

    >>> len(pw.studies.singleton_panel(5, 90))
    100
    """
    rng = np.random.default_rng(seed)
    unit = np.append(np.repeat(np.arange(pairs), 2), pairs + np.arange(singletons))
    y = rng.standard_normal(pairs + singletons)[unit] + rng.standard_normal(len(unit))
    return pd.DataFrame({"y": y, "x": rng.standard_normal(len(unit)), "id": unit})


def gmm_arrays(
    rng: np.random.Generator,
    reps: int,
    units: int,
    periods: int,
    share: float,
    deltas: Sequence[float] | str,
    variances: Sequence[float],
    singleton_bias: float = 0.0,
) -> tuple[Array, Array, Array]:
    """Many of `gmm_panel`'s data sets at once: replications × rows × (x, y), the periods, and the units' sizes."""
    if not 0 <= share < 1:
        raise PanelwiseError(f"The share of singletons must be at least 0 and below 1; got {share}.")
    singletons = round(units * share / (1 - share))
    sizes = np.repeat([periods, 1], [units, singletons])
    unit = np.repeat(np.arange(len(sizes)), sizes)
    period = np.hstack([np.tile(np.arange(periods), (reps, units)), rng.integers(0, periods, (reps, singletons))])
    alpha, gamma = rng.standard_normal((2, reps, len(sizes)))[:, :, unit]
    w, e = rng.standard_normal((2, reps, len(unit)))
    if isinstance(deltas, str):
        x = np.where(period < periods / 2, 2 * alpha + 0.5 * w, 1.5 * w)
    else:
        x = deltas[0] * alpha + deltas[1] * gamma + deltas[2] * w
    y = x * (1 + singleton_bias * (unit >= units)) + np.sqrt(variances[0]) * alpha + np.sqrt(variances[1]) * e
    return np.stack([x, y], axis=-1), period, sizes


def gmm_panel(
    *,
    units: int = 100,
    periods: int = 2,
    share: float = 0.5,
    deltas: Sequence[float] | str = (0.707, 0.707, 1.0),
    variances: Sequence[float] = (1.0, 1.0),
    singleton_bias: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Bruno, Magazzini and Stampini (2019): y = x + σ_α α + σ_e e, and x = δ₁α + δ₂γ + δ₃w.

    `units` are seen in every period, and a `share` of all units once. With `deltas="tv"`, (δ₁, δ₃) is (2, 0.5) in the
    first half of the periods and (0, 1.5) in the second. `singleton_bias` adds to the singletons' OLS bias, which
    breaks homogeneity.

    >>> pw.studies.gmm_panel(share=0.9).id.nunique()
    1000
    """
    (values,), (period,), sizes = gmm_arrays(
        np.random.default_rng(seed), 1, units, periods, share, deltas, variances, singleton_bias
    )
    return pd.DataFrame(
        {"y": values[:, 1], "x": values[:, 0], "id": np.repeat(np.arange(len(sizes)), sizes), "period": period}
    )


def firm_survey(panel_firms: int = 179, singletons: int = 3563, *, seed: Seed = 0) -> pd.DataFrame:
    """A two-wave survey in logs: sales = 0.7 labour + 0.3 capital + 0.05 wave + productivity + noise.

    Productive firms use more of both inputs, whether they are seen twice or once, so homogeneity holds.

    >>> list(pw.studies.firm_survey().columns)
    ['sales', 'labour', 'capital', 'firm', 'wave']
    """
    rng = np.random.default_rng(seed)
    firm = np.append(np.repeat(np.arange(panel_firms), 2), panel_firms + np.arange(singletons))
    wave = np.append(np.tile([1, 2], panel_firms), rng.integers(1, 3, singletons))
    productivity, scale = rng.standard_normal((2, panel_firms + singletons))[:, firm]
    labour = 3 + 0.4 * productivity + 0.3 * scale + rng.normal(0, 0.6, len(firm))
    capital = 6 + 0.5 * productivity + 0.4 * scale + rng.normal(0, 0.9, len(firm))
    sales = 2 + 0.7 * labour + 0.3 * capital + 0.05 * wave + 0.4 * productivity + rng.normal(0, 0.6, len(firm))
    return pd.DataFrame({"sales": sales, "labour": labour, "capital": capital, "firm": firm, "wave": wave})


def cloning_panel(
    sizes: Sequence[int] = (1, 1, 1, 1, 2, 3, 3, 3, 4, 4, 4, 5, 6, 6, 6, 6, 6, 12), *, seed: Seed = 0
) -> pd.DataFrame:
    """Groups of these sizes, with y = α + e independent of x1 and x2. The default has 74 rows in 18 groups.

    >>> pw.studies.cloning_panel().shape
    (74, 4)
    """
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    y, x1, x2 = rng.standard_normal((3, len(group))) + rng.standard_normal((3, len(sizes)))[:, group]
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "group": group})


def clone(data: pd.DataFrame, copies: int) -> pd.DataFrame:
    """Every row `copies` times, numbered in a column `clone`. This adds no information.

    >>> len(pw.studies.clone(pw.studies.cloning_panel(), 10))
    740
    """
    rows = np.tile(np.arange(len(data)), copies)
    return data.take(rows).reset_index(drop=True).assign(clone=np.repeat(np.arange(copies), len(data)))
