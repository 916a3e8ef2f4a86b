"""Which columns of a regression's data were assigned. This is the one place where that is inferred.

A column can have been assigned to some units only if it has one value in each unit, or in each unit and period, and is
not the same for all units. By default the treatment is the tested terms' own such columns, with the dummies that
exclude them, which are the other arms. Any regressor that only restates the treatment, as an ever-treated dummy does,
moves too.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from panelwise.advice import PANEL, Advice, argument, option
from panelwise.cautions import Caution, Doubt, muted
from panelwise.design.factors import Factor, cross, encode
from panelwise.design.formula import Formula
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.request import InputColumns
from panelwise.design.time_labels import ranks_in_time
from panelwise.errors import PanelwiseError, TooLargeError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.randomization.assignment import DesignError, StatedDesign
from panelwise.inference.randomization.assignment_set import complete_paths
from panelwise.runtime.jit import Array

MOST_CELLS = 5e7
"""In a table of units by periods, or of paths by contexts, which is 400 MB."""
_DIGITS = 11
"""Values that agree to so many digits of the column's largest differ only by the rounding of their calculation."""
_BY_CHANCE = 0.01
"""A pattern between two columns is mentioned if independent columns would show it less often than this."""
_GLANCE = 2_000
"""So many rows rule out most columns, before all the rows are read."""


def stored_columns(formula: Formula, name: str) -> set[str]:
    """The data's own columns behind a column of the formula, which may be a lag."""
    if name not in formula.shifts:
        return {name}
    return set().union(*(stored_columns(formula, inner) for inner in formula.columns_in(formula.shifts[name].code)))


def columns_by_term(rows: MemoryRegression) -> dict[str, list[str]]:
    """For the terms that the regression has kept."""
    formula, kept = rows.terms.formula, set(rows.ols.terms)
    by_block = {block: formula.columns_in(*(one.code for one in block.encodings)) for block in rows.terms.blocks}
    return {term: columns for block, columns in by_block.items() for term in block.names if term in kept}


class SampleColumns:
    """The data's columns over the rows used, in the regression's order."""

    def __init__(self, rows: MemoryRegression) -> None:
        self._rows, self._factors = rows, dict[str, Factor]()
        self.input_rows = rows.layout.source_rows()

    def fetched(self, names: Sequence[str]) -> InputColumns:
        with muted():  # The fit has read them, and has their cautions.
            source = InputColumns(self._rows.groups.table, [self._rows.request], names)
            source.add_shifts(self._rows.request, names)
        return source

    def values(self, name: str, rows: slice = slice(None)) -> Array:
        """Numbers as they are, and anything else as its codes."""
        values = self.fetched([name]).columns.arrays[name].take(self.input_rows[rows])
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
            codes = encode(values, name)
            is_numeric = codes.labels.dtype.kind in "biuf" and not codes.labels.hasnans
            return codes.labels.to_numpy(float)[codes.codes] if is_numeric else codes.codes + 0.5
        if values.dtype.kind != "f":
            return values.astype(np.int64)
        grain = 10.0 ** np.floor(np.log10(np.nanmax(np.abs(values), initial=0) or 1.0) - _DIGITS)
        return np.nan_to_num(
            values if (values == np.round(values)).all() else np.round(values / grain) * grain, nan=-1e300
        )

    def factor(self, name: str) -> Factor:
        if name not in self._factors:
            self._factors[name] = encode(self.values(name), name)
        return self._factors[name]

    def is_function_of(self, name: str, groups: Array) -> bool:
        if len(groups) > _GLANCE and by_group(self.values(name, slice(_GLANCE)), groups[:_GLANCE]) is None:
            return False
        return by_group(self.values(name), groups) is not None

    def dummy(self, name: str) -> Array | None:
        """Its flags, if it is 0 or 1 in every row."""
        for rows in (slice(_GLANCE), slice(None)):
            if not (((values := self.values(name, rows)) == 0) | (values == 1)).all():
                return None
        return values == 1


class TreatmentColumns:
    """`columns` are those of the formula that move, and `states` their distinct values, row by row."""

    def __init__(
        self,
        rows: MemoryRegression,
        terms: Sequence[str],
        stated: StatedDesign,
        by: Grouping | None,
        times: Sequence[str],
    ) -> None:
        """`times` are the columns that may be time, the likeliest first."""
        self._rows, self._formula, self._stated, self._by = rows, rows.terms.formula, stated, by
        self.data, self._name = SampleColumns(rows), listed(terms)
        self.units = np.arange(rows.layout.rows) if by is None else rows.factor(by).codes
        by_term = columns_by_term(rows)
        if constant := [term for term in terms if term not in by_term]:
            raise PanelwiseError(f"{constant[0]} is the same in every row, so it cannot be permuted.")
        self._own = list(dict.fromkeys(name for term in terms for name in by_term[term]))
        self._in_others = list(dict.fromkeys(name for term in by_term if term not in terms for name in by_term[term]))
        self.time, self.columns = self._first_columns([] if by is None else [name for name in times if name not in by])
        self.cautions = list[Caution]()
        self._add_companions()
        if unmoved := [term for term in terms if not set(by_term[term]) & set(self.columns)]:
            raise DesignError(
                f"{unmoved[0]} is not made from the treatment, {listed(self.columns)}, so no permutation would move "
                f"it. "
                f"Write the term from that column in the formula, or name its own column with {argument('treatment')}."
            )
        self._require_fixed_effects_unmoved()
        self.cautions += self._hidden_treatment()

    @cached_property
    def periods(self) -> Array:
        return self._periods(self.time)

    def _periods(self, time: str | None) -> Array:
        if time is None:
            return np.zeros(len(self.units), np.int64)
        factor = self._rows.factor((time,))
        if (self.units.max() + 1.0) * factor.size > MOST_CELLS:
            raise TooLargeError(f"Permutations are limited to {MOST_CELLS:,.0f} units times periods.")
        return ranks_in_time(factor.labels)[factor.codes].astype(np.int64)

    def _is_assignable(self, name: str, periods: Array) -> bool:
        cells = self.units * (periods.max() + 1) + periods
        return self.data.is_function_of(name, cells) and not self.data.is_function_of(name, periods)

    def _first_columns(self, times: Sequence[str]) -> tuple[str | None, list[str]]:
        """Time, and the stated columns or else the terms' own."""
        wanted = self._stated.treatment or self._own
        # Whole paths are tried first: without time, a column that varies over it could not be told from a covariate.
        for time in [*times[:3], None]:
            periods = self._periods(time)
            found = [name for name in wanted if self._is_assignable(name, periods)]
            if found and (len(found) == len(wanted) or not self._stated.treatment):
                self._require_one_choice(found)
                return time, found
        raise self._not_assignable([name for name in wanted if name not in found], times)

    def _not_assignable(self, names: Sequence[str], times: Sequence[str]) -> PanelwiseError:
        unit = grouping_name(self._by) if self._by else "observation"
        if self.data.is_function_of(names[0], np.zeros(len(self.units), int)):
            return PanelwiseError(f"{names[0]} is the same in every row, so it cannot be permuted.")
        for time in times[:3]:
            if self.data.is_function_of(names[0], self._periods(time)):
                return DesignError(
                    f"{names[0]} is the same for every {unit} in each {time}. If it was assigned to the periods, as a "
                    f"national shock is, give {option('by', time)}."
                )
        within = f"{unit} and {times[0]}" if times else unit
        # A measure may vary over periods that nobody has named, which contradicts no design.
        return (DesignError if times or self.data.dummy(names[0]) is not None else PanelwiseError)(
            f"{listed(names)} varies within {within}, so it was not assigned at that level. Name the unit of "
            f"assignment "
            f"with {argument('by')}." + ("" if times else f" If it changes over time, name the period with {PANEL}.")
        )

    def _require_one_choice(self, found: Sequence[str]) -> None:
        """In an interaction of two columns that both could have been assigned, only the user knows which was."""
        shared = set(self._in_others)
        for columns in columns_by_term(self._rows).values() if not self._stated.treatment else ():
            both = [name for name in columns if name in found]
            stored = {frozenset(stored_columns(self._formula, name)) for name in both}
            if len(stored) > 1 and set(columns) <= set(self._own) and shared.intersection(both):
                raise PanelwiseError(
                    f"Any of {listed(both)} might have been assigned. Name the treatment, as in "
                    f"{option('treatment', min(stored_columns(self._formula, both[0])))}."
                )

    @property
    def states(self) -> Factor:
        return cross([self.data.factor(name) for name in self.columns])

    def paths(self) -> tuple[Array, Array]:
        """Distinct paths × periods of states, and each unit's path."""
        table = np.full((self.units.max() + 1, self.periods.max() + 1), np.nan)
        table[self.units, self.periods] = self.states.codes
        paths, which = complete_paths(table)
        return paths.astype(np.int64), which

    def _candidates(self) -> Iterator[str]:
        """The model's further columns that could have been assigned with the treatment."""
        for name in dict.fromkeys([*self._own, *self._in_others]):
            if name not in self.columns and name not in (self._by or ()) and self._is_assignable(name, self.periods):
                yield name

    def _add_companions(self) -> None:
        """Lags of the treatment, the other arms, and whatever restates them all."""
        stored = set().union(*(stored_columns(self._formula, name) for name in self.columns))
        for name in dict.fromkeys([*self._own, *self._in_others]):
            if name not in self.columns and (own := stored_columns(self._formula, name)) & stored:
                if not own <= stored or not self._is_assignable(name, self.periods):
                    raise PanelwiseError(f"{name} mixes the treatment with other columns, so it cannot be rebuilt.")
                self.columns.append(name)
        self._add_arms()
        self.columns += self._restatements(self._candidates())

    def _restatements(self, names: Iterator[str]) -> list[str]:
        """Where most units share their path with others, no covariate would follow the paths so exactly."""
        paths, which = self.paths()
        cells = which[self.units] * paths.shape[1] + self.periods
        are_repeated = 2 * len(paths) <= len(which)
        return [name for name in names if are_repeated and self.data.is_function_of(name, cells)]

    def _add_arms(self) -> None:
        flags = [self.data.dummy(name) for name in self.columns]
        if any(one is None for one in flags):
            return
        taken = np.any(flags, axis=0)  # type: ignore[arg-type]
        for name in [name for name in self._in_others if name not in self.columns]:
            other = self.data.dummy(name)
            if other is None or (other & taken).any() or not self._is_assignable(name, self.periods):
                continue
            if not self._stated.treatment:
                self.columns.append(name)
                taken |= other
            elif self._chance_of_avoiding(taken, other) < _BY_CHANCE and not self._restatements(iter([name])):
                fact = f"{name} is never 1 where the treatment is, so it may be another arm. It is not permuted."
                self._doubt(fact, name)

    def _chance_of_avoiding(self, treated: Array, other: Array) -> float:
        """That none of the treated units would have the `other` trait, were the two independent."""
        is_treated, has_other = (np.bincount(self.units, flags) > 0 for flags in (treated, other))
        return float((1 - has_other.mean()) ** is_treated.sum())

    def _doubt(self, fact: str, name: str) -> None:
        every = [*(column for column in self.columns if column not in self._formula.shifts), name]
        advice = Advice(
            "If it was assigned too, give {}. If it is a product of the treatment, write that product in the formula.",
            StatedDesign(tuple(every)).way,
        )
        self.cautions.append(Caution(Doubt.DESIGN, fact, advice))

    def _require_fixed_effects_unmoved(self) -> None:
        formula = self._formula
        absorbed = {name for grouping in formula.absorbed for name in grouping}
        absorbed |= set(formula.columns_in(*(slope.code for slope in formula.slopes)))
        if moved := [name for name in self.columns if name in absorbed and name not in (self._by or ())]:
            raise PanelwiseError(
                f"{moved[0]} is part of the treatment, and of a fixed effect, which a permutation cannot rebuild. "
                f"Write it "
                f"among the regressors, as C({moved[0]}), or absorb the units of assignment in its place."
            )

    def _hidden_treatment(self) -> list[Caution]:
        """Ready-made columns that depend on the treatment, and yet stay as they are."""
        absorbed = (name for grouping in self._formula.absorbed for name in grouping if name not in self.columns)
        assignable = (
            name for name in absorbed if name not in (self._by or ()) and self._is_assignable(name, self.periods)
        )
        found = [
            Caution(
                Doubt.DESIGN,
                f"The fixed effect of {name} restates the treatment, and is not permuted, so the test is not exact.",
                f"Write it among the regressors, as C({name}).",
            )
            for name in self._restatements(assignable)
        ]
        is_treated = np.any([self.data.values(name) != 0 for name in self.columns], axis=0)
        for name in [] if is_treated.all() else [name for name in self._in_others if name not in self.columns]:
            glance = self.data.values(name, slice(_GLANCE)) != 0
            if glance.all() or self.data.is_function_of(name, self.periods):
                continue
            is_nonzero = self.data.values(name) != 0
            if not is_nonzero[~is_treated].any() and self._chance_of_avoiding(is_nonzero, ~is_treated) < _BY_CHANCE:
                self._doubt(
                    f"{name} is zero wherever the treatment is, yet it is not permuted, so the test is not exact.", name
                )
            elif is_nonzero[is_treated].all() and self._chance_of_avoiding(is_treated, ~is_nonzero) < _BY_CHANCE:
                fact = f"The treatment is zero wherever {name} is, yet it is permuted among all units."
                advice = Advice("If it was assigned within {0}, give {1}.", name, option("strata", name))
                found += [] if name in (self._stated.strata or ()) else [Caution(Doubt.DESIGN, fact, advice)]
        return found
