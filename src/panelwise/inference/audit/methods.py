"""The methods that apply to a fit: their answers on the data, and their rule in any other sample."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from panelwise.cautions import sentences
from panelwise.errors import PanelwiseError
from panelwise.inference.audit.models import ALPHA, AuditDesign
from panelwise.inference.bootstrap.wild import WildOptions, advised_weights, wild_bootstrap
from panelwise.inference.corrections.choose import moments_for
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import CovarianceChoice, CovarianceKind, estimate
from panelwise.inference.covariances.hansen import hansen_scale
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.moulton import Moulton, anova_correlation, moulton_factors, variance_ratio
from panelwise.inference.covariances.robust import HC1, HC3
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.exact.search import WorstLaw
from panelwise.inference.exact.worst_test import jackknife_error, pooling_note, worst_case_test
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.small_sample import Counts, count
from panelwise.runtime.jit import Array

UNCLUSTERED_WILD_ROWS = 20_000
BOUNDED, UNBOUNDED = "worst case, bounded", "worst case"
_LEAST_RATIO, _MOST_RATIO = 2, 1_000


def critical_t(dof: float) -> float:
    return float(critical_value(1 - ALPHA, dof))


class Answer(NamedTuple):
    se: float
    dof: float
    pvalue: float
    lower: float
    upper: float

    @classmethod
    def by_student(cls, coef: float, se: float, dof: float, scale: float = 1.0) -> "Answer":
        margin = critical_t(dof) * se / scale
        return cls(
            se, dof, float(two_sided_p(scale * coef / se, dof)) if se > 0 else np.nan, coef - margin, coef + margin
        )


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
    answers: dict[str, Answer] = field(default_factory=dict)
    score_rules: dict[str, ScoreRule] = field(default_factory=dict)
    row_rules: dict[str, RowRule] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    variance_ratio: float | None = None
    wild_error: float = 0.0
    """The simulation error of the wild bootstrap's p-value."""

    def attempt(self, name: str, add: Callable[[], None]) -> None:
        try:
            add()
        except PanelwiseError as error:
            self.notes.append(f"{name} is left out. {error}")


class MethodFinder:
    def __init__(self, design: AuditDesign, choice: CovarianceChoice, term: int) -> None:
        self._design, self._choice, self._term = design, replace(choice, seed=0), term
        self._regression, self._coef = design.regression, float(design.regression.ols.coef[term])
        self.methods = Methods()

    def _add_answer(self, name: str, kind: CovarianceKind) -> Counts:
        found = estimate(self._regression, self._choice.using(kind))
        self.methods.answers[name] = Answer.by_student(self._coef, found.se[self._term], found.counts.df)
        self.methods.notes += [found.approximation] if found.approximation else []
        return found.counts

    def _iid(self) -> None:
        df = self._add_answer("iid", Iid()).df
        self.methods.row_rules["iid"] = RowRule(lambda squares: squares["rss"] / df, critical_t(df))

    def _robust(self, kind: CovarianceKind, key: str, exponent: float) -> None:
        *_, q, df = self._add_answer(kind.name, kind)
        if self._design.cluster:
            self.methods.row_rules[kind.name] = RowRule(lambda squares: q * squares[key], critical_t(df))
        else:
            self.methods.score_rules[kind.name] = ScoreRule(exponent, critical_t(df) * np.sqrt(q))

    def _moulton(self) -> None:
        df, sizes = self._add_answer("Moulton", Moulton()).df, self._design.sizes
        rho_x = moulton_factors(self._regression, self._choice.clusters[0]).rho_x[self._term]

        def variance(squares: dict[str, Array]) -> Array:
            rho_e = anova_correlation(squares["between"], squares["rss"] - squares["between"], sizes)
            return squares["rss"] / df * variance_ratio(sizes, rho_x, rho_e)

        self.methods.row_rules["Moulton"] = RowRule(variance, critical_t(df))

    def _cr1(self) -> None:
        regression, counts = self._regression, self._add_answer("CR1", CR1())
        self.methods.score_rules["CR1"] = ScoreRule(0, critical_t(counts.df) * np.sqrt(counts.q))
        if regression.row_counts.singletons:
            other, label = ("keep", "kept") if regression.request.singletons == "drop" else ("drop", "dropped")
            *_, q, df = count(regression.census(other), regression.ols.k, self._choice.ssc, self._choice.clusters)
            se, name = self.methods.answers["CR1"].se * np.sqrt(q / counts.q), f"CR1 (singletons {label})"
            self.methods.answers[name] = Answer.by_student(self._coef, se, df)
            self.methods.score_rules[name] = ScoreRule(0, critical_t(df) * np.sqrt(q))

    def _moments(self, exponent: float) -> tuple[float, Moments, Array]:
        """Degrees of freedom cost a pass per term, so they are asked for this one only."""
        contrast = self._regression.ols.transform[self._term][:, None]
        moments = moments_for(self._regression, self._design.cluster, contrast, exponent)
        is_defined = moments.dof[0] > 0 and not self._regression.fits_exactly
        return float(np.sqrt(moments.meat[0, 0])) if is_defined else np.nan, moments, contrast

    def _cr2(self) -> None:
        se, moments, _ = self._moments(0.5)
        self.methods.answers["CR2"] = Answer.by_student(self._coef, se, moments.dof[0])
        self.methods.score_rules["CR2"] = ScoreRule(0.5, critical_t(moments.dof[0]))

    def _cr3(self) -> None:
        g = len(self._design.sizes)
        root = np.sqrt((g - 1) / g)
        self.methods.answers["CR3"] = Answer.by_student(self._coef, root * self._jackknife_error, g - 1)
        self.methods.score_rules["CR3"] = ScoreRule(1, critical_t(g - 1) * root)

    @cached_property
    def _jackknife_error(self) -> float:
        return jackknife_error(self._regression, self._design.cluster, self._term)

    def _hansen(self) -> None:
        se, moments, contrast = self._moments(1)
        if moments.lost.any():
            raise PanelwiseError(f"One of the {self._design.noun} alone identifies the term.")
        scale = float(hansen_scale(moments, contrast)[0])
        self.methods.answers["Hansen"] = Answer.by_student(self._coef, se, moments.dof[0], scale)
        self.methods.score_rules["Hansen"] = ScoreRule(1, critical_t(moments.dof[0]) / scale)

    def add_analytic(self) -> None:
        steps: dict[str, Callable[[], None]] = {
            "iid": self._iid,
            "HC1": partial(self._robust, HC1(), "HC0", 0),
            "HC3": partial(self._robust, HC3(), "HC3", 1),
        }
        if self._design.cluster:
            steps |= {"Moulton": self._moulton, "CR1": self._cr1, "CR2": self._cr2, "CR3": self._cr3}
        for name, add in (steps | {"Hansen": self._hansen}).items():
            self.methods.attempt(name, add)

    def add_worst_cases(self, law: WorstLaw, needed: float) -> None:
        """The bounded test takes the least ratio of variances whose critical value reaches the `needed` one."""
        error = self._jackknife_error
        least = law.breakdown_ratio(needed, ALPHA) if np.isfinite(needed) and not law.has_unseen_unit else 0
        self.methods.variance_ratio = bound = float(np.ceil(np.clip(least, _LEAST_RATIO, _MOST_RATIO)))
        self.methods.notes.append(f"{BOUNDED}: the largest variance is at most {bound:g} times the smallest.")
        for name, ratio in ((BOUNDED, bound), (UNBOUNDED, np.inf)):
            found = worst_case_test(law, self._coef / error, ratio, 1 - ALPHA)
            margin = found.critical_value * error
            self.methods.answers[name] = Answer(error, np.nan, found.pvalue, self._coef - margin, self._coef + margin)
            self.methods.score_rules[name] = ScoreRule(1, found.critical_value)
        self.methods.notes += sentences(pooling_note(law, self._design.noun))

    def add_wild(self, seed: int) -> None:
        regression, cluster = self._regression, self._design.cluster
        if cluster is None and (regression.nobs > UNCLUSTERED_WILD_ROWS or regression.request.frequency):
            raise PanelwiseError(
                f"By row it is audited up to {UNCLUSTERED_WILD_ROWS:,} rows, without frequency weights."
            )
        by_sums = cluster is not None and regression.blocks(cluster) is not None
        work = len(self._design.sizes) if by_sums else regression.nobs
        reps = 9999 if work <= 10_000 else 399 if by_sums and work > 50_000 else 999
        options = WildOptions(reps, seed, weights=advised_weights(len(self._design.sizes)))
        null = Restrictions.zero([self._term], regression.ols.k, f"{regression.ols.terms[self._term]} = 0")
        found = wild_bootstrap(regression, self._choice.using(CR1() if cluster else HC1()), null, (), options).outcome
        assert found.ci is not None
        self.methods.answers["wild"] = Answer(np.nan, np.nan, found.pvalue, *found.ci)
        self.methods.wild_error = found.pvalue_error
        self.methods.notes.append(f"wild: {found.reps:,} draws {found.method}.")
