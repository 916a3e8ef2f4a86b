"""The summary of a fixed-effects regression, with all that is needed to reconcile it with Stata."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import Doubt
from panelwise.design.names import grouping_name
from panelwise.design.request import Request, RowCounts
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.instruments.strength import Strength
from panelwise.inference.quality import quality
from panelwise.inference.small_sample import counted_effects, xtreg_ranks
from panelwise.inference.wald import cautions_of_test, wald_test
from panelwise.report.document import Document, Grid, number, p_equals, plural, probability
from panelwise.report.instruments_text import strength_lines, weak_lines
from panelwise.report.labels import variable_label, with_value_labels


def coefficient_grid(tidy: pd.DataFrame, attrs: Mapping[Any, Any], show_dof: bool, level: float) -> Grid:
    columns = {
        "term": [with_value_labels(term, attrs) for term in tidy.index],
        "coef": [number(value, 7) for value in tidy["coef"]],
        "se": [number(value, 7) for value in tidy["se"]],
        "z" if np.isinf(tidy["dof"]).all() else "t": [f"{value:.2f}".replace("nan", "NaN") for value in tidy["t"]],
        "df": [f"{value:.2f}".replace("nan", "NaN") for value in tidy["dof"]] if show_dof else [],
        "scale": [f"{value:.3f}".replace("nan", "NaN") for value in tidy.get("scale", ())],
        "p": [probability(value) for value in tidy["pvalue"]],
        f"{100 * level:g}% lower": [number(value) for value in tidy["lower"]],
        f"{100 * level:g}% upper": [number(value) for value in tidy["upper"]],
        "label": [variable_label(term, attrs) for term in tidy.index],
    }
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    text_columns = (0, len(shown) - 1) if "label" in shown else (0,)
    return Grid(list(shown), list(zip(*shown.values(), strict=True)), text_columns)


def omitted_lines(omitted: Mapping[str, str]) -> list[str]:
    return [f"Omitted: {term}, {reason}." for term, reason in omitted.items()]


def rows_line(row_counts: RowCounts, singletons_kept: bool) -> str:
    dropped = [f"{row_counts.outside:,} outside the subset"] if row_counts.outside else []
    if row_counts.missing:
        columns = listed(f"{name} {count:,}" for name, count in row_counts.missing_by_column.items())
        dropped.append(f"{row_counts.missing:,} with a missing value ({columns})")
    if row_counts.zero_weight:
        dropped.append(f"{row_counts.zero_weight:,} of zero weight")
    used, kept = row_counts.complete, ""
    if row_counts.singletons and singletons_kept:
        kept = f", {plural(row_counts.singletons, 'singleton')} among them"
    elif row_counts.singletons:
        dropped.append(
            f"{plural(row_counts.singletons, 'singleton')} (in {plural(len(row_counts.singleton_rounds), 'round')})"
        )
        used -= row_counts.singletons
    return f"Rows: {used:,} used of {row_counts.input_rows:,}{kept}. Dropped: {'; '.join(dropped) or 'none'}."


def sample_lines(regression: Regression, covariance: Covariance) -> list[str]:
    kept = regression.request.singletons == "keep"
    lines = [rows_line(regression.row_counts, kept)]
    if calendar := regression.calendar or covariance.calendar:
        lines.append(calendar.description)
    if exact := regression.exactly_fitted_rows():
        lines.append(
            f"Rows fitted exactly by their level's own slopes: {exact:,}. They act as singletons, but count in N and G."
        )
    for cluster in covariance.choice.clusters:
        before, after = (regression.level_counts(which).n_clusters(cluster) for which in ("keep", "drop"))
        counts = f"{before:,} before dropping singletons, {after:,} after"
        if kept or not regression.row_counts.singletons:
            counts = f"{before:,}" + (f", of which {after:,} would remain without singletons" if after < before else "")
        lines.append(f"Clusters of {grouping_name(cluster)}: {counts}.")
    n, k, g, q, df = covariance.counts
    dof = f"{rule}, by term" if (rule := covariance.choice.kind.dof_rule) else f"{df:,}"
    clusters = f"G = {g:,}, " if g else ""
    lines.append(f"N = {n:,}, K = {k:,}, {clusters}q = {q:.6f}, df = {dof} (ssc = {covariance.choice.ssc}).")
    return lines


def effects_grid(regression: Regression, choice: CovarianceChoice) -> Grid:
    level_counts, clusters = regression.level_counts(), choice.counted_clusters
    counted = counted_effects(level_counts, choice.ssc, clusters)
    redundant = dict(zip(counted, level_counts.redundant(counted), strict=True))
    if choice.ssc == "fixest":
        redundant = {effect: int(effect > 0) for effect in counted}
    elif choice.ssc == "xtreg":
        added = zip(counted, xtreg_ranks(level_counts, counted), strict=True)
        redundant = {effect: level_counts.levels[effect] - rank for effect, rank in added}
    elif choice.ssc == "exact":
        ranks = np.diff([0, *(level_counts.rank(counted[: at + 1]) for at in range(len(counted)))])
        redundant = {
            effect: level_counts.levels[effect] - int(rank) for effect, rank in zip(counted, ranks, strict=True)
        }
    rows = []
    for effect, (grouping, levels) in enumerate(
        zip(regression.request.formula.fixed_effects, level_counts.levels, strict=True)
    ):
        lost = redundant.get(effect, levels - (choice.ssc == "fixest" and effect == 0))
        nests = ", ".join(
            grouping_name(cluster) for cluster in choice.clusters if level_counts.is_nested(effect, cluster)
        )
        rows.append([grouping_name(grouping), f"{levels:,}", f"{lost:,}", f"{levels - lost:,}", nests or "-"])
    for slope, counted_slopes in zip(regression.request.formula.slopes, level_counts.slopes, strict=True):
        levels = level_counts.n_clusters(slope.grouping)
        rows.append([slope.name, f"{levels:,}", f"{levels - counted_slopes:,}", f"{counted_slopes:,}", "-"])
    return Grid(["fixed effect", "levels", "redundant", "counted", "nested in"], rows, (0, 4))


def _model_test(covariance: Covariance) -> list[str]:
    slopes = [at for at, term in enumerate(covariance.terms) if term != INTERCEPT]
    if not slopes or covariance.choice.kind.dof_rule:  # its joint test would cost another pass
        return []
    rows = Restrictions.zero(slopes, len(covariance.terms), "all slopes")
    try:
        test = wald_test(rows, covariance)
    except PanelwiseError:
        return []
    is_doubtful = len(slopes) > 1 and any(one.kind is Doubt.OVER_REJECTION for one in cautions_of_test(test))
    doubt = " (too many restrictions for these clusters; use CR2)" if is_doubtful else ""
    return [
        f"All slopes zero: F({len(slopes)}, {covariance.dof[0]:.0f}) = {test.statistic:.2f}, "
        f"{p_equals(test.pvalue)}{doubt}."
    ]


def _quality_line(covariance: Covariance) -> str:
    regression = covariance.regression
    r2, adjusted, within, rmse = quality(regression, covariance.choice.ssc)
    shown_within = f", within R² = {within:.4f}" if regression.request.formula.absorbed else ""
    return f"R² = {r2:.4f}, adjusted R² = {adjusted:.4f}{shown_within}, RMSE = {number(rmse, 4)}."


def weights_kind(request: Request, choice: CovarianceChoice) -> str:
    return "frequency" if request.frequency else "sampling" if choice.has_sampling_weights else "analytic"


def fit_heading(covariance: Covariance) -> list[str]:
    regression, choice, request = covariance.regression, covariance.choice, covariance.regression.request
    kind = "Fixed-effects regression" if request.formula.absorbed else "Linear regression"
    heading = [
        f"{'Two-stage least squares' if regression.stages else kind}: {regression.text}",
        f"Standard errors: {covariance.description}",
    ]
    if request.weights:
        heading.append(f"{weights_kind(request, choice).capitalize()} weights: {request.weights}")
    if request.subset:
        heading.append(f"Subset: {request.subset.text}")
    return heading


def fit_details(covariance: Covariance, level: float, strength: Strength | None) -> Document:
    regression, choice, request = covariance.regression, covariance.choice, covariance.regression.request
    return [
        effects_grid(regression, choice) if request.formula.absorbed else "",
        [*sample_lines(regression, covariance), _quality_line(covariance), *_model_test(covariance)],
        [*strength_lines(strength, in_full=False), *weak_lines(strength, level)] if strength else [],
    ]
