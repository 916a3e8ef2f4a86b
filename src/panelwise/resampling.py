"""The bootstrap and the jackknife for any statistic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, beyond_own_test, muted
from panelwise.design.frames import Data
from panelwise.errors import PanelwiseError, check_reps
from panelwise.inference.bootstrap.pairs import acceleration, draw_counts
from panelwise.inference.bootstrap.statistic import Resampler
from panelwise.results.bootstraps import Bootstrap, Jackknife
from panelwise.results.result import Result
from panelwise.results.views import cautions_of
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed


class _JackknifeAcceleration:
    """Runs only if a BCa interval is asked for. A pickle leaves the user's function behind."""

    def __init__(self, resampler: Resampler | None = None) -> None:
        self._resampler = resampler

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __call__(self) -> tuple[Array, str | None]:
        if self._resampler is None:
            raise PanelwiseError("BCa needs the statistic itself. Ask for a BCa interval once before pickling.")
        values = self._resampler.leave_one_out()
        failed = int(np.isnan(values).any(axis=1).sum())
        caveat = (
            f"{failed:,} leave-one-out estimates failed, and are left out of BCa's acceleration." if failed else None
        )
        return acceleration(self._resampler.observed.estimates.to_numpy() - values), caveat


def _cautions(resampler: Resampler) -> list[Caution]:
    if not isinstance(resampler.returned, Result):
        return resampler.cautions
    with muted():  # The new result warns of them.
        return list(dict.fromkeys([*beyond_own_test(cautions_of(resampler.returned)), *resampler.cautions]))


def bootstrap(
    statistic: Callable[[Any], Any],
    data: Data,
    *,
    cluster: str | None = None,
    reps: int = 999,
    seed: int | None = None,
    relabel: bool = True,
) -> Bootstrap:
    """Evaluate `statistic` on rows, or whole clusters, drawn with replacement; se² = Σ(θ* - mean)²/(B - 1).

    `statistic` takes a frame and returns a number, a Series or a fit. A cluster drawn twice is two clusters, so
    the cluster column is renumbered in each draw, unless the statistic reads its values or `relabel` is False. A
    draw in which any entry fails is left out whole.

    >>> pw.bootstrap(lambda d: d.y.mean(), data, cluster="state", reps=99, seed=1).draws.shape
    (99,)
    """
    check_reps(reps)
    seed, resampler = resolve_seed(seed), Resampler(statistic, data, cluster)
    relabel = relabel and resampler.can_relabel()
    frames = (resampler.resampled(draw_counts(seed, draw, len(resampler.labels)), relabel) for draw in range(reps))
    values, errors = resampler.evaluate(frames, reps, "Bootstrap")
    observed, se, is_scalar = resampler.observed
    common = observed, pd.DataFrame(values, columns=observed.index), is_scalar, resampler.unit, resampler.first_failure
    studentised = (None, None) if se is None else (se.to_numpy(), (values - observed.to_numpy()) / errors)
    return Bootstrap(*common, _cautions(resampler), seed, _JackknifeAcceleration(resampler), *studentised)


def jackknife(statistic: Callable[[Any], Any], data: Data, *, cluster: str | None = None) -> Jackknife:
    """Evaluate `statistic` without each row or cluster in turn; se² = (G - 1)/G × Σ(θ₍g₎ - mean)².

    >>> pw.jackknife(lambda d: d.y.mean(), data, cluster="state").reps == data.state.nunique()
    True
    """
    resampler = Resampler(statistic, data, cluster)
    observed, _, is_scalar = resampler.observed
    draws = pd.DataFrame(resampler.leave_one_out(), resampler.labels, observed.index)
    return Jackknife(observed, draws, is_scalar, resampler.unit, resampler.first_failure, _cautions(resampler))
