"""P-values from other methods than a fit's own, to be printed under their terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from panelwise.cautions import Caution
from panelwise.errors import PanelwiseError
from panelwise.inference.influence import FEW_CLUSTERS_IN_BRIEF
from panelwise.report.audit_text import method_in_words


class Other(NamedTuple):
    pvalue: float
    method: str
    cautions: list[Caution]
    floor: float = 0.0
    """No smaller p-value can be told from zero."""


def _caution(text: str) -> Caution:
    if text.startswith("Few effective clusters"):
        return Caution(text, is_mild=True, brief=FEW_CLUSTERS_IN_BRIEF)
    return Caution(text.partition(" This assumes")[0])


def _read(result: Any) -> tuple[str | None, float | None, Other]:
    """The term that is tested against zero, its estimate, and the test."""
    cautions = list(map(_caution, getattr(result, "cautions", ())))
    match type(result).__name__:
        case "WildBootstrap":
            draws = f"all {result.reps:,} sign patterns" if result.enumerated else f"{result.reps:,} draws"
            error = "" if result.enumerated else f", simulation error {max(result.pvalue_error, 0.001):.3f}"
            method = f"the wild bootstrap ({draws} {', '.join(result.method.split(', ')[:2])}{error})"
            return result.term, result.estimate, Other(result.pvalue, method, cautions, 1 / result.reps)
        case "WorstCase":
            bound = f", variance ratio {result.variance_ratio:g}" * bool(np.isfinite(result.variance_ratio))
            method = f"the worst-case test (by {result._unit}{bound})"
            return None if result.null else result.term, result.estimate, Other(result.pvalue, method, cautions)
        case "AndersonRubin":
            term = next(iter(result.null)) if list(result.null.values()) == [0] else None
            method = f"the Anderson-Rubin test ({result._errors})"
            return term, result.estimate.get(term), Other(result.pvalue, method, cautions)
        case "Audit":
            name = result.recommended
            pvalue = result.table.pvalue[name] if name else np.nan
            through = " for the Anderson-Rubin test" * ("Anderson-Rubin" in result.reason)
            method = (
                f"{method_in_words(result._outcome)}, which the audit recommends{through}"
                if name
                else "the audit, which recommends none"
            )
            return result.term, result._outcome.estimate, Other(pvalue, method, cautions)
    raise PanelwiseError(
        f"pvalues takes wild bootstraps, worst-case tests, Anderson-Rubin tests and audits; "
        f"got a {type(result).__name__}."
    )


def other_pvalues(fits: Sequence[Any], pvalues: Any) -> list[dict[str, Other]]:
    """For each fit, by term."""
    entries = (
        [None] * len(fits) if pvalues is None else list(pvalues) if isinstance(pvalues, list | tuple) else [pvalues]
    )
    entries = [entries] if len(fits) == 1 < len(entries) and None not in entries else entries
    if len(entries) != len(fits):
        raise PanelwiseError(
            f"pvalues needs one entry for each of the {len(fits)} fits, which may be None; got {len(entries)}."
        )
    found: list[dict[str, Other]] = [{} for _ in fits]
    for number, (fit, entry, own) in enumerate(zip(fits, entries, found, strict=True), 1):
        for term, estimate, other in map(
            _read, [] if entry is None else entry if isinstance(entry, list | tuple) else [entry]
        ):
            if term is None or estimate is None:
                raise PanelwiseError("A p-value in a table must test that one coefficient is zero.")
            if term not in fit._terms or not np.isclose(estimate, fit.coef()[term], rtol=1e-6, atol=0):
                raise PanelwiseError(f"The test of {term} that is given for fit {number} comes from another model.")
            if own.setdefault(term, other) is not other:
                raise PanelwiseError(f"Fit {number} is given two p-values for {term}. Choose one.")
    return found
