"""What the user may say about a file. Whatever is None is guessed."""

from collections.abc import Sequence
from dataclasses import dataclass

from panelwise.errors import PanelwiseError, warn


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

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise PanelwiseError(f"The decimal mark must be '.' or ','; got {self.decimal!r}.")
        if self.thousands is not None and (
            len(self.thousands) > 1 or self.thousands == self.decimal or self.thousands.isdigit()
        ):
            raise PanelwiseError(
                f"The thousands separator must be one character, unlike the decimal mark; got {self.thousands!r}."
            )
        if self.skip is not None and self.skip < 0:
            raise PanelwiseError(f"skip is the number of lines above the header, so not {self.skip}.")
        if self.footer is not None and self.footer < 0:
            raise PanelwiseError(f"footer is the number of lines of notes at the end, so not {self.footer}.")
        if self.quote not in (None, '"', "none"):
            raise PanelwiseError(f"""quote must be '"' or 'none'; got {self.quote!r}.""")

    def guessed(self, what: str, option: str, routine: bool = False) -> None:
        if self.verbose or not routine:
            warn(f"{what} (override: {self.flag(option)})." if option else f"{what}.")

    def flag(self, option: str, value: str = "") -> str:
        if self.verbose:
            return f"--{option} {value}".strip()
        return f"{option.removeprefix('input-')}={value and repr(value)} of pw.read"
