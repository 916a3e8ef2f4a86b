"""What other commands would print. Singletons move only N, G and K, so one fit gives every row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.covariance import Choice, estimate
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.small_sample import Counts, count, nested_effects

_COMMANDS = {
    "areg": ("areg", "keep", "Keeps singletons, and counts every effect in K even when it is nested in the clusters."),
    "xtreg": ("xtreg", "keep", "Keeps singletons in N and G, but leaves nested effects out of K."),
    "reghdfe": ("reghdfe", "drop", "Drops singletons, and leaves nested effects and redundant levels out of K."),
    "reghdfe, keepsingletons": ("reghdfe", "keep", "As reghdfe, but singletons still count in N and G."),
    "fixest": (
        "fixest",
        "drop",
        "Drops singletons; a nested effect counts as one level, and disconnected levels count.",
    ),
    "linearmodels": ("", "keep", "PanelOLS keeps singletons, has no G/(G-1), and takes df from N less all parameters."),
}


def _linearmodels(regression: Regression, choice: Choice) -> Counts:
    census, k = regression.census("keep"), regression.ols.k
    if len(census.levels) > 2 or len(choice.clusters) > 2 or regression.request.frequency:
        raise PanelwiseError("PanelOLS takes at most two effects and two cluster variables, and no frequency weights.")
    n, whole = census.nobs, count(census, k, "fixest").K
    parameters = k if nested_effects(census, choice.clusters) == [True] else whole
    clusters = min(map(census.n_clusters, choice.clusters), default=None)
    return Counts(n, parameters, clusters, n / (n - parameters), n - whole)


def conventions(regression: Regression, choice: Choice, term: int) -> pd.DataFrame:
    """The peers offer iid, HC1 and CR1; the one nearest to the fit's covariance is compared."""
    family = "CR" if choice.is_clustered or choice.kind == "moulton" else "HC" if choice.kind != "iid" else "iid"
    clusters, effects = (choice.clusters if family == "CR" else ()), regression.request.formula.effects
    base = Choice("iid" if family == "iid" else family + "0", clusters)
    variances = {base: estimate(regression, base)}

    def row(command: str, ssc: str, singletons: str, why: str) -> dict[str, Any]:
        own = base
        if command == "xtreg" and family == "HC" and effects:
            own, why = (
                replace(base, kind="CR0", clusters=effects[:1]),
                "Its robust option clusters by the panel unit. " + why,
            )
        try:
            census = regression.census(singletons)
            counts = count(census, regression.ols.k, ssc, own.clusters) if ssc else _linearmodels(regression, own)
            if command == "xtreg" and own.clusters and effects and not any(nested_effects(census, own.clusters)):
                why = "Refuses, as the panels are not nested in the clusters; these are the figures with nonest."
            unscaled = variances.get(own) or estimate(regression, own)
        except PanelwiseError as error:
            return {"why": f"Not available. {error}"}
        if family == "iid":
            counts, factor = counts._replace(q=1.0), (unscaled.counts.N - unscaled.counts.K) / (counts.N - counts.K)
        else:
            factor = counts.q
        se = np.sqrt(unscaled.matrix[term, term] * factor)
        return counts._asdict() | {"se": se, "p": two_sided_p(regression.ols.coef[term] / se, counts.df), "why": why}

    rows = [row(command, *rule) for command, rule in _COMMANDS.items()]
    frame = pd.DataFrame(rows, pd.Index(_COMMANDS, name="command"), ["N", "K", "G", "q", "se", "df", "p", "why"])
    return frame.astype({"G": float}) if family != "CR" else frame
