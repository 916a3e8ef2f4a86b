"""A design's average effects under one aggregation, and each of them as a linear estimate."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.estimator import ClusterBatch, Estimator
from panelwise.adoption.group_time import GroupTime
from panelwise.adoption.imputation import Imputation
from panelwise.adoption.scored import Scored
from panelwise.adoption.untreated import Untreated
from panelwise.design.names import Grouping
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.score_model import MOST_EXACT, ScoreModel, most_influential
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array

ANALYTIC, JACKKNIFE = 0, 1
"""The two kinds of score, as the exponents by which the shared methods know them."""


class Method(NamedTuple):
    name: str
    uses_later: bool
    """For the group-time estimator: whether later adopters are comparison units."""
    anticipation: int


class Estimators:
    """One method on one panel, under any aggregation."""

    def __init__(self, method: Method, panel: AdoptionPanel) -> None:
        self.method, self.panel, self._untreated = method, panel, dict[bool, Untreated]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_untreated": {}}

    def of(self, aggregation: Aggregation, exponent: float = JACKKNIFE) -> Estimator:
        method, is_analytic = self.method, exponent == ANALYTIC
        if method.name != "imputation":
            return GroupTime(self.panel, aggregation, method.anticipation, is_analytic, method.uses_later)
        if is_analytic not in self._untreated:
            self._untreated[is_analytic] = Untreated(self.panel, method.anticipation, is_analytic)
        return Imputation(self._untreated[is_analytic], aggregation)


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
            self._memo[key] = Scored(self.estimator(exponent), contrasts)
        return cast(Scored, self._memo[key])

    def iid_covariance(self, rows: Array) -> Array:
        plain = self.scored(JACKKNIFE, rows)
        return plain.weights @ plain.gram[0] @ plain.weights.T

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
        self._jackknife = self.scored(JACKKNIFE)
        self.value = float(self._jackknife.values[self.at, 0] + combination.constant)
        self.length = float(self._jackknife.lengths[self.at])

    def scored(self, exponent: float) -> Scored:
        return self.effects.scored(exponent, self._contrasts)

    @cached_property
    def units(self) -> EstimateUnits:
        effects, partial_leverage = self.effects, self._jackknife.partial_leverage[self.at] / self.length**2
        treated = self._jackknife.is_treated[self.at]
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
    """Cluster h's column of B is Zδ_h + Z_hφ_h, here over the length of a."""

    def __init__(self, effect: TreatmentEffect, exact: Array) -> None:
        super().__init__(effect.units, exact)
        self._effect, self._blocks = effect, dict[float, ClusterBatch]()

    def _block(self, exponent: float) -> ClusterBatch:
        if exponent not in self._blocks:
            self._blocks[exponent] = self._effect.scored(exponent).of_clusters(self._effect.at, self.exact)
        return self._blocks[exponent]

    def _reach(self, exponent: float) -> Array:
        block = self._block(exponent)
        return (
            block.change @ block.of_whole.T + np.diag((block.kept * block.of_whole).sum(axis=1))
        ) / self._effect.length**2

    def _of_noise(self, exponent: float, noise: Array) -> tuple[Array, Array]:
        effect, block, own = self._effect, self._block(exponent), noise[self.exact]
        scored = effect.scored(exponent)
        through = block.change @ scored.gram_under(effect.at, noise)
        across = block.change @ block.of_kept.T * own
        of_scores = (
            through @ block.change.T + across + across.T + np.diag(own * (block.kept * block.of_kept).sum(axis=1))
        )
        with_estimate = through @ scored.weights[effect.at] + own * (block.kept * block.of_whole).sum(axis=1)
        return of_scores / effect.length**2, with_estimate / effect.length**2
