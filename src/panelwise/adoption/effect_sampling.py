"""The covariance of average effects, and the cautions about its tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from panelwise.adoption.scored import Scored
from panelwise.adoption.treatment_effects import ANALYTIC, JACKKNIFE, TreatmentEffect, TreatmentEffects
from panelwise.advice import AUDIT, Advice, vcov
from panelwise.cautions import Caution
from panelwise.inference.constants import ALPHA, CORRELATION, NO_VARIANCE
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.linear.student_rules import StudentRule, hansen_rule, jackknife_rule
from panelwise.inference.linear.units import effective_count
from panelwise.inference.safeguards.leverage_one import leverage_one_cautions
from panelwise.inference.safeguards.rejection_rates import exact_rate
from panelwise.inference.safeguards.size_and_power import TOO_OFTEN, joint_over_rejection, over_rejection
from panelwise.inference.safeguards.skewness import is_skewed_by_cluster, skewed
from panelwise.inference.sampling import Sampling, Tested
from panelwise.runtime.jit import Array

KINDS = {"hansen": "Hansen's jackknife", "CR3": "CR3", "analytic": "analytic"}
_TITLES = {"hansen": "Hansen", "CR3": "CR3", "analytic": "the analytic method"}
_ENOUGH_CLUSTERS = 25
"""With so many effective clusters, the jackknife's test is within a point or two of its level."""
_SLIGHT_BIAS = 0.92
"""A variance that is this part of the true one makes a 5% test reject 6%."""
_TOO_OFTEN_IF_STAGGERED = 0.11
"""Placebo treatments on the clusters' totals ignore that the dates differ, and overstate the rate by about three
points.
"""


def skewed_effects(
    effects: TreatmentEffects, jackknife: Scored, terms: Sequence[str], is_tested: Array
) -> list[Caution]:
    """Where every cluster is treated at some time, their totals have no sign."""
    partial_leverage, flags = (jackknife.partial_leverage / jackknife.lengths[:, None] ** 2).T, jackknife.is_treated
    is_treatment, is_staggered = np.count_nonzero(~flags, axis=1) > 0, np.isfinite(effects.panel.cohorts).sum() > 1
    signs, too_often = (
        (np.where(flags, 1, -1) * is_treatment[:, None]).T,
        _TOO_OFTEN_IF_STAGGERED if is_staggered else TOO_OFTEN,
    )
    found = is_skewed_by_cluster(
        jackknife.scores[..., 0].T, partial_leverage, signs, is_treatment, effects.mean_weights, too_often
    )
    return skewed([terms[at] for at in np.flatnonzero(found & is_tested).tolist()], "clusters")


@dataclass(eq=False, kw_only=True)
class EffectSampling(Sampling):
    effects: TreatmentEffects
    kind: str

    @classmethod
    def of(
        cls, effects: TreatmentEffects, kind: str, terms: Sequence[str], cautions: Sequence[Caution]
    ) -> "EffectSampling":
        jackknife = effects.quickly() if kind == "analytic" else effects.scored(JACKKNIFE)
        if kind == "analytic":
            rule = StudentRule(ANALYTIC, effects.estimator().analytic_factors(), np.inf)
        else:
            rule = (
                jackknife_rule(effects.panel.n_clusters)
                if kind == "CR3"
                else hansen_rule(jackknife.moments, jackknife.lengths)
            )
        scores = effects.scored(rule.exponent).scores[..., 0].T
        cautions = [*cautions, *leverage_one_cautions(terms, effects.cluster_labels, jackknife.is_unidentified.T)]
        result = cls.from_scores(
            terms, jackknife.values[:, 0], scores, rule, cautions=cautions, effects=effects, kind=kind
        )
        is_unidentified = jackknife.is_unidentified.any(axis=1)
        vanishes = ~(result.se > NO_VARIANCE * jackknife.lengths * effects.residual_scale)
        result.void(vanishes & ~is_unidentified, "The variance of ", " is zero, so it is shown as NaN.")
        result.blank(is_unidentified & (vanishes | (kind == "hansen")))
        result.checks.append(partial(skewed_effects, effects, jackknife, terms, np.isfinite(result.se)))
        return result

    def iid_covariance(self, rows: Array) -> Array:
        return self.effects.estimator().iid_covariance(rows)

    def jackknife_moments(self, rows: Array) -> Moments:
        return self.effects.scored(JACKKNIFE, rows).moments

    def _is_worth_a_rate(self, effect: TreatmentEffect) -> bool:
        """Analytic standard errors have no degrees of freedom, so they need more clusters, and may be biased too."""
        units = effect.units
        factors = [1 + CORRELATION * units.sizes, *([] if units.mean_weights is None else [units.mean_weights])]
        fewest = min(effective_count(units.partial_leverage * factor) for factor in factors)
        if fewest < _ENOUGH_CLUSTERS * (2 if self.kind == "analytic" else 1):
            return True
        return (
            self.kind == "analytic"
            and effect.scored(ANALYTIC).moments.trace[effect.at] < _SLIGHT_BIAS * effect.length**2
        )

    def _size_cautions(self, tested: Tested) -> list[Caution]:
        exponent, rates = ANALYTIC if self.kind == "analytic" else JACKKNIFE, {}
        for at in np.flatnonzero(np.isfinite(tested.critical)).tolist():
            effect = TreatmentEffect(self.effects, tested.combination(at, len(self.terms)))
            if self._is_worth_a_rate(effect):
                rates[effect.name] = exact_rate(effect, exponent, tested.critical[at])
        is_own = self.kind == "hansen"
        advice = Advice("{} says which test controls size.", AUDIT) if is_own else Advice("Use {}.", vcov("hansen"))
        return over_rejection("Few effective clusters", _TITLES[self.kind], rates, tested.alpha, advice)

    def _joint_size_cautions(self, rows: Array) -> list[Caution]:
        if self.kind == "hansen":  # Its own degrees of freedom allow for the clusters.
            return []
        count, wishart = len(rows), self.jackknife_wishart(rows)
        if self.kind == "analytic":
            scored = self.effects.scored(ANALYTIC, rows)
            wishart = wishart._replace(bias=float(np.mean(scored.moments.trace / scored.lengths**2)))
            critical = scipy.special.chdtri(count, ALPHA) / count
        else:
            critical = self.q * scipy.special.fdtri(count, self.dof[0], 1 - ALPHA)
        rate = wishart.rejection_rate(count, critical)
        return joint_over_rejection(self.kind, count, rate, Advice("Use {}.", vcov("hansen")))
