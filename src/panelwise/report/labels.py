"""The variable and value labels of Stata, SPSS and SAS files, which readers leave in `frame.attrs`."""

import re
from collections.abc import Mapping
from typing import Any

_LEVEL = re.compile(r"(?P<head>C\(`?(?P<column>[^`,()]+)`?(?:,.*?)?\)\[(?:T\.)?)(?P<level>[^\]]+)\]")


def with_value_labels(term: str, attrs: Mapping[Any, Any]) -> str:
    """`C(race)[T.2]` as `C(race)[T.2: black]`."""

    def label(found: re.Match[str]) -> str:
        labels = attrs.get("value_labels", {}).get(found["column"], {})
        for value, text in labels.items():
            spellings = {str(value)} if isinstance(value, str) else {str(float(value)), f"{value:.15g}"}
            if found["level"] in spellings:
                return f"{found[0][:-1]}: {text}]"
        return found[0]

    return _LEVEL.sub(label, term)


def variable_label(term: str, attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("variable_labels", {}).get(term) or "")
