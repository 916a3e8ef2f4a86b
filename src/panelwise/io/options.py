"""What the user may say about a file. Whatever is None is guessed."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from panelwise.advice import Advice, argument, reading_option
from panelwise.cautions import data_doubt, warn
from panelwise.errors import PanelwiseError, one_of
from panelwise.io.dates import DATE_ORDERS


def is_encoding(name: str) -> bool:
    try:
        return bool("a".encode(name))
    except (LookupError, ValueError):
        return False


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip: int | None = None
    na: Sequence[str] | None = None
    footer: int | None = None
    quote: str | None = None
    member: str | None = None
    expected: str = ""
    """Text in which column names are likely to occur, such as the formula. It settles the code page."""
    verbose: bool = False
    """Also say what is hardly a guess, such as NA in a column of numbers."""
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            if not isinstance(self.encoding, str) or not is_encoding(self.encoding):
                raise PanelwiseError(f"There is no text encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.")
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
        if self.decimal not in (None, ".", ","):
            raise PanelwiseError(f"The decimal mark must be '.' or ','; got {self.decimal!r}.")
        if self.thousands is not None and (
            len(self.thousands) > 1 or self.thousands == self.decimal or self.thousands.isdigit()
        ):
            raise PanelwiseError(
                f"The thousands separator must be one character, unlike the decimal mark; got {self.thousands!r}."
            )
        if self.skip is not None and self.skip < 0:
            raise PanelwiseError(f"{argument('skip')} is the number of lines above the header, so not {self.skip}.")
        if self.footer is not None and self.footer < 0:
            raise PanelwiseError(
                f"{argument('footer')} is the number of lines of notes at the end, so not {self.footer}."
            )
        if self.date_order is not None:
            object.__setattr__(self, "date_order", one_of(argument("date_order"), self.date_order, DATE_ORDERS))
        if self.quote not in (None, '"', "none"):
            raise PanelwiseError(f"""{argument("quote")} must be '"' or 'none'; got {self.quote!r}.""")

    def guessed(self, what: str, option: str, routine: bool = False, columns: Sequence[str] | None = None) -> None:
        """Warn of a guess. One that may change a value or the rows is also a caution of the fits that follow."""
        if routine and not self.verbose:
            return
        advice = Advice("To override that, give {}.", reading_option(option))
        bears_on_numbers = not routine and option in ("decimal", "thousands", "na", "footer", "quote")
        warn(data_doubt(f"{what}.", advice, columns) if bears_on_numbers else f"{what}. {advice}")
