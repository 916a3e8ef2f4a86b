"""Groupings: the columns of a fixed effect or a cluster variable, as a user names them."""

import re
from collections.abc import Sequence
from itertools import chain

from panelwise.design.syntax import split_outside_brackets
from panelwise.errors import PanelwiseError
from panelwise.io.column_names import find_column, match_column

Grouping = tuple[str, ...]
"""The columns whose combinations make a fixed effect or a cluster variable."""


def grouping_name(grouping: Grouping) -> str:
    return "^".join(grouping)


def joined(*groupings: Grouping) -> Grouping:
    """The combinations of them all."""
    return tuple(dict.fromkeys(chain(*groupings)))


def parse_groupings(text: str, columns: Sequence[str]) -> tuple[Grouping, ...]:
    """Read `a + b^c`, or `a + b:c`."""
    if not isinstance(text, str) or match_column(text, columns) is not None:
        return ((find_column(text, columns),),)
    groupings: dict[frozenset[str], Grouping] = {}
    for term in split_outside_brackets(text, "+"):
        names = [
            name if match_column(name, columns) else re.sub(r"^C\(([^,()]*)\)$", r"\1", name)
            for part in ([term] if match_column(term, columns) else split_outside_brackets(term, "^"))
            for name in ([part] if match_column(part, columns) else split_outside_brackets(part, ":"))
        ]
        for name in names:
            if re.fullmatch(r"i\.\w+", name) and match_column(name, columns) is None:
                raise PanelwiseError(f"Cannot read {name!r}: a fixed effect needs no prefix. Write {name[2:]}.")
            if not name or (re.search(r"[:*#(\[]", name) and name[0] != "`" and match_column(name, columns) is None):
                raise PanelwiseError(
                    f"Cannot read {text!r}: fixed effects and clusters are columns joined by +, with a^b for the "
                    "combinations of two. A fixed effect with a slope is a[t]. Compute anything else as a column."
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
