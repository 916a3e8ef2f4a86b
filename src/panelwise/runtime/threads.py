"""Threads. Work is cut by the size of the data alone, so no result depends on their number."""

import contextlib
import contextvars
import functools
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_LANES = 8
_ROWS_PER_LANE, _CELLS_PER_LANE = 100_000, 300_000
"""Waking a thread takes up to 0.2 ms, and so much work takes several times that."""
_CHUNK_CELLS = 32_768  # 256 kB of float64: a chunk and its temporaries stay in cache
_local, _factorising = threading.local(), threading.RLock()


def _own_groups(root: Path) -> Iterator[Path]:
    """The process's control groups and all above them, any of which may set a limit."""
    paths = {"/"}
    with contextlib.suppress(OSError):
        paths.update(line.split(":", 2)[2] for line in (root / "proc/self/cgroup").read_text().splitlines())
    for path in map(PurePosixPath, paths):
        for group in (path, *path.parents):
            for controller in ("", "cpu", "cpu,cpuacct"):
                yield root / "sys/fs/cgroup" / controller / str(group).lstrip("/")


@functools.cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Rounded up; None where there is no limit."""
    limits = []
    for group in _own_groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Version 2, and version 1.
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                quota, period = map(int, " ".join((group / file).read_text() for file in files).split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits, default=None)


def thread_count() -> int:
    for variable in ("PANELWISE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdigit() and int(value) > 0:
            return int(value)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """One pool per process, as a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, "panelwise", initializer=setattr, initargs=(_local, "in_pool", True))


@functools.cache
def _libraries(_has_scipy: bool) -> Any:
    return ThreadpoolController().select(user_api="blas")


def _blas() -> Any:
    """SciPy brings a BLAS of its own, once its linear algebra is imported."""
    return _libraries("scipy.linalg" in sys.modules)


def _set_threads(counts: Iterable[tuple[Any, int]]) -> None:
    """Where the limit is the process's, threadpoolctl lets only one thread set it, until that thread leaves a `with`.

    So this leaves one that limits no library. While another thread holds a limit, the call does nothing.
    """
    with _no_library().limit():
        for library, count in counts:
            library.set_num_threads(count)


@functools.cache
def _no_library() -> Any:
    return _libraries(False).select(filepath="")


def _seen_from_another_thread(library: Any) -> int:
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    thread.start()
    thread.join()
    return seen[0]


class _Limits(threading.local):
    """One thread's part in `serial_blas`."""

    def __init__(self) -> None:
        self.depth, self.libraries = 0, None
        self.before: list[tuple[Any, int]] = []


class _SerialBlas(contextlib.ContextDecorator):
    """Keeps BLAS on one thread: its idle workers spin on the cores that ours need, and its sums vary with them.

    MKL's limit, and that of a BLAS on OpenMP, is each thread's own, and that thread lifts it. Any other is the
    process's, and the last thread to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._own, self._n_threads = threading.Lock(), _Limits(), 0
        self._before: list[tuple[Any, int]] = []
        self._is_shared: dict[str, bool] = {}
        self.n_calls = 0
        """How often it has been entered from outside, which is about once for each of the user's calls."""

    def _limit(self, libraries: Iterable[Any]) -> None:
        threaded = [(library, count) for library in libraries if (count := library.get_num_threads() or 1) > 1]
        if threaded:
            _set_threads((library, 1) for library, _ in threaded)
        for library, before in threaded:
            if library.get_num_threads() == 1:
                if library.filepath not in self._is_shared:
                    self._is_shared[library.filepath] = _seen_from_another_thread(library) == 1
                (self._before if self._is_shared[library.filepath] else self._own.before).append((library, before))

    def __enter__(self) -> None:
        own, libraries = self._own, _blas()
        if own.libraries is not libraries:
            with self._lock:
                self._limit(libraries.lib_controllers)
                self.n_calls += not self._n_threads
                self._n_threads += not own.depth
        own.depth, own.libraries = own.depth + 1, libraries

    def __exit__(self, *_: object) -> None:
        own = self._own
        own.depth -= 1
        if own.depth:
            return
        with self._lock:
            own.libraries, self._n_threads = None, self._n_threads - 1
            for limited in (own.before, [] if self._n_threads else self._before):
                if limited:
                    _set_threads(reversed(limited))
                    limited.clear()


serial_blas = _SerialBlas()


def linalg() -> Any:
    """`scipy.linalg`, whose import takes longer than most fits. Its BLAS joins any `serial_blas` that is in force."""
    import scipy.linalg

    with serial_blas:
        return scipy.linalg


@contextlib.contextmanager
def threaded_blas() -> Iterator[None]:
    """Give BLAS all the threads for one large dense factorisation. Two at once would restore each other's limits."""
    linalg()
    with _factorising, _blas().limit(limits=thread_count()):
        yield


def stream(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Map over threads, in order, with only a few results in flight."""
    work, threads = list(items), thread_count()
    if threads == 1 or len(work) < 2 or getattr(_local, "in_pool", False):
        yield from map(function, work)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[_Result]] = deque()
    try:
        for item in work:
            pending.append(pool.submit(contextvars.copy_context().run, serial_blas(function), item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def each(function: Callable[[_Item], _Result], items: Iterable[_Item], rows: int | None = None) -> list[_Result]:
    """Map over threads, unless the work is on so few `rows` that waking them would cost more."""
    work = list(items)
    is_small = len(work) < 2 or (rows is not None and rows < _ROWS_PER_LANE)
    if is_small or getattr(_local, "in_pool", False) or (threads := thread_count()) == 1:
        return list(map(function, work))
    results: list[Any] = [None] * len(work)
    failures: dict[int, BaseException] = {}
    waiting = iter(range(len(work)))

    def drain() -> None:
        for at in waiting:
            try:
                results[at] = function(work[at])
            except BaseException as error:
                failures[at] = error
                deque(waiting, 0)

    # This thread works too: it is awake, and has the data in its cache.
    pool = _pool(threads, os.getpid())
    helpers = [
        pool.submit(contextvars.copy_context().run, serial_blas(drain)) for _ in range(min(threads, len(work)) - 1)
    ]
    _local.in_pool = True
    try:
        drain()
    finally:
        _local.in_pool = False
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if failures:
        raise failures[min(failures)]
    return results


def _add(left: Any, right: Any) -> Any:
    return tuple(map(_add, left, right)) if isinstance(left, tuple) else left + right


def add_up(parts: Iterable[Any]) -> Any:
    """Sum arrays, or tuples of arrays, in order."""

    return functools.reduce(_add, parts)


def row_lanes(rows: int, table_cells: int = 0, width: int = 2) -> list[slice]:
    """Cut the rows into a few lanes; fewer when each lane must fill a large table of its own."""
    worth = max(rows // _ROWS_PER_LANE, min(rows * (width + 1) // _CELLS_PER_LANE, 2))
    if worth < 2:
        return [slice(0, rows)]
    lanes = min(_MOST_LANES, worth, max(2, rows // max(2 * table_cells, 1)))
    lanes = 1 << (lanes.bit_length() - 1)
    return [slice(rows * lane // lanes, rows * (lane + 1) // lanes) for lane in range(lanes)]


def group_lanes(starts: np.ndarray, table_cells: int = 0, width: int = 2) -> list[slice]:
    """Lanes of whole groups, given each group's first row."""
    cuts = [int(starts.searchsorted(lane.start)) for lane in row_lanes(int(starts[-1]), table_cells, width)[1:]]
    return [slice(low, high) for low, high in pairwise([0, *cuts, len(starts) - 1])]


def chunks(span: slice, width: int) -> list[slice]:
    """Cut a lane into pieces that fit the cache."""
    step = max(_CHUNK_CELLS // max(width, 1) // 8 * 8, 1024)
    return [slice(low, min(low + step, span.stop)) for low in range(span.start, max(span.stop, span.start + 1), step)]


def group_chunks(starts: np.ndarray, lane: slice, width: int) -> list[slice]:
    """The same for a lane of whole groups, given each group's first row."""
    rows = chunks(slice(int(starts[lane.start]), int(starts[lane.stop])), width)
    cuts = sorted({lane.start, *(int(starts.searchsorted(span.start)) for span in rows[1:]), lane.stop})
    return [slice(low, high) for low, high in pairwise(cuts)]


def sum_chunks(function: Callable[[slice], Any], rows: int, width: int) -> Any:
    """The sum of `function` over cache-sized chunks of the rows."""
    return add_up(each(lambda lane: add_up(map(function, chunks(lane, width))), row_lanes(rows, 0, width)))


def for_chunks(function: Callable[[slice], object], rows: int, width: int) -> None:
    each(lambda lane: [function(chunk) for chunk in chunks(lane, width)], row_lanes(rows, 0, width))


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a task whose scheduler already fills the cores."""
    before, _local.in_pool = getattr(_local, "in_pool", False), True
    try:
        with serial_blas:
            yield
    finally:
        _local.in_pool = before
