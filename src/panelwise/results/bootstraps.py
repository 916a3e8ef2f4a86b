"""The results of the pairs bootstrap and the jackknife."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.advice import AUDIT, Advice, vcov
from panelwise.cautions import Caution, Doubt, announce, approximation, check_level, kept_in, sentences, warn
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError, check_reps
from panelwise.estimate.in_memory import in_memory
from panelwise.inference.bootstrap.intervals import DrawnValues, method_named
from panelwise.inference.bootstrap.pairs import fit_acceleration, leave_one_out_changes, pairs_draws
from panelwise.inference.bootstrap.wild import resampling_plan
from panelwise.inference.covariances.clustered import CR0, CR1
from panelwise.inference.covariances.covariance import Covariance, estimate
from panelwise.inference.covariances.robust import HC0, HC1
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.report.document import Document, Grid, number, probability, share_of_draws
from panelwise.results.result import Result
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import serial_blas


def _resampled_unit(covariance: Covariance, named: Sequence[Grouping]) -> Grouping | None:
    if not covariance.terms:
        raise PanelwiseError(
            "A model of fixed effects alone has no coefficient to resample. pw.bootstrap takes any statistic."
        )
    return resampling_plan(covariance.choice, named)[1]


def _resampling_cautions(fitted: Covariance, cluster: Grouping | None) -> list[Caution]:
    """Resampling needs many clusters just as CR1 does, and sees a lone cluster's noise no better."""
    usual = fitted.choice.using(CR1(), [cluster]) if cluster else fitted.choice.using(HC1(), [])
    weak = [caution for caution in fitted.cautions if caution.kind is Doubt.WEAK_INSTRUMENTS]
    return weak + [
        replace(caution, advice=Advice("Resampling may do no better; see {}.", AUDIT))
        if caution.kind is Doubt.OVER_REJECTION
        else caution
        for caution in estimate(fitted.regression, usual).all_cautions
    ]


@dataclass(frozen=True, eq=False, repr=False)
class _Resampled(Result):
    _estimate: pd.Series
    _draws: pd.DataFrame
    _is_scalar: bool
    _unit: str
    _first_failure: str | None
    _of_estimate: Sequence[Caution]
    """The cautions that do not come from the draws."""

    def _shaped(self, values: Any, name: str) -> Any:
        series = pd.Series(values, self._estimate.index, name=name, copy=True)
        return float(series.iloc[0]) if self._is_scalar else series

    @property
    def estimate(self) -> Any:
        """The statistic on the data themselves."""
        return self._shaped(self._estimate, "estimate")

    @property
    def draws(self) -> Any:
        """A row per draw, NaN where it failed."""
        return self._draws.iloc[:, 0].copy() if self._is_scalar else self._draws.copy()

    @property
    def reps(self) -> int:
        return len(self._draws)

    @property
    def failed(self) -> int:
        """The draws that lack at least one estimate. Each estimate's figures use the draws that have it."""
        return int(self._draws.isna().any(axis=1).sum())

    @property
    def _cautions(self) -> Sequence[Caution]:  # type: ignore[override]
        if not self.failed:
            return self._of_estimate
        cause = self._first_failure or "an estimate was not identified or not finite"
        failures = approximation(f"{self.failed:,} of {self.reps:,} draws failed and are left out ({cause}).")
        return [*self._of_estimate, failures]

    def __post_init__(self) -> None:
        announce(self._cautions)

    def _table(self, se: Any, pvalue: Any, interval: pd.DataFrame, further: Sequence[Caution]) -> pd.DataFrame:
        frame = pd.DataFrame({"estimate": self._estimate, "se": se, "pvalue": pvalue}).join(interval)
        frame.attrs["cautions"] = sentences([*self._cautions, *further])
        return frame

    def _grid(self, tidy: pd.DataFrame, show_p: Callable[[float], str], level: float) -> Grid:
        rows = [
            [str(n), number(b), number(se), show_p(p), number(low), number(high)]
            for n, b, se, p, low, high in tidy.itertuples()
        ]
        return Grid(["", "estimate", "se", "p", f"{100 * level:g}% lower", f"{100 * level:g}% upper"], rows)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(_Resampled):
    """Estimates on resampled rows or clusters. `method` is "percentile", "bca", "t" (bootstrap-t) or "normal"."""

    seed: int
    _accelerate: Callable[[], tuple[Array, str | None]]
    _se: Array | None = None
    _t_draws: Array | None = None

    @classmethod
    def _of_fit(
        cls, fitted: Covariance, named: Sequence[Grouping], reps: int, seed: int | None, inherited: list[Caution]
    ) -> "Bootstrap":
        check_reps(reps)
        seed, regression, ols = resolve_seed(seed), fitted.regression, fitted.regression.ols
        cluster = _resampled_unit(fitted, named)
        plain = fitted.choice.using(CR0(), [cluster]) if cluster else fitted.choice.using(HC0(), [])
        observed = estimate(regression, plain).matrix.diagonal()
        changes, variances = pairs_draws(regression, cluster, reps, seed)
        terms = pd.Index(ols.terms, name="term")
        t_draws = changes / np.sqrt(np.where(variances > 1e-16 * observed, variances, np.nan))
        draws = pd.DataFrame(ols.coef + changes, columns=terms)
        unit = grouping_name(cluster) if cluster else "row"
        accelerate = partial(fit_acceleration, regression, cluster)
        common = pd.Series(ols.coef, terms), draws, False, unit, None, inherited + _resampling_cautions(fitted, cluster)
        return cls(*common, seed, accelerate, np.sqrt(observed), t_draws)

    @cached_property
    def _acceleration(self) -> tuple[Array, str | None]:
        with serial_blas:
            return self._accelerate()

    def _spreads(self, method: str) -> list[DrawnValues]:
        method = method_named(method)
        draws = self._draws.to_numpy()
        ones = np.ones(len(self._estimate))
        se, (acceleration, caveat) = ones, self._acceleration if method == "bca" else (0 * ones, None)
        if method == "t":
            if self._se is None or self._t_draws is None:
                raise PanelwiseError(
                    "The bootstrap-t needs a standard error in each draw: let the statistic return a fit."
                )
            if unidentified := int((np.isnan(self._t_draws) & ~np.isnan(draws)).any(axis=1).sum()):
                caveat = f"{unidentified:,} more draws have no standard error, and are left out of the bootstrap-t."
            draws, se = self._t_draws, self._se
        if caveat:
            warn(approximation(caveat))
        columns = zip(self._estimate, draws.T, se, acceleration, strict=True)
        return [DrawnValues(method, value, column[np.isfinite(column)], *rest) for value, column, *rest in columns]

    def se(self) -> Any:
        """√(Σ(θ* - mean)²/(B - 1)).

        >>> bool(fit.bootstrap(reps=99, seed=1).se()["x"] > 0)
        True
        """
        return self._shaped(self._draws.std(ddof=1), "se")

    def confint(self, method: str = "percentile", level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed intervals. The bootstrap-t's is θ - se × the quantiles of (θ* - θ)/se*.

        >>> list(fit.bootstrap(reps=99, seed=1).confint(method="bca").columns)
        ['lower', 'upper']
        """
        check_level(level)
        return pd.DataFrame(
            [s.interval(level) for s in self._spreads(method)], self._estimate.index, ["lower", "upper"]
        )

    def pvalue(self, method: str = "percentile", null: float = 0.0) -> Any:
        """One less the highest level at which that method's interval leaves out `null`.

        >>> bool(fit.bootstrap(reps=99, seed=1).pvalue(method="t")["x"] < 0.05)
        True
        """
        return self._shaped([spread.pvalue(null) for spread in self._spreads(method)], "pvalue")

    def tidy(self, method: str = "percentile", level: float = 0.95) -> pd.DataFrame:
        """A row per estimate, with its se, p-value and interval."""
        with kept_in(further := list[Caution](), quietly=False):
            pvalue, interval = self.pvalue(method), self.confint(method, level)
        return self._table(self.se(), pvalue, interval, further)

    def _document(self, method: str = "percentile", level: float = 0.95) -> Document:
        heading = f"Bootstrap by {self._unit}: {self.reps:,} draws (seed {self.seed}), {method} intervals and p-values"
        tidy, show_p = self.tidy(method, level), partial(share_of_draws, reps=max(self.reps // 2, 1))
        return [heading, self._grid(tidy, show_p, level), tidy.attrs["cautions"]]


@dataclass(frozen=True, eq=False, repr=False)
class Jackknife(_Resampled):
    """Estimates with each row or cluster left out in turn."""

    @classmethod
    def _of_fit(cls, fitted: Covariance, named: Sequence[Grouping], inherited: list[Caution]) -> "Jackknife":
        cluster, regression, ols = _resampled_unit(fitted, named), fitted.regression, fitted.regression.ols
        changes, copies, is_approximate = leave_one_out_changes(regression, cluster)
        if copies is not None or is_approximate:
            raise PanelwiseError(
                f"A jackknife by row needs exact leverage and no frequency weights. Use {vcov('HC3')}."
            )
        terms = pd.Index(ols.terms, name="term")
        if cluster is None:
            local = in_memory(regression, "Leaving out each row")
            changes = local.layout.restore(changes)
            labels = local.groups.index[local.groups.mask()]
        else:
            labels = regression.groups.labels(cluster)
        unit = grouping_name(cluster) if cluster else "row"
        cautions = inherited + _resampling_cautions(fitted, cluster)
        return cls(
            pd.Series(ols.coef, terms), pd.DataFrame(ols.coef - changes, labels, terms), False, unit, None, cautions
        )

    def se(self) -> Any:
        """√((G - 1)/G × Σ(θ₍g₎ - mean)²).

        >>> bool(abs(pw.jackknife(lambda d: d.y.mean(), data.head(50)).se() - data.y.head(50).sem()) < 1e-12)
        True
        """
        valid = self._draws.count()
        return self._shaped((valid - 1) / np.sqrt(valid) * self._draws.std(ddof=1), "se")

    def bias(self) -> Any:
        """(G - 1)(mean - θ)."""
        return self._shaped((self.reps - 1) * (self._draws.mean() - self._estimate), "bias")

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """θ ± t(G - 1) × se."""
        check_level(level)
        margin = float(critical_value(level, self.reps - 1)) * self.se()
        return pd.DataFrame({"lower": self._estimate - margin, "upper": self._estimate + margin})

    def pvalue(self, null: float = 0.0) -> Any:
        """From (θ - null)/se on G - 1 degrees of freedom."""
        t = ((self._estimate - null) / self.se()).replace([np.inf, -np.inf], np.nan)
        return self._shaped(two_sided_p(t, self.reps - 1), "pvalue")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per estimate, with its se, p-value and interval."""
        with kept_in(further := list[Caution](), quietly=False):
            interval = self.confint(level)
        return self._table(self.se(), self.pvalue(), interval, further)

    def _document(self, level: float = 0.95) -> Document:
        heading, tidy = f"Jackknife by {self._unit}: {self.reps:,} left out in turn", self.tidy(level)
        return [heading, self._grid(tidy, probability, level), tidy.attrs["cautions"]]
