"""`multiple_tests`, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import argument, option
from panelwise.cautions import Caution, about
from panelwise.errors import PanelwiseError, check_reps, one_of, unknown
from panelwise.inference.multiple import Hypothesis, benjamini_hochberg, holm, shared_bootstraps, step_down
from panelwise.report.document import Document, Grid, number, probability
from panelwise.report.reportable import TermTest
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.fits import Results, by_name
from panelwise.results.result import Result
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import serial_blas

_METHODS = {"romano-wolf": "Romano and Wolf's", "holm": "Holm's", "bh": "Benjamini and Hochberg's"}


class _Tested(NamedTuple):
    model: str
    outcome: str
    term: str
    coef: float
    pvalue: float
    cautions: Sequence[Caution]


@dataclass(frozen=True, eq=False, repr=False)
class MultipleTests(Result):
    """Each hypothesis's own p-value, and one that allows for the others."""

    method: str
    reps: int | None
    seed: int | None
    _tested: Sequence[_Tested]
    _adjusted: Sequence[float]
    _drawn: str

    @property
    def _cautions(self) -> Sequence[Caution]:  # type: ignore[override]
        return list(dict.fromkeys(caution for one in self._tested for caution in one.cautions))

    def tidy(self) -> pd.DataFrame:
        """A row for each fit and term, in the order given.

        >>> list(pw.multiple_tests(fit, ["treated", "x"], method="holm").tidy().columns)
        ['outcome', 'coef', 'pvalue', 'adjusted']
        """
        frame = pd.DataFrame(self._tested).drop(columns="cautions").assign(adjusted=self._adjusted)
        frame = frame.set_index(["model", "term"])
        frame.attrs["cautions"] = self.cautions
        return frame

    @property
    def _description(self) -> str:
        drawn = f" ({self._drawn})" if self._drawn else ""
        return f"{_METHODS[self.method]} adjustment for {len(self._tested)} hypotheses{drawn}"

    def _document(self) -> Document:
        rows = [
            [one.model, one.outcome, one.term, number(one.coef, 4), probability(one.pvalue), probability(adjusted)]
            for one, adjusted in zip(self._tested, self._adjusted, strict=True)
        ]
        meaning = (
            "Among the hypotheses with an adjusted p-value under 5%, at most 5% are expected to be true nulls."
            if self.method == "bh"
            else "The chance that any true null gets an adjusted p-value under 5% is meant to be at most 5%."
        )
        grid = Grid(["model", "outcome", "term", "coef", "p alone", "adjusted p"], rows, (0, 1, 2))
        return [self._description, grid, meaning, self.cautions]

    def _term_tests(self) -> list[tuple[str, TermTest]]:
        """Each with its outcome."""
        floor = 1 / self.reps if self.reps else 0.0
        return [
            (one.outcome, TermTest(one.term, one.coef, adjusted, self._description, one.cautions, floor))
            for one, adjusted in zip(self._tested, self._adjusted, strict=True)
        ]


def _pairs(named: Mapping[str, object], terms: str | Sequence[str]) -> list[tuple[str, Estimates, str]]:
    """A fit that lacks a term is passed over, as long as some fit has it."""
    fits = {name: fit for name, fit in named.items() if isinstance(fit, Estimates)}
    if len(fits) < len(named):
        raise PanelwiseError("multiple_tests takes fits: one, a list, a Fits, or a dictionary by name.")
    wanted = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    known = {term for fit in fits.values() for term in fit._terms}
    for term in wanted:
        if term not in known:
            raise unknown("term", term, known)
    for name, fit in fits.items():
        if not set(wanted) & set(fit._terms):
            raise PanelwiseError(f"The model {name} has none of the terms to test.")
    return [(name, fit, term) for name, fit in fits.items() for term in wanted if term in fit._terms]


@serial_blas
def multiple_tests(
    fits: Results, terms: str | Sequence[str], *, method: str = "romano-wolf", reps: int = 9999, seed: int | None = None
) -> MultipleTests:
    """Test that each of the `terms` is zero in each of the `fits`, allowing for the number of tests.

    "romano-wolf" compares each |t| with the largest |t*| of a wild bootstrap that all fits share, among the hypotheses
    that are no more significant; its `pvalue` is that bootstrap's. "holm" and "bh" adjust the fits' own p-values.

    >>> fits = pw.feols("y + x ~ treated | firm + year", data, cluster="state")
    >>> tests = pw.multiple_tests(fits, "treated", reps=999, seed=1).tidy()
    >>> bool((tests.adjusted >= tests.pvalue).all())
    True
    """
    method = one_of(argument("method", "adjust"), method, _METHODS)
    check_reps(reps)
    seed, pairs = resolve_seed(seed), _pairs(by_name(fits)[0], terms)

    def tested(at: int, pvalue: float, cautions: Sequence[Caution]) -> _Tested:
        name, fit, term = pairs[at]
        return _Tested(name, fit._reportable().outcome, term, float(fit.coef()[term]), pvalue, cautions)

    if method != "romano-wolf":
        own = [tested(at, fit.pvalue()[term], about(fit._cautions, [term])) for at, (_, fit, term) in enumerate(pairs)]
        pvalues = np.array([one.pvalue for one in own])
        adjusted = (holm if method == "holm" else benjamini_hochberg)(np.nan_to_num(pvalues, nan=1.0))
        return MultipleTests(method, None, None, own, np.where(np.isnan(pvalues), np.nan, adjusted).tolist(), "")
    hypotheses, inherited = [], []
    for _, fit, term in pairs:
        if not isinstance(fit, Fit):
            raise PanelwiseError(
                f"Romano-Wolf takes results of feols. For others, give {option('method', 'holm', 'adjust')}."
            )
        hypotheses.append(Hypothesis(fit._sampling, fit._reader.combination(term)))
        inherited.append(fit._inherited(hypotheses[-1].combination.weights[None]))
    runs = shared_bootstraps(hypotheses, int(reps), seed)
    own = [tested(at, run.outcome.pvalue, inherited[at] + run.cautions) for at, run in enumerate(runs)]
    statistics = np.array([run.outcome.statistic for run in runs])
    draws = np.array([run.outcome.draws for run in runs])
    count = runs[0].outcome.reps
    return MultipleTests(
        method, count, seed, own, step_down(statistics, draws).tolist(), f"{count:,} wild draws {runs[0].drawn}"
    )
