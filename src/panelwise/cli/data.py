"""A command's input: a file, or a folder of Parquet files on a Dask cluster; and the model that its flags ask for."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from panelwise.api import feols
from panelwise.design.frames import Data, FileTable, Table
from panelwise.errors import PanelwiseError
from panelwise.fama_macbeth_api import fama_macbeth
from panelwise.inference.covariances.by_name import Vcov
from panelwise.inference.covariances.conley import Conley
from panelwise.inference.covariances.driscoll_kraay import DriscollKraay
from panelwise.inference.covariances.newey_west import NeweyWest
from panelwise.io.files import DataFile
from panelwise.io.options import ReadOptions
from panelwise.results.fama_macbeth_fit import FamaMacBethFit
from panelwise.results.fit import Fit
from panelwise.results.fits import Fits

_READING = ("sheet", "encoding", "sep", "decimal", "thousands", "skip", "footer", "quote", "member", "date_order")
_NAMING = ("cluster", "weights", "subset", "split", "panel", "treated", "first_treated")
"""The flags that name columns."""


@contextlib.contextmanager
def opened(flags: Mapping[str, Any]) -> Iterator[Data | Table]:
    """`flags` are the command's parameters."""
    file, scheduler = flags["file"], flags["scheduler"]
    formulas = flags.get("formulas") or [flags["formula"]]
    names = " ".join([*formulas, *(str(flags.get(name) or "") for name in _NAMING)])
    if scheduler is None and not os.path.isdir(file):
        stated = {name: flags[name] for name in _READING}
        options = ReadOptions(flags["input_format"], **stated, na=flags["na"] or None, expected=names, verbose=True)
        yield FileTable(DataFile(file, options))
        return
    try:
        from panelwise.distributed.client import parquet_on_cluster
    except ImportError:
        raise PanelwiseError("A folder of Parquet files needs Dask: install panelwise with its 'dask' extra.") from None
    from panelwise.cli import on_interrupt

    with parquet_on_cluster(file, names, scheduler, on_interrupt) as frame:
        yield frame


def _vcov(flags: Mapping[str, Any]) -> Vcov:
    name, lag = flags.get("vcov"), flags.get("lag")
    place = [flags.get(flag) for flag in ("lat", "lon", "cutoff")]
    if str(name).lower() == "conley" or any(value is not None for value in [*place, flags.get("kernel")]):
        if None in place or str(name or "conley").lower() != "conley":
            raise PanelwiseError("Conley standard errors take --vcov conley with --lat, --lon and --cutoff.")
        return Conley(flags["lat"], flags["lon"], flags["cutoff"], kernel=flags["kernel"] or "uniform", lag=lag)
    if lag is None:
        return name
    for kind in (NeweyWest, DriscollKraay):
        if str(name).upper() == kind.name:
            return kind(lag)
    raise PanelwiseError("--lag goes with --vcov NW, DK or conley.")


def panel_of(flags: Mapping[str, Any]) -> str | None:
    """--panel may be repeated, or hold its parts between commas."""
    return ",".join(flags["panel"] or ()) or None


def fitted(formula: str, data: Data | Table, flags: Mapping[str, Any]) -> Fit | Fits:
    options = {name: flags[name] for name in ("weights", "weights_type", "singletons", "ssc", "subset", "split")}
    return feols(formula, data, vcov=_vcov(flags), cluster=flags["cluster"] or None, panel=panel_of(flags), **options)


def fitted_by_period(formula: str, data: Data | Table, flags: Mapping[str, Any]) -> FamaMacBethFit:
    return fama_macbeth(formula, data, panel=panel_of(flags), lag=flags["lag"] or 0, weights=flags["weights"])
