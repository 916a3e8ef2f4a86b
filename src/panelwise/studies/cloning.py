"""Cloning every row adds no information, yet moves CR1 through its small-sample factor (Correia 2015)."""

import numpy as np
import pandas as pd

from panelwise.api import fit_one
from panelwise.studies.panels import clone, cloning_panel
from panelwise.studies.replicate import per_cent, replicate

_COPIES = (1, 2, 10)
_PUBLISHED_RATIO = {("CR1", 1): 1.0, ("CR1", 10): 2.083286 / 2.109564}
"""From xtreg on Stata's auto data. The ratio depends only on N, K and G, which `cloning_panel` shares."""


def _errors_and_pvalues(rng: np.random.Generator) -> list[float]:
    data, figures = cloning_panel(seed=rng), []
    for copies in _COPIES:
        fit = fit_one("y ~ x1 + x2 | group^clone", clone(data, copies), cluster="group", ssc="xtreg", singletons="keep")
        for result in (fit, fit.with_vcov("CR2")):
            figures += [result.se().iloc[0], result.pvalue().iloc[0]]
    return figures


def cloning(reps: int = 1000, seed: int = 0) -> pd.DataFrame:
    """The standard error after cloning, over that before: √(q_cloned/q) for CR1, and 1 for CR2. With test sizes.

    >>> pw.studies.cloning(reps=2).loc[("CR2", 10), "se_ratio"].round(9).item()
    1.0
    """
    figures = replicate(_errors_and_pvalues, reps, seed, "Cloning").reshape(reps, len(_COPIES), 2, 2)
    rows = {}
    for kind, by_copies in zip(("CR1", "CR2"), figures.transpose(2, 1, 3, 0), strict=True):
        for copies, (se, p) in zip(_COPIES, by_copies, strict=True):
            ratio, published = se / by_copies[0, 0], _PUBLISHED_RATIO.get((kind, copies), np.nan)
            rows[kind, copies] = [
                ratio.mean(),
                ratio.std() / np.sqrt(reps),
                published,
                *per_cent(p < 0.10),
                *per_cent(p < 0.05),
            ]
    columns = ["se_ratio", "se_ratio_error", "se_ratio_published", "rate_10", "rate_10_error", "rate_5", "rate_5_error"]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["vcov", "copies"]), columns)
