"""Reasons to doubt a result, which stay with the numbers that they concern."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from panelwise.errors import warn


@dataclass(frozen=True)
class Caution:
    text: str
    terms: tuple[str, ...] | None = None
    """Those that it concerns; None for all."""
    voids: bool = False
    """No p-value of these terms can be trusted, so a table gives them no stars."""
    is_mild: bool = False
    """Shown with the result, without a warning. Its text starts in lower case, as it follows "Note:"."""

    brief: str | None = None
    """For under a table or a figure, where the text is too particular."""

    @property
    def for_print(self) -> str:
        """Without its advice on what to call, which means nothing to a paper's reader."""
        text = re.sub(r"; see \w+\(\).*", ".", self.brief or self.sentence)
        first, *others = re.split(r"(?<=[a-z)]\.) (?=[A-Za-z])", text)
        return " ".join([first, *(one for one in others if not re.search(r"\w\((\)|\.\.\.|f, )|\w=|--\w", one))])

    def concerns(self, terms: Collection[str]) -> bool:
        return self.terms is None or any(term in terms for term in self.terms)

    @property
    def line(self) -> str:
        return f"{'Note' if self.is_mild else 'Warning'}: {self.text}"

    @property
    def sentence(self) -> str:
        return self.text[0].upper() + self.text[1:] if self.is_mild else self.text


def sentences(cautions: Iterable[Caution]) -> list[str]:
    return list(dict.fromkeys(caution.sentence for caution in cautions))


def announce(cautions: Iterable[Caution]) -> None:
    for text in sentences(caution for caution in cautions if not caution.is_mild):
        warn(text)
