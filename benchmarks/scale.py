"""Dask on two workers of 1.5 GB each. Writes up to 2 GB of Parquet files, and removes them."""

import logging
import shutil
import tempfile
import threading
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from measure import MILLION, Table, against, best_time, run_parts
from panels import DESIGNS

import panelwise as pw
from panelwise.distributed import spread

PIECE = 500_000
DISK_NEEDED = 20e9


def write(name: str, rows: int, folder: str) -> None:
    generate = DESIGNS[name][0]
    whole = generate(rows) if name == "matched" else None  # its workers and firms span all the pieces
    for at in range(rows // PIECE):
        piece = generate(PIECE, seed=at) if whole is None else whole[at * PIECE : (at + 1) * PIECE]
        if name == "twoway":
            piece = piece.assign(worker=piece.worker + at * PIECE // 10)
        piece.to_parquet(Path(folder, f"{at:04}.parquet"), index=False)


def measure(name: str, rows: int) -> tuple:
    _, formula, cluster = DESIGNS[name]
    if shutil.disk_usage(tempfile.gettempdir()).free < DISK_NEEDED:
        raise SystemExit(f"This needs {DISK_NEEDED / 1e9:.0f} GB of free disk.")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", **options) as local,
        Client(local) as client,
    ):
        write(name, rows, folder)
        pw.feols(formula, dd.from_pandas(DESIGNS[name][0](200_000), 4), cluster=cluster)  # the workers' imports
        workers = [psutil.Process(w.pid) for w in local.workers.values()]
        peak = [0]
        done = threading.Event()
        passes = []

        def watch() -> None:
            while not done.wait(0.2):
                peak[0] = max(peak[0], *(worker.memory_info().rss for worker in workers))

        def fit() -> pd.DataFrame:
            passes.clear()
            return pw.feols(formula, dd.read_parquet(folder), cluster=cluster).tidy()

        compute, spread.compute = spread.compute, lambda task: passes.append(1) or compute(task)
        threading.Thread(target=watch, daemon=True).start()
        seconds, ours = best_time(fit, 3 if rows <= 10 * MILLION else 1)
        done.set()
        spread.compute = compute
        assert all(worker.is_running() for worker in workers), "a worker was restarted"
        client.close()
        in_memory, theirs = best_time(lambda: pw.feols(formula, pd.read_parquet(folder), cluster=cluster).tidy(), 3)
    gap = (ours / theirs - 1)[["coef", "se"]].abs().max(axis=None)
    ratio = against(seconds / in_memory, 3) if (name, rows) == ("states", 10 * MILLION) else seconds / in_memory
    return seconds, seconds / rows * MILLION, len(passes), peak[0] / 1e6, in_memory, ratio, f"{gap:.0e}"


def run(name: str, *sizes: int) -> None:
    table = Table(
        name, "Dask, s", "per 1M rows", "passes", "peak worker MB", "read and fit in memory, s", "ratio", "difference"
    )
    for millions in sizes:
        table.row(f"{millions}M rows", *measure(name, millions * MILLION))


def states() -> None:
    run("states", 10, 25)


def twoway() -> None:
    run("twoway", 10, 25)


def matched() -> None:
    run("matched", 10)


if __name__ == "__main__":
    run_parts(states, twoway, matched)
