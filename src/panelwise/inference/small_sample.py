"""K, q and the degrees of freedom under each convention."""

from collections.abc import Sequence
from typing import NamedTuple

from panelwise.absorb.census import Census
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError

CONVENTIONS = ("reghdfe", "fixest", "areg", "xtreg", "exact", "none")


class Counts(NamedTuple):
    N: int
    K: int
    G: int | None
    q: float
    """The factor of CR1 or, without clusters, of HC1."""
    df: int


def nested_effects(census: Census, clusters: Sequence[Grouping]) -> list[bool]:
    return [any(census.is_nested(effect, cluster) for cluster in clusters) for effect in range(len(census.levels))]


def counted_effects(census: Census, ssc: str, clusters: Sequence[Grouping]) -> list[int]:
    nested = nested_effects(census, () if ssc == "areg" else clusters)
    return [effect for effect, is_nested in enumerate(nested) if not is_nested]


def absorbed_df(census: Census, ssc: str, clusters: Sequence[Grouping] = ()) -> int:
    """The fixed effects' part of K."""
    if not census.levels and not census.slopes:
        return 0
    counted = counted_effects(census, ssc, clusters)
    constant = int(bool(census.levels))
    if ssc == "exact":
        return census.rank_with_slopes(counted) + (constant if not counted else 0)
    if ssc == "fixest":
        return constant + sum(census.levels[effect] - 1 for effect in counted) + sum(census.slopes)
    return max(census.free_levels(counted), constant) + sum(census.slopes)


def count(census: Census, k: int, ssc: str, clusters: Sequence[Grouping] = ()) -> Counts:
    n, parameters = census.nobs, k + absorbed_df(census, ssc, clusters)
    if n <= (whole := k + absorbed_df(census, ssc)):
        raise PanelwiseError(
            f"No residual degrees of freedom: {n:,} rows are left for {whole:,} parameters, {whole - k:,} of them "
            "fixed effects. Use fewer terms or effects, or more data."
        )
    if not clusters:
        return Counts(n, parameters, None, 1.0 if ssc == "none" else n / (n - parameters), n - parameters)
    fewest = min(clusters, key=census.n_clusters)
    if (g := census.n_clusters(fewest)) < 2:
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
