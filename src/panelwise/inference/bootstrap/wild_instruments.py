"""The wild restricted efficient bootstrap, for one endogenous term (Davidson and MacKinnon 2010, section 3).

All columns are free of the controls. Z is an orthonormal basis of the instruments, P = ZZ', M = I - P, d is the
endogenous term, and u the two-stage residual. For the null β₀ = b - δ:

    ũ   = u + δd                         the restricted residual, y - β₀d
    ρ   = d'Mũ/ũ'Mũ                      the slope on ũ in the regression of d on Z and ũ
    Zπ̃  = Pd - ρPũ                       the efficient first stage
    d*  = Zπ̃ + v(d - Zπ̃)                 a draw, with one weight v for both equations
    y*  = β₀d* + vũ
    b* - β₀ = (Z'd*)'(Z'vũ)/|Z'd*|²
    s_g = (Z'd*)'Z_g'(vũ - (b* - β₀)d*)  the scores, once the controls are partialled out again
    t*  = (Z'd*)'(Z'vũ)/√(q Σ s_g²)

So at any null, d* and vũ are sums of six series: vu, vd, vPu, vPd, Pu and Pd. Each draw keeps their products with Z and
the cross-products of their scores, and another null costs no new draws.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.design.names import Grouping
from panelwise.errors import PanelwiseError
from panelwise.estimate.cluster_blocks import ClusterBlocks, Gathered
from panelwise.estimate.derived import spanning
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.bootstrap.wild_interval import Inverted
from panelwise.inference.covariances.clustered import weighted_intersections
from panelwise.inference.covariances.covariance import Covariance
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import stream

_CELLS = 1 << 20
_STORED_CELLS = 20_000_000
_PROJECTIONS = slice(2, 4)
"""Pu and Pd, among the series (u, d, Pu, Pd)."""

Scores = Callable[[Array], list[Array]]
"""From weights v: Z'(vr) as draws × 1 × Z × r, and then each clustering's scores, as draws × clusters × Z × r."""


def _by_blocks(blocks: ClusterBlocks, instruments: Array, series: Array) -> tuple[Scores, list[Array]]:
    """Also the scores of the series as they are."""
    width, n_instruments = instruments.shape
    after_controls = n_instruments + 2  # Z, d and u.

    def gather(rows: Array) -> Gathered:
        z = rows[..., -width:] @ instruments
        r = rows[..., -width:] @ series
        controls = rows[..., :-after_controls]
        return (z.mT @ r, z.mT @ controls, r.mT @ controls), ()

    z_by_series, z_by_controls, series_by_controls = blocks.gather(gather)[0]

    def scores(v: Array) -> list[Array]:
        own = v[:, :, None, None] * z_by_series
        slopes_on_controls = np.tensordot(v, series_by_controls, 1)
        explained = np.einsum("gzp,brp->bgzr", z_by_controls, slopes_on_controls, optimize=True)
        return [own.sum(axis=1, keepdims=True), own - explained]

    return scores, [z_by_series]


def _by_rows(
    columns: Regression,
    controls: Regression,
    instruments: Array,
    series: Array,
    drawn_by: Grouping | None,
    terms: Sequence[Grouping],
) -> tuple[Scores, list[Array]]:
    feature = "A wild bootstrap by row, multiway, or with a large fixed effect not nested in the clusters"
    local = in_memory(columns, feature)
    of_controls = in_memory(controls, feature)
    if drawn_by is None and local.copies is not None:
        raise PanelwiseError("With instruments and frequency weights, the wild bootstrap needs clusters.")
    z = local.values @ instruments
    r = local.values @ series
    factors = list(map(local.factor, terms))
    codes = slice(None) if drawn_by is None else local.factor(drawn_by).codes

    def summed(outcomes: Array) -> list[Array]:
        by_row = z[:, None, :, None] * outcomes[:, :, None, :]
        sums = [group_sums(by_row.reshape(len(z), -1), factor.codes, factor.size) for factor in factors] or [by_row]
        return [total.reshape(-1, *by_row.shape[1:]).swapaxes(0, 1) for total in sums]

    def scores(v: Array) -> list[Array]:
        parts = []
        for span in batches(len(v), max(4 * _CELLS // (r.size * z.shape[1]), 1)):
            outcomes = np.multiply(v[span].T[codes, :, None], r[:, None, :], order="C")
            moments = np.tensordot(z, outcomes, (0, 0)).swapaxes(0, 1)[:, None]
            of_controls.residualise(outcomes.reshape(len(z), -1))
            parts.append([moments, *summed(outcomes)])
        return [np.concatenate(same) for same in zip(*parts, strict=True)]

    return scores, [each[0] for each in summed(r[:, None, :])]


def _stored(scores: Scores, units: int) -> Scores:
    """The scores are linear in v."""
    of_units = scores(np.eye(units))
    return lambda v: [np.tensordot(v, table, 1) for table in of_units]


class _Draws(NamedTuple):
    """With a first axis for the draws."""

    products: Array
    """Z' times the six series, in a basis of the at most six directions of Z that they reach."""
    meat: Array
    """The cross-product of the clusters' scores, for each pair of such a direction and a series."""
    is_the_data: Array
    """Whether all weights are one."""


def _summarised(v: Array, scores: Scores, signs: Sequence[int], undrawn: Sequence[Array], explained: Array) -> _Draws:
    """`undrawn` has each clustering's scores of (u, d, Pu, Pd), and `explained` is Z'(u, d)."""
    totals, *by_clustering = scores(v)
    products = np.concatenate([totals[:, 0], np.broadcast_to(explained, (len(v), *explained.shape))], axis=2)
    basis, products = np.linalg.qr(products)
    meat = np.zeros(1)
    for sign, drawn, plain in zip(signs, by_clustering, undrawn, strict=True):
        of_projections = np.broadcast_to(plain[..., _PROJECTIONS], (*drawn.shape[:3], 2))
        six = np.concatenate([drawn, of_projections], axis=3)
        rotated = six * basis[:, None] if len(explained) == 1 else basis.mT[:, None] @ six
        flat = rotated.reshape(*six.shape[:2], -1)
        meat = meat + sign * flat.mT @ flat
    return _Draws(products, meat, (v == 1).all(axis=1))


class InstrumentCurves(Inverted):
    def __init__(
        self, observed: Covariance, drawn_by: Grouping | None, weights: Multipliers, impose_null: bool
    ) -> None:
        regression = observed.regression
        clusters = observed.choice.clusters
        stages = observed.regression.stages
        assert stages is not None
        # Each series is a combination of the columns [controls, Z, d, u] of the stages' frame.
        unit, n_controls = np.eye(stages.frame.shape[1]), len(stages.controls)
        instruments, (d, u) = unit[:, n_controls : len(stages.exogenous)], unit[len(stages.exogenous) :]
        small, u_and_d = regression.root @ stages.frame, np.column_stack([u, d])
        explained = (small @ instruments).T @ small @ u_and_d
        projections = instruments @ explained
        series = np.hstack([u_and_d, projections])
        unexplained = small @ (u_and_d - projections)
        self._unexplained_gram = unexplained.T @ unexplained

        term = int(regression.terms.reports_intercept)
        units_of_d = stages.contrasts[-1, term]  # The frame has rescaled d.
        self._delta_per_t = observed.se[term] / units_of_d if impose_null else 0.0
        self._q, self._sign, self._impose_null = observed.counts.q, np.sign(units_of_d), impose_null

        columns = spanning(regression, stages.frame)
        signs, joints = (
            zip(*weighted_intersections(regression, observed.choice), strict=True) if clusters else ((1,), ())
        )
        if blocks := columns.blocks(drawn_by) if drawn_by and clusters == (drawn_by,) else None:
            scores, undrawn = _by_blocks(blocks, instruments, series)
        else:
            controls = spanning(regression, stages.frame[:, np.r_[:n_controls, -1]])
            scores, undrawn = _by_rows(columns, controls, instruments, series, drawn_by, joints)
            if 2 * weights.units <= weights.reps and weights.units * sum(one.size for one in undrawn) <= _STORED_CELLS:
                scores = _stored(scores, weights.units)

        def run(batch: slice) -> list[_Draws]:
            v, at_once = weights.of(batch), _CELLS // sum(one.size for one in undrawn)
            return [_summarised(v[span], scores, signs, undrawn, explained) for span in batches(len(v), at_once)]

        work = weights.batches
        parts = [part for some in tracked(stream(run, work), len(work), "Wild bootstrap") for part in some]
        self._draws = _Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def draws(self, t: float) -> Array:
        delta = t * self._delta_per_t
        restricted = np.array([1, delta])  # ũ, in terms of u and d.
        with_u, with_d = self._unexplained_gram @ restricted
        rho = with_d / (with_u + delta * with_d)
        on_pu, on_pd = -rho, with_u / (with_u + delta * with_d)  # Zπ̃ = -ρPu + (1 - ρδ)Pd.
        # In terms of vu, vd, vPu, vPd, Pu and Pd:
        drawn_error = np.array([1, delta, 0, 0, 0, 0])
        drawn_d = np.array([0, 1, -on_pu, -on_pd, on_pu, on_pd])

        first_stage = self._draws.products @ drawn_d
        numerator = (first_stage * (self._draws.products @ drawn_error)).sum(axis=1)
        error_of_estimate = numerator / (first_stage**2).sum(axis=1)
        residual = drawn_error - error_of_estimate[:, None] * drawn_d
        score = (first_stage[:, :, None] * residual[:, None, :]).reshape(len(numerator), -1)
        variance = self._q * np.einsum("bi,bi->b", np.einsum("bij,bj->bi", self._draws.meat, score), score)
        draws = self._sign * numerator / np.sqrt(np.where(variance > 0, variance, np.nan))
        return np.where(self._draws.is_the_data & self._impose_null, t, draws)
