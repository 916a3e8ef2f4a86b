"""What all results share: a printed form, and their own cautions."""

from collections.abc import Sequence

from panelwise.cautions import Caution, sentences
from panelwise.report.document import Document, to_html, to_text
from panelwise.report.legible import Text
from panelwise.report.reportable import TermTest


class Printable:
    """Shows its `_document` in a terminal and in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def summary(self) -> Text:
        """The printed report, as text.

        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Fixed-effects regression: y ~ ...
        """
        return to_text(self._document())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return to_html(self._document())


class Result(Printable):
    _cautions: Sequence[Caution]

    @property
    def cautions(self) -> list[str]:
        """Every known reason to doubt this result, as sentences."""
        return sentences(self._cautions)


class PValueSource(Result):
    """A result whose p-value a table can print under a term, in the place of the fit's own."""

    def _term_test(self) -> TermTest:
        raise NotImplementedError
