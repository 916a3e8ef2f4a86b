"""Counts of rows, levels and clusters: all that degrees of freedom depend on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.graph import count_components, is_nested
from panelwise.absorb.sloped_basis import MOST_STORED_CELLS, parameters, stored_basis
from panelwise.absorb.slopes import has_level, level_basis
from panelwise.advice import option
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping
from panelwise.errors import TooLargeError

_RANK_LEVELS = 5_000
_RANK_CELLS = 200_000_000


class LevelCounts(ABC):
    """One sample. Effects are numbered in the formula's order."""

    nobs: int
    levels: tuple[int, ...]
    slopes: tuple[int, ...] = ()
    """By varying slope, the levels in which it counts."""

    @cached_property
    def known_df(self) -> dict[Hashable, int]:
        """By convention and clusters. A fit's checks ask a dozen times."""
        return {}

    @abstractmethod
    def components(self, a: int, b: int) -> int: ...

    @abstractmethod
    def n_clusters(self, cluster: Grouping) -> int: ...

    @abstractmethod
    def is_nested(self, effect: int, cluster: Grouping) -> bool: ...

    @abstractmethod
    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int:
        """The rank that the dummies of `rest` add to those of `first`."""

    def redundant(self, effects: Sequence[int]) -> list[int]:
        """reghdfe's count for each effect: its most connected components with an earlier one."""
        return [max((self.components(a, b) for a in effects[:at]), default=0) for at, b in enumerate(effects)]

    def free_levels(self, effects: Sequence[int]) -> int:
        """An upper bound on the rank of the dummies, exact for two fixed effects."""
        return sum(self.levels[effect] for effect in effects) - sum(self.redundant(effects))

    def split_by_nesting(self, cluster: Grouping) -> tuple[list[int], list[int]]:
        """The effects that are nested in the clusters, and the others that those do not span."""
        nested = [effect for effect in range(len(self.levels)) if self.is_nested(effect, cluster)]
        others = (effect for effect in range(len(self.levels)) if effect not in nested)
        return nested, [e for e in others if all(self.components(fine, e) < self.levels[e] for fine in nested)]

    def rank_with_slopes(self, effects: Sequence[int]) -> int:
        """Of these effects' dummies and all the slopes."""
        return self.rank(effects)

    def unspanned(self, effects: Sequence[int]) -> list[int]:
        """Largest first, without those that a finer one of them spans."""
        needed: list[int] = []
        for effect in sorted(effects, key=lambda effect: -self.levels[effect]):
            if all(self.components(finer, effect) < self.levels[effect] for finer in needed):
                needed.append(effect)
        return needed

    def rank(self, effects: Sequence[int]) -> int:
        needed = self.unspanned(effects)
        first, rest = needed[:2], needed[2:]
        extra = sum(self.levels[effect] for effect in rest)
        if extra > _RANK_LEVELS or extra * sum(self.levels[effect] for effect in first) > _RANK_CELLS:
            raise TooLargeError(
                f"{option('ssc', 'exact')} needs a dense rank calculation for the {extra:,} levels beyond the two "
                f"largest fixed effects; the limits are {_RANK_LEVELS:,}, and {_RANK_CELLS:,} times the other levels. "
                f"Use "
                f"{option('ssc', 'reghdfe')}."
            )
        return self.free_levels(first) + (self._added_rank(first, rest) if rest else 0)


class FactorLevelCounts(LevelCounts):
    """The level counts of rows whose codes are in memory."""

    def __init__(self, nobs: int, effects: Sequence[Factor], cluster: Callable[[Grouping], Factor]) -> None:
        self.nobs, self.levels = nobs, tuple(effect.size for effect in effects)
        self.effects, self.cluster = list(effects), cluster
        self._components: dict[frozenset[int], int] = {}
        self._n_clusters: dict[Grouping, int] = {}
        self._nested: dict[tuple[int, Grouping], bool] = {}

    def components(self, a: int, b: int) -> int:
        if (key := frozenset((a, b))) not in self._components:
            self._components[key] = count_components(self.effects[a], self.effects[b])
        return self._components[key]

    def n_clusters(self, cluster: Grouping) -> int:
        if cluster not in self._n_clusters:
            self._n_clusters[cluster] = self.cluster(cluster).size
        return self._n_clusters[cluster]

    def is_nested(self, effect: int, cluster: Grouping) -> bool:
        if (effect, cluster) not in self._nested:
            self._nested[effect, cluster] = is_nested(self.effects[effect], self.cluster(cluster))
        return self._nested[effect, cluster]

    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int:

        partialled, free = ([self.effects[index] for index in chosen] for chosen in (first, rest))
        return dummy_basis(partialled, free, None, len(free[0].codes)).width


class SlopedLevelCounts(FactorLevelCounts):
    """`absorbed` has the effects, and then the groupings that have only slopes."""

    def __init__(
        self, nobs: int, absorbed: Sequence[Factor], cluster: Callable[[Grouping], Factor], slopes: Sequence[int]
    ) -> None:
        super().__init__(nobs, [effect for effect in absorbed if has_level(effect)], cluster)
        self._absorbed, self.slopes = absorbed, tuple(slopes)

    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int:
        plain = [Factor(effect.codes, effect.labels) for effect in self.effects]
        return FactorLevelCounts(self.nobs, plain, self.cluster)._added_rank(first, rest)

    def rank_with_slopes(self, effects: Sequence[int]) -> int:
        """The constants of the other fixed effects are nested in the clusters, and their rank is taken off."""
        nested = [at for at in range(len(self.levels)) if at not in effects]
        first, *rest = sorted(self._absorbed, key=lambda effect: -parameters([effect]))
        if parameters(rest) * len(first.codes) > MOST_STORED_CELLS:
            raise TooLargeError(
                f"With varying slopes, {option('ssc', 'exact')} needs a dense basis that is too large here. Use "
                f"{option('ssc', 'reghdfe')}."
            )
        whole = int(level_basis(first, None).ranks.sum()) + stored_basis([first], rest, None, len(first.codes)).width
        return whole - self.rank([*effects, *nested]) + self.rank(effects)
