"""The cautions about a staggered design, which hold under any kind of standard error."""

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import TreatmentEffects
from panelwise.advice import Advice, option
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.errors import listed

_MOST_NAMED = 40
"""Cells in a caution. `overlap()` has them all."""


def overlap_table(design: StaggeredDesign, aggregation: Aggregation) -> pd.DataFrame:
    cohort, period, highest, trimmed, fails = design.overall.estimators.weighted(aggregation).overlap
    names = pd.Index(list(map(design.cell, cohort.tolist(), period.tolist())), name="cell")
    return pd.DataFrame({"highest_score": highest, "trimmed": trimmed.astype(int), "fails": fails}, names)


def _lost_rows(design: StaggeredDesign) -> list[Caution]:
    panel = design.panel
    is_treated = (panel.event_times >= 0).ravel()[panel.cohort_period]
    if not (lost := design.count(is_treated & ~design.overall.estimator().rows_used())):
        return []
    fact = f"Of {design.count(is_treated):,} treated rows, {lost:,} have nothing to compare with, and are left out."
    return [Caution(Doubt.MODEL, fact, severity=Severity.NOTE)]


def absorbed_controls(design: StaggeredDesign) -> list[Caution]:
    """R's did lets a control that never changes shape the trend.

    In a regression, the units' fixed effects absorb it.
    """
    if not design.method.is_imputation or not design.panel.controls.size:
        return []
    observed, is_absorbed = design.observed, design.overall.estimators.untreated.is_control_absorbed
    if not (typed := list(dict.fromkeys(np.array(observed.typed_controls)[is_absorbed].tolist()))):
        return []
    unit, time = observed.calendar.panel.columns
    fact = f"{listed(typed)} does not vary within {unit}, so imputation does not condition on it."
    advice = Advice(
        "To let it shape the trend, write {} in its place, or give {}.",
        f"{typed[0]}:C({time})",
        option("method", "group-time"),
    )
    return [Caution(Doubt.MODEL, fact, advice)]


def _composition(design: StaggeredDesign) -> list[Caution]:
    panel = design.panel
    if design.method.is_imputation or panel.sizes.sum() < 2 * np.count_nonzero(panel.by_unit_and_period[0]):
        return []
    fact = (
        f"Each {design.observed.calendar.panel.unit} has several observations in a period, and the group-time "
        f"estimator "
        "compares their means. If those are different people each time, it does not adjust for their changing "
        "composition."
    )
    advice = Advice("{} with controls does.", option("method", "imputation"))
    return [Caution(Doubt.MODEL, fact, advice, severity=Severity.NOTE)]


def _of_logits(design: StaggeredDesign, effects: TreatmentEffects) -> list[Caution]:
    if not effects.estimators.has_logits or not len(
        failed := (table := overlap_table(design, effects.aggregation)).index[table.fails]
    ):
        return []
    fact = (
        f"Overlap fails in {len(failed):,} of {len(table):,} cells, where the controls all but decide who is in the "
        f"cohort. "
        f"They are left out: {listed(failed, _MOST_NAMED)}."
    )
    return [Caution(Doubt.MODEL, fact, Advice("Use fewer controls, or {}.", option("adjustment", "regression")))]


def design_cautions(design: StaggeredDesign, effects: TreatmentEffects) -> list[Caution]:
    found = [*design.observed.cautions, *absorbed_controls(design), *_lost_rows(design), *_composition(design)]
    return found + _of_logits(design, effects)
