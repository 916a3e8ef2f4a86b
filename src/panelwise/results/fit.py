"""The result of `feols`.

Each method imports what it runs: together those modules take half as long to import as the rest of the package.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from panelwise.advice import Way
from panelwise.cautions import Caution, Doubt, announce
from panelwise.design.frames import Data
from panelwise.design.names import Grouping, grouping_name, parse_clusters
from panelwise.design.panel import PanelIds
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.predict import fixed_effect_parts
from panelwise.estimate.regression import Regression
from panelwise.estimate.row_results import MemoryRowResults, RowResults
from panelwise.inference.assumptions import assumption_cautions
from panelwise.inference.covariances.by_name import Clusters, Vcov, revise_choice
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, estimate
from panelwise.inference.covariances.moulton import moulton_table
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.staggered_policy import staggered_cautions
from panelwise.inference.quality import Quality, quality
from panelwise.inference.safeguards.model_cautions import file_cautions, model_cautions, omitted_terms
from panelwise.inference.small_sample import count
from panelwise.report.document import Document
from panelwise.report.factor_series import factor_series
from panelwise.report.reportable import Facts, Statistic
from panelwise.report.summary import fit_details, fit_heading
from panelwise.results.linear_estimates import LinearEstimates
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    import dask.dataframe as dd

    from panelwise.inference.audit.subject import AuditSubject
    from panelwise.inference.instruments.strength import Strength
    from panelwise.inference.randomization.randomizable import Randomizable
    from panelwise.results.bootstraps import Bootstrap, Jackknife
    from panelwise.results.cluster_test import ClusterTest
    from panelwise.results.instruments import AndersonRubin, Instruments
    from panelwise.results.shift_share import ShiftShare
    from panelwise.results.wild_bootstrap import WildBootstrap

ByRow: TypeAlias = "pd.Series | dd.Series"
"""A lazy series where the data are a Dask frame."""


class Fit(LinearEstimates):
    """A fixed-effects regression with one choice of covariance. Made by `feols`; immutable."""

    _regression: Regression
    _sampling: Covariance

    @serial_blas
    def __init__(self, regression: Regression, choice: CovarianceChoice) -> None:
        self._hold(estimate(regression, choice))
        cautions = self._sampling.cautions
        cautions[:0] = model_cautions(regression, choice)
        if regression.stages is not None:
            from panelwise.inference.instruments.strength import instrument_cautions

            cautions += instrument_cautions(self._strength)
        self._sampling.checks.append(
            partial(assumption_cautions, regression, self._choice, self._sampling.scaled_se**2)
        )
        self._sampling.checks.append(partial(staggered_cautions, regression, self._choice))
        announce(cautions)
        cautions[:0] = file_cautions(regression, choice)  # These were warned of as the file was read.

    def _hold(self, covariance: Covariance) -> "Fit":
        regression = covariance.regression
        vars(self).update(_regression=regression, _sampling=covariance, _omitted=omitted_terms(regression))
        return self

    @property
    def _columns(self) -> Sequence[str]:
        return self._regression.columns

    def _subject(self, combination: Combination, feature: Way | str, null: float = 0) -> "AuditSubject":
        from panelwise.inference.audit.regression_subject import RegressionSubject

        return RegressionSubject(self._regression, self._choice, combination, null, feature)

    def _inherited(self, rows: Array | None = None, clusters: Sequence[Grouping] = ()) -> list[Caution]:
        """A doubt about the fit's own clusters concerns only a method that uses the same ones."""
        choice = self._choice
        is_same = tuple(clusters or choice.clusters) == (choice.clusters if choice.kind.reads_clusters else ())
        return [one for one in super()._inherited(rows) if is_same or one.kind is not Doubt.DEPENDENCE]

    def _randomizable(self) -> "Randomizable":
        from panelwise.inference.randomization.randomizable import RandomizableRegression

        return RandomizableRegression(self._regression, self._choice)

    def _require_independent_units(self, feature: str, most_clusters: int) -> None:
        choice = self._choice
        choice.require_independent_units(feature)
        if most_clusters == 1 and choice.clusters:
            choice.only_cluster(feature)
        count(self._regression.level_counts(), len(self._terms), choice.ssc, choice.clusters)

    @cached_property
    def _strength(self) -> "Strength":
        from panelwise.inference.instruments.strength import Strength

        return Strength(self._regression, self._choice)

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._regression, MemoryRegression):
            self._document()  # gather what the summary needs while the cluster is at hand
        return vars(self)

    @property
    def _by_row(self) -> RowResults:
        if isinstance(self._regression, MemoryRegression):
            return MemoryRowResults(self._regression)
        from panelwise.distributed.dask_results import DaskRowResults

        return DaskRowResults(self._regression)

    @property
    def _choice(self) -> CovarianceChoice:
        return self._sampling.choice

    @property
    def formula(self) -> str:
        return self._regression.text

    @property
    def _name(self) -> str:
        return self._regression.request.name

    @property
    def vcov_type(self) -> str:
        return self._choice.kind.name

    @property
    def approximation(self) -> str | None:
        """In what way the standard errors are approximate; None when they are exact."""
        return self._sampling.approximation

    @property
    def nobs(self) -> int:
        """The rows used, each counted as often as its frequency weight says."""
        return self._regression.nobs

    @property
    def n_singletons(self) -> int:
        """The singleton rows found, whether they were dropped or kept."""
        return self._regression.row_counts.singletons

    @property
    def n_clusters(self) -> dict[str, int]:
        return {grouping_name(c): self._regression.level_counts().n_clusters(c) for c in self._choice.clusters}

    @property
    def df_absorbed(self) -> int:
        """The fixed effects' part of K, under this fit's `ssc` and clusters."""
        return self._sampling.counts.K - len(self._terms)

    @property
    def _quality(self) -> Quality:
        return quality(self._regression, self._choice.ssc)

    @property
    def r2(self) -> float:
        """1 - RSS/TSS. TSS is about zero for a model with neither constant nor effects."""
        return self._quality.r2

    @property
    def r2_adj(self) -> float:
        """1 - (1 - R²)(N - 1)/(N - K), with nested fixed effects counted in K."""
        return self._quality.r2_adj

    @property
    def r2_within(self) -> float:
        """R² after the effects are partialled out; NaN without effects."""
        return self._quality.r2_within

    @property
    def rmse(self) -> float:
        """√(RSS/(N - K)), with nested fixed effects in K and analytic weights scaled to mean one, as in Stata."""
        return self._quality.rmse

    @property
    def sample(self) -> "Array | dd.Series":
        """A boolean mask over the input rows: True for the rows used."""
        return self._by_row.sample()

    def resid(self) -> ByRow:
        """u = y - Xb - effects, over the rows used, in input order.

        >>> len(fit.resid()) == fit.nobs
        True
        """
        return self._by_row.residuals()

    def fitted(self) -> ByRow:
        """Xb + effects, over the rows used, in input order.

        >>> bool(((fit.fitted() + fit.resid() - data.y[fit.sample]).abs() < 1e-9).all())
        True
        """
        return self._by_row.fitted()

    @serial_blas
    def leverage(self, *, seed: int = 0) -> pd.Series:
        """The diagonal h of the hat matrix, dummies included; under frequency weights, that of one copy of the row.

        Past the exact limit it comes from random projections with this `seed`, and warns with their error.

        >>> round(float(fit.leverage().sum())) == fit.with_vcov("iid").df_absorbed + 2
        True
        """
        from panelwise.inference.diagnostics import leverage_series

        return leverage_series(in_memory(self._regression, "leverage()"), resolve_seed(seed))

    def fixef(self) -> dict[str, ByRow]:
        """The effects α in y = Xb + Σα + u: a Series by level for each. All but the first average zero.

        >>> list(fit.fixef())
        ['firm', 'year']
        """
        return self._by_row.fixed_effects()

    @serial_blas
    def predict(self, new: Data | None = None) -> ByRow:
        """Xb + effects for each row of `new`; NaN for a missing value, an unseen level or unconnected levels.

        >>> len(fit.predict(data.head(7)))
        7
        """
        return self.fitted() if new is None else self._by_row.predict(new)

    def with_vcov(
        self,
        vcov: Vcov = None,
        cluster: Clusters = None,
        ssc: str | None = None,
        *,
        seed: int = 0,
        panel: PanelIds = None,
    ) -> "Fit":
        """The same fit with another covariance. `cluster`, `ssc` and `panel` are inherited unless given.

        `cluster=[]` removes the clusters. `seed` matters only where HC2 and HC3 need random projections.

        >>> fit.with_vcov("CR2").vcov_type
        'CR2'
        """
        choice = revise_choice(self._choice, vcov, cluster, ssc, panel, self._regression.columns)
        return Fit(self._regression, replace(choice, seed=resolve_seed(seed)))

    @serial_blas
    def moulton(self) -> pd.DataFrame:
        """By term: factor² = 1 + (Var(n_g)/n̄ + n̄ - 1) ρ_x ρ_e, and se = factor × the iid se (Moulton 1986).

        >>> list(fit.moulton().columns)
        ['rho_x', 'rho_e', 'factor', 'se']
        """
        return moulton_table(self._regression, self._choice)

    @serial_blas
    def conventions(self, term: str) -> pd.DataFrame:
        """What other commands would print for `term`: se = √q × the uncorrected se, with their N, K, G and df.

        >>> list(fit.conventions("x").index)
        ['areg', 'xtreg', 'reghdfe', 'reghdfe, keepsingletons', 'fixest', 'linearmodels']
        """
        from panelwise.inference.conventions import conventions
        from panelwise.report.conventions_text import Conventions

        return Conventions(conventions(self._regression, self._choice, self._reader.position(term)))

    @serial_blas
    def wild_bootstrap(
        self,
        hypothesis: str | Sequence[str],
        *,
        reps: int = 9999,
        seed: int | None = None,
        level: float = 0.95,
        weights: str = "rademacher",
        impose_null: bool = True,
        residuals: str = "ols",
        ties: str = "count",
        cluster: str | None = None,
    ) -> "WildBootstrap":
        """Wild bootstrap: y* = fitted + v × residual, one v per cluster or row; p is the share with |t*| ≥ |t|.

        `weights` is "rademacher", "webb", "mammen" or "normal"; `residuals` is "ols" or "jackknife"; `ties` is
        "count" or "ignore". `cluster` names the level at which v is drawn, and is required for a multiway fit.

        >>> result = fit.wild_bootstrap("treated = 0", reps=999, seed=1)
        >>> bool(abs(result.statistic - fit.tstat()["treated"]) < 1e-8)
        True
        """
        from panelwise.inference.bootstrap.wild import WildOptions, wild_bootstrap
        from panelwise.results.wild_bootstrap import WildBootstrap

        options = WildOptions.checked(reps, seed, level, weights, impose_null, residuals, ties)
        named = parse_clusters(cluster, self._regression.columns)
        tested = self._reader.restrictions(hypothesis)
        run = wild_bootstrap(self._regression, self._choice, tested, named, options)
        return WildBootstrap._of(run, self._inherited(tested.matrix, named))

    @serial_blas
    def bootstrap(self, *, reps: int = 999, seed: int | None = None, cluster: str | None = None) -> "Bootstrap":
        """Pairs bootstrap: refit on rows, or whole clusters, drawn with replacement; se² = Σ(b* - mean)²/(B - 1).

        >>> fit.bootstrap(reps=99, seed=1).draws.shape
        (99, 2)
        """
        from panelwise.results.bootstraps import Bootstrap

        named = parse_clusters(cluster, self._regression.columns)
        return Bootstrap._of_fit(self._sampling, named, reps, seed, self._inherited(clusters=named))

    @serial_blas
    def jackknife(self, *, cluster: str | None = None) -> "Jackknife":
        """The slopes without each cluster, or row, and without refitting: b₍g₎ = b - MX̃_g'(I - H_gg)⁺u_g.

        >>> fit.jackknife().draws.shape
        (12, 2)
        """
        from panelwise.results.bootstraps import Jackknife

        named = parse_clusters(cluster, self._regression.columns)
        return Jackknife._of_fit(self._sampling, named, self._inherited(clusters=named))

    @serial_blas
    def cluster_test(self, term: str, coarser: str) -> "ClusterTest":
        """Tests the fit's clusters, or rows, against a coarser grouping (MacKinnon, Nielsen and Webb 2023).

        τ = (the coarse variance less the fine one)/its standard error, against the upper tail of the normal.

        >>> bool(fit.with_vcov(cluster="firm").cluster_test("treated", "state").statistic > 0)
        True
        """
        from panelwise.results.cluster_test import ClusterTest

        combination = self._reader.combination(term)
        inherited = [one for one in self._inherited(combination.weights[None]) if one.kind is not Doubt.DEPENDENCE]
        return ClusterTest._run(self._sampling, combination, coarser, inherited)

    @serial_blas
    def instruments(self) -> "Instruments[Fit]":
        """The first stages, their F = Wald/(number of instruments), and the other diagnostics of two stages.

        >>> bool(pw.feols("y ~ 1 | firm | x ~ z", data.assign(z=data.x > 0)).instruments().effective_f > 100)
        True
        """
        from panelwise.results.instruments import Instruments

        def as_fit(covariance: Covariance) -> Fit:
            inherited = [*self._inherited(), *covariance.cautions]
            return Fit.__new__(Fit)._hold(replace(covariance, cautions=inherited))

        return Instruments._of(self._strength, as_fit, list(self._cautions))

    @serial_blas
    def anderson_rubin(
        self, null: float | Sequence[float] | Mapping[str, float] = 0, *, level: float = 0.95
    ) -> "AndersonRubin":
        """Tests β = null by the instruments' Wald statistic in the regression of y - Dβ, and gives every β accepted.

        It holds however weak the instruments are (Anderson and Rubin 1949).

        >>> len(pw.feols("y ~ 1 | firm | x ~ z", data.assign(z=data.x > 0)).anderson_rubin().intervals)
        1
        """
        from panelwise.results.instruments import AndersonRubin

        return AndersonRubin._run(self._strength, null, level, self._inherited())

    @serial_blas
    def shift_share(
        self, term: str, shares: Any, *, shocks: Any = None, sector_clusters: Any = None, level: float = 0.95
    ) -> "ShiftShare":
        """For a regressor, or an instrument, z = Sg: se = ‖R‖/|z'x|, with R_k = ĝ_k Σ_i S_ik e_i for each sector k.

        `shares` is a list of columns, or a frame or a (sparse) matrix with a row for each row of the data. Without
        `shocks`, ĝ is the slopes of z on S (Adão, Kolesár and Morales 2019); with them, it is g less its mean
        (Borusyak, Hull and Jaravel 2022). `sector_clusters` has a label for each sector.

        >>> shares = data.state.to_numpy()[:, None] == data.state.unique()
        >>> bool(pw.feols("y ~ z", data.eval("z = state % 5")).shift_share("z", shares).se > 0)
        True
        """
        from panelwise.inference.shocks.sector_scores import sector_scores
        from panelwise.inference.shocks.shares import Shares
        from panelwise.results.shift_share import ShiftShare

        regression, at = in_memory(self._regression, "shift_share()"), self._reader.position(term)
        scores = sector_scores(regression, at, Shares.read(shares, regression.groups), shocks, sector_clusters)
        of_regions = (Doubt.DEPENDENCE, Doubt.SKEWED_ERRORS, Doubt.FEW_EVENTS)  # Only the shocks are random here.
        inherited = [one for one in self._inherited(np.eye(len(self._terms))[[at]]) if one.kind not in of_regions]
        return ShiftShare._of(
            self._terms[at], float(self._sampling.coef[at]), scores, shocks is not None, level, inherited
        )

    def _heading(self) -> list[str]:
        return fit_heading(self._sampling)

    def _details(self, level: float) -> Document:
        return fit_details(self._sampling, level, self._strength if self._regression.stages else None)

    def _record(self, level: float) -> dict[str, Any]:
        names = ("n_singletons", "df_absorbed", "r2", "r2_adj", "r2_within", "rmse", "approximation")
        facts = self._facts()
        described = {"vcov_description": facts.standard_errors_by(str), "subset": facts.subset or None}
        return {name: getattr(self, name) for name in names} | described

    def _facts(self) -> Facts:
        regression = self._regression
        return Facts(
            outcome=regression.outcome_name,
            estimator=self._estimator,
            vcov_type=self.vcov_type,
            standard_errors=self._choice.kind.describe(self._choice.using(self._choice.kind, ())),
            is_approximate=bool(self.approximation),
            clusters=self.n_clusters if self._choice.kind.is_clustered else {},
            weights=regression.request.weights,
            subset=regression.request.subset.text if regression.request.subset else "",
            fixed_effects=fixed_effect_parts(regression.request.formula),
            pieces=regression.terms.pieces,
            factors=factor_series(regression.terms, self._terms, self._omitted),
            statistic=self._own_statistic,
            overidentification=self._strength.overidentification_name if regression.stages else "",
            attrs=regression.attrs,
            files=regression.files,
        )

    @property
    def _estimator(self) -> str:
        if self._regression.stages is not None:
            return "2SLS"
        return "FE" if self._regression.request.formula.absorbed else "OLS"

    @serial_blas
    def _own_statistic(self, key: str) -> Statistic:
        if self._regression.stages and key in ("first_stage_f", "kleibergen_paap_f", "effective_f", "j_pvalue"):
            return self._strength.figure(key)
        return {"outcome_mean": self._regression.ols.outcome_mean, **self._quality._asdict()}.get(key)
