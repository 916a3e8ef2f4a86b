"""Row kernels: compiled by Numba on first use, for one signature, and cached on disk."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import event

Array = np.ndarray[Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# A kernel's annotations are its signature, so read-only inputs do not compile a second copy.
Vector = Annotated[Array, types.Array(types.float64, 1, "C", readonly=True)]
Matrix = Annotated[Array, types.Array(types.float64, 2, "C", readonly=True)]
Stack = Annotated[Array, types.Array(types.float64, 3, "A", readonly=True)]
Codes = Annotated[Array, types.Array(types.int32, 1, "C", readonly=True)]
CodeTable = Annotated[Array, types.Array(types.int32, 2, "C", readonly=True)]
Longs = Annotated[Array, types.Array(types.int64, 1, "C", readonly=True)]
Flags = Annotated[Array, types.Array(types.bool_, 1, "C", readonly=True)]
FlagTable = Annotated[Array, types.Array(types.bool_, 2, "C", readonly=True)]
OutVector = Annotated[Array, types.float64[::1]]
OutMatrix = Annotated[Array, types.float64[:, ::1]]
OutCodes = Annotated[Array, types.int32[::1]]
OutCodeTable = Annotated[Array, types.int32[:, ::1]]
OutLongs = Annotated[Array, types.int64[::1]]
OutFlags = Annotated[Array, types.bool_[::1]]

# Kernels take an empty array where an optional one is absent.
NO_WEIGHTS = np.empty(0)
NO_FLAGS = np.empty(0, bool)

_SCALARS = {int: types.int64, float: types.float64, bool: types.bool_}
_compiling = threading.Lock()


class _CompileNotice(event.Listener):
    """Says once per process that the wait is compilation. Loading from the cache does not trigger it."""

    shown = False

    def on_start(self, _event: object) -> None:
        if not _CompileNotice.shown and sys.stderr is not None:
            _CompileNotice.shown = True
            print("panelwise: compiling kernels for this machine (once; a few seconds)...", file=sys.stderr, flush=True)

    def on_end(self, _event: object) -> None:
        pass


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints)
    compiler = functools.partial(numba.njit, signature, nogil=True, error_model="numpy")
    with event.install_listener("numba:compile", _CompileNotice()):
        try:
            return compiler(cache=True)(function)
        except (RuntimeError, OSError):  # neither the install folder nor the user's cache is writable
            return compiler(cache=False)(function)


def kernel(function: _Function) -> _Function:
    """Compile `function` when it is first called. It releases the GIL, so threads can share the rows."""
    compiled: Callable[..., Any] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function)
        return compiled(*arguments)

    return cast(_Function, call)


def inline(function: _Function) -> _Function:
    """A function that only kernels call."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


def or_empty(weights: Array | None) -> Array:
    return NO_WEIGHTS if weights is None else weights
