"""How the treatment was assigned: as the user states it, or as it is inferred.

The audit, its placebo treatments, randomization inference and Westfall-Young all draw from one `Assignment`, as in
Coppock's ri2 and randomizr.
"""

import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Way, argument
from panelwise.cautions import Caution, Doubt
from panelwise.design.names import Grouping, grouping_name, joined, parse_clusters
from panelwise.errors import PanelwiseError, listed
from panelwise.inference.randomization.assignment_set import AssignmentSet
from panelwise.io.column_names import find_column
from panelwise.runtime.jit import Array

Columns = str | Sequence[str] | None


class DesignError(PanelwiseError):
    """The data contradict the design."""


class StatedDesign(NamedTuple):
    """What the user has said. Whatever is empty is left to be inferred."""

    treatment: tuple[str, ...] = ()
    by: Grouping | None = None
    strata: Grouping | None = None

    @classmethod
    def read(cls, treatment: Columns, by: Columns, strata: Columns, columns: Sequence[str]) -> "StatedDesign":
        if len(units := parse_clusters(by, columns)) > 1:
            raise PanelwiseError(
                f"{argument('by')} is one unit of assignment. For the combinations of two columns, write 'a^b'."
            )
        names = [treatment] if isinstance(treatment, str) else treatment or ()
        treated = tuple(dict.fromkeys(find_column(name, columns) for name in names))
        return cls(treated, units[0] if units else None, joined(*parse_clusters(strata, columns)) or None)

    @property
    def is_empty(self) -> bool:
        return not any(self)

    @property
    def way(self) -> Way:
        """The same as keywords, and as flags."""
        treatment = self.treatment[0] if len(self.treatment) == 1 else list(self.treatment)
        groupings = {name: grouping_name(one) for name, one in (("by", self.by), ("strata", self.strata)) if one}
        keywords = ({"treatment": treatment} if treatment else {}) | groupings
        flags = [
            *(f"--treatment {shlex.quote(name)}" for name in self.treatment),
            *(f"--{k} {v}" for k, v in groupings.items()),
        ]
        return Way(", ".join(f"{name}={value!r}" for name, value in keywords.items()), " ".join(flags))


@dataclass(frozen=True, eq=False, kw_only=True)
class Assignment:
    """The treatment columns, the unit of assignment, the strata and the arms. The arrays are by unit."""

    treatment: Sequence[str]
    by: Grouping | None
    """None where each observation was assigned by itself."""
    strata: Grouping | None
    stated: StatedDesign
    paths: Array
    """Which of the distinct paths of treatment each unit has. Without time, those are the arms."""
    stratum: Array
    is_compared: Array
    """False in the arms that the hypothesis does not concern. Those units keep their treatment."""
    traits: Array
    """As in `AssignmentSet`."""
    labels: Callable[[], pd.Index]
    cautions: Sequence[Caution] = ()

    @cached_property
    def possible(self) -> AssignmentSet:
        """A unit that is not compared shares a stratum only with others of its own arm."""
        left_alone = self.stratum.max() + 1 + self.paths
        return AssignmentSet(self.paths, np.where(self.is_compared, self.stratum, left_alone), self.traits)

    @property
    def unit(self) -> str:
        return grouping_name(self.by) if self.by else "observation"

    @property
    def lottery(self) -> str:
        """Such as "by school within district"."""
        within = f" within {grouping_name(self.strata)}" if self.strata else ""
        return f"by {self.unit}{within}{'' if self.is_compared.all() else ', among the arms compared'}"

    @property
    def premise(self) -> str:
        return premise(self.stated, self.treatment, self.by, self.strata)


def premise(stated: StatedDesign, treatment: Sequence[str], by: Grouping | None, strata: Grouping | None) -> str:
    source = "Inferred from the model" if stated.is_empty else "As stated"
    unit, within = grouping_name(by) if by else "observation", f" within {grouping_name(strata)}" if strata else ""
    default = "" if stated.is_empty or stated.by else " (the unit is the default)"
    return (
        f"{source}, {listed(treatment)} {'was' if len(treatment) == 1 else 'were'} assigned by {unit}{within}{default}."
    )


def require_permutations(assignment: Assignment) -> None:
    if assignment.possible.n_assignments < 2:
        within = f" within {grouping_name(assignment.strata)}" if assignment.strata else ""
        raise PanelwiseError(
            f"{listed(assignment.treatment)} is the same in every {assignment.unit}{within}, so no other permutation "
            f"differs."
        )


def under_permutations(cautions: Iterable[Caution], assignment: Assignment) -> list[Caution]:
    """Those of a fit that still hold.

    Permutations allow for any skewness, and for any dependence if the unit is right.
    """
    is_stated = assignment.stated.by or assignment.stated.strata
    allowed = (Doubt.SKEWED_ERRORS, Doubt.FEW_EVENTS, *([Doubt.DEPENDENCE] if is_stated else []))
    return [caution for caution in cautions if caution.kind not in allowed]
