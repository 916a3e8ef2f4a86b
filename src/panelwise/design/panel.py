"""A panel's ids, and the length of its period, as the user states them."""

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from panelwise.advice import PANEL, Way
from panelwise.errors import PanelwiseError
from panelwise.io.column_names import find_column

PanelIds = Sequence[object] | str | None
_MEASURES = {
    "year": (12, "month"),
    "half": (6, "month"),
    "quarter": (3, "month"),
    "month": (1, "month"),
    "week": (1, "week"),
    "day": (1, "day"),
    "trading day": (1, "trading day"),
    "hour": (3600, "second"),
    "minute": (60, "second"),
    "second": (1, "second"),
    "rank": (1, "rank"),
}


class Step(NamedTuple):
    """The length of one period."""

    size: float
    measure: str = "number"
    """"number" for the column's own units, "rank" for one distinct value after another, or a measure of time."""

    def __str__(self) -> str:
        if self.measure == "number":
            return f"{self.size:g}"
        if self.measure == "rank":
            return "one distinct value"
        for word, (size, measure) in _MEASURES.items():
            if measure == self.measure and word != "half" and self.size % size == 0:
                return f"1 {word}" if self.size == size else f"{self.size / size:g} {word}s"
        return f"{self.size:g} {self.measure}s"


def _parse_step(given: object) -> Step | None:
    if given is None or isinstance(given, Step):
        return given
    found = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-z ]*?)s?", str(given).strip().lower())
    if found and isinstance(given, str | Real) and 0 < (count := float(found[1] or 1)) < math.inf:
        if found[1] and not found[2]:
            return Step(count)
        if found[2] in _MEASURES and count.is_integer():
            size, measure = _MEASURES[found[2]]
            return Step(count * size, measure)
    raise PanelwiseError(
        f"Cannot read the panel's step {given!r}. Give a number, a length such as '2 years', or one of: "
        f"{', '.join(_MEASURES)}."
    )


class Panel(NamedTuple):
    unit: str | None
    """None for a single time series."""
    time: str
    step: Step | None = None
    """None where the data are to show it."""

    @property
    def columns(self) -> list[str]:
        return [self.time] if self.unit is None else [self.unit, self.time]

    def with_step(self, step: object) -> Way:
        """How the user would state this step."""
        return Way(f"panel={(self.unit, self.time, step)!r}", f"--panel '{self.unit or ''},{self.time},{step}'")


def parse_panel(panel: PanelIds, columns: Sequence[str]) -> Panel | None:
    if panel is None:
        return None
    ids: Sequence[Any] = [name.strip() for name in panel.split(",")] if isinstance(panel, str) else panel
    if not isinstance(ids, list | tuple) or len(ids) not in (2, 3) or ids[0] == ids[1]:
        time_series = Way("panel=(None, 'time')", "--panel ,TIME")
        raise PanelwiseError(
            f"Name two columns, as in {PANEL}; got {panel!r}. A time series has no unit: {time_series}."
        )
    unit = find_column(ids[0], columns) if ids[0] else None
    return Panel(unit, find_column(ids[1], columns), _parse_step(ids[2] if len(ids) == 3 else None))
