"""Random tables, written in random dialects, come back as they were."""

import csv
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import panelwise as pw

WORDS = ["Ohio", "São Paulo", "a,b", "x;y", 'say "no"', '5" disk', "O'Brien", "one|two", "tab\there", "back\\slash"]
BROKEN = ["two\nlines", "three\r\nshort\r\nlines", "gap\n\nhere"]


def table(rng, words):
    rows = rng.choice([1, 2, 7, 40, 700])
    makers = [
        lambda: rng.randint(-99, 9999),
        lambda: round(rng.gauss(0, 50), 2) + 0.0001,
        lambda: None if rng.random() < 0.2 else round(rng.random(), 1) + 0.25,
        lambda: rng.choice(words),
    ]
    kinds = [makers[0], makers[1], *rng.choices(makers, k=rng.randint(0, 4))]
    rng.shuffle(kinds)
    return [f"col_{letter}" for letter in "abcdef"[: len(kinds)]], [[make() for make in kinds] for _ in range(rows)]


def assert_same(found, names, rows):
    assert list(found) == names and len(found) == len(rows)
    for name, cells in zip(names, zip(*rows, strict=True), strict=True):
        for value, cell in zip(found[name], cells, strict=True):
            assert pd.isna(value) if cell is None else value == (cell if isinstance(cell, str) else pytest.approx(cell))


@pytest.mark.parametrize("seed", range(250))
def test_delimited(seed, tmp_path):
    rng, out = random.Random(seed), io.StringIO()
    names, rows = table(rng, rng.sample(WORDS + BROKEN, 3))
    end, delimiter = rng.choice(["\n", "\r\n"]), rng.choice(",;\t| ")
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=end)
    out.write(rng.choice(["", "", end, f"Title{end}{end}"]))
    writer.writerow(names)
    for row in rows:
        writer.writerow(row)
        out.write(end * (rng.random() < 0.02))
    text = out.getvalue() + rng.choice(["", "", end * 2, f"{end}Source: made up{end}"])
    text = text.removesuffix(end) if rng.random() < 0.3 else text
    (path := tmp_path / "a.txt").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert_same(pw.read(path), names, rows)


@pytest.mark.parametrize("seed", range(60))
def test_fixed_width(seed, tmp_path):
    rng = random.Random(seed)
    names, rows = table(rng, ["Ohio", "New York", "North Dakota", "São Paulo", "Utah"])
    rows = [[round(cell, 4) if isinstance(cell, float) else cell for cell in row] for row in rows]
    cells = [names, *(["" if cell is None else str(cell) for cell in row] for row in rows)]
    widths, is_left = (
        [max(map(len, column)) + rng.randint(0, 3) for column in zip(*cells, strict=True)],
        rng.random() < 0.5,
    )
    lines = ["  ".join(map(str.ljust if is_left else str.rjust, row, widths)) for row in cells]
    (path := tmp_path / "a.txt").write_text("\n".join(lines), encoding="utf-8")
    assert_same(pw.read(path), names, rows)


@pytest.mark.parametrize("seed", range(80))
def test_stray_quotes_lose_no_row(seed, tmp_path):
    rng = random.Random(seed)
    width, delimiter = rng.randint(2, 5), rng.choice(",\t")
    rows, at = np.arange(40 * width).reshape(40, -1).astype(str).tolist(), rng.randrange(width)
    for row in rows:
        row[at] = "plain"
    for row in rng.sample(rows, rng.randint(1, 4)):
        row[at] = rng.choice(['"Big', '5" disk', 'inches"', '"'])
    (path := tmp_path / "a.txt").write_text("\n".join(map(delimiter.join, [list("abcde"[:width]), *rows])))
    assert len(pw.read(path, quote="none")) == 40
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            assert len(pw.read(path)) == 40 or any("quotes join" in str(each.message) for each in said)
        except pw.PanelwiseError as error:
            assert "quote='none'" in str(error)
