"""Our own coding of ids against pandas's."""

import numpy as np
import pandas as pd
import pytest

from panelwise.design.factors import encode

SPELLINGS = {
    "sparse": lambda n: n * 7919 - 10**12,
    "any bits": lambda n: n * -7046029254386353131,
    "floats": lambda n: n * 1e9,
    "short": lambda n: n.astype(str),
    "prefixed": lambda n: "firm no " + n.astype(str),
    "long": lambda n: n.astype(str) + " Société Générale",
    "uneven": lambda n: n.map(lambda at: "ab\0é"[: at % 5] * (at % 4) + "z" * (at % 3)),
    "rarely long": lambda n: n.astype(str).mask(n == n.iloc[len(n) // 3], "123456789"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("rows", [1, 9, 300, 40_000])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_codes_follow_the_sorted_labels(spelling, rows, is_sorted):
    numbers = np.random.default_rng(rows).integers(0, rows, rows + 2)
    column = SPELLINGS[spelling](pd.Series(np.sort(numbers) if is_sorted else numbers))
    column = (column if column.dtype.kind in "if" else column.astype("string[pyarrow]")).iloc[2:]
    column = column.astype(object) if is_sorted and spelling == "long" else column
    factor, labels = encode(column), sorted(set(column.tolist()))
    assert factor.labels.tolist() == labels
    assert factor.labels[factor.codes].tolist() == column.tolist()
