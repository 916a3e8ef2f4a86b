"""One formula that stands for several models, as in fixest."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, combinations, islice, product

from panelwise.cautions import Caution, muted, warn
from panelwise.design.formula import parse_formula, spell_out_ranges, split_formula
from panelwise.design.syntax import calls, split_outside_brackets, top_level
from panelwise.design.terms import Terms
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.io.column_names import match_column

_STEPWISE = "c?sw0?|mvsw"
MOST_MODELS = 1_000
_NOTHING = "\1"


def _steps(name: str, arguments: Sequence[str]) -> list[str]:
    if name == "mvsw":
        chosen = (subset for size in range(len(arguments)) for subset in combinations(arguments, size + 1))
        return [_NOTHING, *islice(map(" + ".join, chosen), MOST_MODELS)]
    steps = list(accumulate(arguments, "{} + {}".format) if name.startswith("c") else arguments)
    return [_NOTHING, *steps] if name.endswith("0") else steps


def _variants(text: str) -> list[str]:
    """Each choice of the steps. Where a step is nothing, so is any product with it."""
    if (call := next(calls(text, _STEPWISE), None)) is None:
        kept = [term for term in split_outside_brackets(text, "+") if _NOTHING not in term]
        return [" + ".join(kept) if _NOTHING in text else text]
    if not all(call.arguments):
        raise PanelwiseError(
            f"Cannot read {text!r}: {call.name}() takes terms between commas, as in {call.name}(a, b)."
        )
    stands_alone = text[call.start : call.end] in split_outside_brackets(text, "+")
    found = []
    for step in _steps(call.name, call.arguments):
        if (
            step == _NOTHING
            and not stands_alone
            and not re.search(r":\s*$", text[: call.start])
            and not re.match(r"\s*:", text[call.end :])
        ):
            raise PanelwiseError(
                f"Cannot read {text!r}: {call.name}() must be a term of its own, or be joined by a colon."
            )
        is_sum = len(split_outside_brackets(step, "+")) > 1
        found += _variants(call.replaced(text, f"({step})" if is_sum and not stands_alone else step))
    return found


def _outcomes(text: str, columns: Sequence[str]) -> list[str]:
    if match_column(text, columns) is not None:
        return [text]
    terms = split_outside_brackets(spell_out_ranges(text), "+")
    if len(terms) > 1:
        return [outcome for term in terms for outcome in _outcomes(term, columns)]
    if listing := re.fullmatch(r"(c|sw|cbind)?\(\0*\)", top_level(terms[0])):
        inside = split_outside_brackets(terms[0][len(listing[1] or "") + 1 : -1], ",")
        return [outcome for term in inside for outcome in _outcomes(term, columns)]
    return terms


def several_models(text: str, columns: Sequence[str]) -> list[str] | None:
    """Each model's own formula; None for an ordinary formula."""
    parts = split_formula(text)
    outcomes = _outcomes(parts.outcome, columns)
    if len(outcomes) == 1 and "sw" not in text:
        return None
    if any(calls(f"{parts.endogenous} {parts.instruments}", _STEPWISE)):
        raise PanelwiseError("sw() and csw() go among the regressors or the fixed effects, and not in the first stage.")
    if len(outcomes) == 1 and not any(calls(text, _STEPWISE)):
        return None
    choices = _variants(parts.effects), outcomes, _variants(parts.regressors)
    if (count := math.prod(map(len, choices))) > MOST_MODELS:
        raise TooLargeError(f"This formula stands for {count:,} models or more; the limit is {MOST_MODELS:,}.")
    models = (
        parts._replace(outcome=outcome, regressors=regressors or "1", effects=effects)
        for effects, outcome, regressors in product(*choices)
    )
    return list(dict.fromkeys(map(str, models)))


@lru_cache(maxsize=256)
def _read_models(formula: str, columns: tuple[str, ...]) -> tuple[list[Terms], bool, list[Caution | str]]:
    with muted() as said:
        several = several_models(formula, columns)
        return [Terms.of(parse_formula(text, columns)) for text in several or [formula]], several is not None, said


def read_models(formula: str, columns: Sequence[str]) -> tuple[list[Terms], bool]:
    """And whether the formula is written as several. It is remembered, since a bootstrap or a study repeats it."""
    if not isinstance(formula, str):
        split_formula(formula)
    models, is_several, said = _read_models(formula, tuple(columns))
    for message in dict.fromkeys(said):
        warn(message)
    return models, is_several
