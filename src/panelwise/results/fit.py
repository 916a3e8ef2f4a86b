"""The result of `feols`."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelwise.design.formula import Grouping, grouping_name, parse_clusters
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, one_of, warn
from panelwise.estimate.memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference import covariance
from panelwise.inference.covariance import Choice
from panelwise.inference.diagnostics import Findings, diagnose
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.small_sample import CONVENTIONS, absorbed_df
from panelwise.inference.wald import wald_test
from panelwise.report import summary
from panelwise.report.diagnosis import diagnosis_document
from panelwise.report.document import Document, Printable, number, probability
from panelwise.results.estimates import Estimates
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    from panelwise.results.audit import Audit
    from panelwise.results.bootstraps import Bootstrap, Jackknife, WildBootstrap

Clusters = str | Sequence[str] | None
Vcov = str | Mapping[str, str] | None
_PYFIXEST_NAMES = {"hetero": "HC1", "robust": "HC1", "crv1": "CR1", "crv3": "CR3"}


def read_choice(
    vcov: Vcov, cluster: Clusters, ssc: str, columns: Sequence[str], inherited: tuple[Grouping, ...] = ()
) -> Choice:
    clusters = inherited if cluster is None else parse_clusters(cluster, columns)
    if isinstance(vcov, Mapping):
        if len(vcov) != 1:
            raise PanelwiseError(f"A vcov dictionary has one entry, such as {{'CRV1': 'firm'}}; got {vcov!r}.")
        ((vcov, named),) = vcov.items()
        if cluster is not None and set(parse_clusters(named, columns)) != set(clusters):
            raise PanelwiseError(f"vcov names the clusters {named!r}, but cluster is {cluster!r}. Give one of them.")
        clusters = parse_clusters(named, columns)
    kind = ("CR1" if clusters else "iid") if vcov is None else _PYFIXEST_NAMES.get(str(vcov).lower(), vcov)
    choice = Choice(one_of("vcov", kind, covariance.KINDS), clusters, one_of("ssc", ssc, CONVENTIONS))
    if choice.kind in ("CR2", "CR3", "moulton") or (choice.is_clustered and not clusters):
        choice.only_cluster(f"vcov={choice.kind!r}")
    return choice


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Printable):
    """What `Fit.diagnose` found. The cluster figures are None for a fit without clusters."""

    @classmethod
    def _of(cls, found: Findings) -> "Diagnosis":
        return cls(**vars(found))

    def _document(self) -> Document:
        return diagnosis_document(self)


class Fit(Estimates):
    """A fixed-effects regression with one choice of covariance. Made by `feols`; immutable."""

    _regression: Regression
    _covariance: covariance.Covariance

    @serial_blas
    def __init__(self, regression: Regression, choice: Choice) -> None:
        estimated, ols = covariance.estimate(regression, choice), regression.ols
        vars(self).update(_regression=regression, _covariance=estimated, _attrs=regression.attrs)
        vars(self).update(
            _terms=ols.terms, _omitted=ols.omitted, _coef=ols.coef, _vcov=estimated.matrix, _dof=estimated.dof
        )
        for caution in self._cautions:
            warn(caution)

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._regression, MemoryRegression):
            self._document()  # gather what the summary needs while the cluster is at hand
        return vars(self)

    @property
    def _choice(self) -> Choice:
        return self._covariance.choice

    @property
    def _cautions(self) -> list[str]:
        return self._covariance.cautions + ([self.approximation] if self.approximation else [])

    @property
    def formula(self) -> str:
        return self._regression.request.formula.text

    @property
    def vcov_type(self) -> str:
        return self._choice.kind

    @property
    def approximation(self) -> str | None:
        """In what way the standard errors are approximate; None when they are exact."""
        return self._covariance.approximation

    @property
    def nobs(self) -> int:
        """The rows used, each counted as often as its frequency weight says."""
        return self._regression.nobs

    @property
    def n_singletons(self) -> int:
        """The singleton rows found, whether they were dropped or kept."""
        return self._regression.account.singletons

    @property
    def n_clusters(self) -> dict[str, int]:
        return {grouping_name(c): self._regression.census().n_clusters(c) for c in self._choice.clusters}

    @property
    def df_absorbed(self) -> int:
        """The fixed effects' part of K, under this fit's `ssc` and clusters."""
        return self._covariance.counts.K - len(self._terms)

    @property
    def _df_residual(self) -> int:
        return self.nobs - len(self._terms) - absorbed_df(self._regression.census(), self._choice.ssc)

    def _explained(self, total: float) -> float:
        return 1 - self._regression.rss / total if total > 0 else np.nan

    @property
    def r2(self) -> float:
        """1 - RSS/TSS. TSS is about zero for a model with neither constant nor effects."""
        return self._explained(self._regression.ols.tss)

    @property
    def r2_adj(self) -> float:
        """1 - (1 - R²)(N - 1)/(N - K), with nested effects counted in K."""
        centred = self._regression.terms.intercept or bool(self._regression.request.formula.effects)
        return 1 - (1 - self.r2) * (self.nobs - centred) / self._df_residual

    @property
    def r2_within(self) -> float:
        """R² after the effects are partialled out; NaN without effects."""
        return self._explained(self._regression.ols.tss_within) if self._regression.request.formula.effects else np.nan

    @property
    def rmse(self) -> float:
        """√(RSS/(N - K)), with nested effects counted in K and analytic weights scaled to mean one, as in Stata."""
        return float(np.sqrt(self._regression.rss * self.nobs / self._regression.ols.weight / self._df_residual))

    @property
    def sample(self) -> Any:
        """A boolean mask over the input rows: True for the rows used."""
        return self._regression.sample()

    def resid(self) -> Any:
        """u = y - Xb - effects, over the rows used, in input order.

        >>> len(fit.resid()) == fit.nobs
        True
        """
        return self._regression.residuals()

    def fitted(self) -> Any:
        """Xb + effects, over the rows used, in input order.

        >>> bool(((fit.fitted() + fit.resid() - data.y[fit.sample]).abs() < 1e-9).all())
        True
        """
        return self._regression.fitted()

    @serial_blas
    def leverage(self, *, seed: int = 0) -> Any:
        """The diagonal h of the hat matrix, dummies included; under frequency weights, that of one copy of the row.

        Past the exact limit it comes from random projections with this `seed`, and warns with their error.

        >>> round(float(fit.leverage().sum())) == fit.with_vcov("iid").df_absorbed + 2
        True
        """
        local = self._regression.in_memory("leverage()")
        values, halves = local.leverage(resolve_seed(seed))
        series = local.by_input_row(values, "leverage")
        if halves:
            error = np.sqrt(np.mean((halves[0] - halves[1]) ** 2)) / 2
            note = f"Leverage is approximate: it comes from random projections, with a typical error of {error:.2g}."
            series.name, series.attrs["approximation"] = "approximate leverage", note
            warn(note)
        return series

    def fixef(self) -> dict[str, Any]:
        """The effects α in y = Xb + Σα + u: a Series by level for each. All but the first average zero.

        >>> list(fit.fixef())
        ['firm', 'year']
        """
        return self._regression.fixed_effects()

    @serial_blas
    def predict(self, new: Any = None) -> Any:
        """Xb + effects for each row of `new`; NaN for a missing value, an unseen level or unconnected levels.

        >>> len(fit.predict(data.head(7)))
        7
        """
        return self.fitted() if new is None else self._regression.predict(new)

    def with_vcov(self, vcov: Vcov = None, cluster: Clusters = None, ssc: str | None = None, *, seed: int = 0) -> "Fit":
        """The same fit with another covariance. `cluster` and `ssc` are inherited unless given; `[]` removes clusters.

        `seed` matters only where HC2 and HC3 need random projections.

        >>> fit.with_vcov("CR2").vcov_type
        'CR2'
        """
        own = self._choice
        if vcov is None and (cluster is None or (own.is_clustered and cluster)):
            vcov = own.kind
        choice = read_choice(vcov, cluster, own.ssc if ssc is None else ssc, self._regression.columns, own.clusters)
        return Fit(self._regression, Choice(choice.kind, choice.clusters, choice.ssc, resolve_seed(seed)))

    @serial_blas
    def _joint_dof(self, rows: Array) -> tuple[float, float]:
        if self._choice.kind != "CR2":
            return super()._joint_dof(rows)
        if len(rows) == 1 and np.count_nonzero(rows) == 1:
            return float(self._dof[np.flatnonzero(rows)[0]]), 1.0
        from panelwise.inference.corrections import corrections_for

        corrections = corrections_for(self._regression, self._choice.clusters[0])
        eta = corrections.hotelling_dof((rows @ self._regression.ols.transform).T)
        return eta - len(rows) + 1, (eta - len(rows) + 1) / eta

    @serial_blas
    def moulton(self) -> pd.DataFrame:
        """By term: factor² = 1 + (Var(n_g)/n̄ + n̄ - 1) ρ_x ρ_e, and se = factor × the iid se (Moulton 1986).

        >>> list(fit.moulton().columns)
        ['rho_x', 'rho_e', 'factor', 'se']
        """
        from panelwise.inference.moulton import moulton_factors

        found = moulton_factors(self._regression, self._choice.only_cluster("The Moulton factor"))
        columns = {"rho_x": found.rho_x, "rho_e": found.rho_e, "factor": found.factor}
        return pd.DataFrame(columns | {"se": found.factor * self.with_vcov("iid").se()}, self.coef().index)

    @serial_blas
    def conventions(self, term: str) -> pd.DataFrame:
        """What other commands would print for `term`: se = √q × the uncorrected se, with their N, K, G and df.

        >>> list(fit.conventions("x").index)
        ['areg', 'xtreg', 'reghdfe', 'reghdfe, keepsingletons', 'fixest', 'linearmodels']
        """
        from panelwise.inference.conventions import conventions
        from panelwise.report.conventions import Conventions

        return Conventions(conventions(self._regression, self._choice, self._reader.position(term)))

    @serial_blas
    def diagnose(self, term: str) -> Diagnosis:
        """Singleton and cluster diagnostics. With γ_g a cluster's partial leverage, G* = (Σγ)²/Σγ².

        >>> bool(fit.diagnose("treated").effective_clusters < fit.n_clusters["state"])
        True
        """
        return Diagnosis._of(diagnose(self._regression, self._choice, self._reader.position(term)))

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
        from panelwise.inference.wild import WildOptions
        from panelwise.results.bootstraps import WildBootstrap

        options = WildOptions.checked(reps, seed, level, weights, impose_null, residuals, ties)
        named = parse_clusters(cluster, self._regression.columns)
        return WildBootstrap._run(self._regression, self._choice, self._reader.restrictions(hypothesis), named, options)

    @serial_blas
    def bootstrap(self, *, reps: int = 999, seed: int | None = None, cluster: str | None = None) -> "Bootstrap":
        """Pairs bootstrap: refit on rows, or whole clusters, drawn with replacement; se² = Σ(b* - mean)²/(B - 1).

        >>> fit.bootstrap(reps=99, seed=1).draws.shape
        (99, 2)
        """
        from panelwise.results.bootstraps import Bootstrap

        return Bootstrap._of_fit(
            self._regression, self._choice, parse_clusters(cluster, self._regression.columns), reps, seed
        )

    @serial_blas
    def jackknife(self, *, cluster: str | None = None) -> "Jackknife":
        """The slopes without each cluster, or row, and without refitting: b₍g₎ = b - MX̃_g'(I - H_gg)⁺u_g.

        >>> fit.jackknife().draws.shape
        (12, 2)
        """
        from panelwise.results.bootstraps import Jackknife

        return Jackknife._of_fit(self._regression, self._choice, parse_clusters(cluster, self._regression.columns))

    @serial_blas
    def audit(self, term: str, *, reps: int | None = None, seed: int = 0) -> "Audit":
        """Each method's p-value beside P(p ≤ 0.05) under a true null on this design, and which one to believe.

        >>> fit.audit("treated", reps=2000).size.columns[0]
        'iid'
        """
        from panelwise.results.audit import Audit

        return Audit._run(self._regression, self._choice, self._reader.position(term), reps, seed)

    def _model_test(self) -> list[str]:
        slopes = [at for at, term in enumerate(self._terms) if term != INTERCEPT]
        with contextlib.suppress(PanelwiseError):
            if slopes and self._choice.kind != "CR2":  # CR2's joint test would cost another pass
                restrictions = Restrictions(np.eye(len(self._terms))[slopes], np.zeros(len(slopes)), "all slopes")
                test = wald_test(restrictions, self._coef, self._vcov, self._joint_dof)
                law = f"F({len(slopes)}, {self._dof[0]:.0f})"
                return [
                    f"All slopes zero: {law} = {test.statistic:.2f}, p = {probability(test.pvalue)}.".replace(
                        "= <", "< "
                    )
                ]
        return []

    @cached_property
    def _notes(self) -> list[str]:
        with serial_blas:
            few = summary.few_clusters_note(self._regression, self._choice)
        return [f"Warning: {caution}" for caution in self._cautions] + few

    def _document(self, level: float = 0.95) -> Document:
        request = self._regression.request
        errors = summary.describe_choice(self._choice) + " (approximate)" * bool(self.approximation)
        heading = [
            f"{'Fixed-effects' if request.formula.effects else 'Linear'} regression: {self.formula}",
            f"Standard errors: {errors}",
        ]
        if request.weights:
            heading.append(f"{'Frequency' if request.frequency else 'Analytic'} weights: {request.weights}")
        within = f", within R² = {self.r2_within:.4f}" if request.formula.effects else ""
        quality = f"R² = {self.r2:.4f}, adjusted R² = {self.r2_adj:.4f}{within}, RMSE = {number(self.rmse, 4)}."
        return [
            heading,
            summary.coefficient_grid(self.tidy(level), self._attrs, self._choice.kind == "CR2", level),
            summary.omitted_lines(self._omitted),
            summary.effects_grid(self._regression, self._choice) if request.formula.effects else "",
            [*summary.sample_lines(self._regression, self._covariance), quality, *self._model_test()],
            self._notes,
        ]

    @property
    def __maketables_depvar__(self) -> str:
        return self._regression.terms.outcome_name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._effect_names) or None

    @property
    def _effect_names(self) -> list[str]:
        return [grouping_name(effect) for effect in self._regression.request.formula.effects]

    def __maketables_stat__(self, key: str) -> Any:
        errors = summary.describe_choice(self._choice).replace(", clustered", "") + " (approximate)" * bool(
            self.approximation
        )
        known = {"N": self.nobs, "r2": self.r2, "adj_r2": self.r2_adj, "r2_within": self.r2_within, "rmse": self.rmse}
        others = {
            "se_type": errors,
            "n_clusters": self._covariance.counts.G,
            "estimator": "FE" if self._effect_names else "OLS",
        }
        return (known | others).get(key)
