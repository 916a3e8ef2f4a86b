"""One coding of the terms for all partitions, learnt from a few rows that show every level."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import muted
from panelwise.design.categories import Categories
from panelwise.design.coding import Coding, learn_coding
from panelwise.design.expressions import Variables, take_rows
from panelwise.design.functions import MAX_COLUMNS
from panelwise.design.terms import Terms
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array

_PROBE_ROWS = 16


def _revealing_rows(terms: Terms, variables: Variables, rows: Array | None = None) -> Variables:
    """The variables in a few spaced rows, and in the first row of each level."""
    rows = np.arange(len(next(iter(variables.values())))) if rows is None else rows
    chosen = [rows[:: max(len(rows) // _PROBE_ROWS, 1)]]
    with muted():  # The shards have kept the cautions.
        values = [expression.evaluate(variables) for expression in terms.expressions.values()]
    for value in values:
        if isinstance(value, Categories):
            first = ~pd.Series(value.codes[rows]).duplicated().to_numpy()
            chosen.append(rows[first][: MAX_COLUMNS + 1])
    return take_rows(variables, variables, np.unique(np.concatenate(chosen)))


def _examples(terms: Terms, piece: Piece) -> Variables:
    keep = piece.placement.keep
    return _revealing_rows(terms, piece.variables, None if keep is None else np.flatnonzero(keep))


def _stack(column: str, parts: Sequence[Any]) -> Any:
    categorical = [part for part in parts if isinstance(part, pd.Categorical)]
    if categorical and len(categorical) < len(parts):
        raise PanelwiseError(
            f"Column {column!r} holds numbers in some partitions and text in others, such as {categorical[0][0]!r}. "
            f"Correct it, or write C({column})."
        )
    joined = pd.concat([pd.Series(part) for part in parts])
    if categorical and not all(part.categories.equals(parts[0].categories) for part in parts):
        return pd.Categorical(np.asarray(joined))
    return joined.to_numpy() if joined.dtype.kind in "biuf" else joined.array


def _merge(terms: Terms, parts: Sequence[Variables]) -> Variables:
    columns = {alias: terms.formula.variables[alias].column for alias in parts[0]}
    return _revealing_rows(
        terms, {alias: _stack(name, [part[alias] for part in parts]) for alias, name in columns.items()}
    )


def learn_terms(terms: Terms, pieces: Spread, is_numeric: bool) -> tuple[Coding, Array]:
    """The coding, and a typical value of each column. Where there are no levels to find, any rows will do."""
    steps = partial(_examples, terms), partial(_merge, terms)
    variables = (is_numeric and pieces.glimpse().reduce(*steps)) or pieces.reduce(*steps)
    rows = len(next(iter(variables.values())))
    with muted():
        coding, values = learn_coding(terms, variables, rows, None, str)
    has_constant = terms.intercept or bool(terms.formula.fixed_effects)
    return coding, coding.columns(values, rows).typical_values(has_constant, terms.reports_intercept)
