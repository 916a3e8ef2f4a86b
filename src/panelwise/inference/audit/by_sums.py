"""Simulation of cluster-level sums, at a cost that does not grow with the rows.

Let U be an orthonormal basis of the model, a = Uc and K_g = U_g'U_g. Then all follows from the vectors t_g = U_g'e_g:

    t_g   = σ_g K_g^½ ε_g + z_g K_g c/γ_g    noise, and a shock along the regressor
    b - β = c'Σt                             the estimate's error
    r_g   = t_g - K_g Σt                     U_g'û_g, the same sums of the residuals
    s_g   = c'r_g                            the scores

The wild bootstrap is a function of the r_g, so its rates are exact. Sums of squares over rows are not: their part
along the regressor follows from the scores, and the rest is drawn as a χ² (see `row_squares`). The clusters that are
not modelled exactly are approximated: they have one t, and a χ² for their sum of squared scores.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import root_for_draws
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.inference.audit.models import MOST_SIMULATED_EXACTLY, AuditDesign, DisturbanceModel
from panelwise.inference.audit.replications import Replications, WildInputs
from panelwise.inference.audit.row_squares import SquareMoments, scaled_chi2, square_moments
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.small_sample import nested_effects
from panelwise.runtime.jit import Array


class _SquareDistribution(NamedTuple):
    """A sum of squares is per_score's² + per_approximated × (the approximated squared scores) + a χ²."""

    per_score: Array
    per_approximated: float
    rest_mean: float
    rest_dof: float


class _Remainder(NamedTuple):
    """Under one disturbance model."""

    variance: float
    """Its part of the estimate's variance."""
    dof: float
    noise: float
    shock: float
    squares: dict[str, _SquareDistribution]


def _remainder(
    design: AuditDesign,
    model: DisturbanceModel,
    exact: Array,
    moments: Mapping[str, SquareMoments],
    iid_scores: Array,
) -> _Remainder:
    """`iid_scores` is each cluster's mean squared score under iid disturbances."""
    partial_leverage, variances = design.units.partial_leverage, design.estimate_variances(model)
    variances[exact] = 0
    total = float(variances.sum())
    approximated_leverage, approximated_noise = np.delete(partial_leverage, exact), np.delete(model.noise, exact)
    noise = (
        float(np.average(approximated_noise, weights=approximated_leverage + 1e-300))
        if len(approximated_leverage)
        else 0.0
    )
    squares = {}
    for name, (mean, spread, along) in moments.items():
        # A cluster's score s leaves residuals a s/γ, which add s² Σda²/γ² to the sum. The rest is one χ².
        per_score = along / np.where(partial_leverage > NO_LEVERAGE, partial_leverage, np.inf) ** 2
        rest_mean = float(model.noise @ np.maximum(mean - per_score * iid_scores, 0))
        rest_dof = rest_mean * (model.noise @ mean) / max(model.noise**2 @ spread, 1e-300)
        squares[name] = _SquareDistribution(
            per_score[exact], per_score @ variances / max(total, 1e-300), rest_mean, rest_dof
        )
    dof = total**2 / max(float(variances @ variances), 1e-300)
    return _Remainder(total, dof, noise, max(total - noise * approximated_leverage.sum(), 0), squares)


class ClusterSimulator:
    batch = 50

    def __init__(
        self, contrast: Contrast, design: AuditDesign, blocks: ClusterBlocks, methods: Collection[str]
    ) -> None:
        assert contrast.cluster is not None
        units, level_counts = design.units, contrast.regression.level_counts()
        self._design, self._with_wild = design, "wild" in methods
        self._exact = exact = design.most_influential(MOST_SIMULATED_EXACTLY)
        self._has_remainder = len(exact) < len(units.sizes)
        self._c = np.append(np.zeros(blocks.width - len(contrast.direction)), contrast.direction)
        self._grams = blocks.grams(exact)[:, :-1, :-1]
        self._roots = root_for_draws(self._grams)
        self._approximated_root = root_for_draws(np.eye(blocks.width) - self._grams.sum(axis=0))
        self._loadings = self._grams @ self._c
        self._score_covariance = np.diag(units.partial_leverage[exact]) - self._loadings @ self._loadings.T

        # Moulton's sum of squares between clusters has one degree of freedom in each, unless an effect has taken it.
        is_nested = nested_effects(level_counts, [contrast.cluster])
        between = np.full(len(units.sizes), 0.0 if any(is_nested) else 1.0)
        moments = square_moments(contrast, "HC3" in methods)
        moments["between"] = SquareMoments(between, between, units.sums**2 / units.sizes)

        # A approximated cluster's score loses the model's mean leverage, but never nearly all.
        nested_levels = max(compress(level_counts.levels, is_nested), default=0)
        self._shrinkage = 1 - min(blocks.width / max(level_counts.nobs - nested_levels, 1), 0.9)
        iid_scores = units.partial_leverage * self._shrinkage
        iid_scores[exact] = self._score_covariance.diagonal()
        self._remainders = [_remainder(design, model, exact, moments, iid_scores) for model in design.models]
        self._shock_loadings = self._loadings * design.shock_scale[exact, None]
        self.approximations = [
            f"The simulated rates are approximate: all but {len(exact)} influential clusters are approximated."
            if self._has_remainder
            else "The rates of iid, HC1, HC3 and Moulton are approximate: row-level noise is drawn as one chi-squared."
        ]

    def _wild_inputs(self, residual_sums: Array, scores: Array, approximated_squares: Array) -> WildInputs:
        """A draw's score in cluster h is Σ_g v_g (s_g if g is h, less c'K_h r_g)."""
        transfer = -self._loadings @ residual_sums.transpose(1, 2, 0)
        diagonal = np.arange(len(scores))
        transfer[:, diagonal, diagonal] += scores.T
        partial_leverage = self._design.units.partial_leverage[self._exact]
        return WildInputs(
            scores.T,
            transfer,
            self._score_covariance,
            partial_leverage,
            approximated_squares if self._has_remainder else None,
        )

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        """Arrays are clusters × replications × columns of U."""
        n_exact, width = self._loadings.shape
        noise = rng.standard_normal((n_exact, reps, width)) @ self._roots
        shocks = rng.standard_normal((n_exact, reps, 1)) * self._shock_loadings[:, None, :]
        approximated_noise = rng.standard_normal((reps, width)) @ self._approximated_root
        approximated_shock = rng.standard_normal((reps, 1)) * self._c
        for model, remainder in zip(self._design.models, self._remainders, strict=True):
            disturbance_sums = np.sqrt(model.noise[self._exact])[:, None, None] * noise
            disturbance_sums += np.sqrt(model.shock[self._exact])[:, None, None] * shocks
            total = (
                disturbance_sums.sum(axis=0)
                + np.sqrt(remainder.noise) * approximated_noise
                + np.sqrt(remainder.shock) * approximated_shock
            )
            residual_sums = disturbance_sums - total @ self._grams
            scores = residual_sums @ self._c
            approximated_squares = scaled_chi2(rng, remainder.variance * self._shrinkage, remainder.dof, reps)
            squares = {
                name: distribution.per_score @ scores**2
                + distribution.per_approximated * approximated_squares
                + scaled_chi2(rng, distribution.rest_mean, distribution.rest_dof, reps)
                for name, distribution in remainder.squares.items()
            }
            wild = self._wild_inputs(residual_sums, scores, approximated_squares) if self._with_wild else None
            yield Replications(total @ self._c, squares, wild)
