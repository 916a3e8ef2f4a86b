"""The spellings of R and Stata, and what to write here instead."""

import re

from panelwise.design.syntax import masked
from panelwise.errors import PanelwiseError

_NAME = r"[^\W\d]\w*"
_R_FUNCTIONS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "as.numeric": "I(1 * x)",
    "as.integer": "I(1 * x)",
    "ifelse": "np.where(condition, a, b)",
    "cond": "np.where(condition, a, b)",
    "is.na": "x.isna()",
    "missing": "x.isna()",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "max": "np.maximum(a, b), or x.max() for a column's largest value",
    "min": "np.minimum(a, b), or x.min() for a column's smallest value",
    "mean": "x.mean()",
    "sd": "x.std()",
    "ns": "cr(x, df=3)",
    "lag": "l(x, 1), and name the panel's unit and time. lag() would shift rows without regard to either",
    "lead": "f(x, 1), and name the panel's unit and time",
    "diff": "d(x), and name the panel's unit and time",
    "offset": "I(y - x) as the outcome",
    "interaction": "a:b, or a^b among the fixed effects",
}
_STATA = {
    rf"c\.({_NAME})#c\.\1": r"I(\1**2)",
    rf"c\.({_NAME})##c\.\1": r"\1 + I(\1**2)",
    rf"(?<![\w.])i?b(\d+)\.({_NAME})": r"i(\2, ref=\1)",
    rf"(?<![\w.])i\.({_NAME})": r"C(\1)",
    rf"(?<![\w.])c\.({_NAME})": r"\1",
    rf"(?<![\w.])[Ll](\d+)\.({_NAME})": r"l(\2, \1)",
    rf"(?<![\w.])[Ff](\d+)\.({_NAME})": r"f(\2, \1)",
    rf"(?<![\w.])[Ll]\.({_NAME})": r"l(\1, 1)",
    rf"(?<![\w.])[Ff]\.({_NAME})": r"f(\1, 1)",
    rf"(?<![\w.])[Dd]\.({_NAME})": r"d(\1)",
    "##": " * ",
    "#": ":",
}


def foreign_word(word: str, is_called: bool) -> PanelwiseError | None:
    """The error for a word that is no column here, if it is R's or Stata's."""
    if is_called:
        advice = _R_FUNCTIONS.get(word)
        return PanelwiseError(f"There is no function {word}() here. Write {advice}.") if advice else None
    if word in ("TRUE", "FALSE", "Inf", "NA"):
        ours = {"Inf": "np.inf", "NA": "np.nan"}.get(word, word.capitalize())
        return PanelwiseError(f"There is no column {word!r}. For R's {word}, write {ours}.")
    ours = word
    for pattern, replacement in _STATA.items():
        ours = re.sub(pattern, replacement, ours)
    return PanelwiseError(f"{word} is Stata's spelling. Write {ours}.") if ours != word else None


def as_python(code: str) -> str:
    """Inside an expression, x^2 is a power, and & | ! bind more loosely than comparisons, as in R and Stata."""
    spellings = {"^": "**", "&": " and ", "|": " or ", "!": " not "}
    marks = re.finditer(r"\^(?=\s*\(?\s*[-\d.]+\s*(?:[-+*/,)]|$|[\^_<>=]))|&+|\|+|!(?!=)", masked(code))
    for mark in reversed(list(marks)):
        code = code[: mark.start()] + spellings[mark[0][0]] + code[mark.end() :]
    return code.strip()
