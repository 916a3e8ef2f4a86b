"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence

from panelwise.errors import PanelwiseError
from panelwise.io.options import ReadOptions

_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_INVISIBLE = "\ufeff\u200b"


def filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _numbers(row: Sequence[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in filled(row))


def usual_length(rows: Sequence[Sequence[str]]) -> int:
    lengths = Counter(len(row) for row in rows if filled(row))
    return max(lengths, key=lambda length: (lengths[length], length), default=0)


def find_header(name: str, rows: Sequence[Sequence[str]], options: ReadOptions) -> int:
    """The first row that is about as full as the table under it."""
    present = [at for at, row in enumerate(rows) if filled(row) and at >= (options.skip or 0)]
    if not present:
        raise PanelwiseError(f"{name} is empty{' below the skipped lines' if options.skip else ''}.")
    if options.skip is not None:
        return present[0]
    length = usual_length(rows)
    usual = [row for row in rows if len(row) == length]
    used = [j for j in range(length) if any(row[j].strip() for row in usual)]

    def could_be_header(row: Sequence[str]) -> bool:
        fits = len(row) > used[-1] and not filled(row[length:])
        return fits and len(filled(row)) > min(max(len(used) / 2, 1), len(used) - 1)

    header = next((at for at in present if could_be_header(rows[at])), present[0])
    above = [at for at in present if at < header]
    if above and _numbers(rows[header]) and len(filled(rows[above[-1]])) > 1 and not _numbers(rows[above[-1]]):
        return above[-1]  # that was the header, and the rows do not match it
    if _numbers(rows[header]) == len(filled(rows[header])):
        raise PanelwiseError(
            f"{name} has no header: line {header + 1} holds only numbers. Add a line of column names, or mark "
            f"the header's place with {options.flag('skip')}."
        )
    if above:
        options.guessed(f"Took line {header + 1} of {name} as the header, and skipped the title above it", "skip")
    return header


def column_names(name: str, header: Sequence[str]) -> list[str]:
    cleaned = (" ".join(cell.replace("\u00a0", " ").strip().strip(_INVISIBLE).splitlines()) for cell in header)
    return require_distinct(name, [cell or f"Unnamed: {at}" for at, cell in enumerate(cleaned)])


def require_distinct(name: str, columns: Sequence[str]) -> list[str]:
    for column, count in Counter(columns).items():
        if count > 1:
            raise PanelwiseError(
                f"{name} has duplicate column names: {column!r} occurs {count} times. Rename all but one."
            )
    return list(columns)
