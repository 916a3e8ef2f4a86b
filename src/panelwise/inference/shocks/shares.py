"""The regions' shares in the sectors, and values by sector, as the user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import scipy

from panelwise.advice import argument
from panelwise.errors import PanelwiseError, TooLargeError, listed
from panelwise.estimate.sample import Sample
from panelwise.io.column_names import find_column
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import each

_SPARSE = 0.03
"""With a smaller part of the entries not zero, a sparse product is quicker than BLAS."""
_MOST_SECTORS = 15_000
"""Their cross-product takes 1.8 GB."""
_COLLINEAR = 1e-11
"""A column with less of its squares left by the others is their combination, but for the digits of a float32."""
_BLOCK = 256
"""Columns of the cross-product that one thread finds at a time."""


def _aligned(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """By label where the frame has those of the data; else by position, if one of the two has no labels."""
    if frame.index.equals(index):
        return frame
    if frame.index.is_unique and index.is_unique and index.isin(frame.index).all():
        return frame.loc[index]
    if not any(one.equals(pd.RangeIndex(len(one))) for one in (frame.index, index)):
        raise PanelwiseError("The shares' index is not that of the data. To match them by position, give an array.")
    return frame


def _matrix(given: Any, sample: Sample) -> tuple[Any, pd.Index]:
    if isinstance(given, str) or (
        isinstance(given, list | tuple | pd.Index) and all(isinstance(one, str) for one in given)
    ):
        columns, names = sample.table.columns, list[str]()
        for name in [given] if isinstance(given, str) else given:
            matches = [one for one in columns if "*" in name and name not in columns and fnmatchcase(one, name)]
            names += matches or [find_column(name, columns)]
        found = sample.table.fetch(names)
        given = pd.concat([found[name] for name in names], axis=1, keys=names).set_axis(sample.index)
    try:
        if scipy.sparse.issparse(given):
            return scipy.sparse.csr_array(given, dtype=float), pd.RangeIndex(given.shape[-1])
        if isinstance(given, pd.DataFrame):
            frame = _aligned(given, sample.index)
            return frame.to_numpy(float, na_value=np.nan), frame.columns
        matrix = np.asarray(given, float)
        return matrix, pd.Index(getattr(given, "columns", range(matrix.shape[-1])))
    except PanelwiseError:
        raise
    except (TypeError, ValueError, IndexError):
        raise PanelwiseError("The shares are a list of columns, or a frame or a matrix of numbers.") from None


@dataclass(frozen=True, eq=False)
class Shares:
    matrix: Any
    """S, dense or sparse: the rows used in the regression's order, each times the root of its weight."""
    sectors: pd.Index

    @classmethod
    def read(cls, given: Any, sample: Sample) -> "Shares":
        matrix, sectors = _matrix(given, sample)
        if matrix.ndim != 2 or matrix.shape[0] != len(sample.index) or matrix.shape[1] < 2:
            raise PanelwiseError(
                f"The shares need a row for each of the data's {len(sample.index):,} rows, used or not, and a column "
                f"for each of at least two sectors; got the shape {matrix.shape}."
            )
        matrix = matrix[sample.layout.source_rows()]
        if len(wrong := np.flatnonzero(~np.isfinite(matrix.sum(axis=0)))):
            raise PanelwiseError(f"Some shares of {listed(sectors[wrong])} are missing or infinite in the rows used.")
        if sample.row_weights is not None:
            matrix = scipy.sparse.diags_array(np.sqrt(sample.row_weights)) @ matrix
        return cls(matrix, sectors)

    def by_sector(self, values: Any, name: str) -> pd.Series:
        """By the sectors' names, where those are given; else by position."""
        series = pd.Series(values if isinstance(values, pd.Series | Mapping) or np.ndim(values) == 1 else [])
        is_named = isinstance(values, pd.Series | Mapping) and series.index.is_unique
        if is_named and self.sectors.isin(series.index).all():
            series = series.loc[self.sectors]
        elif not any(one.equals(pd.RangeIndex(len(one))) for one in (series.index, self.sectors)):
            absent = self.sectors[~self.sectors.isin(series.index)]
            raise PanelwiseError(
                f"{argument(name)} has no single value for {listed(absent if len(absent) else self.sectors)}."
            )
        if len(series) != len(self.sectors) or series.isna().any():
            raise PanelwiseError(f"{argument(name)} needs a value for each of the {len(self.sectors):,} sectors.")
        return series

    def _gram(self, used: Array) -> Array:
        matrix = self.matrix if len(used) == len(self.sectors) else self.matrix[:, used]
        if scipy.sparse.issparse(matrix):
            if matrix.nnz < _SPARSE * np.prod(matrix.shape):
                return (matrix.T @ matrix).toarray()
            matrix = matrix.toarray()
        gram = np.zeros((len(used), len(used)))

        def fill(block: slice) -> None:
            gram[block, block.start :] = matrix[:, block].T @ matrix[:, block.start :]

        each(fill, batches(len(used), _BLOCK), matrix.size)
        return gram

    def slopes(self, columns: Array) -> Array:
        """Those of each column on the shares, without a constant. A sector that no region has gets zero."""
        used, remedy = (
            np.flatnonzero(abs(self.matrix).sum(axis=0) > 0),
            f"Merge sectors, or give the {argument('shocks')}",
        )
        if len(used) > self.matrix.shape[0]:
            raise PanelwiseError(
                f"The shares are collinear, as {len(used):,} sectors outnumber {self.matrix.shape[0]:,} regions. "
                f"{remedy}."
            )
        if len(used) > _MOST_SECTORS:
            raise TooLargeError(f"The shocks of at most {_MOST_SECTORS:,} sectors can be inferred. {remedy}.")
        gram = self._gram(used)
        lengths = np.sqrt(gram.diagonal())
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram / lengths / lengths[:, None], _COLLINEAR)
        order, lengths = used[pivots - 1], lengths[pivots - 1, None]
        if rank < len(used):
            on_others = scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
            involved = np.sort(np.r_[order[:rank][np.abs(on_others).max(axis=1) > 1e-5], order[rank:]])
            raise PanelwiseError(
                f"The shares of {listed(self.sectors[involved], 20)} are collinear, so their shocks cannot be told "
                f"apart. {remedy}."
            )
        slopes = np.zeros((len(self.sectors), columns.shape[1]))
        for _ in range(2):  # The second step regains the digits that the cross-product lost.
            left = (self.matrix.T @ (columns - self.matrix @ slopes))[order] / lengths
            slopes[order] += scipy.linalg.cho_solve((factor, False), left) / lengths
        return slopes
