"""How often does any of four true nulls get an adjusted p-value under 5%, when clusters are few?

Usage: several_tests.py [samples of each design]
"""

import sys

import numpy as np
import pandas as pd
from measure import Table

import panelwise as pw

DESIGNS = [(8, 4), (12, 2), (12, 6), (20, 3), (20, 10), (50, 5), (50, 25)]
"""Clusters, and how many of them are treated."""
OUTCOMES, PERIODS = ["a", "b", "c", "e"], 6


def draw(clusters: int, treated: int, rng: np.random.Generator) -> pd.DataFrame:
    """Unequal clusters with lasting shocks. The outcomes are correlated, and twice as noisy where treated."""
    sizes = np.ceil(2 * np.random.default_rng(1).lognormal(0, 0.6, clusters)).astype(int)
    state, year = np.divmod(np.repeat(np.arange(clusters * PERIODS), np.repeat(sizes, PERIODS)), PERIODS)
    errors = 0.4 * rng.standard_normal((5, clusters, PERIODS)).cumsum(axis=2)[:, state, year]
    errors = (errors + rng.standard_normal(errors.shape)) * (1 + (state < treated))
    outcomes = dict(zip(OUTCOMES, errors[0] + errors[1:], strict=True))
    return pd.DataFrame({"state": state, "year": year, "law": 1.0 * (state < treated) * (year >= 3)} | outcomes)


def main(reps: int = 500) -> None:
    table = Table("clusters", "treated", "Romano-Wolf", "it cautions", "Holm, CR1", "Holm, Hansen")
    rng = np.random.default_rng(0)
    for design in DESIGNS:
        found = []
        for rep in range(reps):
            fits = pw.feols(f"{' + '.join(OUTCOMES)} ~ law | state + year", draw(*design, rng), cluster="state")
            tests = [pw.multiple_tests(fits, "law", reps=399, seed=rep)]
            tests += [pw.multiple_tests(one, "law", method="holm") for one in (fits, fits.with_vcov("hansen"))]
            found.append([test.tidy().adjusted.min() <= 0.05 for test in tests])
        rates = 100 * np.mean(found, axis=0)
        table.row(*design, rates[0], "yes" if tests[0].cautions else "no", *rates[1:])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
