"""Any statistic, evaluated on resampled rows or clusters of a table."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout, first_rows
from panelwise.cautions import Caution, Doubt, kept_in, muted
from panelwise.design.factors import encode_grouping
from panelwise.design.frames import as_table
from panelwise.design.names import grouping_name, parse_clusters
from panelwise.design.values import missing_rows
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import FEWER_REPS, tracked


class StatisticValue(NamedTuple):
    estimates: pd.Series
    errors: pd.Series | None
    is_scalar: bool


def _as_value(result: Any) -> StatisticValue:
    if hasattr(result, "coef") and hasattr(result, "se"):
        return StatisticValue(result.coef(), result.se(), False)
    is_scalar = not isinstance(result, Mapping) and np.ndim(result) == 0
    try:
        estimates = pd.Series([float(result)], ["statistic"]) if is_scalar else pd.Series(result).astype(float)
    except (TypeError, ValueError):
        raise PanelwiseError(
            f"The statistic must return a number, a Series or a fit; got a {type(result).__name__}."
        ) from None
    if not estimates.index.is_unique or estimates.empty:
        raise PanelwiseError("The statistic must return at least one number, and name each only once.")
    return StatisticValue(estimates, None, is_scalar)


class Resampler:
    """The statistic sees a frame of the same library as the data, and never the user's own."""

    def __init__(self, statistic: Callable[[Any], Any], data: Any, cluster: str | None) -> None:
        if not callable(statistic):
            raise PanelwiseError(
                f"The statistic comes first, as a function of a frame; got a {type(statistic).__name__}."
            )
        table = as_table(data)
        self._data = table.select(table.columns) if isinstance(data, str | os.PathLike) else data
        self._data = self._data.collect() if hasattr(self._data, "collect") else self._data
        self._statistic, clusters = statistic, parse_clusters(cluster, table.columns)
        if len(clusters) > 1:
            raise PanelwiseError("Resampling takes one cluster variable.")
        self._cluster = clusters[0] if clusters else ()
        self.unit = grouping_name(self._cluster) or "row"
        self._order = np.arange(len(self._data))
        self._sizes = np.ones(len(self._data), np.int64)
        self.labels: pd.Index = pd.RangeIndex(len(self._data))
        if clusters:
            ids = table.select(self._cluster)
            for name in self._cluster:
                if (missing := missing_rows(ids[name])) is not None:
                    raise PanelwiseError(
                        f"Column {name!r} is missing in {missing.sum():,} rows, which belong to no cluster. Drop "
                        "them first."
                    )
            factor = encode_grouping(ids, self._cluster)
            self._order = Layout.grouped_by(factor).source_rows()
            self._sizes = factor.counts
            self.labels = factor.labels
        if len(self.labels) < 2:
            raise PanelwiseError(f"Resampling needs at least two {'clusters' if clusters else 'rows'}.")
        self._starts = first_rows(self._sizes)
        self.cautions: list[Caution] = []
        """Those that the statistic raises on the data themselves, and those of the resampling."""
        with kept_in(self.cautions):
            self.returned = statistic(self._take(np.arange(len(self._data)), None, keep_index=True))
        self.observed = _as_value(self.returned)
        if not np.isfinite(self.observed.estimates).all():
            raise PanelwiseError("The statistic is not finite on the data themselves, so it cannot be resampled.")
        self.first_failure: str | None = None

    def _take(self, rows: Array, new_ids: Array | None, keep_index: bool) -> Any:
        if isinstance(self._data, pd.DataFrame):
            frame = self._data.take(rows).copy()
            levels = [name for name in frame.index.names if name is not None]
            if new_ids is not None and self._cluster[0] in levels and self._cluster[0] not in frame:
                return frame.reset_index().assign(**{self._cluster[0]: new_ids}).set_index(levels)
            frame = frame if keep_index or levels else frame.reset_index(drop=True)
            return frame if new_ids is None else frame.assign(**{self._cluster[0]: new_ids})
        import narwhals as nw

        other = nw.from_native(self._data, eager_only=True)[rows]
        if new_ids is not None:
            other = other.with_columns(nw.new_series(self._cluster[0], new_ids, backend=other.implementation))
        return other.to_native()

    def can_relabel(self) -> bool:
        """Whether the statistic gives the same on the data themselves when their clusters get other ids."""
        n_units, observed = len(self.labels), self.observed.estimates
        unit = np.empty(len(self._order), np.int64)
        unit[self._order] = np.repeat(np.arange(n_units), self._sizes)
        shuffled = np.random.default_rng(0).permutation(n_units)
        for ids in (np.arange(n_units)[::-1], 3 * shuffled + n_units + 1) if self._cluster else ():
            frame = self._take(np.arange(len(unit)), ids[unit], keep_index=True)
            values = self.evaluate([frame], 1, "Bootstrap")[0][0]
            self.first_failure = None
            if not np.allclose(values, observed, rtol=1e-6, atol=1e-9 * observed.abs().max()):
                fact = (
                    f"The statistic reads the values of {self._cluster[0]!r}, so they are left as they are, and a "
                    "cluster that is drawn twice keeps one id."
                )
                advice = "If it groups by them too, cluster by a copy of the column. Otherwise give relabel=False."
                self.cautions.append(Caution(Doubt.REQUEST, fact, advice))
                return False
        return True

    def resampled(self, counts: Array, relabel: bool) -> Any:
        """Each unit as often as `counts` says. With `relabel`, every drawn cluster has an id of its own."""
        units = np.repeat(np.arange(len(counts)), counts)
        sizes = self._sizes[units]
        which = np.repeat(np.arange(len(units)), sizes)
        rows = self._order[np.arange(len(which)) + (self._starts[units] - first_rows(sizes)[:-1])[which]]
        return self._take(rows, which if relabel and self._cluster else None, keep_index=False)

    def _without(self, unit: int) -> Any:
        rows = np.delete(self._order, slice(self._starts[unit], self._starts[unit + 1]))
        return self._take(np.sort(rows), None, keep_index=True)

    def evaluate(self, frames: Iterable[Any], total: int, description: str) -> tuple[Array, Array]:
        """Frames × entries of estimates and of standard errors; NaN where the statistic failed."""
        names = self.observed.estimates.index
        estimates, errors = np.full((2, total, len(names)), np.nan)
        cheaper = "A bootstrap with few reps would be quicker." if description == "Jackknife" else FEWER_REPS
        with muted():
            for at, frame in enumerate(tracked(frames, total, description, cheaper)):
                try:
                    value = _as_value(self._statistic(frame))
                except Exception as error:  # whatever the user's function raises fails this draw alone
                    self.first_failure = self.first_failure or f"{type(error).__name__}: {error}"
                    continue
                estimates[at] = value.estimates.reindex(names)
                errors[at] = np.nan if value.errors is None else value.errors.reindex(names)
        # Where one entry is missing the others may mean something else, as when a reference level was not drawn.
        failed = ~np.isfinite(estimates).all(axis=1)
        estimates[failed] = errors[failed] = np.nan
        return estimates, errors

    def leave_one_out(self) -> Array:
        return self.evaluate(map(self._without, range(len(self.labels))), len(self.labels), "Jackknife")[0]
