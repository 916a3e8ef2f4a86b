"""Singletons and the size of tests (Correia 2015)."""

from itertools import product

import numpy as np
import pandas as pd

from panelwise.api import fit_one
from panelwise.studies.panels import singleton_panel
from panelwise.studies.replicate import per_cent, replicate

_DESIGNS = {"extreme": (5, 90, 100), "moderate": (50, 100, 500)}
"""Units seen twice, singletons, and the published number of replications."""
_PUBLISHED = {
    "iid": (4, 4, 11.5, 11.5),
    "areg, HC1": (0, 15, 2, 12.5),
    "areg, clustered": (0, 5, 0, 2),
    "xtreg, clustered": (33, 14, 12.5, 12.5),
    "xtreg, cluster bootstrap": (5, 12, 13, 13),
}
"""Per cent rejected at the 10% level: each design with singletons kept, then dropped."""
_PUBLISHED_AT_5 = {
    "iid": (3.5, 3.5),
    "areg, HC1": (0, 4.5),
    "areg, clustered": (0, 0),
    "xtreg, clustered": (4.5, 4.5),
    "xtreg, cluster bootstrap": (5, 4),
}
"""The same at the 5% level, which is published for the moderate design alone."""
_BOOTSTRAP_DRAWS = 50  # Stata's default


def _pvalues(rng: np.random.Generator) -> list[float]:
    pvalues = []
    for pairs, singletons, _ in _DESIGNS.values():
        data = singleton_panel(pairs, singletons, seed=rng)
        for treatment in ("keep", "drop"):
            fit = fit_one("y ~ x | id", data, cluster="id", ssc="xtreg", singletons=treatment)
            results = [fit.with_vcov("iid"), fit.with_vcov("HC1", ssc="areg"), fit.with_vcov(ssc="areg"), fit]
            resampled = fit.bootstrap(reps=_BOOTSTRAP_DRAWS, seed=int(rng.integers(2**32)))
            pvalues += [*(result.pvalue().iloc[0] for result in results), resampled.pvalue("normal").iloc[0]]
    return pvalues


def singleton_size(reps: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Per cent of true nulls rejected at the 10% and 5% levels, with singletons kept and dropped.

    Each rate r has the simulation error √(r(1 - r)/reps).

    >>> pw.studies.singleton_size(reps=2).shape
    (20, 7)
    """
    pvalues = replicate(_pvalues, reps, seed, "Singletons and test size")
    cells = list(product(_DESIGNS, ("kept", "dropped"), _PUBLISHED))
    rows = []
    for at, ((design, treatment, estimator), column) in enumerate(zip(cells, pvalues.T, strict=True)):
        published, ours = _PUBLISHED[estimator][at // len(_PUBLISHED)], per_cent(column < 0.10)
        published_error = ours[1] * np.sqrt(reps / _DESIGNS[design][2])
        published_at_5 = _PUBLISHED_AT_5[estimator][treatment == "dropped"] if design == "moderate" else np.nan
        rows.append([*ours, published, published_error, *per_cent(column < 0.05), published_at_5])
    index = pd.MultiIndex.from_tuples(cells, names=["design", "singletons", "estimator"])
    return pd.DataFrame(
        rows,
        index,
        [
            "rate_10",
            "rate_10_error",
            "rate_10_published",
            "published_error",
            "rate_5",
            "rate_5_error",
            "rate_5_published",
        ],
    )
