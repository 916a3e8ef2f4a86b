"""The summary of a fixed-effects regression, with all that is needed to reconcile it with Stata."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.formula import grouping_name
from panelwise.design.sample import Account
from panelwise.errors import listed
from panelwise.estimate.regression import Regression
from panelwise.inference.covariance import Choice, Covariance
from panelwise.inference.diagnostics import FEW_CLUSTERS, effective_clusters
from panelwise.inference.small_sample import counted_effects
from panelwise.report.document import Grid, number, plural, probability
from panelwise.report.labels import variable_label, with_value_labels


def describe_choice(choice: Choice) -> str:
    by = " and ".join(map(grouping_name, choice.clusters))
    if choice.is_clustered:
        return f"{choice.kind}, clustered by {by}"
    return f"iid times the Moulton factor for {by}" if choice.kind == "moulton" else choice.kind


def coefficient_grid(tidy: pd.DataFrame, attrs: Mapping[Any, Any], show_dof: bool, level: float) -> Grid:
    columns = {
        "term": [with_value_labels(term, attrs) for term in tidy.index],
        "coef": [number(value, 7) for value in tidy["coef"]],
        "se": [number(value, 7) for value in tidy["se"]],
        "z" if np.isinf(tidy["dof"]).all() else "t": [f"{value:.2f}".replace("nan", "NaN") for value in tidy["t"]],
        "df": [f"{value:.2f}" for value in tidy["dof"]] if show_dof else [],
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


def rows_line(account: Account, singletons_kept: bool) -> str:
    dropped = []
    if account.missing:
        columns = listed(f"{name} {count:,}" for name, count in account.missing_by_column.items())
        dropped.append(f"{account.missing:,} with a missing value ({columns})")
    if account.zero_weight:
        dropped.append(f"{account.zero_weight:,} of zero weight")
    used, kept = account.input_rows - account.missing - account.zero_weight, ""
    if account.singletons and singletons_kept:
        kept = f", {plural(account.singletons, 'singleton')} among them"
    elif account.singletons:
        dropped.append(
            f"{plural(account.singletons, 'singleton')} (in {plural(len(account.singleton_rounds), 'round')})"
        )
        used -= account.singletons
    return f"Rows: {used:,} used of {account.input_rows:,}{kept}. Dropped: {'; '.join(dropped) or 'none'}."


def sample_lines(regression: Regression, covariance: Covariance) -> list[str]:
    kept = regression.request.singletons == "keep"
    lines = [rows_line(regression.account, kept)]
    for cluster in covariance.choice.clusters:
        before, after = (regression.census(which).n_clusters(cluster) for which in ("keep", "drop"))
        counts = f"{before:,} before dropping singletons, {after:,} after"
        if kept or not regression.account.singletons:
            counts = f"{before:,}" + (f", of which {after:,} would remain without singletons" if after < before else "")
        lines.append(f"Clusters of {grouping_name(cluster)}: {counts}.")
    n, k, g, q, df = covariance.counts
    dof = "Satterthwaite, by term" if covariance.choice.kind == "CR2" else f"{df:,}"
    clusters = f"G = {g:,}, " if g else ""
    lines.append(f"N = {n:,}, K = {k:,}, {clusters}q = {q:.6f}, df = {dof} (ssc = {covariance.choice.ssc}).")
    return lines


def effects_grid(regression: Regression, choice: Choice) -> Grid:
    census, clusters = regression.census(), choice.clusters if choice.is_clustered else ()
    counted = counted_effects(census, choice.ssc, clusters)
    redundant = dict(zip(counted, census.redundant(counted), strict=True))
    if choice.ssc == "fixest":
        redundant = {effect: int(effect > 0) for effect in counted}
    elif choice.ssc == "exact":
        ranks = np.diff([0, *(census.rank(counted[: at + 1]) for at in range(len(counted)))])
        redundant = {effect: census.levels[effect] - int(rank) for effect, rank in zip(counted, ranks, strict=True)}
    rows = []
    for effect, (grouping, levels) in enumerate(zip(regression.request.formula.effects, census.levels, strict=True)):
        lost = redundant.get(effect, levels - (choice.ssc == "fixest" and effect == 0))
        nests = ", ".join(grouping_name(cluster) for cluster in choice.clusters if census.is_nested(effect, cluster))
        rows.append([grouping_name(grouping), f"{levels:,}", f"{lost:,}", f"{levels - lost:,}", nests or "-"])
    return Grid(["fixed effect", "levels", "redundant", "counted", "nested in"], rows, (0, 4))


def few_clusters_note(regression: Regression, choice: Choice) -> list[str]:
    if not choice.clusters:
        return []
    cluster = min(choice.clusters, key=regression.census().n_clusters)
    effective, nominal = effective_clusters(regression, cluster), regression.census().n_clusters(cluster)
    first = int(regression.terms.reports_intercept and regression.ols.k > 1)
    worst = first + int(np.argmin(effective[first:]))
    if effective[worst] >= FEW_CLUSTERS:
        return []
    return [
        f"Note: few effective clusters ({effective[worst]:.1f} of {nominal:,}, for {regression.ols.terms[worst]}); "
        "see diagnose() and audit()."
    ]
