"""A table's notes, and the marks that lead to them. A caution stays with its number."""

from collections.abc import Iterable, Iterator, Sequence
from string import ascii_lowercase

from panelwise.cautions import Caution
from panelwise.report.labels import Labeller
from panelwise.report.tables.sheet import Cell
from panelwise.report.tables.style import BRACKETS, Style

_VOID = "†"


class TableNotes:
    """Models are known by their number among all the panels."""

    def __init__(self, names: Sequence[str], labeller: Labeller, style: Style) -> None:
        self._names, self._labeller, self._style = names, labeller, style
        self._marked: dict[str, str] = {}
        self._general: dict[str, list[int]] = {}
        self.standard_errors: list[tuple[int, str]] = []
        self.other_tests: list[tuple[int, str]] = []

    def add_general(self, model: int, caution: Caution) -> None:
        self._general.setdefault(self._labeller.in_note(caution), []).append(model)

    def marks(self, pvalue: float | None, cautions: Sequence[Caution], is_void: bool = False) -> str:
        """The stars, and a mark for each caution. A number whose p-value cannot be trusted gets no stars."""
        is_void = is_void or any(caution.voids for caution in cautions)
        stars = "" if pvalue is None else "*" * sum(pvalue < bound for bound in self._style.stars)
        marks = [_VOID if is_void else stars]
        for caution in cautions:
            letters_taken = sum(mark != _VOID for mark in self._marked.values())
            mark = _VOID if caution.voids else ascii_lowercase[letters_taken % 26]
            marks.append(self._marked.setdefault(self._labeller.in_note(caution), mark))
        return "".join(dict.fromkeys(marks))

    def _where(self, models: Iterable[int]) -> str:
        names = [self._names[model] for model in sorted(set(models))]
        return "" if len(names) == len(self._names) else f" in {', '.join(names)}"

    def _grouped(self, texts: Iterable[tuple[int, str]]) -> str:
        models: dict[str, list[int]] = {}
        for model, text in texts:
            models.setdefault(text, []).append(model)
        return "; ".join(text + self._where(own) for text, own in models.items())

    def legend(self) -> str:
        """What the brackets and the stars mean."""
        style, standard_errors = self._style, self._grouped(self.standard_errors)
        leads = {"ci": f"{100 * style.level:g}% confidence intervals in brackets. ", "none": ""}
        lead = leads.get(style.brackets, f"{BRACKETS[style.brackets]} in parentheses. ")
        parts = [
            f"Standard errors in parentheses: {standard_errors}."
            if style.brackets == "se"
            else f"{lead}Standard errors: {standard_errors}."
        ]
        if self.other_tests:
            role = "decide the stars, and come" if style.stars else "come"
            parts.append(f"P-values in square brackets {role} from {self._grouped(self.other_tests)}.")
        if style.stars:
            parts.append(", ".join(f"{'*' * count} p < {bound:g}" for count, bound in enumerate(style.stars, 1)) + ".")
        return " ".join(parts)

    def cautions(self) -> Iterator[Cell]:
        for text, models in self._general.items():
            where = self._where(models)
            yield Cell(f"In{where.removeprefix(' in')}: {text}" if where else text)
        yield from (Cell(text, mark) for text, mark in self._marked.items())
