"""The TWFE coefficient as a weighted mean of two-by-two comparisons (Goodman-Bacon 2021)."""

from itertools import permutations

import numpy as np
import pandas as pd

from panelwise.adoption.entries import Entries, products
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.errors import PanelwiseError


def bacon_table(design: StaggeredDesign) -> pd.DataFrame:
    """Cohort k against j has the weight n_k n_j × (their periods before k) × (their periods from k on)."""
    panel = design.observed.panel
    values = Entries(None, 1, np.column_stack([np.ones(len(panel.unit)), panel.outcomes[:, 0]]))
    sums = products([Entries(panel.period, len(panel.steps))], [values], panel.weights, panel.unit, len(panel.first))
    has_rows, is_seen = sums[..., 0].any(axis=1), sums[..., 0].any(axis=0)
    sums, steps = sums[has_rows][:, is_seen], panel.steps[is_seen]
    if len(uneven := np.flatnonzero(np.ptp(sums[..., 0], axis=1) > 1e-9 * sums[..., 0].max(axis=1))):
        unit = f"{design.observed.calendar.panel.unit} = {design.observed.units[has_rows][uneven[0]]}"
        raise PanelwiseError(
            f"The decomposition needs a balanced panel, with each unit's weight the same in every period. {unit} "
            "differs."
        )
    first = panel.first[has_rows]
    first = np.where(first <= steps[0], -np.inf, np.where(first > steps[-1], np.inf, first))
    by_cohort = {cohort: sums[first == cohort].sum(axis=0) for cohort in np.unique(first)}

    def name(cohort: float) -> object:
        return design.level("cohort", cohort) if np.isfinite(cohort) else "never" if cohort > 0 else "always"

    rows = []
    for treated, control in permutations(by_cohort, 2):
        is_shared = steps < control if control > treated else steps >= control
        before, after = is_shared & (steps < treated), is_shared & (steps >= treated)
        if before.any() and after.any():
            (own_weight, own), (other_weight, other) = by_cohort[treated].T, by_cohort[control].T
            gap = own / own_weight - other / other_weight
            kind = "earlier against later" if control > treated else "later against earlier"
            kind = kind if np.isfinite(control) else f"treated against {name(control)} treated"
            weight = own_weight[0] * other_weight[0] * before.sum() * after.sum()
            rows.append([name(treated), name(control), kind, gap[after].mean() - gap[before].mean(), weight])
    table = pd.DataFrame(rows, columns=["treated", "control", "kind", "estimate", "weight"])
    return table.assign(weight=table.weight / table.weight.sum())
