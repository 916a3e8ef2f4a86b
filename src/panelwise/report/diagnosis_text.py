"""Diagnostics as a table and plain sentences."""

import numpy as np

from panelwise.advice import Way
from panelwise.errors import listed
from panelwise.inference.diagnostics import Findings, essential_labels
from panelwise.report.document import Document, Grid, number, plural

_SHOWN_CLUSTERS = 10


def singleton_sentences(found: Findings) -> list[str]:
    total = sum(found.singleton_rounds)
    if not total:
        return ["There are no singletons."]
    rounds = listed((f"{count:,}" for count in found.singleton_rounds), 12)
    whole = f"; they make up {plural(found.singleton_clusters, 'whole cluster')}" if found.singleton_clusters else ""
    sentences = [
        f"The fit {'keeps' if found.singletons_kept else 'drops'} {plural(total, 'singleton')} (by round: "
        f"{rounds}){whole}."
    ]
    if np.isfinite(found.se_bias):
        verb = "makes" if found.singletons_kept else "would make"
        sentences.append(
            f"The small-sample factor is q = {found.q:.4f} with them and q* = {found.q_star:.4f} without, so keeping "
            f"them {verb} the {'CR1' if found.cluster else 'HC1'} standard error {abs(found.se_bias):.1%} too "
            f"{'small' if found.se_bias < 0 else 'large'}."
        )
    return sentences


def cluster_sentences(found: Findings) -> list[str]:
    if found.clusters is None or found.effective_clusters is None:
        return ["The fit has no clusters, so there are no cluster diagnostics."]
    table, name = found.clusters, found.cluster
    top = table["partial_leverage"].idxmax()
    least, most = table["size"].min(), table["size"].max()
    sizes = f"{plural(least, 'row')} each" if least == most else f"{least:,} to {most:,} rows"
    sentences = [
        f"The {found.n_clusters:,} clusters of {name} hold {sizes}, and count as {found.effective_clusters:.1f} "
        f"effective clusters for {found.term}.",
        f"{name} = {top} supplies {table['partial_leverage'].max():.1%} of the variation that identifies it.",
    ]
    if found.treated_clusters is not None:
        sentences.append(f"Treated clusters: {found.treated_clusters:,} of {found.n_clusters:,}.")
    if table["coef_without"].notna().any():
        low, high = (number(value, 4) for value in table["coef_without"].agg(["min", "max"]))
        sentences.append(
            f"Leaving one cluster out moves the slope from {number(found.estimate, 4)} to between {low} and {high}."
        )
    if essential := essential_labels(found):
        sentences.append(
            f"The slope is not identified without {name} = {listed(essential)}, so no cluster-robust p-value can be "
            "trusted."
        )
    return sentences


def cluster_table(found: Findings) -> Document:
    document: list[str | Grid] = []
    if found.clusters is not None:
        heaviest = found.clusters.nlargest(_SHOWN_CLUSTERS, "partial_leverage")
        rows = [
            [
                str(label),
                f"{size:,}",
                "" if np.isnan(leverage) else number(leverage, 4),
                f"{share:.4f}",
                number(without, 4),
            ]
            for label, size, leverage, share, without, _ in heaviest.itertuples()
        ]
        document.append(Grid([str(found.cluster), "size", "leverage", "partial leverage", "slope without"], rows))
        if len(rows) < len(found.clusters):
            whole = Way(".clusters", "--format json")
            document.append(f"These are the {len(rows)} with most partial leverage; {whole} has all.")
    return document


def diagnosis_document(found: Findings) -> Document:
    return [
        f"Diagnostics for {found.term}",
        *cluster_table(found),
        list(found.limits),
        singleton_sentences(found),
        cluster_sentences(found),
    ]
