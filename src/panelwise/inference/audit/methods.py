"""The methods that apply to a fit: their answers on the data, and their rule in a simulated sample."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.audit.models import Design
from panelwise.inference.bootstrap.wild import WildOptions, wild_bootstrap
from panelwise.inference.corrections.choose import corrections_for
from panelwise.inference.covariances.base import Choice, estimate
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.moulton import anova_correlation, moulton_factors, variance_ratio
from panelwise.inference.covariances.robust import HC1
from panelwise.inference.covariances.table import KINDS
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array

ALPHA = 0.05
UNCLUSTERED_WILD_ROWS = 20_000

Variance = Callable[[dict[str, Array]], Array]


@dataclass
class Methods:
    answers: dict[str, tuple[float, float, float, float, float]] = field(default_factory=dict)
    """se, dof, p-value and interval."""
    rules: dict[str, tuple[Variance, float]] = field(default_factory=dict)
    """The variance from a simulated sample's sums of squares, and the critical t. The wild bootstrap has none."""
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, coef: float, variance: float, dof: float, rule: Variance) -> None:
        se, critical = float(np.sqrt(variance)), float(critical_value(1 - ALPHA, dof))
        self.answers[name] = se, dof, float(two_sided_p(coef / se, dof)), coef - critical * se, coef + critical * se
        self.rules[name] = rule, critical


def _scaled(key: str, factor: float) -> Variance:
    return lambda squares: factor * squares[key]


def _moulton_rule(design: Design, term: int, residual_df: int) -> Variance:
    assert design.cluster is not None
    rho_x = moulton_factors(design.regression, design.cluster).rho_x[term]

    def rule(squares: dict[str, Array]) -> Array:
        rho_e = anova_correlation(squares["between"], squares["rss"] - squares["between"], design.sizes)
        return squares["rss"] / residual_df * variance_ratio(design.sizes, rho_x, rho_e)

    return rule


def _add_covariance(methods: Methods, design: Design, choice: Choice, term: int) -> None:
    regression, kind = design.regression, choice.kind.name
    coef, name = float(regression.ols.coef[term]), kind.replace("moulton", "Moulton")
    if kind == "CR2":  # its degrees of freedom cost a pass per term, so ask for this one only
        moments = corrections_for(regression, choice.clusters[0]).moments(regression.ols.transform[term][:, None], 0.5)
        matrix, dof = moments.meat, moments.dof
        methods.add(name, coef, matrix[0, 0] if dof[0] > 0 else np.nan, float(dof[0]), _scaled(kind, 1))
        return
    found = estimate(regression, choice)
    n, k, _, q, df = found.counts
    keys = {"iid": _scaled("rss", 1 / (n - k)), "HC1": _scaled("HC0", q), "CR1": _scaled("CR0", q)}
    rule = _moulton_rule(design, term, df) if kind == "moulton" else keys.get(kind, _scaled(kind, q))
    methods.add(name, coef, found.matrix[term, term], df, rule)
    methods.notes += [found.approximation] if found.approximation else []
    if kind == "CR1" and regression.account.singletons:
        other, label = ("keep", "kept") if regression.request.singletons == "drop" else ("drop", "dropped")
        counts = count(regression.census(other), regression.ols.k, choice.ssc, choice.clusters)
        methods.add(
            f"CR1 (singletons {label})",
            coef,
            found.matrix[term, term] * counts.q / q,
            counts.df,
            _scaled("CR0", counts.q),
        )


def _add_wild(methods: Methods, design: Design, choice: Choice, term: int, seed: int) -> None:
    regression = design.regression
    if design.cluster is None and (regression.nobs > UNCLUSTERED_WILD_ROWS or regression.request.frequency):
        raise PanelwiseError(f"By row it is audited up to {UNCLUSTERED_WILD_ROWS:,} rows, without frequency weights.")
    by_sums = design.cluster is not None and regression.blocks(design.cluster) is not None
    work = len(design.sizes) if by_sums else regression.nobs
    reps = 9999 if work <= 10_000 else 399 if by_sums and work > 50_000 else 999
    null = Restrictions(np.eye(regression.ols.k)[term][None], np.zeros(1), f"{regression.ols.terms[term]} = 0")
    found = wild_bootstrap(
        regression, choice.using(CR1() if design.cluster else HC1()), null, (), WildOptions(reps, seed)
    )
    assert found.ci is not None
    methods.answers["wild"] = np.nan, np.nan, found.pvalue, *found.ci
    methods.notes.append(f"wild: {found.reps:,} draws {found.method}.")


def applicable_methods(design: Design, choice: Choice, term: int, seed: int) -> Methods:
    methods = Methods()
    for kind in ["iid", "HC1", "HC3", *(["moulton", "CR1", "CR2", "CR3"] if design.cluster else []), "wild"]:
        try:
            if kind == "wild":
                _add_wild(methods, design, choice, term, seed)
            else:
                _add_covariance(methods, design, replace(choice, kind=KINDS[kind], seed=0), term)
        except PanelwiseError as error:
            methods.left_out[kind] = str(error)
    return methods
