"""The wild bootstrap (Wu 1986; Cameron, Gelbach and Miller 2008; MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.advice import Advice, argument, call, option
from panelwise.cautions import Caution, Doubt, about, approximation, beyond_own_test, check_level
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError, TooLargeError, check_reps, one_of
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import DISTRIBUTIONS, Multipliers
from panelwise.inference.bootstrap.wild_draws import ClusterDraws, Draws, RowDraws, WildSeries
from panelwise.inference.bootstrap.wild_instruments import InstrumentCurves
from panelwise.inference.bootstrap.wild_interval import Curves, Inverted, share_beyond
from panelwise.inference.bootstrap.wild_levels import NestedLevelDraws
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.corrections.wide_blocks import WideBlocks
from panelwise.inference.covariances.clustered import CR0, CR1, weighted_intersections
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, estimate
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.robust import HC0, HC1
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.wald import wald_statistic
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import resolve_seed
from panelwise.runtime.threads import stream

_WEBB_BELOW = 12
_MOST_COPIES = 50_000_000
_JACKKNIFED = option("residuals", "jackknife", "wild_residuals")


@dataclass(frozen=True)
class WildOptions:
    reps: int = 9999
    seed: int = 0
    level: float = 0.95
    weights: str = "rademacher"
    impose_null: bool = True
    residuals: str = "ols"
    ties: str = "count"
    has_interval: bool = True

    @classmethod
    def checked(
        cls, reps: int, seed: int | None, level: float, weights: str, impose_null: bool, residuals: str, ties: str
    ) -> "WildOptions":
        check_reps(reps)
        weights = one_of(argument("weights", "wild_weights"), weights, DISTRIBUTIONS)
        residuals = one_of(argument("residuals", "wild_residuals"), residuals, ("ols", "jackknife"))
        ties = one_of(argument("ties"), ties, ("count", "ignore"))
        return cls(int(reps), resolve_seed(seed), level, weights, bool(impose_null), residuals, ties)


@dataclass(frozen=True, eq=False, repr=False)
class WildOutcome:
    hypothesis: str
    statistic: float
    """t for one restriction, F for several."""
    pvalue: float
    ci: tuple[float, float] | None
    """For the left side of a single restriction; None for several."""
    reps: int
    enumerated: bool
    draws: Array
    failed: int
    seed: int
    level: float
    method: str
    se: float | None
    """The draws' standard deviation of the estimate, where the null is not imposed on a single restriction."""
    term: str | None
    """The coefficient, where the hypothesis is that one is zero."""
    estimate: float | None
    """The estimate of that coefficient."""

    @property
    def pvalue_error(self) -> float:
        """The simulation error of the p-value, √(p(1 - p)/B); zero where all sign patterns were used."""
        p = min(max(self.pvalue, 1 / self.reps), 1 - 1 / self.reps)
        return 0.0 if self.enumerated else float(np.sqrt(p * (1 - p) / max(self.reps - self.failed, 1)))


class WildRun(NamedTuple):
    outcome: WildOutcome
    cautions: list[Caution]
    drawn: str
    """By which units, and with which weights."""


def advised_weights(units: int) -> str:
    return "webb" if units < _WEBB_BELOW else "rademacher"


def resampling_plan(choice: CovarianceChoice, named: Sequence[Grouping]) -> tuple[CovarianceChoice, Grouping | None]:
    """The covariance that studentises a bootstrap, and the clusters that it draws (None for rows)."""
    clusters = (
        choice.clusters if choice.clusters and (choice.kind.reads_clusters or choice.kind == Iid()) else tuple(named)
    )
    if not clusters and choice.kind.is_hac:
        raise PanelwiseError(
            f"This fit's standard errors are {choice.kind.name}, and drawing rows one by one would take them to be "
            f"independent. "
            f"Name a cluster to draw by, as in {option('cluster', 'firm', 'bootstrap_cluster')}."
        )
    if len(named) > 1 or (len(clusters) > 1 and not named):
        raise PanelwiseError(
            "A bootstrap draws by one cluster variable. Name it, as in "
            f"{option('cluster', grouping_name(clusters[0]), 'bootstrap_cluster')}; the one with fewest clusters is "
            "the usual choice."
        )
    with_factor, without = (CR1(), CR0()) if clusters else (HC1(), HC0())
    return choice.using(with_factor if choice.kind.has_factor else without, clusters), next(
        iter([*named, *clusters]), None
    )


def _series(directions: Array, distance: Array, options: WildOptions) -> WildSeries:
    """Under the null the residuals are u + QA × distance. For an interval the two parts stay apart."""
    k, q = directions.shape
    outcome = np.eye(k + 1)[:, -1:]
    pulled = np.vstack([directions, np.zeros(q)])
    residuals = outcome
    if options.impose_null:
        residuals = (
            np.hstack([outcome, pulled]) if q == 1 and options.has_interval else outcome + pulled @ distance[:, None]
        )
    fitted = np.linalg.qr(directions, mode="complete")[0][:, q if options.impose_null else 0 :]
    return WildSeries(directions, residuals, fitted if options.residuals == "jackknife" else None)


def _row_draws(
    regression: Regression,
    choice: CovarianceChoice,
    drawn_by: Grouping | None,
    series: WildSeries,
    reps: int,
    cautions: list[Caution],
) -> Draws:
    local = in_memory(
        regression, "A wild bootstrap by row, multiway, or with a large fixed effect not nested in the clusters"
    )
    residuals = local.values @ series.residuals
    if series.fitted is not None and drawn_by is None:
        leverage, q = local.leverage(choice.seed), local.values[:, :-1]
        released = ((q**2).sum(axis=1) - ((q @ series.fitted) ** 2).sum(axis=1)) / (
            1 if local.copies is None else local.copies
        )
        residuals *= inflation(leverage.values - released, 1)[:, None]
        if leverage.halves:
            cautions.append(approximation("The jackknife residuals use leverage from random projections."))
    elif series.fitted is not None and drawn_by is not None:
        if choice.clusters != (drawn_by,):
            raise PanelwiseError(f"{_JACKKNIFED} needs the bootstrap's cluster to be the fit's only cluster.")
        residuals, _ = WideBlocks(local, drawn_by).adjust(residuals, 1, local.values[:, :-1] @ series.fitted)
    is_one_way = drawn_by is not None and choice.clusters == (drawn_by,) and series.directions.shape[1] == 1
    if is_one_way and NestedLevelDraws.suits(local, cluster := local.factor(choice.clusters[0]), reps):
        return NestedLevelDraws(local, local.values[:, :-1] @ series.directions[:, 0], residuals, cluster)
    terms = [(sign, local.factor(joint)) for sign, joint in weighted_intersections(local, choice)]
    return RowDraws(local, series.directions, residuals, local.factor(drawn_by) if drawn_by else None, terms, reps)


def _plan(regression: Regression, drawn_by: Grouping | None, options: WildOptions) -> Multipliers:
    units = regression.nobs if drawn_by is None else regression.level_counts().n_clusters(drawn_by)
    if units < 2:
        raise PanelwiseError("The bootstrap needs at least two clusters.")
    if drawn_by is None and regression.request.frequency and units > _MOST_COPIES:
        raise TooLargeError(f"A wild bootstrap by row is limited to frequency weights that sum to {_MOST_COPIES:,}.")
    return Multipliers.plan(options.weights, units, options.reps, options.seed)


def wald_of_draws(estimates: Array, covariance: Array) -> Array:
    """b'V⁻¹b/q for a stack; NaN where V is singular."""
    values, vectors = np.linalg.eigh(covariance)
    values[values[:, 0] <= 1e-13 * values[:, -1]] = np.nan
    return ((estimates[:, None, :] @ vectors)[:, 0] ** 2 / values).mean(axis=1)


def _describe(drawn: str, choice: CovarianceChoice, options: WildOptions) -> str:
    null = "imposed" if options.impose_null else "not imposed"
    residuals = "OLS" if options.residuals == "ols" else options.residuals
    return f"{drawn}, null {null}, {residuals} residuals, studentised by {choice.kind.name}"


def _cautions_of_draws(draws: Array, multipliers: Multipliers, noun: str) -> list[Caution]:
    cautions = []
    if failed := int(np.isnan(draws).sum()):
        fact = f"{failed:,} of {len(draws):,} draws failed, having no positive variance, and are left out."
        cautions.append(approximation(fact))
    if multipliers.distribution == "rademacher" and advised_weights(multipliers.units) == "webb":
        fact = (
            f"With {multipliers.units} {noun} there are only {2**multipliers.units:,} Rademacher draws, so p-values "
            "are coarse."
        )
        advice = Advice("Consider Webb weights ({}).", option("weights", "webb", "wild_weights"))
        cautions.append(Caution(Doubt.APPROXIMATION, fact, advice))
    return cautions


def _draw(
    observed: Covariance,
    restrictions: Restrictions,
    drawn_by: Grouping | None,
    multipliers: Multipliers,
    options: WildOptions,
    cautions: list[Caution],
) -> tuple[Array, Array, Array]:
    """Each draw's estimates and their covariance in orthonormal directions, and the restrictions' lengths in those."""
    regression, choice = observed.regression, observed.choice
    directions, lengths = np.linalg.qr((restrictions.matrix @ regression.ols.transform).T)
    directions = directions * np.sign(lengths.diagonal())
    lengths = lengths * np.sign(lengths.diagonal())[:, None]
    gap = restrictions.matrix @ observed.coef - restrictions.values
    series = _series(directions, np.linalg.solve(lengths.T, gap), options)
    blocks = regression.blocks(drawn_by) if drawn_by and choice.clusters == (drawn_by,) else None
    engine = (
        ClusterDraws(blocks, series)
        if blocks
        else _row_draws(regression, choice, drawn_by, series, multipliers.reps, cautions)
    )
    work = multipliers.batches
    parts = list(tracked(stream(lambda batch: engine(multipliers.of(batch)), work), len(work), "Wild bootstrap"))
    estimates, covariance = (np.concatenate(same) for same in zip(*parts, strict=True))
    return estimates, covariance * observed.counts.q, lengths


def _of_endogenous_term(regression: Regression, restrictions: Restrictions, options: WildOptions) -> Restrictions:
    """The same hypothesis, with a weight of one on the term."""
    assert regression.stages is not None
    term, rows = int(regression.terms.reports_intercept), restrictions.matrix
    if len(regression.stages.endogenous) > 1 or np.count_nonzero(rows) > 1 or not rows[0, term]:
        raise PanelwiseError(
            "With instruments, the wild bootstrap tests one value of the only endogenous term. For other hypotheses, "
            f"use {call('bootstrap')} or {call('anderson_rubin')}."
        )
    if options.residuals != "ols":
        raise PanelwiseError(f"{_JACKKNIFED} is defined for least squares, and not with instruments.")
    return Restrictions(rows / rows[0, term], restrictions.values / rows[0, term], restrictions.text)


def wild_bootstrap(
    regression: Regression,
    choice: CovarianceChoice,
    restrictions: Restrictions,
    named: Sequence[Grouping],
    options: WildOptions,
    shared: Multipliers | None = None,
    known: Array | None = None,
) -> WildRun:
    """`known` has the draws' t statistics, where those of several hypotheses have been found together."""
    if regression.stages is not None:
        restrictions = _of_endogenous_term(regression, restrictions, options)
    choice, drawn_by = resampling_plan(choice, named)
    regression.groups.check(named)
    cautions = check_level(options.level)
    ols, observed = regression.ols, estimate(regression, choice)
    wald = wald_statistic(restrictions, observed)
    if np.isnan(wald):
        raise PanelwiseError(f"{restrictions.text!r} cannot be tested: its {choice.kind.name} variance is zero.")
    multipliers = shared or _plan(regression, drawn_by, options)
    cautions += beyond_own_test(about(observed.general_cautions, observed.involved(restrictions.matrix)))

    count_ties, interval, spread = options.ties == "count", None, None
    curves: Inverted | None = None
    gap = restrictions.matrix @ ols.coef - restrictions.values
    if known is not None:
        curves = Curves(known, 0 * known, np.ones(len(known)), 0 * known, 0 * known)
    elif regression.stages is not None:
        curves = InstrumentCurves(observed, drawn_by, multipliers, options.impose_null)
    else:
        estimates, covariance, lengths = _draw(observed, restrictions, drawn_by, multipliers, options, cautions)
    if len(gap) == 1:
        row = restrictions.matrix[0]
        se = float(np.sqrt(observed.variance(restrictions.matrix)[0, 0]))
        centre = row @ ols.coef
        if curves is None:
            curves = Curves.of(estimates, covariance, se / lengths[0, 0])
            if not options.impose_null and len(estimates) > 1:
                spread = float(estimates[:, 0].std(ddof=1) * lengths[0, 0])
        statistic = gap[0] / se
        draws = curves.draws(statistic)
        pvalue = curves.pvalue(statistic, count_ties)
        if options.has_interval or regression.stages is not None:
            below, above = (curves.outermost(sign, 1 - options.level, count_ties) for sign in (1, -1))
            interval = float(centre - se * below), float(centre + se * above)
    else:
        statistic, draws = wald, wald_of_draws(estimates, covariance)
        pvalue = share_beyond(draws, statistic, count_ties)
    draws.flags.writeable = False

    if regression.stages is not None and interval is not None and np.isinf(interval).any():
        fact = "The interval is unbounded, as it is with weak instruments. The test may reject values inside it."
        cautions.append(Caution(Doubt.WEAK_INSTRUMENTS, fact))
    cautions += _cautions_of_draws(draws, multipliers, "clusters" if drawn_by else "rows")
    drawn = f"by {grouping_name(drawn_by) if drawn_by else 'row'}, {options.weights.capitalize()} weights"
    term = restrictions.lone_term(ols.terms)
    outcome = WildOutcome(
        hypothesis=restrictions.text,
        statistic=float(statistic),
        pvalue=float(pvalue),
        ci=interval,
        reps=multipliers.reps,
        enumerated=multipliers.enumerated,
        draws=draws,
        failed=int(np.isnan(draws).sum()),
        seed=options.seed,
        level=options.level,
        method=_describe(drawn, choice, options),
        se=spread,
        term=term,
        estimate=None if term is None else float(ols.coef[ols.terms.index(term)]),
    )
    return WildRun(outcome, cautions, drawn)
