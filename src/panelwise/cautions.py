"""Reasons to doubt a result. Each is a value that stays with its numbers, and becomes words only when it is shown."""

import contextlib
import contextvars
import enum
import functools
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Self

from panelwise.advice import Advice, argument, option
from panelwise.errors import PanelwiseError, PanelwiseWarning, listed

_OUR_FRAMES = (os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__)


class Doubt(enum.Enum):
    """What a caution is about. Code asks this, and never reads the words."""

    DATA = "how the data were read"
    MODEL = "what the terms mean"
    REQUEST = "an argument that was probably not meant"
    LEVERAGE_ONE = "one cluster, row, place or period alone identifies a term"
    OVER_REJECTION = "the test rejects true nulls too often"
    LOW_POWER = "the test can hardly reject"
    VARIANCE = "a variance is zero, negative or repaired"
    APPROXIMATION = "a number is approximate, or some draws are left out"
    APPROXIMATE_VARIANCE = "the standard errors themselves are approximate"
    WEAK_INSTRUMENTS = "the instruments are weak"
    SKEWED_ERRORS = "the disturbances are far from normal"
    FEW_EVENTS = "a binary outcome's rarer value occurs too seldom"
    DEPENDENCE = "the disturbances may be dependent where the method takes them to be independent"
    DESIGN = "the treatment may have been assigned otherwise than is assumed"
    BIAS = "the estimate itself may be biased"
    STAGGERED = "a TWFE fit of a policy that starts at different times"
    NO_METHOD = "the audit recommends nothing"


class Severity(enum.IntEnum):
    NOTE = 1
    """Shown with the result."""
    WARNING = 2
    """Also raised as a Python warning."""
    VOID = 3
    """No p-value of its terms can be trusted, so a table gives them no stars."""


@dataclass(frozen=True)
class Caution:
    kind: Doubt
    fact: str
    """For everyone, a paper's reader too."""
    advice: Advice | str = field(default="", compare=False)
    _: KW_ONLY
    severity: Severity = Severity.WARNING
    terms: tuple[str, ...] | None = None
    """Those that it concerns; None for all."""
    columns: tuple[str, ...] | None = None
    """For a doubt about a file, the columns that it concerns; None for all."""
    describe: Callable[[Sequence[str]], str] | None = field(default=None, compare=False)
    """Gives the fact for any part of the terms."""

    @classmethod
    def of_terms(
        cls,
        kind: Doubt,
        terms: Sequence[str],
        describe: Callable[[Sequence[str]], str],
        advice: Advice | str = "",
        severity: Severity = Severity.WARNING,
    ) -> list["Caution"]:
        """One caution, or none without terms, that names only those of its terms that are shown."""
        if not terms:
            return []
        return [cls(kind, describe(terms), advice, severity=severity, terms=tuple(terms), describe=describe)]

    @property
    def voids(self) -> bool:
        return self.severity is Severity.VOID

    def __str__(self) -> str:
        advice = (
            self.advice if isinstance(self.advice, str) else self.advice.for_term(self.terms[0] if self.terms else None)
        )
        return f"{self.fact} {advice}".rstrip()

    @property
    def line(self) -> str:
        """As a summary prints it. A note's fact never starts with a name."""
        text = str(self)
        return f"Note: {text[0].lower()}{text[1:]}" if self.severity is Severity.NOTE else f"Warning: {text}"


@dataclass(frozen=True)
class Sentence:
    """Describes terms by a sentence that has their names in the middle."""

    before: str
    after: str

    def __call__(self, terms: Sequence[str]) -> str:
        return self.before + listed(terms) + self.after

    def joined(self, other: Self) -> Self:
        """For the terms of both, where the two are equal."""
        return self


def naming_terms(before: str, after: str) -> Callable[[Sequence[str]], str]:
    return Sentence(before, after)


def _merged(first: Caution, second: Caution) -> Caution | None:
    """One caution for several models, if the two say the same of their terms."""
    if (first.kind, first.severity) != (second.kind, second.severity):
        return None
    if not isinstance(first.describe, Sentence) or first.describe != second.describe:
        return first if first.fact == second.fact else None
    describe, terms = (
        first.describe.joined(second.describe),
        tuple(dict.fromkeys([*(first.terms or ()), *(second.terms or ())])),
    )
    return replace(first, fact=describe(terms), terms=terms, describe=describe)


def merge_into(known: list[Caution], caution: Caution) -> int:
    """Merge it with the first that says the same, or else append it. Returns its place."""
    for at, one in enumerate(known):
        if (both := _merged(one, caution)) is not None:
            known[at] = both
            return at
    known.append(caution)
    return len(known) - 1


def about(cautions: Iterable[Caution], shown: Collection[str]) -> list[Caution]:
    """Those that concern these terms, narrowed to them."""
    found = []
    for caution in cautions:
        if caution.terms is None:
            found.append(caution)
        elif terms := tuple(term for term in caution.terms if term in shown):
            found.append(
                replace(caution, terms=terms, fact=caution.describe(terms) if caution.describe else caution.fact)
            )
    return found


def beyond_own_test(cautions: Iterable[Caution]) -> list[Caution]:
    """Those of a fit that still hold when its p-value comes from another method."""
    return [caution for caution in cautions if caution.kind not in (Doubt.OVER_REJECTION, Doubt.LOW_POWER)]


def sentences(cautions: Iterable[Caution]) -> list[str]:
    return list(dict.fromkeys(map(str, cautions)))


def data_doubt(fact: str, advice: Advice | str = "", columns: Sequence[str] | None = None) -> Caution:
    return Caution(Doubt.DATA, fact, advice, columns=None if columns is None else tuple(columns))


def approximation(fact: str) -> Caution:
    return Caution(Doubt.APPROXIMATION, fact)


_held_back = contextvars.ContextVar[list[Caution | str] | None]("held_back", default=None)


@contextlib.contextmanager
def muted() -> Iterator[list[Caution | str]]:
    """Collect our own warnings in this thread. The process's warning filters are not ours to change."""
    held: list[Caution | str] = []
    token = _held_back.set(held)
    try:
        yield held
    finally:
        _held_back.reset(token)


@contextlib.contextmanager
def kept_in(cautions: list[Caution], quietly: bool = True) -> Iterator[None]:
    """Add the cautions that are warned of meanwhile to this list, for the result that is being made."""
    try:
        with muted() as held:
            yield
    finally:
        for message in sorted(set(held), key=str):  # threads give them in any order
            if isinstance(message, Caution) and message not in cautions:
                cautions.append(message)
            if isinstance(message, str) or not quietly:
                warn(message)


def warn(message: Caution | str) -> None:
    """Warn from the user's line of code, however deep the cause lies. Plain text bears on no number."""
    if (held := _held_back.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), PanelwiseWarning, stacklevel=level)


def announce(cautions: Iterable[Caution]) -> None:
    for caution in dict.fromkeys(cautions):
        if caution.severity > Severity.NOTE:
            warn(caution)


def check_level(level: float) -> list[Caution]:
    """Returns any caution, which has been warned of."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise PanelwiseError(f"{argument('level')} must lie between 0 and 1, such as 0.95; got {level!r}.")
    if not level < 0.5:
        return []
    advice = Advice("The level is not alpha: did you mean {}?", option("level", round(1 - level, 12)))
    warn(caution := Caution(Doubt.REQUEST, f"These are {100 * level:g}% intervals.", advice))
    return [caution]


def shown_or_raised(notes: Iterable[str], are_shown: bool) -> list[str]:
    """The cautions that a table or a figure prints. Those that its author leaves out are raised as one warning."""
    notes = list(dict.fromkeys(notes))
    if notes and not are_shown:
        warn(f"These cautions are left out. {' '.join(notes)}")
    return notes if are_shown else []
