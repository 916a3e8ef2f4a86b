"""The result of `Fit.diagnose`."""

from dataclasses import dataclass, replace

from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.diagnostics import Findings, diagnose
from panelwise.inference.instruments.one_instrument import OneInstrument
from panelwise.report.diagnosis_text import diagnosis_document
from panelwise.report.document import Document, Printable


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Printable):
    """What `Fit.diagnose` found. The cluster figures are None for a fit without clusters."""

    @classmethod
    def _of(cls, found: Findings) -> "Diagnosis":
        return cls(**vars(found))

    @classmethod
    def _run(cls, covariance: Covariance, term: int) -> "Diagnosis":
        regression, choice = covariance.regression, covariance.choice
        if regression.stages is None:
            return cls._of(diagnose(regression, choice, term))
        test = OneInstrument(regression, choice, term, 0, "diagnose()")
        found = diagnose(test.regression, choice, test.term)
        return cls._of(replace(found, limits=(test.note, *found.limits)))

    def _document(self) -> Document:
        return diagnosis_document(self)
