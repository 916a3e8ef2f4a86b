"""The result of `Fit.diagnose`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from panelwise.advice import call
from panelwise.cautions import Caution
from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.diagnostics import Findings, diagnose
from panelwise.inference.instruments.one_instrument import OneInstrument
from panelwise.report.diagnosis_text import diagnosis_document
from panelwise.report.document import Document
from panelwise.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Result):
    """What `Fit.diagnose` found. The cluster figures are None for a fit without clusters."""

    _cautions: Sequence[Caution] = ()

    @classmethod
    def _of(cls, found: Findings, cautions: Sequence[Caution]) -> "Diagnosis":
        return cls(**vars(found), _cautions=cautions)

    @classmethod
    def _run(cls, covariance: Covariance, term: int, inherited: list[Caution]) -> "Diagnosis":
        regression, choice = covariance.regression, covariance.choice
        if regression.stages is None:
            return cls._of(diagnose(regression, choice, term), inherited)
        test = OneInstrument(regression, choice, term, 0, str(call("diagnose")))
        found = diagnose(test.regression, choice, test.term)
        return cls._of(replace(found, limits=(test.note, *found.limits)), inherited)

    def _document(self) -> Document:
        return [*diagnosis_document(self), self.cautions]
