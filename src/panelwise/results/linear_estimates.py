"""What follows for any estimator whose estimates are linear in the outcome: the audit and its kin, written once.

Each method imports what it runs: together those modules take half as long to import as the rest of the package.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from panelwise.advice import Way, call
from panelwise.cautions import Caution, Doubt, about
from panelwise.design.names import parse_clusters
from panelwise.design.syntax import split_outside_brackets
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, check_number, listed
from panelwise.inference.covariances.by_name import Clusters
from panelwise.inference.hypotheses import Combination
from panelwise.results.estimates import Estimates
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    from panelwise.inference.audit.subject import AuditSubject
    from panelwise.inference.randomization.randomizable import Randomizable
    from panelwise.results.audit import Audit
    from panelwise.results.diagnosis import Diagnosis
    from panelwise.results.randomization import RandomizationTest
    from panelwise.results.worst_case import WorstCase

_OF_ANY_METHOD = (
    Doubt.DATA,
    Doubt.MODEL,
    Doubt.SKEWED_ERRORS,
    Doubt.FEW_EVENTS,
    Doubt.DEPENDENCE,
    Doubt.BIAS,
    Doubt.STAGGERED,
)


class LinearEstimates(Estimates):
    """A `term` may be a contrast, such as "(a + b)/2". It may be left out where there is only one."""

    @property
    def _columns(self) -> Sequence[str]:
        """Of the data, used or not."""
        raise NotImplementedError

    def _subject(self, combination: Combination, feature: Way | str, null: float = 0) -> "AuditSubject":
        raise NotImplementedError

    def _randomizable(self) -> "Randomizable":
        raise NotImplementedError

    def _require_independent_units(self, feature: str, most_clusters: int) -> None:
        """Refuse a covariance whose premise this feature does not share."""

    def _inherited(self, rows: Array | None = None) -> list[Caution]:
        """The cautions about the data and the model, which hold under any method, for the terms in these rows."""
        terms = self._terms if rows is None else self._sampling.involved(rows)
        return about((one for one in self._sampling.general_cautions if one.kind in _OF_ANY_METHOD), terms)

    def _diagnosis_cautions(self, combination: Combination) -> list[Caution]:
        return self._inherited(combination.weights[None])

    def _combination(self, term: str | None) -> Combination:
        slopes = [name for name in self._terms if name != INTERCEPT]
        if term is None and len(slopes) != 1:
            raise PanelwiseError(f"Name a term. There are: {listed(slopes, 12)}.")
        return self._reader.combination(slopes[0] if term is None else term)

    @serial_blas
    def diagnose(self, term: str | None = None) -> "Diagnosis":
        """Singleton and cluster diagnostics. With γ_g a cluster's partial leverage, G* = (Σγ)²/Σγ².

        >>> bool(fit.diagnose("treated").effective_clusters < fit.n_clusters["state"])
        True
        """
        from panelwise.results.diagnosis import Diagnosis

        combination = self._combination(term)
        return Diagnosis._run(self._subject(combination, call("diagnose")), self._diagnosis_cautions(combination))

    @serial_blas
    def audit(
        self,
        term: str | None = None,
        *,
        treatment: Clusters = None,
        by: str | None = None,
        strata: Clusters = None,
        reps: int | None = None,
        seed: int = 0,
        coarser: Clusters = None,
    ) -> "Audit":
        """Each method's p-value beside P(p ≤ 0.05) under a true null on this design, and which one to believe.

        `treatment` names the columns that were assigned, `by` the unit of assignment, and `strata` the groups within
        which it was assigned. Without `by`, the audit looks for groupings at which the disturbances might be dependent:
        `coarser` names those to look at, and `[]` takes the clusters as given.

        >>> fit.audit("treated", reps=2000).size.columns[0]
        'iid'
        """
        from panelwise.inference.audit.outcome import AuditOptions
        from panelwise.inference.randomization.assignment import StatedDesign
        from panelwise.results.audit import Audit

        combination = self._combination(term)
        named = None if coarser is None else parse_clusters(coarser, self._columns)
        options = AuditOptions.checked(reps, seed, named, StatedDesign.read(treatment, by, strata, self._columns))
        subject = self._subject(combination, "the audit")
        if not by:
            self._require_independent_units("The audit", 2)
        # The audit looks into these two itself, and for its own clusters.
        inherited = [
            one
            for one in self._inherited(combination.weights[None])
            if one.kind not in (Doubt.DEPENDENCE, Doubt.SKEWED_ERRORS)
        ]
        return Audit._run(subject, options, inherited, self._facts().files)

    @serial_blas
    def worst_case(
        self, term: str | None = None, *, null: float = 0, variance_ratio: float = math.inf, level: float = 0.95
    ) -> "WorstCase":
        """The jackknife's t = (b - null)/√Σ(b - b₍g₎)², with p = the largest P(|T| > |t|) over the clusters' variances.

        `variance_ratio` bounds the largest variance over the smallest. The disturbances are taken to be normal.

        >>> bool(fit.worst_case("treated").pvalue >= fit.worst_case("treated", variance_ratio=4).pvalue)
        True
        """
        from panelwise.results.worst_case import WorstCase

        combination = self._combination(term)
        check_number("null", null)
        self._require_independent_units("The worst-case test", 1)
        subject = self._subject(combination, "the worst-case test", null)
        return WorstCase._run(subject, null, variance_ratio, level, self._inherited(combination.weights[None]))

    @serial_blas
    def randomization_test(
        self,
        term: str | Sequence[str] | None = None,
        *,
        treatment: Clusters = None,
        by: str | None = None,
        strata: Clusters = None,
        null: float = 0,
        level: float = 0.95,
        statistic: str = "t",
        reps: int = 9999,
        seed: int | None = None,
    ) -> "RandomizationTest":
        """Randomization inference (Fisher): rerun the lottery, refit, and take p = the share with |t*| ≥ |t|.

        `treatment` names the columns that were assigned, `by` the unit of assignment, and `strata` the groups within
        which it was assigned. In a panel, a unit's whole path moves. Only the arms that the hypothesis compares are
        permuted. A list of terms gets a joint test. If there are at most `reps` permutations, all are used.

        >>> fit.randomization_test("treated", seed=1).enumerated
        True
        """
        from panelwise.inference.randomization.assignment import StatedDesign
        from panelwise.results.randomization import PermutationOptions, RandomizationTest

        options = PermutationOptions.checked(null, level, statistic, reps, seed)
        stated, model = StatedDesign.read(treatment, by, strata, self._columns), self._randomizable()
        if term is None or (
            isinstance(term, str) and (term in self._terms or len(split_outside_brackets(term, ",")) < 2)
        ):
            name, weights, constant = self._combination(term)
            rows, constants = weights[None], np.array([constant])
        else:
            rows, values, name = self._reader.restrictions(term)
            constants = -values
        permuter = model.permuter(rows, float(constants[0]), model.assignment(rows, stated))
        return RandomizationTest._of(
            name, permuter, rows @ self._sampling.coef + constants, options, self._inherited(rows)
        )
