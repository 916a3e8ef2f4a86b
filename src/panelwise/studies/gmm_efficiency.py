"""The efficiency of singleton GMM (Bruno, Magazzini and Stampini 2019, table 1)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from panelwise.absorb.layout import first_rows
from panelwise.errors import PanelwiseError, check_reps
from panelwise.estimate.gmm_steps import Units, two_step
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator, resolve_seed
from panelwise.runtime.threads import serial_blas, stream
from panelwise.studies.panels import gmm_arrays
from panelwise.studies.replicate import per_cent

_BATCH = 50
_UNITS = 100


class GmmDesign(NamedTuple):
    periods: int
    deltas: Sequence[float] | str
    variances: Sequence[float]
    share: float
    published: Sequence[float]
    """The standard deviations of FE and of GMM, and the gain in per cent."""


_BASE = (0.707, 0.707, 1)
# The paper's table and text give δ₃ of "tv" in opposite orders; the text's is the one that reproduces.
_TABLE: list[tuple[int, Sequence[float] | str, Sequence[float], Sequence[float], Sequence[float]]] = [
    (2, _BASE, (1, 1), (0.1006, 0.0988, 3.47), (0.1009, 0.0968, 7.58)),
    (2, (1, 0, 1), (1, 1), (0.1006, 0.0984, 4.34), (0.1009, 0.0956, 10.11)),
    (2, (0, 1, 1), (1, 1), (0.1006, 0.0990, 3.16), (0.1009, 0.0976, 6.42)),
    (2, (1, 1, 1), (1, 1), (0.1006, 0.0996, 2.08), (0.1009, 0.0983, 5.02)),
    (2, (0.707, 0.707, 2), (1, 1), (0.0503, 0.0488, 5.76), (0.0504, 0.0470, 13.06)),
    (2, _BASE, (2, 1), (0.1006, 0.0996, 2.04), (0.1009, 0.0985, 4.61)),
    (2, _BASE, (1, 2), (0.1423, 0.1388, 4.86), (0.1426, 0.1344, 11.24)),
    (4, _BASE, (1, 1), (0.0583, 0.0573, 3.43), (0.0576, 0.0551, 8.41)),
    (10, _BASE, (1, 1), (0.0329, 0.0327, 0.94), (0.0334, 0.0327, 4.28)),
    (20, _BASE, (1, 1), (0.0227, 0.0227, 0.37), (0.0231, 0.0229, 1.92)),
    (2, "tv", (1, 1), (0.0554, 0.0538, 5.89), (0.0561, 0.0495, 22.22)),
    (2, "tv", (2, 1), (0.0554, 0.0546, 3.06), (0.0561, 0.0518, 14.73)),
    (2, "tv", (1, 2), (0.0783, 0.0749, 8.66), (0.0794, 0.0670, 28.82)),
    (4, "tv", (1, 1), (0.0361, 0.0350, 5.71), (0.0359, 0.0323, 19.28)),
]
DESIGNS = [
    GmmDesign(t, d, v, share, row) for t, d, v, *rows in _TABLE for share, row in zip((0.5, 0.9), rows, strict=True)
] + [GmmDesign(2, _BASE, (1, 1), 0.1, (np.nan,) * 3)]


def estimate_batch(values: Array, sizes: Array) -> Array:
    """For replications × rows × (x, y): FE, GMM, its standard error, and the p-values of J and F."""
    means = np.add.reduceat(values, first_rows(sizes)[:-1], axis=1) / sizes[:, None]
    units = Units(values - np.repeat(means, sizes, axis=1), means, sizes)
    fit = two_step(lambda function: function(units), len(sizes))
    j_p = scipy.special.chdtrc(fit.overidentified, fit.j)
    f_p = scipy.special.fdtrc(fit.overidentified, len(sizes) - 1, fit.f)
    return np.array([fit.within_slopes[:, 0], fit.theta[:, 0], np.sqrt(fit.vcov[:, 0, 0]), j_p, f_p])


def _figures(design: GmmDesign, fe: Array, gmm: Array, se: Array, j_p: Array, f_p: Array) -> dict[str, float]:
    root, ratio = np.sqrt(len(fe)), gmm.var() / fe.var()
    squares_fe, squares_gmm = (fe - fe.mean()) ** 2, (gmm - gmm.mean()) ** 2
    paired = {
        "sd_fe": (fe.std(ddof=1), squares_fe.std() / (2 * fe.std() * root)),
        "sd_gmm": (gmm.std(ddof=1), squares_gmm.std() / (2 * gmm.std() * root)),
        "gain": (100 * (1 - ratio), 100 * (squares_gmm - ratio * squares_fe).std() / (fe.var() * root)),
    }
    figures = {"mean_fe": fe.mean(), "mean_gmm": gmm.mean(), "mean_gmm_error": gmm.std(ddof=1) / root}
    for (name, (value, error)), published in zip(paired.items(), design.published, strict=True):
        figures |= {name: value, f"{name}_error": error, f"{name}_published": published}
    events = {f"coverage_{100 - level}": np.abs(gmm - 1) <= -scipy.special.ndtri(level / 200) * se for level in (5, 10)}
    events |= {f"{test}_{level}": p < level / 100 for test, p in (("j", j_p), ("f", f_p)) for level in (5, 10)}
    for name, happened in events.items():
        figures[name], figures[f"{name}_error"] = per_cent(happened)
    return figures


@serial_blas
def singleton_gmm(reps: int = 10_000, seed: int = 0, *, singleton_bias: float = 0.0) -> pd.DataFrame:
    """For 29 designs: the spread of FE and GMM, gain = 100 (1 - Var(GMM)/Var(FE)), coverage, and J and F rejections.

    Designs of one size share their draws, as the paper's appear to. With `singleton_bias` homogeneity fails, so the
    rejections are power, and the published figures do not apply.

    >>> len(pw.studies.singleton_gmm(reps=10))
    29
    """
    check_reps(reps)
    if reps < 2:
        raise PanelwiseError("This study needs at least 2 reps to measure a spread.")
    seed, spans = resolve_seed(seed), batches(reps, _BATCH)

    def run(job: tuple[int, slice]) -> Array:
        (periods, deltas, variances, share, _), span = DESIGNS[job[0]], job[1]
        rng, count = generator(seed, span.start), span.stop - span.start
        values, _, sizes = gmm_arrays(rng, count, _UNITS, periods, share, deltas, variances, singleton_bias)
        return estimate_batch(values, sizes)

    jobs = [(at, span) for at in range(len(DESIGNS)) for span in spans]
    results = np.hstack(list(tracked(stream(run, jobs), len(jobs), "Singleton GMM"))).reshape(5, len(DESIGNS), reps)

    def listed(values: Sequence[float] | str) -> str:
        return (
            values if isinstance(values, str) else ",".join(f"{value:g}".removeprefix("0") or "0" for value in values)
        )

    index = [(d.periods, listed(d.deltas), listed(d.variances), d.share) for d in DESIGNS]
    rows = [_figures(design, *results[:, at]) for at, design in enumerate(DESIGNS)]
    frame = pd.DataFrame(rows, pd.MultiIndex.from_tuples(index, names=["T", "deltas", "variances", "share"]))
    return frame.drop(columns=frame.filter(like="published").columns) if singleton_bias else frame
