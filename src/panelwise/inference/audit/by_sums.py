"""Simulation of cluster-level sums, at a cost that does not grow with the rows.

The wild bootstrap is a function of the vectors U_g'e_g, which are drawn exactly. Sums of squares over
rows are not: their part along the regressor follows from the scores, and the rest is a χ² of matching mean and
variance.
"""

from collections.abc import Collection, Iterator

import numpy as np

from panelwise.absorb.dense import square_root
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Chunk
from panelwise.inference.audit.models import EXPLICIT_UNITS, AuditDesign, ErrorModel, Replications, WildInputs
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.small_sample import absorbed_df, nested_effects
from panelwise.runtime.jit import Array


def _scaled_chi2(rng: np.random.Generator, mean: float, dof: float, reps: int) -> Array:
    return mean * rng.chisquare(dof, reps) / dof if mean > 0 and dof > 0 else np.zeros(reps)


def _row_moments(design: AuditDesign, with_hc3: bool) -> dict[str, Array]:
    """For each Σ d û², by unit: Σ d (1 - h), Σ d² (1 - h) and Σ d a²."""
    regression, names = design.regression, ["rss", "HC0", "HC3"][: 2 + with_hc3]
    typical = (regression.ols.k + absorbed_df(regression.census(), "reghdfe")) / regression.nobs

    def summands(rows: Chunk) -> Array:
        copies = 1.0 if rows.copies is None else rows.copies
        own = (rows.regressors @ design.contrast) ** 2 / copies
        free = copies * np.maximum(1 - (typical if rows.leverage is None else rows.leverage), 0)
        weights = [np.ones(len(own)), own] + ([] if rows.leverage is None else [own * inflation(rows.leverage, 2)])
        return np.column_stack([part for d in weights for part in (d * free, d * d * free, d * own * copies)])

    if not with_hc3 and design.cluster is not None:
        totals = regression.cluster_sums(design.cluster, summands)
    else:
        local = in_memory(regression, "HC3")
        leverage = local.leverage().values if with_hc3 else None
        cluster = design.cluster
        totals = (
            local.cluster_sums(cluster, summands, leverage) if cluster else summands(local.rows(slice(None), leverage))
        )
    return dict(zip(names, np.split(totals.T, len(names)), strict=True))


class UnclusteredSimulator:
    batch = 1_000

    def __init__(self, design: AuditDesign, methods: Collection[str]) -> None:
        self.approximations = [
            "The rates of iid are approximate: its variance estimate is drawn from a χ² with its mean and variance."
        ]
        self._laws, moments = [], _row_moments(design, "HC3" in methods)
        for model in design.models:
            means = {name: model.noise @ sums[0] for name, sums in moments.items()}
            laws = {
                name: (mean, mean**2 / max(model.noise**2 @ moments[name][1], 1e-300)) for name, mean in means.items()
            }
            self._laws.append((np.sqrt(design.estimate_variances(model).sum()), laws))

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        normal = rng.standard_normal(reps)
        for spread, laws in self._laws:
            yield Replications(
                spread * normal, {name: _scaled_chi2(rng, *law, reps) for name, law in laws.items()}, None
            )


class _Pooled:
    """What one error model implies for the clusters that are not followed one by one, and for the rows' noise."""

    def __init__(
        self, design: AuditDesign, model: ErrorModel, explicit: Array, moments: dict[str, Array], iid_scores: Array
    ) -> None:
        variances, own = design.estimate_variances(model), model.noise
        variances[explicit], shares = 0, np.delete(design.shares, explicit)
        self.total = float(variances.sum())
        self.dof = self.total**2 / max(float(variances @ variances), 1e-300)
        self.noise = float(np.average(np.delete(own, explicit), weights=shares + 1e-300)) if len(shares) else 0.0
        self.shock = max(self.total - self.noise * shares.sum(), 0)
        self.row_laws = {}
        for name, (mean, spread, along) in moments.items():
            per_score = along / np.where(design.shares > 1e-14, design.shares, np.inf) ** 2
            left = float(own @ np.maximum(mean - per_score * iid_scores, 0))
            dof = left * (own @ mean) / max(own**2 @ spread, 1e-300)
            self.row_laws[name] = per_score[explicit], per_score @ variances / max(self.total, 1e-300), left, dof


class ClusterSimulator:
    batch = 50

    def __init__(self, design: AuditDesign, blocks: ClusterBlocks, methods: Collection[str]) -> None:
        self._design, self._with_wild = design, "wild" in methods
        self._explicit = explicit = design.most_influential(EXPLICIT_UNITS)
        self._c = c = np.concatenate([np.zeros(blocks.width - len(design.contrast)), design.contrast])
        self._grams = grams = blocks.grams(explicit)[:, :-1, :-1]
        self._roots = square_root(grams)
        self._remainder = square_root(np.eye(len(c)) - grams.sum(axis=0))
        self._w = grams @ c
        self._slope = np.diag(design.shares[explicit]) - self._w @ self._w.T

        assert design.cluster is not None
        census = design.regression.census()
        moments = _row_moments(design, "HC3" in methods)
        is_nested = nested_effects(census, [design.cluster])
        free = np.full(len(design.sizes), 0.0 if any(is_nested) else 1.0)
        moments["between"] = np.array([free, free, design.sums**2 / design.sizes])
        nested_levels = max(
            (levels for levels, nested in zip(census.levels, is_nested, strict=True) if nested), default=0
        )
        self._shrinkage = 1 - min(len(c) / max(census.nobs - nested_levels, 1), 0.9)
        iid_scores = design.shares * self._shrinkage
        iid_scores[explicit] = self._slope.diagonal()
        self._pooled = [_Pooled(design, model, explicit, moments, iid_scores) for model in design.models]
        self._shock_scale = design.shock_scale[explicit]
        self._pools = len(explicit) < len(design.sizes)
        self.approximations = [
            "The rates of iid, HC1, HC3 and Moulton are approximate: row-level noise is drawn as one χ²."
        ]
        if self._pools:
            self.approximations = [
                f"The simulated rates are approximate: all but {len(explicit)} influential clusters are pooled."
            ]

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        units, p = self._w.shape
        noise = rng.standard_normal((units, reps, p)) @ self._roots
        shocks = rng.standard_normal((units, reps, 1)) * (self._w * self._shock_scale[:, None])[:, None, :]
        other_noise = rng.standard_normal((reps, p)) @ self._remainder
        other_shock = rng.standard_normal((reps, 1)) * self._c
        for model, pooled in zip(self._design.models, self._pooled, strict=True):
            sums = np.sqrt(model.noise[self._explicit])[:, None, None] * noise
            sums += np.sqrt(model.shock[self._explicit])[:, None, None] * shocks
            total = sums.sum(axis=0) + np.sqrt(pooled.noise) * other_noise + np.sqrt(pooled.shock) * other_shock
            sums -= total @ self._grams
            scores = sums @ self._c
            others = _scaled_chi2(rng, pooled.total * self._shrinkage, pooled.dof, reps)
            squares = {}
            for name, (per_score, per_other, left, dof) in pooled.row_laws.items():
                squares[name] = per_score @ scores**2 + per_other * others + _scaled_chi2(rng, left, dof, reps)
            wild = None
            if self._with_wild:
                transfer = -self._w @ sums.transpose(1, 2, 0)
                transfer[:, range(units), range(units)] += scores.T
                shares = self._design.shares[self._explicit]
                wild = WildInputs(scores.T, transfer, self._slope, shares, others if self._pools else None)
            yield Replications(total @ self._c, squares, wild)
