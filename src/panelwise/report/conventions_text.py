"""The comparison of commands, printed with its reasons."""

import pandas as pd

from panelwise.report.document import Document, Grid, number, probability, to_html, to_text


def conventions_document(frame: pd.DataFrame) -> Document:
    def whole(value: float) -> str:
        return "" if pd.isna(value) else f"{value:,.0f}"

    rows = [
        [name, whole(n), whole(k), whole(g), f"{q:.6f}", number(se, 7), whole(df), probability(p)]
        for name, n, k, g, q, se, df, p, _ in frame.dropna(subset="N").itertuples()
    ]
    return [Grid(["command", *frame.columns[:-1]], rows), [f"{name}: {why}" for name, why in frame["why"].items()]]


class Conventions(pd.DataFrame):
    """An ordinary frame, except that its long column of reasons does not crowd out the figures in print."""

    @property
    def _is_whole(self) -> bool:
        return list(self.columns) == ["N", "K", "G", "q", "se", "df", "p", "why"]

    def __repr__(self) -> str:
        return str(to_text(conventions_document(self))) if self._is_whole else super().__repr__()

    def _repr_html_(self) -> str | None:
        return to_html(conventions_document(self)) if self._is_whole else super()._repr_html_()
