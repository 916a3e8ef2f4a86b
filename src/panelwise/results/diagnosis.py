"""The result of `diagnose`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from panelwise.cautions import Caution
from panelwise.inference.audit.subject import AuditSubject
from panelwise.inference.diagnostics import Findings
from panelwise.report.diagnosis_text import diagnosis_document
from panelwise.report.document import Document
from panelwise.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Result):
    """What `diagnose` found. The cluster figures are None for a fit without clusters."""

    _cautions: Sequence[Caution] = ()
    _usual_test_controls_size: bool = False

    @classmethod
    def _of(cls, found: Findings, cautions: Sequence[Caution], usual_test_controls_size: bool = False) -> "Diagnosis":
        return cls(**vars(found), _cautions=cautions, _usual_test_controls_size=usual_test_controls_size)

    @classmethod
    def _run(cls, subject: AuditSubject, inherited: list[Caution]) -> "Diagnosis":
        found = subject.findings()
        if subject.instrument is not None:
            found = replace(found, limits=(subject.instrument.note, *found.limits))
        usual = subject.usual_test_cautions(found)
        return cls._of(found, list(dict.fromkeys([*inherited, *(usual or ())])), usual == [])

    def _document(self) -> Document:
        verdict = ["That is enough for the usual clustered standard errors."] if self._usual_test_controls_size else []
        return [*diagnosis_document(self), verdict + self.cautions]
