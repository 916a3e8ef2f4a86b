"""From a kernel's Python to Numba's compiled function, by way of Numba's cache."""

import contextlib
import functools
import hashlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from panelwise.errors import PanelwiseError
from panelwise.runtime import lowering
from panelwise.runtime.threads import serial_blas

_NOTICEABLE_SECONDS = 1.0
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if isinstance(hint, type):  # A named tuple of arrays.
        return types.BaseTuple.from_types(list(map(_numba_type, hint.__annotations__.values())), hint)
    form = hint.__metadata__[0]
    layout = "C" if form.is_contiguous else "A"
    return types.Array(numba.from_dtype(form.dtype), form.ndim, layout, readonly=not form.is_written)


def _globals_of(function: Any) -> dict[str, Any]:
    return {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}


def _ingredients(function: Any) -> Iterator[bytes]:
    """All that its machine code is made from: its own source, its helpers', and the constants that they read."""
    yield _source(function.__code__.co_filename)
    for name, value in _globals_of(function).items():
        if isinstance(value, FunctionType):
            yield from _ingredients(value)
        elif not isinstance(value, ModuleType):
            yield f"{name} = {value!r}".encode()


@functools.cache
def _source(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


@functools.cache
def _for_numba(function: Any) -> Any:
    """A copy for Numba to call, which calls such copies of its own helpers."""
    if vars(function).get("is_builtin"):
        return getattr(lowering, function.__name__)
    known = {
        key: _for_numba(one) if isinstance(one, FunctionType) else one for key, one in _globals_of(function).items()
    }
    copy = FunctionType(function.__code__, known | {"__name__": function.__module__}, function.__name__)
    # LLVM inlines it. Numba's own inlining would add a sixth to the time that compiling takes.
    return register_jitable(forceinline=True, error_model="numpy")(copy)


def _enter(arguments: Any) -> Any:
    return _kernel(*_borrowed(arguments))  # type: ignore[name-defined]  # noqa: F821


def _entry(function: Any, name: str) -> Any:
    """The function that Python calls. Counting the references to its arrays would double some kernels' time."""
    known = {"_kernel": _for_numba(function), "_borrowed": lowering.borrowed, "__name__": __name__}
    entry = FunctionType(_enter.__code__, known, name)
    entry.__qualname__ = name
    return entry


class KernelFiles:
    """One kernel's files in Numba's cache. Numba would run damaged machine code, so each gets a mark of its digest."""

    def __init__(self, folder: Path, kernel: str, version: str) -> None:
        """`version` is the kernel's name, followed by a digest of its sources."""
        self._folder, self._kernel, self._version = folder, kernel, version

    def _cached(self) -> list[Path]:
        return list(self._folder.glob(f"*.{self._version}-*.nb[ic]"))

    def _mark(self, file: Path) -> Path:
        return self._folder / f"sound.{self._version}-{hashlib.sha256(file.read_bytes()).hexdigest()[:16]}"

    def discard_unsound(self) -> None:
        for file in self._cached():
            with contextlib.suppress(FileNotFoundError):  # Another process may be doing the same.
                if not self._mark(file).exists():
                    file.unlink()

    def vouch(self) -> None:
        """Mark what Numba has just written, and remove the kernel's earlier versions."""
        with contextlib.suppress(OSError):
            for file in self._cached():
                self._mark(file).touch()
            for file in self._folder.glob(f"*.{self._kernel}_{'?' * 16}-*"):
                if self._version not in file.name:
                    file.unlink()


class _Wait:
    """Speaks up once in each of the user's calls, when compiling has taken long enough to notice."""

    def __init__(self) -> None:
        self._seconds, self._has_spoken, self._call = 0.0, False, -1

    def add(self, seconds: float, is_kept: bool) -> None:
        if self._call != serial_blas.n_calls:
            self._seconds, self._has_spoken, self._call = 0.0, False, serial_blas.n_calls
        self._seconds += seconds
        if self._seconds > _NOTICEABLE_SECONDS and not self._has_spoken and sys.stderr is not None:
            self._has_spoken = True
            later = (
                "They are kept for later runs."
                if is_kept
                else "No cache can be written: set NUMBA_CACHE_DIR to a writable folder to stop recompiling."
            )
            print(f"panelwise: compiling the routines that this step needs. {later}", file=sys.stderr, flush=True)


_wait = _Wait()


def compiled(function: Callable[..., Any]) -> Callable[[tuple[Any, ...]], Any]:
    """It takes its arguments as one tuple.

    Numba's cache sees a change in one file only, so the kernel's name carries a digest of all that it is made from.
    """
    if numba.config.DISABLE_JIT:
        raise PanelwiseError("panelwise's routines work only when they are compiled. Unset NUMBA_DISABLE_JIT.")
    ingredients = [*_ingredients(function), _source(__file__), _source(lowering.__file__)]
    stem = f"{function.__module__.rpartition('.')[2]}_{function.__name__}"
    name = f"{stem}_{hashlib.sha256(b''.join(ingredients)).hexdigest()[:16]}"
    hints = [hint for argument, hint in function.__annotations__.items() if argument != "return"]
    signature = (types.Tuple(list(map(_numba_type, hints))),)

    def dispatcher(cache: bool) -> Any:
        return numba.njit(cache=cache, nogil=True, error_model="numpy")(_entry(function, name))

    # Numba's own check of variables' names complains of helpers that are inlined twice, which no user can act on.
    # The filter is put first each time, as the user may have turned warnings into errors since.
    warnings.filterwarnings("ignore", r"(?s).*variable '.*' is not in scope", numba.NumbaWarning, r"(?s).*panelwise")
    started, is_kept = time.monotonic(), True
    try:
        kernel = dispatcher(cache=True)
        files = KernelFiles(Path(kernel.stats.cache_path), stem, name)
        files.discard_unsound()
        kernel.compile(signature)
    except (RuntimeError, OSError):  # There is no writable folder, or the disk is full.
        kernel, is_kept = dispatcher(cache=False), False
        kernel.compile(signature)
    kernel.disable_compile()
    if kernel.stats.cache_misses:
        _wait.add(time.monotonic() - started, is_kept)
        if is_kept:
            files.vouch()
    return kernel
