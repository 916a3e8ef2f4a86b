"""How strong the instruments are, and the tests of overidentification and endogeneity."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from panelwise.advice import Advice, call
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.derived import derived, spanning
from panelwise.inference.covariances.clustered import CR0, CR1
from panelwise.inference.covariances.covariance import estimate
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.robust import HC0
from panelwise.inference.distributions import chi2_p
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.instruments.first_stage import OnInstruments, wald
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.safeguards.subjects import unit_contrasts
from panelwise.inference.wald import Test, cautions_of_test, wald_test
from panelwise.runtime.jit import Array

RULE_OF_THUMB = 10.0


class Strength(OnInstruments):
    """W(v) is the Wald statistic of the l instruments in the regression of v. There are m endogenous terms."""

    @cached_property
    def first_stage_f(self) -> Array:
        """W(d)/l."""
        return np.array([wald(first, self.rows) for first in self.first_stages]) / len(self.rows)

    @cached_property
    def conditional_f(self) -> Array:
        """W(r)/(l - m + 1), where r is d less its fit on the other endogenous terms (Sanderson and Windmeijer 2016)."""
        fitted, m = self.explained(self.d), len(self.endogenous)
        if m == 1:
            return self.first_stage_f
        norms, found = np.linalg.norm(fitted, axis=0), []
        for own in range(m):
            others = np.delete(np.arange(m), own)
            slopes = np.linalg.lstsq(fitted[:, others] / norms[others], fitted[:, own])[0] / norms[others]
            found.append(wald(self.covariance(self.d[:, own] - self.d[:, others] @ slopes), self.rows))
        return np.array(found) / (len(self.rows) - m + 1)

    @cached_property
    def effective_f(self) -> tuple[float, float] | None:
        """π'Z'Zπ/tr(ΣZ'Z), and its 5% critical value for a bias of 10% (Montiel Olea and Pflueger 2013)."""
        if len(self.endogenous) > 1:
            return None
        (first,), squares = self.first_stages, float((self.explained(self.d) ** 2).sum())
        try:
            variance = np.eye(len(self.rows)) if first.regression.fits_exactly else first.variance(self.rows)
        except PanelwiseError:
            return np.nan, np.nan
        if np.isnan(variance).any():
            return np.nan, np.nan
        shares = np.linalg.eigvalsh(variance) / np.trace(variance)
        k = 21 / (shares @ shares + 20 * shares.max())
        critical = float(scipy.special.chndtrix(0.95, k, 10 * k) / k)
        return np.inf if first.regression.fits_exactly else squares / float(np.trace(variance)), critical

    @cached_property
    def kleibergen_paap_f(self) -> float:
        """The Wald statistic of the combination of endogenous terms that the instruments explain least, over l."""
        if len(self.endogenous) == 1:
            return float(self.first_stage_f[0])
        to_orthonormal = np.linalg.inv(np.linalg.qr(self.free_of_controls(self.d), mode="r"))
        directions, _, combinations = np.linalg.svd(self.explained(self.d @ to_orthonormal))
        weakest = self.d @ to_orthonormal @ combinations[-1]
        unused = directions[:, len(combinations) - 1 :]
        return wald(self.covariance(weakest), unused.T @ self.rows) / len(self.rows)

    def _moment_variance(self) -> Array:
        """Of Z'u, from the residuals as they are and without a factor."""
        regression, choice, n_controls = self.regression, self.choice, len(self.stages.controls)
        if choice.kind == Iid():
            return np.eye(len(self.rows)) * regression.rss / regression.nobs
        kind = choice.kind if choice.kind.is_hac else CR0() if choice.counted_clusters else HC0()
        columns = self.stages.frame[:, np.r_[n_controls : len(self.stages.exogenous), -1]]
        found = kind.estimate(spanning(regression, columns), choice.using(kind))
        return found.matrix / found.counts.q

    @property
    def overidentification_name(self) -> str:
        return "Sargan" if self.choice.kind == Iid() else "Hansen J"

    @cached_property
    def overidentification(self) -> Test | None:
        """Sargan's N u'Pu/u'u under iid disturbances, and otherwise Hansen's J at the two-step estimate."""
        if not (df := len(self.rows) - len(self.endogenous)):
            return None
        name = f"Overidentification ({self.overidentification_name})"
        values, vectors = np.linalg.eigh(self._moment_variance())
        if self.regression.fits_exactly or not values[0] > 1e-12 * values[-1]:
            singular = Caution(Doubt.VARIANCE, "The moments' covariance is singular, as with too few clusters.")
            return Test(name, np.nan, df, np.nan, (singular,))
        weighted = (vectors / np.sqrt(values)).T @ self.explained(np.column_stack([self.d, self.u]))
        statistic = float(np.linalg.qr(weighted).R[-1, -1] ** 2)
        return Test(name, statistic, df, chi2_p(statistic, df))

    @cached_property
    def endogeneity(self) -> Test | None:
        """The F test of the first stages' residuals, added to the least-squares regression."""
        residuals = {
            f"the part of {name} that the instruments leave": first.regression.rotation[:, -1]
            for name, first in zip(self.endogenous, self.first_stages, strict=True)
            if not first.regression.fits_exactly
        }
        regressors = np.r_[self.stages.controls, self.stages.endogenous]
        augmented = derived(self.regression, regressors, self.y, self.regression.outcome_name, residuals)
        if not (tested := [at for at, term in enumerate(augmented.ols.terms) if term in residuals]):
            return None
        name = "Endogeneity"
        try:
            test = wald_test(Restrictions.zero(tested, augmented.ols.k, name), estimate(augmented, self.choice))
        except PanelwiseError as error:
            return Test(name, np.nan, (len(tested), np.nan), np.nan, (Caution(Doubt.VARIANCE, str(error)),))
        # Advice about a term would name a residual, which the user's model does not have.
        cautions = tuple(replace(one, advice="") if one.terms else one for one in cautions_of_test(test))
        return Test(name, test.statistic, test.df, test.pvalue, cautions)

    def figure(self, key: str) -> Any:
        """A statistic for the foot of a table."""
        if key == "first_stage_f":
            return dict(zip(self.endogenous, self.first_stage_f, strict=True))
        if key == "j_pvalue":
            return self.overidentification and self.overidentification.pvalue
        return self.kleibergen_paap_f if key == "kleibergen_paap_f" else self.effective_f and self.effective_f[0]

    @property
    def measure(self) -> tuple[str, float, float]:
        """The statistic by which weakness is judged: its name, its value, and the least that counts as strong."""
        if self.effective_f is not None:
            return "effective F", *self.effective_f
        return "least conditional F", float(self.conditional_f.min()), RULE_OF_THUMB

    @property
    def is_weak(self) -> bool:
        _, value, needed = self.measure
        return not value >= needed


_BEYOND_DOUBT = 20


def deciding(strength: Strength) -> Strength:
    """CR1 stands in where the fit's covariance has no joint test, or is costly and could not change the verdict."""
    choice = strength.choice
    if not choice.counted_clusters or isinstance(choice.kind, CR1):
        return strength
    quick = Strength(strength.regression, choice.using(CR1()))
    _, value, needed = quick.measure
    first_stage = quick.first_stages[0].regression
    effective = (
        ClusterInfluence.of(first_stage, cluster, unit_contrasts(first_stage)).effective_clusters[-1]
        for cluster in choice.clusters
    )
    is_clear = value > _BEYOND_DOUBT * needed and min(effective) > 10
    return quick if is_clear or (len(choice.clusters) > 1 and len(strength.rows) > 1) else strength


def instrument_cautions(strength: Strength) -> list[Caution]:
    strength, cautions = deciding(strength), []
    terms, (name, value, needed) = tuple(strength.endogenous), strength.measure
    voided = {term for one in strength.first_stages[0].cautions if one.voids for term in one.terms or ()}
    if voided >= set(strength.instruments):
        text = (
            f"The instruments ({listed(strength.instruments)}) vary in a single cluster or row, so no robust standard "
            f"error or p-value can be trusted for {listed(terms)}."
        )
        cautions.append(Caution(Doubt.LEVERAGE_ONE, text, severity=Severity.VOID, terms=terms))
    elif strength.is_weak:
        evidence = (
            f"are weak: the {name} is {value:.1f}, where {needed:.1f} is needed"
            if value < needed
            else "may be weak: there are too few clusters to measure their strength"
        )
        text = (
            f"The instruments {evidence}. The estimate of {listed(terms)} may be biased toward least squares, and its "
            "t test may mislead."
        )
        advice = Advice("Use {}, which is valid at any strength.", call("anderson_rubin"))
        cautions.append(Caution(Doubt.WEAK_INSTRUMENTS, text, advice, terms=terms))
    return cautions
