"""Which column is time. `panel=` always decides; without it the data's structure does, and never a column's name."""

from collections.abc import Callable

import numpy as np

from panelwise.design.names import joined
from panelwise.design.time_labels import dated
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.levels.candidates import other_ids
from panelwise.inference.levels.term_cells import TermCells
from panelwise.inference.linear.contrast import Contrast

_MOST_PERIODS = 5_000


def _switches_on(contrast: Contrast, unit: str, time: str) -> bool:
    """Whether the term changes along this column, within a unit, and only ever upward."""
    cells = TermCells.of(contrast, (unit,), (time,))
    steps = np.diff(cells.value)[cells.group[1:] == cells.group[:-1]]
    return bool((steps > 0).any() and not (steps < 0).any())


def time_columns(contrast: Contrast, choice: CovarianceChoice) -> list[str]:
    """The columns that may be time, the likeliest first.

    Among the effects, time is what holds dates or years, what cuts across the clusters, what a policy switches on
    along, and what has fewer levels, in that order. Outside the effects, only dates or years are taken for time.
    """
    regression = contrast.regression
    if choice.panel is not None:
        return [choice.panel.time] if regression.groups.is_usable((choice.panel.time,)) else []
    level_counts, effects = regression.level_counts(), joined(*regression.request.formula.fixed_effects)

    def levels(*names: str) -> int:
        return level_counts.n_clusters(joined(names))

    def is_dated(name: str) -> bool:
        return levels(name) <= _MOST_PERIODS and dated(regression.groups.labels((name,))) is not None

    def likeliest(names: list[str], *signs: Callable[[str], bool]) -> list[str]:
        """A sign is read only where the earlier ones leave a choice."""
        if len(names) < 2 or not signs:
            return sorted(names, key=levels)
        having = list(filter(signs[0], names))
        others = [name for name in names if name not in having]
        return [
            *likeliest(having, *signs[1:]),
            *(sorted(others, key=levels) if having else likeliest(others, *signs[1:])),
        ]

    def crosses_clusters(name: str) -> bool:
        if (name,) in (absorbed := regression.request.formula.fixed_effects):  # The fit has asked this already.
            return not all(level_counts.is_nested(absorbed.index((name,)), cluster) for cluster in choice.clusters)
        return any(levels(name, *cluster) > levels(name) for cluster in choice.clusters)

    def switches(name: str) -> bool:
        return _switches_on(contrast, max((other for other in effects if other != name), key=levels), name)

    few = [name for name in reversed(effects) if 1 < levels(name) <= _MOST_PERIODS]
    ranked = likeliest(few, is_dated, crosses_clusters, switches)
    if ranked and (len(effects) > 1 or is_dated(ranked[0])):
        return ranked
    in_model = {
        *joined(*choice.clusters),
        *(name for name in regression.request.formula.ids if name in regression.columns),
    }
    outside = [name for name in (*sorted(in_model), *other_ids(regression, None)) if name not in effects]
    return [*(name for name in outside if regression.groups.is_usable((name,)) and is_dated(name)), *ranked]
