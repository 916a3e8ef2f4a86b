"""The typed interface between results and the tables, figures and records that show them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from panelwise.cautions import Caution, about
from panelwise.design.term_blocks import TermPiece
from panelwise.estimate.predict import FixedEffectPart
from panelwise.inference.sampling import Sampling

Statistic: TypeAlias = float | str | Mapping[str, float] | None
"""A statistic at the foot of a table. A mapping has one for each term, and None is a blank."""


class FactorPoint(NamedTuple):
    piece: TermPiece
    term: str | None
    """None for a level that is left out, and so is zero."""


class FactorSeries(NamedTuple):
    """Terms that can be drawn against the levels of one variable."""

    variable: str
    times: tuple[TermPiece, ...]
    """What multiplies the levels' dummies."""
    points: list[FactorPoint]
    places: Mapping[object, float]
    """Where each bin of numbers lies on the axis."""
    unidentified: Sequence[TermPiece] = ()
    note: str = ""
    """What a figure must say of the reference."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Facts:
    """What an estimator says of itself, for its summary, tables, figures and JSON record."""

    outcome: str
    estimator: str
    vcov_type: str
    standard_errors: str
    """The standard errors, in words, without their clusters."""
    clusters: Mapping[str, int] = field(default_factory=dict)
    """How many there are of each variable by which the disturbances are clustered."""
    is_approximate: bool = False
    is_fit: bool = True
    """False for plain figures, of whose effects and weights nothing is known."""
    weights: str | None = None
    subset: str = ""
    fixed_effects: Sequence[FixedEffectPart] = ()
    pieces: Mapping[str, tuple[TermPiece, ...]] = field(default_factory=dict)
    """By term, the factors that it is the product of."""
    factors: Sequence[FactorSeries] = ()
    statistic: Callable[[str], Statistic] = dict[str, Statistic]().get
    """By a key of `STATISTICS`. An estimator need give only those that are peculiar to it."""
    overidentification: str = "Hansen J"
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """Of the data: the labels that a Stata, SPSS or SAS file had."""
    files: tuple[str, ...] = ()

    def standard_errors_by(self, label: Callable[[str], str]) -> str:
        """The standard errors in words, with the cluster variables under these labels."""
        by = f", clustered by {' and '.join(map(label, self.clusters))}" if self.clusters else ""
        return self.standard_errors + by + (" (approximate)" if self.is_approximate else "")


@dataclass(frozen=True, eq=False, kw_only=True)
class Reportable(Facts):
    """One column of a table, or one series of a figure."""

    sampling: Sampling

    @property
    def terms(self) -> tuple[str, ...]:
        return self.sampling.terms

    def cautions(self, terms: Collection[str]) -> list[Caution]:
        return about(self.sampling.all_cautions, terms)

    def is_void(self, term: str) -> bool:
        return any(caution.voids for caution in self.cautions([term]))


@dataclass(frozen=True)
class TermTest:
    """A p-value of one term, by any method."""

    term: str | None
    """None where the hypothesis is not that one coefficient is zero."""
    estimate: float | None
    pvalue: float
    method: str
    cautions: Sequence[Caution]
    floor: float = 0.0
    """No smaller p-value can be told from zero."""
    allows_leverage_one: bool = False
    """Whether the method holds where one cluster alone identifies the term."""


class OwnEntry(NamedTuple):
    """A cell of the user's own row: a value, perhaps with its standard error; an interval; or else a p-value."""

    value: Any
    se: float | None = None
    pvalue: float | None = None
    cautions: Sequence[Caution] = ()
    floor: float = 0.0
