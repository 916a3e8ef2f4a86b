"""What other commands would print. Singletons move only N, G and K, so one fit gives every row."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.clustered import CR0, CR1
from panelwise.inference.covariances.covariance import CovarianceChoice, estimate
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.robust import HC0
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.small_sample import Counts, count, nested_effects

_COMMANDS = {
    "areg": ("areg", "keep", "Keeps singletons, and counts every fixed effect in K, even one nested in the clusters."),
    "xtreg": ("xtreg", "keep", "Keeps singletons in N and G, but leaves nested fixed effects out of K."),
    "reghdfe": ("reghdfe", "drop", "Drops singletons, and leaves nested fixed effects and redundant levels out of K."),
    "reghdfe, keepsingletons": ("reghdfe", "keep", "As reghdfe, but singletons still count in N and G."),
    "fixest": (
        "fixest",
        "drop",
        "Drops singletons; a nested fixed effect counts as one level, and disconnected levels count.",
    ),
    "linearmodels": ("", "keep", "PanelOLS keeps singletons, has no G/(G-1), and takes df from N less all parameters."),
}


def _linearmodels(regression: Regression, choice: CovarianceChoice) -> Counts:
    level_counts, k = regression.level_counts("keep"), regression.ols.k
    if len(level_counts.levels) > 2 or len(choice.clusters) > 2 or regression.request.frequency:
        raise PanelwiseError(
            "PanelOLS takes at most two fixed effects, two cluster variables, and no frequency weights."
        )
    n, whole = level_counts.nobs, count(level_counts, k, "fixest").K
    parameters = k if nested_effects(level_counts, choice.clusters) == [True] else whole
    clusters = min(map(level_counts.n_clusters, choice.clusters), default=None)
    return Counts(n, parameters, clusters, n / (n - parameters), n - whole)


def _nearest_unscaled(choice: CovarianceChoice) -> CovarianceChoice:
    """The peers offer iid, HC1 and CR1. The one nearest to the fit's covariance, without its factor."""
    if choice.kind.reads_clusters and choice.clusters:
        return CovarianceChoice(CR0(), choice.clusters)
    return CovarianceChoice(Iid() if choice.kind == Iid() else HC0())


def _corrected(regression: Regression, choice: CovarianceChoice, term: int) -> dict[str, dict[str, Any]]:
    """pyfixest multiplies HC2, HC3 and the jackknife by the factors of HC1 and CR1. Here q scales the plain sum."""
    name = choice.kind.name
    if name not in ("HC2", "HC3", "CR3") or len(choice.counted_clusters) > 1:
        return {}
    found = estimate(regression, choice)

    def row(counts: Counts, why: str) -> dict[str, Any]:
        se = found.se[term] * np.sqrt(counts.q / found.counts.q)
        return counts._asdict() | {"se": se, "p": two_sided_p(found.coef[term] / se, counts.df), "why": why}

    theirs = count(regression.level_counts("drop"), regression.ols.k, "fixest", choice.counted_clusters)
    if name == "CR3":
        return {
            "panelwise, CR3": row(found.counts, "The jackknife's own q = (G-1)/G, under every ssc."),
            "pyfixest, CRV3": row(theirs, "Takes CR1's q = G/(G-1) × (N-1)/(N-K) in place of the jackknife's own."),
        }
    has_effects = regression.request.formula.absorbed
    refusal = " It refuses absorbed fixed effects; these are its figures with dummies." if has_effects else ""
    return {
        f"panelwise, {name}": row(found.counts, "Leverage is the only correction, under every ssc."),
        f"pyfixest, {name}": row(theirs, f"Also applies HC1's q = N/(N-K).{refusal}"),
    }


def _two_way(regression: Regression, base: CovarianceChoice, term: int) -> dict[str, dict[str, Any]]:
    if len(base.clusters) < 2:
        return {}
    found = estimate(regression, CovarianceChoice(CR1(), base.clusters, "cgm"))
    why = "Gives each of the sums its own G/(G-1), as R's sandwich does and Petersen published. It is ssc cgm."
    figures = {"se": found.se[term], "p": found.pvalues()[term], "why": why}
    return {"Cameron-Gelbach-Miller": found.counts._asdict() | figures}


def conventions(regression: Regression, choice: CovarianceChoice, term: int) -> pd.DataFrame:
    if choice.kind.is_hac:
        raise PanelwiseError(
            f"conventions compares iid, robust and clustered standard errors, and this fit's are {choice.kind.name}."
        )
    regression.require_least_squares("conventions")
    base, effects = _nearest_unscaled(choice), regression.request.formula.fixed_effects
    unscaled = cache(partial(estimate, regression))

    def row(command: str, ssc: str, singletons: str, why: str) -> dict[str, Any]:
        own = base
        if command == "xtreg" and base.kind == HC0() and effects:
            own = CovarianceChoice(CR0(), effects[:1])
            why = "Its robust option clusters by the panel unit. " + why
        try:
            if regression.request.formula.slopes and command in ("areg", "xtreg", "linearmodels"):
                raise PanelwiseError("It has no varying slopes.")
            level_counts = regression.level_counts(singletons)
            counts = count(level_counts, regression.ols.k, ssc, own.clusters) if ssc else _linearmodels(regression, own)
            if command == "xtreg" and own.clusters and effects and not any(nested_effects(level_counts, own.clusters)):
                why = "Refuses, as the panels are not nested in the clusters; these are the figures with nonest."
            found = unscaled(own)
        except PanelwiseError as error:
            return {"why": f"Not available. {error}"}
        factor = counts.q
        if own.kind == Iid():
            counts = counts._replace(q=1.0)
            factor = (found.counts.N - found.counts.K) / (counts.N - counts.K)
        se = np.sqrt(found.matrix[term, term] * factor)
        return counts._asdict() | {"se": se, "p": two_sided_p(regression.ols.coef[term] / se, counts.df), "why": why}

    rows = {command: row(command, *rule) for command, rule in _COMMANDS.items()} | _corrected(regression, choice, term)
    rows |= _two_way(regression, base, term)
    frame = pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="command"), ["N", "K", "G", "q", "se", "df", "p", "why"]
    )
    return frame if base.clusters else frame.astype({"G": float})
