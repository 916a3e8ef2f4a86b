"""K, q and the degrees of freedom under each convention."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from panelwise.absorb.level_counts import LevelCounts
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError

CONVENTIONS = ("reghdfe", "fixest", "areg", "xtreg", "cgm", "exact", "none")


class Counts(NamedTuple):
    N: int
    K: int
    G: int | None
    q: float
    """The factor of CR1 or, without clusters, of HC1."""
    df: int


def nested_effects(level_counts: LevelCounts, clusters: Sequence[Grouping]) -> list[bool]:
    return [
        any(level_counts.is_nested(effect, cluster) for cluster in clusters)
        for effect in range(len(level_counts.levels))
    ]


def counted_effects(level_counts: LevelCounts, ssc: str, clusters: Sequence[Grouping]) -> list[int]:
    nested = nested_effects(level_counts, () if ssc == "areg" else clusters)
    if ssc == "xtreg" and any(nested):  # It absorbs one, which is the panel unit. The others are dummies.
        return [effect for effect in range(len(nested)) if effect != nested.index(True)]
    return [effect for effect, is_nested in enumerate(nested) if not is_nested]


def xtreg_ranks(level_counts: LevelCounts, counted: Sequence[int]) -> list[int]:
    """The dummies that each of these adds to the panel unit's and the earlier ones', as Stata omits the collinear."""

    def rank(effects: Sequence[int]) -> int:
        try:
            return level_counts.rank(effects)
        except PanelwiseError:  # No xtreg could hold so many dummies, and reghdfe's bound is all there is.
            return level_counts.free_levels(level_counts.unspanned(effects))

    unit = [effect for effect in range(len(level_counts.levels)) if effect not in counted]
    ranks = [rank([*unit, *counted[:at]]) for at in range(len(counted) + 1)]
    return [after - before for before, after in pairwise(ranks)]


def absorbed_df(level_counts: LevelCounts, ssc: str, clusters: Sequence[Grouping] = ()) -> int:
    """The fixed effects' part of K."""
    if (key := (ssc, *clusters)) not in level_counts.known_df:
        level_counts.known_df[key] = _absorbed_df(level_counts, ssc, clusters)
    return level_counts.known_df[key]


def _absorbed_df(level_counts: LevelCounts, ssc: str, clusters: Sequence[Grouping]) -> int:
    if not level_counts.levels and not level_counts.slopes:
        return 0
    counted = counted_effects(level_counts, ssc, clusters)
    constant = int(bool(level_counts.levels))
    if ssc == "exact":
        return level_counts.rank_with_slopes(counted) + (constant if not counted else 0)
    if ssc == "xtreg":
        has_unit = len(counted) < len(level_counts.levels)
        return has_unit + sum(xtreg_ranks(level_counts, counted)) + sum(level_counts.slopes)
    if ssc == "fixest":
        return constant + sum(level_counts.levels[effect] - 1 for effect in counted) + sum(level_counts.slopes)
    return max(level_counts.free_levels(counted), constant) + sum(level_counts.slopes)


def count(level_counts: LevelCounts, k: int, ssc: str, clusters: Sequence[Grouping] = ()) -> Counts:
    n, parameters = level_counts.nobs, k + absorbed_df(level_counts, ssc, clusters)
    if n <= (whole := k + absorbed_df(level_counts, ssc)):
        raise PanelwiseError(
            f"No residual degrees of freedom: {n:,} rows are left for {whole:,} parameters, {whole - k:,} of them "
            "fixed effects. Use fewer terms or fixed effects, or more data."
        )
    if not clusters:
        return Counts(n, parameters, None, 1.0 if ssc == "none" else n / (n - parameters), n - parameters)
    fewest = min(clusters, key=level_counts.n_clusters)
    if (g := level_counts.n_clusters(fewest)) < 2:
        raise PanelwiseError(
            f"There is only one cluster of {grouping_name(fewest)!r} in the rows used; clustering needs at least two."
        )
    q = 1.0 if ssc == "none" else g / (g - 1) * (n - 1) / (n - parameters)
    return Counts(n, parameters, g, q, g - 1 if ssc == "fixest" else min(g - 1, n - parameters))


def count_by_period(counts: Counts, periods: int, ssc: str) -> Counts:
    """From the counts without clusters: q = T/(T - 1) × (N - 1)/(N - K), on T - 1 degrees of freedom."""
    if periods < 2:
        raise PanelwiseError("There is only one period in the rows used; these standard errors need at least two.")
    q = periods / (periods - 1) * (counts.N - 1) / (counts.N - counts.K)
    df = periods - 1 if ssc == "fixest" else min(periods - 1, counts.df)
    return counts._replace(q=1.0 if ssc == "none" else q, df=df)
