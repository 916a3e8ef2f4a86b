"""A table's notes, and the marks that lead to them. A caution stays with its number, and is printed once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase

from panelwise.cautions import Caution, merge_into, shown_or_raised
from panelwise.report.labels import Labeller
from panelwise.report.tables.sheet import Cell
from panelwise.report.tables.style import BRACKETS, Style

_VOID = "†"
ENCLOSURES = {"square brackets": "[]", "braces": "{}", "double brackets": "[[]]", "double braces": "{{}}"}
"""Of each row of further p-values."""


@dataclass
class _Note:
    mark: str = ""
    models: list[int] = field(default_factory=list)
    """Those that it concerns as a whole."""


class TableNotes:
    """Models are known by their number among all the panels."""

    def __init__(self, names: Sequence[str], labeller: Labeller, style: Style) -> None:
        self._names, self._labeller, self._style = names, labeller, style
        self._cautions, self._notes = list[Caution](), defaultdict[int, _Note](_Note)
        """The notes go by the cautions' places."""
        self.standard_errors: list[tuple[int, str]] = []
        self.other_tests: list[list[tuple[int, str]]] = [[] for _ in ENCLOSURES]

    def add_general(self, model: int, caution: Caution) -> None:
        self._notes[merge_into(self._cautions, caution)].models.append(model)

    def marks(self, pvalue: float | None, cautions: Sequence[Caution], is_void: bool = False) -> str:
        """The stars, and a mark for each caution. A number whose p-value cannot be trusted gets no stars."""
        is_void = is_void or any(caution.voids for caution in cautions)
        stars = "" if pvalue is None else "*" * sum(pvalue < bound for bound in self._style.stars)
        marks = [_VOID if is_void else stars]
        for caution in cautions:
            note = self._notes[merge_into(self._cautions, caution)]
            letters_taken = sum(one.mark.isalpha() for one in self._notes.values())
            note.mark = note.mark or (_VOID if caution.voids else ascii_lowercase[letters_taken % 26])
            marks += [note.mark] * self._style.shows_cautions
        return "".join(dict.fromkeys(marks))

    def _where(self, models: Iterable[int]) -> str:
        names = [self._names[model] for model in sorted(set(models))]
        return "" if len(names) in (0, len(self._names)) else f" in {', '.join(names)}"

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
        for at, (name, tests) in enumerate(zip(ENCLOSURES, self.other_tests, strict=True)):
            role = "decide the stars, and come" if style.stars and not at else "come"
            parts += [f"P-values in {name} {role} from {self._grouped(tests)}."] if tests else []
        if style.stars:
            parts.append(", ".join(f"{'*' * count} p < {bound:g}" for count, bound in enumerate(style.stars, 1)) + ".")
        return " ".join(parts)

    def cautions(self) -> list[Cell]:
        cells = []
        for at, note in sorted(self._notes.items(), key=lambda item: bool(item[1].mark)):
            text, where = self._labeller.in_note(self._cautions[at]), self._where(note.models)
            lead = f"{'Also in' if note.mark else 'In'}{where.removeprefix(' in')}: " if where else ""
            cells.append(Cell(lead + text, note.mark))
        shown = shown_or_raised([cell.text for cell in cells], self._style.shows_cautions)
        return [cell for cell in dict.fromkeys(cells) if cell.text in shown]
