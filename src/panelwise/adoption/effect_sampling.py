"""The covariance of average effects, and the cautions about its tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from panelwise.adoption.treatment_effects import ANALYTIC, JACKKNIFE, TreatmentEffect, TreatmentEffects
from panelwise.advice import AUDIT, Advice, vcov
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.inference.constants import ALPHA, CORRELATION
from panelwise.inference.distributions import f_p
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.student_rules import StudentRule, hansen_rule, jackknife_rule
from panelwise.inference.linear.units import effective_count
from panelwise.inference.safeguards.leverage_one import leverage_one_cautions
from panelwise.inference.safeguards.rejection_rates import exact_rate
from panelwise.inference.safeguards.size_and_power import joint_over_rejection, low_power, over_rejection
from panelwise.inference.sampling import Reference, Sampling
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas

KINDS = {"hansen": "Hansen's jackknife", "CR3": "CR3", "analytic": "the authors' analytic standard errors"}
_TITLES = {"hansen": "Hansen", "CR3": "CR3", "analytic": "the analytic standard error"}
_ENOUGH_CLUSTERS = 25
"""With so many effective clusters, the jackknife's test is within a point or two of its level."""


@dataclass(eq=False, kw_only=True)
class EffectSampling(Sampling):
    effects: TreatmentEffects
    kind: str
    q: Array
    """By term."""

    @classmethod
    def of(
        cls, effects: TreatmentEffects, kind: str, terms: Sequence[str], cautions: Sequence[Caution]
    ) -> "EffectSampling":
        jackknife = effects.scored(JACKKNIFE)
        rule = {
            "hansen": hansen_rule(jackknife.moments, jackknife.lengths),
            "CR3": jackknife_rule(effects.panel.n_clusters),
            "analytic": StudentRule(ANALYTIC, effects.estimator().analytic_factors(), np.inf),
        }[kind]
        q = np.broadcast_to(rule.q, len(terms))
        scores = effects.scored(rule.exponent).scores[..., 0] * np.sqrt(q)[:, None]
        result = cls(
            terms=tuple(terms),
            coef=jackknife.values[:, 0],
            matrix=scores @ scores.T,
            dof=np.full(len(terms), 1.0) * rule.dof,
            scale=rule.scale if kind == "hansen" else None,
            cautions=[*cautions, *leverage_one_cautions(terms, effects.cluster_labels, jackknife.is_unidentified.T)],
            effects=effects,
            kind=kind,
            q=q,
        )
        vanishes = ~(result.se > 1e-8 * jackknife.lengths * effects.residual_scale)
        is_blank = vanishes | (jackknife.is_unidentified.any(axis=1) & (kind == "hansen"))
        describe = naming_terms("The variance of ", " is zero, so it is shown as NaN.")
        unexplained = result.named(vanishes & ~jackknife.is_unidentified.any(axis=1))
        result.cautions += Caution.of_terms(Doubt.VARIANCE, unexplained, describe, severity=Severity.VOID)
        result.blank(is_blank)
        if result.scale is not None:
            result.dof[is_blank] = result.scale[is_blank] = np.nan
        return result

    def _hotelling(self, rows: Array) -> tuple[float, float]:
        """The jackknife's covariance as a Wishart: its degrees of freedom, and its mean over the true variance.

        Each is averaged over uncorrelated combinations of the restrictions.
        """
        if len(rows) > 1:
            plain = self.effects.scored(JACKKNIFE, rows)
            values, vectors = np.linalg.eigh(plain.weights @ plain.gram[0] @ plain.weights.T)
            rows = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T @ rows
        scored = self.effects.scored(JACKKNIFE, rows)
        rule = hansen_rule(scored.moments, scored.lengths)
        return float(1 / np.mean(1 / rule.dof)), float(np.mean(rule.scale**2))

    @serial_blas
    def reference(self, rows: Array) -> Reference:
        if self.kind != "hansen":
            return Reference(float(self.dof[0]))
        if np.count_nonzero(rows) == 1 and self.scale is not None:
            term = np.flatnonzero(rows)[0]
            return Reference(float(self.dof[term]), float(self.scale[term] ** 2))
        eta, bias = self._hotelling(rows)
        return Reference(left := eta - len(rows) + 1, bias * left / eta)

    def _is_worth_a_rate(self, effect: TreatmentEffect) -> bool:
        parts = effect.units.partial_leverage * (1 + CORRELATION * effect.units.sizes)
        if effective_count(parts) < _ENOUGH_CLUSTERS * (2 if self.kind == "analytic" else 1):
            return True
        return self.kind == "analytic" and effect.scored(ANALYTIC).moments.trace[effect.at] < 0.92 * effect.length**2

    @serial_blas
    def test_cautions(self, names: Sequence[str], rows: Array | None) -> list[Caution]:
        rows = np.eye(len(self.terms)) if rows is None else rows
        is_void = np.isnan(self.se) | self.effects.scored(JACKKNIFE).is_unidentified.any(axis=1)
        rates, dofs = {}, np.full(len(names), np.nan)
        for at, (name, row) in enumerate(zip(names, rows, strict=True)):
            if not row[is_void].any():
                dofs[at], factor = self.reference(row[None])
                rule = StudentRule(
                    ANALYTIC if self.kind == "analytic" else JACKKNIFE,
                    self.q[row != 0].min(),
                    dofs[at],
                    np.sqrt(factor),
                )
                if self._is_worth_a_rate(effect := TreatmentEffect(self.effects, Combination(name, row))):
                    rates[name] = exact_rate(effect, rule.exponent, rule.critical)
        is_own = self.kind == "hansen"
        advice = Advice("{} says which test controls size.", AUDIT) if is_own else Advice("Use {}.", vcov("hansen"))
        return low_power(names, dofs) + over_rejection("Few effective clusters", _TITLES[self.kind], rates, advice)

    @serial_blas
    def joint_cautions(self, rows: Array) -> list[Caution]:
        if self.kind == "hansen":
            return []
        count, (eta, bias) = len(rows), self._hotelling(rows)
        if self.kind == "analytic":
            scored = self.effects.scored(ANALYTIC, rows)
            bias = float(np.mean(scored.moments.trace / scored.lengths**2))
            critical = scipy.special.chdtri(count, ALPHA) / count
        else:
            critical = self.q[0] * scipy.special.fdtri(count, self.dof[0], 1 - ALPHA)
        rate = f_p(critical * bias * left / eta, count, left) if (left := eta - count + 1) >= 1 else np.nan
        return joint_over_rejection(self.kind, count, rate, Advice("Use {}.", vcov("hansen")))
