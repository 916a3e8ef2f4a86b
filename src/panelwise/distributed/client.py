"""The command line's Dask cluster."""

import contextlib
import logging
import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from shutil import rmtree
from typing import Any

import dask
import dask.dataframe as dd
from distributed import Client, KilledWorker, LocalCluster

from panelwise.errors import PanelwiseError
from panelwise.io.folders import Folder
from panelwise.runtime.threads import thread_count

_CONNECT_SECONDS = 10


def _read(path: str, expected: str) -> Any:
    if not Path(path).exists():
        raise PanelwiseError(f"There is no file {path}.")
    suffixes = (".parquet", ".parq", ".pq")
    if not any(file.suffix in suffixes for file in [Path(path), *Path(path).rglob("*")] if file.is_file()):
        raise PanelwiseError(
            f"{path} holds no Parquet files. A folder, and any input with --scheduler, must be Parquet."
        )
    try:
        folder = Folder(whole := str(Path(path).resolve()))
        schema = folder.dataset(
            [name for name in folder.columns if name.casefold() in expected.casefold()], True
        ).schema
        options = {"partitioning": "hive", "format": folder.format, "schema": schema}
        return dd.read_parquet(whole, parquet_file_extension=suffixes, dataset=options)
    except PanelwiseError:
        raise
    except Exception as error:
        raise _unreadable(path, error) from error


def _unreadable(path: str, error: Exception) -> PanelwiseError:
    return PanelwiseError(
        f"Cannot read {path} as Parquet; a file may be truncated or damaged ({str(error).strip()[-300:]})."
    )


def _kill_workers() -> None:
    for child in multiprocessing.active_children():
        child.kill()


@contextlib.contextmanager
def parquet_on_cluster(
    path: str, expected: str, scheduler: str | None, on_interrupt: list[Callable[[], object]]
) -> Iterator[Any]:
    """The files as a Dask frame, on that scheduler or on a new cluster that listens on loopback only.

    `expected` is text that names the columns that will be read.
    """
    from pyarrow import ArrowException

    frame = _read(path, expected)
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({"logging.distributed": "critical"}))
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        address = scheduler
        if scheduler is None:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="panelwise-", ignore_cleanup_errors=True))
            on_interrupt += [_kill_workers, lambda: rmtree(scratch, ignore_errors=True)]
            stack.enter_context(dask.config.set({"temporary-directory": scratch}))
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
            quiet = {
                "scheduler_kwargs": {"dashboard": False},
                "preload": ["import signal; signal.signal(2, signal.SIG_IGN)"],
            }
            address = stack.enter_context(
                LocalCluster(n_workers=thread_count(), threads_per_worker=1, **options, **quiet)
            )
        try:
            stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise PanelwiseError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        try:
            yield frame
        except KilledWorker:
            raise PanelwiseError(
                "Workers died repeatedly, probably out of memory. Use smaller files or larger workers."
            ) from None
        except (ArrowException, OSError, KeyError) as error:
            raise _unreadable(path, error) from error
