"""Small seeded panels."""

import numpy as np
import pandas as pd


def messy_panel(seed=0, rows=240, workers=70, firms=14, regions=7):
    """Unbalanced and shuffled, with singletons and movers. Workers are nested in `region`; firms and years are not."""
    rng = np.random.default_rng(seed)
    worker = rng.integers(0, workers, rows)
    firm = np.where(rng.random(rows) < 0.3, rng.integers(0, firms, rows), worker % firms)
    region = np.minimum(np.sqrt(worker / workers) * regions, regions - 1).astype(int)
    ability = rng.standard_normal(workers)[worker]
    x, z = ability + rng.standard_normal(rows), rng.standard_normal(rows) + firm / firms
    y = x - 0.5 * z + ability + (1 + 0.5 * np.abs(z)) * rng.standard_normal(rows)
    ids = {"worker": worker, "firm": firm, "year": rng.integers(2000, 2005, rows), "region": region}
    weights = {"w": rng.uniform(0.2, 3, rows), "f": rng.choice([1, 1, 2, 4], rows)}
    return pd.DataFrame({"y": y, "x": x, "z": z, **ids, **weights, "kind": rng.choice(list("abc"), rows)})


def policy(clusters, treated, periods=6, per_cell=1, seed=0):
    """A balanced difference in differences with no true effect."""
    state, year = np.divmod(np.repeat(np.arange(clusters * periods), per_cell), periods)
    y = np.random.default_rng(seed).standard_normal(len(state))
    return pd.DataFrame({"y": y, "d": 1.0 * ((state < treated) & (year >= periods // 2)), "state": state, "year": year})


def expanded(data):
    return data.loc[data.index.repeat(data.f)].reset_index(drop=True)
