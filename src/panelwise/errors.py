"""What panelwise raises on purpose, and the checks of common arguments."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real

from panelwise.advice import Way, argument


class PanelwiseError(ValueError):
    """Bad input, or a request that cannot be answered correctly."""


class PanelwiseWarning(UserWarning):
    """A result that needs care, or a guess made while reading a file."""


class TooLargeError(PanelwiseError):
    """A method is past its stated size limit."""


def unknown(kind: str, name: object, known: Iterable[object]) -> PanelwiseError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {names[nearest[0]]!r}?" if nearest else f"There are: {listed(names.values(), 12)}."
    return PanelwiseError(f"There is no {kind} {name!r}. {hint}")


def listed(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items and count the others."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def one_of(name: Way | str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    by_lower = {choice.lower(): choice for choice in choices}
    if not isinstance(value, str) or value.lower() not in by_lower:
        raise PanelwiseError(f"{name} must be one of {', '.join(by_lower.values())}; got {value!r}.")
    return by_lower[value.lower()]


def check_number(name: Way | str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise PanelwiseError(f"{name} must be a finite number; got {value!r}.")


MAX_REPS = 10_000_000


def check_reps(reps: int) -> None:
    if isinstance(reps, bool) or not isinstance(reps, Integral) or not 1 <= reps <= MAX_REPS:
        raise PanelwiseError(
            f"{argument('reps')} must be a whole number, at least 1 and at most {MAX_REPS:,}; got {reps!r}."
        )


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
