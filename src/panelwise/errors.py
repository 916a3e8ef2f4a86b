"""What panelwise raises and warns on purpose."""

import contextlib
import contextvars
import difflib
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral, Real

_OUR_FRAMES = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


class PanelwiseError(ValueError):
    """Bad input, or a request that cannot be answered correctly."""


class PanelwiseWarning(UserWarning):
    """A result that needs care, or a guess made while reading a file."""


class TooLargeError(PanelwiseError):
    """A method is past its stated size limit."""


_held_back = contextvars.ContextVar[list[str] | None]("held_back", default=None)
on_command_line = contextvars.ContextVar("on_command_line", default=False)


def worded(in_python: str, as_flag: str) -> str:
    """Advice in the terms of whoever is asking."""
    return as_flag if on_command_line.get() else in_python


@contextlib.contextmanager
def muted() -> Iterator[list[str]]:
    """Collect our own warnings in this thread. The process's warning filters are not ours to change."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


def warn(message: str) -> None:
    """Warn from the user's line of code, however deep the cause lies."""
    if (held_back := _held_back.get()) is not None:
        held_back.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PanelwiseWarning, stacklevel=level)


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


def one_of(argument: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    by_lower = {choice.lower(): choice for choice in choices}
    if not isinstance(value, str) or value.lower() not in by_lower:
        raise PanelwiseError(f"{argument} must be one of {', '.join(by_lower.values())}; got {value!r}.")
    return by_lower[value.lower()]


def check_level(level: float) -> list[str]:
    """Returns any caution, which has been warned of."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise PanelwiseError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    if not level < 0.5:
        return []
    text = f"level={level:g} asks for a {100 * level:g}% interval. It is not alpha: did you mean level={1 - level:g}?"
    warn(text)
    return [text]


def check_number(argument: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise PanelwiseError(f"{argument} must be a finite number; got {value!r}.")


MAX_REPS = 10_000_000


def check_reps(reps: int) -> None:
    if isinstance(reps, bool) or not isinstance(reps, Integral) or not 1 <= reps <= MAX_REPS:
        raise PanelwiseError(f"reps must be a whole number, at least 1 and at most {MAX_REPS:,}; got {reps!r}.")
