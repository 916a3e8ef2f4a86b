"""Finding the columns that a user names, alone or as groupings."""

import re
import unicodedata
from collections.abc import Sequence

from panelwise.design.syntax import split_outside_brackets
from panelwise.errors import PanelwiseError, unknown, warn

Grouping = tuple[str, ...]
"""The columns whose combinations make a fixed effect or a cluster variable."""


def grouping_name(grouping: Grouping) -> str:
    return "^".join(grouping)


def joined(*groupings: Grouping) -> Grouping:
    """The combinations of them all."""
    return tuple(dict.fromkeys(name for grouping in groupings for name in grouping))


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


def parse_groupings(text: str, columns: Sequence[str]) -> tuple[Grouping, ...]:
    """Read `a + b^c`."""
    if not isinstance(text, str) or match_column(text, columns) is not None:
        return ((find_column(text, columns),),)
    groupings: dict[frozenset[str], Grouping] = {}
    for term in split_outside_brackets(text, "+"):
        names = [
            name if match_column(name, columns) else re.sub(r"^C\(([^,()]*)\)$", r"\1", name)
            for name in split_outside_brackets(term, "^")
        ]
        for name in names:
            if re.fullmatch(r"i\.\w+", name) and match_column(name, columns) is None:
                raise PanelwiseError(f"Cannot read {name!r}: an absorbed effect needs no prefix. Write {name[2:]}.")
            if not name or (re.search(r"[:*#(\[]", name) and name[0] != "`" and match_column(name, columns) is None):
                raise PanelwiseError(
                    f"Cannot read {text!r}: fixed effects and clusters are columns joined by +, with a^b for the "
                    "combinations of two. An effect with a slope is a[t]. Compute anything else as a column."
                )
        grouping = tuple(dict.fromkeys(find_column(name, columns) for name in names))
        groupings.setdefault(frozenset(grouping), grouping)
    return tuple(groupings.values())


def parse_clusters(cluster: str | Sequence[str] | None, columns: Sequence[str]) -> tuple[Grouping, ...]:
    if cluster is None:
        return ()
    entries = cluster if isinstance(cluster, list | tuple) else [cluster]
    found = [grouping for entry in entries for grouping in parse_groupings(entry, columns)]  # type: ignore[arg-type]
    return tuple({frozenset(grouping): grouping for grouping in found}.values())
