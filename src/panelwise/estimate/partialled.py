"""The columns of one or several models, less their effects."""

from bisect import bisect
from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelwise.design.coding import Coding
from panelwise.design.columns import ColumnSet, Dummies, Part, width_of
from panelwise.design.factors import count_codes
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_grams import grams_by_cluster, rotate_grams
from panelwise.estimate.family import Family
from panelwise.estimate.ols import Scale, scale_without_effects, triangle
from panelwise.estimate.products import rotate, weigh, weigh_and_gram
from panelwise.estimate.sample import Sample
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each


class _Marks(NamedTuple):
    rows: int
    is_binary: bool
    bits: Array | None
    column: Array | None
    """For dummies, which one is not zero in each row."""


def _marks(part: Part, keep: Array | None) -> _Marks | None:
    if isinstance(part, Dummies):
        column = part.column if part.value is None else np.where(part.value != 0, part.column, -1)
        is_binary = part.value is None or bool(((part.value == 0) | (part.value == 1)).all())
        return _Marks(len(column), is_binary, None, column.astype(np.int16))
    if not (part == 0).any() and not (part[0] == 1 and (part == 1).all()):
        return None
    nonzero, others = part != 0, part != 1
    if keep is not None and len(keep) == len(part):
        nonzero &= keep
    return _Marks(len(part), not (nonzero & others).any(), np.packbits(nonzero), None)


class Nonzeros:
    """Where each regressor is not zero, kept in little room: which clusters are treated is asked for later."""

    def __init__(self, columns: ColumnSet) -> None:
        self._offsets = columns.offsets
        self._marks = each(lambda part: _marks(part, columns.keep), columns.parts, columns.rows // 8)
        self.has_zeros = np.array([marks is not None for marks in self._marks]).repeat(
            list(map(width_of, columns.parts))
        )

    def part_of(self, column: int) -> tuple[int, int, _Marks | None]:
        """The first column of its part, the part's width, and its marks."""
        at = bisect(self._offsets, column) - 1
        return self._offsets[at], self._offsets[at + 1] - self._offsets[at], self._marks[at]

    def flags(self, column: int) -> tuple[Array, bool] | None:
        """For the rows that its part covers, and whether all those are one; None if it is never zero."""
        first, _, marks = self.part_of(column)
        if marks is None:
            return None
        if marks.bits is not None:
            return np.unpackbits(marks.bits, count=marks.rows).view(bool), marks.is_binary
        assert marks.column is not None
        return marks.column == int(column - first), marks.is_binary


class Partialled:
    """Columns less their effects, multiplied by √w."""

    def __init__(self, sample: Sample, columns: ColumnSet, like: Coding, cluster: Grouping | None = None) -> None:
        """With `cluster`, the cross-product is added up from those of the clusters, which the checks will want."""
        self.sample, self.nonzeros, intercept = sample, Nonzeros(columns), like.reports_intercept
        shift = columns.typical_values(intercept or bool(like.formula.fixed_effects), intercept)
        self.z = z = sample.layout.pack(columns.parts, shift)
        weight = float(len(z) if sample.row_weights is None else sample.row_weights.sum())
        self.tables, absorbed = sample.absorber.absorb(z) if sample.absorber else ([], None)
        """By component of the effects: its coefficients in each column."""
        self._grams: dict[Grouping, Array] = {}
        self._dummy_counts: dict[tuple[Grouping, int], Array] = {}
        if cluster is None:
            self.gram = weigh_and_gram(z, sample.row_weights)
        else:
            weigh(z, sample.row_weights)
            self.gram = self.grams(cluster).sum(axis=0)
        self.families: defaultdict[tuple[bytes, bytes], Family] = defaultdict(Family)
        """By the combination of these columns that gives their Q, and by what takes Q to their terms."""
        if absorbed is None:
            self.scale = scale_without_effects(self.gram, shift, weight, intercept)
        else:
            self.scale = Scale(shift, absorbed.squares, absorbed.sums, weight)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grams": {}, "_dummy_counts": {}}

    @cached_property
    def triangle(self) -> Array:
        return triangle(self.z)

    def rotate(self, rotation: Array, keeps_sums: bool) -> Array:
        """Put z @ rotation in the place of z, for its only model."""
        self.z = rotate(self.z, rotation)
        self._grams = {cluster: rotate_grams(grams, rotation) for cluster, grams in self._grams.items() if keeps_sums}
        return self.z

    def grams(self, cluster: Grouping) -> Array:
        """Of z in each cluster. The models of several outcomes all read these."""
        if cluster not in self._grams:
            factor = self.sample.factor(cluster)
            self._grams[cluster] = grams_by_cluster(self.z, factor, np.arange(factor.size))
        return self._grams[cluster]

    def dummy_supports(self, column: int, cluster: Grouping) -> tuple[bool, Array] | None:
        """For one of a factor's dummies: whether it is binary, and its rows by cluster. One pass serves them all."""
        (first, width, marks), factor = self.nonzeros.part_of(column), self.sample.factor(cluster)
        if marks is None or marks.column is None or factor.size * width > marks.rows:
            return None
        if (cluster, first) not in self._dummy_counts:
            position, rows = self.sample.layout.positions_for(marks.rows), np.flatnonzero(marks.column >= 0)
            rows = rows[position[rows] >= 0]
            cells = factor.codes[position[rows]] * np.int32(width) + marks.column[rows]
            self._dummy_counts[cluster, first] = count_codes(cells, factor.size * width).reshape(-1, width)
        return marks.is_binary, self._dummy_counts[cluster, first][:, column - first]
