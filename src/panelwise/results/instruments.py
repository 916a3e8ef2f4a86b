"""The results of `Fit.instruments` and `Fit.anderson_rubin`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, check_level, muted
from panelwise.errors import PanelwiseError, check_number, listed
from panelwise.inference.covariances.covariance import Covariance, estimate
from panelwise.inference.instruments.anderson_rubin import Inversion, no_effect
from panelwise.inference.instruments.strength import Strength
from panelwise.inference.wald import Test, cautions_of_test, wald_statistic, wald_test
from panelwise.report.document import Document, p_equals
from panelwise.report.instruments_text import set_in_words, strength_lines, weak_lines
from panelwise.report.reportable import TermTest
from panelwise.results.estimates import Estimates
from panelwise.results.result import PValueSource, Result
from panelwise.runtime.jit import Array

_Fit = TypeVar("_Fit", bound=Estimates)
Null: TypeAlias = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Instruments(Result, Generic[_Fit]):
    """The first stages and their diagnostics, all under the fit's covariance. None where one does not apply."""

    first_stage: dict[str, _Fit]
    reduced_form: _Fit
    first_stage_f: pd.Series
    conditional_f: pd.Series
    effective_f: float | None
    effective_f_critical: float | None
    kleibergen_paap_f: float
    overidentification: Test | None
    endogeneity: Test | None
    _strength: Strength
    _cautions: Sequence[Caution]

    @classmethod
    def _of(
        cls, strength: Strength, as_fit: Callable[[Covariance], _Fit], cautions: list[Caution]
    ) -> "Instruments[_Fit]":
        terms = pd.Index(strength.endogenous, name="term")
        effective, critical = strength.effective_f or (None, None)
        with muted():
            return cls(
                dict(zip(terms, map(as_fit, strength.first_stages), strict=True)),
                as_fit(estimate(strength.under_null(np.zeros(len(terms))), strength.choice)),
                pd.Series(strength.first_stage_f, terms, name="first_stage_f", copy=True),
                pd.Series(strength.conditional_f, terms, name="conditional_f", copy=True),
                effective,
                critical,
                strength.kleibergen_paap_f,
                strength.overidentification,
                strength.endogeneity,
                strength,
                cautions,
            )

    def _document(self) -> Document:
        heading = f"Diagnostics of the instruments ({self._strength.first_stages[0].description})"
        return [[heading, *strength_lines(self._strength, in_full=True), *weak_lines(self._strength, 0.95)]]


def _null_values(null: Null, terms: Sequence[str]) -> Array:
    if isinstance(null, Mapping | pd.Series):
        values = [null[term] for term in terms] if set(null.keys()) == set(terms) else []
    else:
        values = list(np.ravel(np.array(null, object))) if np.ndim(null) else [null] * len(terms)
    if len(values) != len(terms):
        raise PanelwiseError(f"null takes one number, or one for each endogenous term: {listed(terms)}.")
    for value in values:
        check_number("null", value)
    return np.array(values, float)


@dataclass(frozen=True, eq=False, repr=False)
class AndersonRubin(PValueSource):
    """`statistic` is the Wald statistic over the number of instruments. `intervals` is None for several terms."""

    null: dict[str, float]
    statistic: float
    df: tuple[int, float]
    pvalue: float
    intervals: list[tuple[float, float]] | None
    level: float
    _cautions: Sequence[Caution]
    estimate: dict[str, float]
    _standard_errors: str
    _scaled: float
    """The statistic times the factor of CR2 or of Hansen's jackknife. This is distributed as F on `df`."""

    @classmethod
    def _run(cls, model: Strength, null: Null, level: float, inherited: list[Caution]) -> "AndersonRubin":
        cautions = check_level(level) + inherited
        values = _null_values(null, model.endogenous)
        covariance = estimate(model.under_null(values), model.choice)
        restrictions = no_effect(model)
        test = wald_test(restrictions, covariance)
        assert isinstance(test.df, tuple)
        cautions += cautions_of_test(test)
        estimates = dict(zip(model.endogenous, model.beta.tolist(), strict=True))
        has_set = len(values) == 1 and np.isfinite(test.df[1])
        intervals = Inversion(model).at_level(level) if has_set else None
        named = dict(zip(model.endogenous, values.tolist(), strict=True))
        wald, standard_errors = wald_statistic(restrictions, covariance), covariance.description
        return cls(
            named, wald, test.df, test.pvalue, intervals, level, cautions, estimates, standard_errors, test.statistic
        )

    def _document(self) -> Document:
        null = ", ".join(f"{term} = {value:g}" for term, value in self.null.items())
        lines = [
            f"Anderson-Rubin test of {null} ({self._standard_errors})",
            f"F = {self._scaled:.4f} on {self.df[0]} and {self.df[1]:.6g} df, {p_equals(self.pvalue)}.",
        ]
        if self.intervals is not None:
            lines.append(f"The {100 * self.level:g}% set is {set_in_words(self.intervals)}.")
        return [lines, list(self.cautions)]

    def _term_test(self) -> TermTest:
        term = next(iter(self.null)) if list(self.null.values()) == [0] else None
        estimate = None if term is None else self.estimate[term]
        return TermTest(
            term, estimate, self.pvalue, f"the Anderson-Rubin test ({self._standard_errors})", self._cautions
        )
