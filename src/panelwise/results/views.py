"""All that tables, figures and the command line know of a result, beyond its public members."""

from collections.abc import Sequence

from panelwise.cautions import Caution
from panelwise.errors import PanelwiseError
from panelwise.report.document import Document
from panelwise.report.reportable import Reportable, TermTest
from panelwise.results.bootstraps import Bootstrap, Jackknife
from panelwise.results.estimates import Estimates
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
            "pvalues takes wild bootstraps, worst-case tests, Anderson-Rubin tests and audits; "
            f"got a {type(result).__name__}."
        )
    return result._term_test()
