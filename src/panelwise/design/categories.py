"""`C()` and `i()`: a column as levels, and the way in which those become dummies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.design.factors import Factor, bare, compact, encode, match_labels
from panelwise.design.operators import kind_of
from panelwise.design.time_labels import dated, stated_order
from panelwise.design.values import missing_rows
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array


class Treatment(NamedTuple):
    """Dummies for all levels but the reference."""

    reference: Any = None


def level_name(level: object) -> str:
    """2.0 as 2, and a date without its midnight."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level).removesuffix(" 00:00:00")


def _as_list(levels: Any) -> list[Any]:
    return (
        []
        if levels is None
        else list(levels)
        if isinstance(levels, list | tuple | range | set | np.ndarray)
        else [levels]
    )


@dataclass(frozen=True, eq=False)
class Levels:
    """How a categorical factor is coded, whatever the rows."""

    labels: pd.Index
    prefix: str | None = None
    """For `i()`: what comes before "::" in the terms' names."""
    references: tuple[Any, ...] = ()
    """As the user stated them."""
    contrasts: Any = None
    """formulaic's, where they are not dummies."""
    spans_intercept: bool = True
    places: Mapping[Any, float] = field(default_factory=dict)
    """Where each bin of numbers lies on an axis."""
    empty_bins: tuple[Any, ...] = ()

    def stated(self, typed: str) -> Array:
        """The references' positions."""
        found = [match_labels(self.labels, pd.Index([level]))[0] for level in self.references]
        if absent := [level for level, at in zip(self.references, found, strict=True) if at < 0]:
            raise PanelwiseError(
                f"The reference {absent[0]!r} of {typed} is not a level in the rows used. They have "
                f"{listed(map(level_name, self.labels), 12)}."
            )
        return np.array(found, int)


class Categories(NamedTuple):
    """The value of a categorical expression in some rows."""

    codes: Array
    levels: Levels


def _coded(values: Any) -> Factor:
    if isinstance(values, Categories):
        return Factor(values.codes, values.levels.labels)
    column = bare(values if isinstance(values, pd.Series) else pd.Series(values, copy=False))
    if (gaps := missing_rows(column)) is not None:
        raise PanelwiseError(f"it leaves {gaps.sum():,} rows without a category")
    factor = encode(column, "the expression")
    return Factor(factor.codes, factor.labels.astype(column.dtype)) if column.dtype.kind == "f" else factor


def _read_contrasts(contrasts: Any) -> dict[str, Any]:
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if contrasts is None or isinstance(contrasts, Treatment):
        return {"references": tuple(_as_list(contrasts and contrasts.reference))}
    from formulaic.transforms import contrasts as known

    if type(contrasts) is known.TreatmentContrasts:
        return {"references": () if contrasts.base is known.UNSET else (contrasts.base,)}
    return {"contrasts": contrasts if isinstance(contrasts, known.Contrasts) else known.CustomContrasts(contrasts)}


def categories(
    data: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None, spans_intercept: bool = True
) -> Categories:
    """`C()`."""
    if isinstance(contrasts, str | Real):
        raise PanelwiseError(
            f"to state a reference level, write C(x, Treatment({contrasts!r})) or i(x, ref={contrasts!r})"
        )
    factor = _coded(data)
    codes, labels = factor.codes, factor.labels
    if levels is not None:
        labels = pd.Index(list(levels))
        position = match_labels(labels, factor.labels)
        if (position < 0).any():
            raise PanelwiseError(f"it leaves out levels of the data: {listed(factor.labels[position < 0])}")
        codes = position.astype(np.int32)[codes]
    return Categories(codes, Levels(labels, spans_intercept=spans_intercept, **_read_contrasts(contrasts)))


def _in_order_of_time(factor: Factor) -> Factor:
    """As text, 2020m10 would come before 2020m2."""
    if kind_of(factor.labels) != "text" or (times := dated(factor.labels)) is None:
        return factor
    order = np.argsort(times.values, kind="stable")
    return Factor(np.argsort(order).astype(np.int32)[factor.codes], factor.labels[order])


def _binned(factor: Factor, bins: Any, levels: Levels) -> Categories:
    """A bin stands where its first member stood, or where the level or number that it is named after stands."""
    if not isinstance(bins, Mapping) or any(map(callable, bins.values())):
        raise PanelwiseError("bin is a dictionary from each new level to the old ones, as in {'early': range(-9, -4)}")
    old, is_numeric = factor.labels, factor.labels.dtype.kind in "iuf"
    renamed, taken = list(old), np.zeros(factor.size, bool)
    rank = dict(zip(renamed, map(float, old if is_numeric else range(factor.size)), strict=True))
    places, empty = {}, []
    for name, members in bins.items():
        found = match_labels(old, pd.Index(_as_list(members)))
        if taken[found := np.unique(found[found >= 0])].any():
            raise PanelwiseError(f"the level {level_name(old[found[taken[found]][0]])} is in two bins")
        if not len(found):
            empty.append(name)
            continue
        taken[found] = True
        namesake = match_labels(old, pd.Index([name]))[0]
        label = name if namesake < 0 else old[namesake]
        rank.setdefault(label, float(label) if is_numeric and isinstance(label, Real) else rank[old[found[0]]])
        for at in found:
            renamed[at] = label
        if is_numeric and not isinstance(label, Real):
            places[label] = float(min(old[found], key=lambda level: abs(level - np.median(old))))
    labels = sorted(dict.fromkeys(renamed), key=rank.__getitem__)
    binned = compact(np.array(list(map(labels.index, renamed)), np.int32)[factor.codes], pd.Index(labels))
    stated = [(level, match_labels(old, pd.Index([level]))[0]) for level in levels.references]
    references = tuple(dict.fromkeys(level if at < 0 else renamed[at] for level, at in stated))
    levels = replace(levels, labels=binned.labels, references=references, places=places, empty_bins=tuple(empty))
    return Categories(binned.codes, levels)


def indicators(data: Any, prefix: str, ref: Any = None, bin: Any = None, spans_intercept: bool = False) -> Categories:
    """One factor of `i()`."""
    factor, references = _coded(data), tuple(_as_list(ref))
    if not isinstance(data, Categories) and stated_order(data.dtype) is None:
        factor = _in_order_of_time(factor)
    levels = Levels(factor.labels, prefix, references, None, spans_intercept and not references)
    return Categories(factor.codes, levels) if bin is None else _binned(factor, bin, levels)


def second_factor(data: Any, prefix: str, ref: Any = None, bin: Any = None) -> Any:
    """A number multiplies the first factor's dummies, unless it is given levels of its own."""
    is_number = not isinstance(data, Categories) and data.dtype.kind in "biuf"
    return data if is_number and ref is None and bin is None else indicators(data, prefix, ref, bin)
