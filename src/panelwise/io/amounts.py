"""Numbers with something around them: a currency, an accountant's brackets, or Eurostat's flags."""

from typing import Any

import pyarrow.compute as pc

from panelwise.io.written_values import CURRENCY_CODES

_CURRENCY = rf"(?:(?:US|R|[ACS]|HK|NZ)?\p{{Sc}}|{CURRENCY_CODES})"
_FLAGS = r" [bcdefmnprsuz]{1,3}$"


def _any(column: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def undecorated(column: Any, has_flags: bool) -> tuple[Any, list[str]]:
    """The column without those, and what was done. It is for the caller to see whether numbers are left."""
    done: list[str] = []
    if not _any(column[:1000], r"\d") or _any(column[:64], r"\pL{5}"):
        return column, done
    if has_flags and _any(column, _FLAGS):
        column = pc.replace_substring_regex(column, _FLAGS, "")
        done.append("Left out the letters that flag some values")
    if _any(column, _CURRENCY):
        signs = pc.unique(pc.struct_field(pc.extract_regex(column, f"(?P<sign>{_CURRENCY})"), "sign")).drop_null()
        if len(signs) > 1:
            return column, []
        column = pc.replace_substring_regex(column, rf"^([-−+(]?)\s*{_CURRENCY}\s*", r"\1")
        column = pc.replace_substring_regex(column, rf"\s*{_CURRENCY}(\)?)$", r"\1")
        done.append(f"Left out the currency {signs[0].as_py()}")
    if _any(column, r"^\(.*\)$") and (done or _any(column, r"^[^(]|[.,]")):
        column = pc.replace_substring_regex(column, r"^\(\s*(.*?)\s*\)$", r"-\1")
        done.append("Read numbers in brackets as negative")
    return column, done
