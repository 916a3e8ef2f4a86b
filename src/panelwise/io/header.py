"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError
from panelwise.io.options import ReadOptions
from panelwise.io.records import filled

_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_INVISIBLE = "\ufeff\u200b"


_NOTE = re.compile(
    r"\W*(sources?|notes?|quellen?|fuentes?|fonte|bron|data from|last updated?|footnotes?|copyright|anmerkung(en)?)\b"
    r"[^:]{0,20}:|[©*#]+\s*\w+ \w+",
    re.IGNORECASE,
)
FOOTER_ROWS = 40


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _numbers(row: Sequence[str]) -> int:
    return sum(map(is_number, filled(row)))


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
    if above and len(filled(previous := rows[above[-1]])) > 1 and not _numbers(previous):
        years = [cell for cell in filled(rows[header]) if re.fullmatch(r"(19|20)\d\d", cell)]
        is_data = _numbers(rows[header]) > (len(years) if len(years) > 1 else 0)
        if is_data or (len(previous) == length - 1 and above[-1] == header - 1 and len(previous) > 2):
            return above[-1]  # that was the header, and the rows do not match it
    if _numbers(rows[header]) == len(filled(rows[header])):
        raise PanelwiseError(
            f"{name} has no header: line {header + 1} holds only numbers. Add a line of column names, or mark "
            f"the header's place with {reading_option('skip')}."
        )
    if above:
        options.guessed(f"Took line {header + 1} of {name} as the header, and skipped the title above it", "skip")
    return header


def count_footer(name: str, rows: Sequence[Sequence[str]], width: int, options: ReadOptions) -> int:
    """How many of these last rows are notes: they hold no numbers, and follow a blank row or start as notes do."""
    if options.footer is not None:
        kept = [at for at, row in enumerate(rows) if filled(row)]
        return len(rows) - kept[-min(options.footer, len(kept))] if options.footer and kept else 0
    first = len(rows)
    for at in range(len(rows) - 1, 0, -1):
        if not (cells := filled(row := rows[at])):
            continue
        is_short, follows_blank = len(row) < width, not filled(rows[at - 1])
        if _NOTE.match(row[0]) and (len(cells) < width or follows_blank) and (is_short or not _numbers(row)):
            first = at
        elif 2 * _numbers(row) >= len(cells) or not (is_short or len(cells) == 1 < width):
            break
        elif is_short and follows_blank and " " in cells[0]:
            first = at
    last = next((filled(row) for row in reversed(rows[1:first]) if filled(row)), [""])
    if re.fullmatch(r"(grand )?totals?:?|sum(me)?|gesamt|insgesamt", last[0], re.IGNORECASE):
        options.guessed(f"Read the last row of {name}, {last[0]!r}, as data like the others", "footer")
    if first < len(rows):
        options.guessed(f"Left out the notes at the end of {name}, from {filled(rows[first])[0][:40]!r} on", "footer")
    return len(rows) - first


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
