"""The result of a formula that stands for several models."""

from collections.abc import Iterator, Mapping, Sequence

from panelwise.errors import PanelwiseError, listed
from panelwise.report.document import Document
from panelwise.results.fit import Fit
from panelwise.results.result import Printable


class _UnknownFormula(PanelwiseError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Fits(Printable, Mapping[str, Fit]):
    """Each model's `Fit`, by its own formula; read-only. `etable`, `coefplot` and `iplot` take it.

    >>> list(pw.feols("y ~ csw(treated, x) | firm", data))
    ['y ~ treated | firm', 'y ~ treated + x | firm']
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        self._fits = {fit.formula: fit for fit in fits}

    def __getitem__(self, formula: str) -> Fit:
        """Spaces do not matter."""
        for text, fit in self._fits.items():
            if "".join(text.split()) == "".join(str(formula).split()):
                return fit
        raise _UnknownFormula(f"There is no model {formula!r}. There are: {listed(map(repr, self._fits))}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _document(self) -> Document:
        return [part for fit in self._fits.values() for part in fit._document()]
