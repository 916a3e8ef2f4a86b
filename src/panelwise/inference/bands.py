"""Intervals that hold for several coefficients at once (the sup-t band of Montiel Olea and Plagborg-Møller 2019)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from panelwise.absorb.dense import root_for_draws
from panelwise.cautions import Caution, Doubt
from panelwise.inference.sampling import Sampling
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_DRAWS = 50_000


def simultaneous_intervals(sampling: Sampling, terms: Sequence[str], level: float, seed: int) -> Array:
    """Each term's own interval, at the level that makes normal estimates with these correlations lie in all at once.

    Where the correlations are not defined, that level is Bonferroni's.
    """
    chosen = [sampling.terms.index(term) for term in terms]
    usable = [at for at in chosen if np.isfinite(sampling.se[at])]
    correlation = sampling.matrix[np.ix_(usable, usable)] / np.outer(sampling.se[usable], sampling.se[usable])
    each = 1 - (1 - level) / max(len(usable), 1)
    if len(usable) > 1 and np.isfinite(correlation).all():
        largest = np.abs(generator(seed).standard_normal((_DRAWS, len(usable))) @ root_for_draws(correlation)).max(
            axis=1
        )
        each = float(np.clip(2 * scipy.special.ndtr(np.quantile(largest, level)) - 1, level, each))
    return sampling.intervals(each)[chosen]


def band_cautions(sampling: Sampling, terms: Sequence[str]) -> list[Caution]:
    """A band is a joint test of its terms, and misses too often where that test rejects too often."""
    rows = np.eye(len(sampling.terms))[np.isin(sampling.terms, terms) & np.isfinite(sampling.se)]
    if len(rows) < 2:
        return []
    return [
        replace(caution, fact=f"The simultaneous band may be too narrow. {caution.fact}")
        for caution in sampling.cautions_for(rows, "the band")
        if caution.kind is Doubt.OVER_REJECTION and caution.terms is None
    ]
