"""P-values from other methods than a fit's own, to be printed under their terms."""

from collections.abc import Iterable

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.report.reportable import Reportable, TermTest


def tests_by_term(fit: Reportable, tests: Iterable[TermTest], number: int) -> dict[str, TermTest]:
    """`number` is the fit's place in the table."""
    found: dict[str, TermTest] = {}
    coefficients = dict(zip(fit.terms, fit.sampling.coef, strict=True))
    for test in tests:
        if test.term is None or test.estimate is None:
            raise PanelwiseError("A p-value in a table must test that one coefficient is zero.")
        if not np.isclose(test.estimate, coefficients.get(test.term, np.nan), rtol=1e-6, atol=0):
            raise PanelwiseError(f"The test of {test.term} that is given for fit {number} comes from another model.")
        if found.setdefault(test.term, test) is not test:
            raise PanelwiseError(f"Fit {number} is given two p-values for {test.term}. Choose one.")
    return found
