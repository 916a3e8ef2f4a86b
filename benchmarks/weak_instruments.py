"""How often each 5% test rejects a true null, by the instruments' strength and the number of unequal clusters."""

import sys

import numpy as np
import pandas as pd
from measure import Table, against

import panelwise as pw

ENDOGENEITY = 0.8


def sample(rng: np.random.Generator, clusters: int, strength: float) -> pd.DataFrame:
    """The largest cluster has 12 times the smallest's rows. Half of each variance is the clusters' own.

    The errors' spread grows with the instrument, whose slope is set so that the first-stage F averages `strength`.
    """
    g = np.repeat(np.arange(clusters), np.geomspace(5, 60, clusters).astype(int))
    z, e, v = (rng.standard_normal((3, clusters))[:, g] + rng.standard_normal((3, len(g)))) / np.sqrt(2)
    spread, centred = np.sqrt(0.5 + 0.5 * z**2), z - z.mean()
    variance = ((np.bincount(g, centred * spread) ** 2).sum() + ((centred * spread) ** 2).sum()) / 2
    slope = np.sqrt((strength - 1) * variance) / (centred @ centred)
    y = spread * (ENDOGENEITY * v + np.sqrt(1 - ENDOGENEITY**2) * e)
    return pd.DataFrame({"y": y, "d": slope * z + spread * v, "z": z, "g": g})


def pvalues(data: pd.DataFrame) -> list[float]:
    """At a null of zero, the Anderson-Rubin test is the t test of the reduced form."""
    fit, reduced = pw.feols("y ~ 1 | d ~ z", data, cluster="g"), pw.feols("y ~ z", data, cluster="g")
    tests = fit, fit.with_vcov("CR3"), reduced, reduced.with_vcov("CR2"), reduced.with_vcov("hansen")
    return [test.pvalue().iloc[-1] for test in tests]


def main(reps: int = 2_000) -> None:
    table = Table("clusters", "first-stage F", "t, CR1", "t, CR3", "AR, CR1", "AR, CR2", "AR, Hansen")
    for clusters in (10, 30, 100):
        for strength in (2, 10, 50):
            rng = np.random.default_rng([clusters, strength])
            *others, advised = 100 * np.mean(
                [np.less(pvalues(sample(rng, clusters, strength)), 0.05) for _ in range(reps)], axis=0
            )
            table.row(clusters, strength, *(f"{rate:.1f}" for rate in others), against(advised, 7.5))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
