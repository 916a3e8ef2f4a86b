"""The result of a formula that stands for several models."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from panelwise.design.panel import PanelIds
from panelwise.errors import PanelwiseError, listed
from panelwise.inference.covariances.by_name import Clusters, Vcov
from panelwise.report.document import Document
from panelwise.results.estimates import Estimates
from panelwise.results.fit import Fit
from panelwise.results.result import Printable

_Fit = TypeVar("_Fit", bound=Estimates)


class _UnknownFormula(PanelwiseError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Fits(Printable, Mapping[str, _Fit]):
    """Several fits, by formula or by position; read-only. `etable`, `coefplot` and `iplot` take it.

    Under `split`, a key has the level too, as in "y ~ x [region = West]".

    >>> list(pw.feols("y ~ csw(treated, x) | firm", data))
    ['y ~ treated | firm', 'y ~ treated + x | firm']
    """

    def __init__(self, fits: Sequence[_Fit]) -> None:
        self._fits = {fit._name: fit for fit in fits}

    def __getitem__(self, key: str | int) -> _Fit:
        """Spaces do not matter. Under `split`, a level's name will do where only one fit has it."""
        if isinstance(key, Integral) and -len(self) <= int(key) < len(self):
            return list(self._fits.values())[int(key)]
        wanted = "".join(str(key).split())
        packed = {"".join(name.split()): fit for name, fit in self._fits.items()}
        of_level = [fit for name, fit in packed.items() if isinstance(key, str) and name.endswith(f"={wanted}]")]
        if wanted in packed or len(of_level) == 1:
            return packed.get(wanted) or of_level[0]
        raise _UnknownFormula(f"There is no model {key!r}. There are: {listed(map(repr, self._fits))}.")

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and super().__contains__(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def cautions(self) -> list[str]:
        """Those of all the fits, each after its model's key."""
        return [f"{name}: {caution}" for name, fit in self._fits.items() for caution in fit.cautions]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each fit's `tidy()`, one under another, by model and term.

        >>> pw.feols("y ~ csw(treated, x) | firm", data).tidy().shape
        (3, 7)
        """
        frame = pd.concat({name: fit.tidy(level) for name, fit in self._fits.items()}, names=["model"])
        frame.attrs = {"cautions": self.cautions}
        return frame

    def _document(self) -> Document:
        return [part for fit in self._fits.values() for part in fit._document()]

    def with_vcov(
        self: "Fits[Fit]",
        vcov: Vcov = None,
        cluster: Clusters = None,
        ssc: str | None = None,
        *,
        seed: int = 0,
        panel: PanelIds = None,
    ) -> "Fits[Fit]":
        """Each fit's `with_vcov`.

        >>> pw.feols("y + x ~ treated | firm", data).with_vcov("CR2", "state")[0].vcov_type
        'CR2'
        """
        return Fits([fit.with_vcov(vcov, cluster, ssc, seed=seed, panel=panel) for fit in self._fits.values()])


Results: TypeAlias = Estimates | Sequence[Estimates | Fits[Any]] | Mapping[str, Estimates]


def by_name(fits: object) -> tuple[dict[str, object], bool]:
    """And whether the names are the user's. Others are numbers in brackets."""
    if isinstance(fits, Mapping) and not isinstance(fits, Fits):
        named, are_named = {str(name): fit for name, fit in fits.items()}, True
    else:
        parts: Sequence[object] = fits if isinstance(fits, list | tuple) else [fits]
        flat = [fit for part in parts for fit in (part.values() if isinstance(part, Fits) else [part])]
        named, are_named = {f"({number})": fit for number, fit in enumerate(flat, 1)}, False
    if not named:
        raise PanelwiseError("Expected results of feols, staggered or singleton_gmm, and got none.")
    return named, are_named
