"""How a text file parts its columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.io.header import is_number, usual_length
from panelwise.io.options import ReadOptions
from panelwise.io.records import RULE, Dialect, filled, split_lines

SAMPLE_ROWS = 300
_SPACES = Dialect(" ", in_runs=True)


_QUOTED = re.compile(r'(?<![^,;\t| \r\n])"(?:[^"]++|"")*+"(?![^,;\t| \r\n])')


def _without_quoted(lines: Sequence[str]) -> list[str]:
    """What stands in quotes says nothing of the separator. Only whether it is a number matters."""
    text = (
        "".join(lines).replace('\\"', "")
        if any(re.search(r'\\"[^,;\t| \r\n]|\\""', line) for line in lines)
        else "".join(lines)
    )
    return split_lines(_QUOTED.sub(lambda cell: "0" if re.match(r'"\W*\d', cell[0]) else "q", text))


def _rows(dialect: Dialect, lines: Sequence[str]) -> list[list[str]]:
    return [cells for line in lines if filled(cells := dialect.plain_cells(line))]


def _regular_share(rows: Sequence[Sequence[str]]) -> float:
    length = usual_length(rows)
    return sum(len(row) == length for row in rows) / len(rows) if length > 1 else 0.0


def _best_mark(lines: Sequence[str]) -> tuple[str | None, float]:
    """And the share of rows that it cuts into the usual number of cells."""
    split = {mark: _rows(Dialect(mark), lines) for mark in ",;\t|" if any(mark in line for line in lines)}

    def score(mark: str) -> tuple[bool, int, bool, int]:
        rows, length = split[mark], usual_length(split[mark])
        named = any(len(row) > 1 and not any(re.search(r"^\W*\d|[;\t]", cell) for cell in row) for row in rows[:20])
        return length > 1, named * len(rows) + sum(len(row) == length for row in rows), named, length

    if not split or not score(best := max(split, key=score))[0]:
        return None, 0.0
    # A tab in every line is hardly part of a cell, as a comma may be.
    if _regular_share(split.get("\t", [])) == 1 and not any(best + "\t" in line for line in lines):
        best = "\t"
    return best, _regular_share(split[best])


def _fixed_width(lines: Sequence[str]) -> Dialect | None:
    """Columns start after each position that is blank in all lines. The first line is the header."""
    lines = [line.rstrip() for line in lines if line.strip() and not RULE.fullmatch(line.strip())]
    if len(lines) < 2 or max(map(len, lines)) * len(lines) > 2**31:
        return None
    used = np.zeros(max(map(len, lines)) + 1, bool)
    for low in range(0, len(lines), 10_000):
        letters = np.array(lines[low : low + 10_000], f"U{len(used)}").view(np.uint32)
        used |= (letters.reshape(-1, len(used)) > 32).any(axis=0)
    starts = np.flatnonzero(used & ~np.roll(used, 1)).tolist()
    body, cuts = lines[1:SAMPLE_ROWS], [0]
    widely = Dialect(" ", has_quotes=False, cuts=(0, *(start for start in starts[1:] if not used[start - 2])))
    if all(len(name.split()) == 1 for name in widely.plain_cells(lines[0])):
        starts = list(widely.cuts)
    for start, stop in zip(starts[1:], [*starts[2:], None], strict=False):
        is_named = lines[0][start:stop].strip()
        has_cells = any(line[start:stop].strip() for line in body)
        has_previous = any(line[cuts[-1] : start].strip() for line in body)
        if is_named and (has_previous or used[start - 2] == 0) and (has_cells or used[start - 2] == 0):
            cuts.append(start)
    dialect = Dialect(" ", has_quotes=False, cuts=tuple(cuts))
    parts = (cell.split() for line in body for cell in dialect.plain_cells(line))
    return None if len(cuts) < 2 or any(len(words) > 1 and all(map(is_number, words)) for words in parts) else dialect


def _aligned(text: bytes, skip: int) -> Iterator[Dialect]:
    """The fixed widths that fit, with any title and any notes set aside."""
    whole = split_lines(text.decode())[skip:]
    firsts = [next((at for at, line in enumerate(whole) if len(line.split()) > 1), 0)]
    firsts += [at + 1 for at, line in enumerate(whole[:8]) if not line.strip()]
    lasts = [len(whole), *(at for at in range(max(len(whole) - 10, 2), len(whole)) if not whole[at].strip())]
    for first, last in product(dict.fromkeys(firsts), lasts):
        if found := _fixed_width(whole[first:last]):
            yield found


def _by_spaces(lines: Sequence[str], text: bytes, skip: int) -> Dialect | None:
    rows, singly = _rows(_SPACES, lines), _rows(Dialect(" "), lines)
    header = next((row for row in singly if len(row) > 1), [""])
    if all(header) and sum(len(row) == len(header) for row in singly) > max(
        sum(len(row) == len(header) for row in rows), 0.6 * len(singly)
    ):
        return Dialect(" ")  # two spaces are an empty cell
    is_regular = len({len(row) for row in rows}) == 1
    for found in _aligned(text, skip) if any("  " in line for line in lines) and b'"' not in text[:200] else ():
        if not is_regular or len(found.cuts) == usual_length(rows):
            return found
    is_named = any(len(row) > 1 and not any(map(is_number, row)) for row in rows[:20])
    return _SPACES if usual_length(rows) > 1 and is_named else None


def _stated(sep: str, lines: Sequence[str], text: bytes, skip: int) -> Dialect:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(sep, sep)
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise PanelwiseError(f"The separator must be one plain character, 'tab' or 'space'; got {sep!r}.")
    return _by_spaces(lines, text, skip) or _SPACES if delimiter == " " else Dialect(delimiter)


def find_dialect(name: str, sample: Sequence[str], text: bytes, options: ReadOptions) -> Dialect:
    """From the first lines of the whole `text`."""
    skip = options.skip or 0
    lines, declared = sample[skip : skip + 2 * SAMPLE_ROWS], declared_separator(sample)
    bare = lines if options.quote == "none" else _without_quoted(lines)
    if options.sep or declared:
        dialect = _stated(options.sep or declared or "", bare, text, skip)
    else:
        mark, share = _best_mark(bare)
        header = next((line for line in bare if len(line.split()) > 1 or (mark and mark in line)), "")
        is_clear = mark is not None and (share == 1 or mark in header)
        spaced = None if is_clear else _by_spaces(bare, text, skip)
        is_better = spaced and (mark is None or spaced.cuts or _regular_share(_rows(spaced, bare)) > share)
        dialect = spaced if spaced and is_better else Dialect(mark or ",")
    if not options.sep and dialect.delimiter != ",":
        how = "as columns of fixed width" if dialect.cuts else f"with {dialect.delimiter!r} between the columns"
        options.guessed(f"Read {name} {how}", "sep", routine=dialect.delimiter == "\t" and ".csv" not in name.lower())
    if options.quote == "none":
        return replace(dialect, has_quotes=False)
    if any('\\"' in line for line in lines):
        escaping = replace(dialect, has_backslashes=True)
        faults = [sum(r.is_open or r.is_malformed for r in one.records(lines)) for one in (dialect, escaping)]
        return escaping if faults[1] < faults[0] else dialect
    return dialect


def declared_separator(lines: Sequence[str]) -> str | None:
    """Excel's first line."""
    found = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    return found and found[1]
