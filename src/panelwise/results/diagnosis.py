"""The result of `Fit.diagnose`."""

from dataclasses import dataclass

from panelwise.inference.diagnostics import Findings
from panelwise.report.diagnosis import diagnosis_document
from panelwise.report.document import Document, Printable


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Printable):
    """What `Fit.diagnose` found. The cluster figures are None for a fit without clusters."""

    @classmethod
    def _of(cls, found: Findings) -> "Diagnosis":
        return cls(**vars(found))

    def _document(self) -> Document:
        return diagnosis_document(self)
