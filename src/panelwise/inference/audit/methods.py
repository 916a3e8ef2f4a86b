"""The methods that an audit compares: their answers on the data, and their rule in any other sample."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from panelwise.cautions import sentences
from panelwise.errors import PanelwiseError
from panelwise.inference.constants import ALPHA
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.exact.search import WorstCaseDistribution
from panelwise.inference.exact.worst_test import approximation_note, worst_case_test
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.student_rules import StudentRule, hansen_rule, jackknife_rule
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas

BOUNDED, UNBOUNDED = "worst case, bounded", "worst case"
JOINT = " and randomization"
_LEAST_RATIO, _MOST_RATIO = 2, 1_000
"""Of the largest variance to the smallest. One would assume them equal, and a thousand is as good as no bound."""


_lock = threading.RLock()


class Deferred(list[Callable[[], object]]):
    """Work that the verdict does not need. It is done when its result is first asked for."""

    def finish(self) -> None:
        """In order. A step may add others, and one that is interrupted is tried again."""
        with _lock, serial_blas:
            while self:
                self[0]()
                del self[0]


class Answer(NamedTuple):
    se: float
    dof: float
    pvalue: float
    lower: float
    upper: float

    @classmethod
    def by_student(cls, estimate: float, se: float, dof: float, scale: float = 1.0) -> "Answer":
        margin = float(critical_value(1 - ALPHA, dof)) * se / scale
        pvalue = float(two_sided_p(scale * estimate / se, dof)) if se > 0 else np.nan
        return cls(se, dof, pvalue, estimate - margin, estimate + margin)


class ScoreRule(NamedTuple):
    """Rejects where |b| > `critical` × √Σ scores², with the scores corrected to this `exponent`."""

    exponent: float
    critical: float


class RowRule(NamedTuple):
    """Rejects where |b| > `critical` × √variance, with the variance from a simulated sample's sums of squares."""

    variance: Callable[[dict[str, Array]], Array]
    critical: float


@dataclass
class Methods:
    """All by the method's name."""

    answers: dict[str, Answer] = field(default_factory=dict)
    score_rules: dict[str, ScoreRule] = field(default_factory=dict)
    row_rules: dict[str, RowRule] = field(default_factory=dict)
    multiple_of: dict[str, str] = field(default_factory=dict)
    """The covariance of whose standard error its margin is a fixed multiple, if there is one."""
    only_shown: set[str] = field(default_factory=set)
    """Those that are there to compare, and are never recommended."""
    notes: list[str] = field(default_factory=list)
    variance_ratio: float | None = None
    wild_error: float = 0.0
    """The simulation error of the wild bootstrap's p-value."""
    pending: Deferred = field(default_factory=Deferred)

    def completed(self) -> "Methods":
        self.pending.finish()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.completed()) | {"row_rules": {}}

    def in_words(self, name: str) -> str:
        if name.endswith(JOINT):
            return f"{self.in_words(name.removesuffix(JOINT))} with a randomization test"
        bounded = f"the worst-case test (variance ratio {self.variance_ratio or 0:g})"
        return {BOUNDED: bounded, UNBOUNDED: "the worst-case test", "Hansen": "Hansen's jackknife"}.get(name, name)

    def attempt(self, name: str, add: Callable[[], object]) -> None:
        try:
            add()
        except PanelwiseError as error:
            self.answers.pop(name, None)
            self.notes.append(f"{name} is left out. {error}")

    def attempt_later(self, name: str, add: Callable[[], object]) -> None:
        """For a method that cannot be recommended. It keeps its place in the table."""
        self.answers[name] = Answer(*[np.nan] * 5)
        self.pending.append(partial(self.attempt, name, add))

    def add_student(self, name: str, estimate: float, root_of_squares: float, rule: StudentRule, kind: str) -> None:
        dof, scale, critical = (float(np.squeeze(value)) for value in (rule.dof, rule.scale, rule.critical))
        self.answers[name] = Answer.by_student(estimate, np.sqrt(rule.q) * root_of_squares, dof, scale)
        self.score_rules[name], self.multiple_of[name] = ScoreRule(rule.exponent, critical), kind


def _jackknife_kind(estimate: LinearEstimate) -> str:
    return "CR3" if estimate.units.cluster else "HC3"


def add_cr3(methods: Methods, estimate: LinearEstimate) -> None:
    rule = jackknife_rule(len(estimate.units.sizes))
    methods.add_student("CR3", estimate.value, estimate.jackknife_se, rule, "CR3")


def add_hansen(methods: Methods, estimate: LinearEstimate) -> None:
    moments = estimate.moments(1)
    if moments.unidentified.any():
        raise PanelwiseError(f"One of the {estimate.units.noun} alone identifies the term.")
    rule = hansen_rule(moments, estimate.length)
    methods.add_student("Hansen", estimate.value, estimate.jackknife_se, rule, _jackknife_kind(estimate))


class WorstCases:
    """The bounded test takes the least ratio of variances whose critical value reaches the `needed` one."""

    def __init__(self, methods: Methods, estimate: LinearEstimate, needed: float) -> None:
        self._methods, self._estimate, self._distribution = methods, estimate, WorstCaseDistribution.of(estimate)
        bound, self._known = float(_LEAST_RATIO), []
        if np.isfinite(needed) and not self._distribution.has_unseen_unit:
            least, pattern = self._distribution.least_whole_ratio(needed, ALPHA, _LEAST_RATIO, _MOST_RATIO)
            bound, self._known = float(least), [pattern]
        self._ratios = {BOUNDED: bound, UNBOUNDED: np.inf}
        methods.variance_ratio = bound
        methods.notes.append(f"{BOUNDED}: the largest variance is at most {bound:g} times the smallest.")
        methods.notes += sentences(approximation_note(self._distribution, estimate.units.noun))

    def add(self, name: str) -> None:
        methods, value, error = self._methods, self._estimate.value, self._estimate.jackknife_se
        found = worst_case_test(self._distribution, value / error, self._ratios[name], 1 - ALPHA, self._known)
        margin = found.critical_value * error
        methods.answers[name] = Answer(error, np.nan, found.pvalue, value - margin, value + margin)
        methods.score_rules[name] = ScoreRule(1, found.critical_value)
        methods.multiple_of[name] = _jackknife_kind(self._estimate)
