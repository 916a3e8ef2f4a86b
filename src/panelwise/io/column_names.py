"""Finding the column that a user names."""

import unicodedata
from collections.abc import Sequence

from panelwise.cautions import warn
from panelwise.errors import PanelwiseError, unknown


def match_column(name: str, columns: Sequence[str]) -> str | None:
    """The column called `name`. An accent may be stored as one character or as two."""
    if name in columns:
        return name
    composed = unicodedata.normalize("NFC", name)
    return next((column for column in columns if unicodedata.normalize("NFC", column) == composed), None)


def in_another_case(name: str, columns: Sequence[str]) -> str | None:
    """The one column that differs from `name` only in letter case."""
    alike = [column for column in columns if column.casefold() == name.casefold()]
    if len(alike) == 1:
        warn(f"There is no column {name!r}, so {alike[0]!r} is used.")
    return alike[0] if len(alike) == 1 else None


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def find_column(name: object, columns: Sequence[str]) -> str:
    if not isinstance(name, str):
        raise PanelwiseError(f"Expected the name of a column, got a {type(name).__name__}.")
    found = match_column(name, columns)
    if found is None:
        found = match_column(_unquoted(name), columns) or in_another_case(_unquoted(name), columns)
    if found is None:
        raise unknown("column", _unquoted(name), columns)
    return found
