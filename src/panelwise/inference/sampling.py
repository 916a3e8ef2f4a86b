"""How estimates vary between samples: all that tests and intervals need to know."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, about
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.runtime.jit import Array


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """pandas takes a tenth of a small fit's time to make these."""
    return pd.Index(names)


class Reference(NamedTuple):
    """For q restrictions, `factor` × Wald/q is distributed as F(q, `dof`)."""

    dof: float
    factor: float = 1.0


@dataclass(eq=False, kw_only=True)
class Sampling:
    terms: tuple[str, ...]
    coef: Array
    matrix: Array
    dof: Array
    scale: Array | None = None
    """By term, what multiplies the t statistic before it is referred to Student's distribution."""
    cautions: list[Caution] = field(default_factory=list)

    @property
    def se(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    @property
    def _scaled_se(self) -> Array:
        return self.se if self.scale is None else self.se / self.scale

    def pvalues(self) -> Array:
        return two_sided_p(self.coef / self._scaled_se, self.dof)

    def intervals(self, level: float) -> Array:
        margin = critical_value(level, self.dof) * self._scaled_se
        return np.column_stack([self.coef - margin, self.coef + margin])

    def tidy(self, level: float) -> pd.DataFrame:
        lower, upper = self.intervals(level).T
        columns = {"coef": self.coef, "se": self.se, "t": self.coef / self.se, "dof": self.dof}
        columns |= {"pvalue": self.pvalues(), "lower": lower, "upper": upper}
        if self.scale is not None:
            columns["scale"] = self.scale
        index = _labels(self.terms).rename("term")
        return pd.DataFrame(np.column_stack(list(columns.values())), index, _labels(tuple(columns)).copy(), copy=False)

    def variance(self, rows: Array) -> Array:
        return restricted_variance(rows, self.matrix)

    def reference(self, rows: Array) -> Reference:
        return Reference(float(self.dof[0]))

    @property
    def general_cautions(self) -> list[Caution]:
        """All but those about a test's size and power. Some cost a pass over the rows, and wait to be shown."""
        return self.cautions

    def test_cautions(self, names: Sequence[str], rows: Array | None) -> list[Caution]:
        """About the size and power of the t test of each of these combinations, or of each term."""
        return []

    def joint_cautions(self, rows: Array) -> list[Caution]:
        """About the size of their joint test."""
        return []

    @cached_property
    def all_cautions(self) -> list[Caution]:
        return self.general_cautions + self.test_cautions(self.terms, None)

    def blank(self, which: Array) -> None:
        self.matrix[which], self.matrix[:, which] = np.nan, np.nan

    def named(self, which: Array) -> tuple[str, ...]:
        return tuple(self.terms[term] for term in np.flatnonzero(which))

    def involved(self, rows: Array) -> tuple[str, ...]:
        return self.named(np.abs(rows).sum(axis=0))

    def cautions_for(self, rows: Array, name: str) -> list[Caution]:
        """Those of one test, of these restrictions alone."""
        if np.count_nonzero(rows) == 1:
            return about(self.all_cautions, self.involved(rows))
        own = self.joint_cautions(rows) if len(rows) > 1 else self.test_cautions([name], rows)
        return about(self.general_cautions, self.involved(rows)) + own


def restricted_variance(rows: Array, vcov: Array) -> Array:
    """RVR', NaN only if a coefficient that it involves has no variance, or if nothing is left of it."""
    used = rows.any(axis=0)
    rows, vcov = rows[:, used], vcov[np.ix_(used, used)]
    variance = rows @ vcov @ rows.T
    cancelled = variance.diagonal() <= 1e-14 * (rows**2 @ vcov.diagonal())
    return variance * np.nan if cancelled.any() else variance
