"""`multiple_tests`, and its result."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Advice, argument, option
from panelwise.cautions import Caution, Doubt, announce
from panelwise.errors import PanelwiseError, check_reps, one_of
from panelwise.inference.constants import ALPHA
from panelwise.inference.covariances.by_name import Clusters
from panelwise.inference.hypotheses import Combination, Restrictions
from panelwise.inference.multiple import (
    Hypothesis,
    benjamini_hochberg,
    holm,
    require_same_rows,
    shared_bootstraps,
    step_down,
)
from panelwise.inference.randomization.assignment import StatedDesign, premise, under_permutations
from panelwise.inference.wald import wald_test
from panelwise.report.document import Document, Grid, number, probability
from panelwise.report.reportable import TermTest
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.fits import Results, by_name
from panelwise.results.linear_estimates import LinearEstimates
from panelwise.results.result import Result
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import serial_blas

_METHODS = {
    "romano-wolf": "Romano and Wolf's",
    "westfall-young": "Westfall and Young's",
    "holm": "Holm's",
    "bh": "Benjamini and Hochberg's",
}

_RERUN = Advice("To rerun the lottery, give {}.", option("method", "westfall-young", "adjust"))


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
    premise: str | None = None
    """Under Westfall-Young, the assignment that is rerun."""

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
        def shown(p: float) -> str:
            """No draw beyond the statistic shows only that p is below one in so many."""
            return f"<{1 / self.reps:.2g}" if p == 0 and self.reps else probability(p)

        rows = [
            [one.model, one.outcome, one.term, number(one.coef, 4), shown(one.pvalue), shown(adjusted)]
            for one, adjusted in zip(self._tested, self._adjusted, strict=True)
        ]
        meaning = (
            "Among the hypotheses with an adjusted p-value under 5%, at most 5% are expected to be true nulls."
            if self.method == "bh"
            else "The chance that any true null gets an adjusted p-value under 5% is meant to be at most 5%."
        )
        grid = Grid(["model", "outcome", "term", "coef", "p alone", "adjusted p"], rows, (0, 1, 2))
        return [self._description, grid, [meaning, *filter(None, [self.premise])], self.cautions]

    def _term_tests(self) -> list[tuple[str, TermTest]]:
        """Each with its outcome."""
        floor = 1 / self.reps if self.reps else 0.0
        return [
            (one.outcome, TermTest(one.term, one.coef, adjusted, self._description, one.cautions, floor))
            for one, adjusted in zip(self._tested, self._adjusted, strict=True)
        ]


class _Hypothesis(NamedTuple):
    model: str
    fit: Estimates
    combination: Combination

    def tested(self, pvalue: float, cautions: Sequence[Caution]) -> _Tested:
        name, weights, constant = self.combination
        estimate = float(weights @ self.fit._sampling.coef + constant)
        return _Tested(self.model, self.fit._facts().outcome, name, estimate, float(pvalue), cautions)


def _hypotheses(named: Mapping[str, object], terms: str | Sequence[str]) -> list[_Hypothesis]:
    """A fit that lacks a term is passed over, as long as some fit has it."""
    fits = {name: fit for name, fit in named.items() if isinstance(fit, Estimates)}
    if len(fits) < len(named):
        raise PanelwiseError("multiple_tests takes fits: one, a list, a Fits, or a dictionary by name.")
    wanted, found, refusals = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms)), [], {}
    for (name, fit), term in itertools.product(fits.items(), wanted):
        try:
            found.append(_Hypothesis(name, fit, fit._reader.combination(term)._replace(name=term)))
        except PanelwiseError as error:
            refusals[term] = error
    for term in wanted:
        if all(one.combination.name != term for one in found):
            raise refusals[term]
    for name in fits:
        if all(one.model != name for one in found):
            raise PanelwiseError(f"The model {name} has none of the terms to test.")
    return found


def _of_own_pvalues(method: str, hypotheses: Sequence[_Hypothesis], stated: StatedDesign) -> MultipleTests:
    """The smallest of m p-values is held against α/m, so each test is judged at that level."""
    unused = []
    if not stated.is_empty:
        fact = f"{_METHODS[method]} adjustment takes the fits' own p-values, so the stated design is not used."
        unused = [Caution(Doubt.REQUEST, fact, _RERUN)]
        announce(unused)
    own = []
    for one in hypotheses:
        name, weights, constant = one.combination
        sampling = one.fit._checked()
        if (at := one.combination.position) is None:
            pvalue = wald_test(Restrictions(weights[None], np.array([-constant]), name), sampling).pvalue
        else:
            pvalue = sampling.pvalues()[at]
        own.append(one.tested(pvalue, sampling.cautions_in_tail(one.combination, ALPHA / len(hypotheses)) + unused))
    pvalues = np.array([one.pvalue for one in own])
    adjusted = (holm if method == "holm" else benjamini_hochberg)(np.nan_to_num(pvalues, nan=1.0))
    return MultipleTests(method, None, None, own, np.where(np.isnan(pvalues), np.nan, adjusted).tolist(), "")


def _romano_wolf(hypotheses: Sequence[_Hypothesis], stated: StatedDesign, reps: int, seed: int) -> MultipleTests:
    if len(fits := [one.fit for one in hypotheses if isinstance(one.fit, Fit)]) < len(hypotheses):
        raise PanelwiseError(
            f"Romano-Wolf takes results of feols. For others, give {option('method', 'holm', 'adjust')}."
        )
    runs = shared_bootstraps(
        [Hypothesis(fit._sampling, one.combination) for fit, one in zip(fits, hypotheses, strict=True)],
        stated.by,
        reps,
        seed,
    )
    unused = []
    if stated.treatment or stated.strata:
        fact = "Romano-Wolf's bootstrap uses the unit of assignment, but neither the treatment's name nor the strata."
        unused = [Caution(Doubt.REQUEST, fact, _RERUN)]
        announce(unused)
    own = [
        one.tested(
            run.outcome.pvalue,
            [*fit._inherited(one.combination.weights[None], [stated.by] if stated.by else ()), *run.cautions, *unused],
        )
        for one, fit, run in zip(hypotheses, fits, runs, strict=True)
    ]
    adjusted = step_down(
        np.array([run.outcome.statistic for run in runs]), np.array([run.outcome.draws for run in runs])
    )
    count = runs[0].outcome.reps
    return MultipleTests("romano-wolf", count, seed, own, adjusted.tolist(), f"{count:,} wild draws {runs[0].drawn}")


def _westfall_young(hypotheses: Sequence[_Hypothesis], stated: StatedDesign, reps: int, seed: int) -> MultipleTests:
    from panelwise.inference.randomization.fisher import permutation_cautions
    from panelwise.inference.randomization.shared_permutations import shared_draws

    if len(fits := [one.fit for one in hypotheses if isinstance(one.fit, LinearEstimates)]) < len(hypotheses):
        raise PanelwiseError("Westfall-Young takes results of feols and of staggered.")
    permuters = []
    for fit, (_, _, (_, weights, constant)) in zip(fits, hypotheses, strict=True):
        model = fit._randomizable()
        permuters.append(model.permuter(weights[None], constant, model.assignment(weights[None], stated)))
    if permuters[0].assignment.by is None:
        require_same_rows([fit._regression for fit in fits if isinstance(fit, Fit)], "Westfall-Young")
    statistics, draws, permutations = shared_draws(permuters, reps, seed)
    own = []
    for at, (one, fit, permuter) in enumerate(zip(hypotheses, fits, permuters, strict=True)):
        found = [
            *permuter.cautions,
            *permuter.assignment.cautions,
            *permutation_cautions(permutations, draws[at, : permutations.count], 1 - ALPHA),
        ]
        announce(found)
        inherited = under_permutations(fit._inherited(one.combination.weights[None]), permuter.assignment)
        own.append(one.tested(step_down(statistics[at : at + 1], draws[at : at + 1])[0], inherited + found))
    first = permuters[0].assignment
    treatment = list(dict.fromkeys(name for one in permuters for name in one.assignment.treatment))
    drawn = f"{permutations.description} {first.lottery}"
    return MultipleTests(
        "westfall-young",
        permutations.count,
        seed,
        own,
        step_down(statistics, draws).tolist(),
        drawn,
        premise(stated, treatment, first.by, first.strata),
    )


@serial_blas
def multiple_tests(
    fits: Results,
    terms: str | Sequence[str],
    *,
    method: str = "romano-wolf",
    treatment: Clusters = None,
    by: str | None = None,
    strata: Clusters = None,
    reps: int = 9999,
    seed: int | None = None,
) -> MultipleTests:
    """Test that each of the `terms`, or contrasts of them, is zero in each of the `fits`, allowing for the number of
    tests.

    "romano-wolf" compares each |t| with the largest |t*| of a wild bootstrap that all fits share, among the hypotheses
    that are no more significant; its `pvalue` is that bootstrap's. "westfall-young" does the same with permutations of
    the `treatment`, assigned `by` a unit within `strata`. "holm" and "bh" adjust the fits' own p-values.

    >>> fits = pw.feols("y + x ~ treated | firm + year", data, cluster="state")
    >>> tests = pw.multiple_tests(fits, "treated", reps=999, seed=1).tidy()
    >>> bool((tests.adjusted >= tests.pvalue).all())
    True
    """
    method = one_of(argument("method", "adjust"), method, _METHODS)
    check_reps(reps)
    seed, hypotheses = resolve_seed(seed), _hypotheses(by_name(fits)[0], terms)
    columns = [name for one in hypotheses if isinstance(one.fit, LinearEstimates) for name in one.fit._columns]
    stated = StatedDesign.read(treatment, by, strata, list(dict.fromkeys(columns)))
    if method in ("holm", "bh"):
        return _of_own_pvalues(method, hypotheses, stated)
    return (_romano_wolf if method == "romano-wolf" else _westfall_young)(hypotheses, stated, int(reps), seed)
