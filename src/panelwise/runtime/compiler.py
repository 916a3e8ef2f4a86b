"""From a kernel's Python to Numba's compiled function, by way of Numba's cache."""

import contextlib
import functools
import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
from numba import types
from numba.extending import register_jitable

from panelwise.errors import PanelwiseError
from panelwise.runtime import lowering
from panelwise.runtime.threads import serial_blas

_NOTICEABLE_SECONDS = 1.0
_OWN_SOURCE = [Path(file).read_text("utf-8") for file in (__file__, lowering.__file__)]
"""These two shape every kernel. They are read as they are imported, so this is the code that runs."""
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


def _spelled(value: Any) -> str:
    """The same in every process. Code is spelled by its instructions, and not by where it stands in its file."""
    if isinstance(value, CodeType):
        return _spelled((value.co_code, value.co_names, value.co_varnames, value.co_consts))
    if isinstance(value, tuple | frozenset):
        return repr((list if isinstance(value, tuple) else sorted)(map(_spelled, value)))
    return repr(value)


def _ingredients(function: Any) -> Iterator[str]:
    """All that its machine code is made from: its own code, its helpers', and the constants that they read.

    The files are not read, since an upgrade may have replaced them after they were imported.
    """
    yield _spelled((function.__code__, function.__defaults__))
    for name, value in _globals_of(function).items():
        if isinstance(value, FunctionType):
            yield from _ingredients(value)
        elif not isinstance(value, ModuleType):
            yield f"{name} = {_spelled(value)}"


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

    def stamps(self) -> dict[Path, int]:
        """They change when Numba has had to compile."""
        found = {}
        for file in self._cached():
            with contextlib.suppress(FileNotFoundError):
                found[file] = file.stat().st_mtime_ns
        return found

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
    hints = [hint for argument, hint in function.__annotations__.items() if argument != "return"]
    signature = (types.Tuple(list(map(_numba_type, hints))),)
    fields = [getattr(hint, "_fields", ()) for hint in hints]
    ingredients = "".join([*_ingredients(function), repr((signature, fields)), *_OWN_SOURCE])
    stem = f"{function.__module__.rpartition('.')[2]}_{function.__name__}_{sys.version_info.minor}"
    name = f"{stem}_{hashlib.sha256(ingredients.encode()).hexdigest()[:16]}"
    entry, options = _entry(function, name), {"nogil": True, "error_model": "numpy"}
    started = time.monotonic()
    try:
        files = KernelFiles(Path(numba.njit(entry, cache=True).stats.cache_path), stem, name)
        files.discard_unsound()
        before, kernel = files.stamps(), numba.njit([signature], cache=True, **options)(entry)
        if files.stamps() != before:
            files.vouch()
            _wait.add(time.monotonic() - started, is_kept=True)
    except (RuntimeError, OSError):  # There is no writable folder, or the disk is full.
        kernel = numba.njit([signature], **options)(entry)
        _wait.add(time.monotonic() - started, is_kept=False)
    return kernel
