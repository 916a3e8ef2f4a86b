"""A command's input: a file, or a folder of Parquet files on a Dask cluster."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from panelwise.design.table import FileTable
from panelwise.errors import PanelwiseError
from panelwise.io.files import DataFile
from panelwise.io.options import ReadOptions


@contextlib.contextmanager
def opened(flags: Mapping[str, Any]) -> Iterator[Any]:
    """`flags` are the command's parameters."""
    file, scheduler = flags["file"], flags["scheduler"]
    if scheduler is None and not os.path.isdir(file):
        stated = {name: flags[name] for name in ("sheet", "encoding", "sep", "decimal", "thousands", "skip")}
        names = " ".join([flags["formula"], *(flags.get("cluster") or ()), flags.get("weights") or ""])
        options = ReadOptions(flags["input_format"], **stated, na=flags["na"] or None, expected=names, verbose=True)
        yield FileTable(DataFile(file, options))
        return
    try:
        from panelwise.distributed.client import parquet_on_cluster
    except ImportError:
        raise PanelwiseError("A folder of Parquet files needs Dask: install panelwise with its 'dask' extra.") from None
    from panelwise.cli import on_interrupt

    with parquet_on_cluster(file, scheduler, on_interrupt) as frame:
        yield frame
