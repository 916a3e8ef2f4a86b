"""The result of `diagnose`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from panelwise.advice import call
from panelwise.cautions import Caution
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import Covariance, estimate
from panelwise.inference.diagnostics import Findings, diagnose_in_regression, essential_labels
from panelwise.inference.hypotheses import Combination
from panelwise.inference.instruments.one_instrument import OneInstrument
from panelwise.inference.linear.contrast import Contrast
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
    def _run(cls, covariance: Covariance, combination: Combination, inherited: list[Caution]) -> "Diagnosis":
        regression, choice, notes = covariance.regression, covariance.choice, []
        if regression.stages is not None:
            test = OneInstrument(regression, choice, combination, 0, call("diagnose"))
            regression, combination, notes = test.regression, test.combination, [test.note]
        found = diagnose_in_regression(Contrast(regression, next(iter(choice.clusters), None), combination), choice)
        found = replace(found, limits=(*notes, *found.limits))
        if not choice.clusters or essential_labels(found):
            return cls._of(found, inherited)
        usual = estimate(regression, choice.using(CR1())).cautions_for(combination.weights[None], combination.name)
        return cls._of(found, inherited + usual, not usual)

    def _document(self) -> Document:
        verdict = ["That is enough for the usual clustered standard errors."] if self._usual_test_controls_size else []
        return [*diagnosis_document(self), verdict + self.cautions]
