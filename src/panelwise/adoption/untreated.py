"""What all aggregations of one imputation share: the untreated rows' fit, and who depends on a single cluster."""

from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from panelwise.absorb.dense import eigenpairs
from panelwise.absorb.layout import Layout
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.estimator import BATCH_CELLS, ROUNDING
from panelwise.adoption.untreated_fit import ClusterRun, UntreatedFit
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import each

_ONE_RUN = 1 << 21


class Untreated:
    """Where the clusters' sums are too many to hold at once, the rows are sorted by cluster, and taken in runs."""

    def __init__(self, panel: AdoptionPanel, anticipation: int, is_analytic: bool) -> None:
        width = len(panel.steps) + panel.controls.shape[1] + sum(effect.width for effect in panel.fixed_effects)
        self.is_one_run = panel.n_clusters * width * max(width, is_analytic * panel.event_times.size) <= _ONE_RUN
        self.anticipation, self.is_analytic, self.order = anticipation, is_analytic, None
        if not self.is_one_run and (np.diff(panel.row_cluster) < 0).any():
            self.order = Layout.grouped_by(Factor(panel.row_cluster, pd.RangeIndex(panel.n_clusters))).source_rows()
            panel = panel.of_rows(self.order)
        self.fit = UntreatedFit(panel, anticipation)

    def runs(self, cells_each: int) -> list[slice]:
        count = self.fit.panel.n_clusters
        return batches(count, count if self.is_one_run else BATCH_CELLS // cells_each)

    @cached_property
    def dependent_rows(self) -> dict[int, Array]:
        """For each cluster without which some other rows could not be predicted, those rows."""
        fit, found = self.fit, dict[int, Array]()

        def heavy(run: slice) -> list[tuple[int, Array]]:
            """Only a cluster whose U_g'U_g has a trace of one or more can have an eigenvalue of one."""
            grams = ClusterRun(fit, run).raw_grams()
            chosen = np.flatnonzero(np.tensordot(grams, fit.basis @ fit.basis.T, 2) > 1 - 1e-6)
            return [(run.start + at, fit.basis.T @ grams[at] @ fit.basis) for at in chosen]

        for cluster, gram in chain(*each(heavy, self.runs(len(fit.basis) ** 2))):
            values, vectors = eigenpairs(gram) if np.linalg.norm(gram) > 1 - 1e-6 else (np.zeros(1), gram)
            if values[-1] > 1 - ROUNDING:
                unidentified = vectors * (values > 1 - ROUNDING) @ vectors.T
                rows = fit.rests_on(unidentified) & (fit.panel.row_cluster != cluster) & ~fit.is_untreated
                found |= {int(cluster): rows} if rows.any() else {}
        return found
