"""Timing, peak memory and the table that every benchmark prints."""

import ctypes
import gc
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from panels import DESIGNS, DESIGNS_OF_PAPERS

import panelwise as pw

warnings.simplefilter("ignore")
MILLION = 1_000_000


def panel(name: str, rows: int = MILLION) -> tuple[pd.DataFrame, str, str]:
    generate, formula, cluster = (DESIGNS | DESIGNS_OF_PAPERS)[name]
    return generate(rows), formula, cluster


def tidied(package: Any, formula: str, data: pd.DataFrame, **options: Any) -> Any:
    """A fit, once its table has been made: ours finds its cautions then."""
    fit = package.feols(formula, data, **options)
    fit.tidy()
    return fit


def best_time(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The fastest of a few runs, so that compilation and a busy moment do not count. Slow calls run once."""
    times, result = [], None
    while len(times) < repeats and sum(times) < 25:
        result = None
        gc.collect(1)
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
    return min(times), result


def _megabytes(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1000


def peak_of(call: Callable[[], Any]) -> float:
    """Megabytes by which the call raises this process's resident memory (Linux)."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    call()
    return _megabytes("VmHWM") - before


def _peak(name: str, rows: int, options: dict[str, Any], method: str | None, arguments: dict[str, Any]) -> float:
    def run(data: pd.DataFrame, formula: str, cluster: str) -> None:
        fit = pw.feols(formula, data, **({"cluster": cluster} | options))
        if method:
            getattr(fit, method)(**arguments)

    run(*panel(name, 30_000))
    return peak_of(partial(run, *panel(name, rows)))


def peak_memory(name: str, rows: int, options: dict[str, Any], method: str | None = None, **arguments: Any) -> float:
    """Megabytes by which a fit, and then a method of it, raise the resident memory of a fresh process (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, name, rows, options, method, arguments).result()


class Table:
    """Prints Markdown rows as they come."""

    def __init__(self, *header: str) -> None:
        print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)

    def row(self, *cells: object) -> None:
        texts = (
            f"{cell:.3g}"
            if isinstance(cell, float) and cell < 999
            else f"{cell:,.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in cells
        )
        print(f"| {' | '.join(texts)} |", flush=True)


def against(value: float, target: float) -> str:
    return f"{value:.2f} (target {target:g}{'' if value <= target else ', MISSED'})"


def run_parts(*parts: Callable[[], None]) -> None:
    """All parts, or those named on the command line."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()


def in_turn(*calls: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Best times of calls that are to be compared. They alternate, so that a slow spell hits them alike."""
    rounds = [[best_time(call, 1)[0] for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]
