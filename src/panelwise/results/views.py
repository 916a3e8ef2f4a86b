"""All that tables, figures and the command line know of a result, beyond its public members."""

from collections.abc import Sequence

from panelwise.cautions import Caution
from panelwise.errors import PanelwiseError
from panelwise.report.document import Document
from panelwise.report.reportable import Reportable, TermTest
from panelwise.results.bootstraps import Bootstrap, Jackknife
from panelwise.results.estimates import Estimates
from panelwise.results.multiple_tests import MultipleTests
from panelwise.results.result import Printable, PValueSource, Result


def document_of(result: Printable) -> Document:
    return result._document()


def estimates_document(result: Estimates, level: float) -> Document:
    return result._document(level)


def resampling_document(result: Bootstrap | Jackknife, level: float, method: str | None) -> Document:
    return result._document(level) if isinstance(result, Jackknife) else result._document(method or "percentile", level)


def cautions_of(result: Result) -> Sequence[Caution]:
    return result._cautions


def reportable(result: Estimates) -> Reportable:
    return result._reportable()


def term_test(result: object) -> TermTest:
    if not isinstance(result, PValueSource):
        raise PanelwiseError(
            "pvalues takes wild bootstraps, worst-case, randomization and Anderson-Rubin tests, and audits; "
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
