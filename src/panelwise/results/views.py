"""All that tables, figures and the command line know of a result, beyond its public members."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, Doubt
from panelwise.errors import PanelwiseError
from panelwise.inference.distributions import critical_value
from panelwise.inference.wald import Test, cautions_of_test
from panelwise.report.audit_text import audit_document
from panelwise.report.document import Document
from panelwise.report.given import given_figures
from panelwise.report.reportable import OwnEntry, Reportable, TermTest
from panelwise.results.audit import Audit
from panelwise.results.bootstraps import Bootstrap, Jackknife
from panelwise.results.delta import Delta
from panelwise.results.estimates import Estimates
from panelwise.results.multiple_tests import MultipleTests
from panelwise.results.result import Printable, PValueSource, Result
from panelwise.results.shift_share import ShiftShare
from panelwise.results.trend_sensitivity import Sensitivity


def document_of(result: Printable) -> Document:
    return result._document()


def audit_details(result: Audit) -> Document:
    return audit_document(result._outcome)


def estimates_document(result: Estimates, level: float) -> Document:
    return result._document(level)


def peculiar_figures(result: Estimates, level: float) -> tuple[dict[str, Any], dict[str, pd.Series]]:
    """An estimator's own JSON keys, and its own figures by term."""
    return result._record(level), result._further_columns()


def resampling_document(result: Bootstrap | Jackknife, level: float, method: str | None) -> Document:
    return result._document(level) if isinstance(result, Jackknife) else result._document(method or "percentile", level)


def cautions_of(result: Result) -> Sequence[Caution]:
    return result._cautions


def reportable(result: object) -> Reportable:
    """A fit, a delta, a bootstrap, a jackknife, or a frame of figures."""
    if isinstance(result, Estimates):
        return result._reportable()
    if isinstance(result, Delta):
        frame = pd.DataFrame({"coef": result.estimate, "se": result.se, "pvalue": result.pvalue}, [result.expression])
        cautions = [replace(one, terms=None, describe=None) for one in result._cautions]
        cautions = [replace(one, terms=(result.expression,)) if one.voids else one for one in cautions]
        margin = (result.ci[1] - result.estimate) / critical_value(result.level, result.dof)
        return given_figures(
            frame,
            "delta method",
            cautions,
            lambda level: result.estimate + margin * critical_value(level, result.dof) * np.array([[-1, 1]]),
        )
    if isinstance(result, Bootstrap | Jackknife):
        standard_errors = f"{'bootstrap' if isinstance(result, Bootstrap) else 'jackknife'} by {result._unit}"
        standard_errors += f", {result.reps:,} draws, with percentile p-values" if isinstance(result, Bootstrap) else ""
        return given_figures(
            result.tidy(), standard_errors, result._cautions, lambda level: result.confint(level=level).to_numpy()
        )
    if isinstance(result, ShiftShare):
        frame = pd.DataFrame({"coef": result.estimate, "se": result.se, "pvalue": result.pvalue}, [result.term])
        margins = np.array([[-result.se, result.se]])
        return given_figures(
            frame,
            f"shift-share, of {result.method}",
            [replace(one, terms=(result.term,), describe=None) for one in result._cautions],
            lambda level: result.estimate + critical_value(level, np.inf) * margins,
        )
    if isinstance(result, Sensitivity):
        frame = result.tidy().rename(index=lambda bound: f"bound {bound:g}").assign(coef=result.estimate)
        how = f"none, but {result.level:.0%} intervals under a bound on the violation of parallel trends"
        return given_figures(frame, how, [replace(one, terms=None, describe=None) for one in result._cautions])
    if isinstance(result, pd.DataFrame | pd.Series):
        frame = result.to_frame("coef") if isinstance(result, pd.Series) else result
        return given_figures(
            frame, "as given", [Caution(Doubt.DATA, text) for text in result.attrs.get("cautions", ())]
        )
    raise PanelwiseError(
        "Expected results of feols, staggered or singleton_gmm: one, a list, or a dictionary by name. A delta, a "
        f"bootstrap or a frame of figures will do too, but not a {type(result).__name__}."
    )


def own_entry(value: object) -> OwnEntry:
    """One cell of a row that the user adds to a table."""
    if value is None or isinstance(value, str | Real | np.bool_):
        return OwnEntry(bool(value) if isinstance(value, np.bool_) else value)
    if isinstance(value, tuple) and len(value) == 2 and all(isinstance(part, Real) for part in value):
        return OwnEntry(float(value[0]), float(value[1]))
    if isinstance(value, Delta | Bootstrap | Jackknife | ShiftShare) and len((shown := reportable(value)).terms) == 1:
        sampling = shown.sampling
        return OwnEntry(float(sampling.coef[0]), float(sampling.se[0]), float(sampling.pvalues()[0]), sampling.cautions)
    if isinstance(value, Test):
        return OwnEntry(None, None, value.pvalue, cautions_of_test(value))
    if isinstance(value, PValueSource):
        test = value._term_test()
        return OwnEntry(None, None, test.pvalue, test.cautions, test.floor)
    raise PanelwiseError(
        "A row of your own holds text, numbers, pairs of an estimate and its standard error, tests, deltas, or "
        "bootstraps of "
        f"one statistic; got a {type(value).__name__}."
    )


def own_entries(label: str, values: Sequence[object]) -> dict[str, list[OwnEntry]]:
    """The user's row, by label. Sensitivity analyses take one for each bound, and one for the breakdown value."""
    if not any(isinstance(value, Sensitivity) for value in values):
        return {label: list(map(own_entry, values))}
    if not all(value is None or isinstance(value, Sensitivity) for value in values):
        raise PanelwiseError(f"The row {label!r} holds sensitivity analyses, so its other entries must be None.")
    columns = [value._rows() if isinstance(value, Sensitivity) else {} for value in values]
    names = sorted(dict.fromkeys(name for own in columns for name in own), key=lambda name: "breakdown" in name)
    return {f"{label}: {name}": [own.get(name, OwnEntry(None)) for own in columns] for name in names}


def term_test(result: object) -> TermTest:
    if not isinstance(result, PValueSource):
        raise PanelwiseError(
            "pvalues takes wild bootstraps, worst-case, randomization, shift-share and Anderson-Rubin tests, and "
            "audits; "
            f"got a {type(result).__name__}."
        )
    return result._term_test()


def adjusted_tests(result: MultipleTests, fits: Sequence[Reportable]) -> list[list[TermTest]]:
    """For each of the table's fits, those that are its own. They are known by their outcome and their estimate."""
    left, found = result._term_tests(), []
    for fit in fits:
        coefficients = dict(zip(fit.terms, fit.sampling.coef, strict=True))
        own: dict[str | None, tuple[str, TermTest]] = {}
        for outcome, test in left:
            if outcome == fit.outcome and test.estimate == coefficients.get(test.term or ""):
                own.setdefault(test.term, (outcome, test))
        left = [pair for pair in left if not any(pair[1] is taken for _, taken in own.values())]
        found.append([test for _, test in own.values()])
    if not any(found):
        raise PanelwiseError("The adjusted p-values come from other models than those of the table.")
    return found
