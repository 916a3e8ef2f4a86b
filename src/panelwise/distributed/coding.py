"""One coding of the terms for all partitions, learnt from a few rows that show every level."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.formula import Formula
from panelwise.design.terms import MAX_COLUMNS, Terms, Values
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError
from panelwise.estimate.ols import typical_values
from panelwise.runtime.jit import Array

_PROBE_ROWS = 16


def _revealing_rows(terms: Terms, values: Values, rows: Array) -> Values:
    """The variables in a few spaced rows, and in the first row of each level."""
    chosen = [rows[:: max(len(rows) // _PROBE_ROWS, 1)]]
    for expression in terms.expressions:
        if isinstance(values[expression], pd.Categorical):
            first = ~pd.Series(values[expression].codes[rows]).duplicated().to_numpy()
            chosen.append(rows[first][: MAX_COLUMNS + 1])
    picked = np.unique(np.concatenate(chosen))
    return {alias: values[alias][picked] for alias in terms.formula.variables}


def _examples(terms: Terms, piece: Piece) -> Values:
    keep = piece.placement.keep
    return _revealing_rows(
        terms, piece.values(terms), np.arange(piece.shard.rows) if keep is None else np.flatnonzero(keep)
    )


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


def _merge(terms: Terms, parts: Sequence[Values]) -> Values:
    variables = {
        alias: _stack(v.column, [part[alias] for part in parts]) for alias, v in terms.formula.variables.items()
    }
    values = terms.evaluate(variables, str)
    return _revealing_rows(terms, values, np.arange(len(values[terms.outcome])))


def learn_terms(formula: Formula, pieces: Spread, is_numeric: bool) -> tuple[Terms, Array]:
    """The coding, and a typical value of each column. Where there are no levels to find, any rows will do."""
    terms = Terms.of(formula)
    steps = partial(_examples, terms), partial(_merge, terms)
    values = terms.evaluate((is_numeric and pieces.glimpse().reduce(*steps)) or pieces.reduce(*steps), str)
    terms = terms.learn(values)
    has_constant = terms.intercept or bool(formula.effects)
    return terms, typical_values(terms.columns(values), has_constant, terms.reports_intercept)
