"""One set of permutations for several hypotheses, as the step-down of Westfall and Young (1993) needs.

The fits may use different units, as when outcomes are missing for different people. The lottery is rerun on all of
them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelwise.design.factors import match_labels
from panelwise.errors import PanelwiseError, listed
from panelwise.inference.multiple import all_units
from panelwise.inference.randomization.assignment import Assignment, require_permutations
from panelwise.inference.randomization.assignment_set import AssignmentSet, Permutations, distinct_rows
from panelwise.inference.randomization.permuter import Permuter
from panelwise.runtime.jit import Array

_ABSENT = -1


def _by_unit(values: Sequence[Array], places: Sequence[Array], n_units: int) -> Array:
    """Units × fits."""
    table = np.full((n_units, len(values)), _ABSENT)
    for at, (own, place) in enumerate(zip(values, places, strict=True)):
        table[place, at] = own
    return table


def _completed(table: Array) -> Array:
    """Each fit numbers the paths, or the strata, in its own way. A unit that one fit lacks takes its number there from
    the units that agree with it in the other fits, if those all have the same.
    """
    kinds, which = distinct_rows(table)
    for kind in np.flatnonzero((kinds == _ABSENT).any(axis=1)):
        is_known = kinds[kind] != _ABSENT
        alike = kinds[
            ((kinds == kinds[kind]) | (kinds == _ABSENT))[:, is_known].all(axis=1)
            & (kinds == kinds[kind])[:, is_known].any(axis=1)
        ]
        highest, lowest = alike.max(axis=0), np.where(alike == _ABSENT, np.iinfo(int).max, alike).min(axis=0)
        kinds[kind] = np.where(is_known, kinds[kind], np.where(highest == lowest, highest, _ABSENT))
    return kinds[which]


class SharedDraws(NamedTuple):
    statistics: Array
    draws: Array
    """Hypotheses × permutations. The observed assignment is among them."""
    permutations: Permutations


def shared_draws(permuters: Sequence[Permuter], reps: int, seed: int) -> SharedDraws:
    """Each hypothesis's t, with its own null imposed."""
    assignments: list[Assignment] = [permuter.assignment for permuter in permuters]
    if len(units := dict.fromkeys(one.unit for one in assignments)) > 1:
        raise PanelwiseError(f"Westfall-Young permutes the same units in all fits, and these have {listed(units)}.")
    labels = [one.labels() for one in assignments]
    every = all_units(labels)
    places = [match_labels(every, own) for own in labels]
    paths, strata = (
        _completed(_by_unit([getattr(one, name) for one in assignments], places, len(every)))
        for name in ("paths", "stratum")
    )
    kinds, kind = distinct_rows(paths)
    is_compared = (_by_unit([one.is_compared for one in assignments], places, len(every)) == 1).any(axis=1)
    # A unit whose path some fit cannot know trades only with its like, and so does one that no hypothesis compares.
    keys = np.column_stack([strata, paths == _ABSENT, np.where(is_compared, _ABSENT, kind)])
    traits = np.zeros(len(every))
    for one, place in zip(assignments, places, strict=True):
        require_permutations(one)
        traits[place] += one.traits / (np.abs(one.traits).max() or 1)
    permutations = Permutations(AssignmentSet(kind, distinct_rows(keys)[1], traits), reps, seed)

    def t(permuter: Permuter, assigned: Array) -> Array:
        """The outcome under the null is (y - θd) + θd."""
        estimates, covariance = permuter.permute(assigned).lines()
        outcome = np.array([1.0, permuter.value])
        return estimates @ outcome / np.sqrt(permuter.q * (covariance @ outcome) @ outcome)

    def of_batch(batch: slice) -> tuple[Array, ...]:
        drawn = permutations.assignments(batch)
        return tuple(t(permuter, kinds[drawn[:, places[at]], at]) for at, permuter in enumerate(permuters))

    draws = np.array(min(permuters, key=lambda one: one.batch).over_batches(permutations.count, of_batch))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = np.array([t(one, one.assignment.paths[None])[0] for one in permuters])
    if not np.isfinite(statistics).all():
        raise PanelwiseError("One of these terms has a variance of zero, so there is no t statistic to compare.")
    return SharedDraws(
        statistics, draws if permutations.enumerated else np.column_stack([draws, statistics]), permutations
    )
