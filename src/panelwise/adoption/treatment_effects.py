"""A design's average treatment effects under one aggregation, and each of them as a linear estimate."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.cluster_runs import dependent_rows
from panelwise.adoption.estimator import Averaged, ClusterBatch, Estimator
from panelwise.adoption.group_time import GroupTime
from panelwise.adoption.imputation import Imputation
from panelwise.adoption.refitted import MOST_CLUSTERS, Refitted
from panelwise.adoption.scored import Scored
from panelwise.adoption.untreated_fit import UntreatedFit
from panelwise.adoption.weighted import Weighted
from panelwise.design.names import Grouping
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.score_model import MOST_EXACT, ScoreModel, most_influential
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array

ANALYTIC, JACKKNIFE = 0, 1
"""The two kinds of score, as the exponents by which the shared methods know them."""
ONE_STEP = -1
"""The jackknife without refitting any logit. It shows the design as well, at a part of the cost."""


class Method(NamedTuple):
    name: str
    uses_later: bool
    """For the group-time estimator: whether later adopters are comparison units."""
    anticipation: int
    adjustment: str = "regression"

    @property
    def title(self) -> str:
        return ("Imputation" if self.is_imputation else "Callaway-Sant'Anna") + {
            "regression": "",
            "ipw": ", IPW",
            "doubly robust": ", doubly robust",
        }[self.adjustment]

    @property
    def is_imputation(self) -> bool:
        return self.name == "imputation"


class Estimators:
    """One method on one panel, under any aggregation."""

    def __init__(self, method: Method, panel: AdoptionPanel) -> None:
        self.method, self.panel = method, panel
        self.has_logits = method.adjustment != "regression" and bool(panel.controls.size)
        """Without controls, the three adjustments are one estimator."""
        self._logits: dict[tuple[int, int], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("untreated", "_dependent_rows")}

    @property
    def is_one_step(self) -> bool:
        """Whether the jackknife takes one Newton step for each logit, in the place of a refit."""
        return self.has_logits and self.panel.n_clusters > MOST_CLUSTERS

    @cached_property
    def untreated(self) -> UntreatedFit:
        """All aggregations share it."""
        return UntreatedFit(self.panel, self.method.anticipation)

    @cached_property
    def _dependent_rows(self) -> dict[int, Array]:
        return dependent_rows(self.untreated)

    def weighted(self, aggregation: Aggregation, is_analytic: bool = False) -> Weighted:
        _, uses_later, anticipation, adjustment = self.method
        return Weighted(
            self.panel, aggregation.by_event, anticipation, is_analytic, uses_later, adjustment != "ipw", self._logits
        )

    def of(self, aggregation: Aggregation, exponent: float = JACKKNIFE) -> Estimator:
        method, is_analytic = self.method, exponent == ANALYTIC
        if aggregation.averaged is not None:
            return Averaged(self.of(aggregation.by_event, exponent), aggregation.averaged)
        if method.is_imputation:
            return Imputation(self.untreated, None if is_analytic else self._dependent_rows, aggregation)
        if not self.has_logits:
            return GroupTime(self.panel, aggregation, method.anticipation, is_analytic, method.uses_later)
        weighted = self.weighted(aggregation, is_analytic)
        return Refitted(weighted) if exponent == JACKKNIFE and not self.is_one_step else weighted


@dataclass(frozen=True, eq=False)
class TreatmentEffects:
    estimators: Estimators
    aggregation: Aggregation
    cluster: Grouping
    cluster_labels: pd.Index
    has_analytic_weights: bool
    _memo: dict[object, Any] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memo": {}}

    @property
    def panel(self) -> AdoptionPanel:
        return self.estimators.panel

    @property
    def method(self) -> Method:
        return self.estimators.method

    def estimator(self, exponent: float = JACKKNIFE) -> Estimator:
        if exponent not in self._memo:
            self._memo[exponent] = self.estimators.of(self.aggregation, exponent)
        return cast(Estimator, self._memo[exponent])

    def scored(self, exponent: float, contrasts: Array | None = None) -> Scored:
        key = exponent, None if contrasts is None else contrasts.tobytes()
        if key not in self._memo:
            self._memo[key] = Scored(self.estimator(exponent), contrasts, exponent != ONE_STEP)
        return cast(Scored, self._memo[key])

    def quickly(self, contrasts: Array | None = None) -> Scored:
        """For the estimates, the partial leverages, and which clusters are treated or essential."""
        is_known = (JACKKNIFE, None if contrasts is None else contrasts.tobytes()) in self._memo
        has_refits = self.estimators.has_logits and not self.estimators.is_one_step
        return self.scored(ONE_STEP if has_refits and not is_known else JACKKNIFE, contrasts)

    @cached_property
    def residual_scale(self) -> float:
        """About the spread of the outcome, against which a variance counts as rounding."""
        outcome = self.panel.outcomes[:, 0]
        return float(np.sqrt(np.einsum("i,i,i", self.panel.weights, outcome, outcome) / self.panel.sizes.sum()))

    @cached_property
    def mean_weights(self) -> Array | None:
        panel = self.panel
        return np.bincount(panel.row_cluster, panel.weights) / panel.sizes if self.has_analytic_weights else None


class TreatmentEffect(LinearEstimate):
    def __init__(self, effects: TreatmentEffects, combination: Combination) -> None:
        self.effects, self.combination, self.name = effects, combination, combination.name
        self._contrasts = None if combination.position is not None else combination.weights[None]
        self.at = combination.position or 0
        self._design = effects.quickly(self._contrasts)
        self.value = float(self._design.values[self.at, 0] + combination.constant)
        self.length = float(self._design.lengths[self.at])

    @property
    def _jackknife(self) -> Scored:
        return self.scored(JACKKNIFE)

    def scored(self, exponent: float) -> Scored:
        return self.effects.scored(exponent, self._contrasts)

    @cached_property
    def units(self) -> EstimateUnits:
        effects, partial_leverage = self.effects, self._design.partial_leverage[self.at] / self.length**2
        treated = self._design.is_treated[self.at]
        treated = treated if 0 < treated.sum() < len(treated) else None
        return EstimateUnits(
            effects.cluster, effects.panel.sizes, partial_leverage, 0 * partial_leverage, effects.mean_weights, treated
        )

    def labels(self) -> pd.Index:
        return self.effects.cluster_labels

    def leave_one_out_changes(self) -> tuple[Array, Array]:
        return self._jackknife.scores[self.at, :, 0], self._jackknife.is_unidentified[self.at]

    def moments(self, exponent: float) -> Moments:
        assert exponent == JACKKNIFE
        every, own = self._jackknife.moments, slice(self.at, self.at + 1)
        return Moments(every.meat[own, own], every.trace[own], every.squares[own], every.unidentified[:, own])

    def score_model(self, influence: Array, most: int = MOST_EXACT) -> ScoreModel:
        return _EffectScores(self, most_influential(self.units, influence, most))

    @property
    def residual_scale(self) -> float:
        return self.effects.residual_scale


class _EffectScores(ScoreModel):
    """From B_h = Zδ_h + Z_hφ_h, with a scaled to length one."""

    def __init__(self, effect: TreatmentEffect, exact: Array) -> None:
        super().__init__(effect.units, exact)
        self._effect, self._batches = effect, dict[float, ClusterBatch]()

    def _batch(self, exponent: float) -> ClusterBatch:
        if exponent not in self._batches:
            self._batches[exponent] = self._effect.scored(exponent).of_clusters(self._effect.at, self.exact)
        return self._batches[exponent]

    def _on_row_weights(self, exponent: float) -> Array:
        """B_h'a_g = δ_h'K_gφ, plus φ_g'K_gφ where h is g."""
        batch = self._batch(exponent)
        own = (batch.phi_without * batch.gram_phi).sum(axis=1)
        return (batch.delta @ batch.gram_phi.T + np.diag(own)) / self._effect.length**2

    def _of_noise(self, exponent: float, noise: Array) -> tuple[Array, Array]:
        """With K = Σσ²_g K_g: B_h'ΩB_g = δ_h'Kδ_g + σ²_g δ_h'K_gφ_g + (h for g), plus σ²_g φ_g'K_gφ_g where h is g."""
        effect, batch, own_noise = self._effect, self._batch(exponent), noise[self.exact]
        scored = effect.scored(exponent)
        delta_gram = scored.times_gram(effect.at, noise, batch.delta)
        across = batch.delta @ batch.gram_phi_without.T * own_noise
        own = own_noise * (batch.phi_without * batch.gram_phi_without).sum(axis=1)
        of_scores = delta_gram @ batch.delta.T + across + across.T + np.diag(own)
        # B_h'Ωa = δ_h'Kφ + σ²_h φ_h'K_hφ.
        with_estimate = delta_gram @ scored.phi[effect.at] + own_noise * (batch.phi_without * batch.gram_phi).sum(
            axis=1
        )
        return of_scores / effect.length**2, with_estimate / effect.length**2
