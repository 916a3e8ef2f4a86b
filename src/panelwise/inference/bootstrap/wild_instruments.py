"""The wild restricted efficient bootstrap, for one endogenous term (Davidson and MacKinnon 2010).

With P the projection on the instruments Z, a draw at any null is a mix of six series: vu, vd, vPu, vPd, Pu and Pd.
Each draw keeps their moments with Z and the cross-products of their scores, so another null costs no new draws.
"""

from collections.abc import Callable, Sequence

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
from panelwise.inference.covariances.clustered import intersections
from panelwise.inference.covariances.covariance import Covariance
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import stream

_CELLS = 1 << 20
_STORED_CELLS = 20_000_000

Scores = Callable[[Array], list[Array]]
"""From weights v: Z'(vr) as draws × 1 × Z × r, and then each clustering's scores, as draws × clusters × Z × r."""


def _by_blocks(blocks: ClusterBlocks, instruments: Array, series: Array) -> tuple[Scores, list[Array]]:
    """Also the scores of the series as they are."""
    width, n_instruments = instruments.shape

    def gather(rows: Array) -> Gathered:
        z = rows[..., -width:] @ instruments
        r = rows[..., -width:] @ series
        controls = rows[..., : -2 - n_instruments]
        return (z.mT @ r, z.mT @ controls, r.mT @ controls), ()

    zr, zc, rc = blocks.gather(gather)[0]

    def scores(v: Array) -> list[Array]:
        own = v[:, :, None, None] * zr
        slopes = np.tensordot(v, rc, 1)
        return [own.sum(axis=1, keepdims=True), own - np.einsum("gzp,brp->bgzr", zc, slopes, optimize=True)]

    return scores, [zr]


def _by_rows(
    columns: Regression,
    controls: Regression,
    instruments: Array,
    series: Array,
    drawn_by: Grouping | None,
    terms: Sequence[Grouping],
) -> tuple[Scores, list[Array]]:
    feature = "A wild bootstrap by row, multiway, or with a large effect not nested in the clusters"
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


class InstrumentCurves(Inverted):
    def __init__(
        self, observed: Covariance, drawn_by: Grouping | None, weights: Multipliers, impose_null: bool
    ) -> None:
        regression, clusters, stages = observed.regression, observed.choice.clusters, observed.regression.stages
        assert stages is not None
        columns = spanning(regression, stages.frame)
        term = int(regression.terms.reports_intercept)
        small = regression.root @ stages.frame
        unit = np.eye(stages.frame.shape[1])
        instruments, both = unit[:, len(stages.controls) : -2], unit[:, [-1, -2]]
        explained = (small @ instruments).T @ small @ both
        series = np.hstack([both, instruments @ explained])
        left = small @ (both - series[:, 2:])
        self._unexplained = left.T @ left
        self._step = impose_null * observed.se[term] / stages.contrasts[-1, term]
        self._q, self._sign, self._impose_null = observed.counts.q, np.sign(stages.contrasts[-1, term]), impose_null
        signs, joints = zip(*intersections(clusters), strict=True) if clusters else ((1,), ())
        if blocks := columns.blocks(drawn_by) if drawn_by and clusters == (drawn_by,) else None:
            scores, plain = _by_blocks(blocks, instruments, series)
        else:
            controls = spanning(regression, stages.frame[:, np.r_[: len(stages.controls), -1]])
            scores, plain = _by_rows(columns, controls, instruments, series, drawn_by, joints)
            if 2 * weights.units <= weights.reps and weights.units * sum(p.size for p in plain) <= _STORED_CELLS:
                scores = _stored(scores, weights.units)

        def summarise(v: Array) -> tuple[Array, Array, Array]:
            moments, *by_cluster = scores(v)
            moments = np.concatenate([moments[:, 0], np.broadcast_to(explained, (len(v), *explained.shape))], axis=2)
            basis, moments = np.linalg.qr(moments)  # however many instruments there are, six directions matter
            meat = 0.0
            for sign, drawn, fixed in zip(signs, by_cluster, plain, strict=True):
                six = np.concatenate([drawn, np.broadcast_to(fixed[..., 2:], (*drawn.shape[:3], 2))], axis=3)
                flat = (six * basis[:, None] if len(explained) == 1 else basis.mT[:, None] @ six).reshape(
                    *six.shape[:2], -1
                )
                meat = meat + sign * flat.mT @ flat
            return moments, np.asarray(meat), (v == 1).all(axis=1)

        def run(batch: slice) -> list[tuple[Array, Array, Array]]:
            v = weights.of(batch)
            return [summarise(v[span]) for span in batches(len(v), max(_CELLS // sum(p.size for p in plain), 1))]

        work = weights.batches
        parts = [part for some in tracked(stream(run, work), len(work), "Wild bootstrap") for part in some]
        self._moments, self._meat, self._is_the_data = map(np.concatenate, zip(*parts, strict=True))

    def draws(self, t: float) -> Array:
        restricted = np.array([1, t * self._step])  # ũ = y - βd, in terms of u and d
        with_u, with_d = self._unexplained @ restricted / (restricted @ self._unexplained @ restricted)
        fitted = np.array([-with_d, with_u])  # Zπ̃, from the regression of d on Z and ũ
        outcome, endogenous = np.r_[restricted, 0, 0, 0, 0], np.r_[0, 1, -fitted, fitted]
        first_stage = self._moments @ endogenous
        reduced_form = self._moments @ outcome
        numerator = (first_stage * reduced_form).sum(axis=1)
        residuals = outcome - (numerator / (first_stage**2).sum(axis=1))[:, None] * endogenous
        combination = (first_stage[:, :, None] * residuals[:, None, :]).reshape(len(numerator), -1)
        variance = self._q * np.einsum("bi,bi->b", np.einsum("bij,bj->bi", self._meat, combination), combination)
        draws = self._sign * numerator / np.sqrt(np.where(variance > 0, variance, np.nan))
        return np.where(self._is_the_data & self._impose_null, t, draws)
