"""Row kernels: compiled by Numba for one signature when first called, and kept in Numba's cache on disk.

This module only marks them, so that importing the package does not import Numba. A kernel works on the arrays that it
is given: it allocates none, raises nothing, and returns at most one whole number.
"""

import concurrent.futures.thread  # noqa: F401
import functools
import logging  # noqa: F401
import os
import threading
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import numpy as np

Array = np.ndarray[Any, Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Form(NamedTuple):
    dtype: type
    ndim: int
    is_written: bool = False
    is_contiguous: bool = True


Vector = Annotated[Array, Form(np.float64, 1)]
Matrix = Annotated[Array, Form(np.float64, 2)]
Stack = Annotated[Array, Form(np.float64, 3, is_contiguous=False)]
Codes = Annotated[Array, Form(np.int32, 1)]
CodeTable = Annotated[Array, Form(np.int32, 2)]
Longs = Annotated[Array, Form(np.int64, 1)]
Octets = Annotated[Array, Form(np.uint8, 1)]
OctetTable = Annotated[Array, Form(np.uint8, 2)]
Flags = Annotated[Array, Form(np.bool_, 1)]
FlagTable = Annotated[Array, Form(np.bool_, 2)]
OutVector = Annotated[Array, Form(np.float64, 1, True)]
OutMatrix = Annotated[Array, Form(np.float64, 2, True)]
OutCodes = Annotated[Array, Form(np.int32, 1, True)]
OutCodeTable = Annotated[Array, Form(np.int32, 2, True)]
OutLongs = Annotated[Array, Form(np.int64, 1, True)]
OutOctets = Annotated[Array, Form(np.uint8, 1, True)]
OutFlags = Annotated[Array, Form(np.bool_, 1, True)]

# Kernels take an empty array where an optional one is absent.
NO_WEIGHTS = np.empty(0)
NO_FLAGS = np.empty(0, bool)
NO_CODES = np.empty(0, np.int32)

_loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked in mid-compilation would inherit the compiler's lock, and no thread to release it. So a fork waits.
    # It must wait before it takes the locks of `logging` and of thread pools, which the compiler may yet need. The last
    # to register goes first, and that is why those two are imported above.
    os.register_at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release)


def kernel(function: _Function) -> _Function:
    """Compile `function`, whose annotations are its signature. It releases the GIL, so threads can share the rows."""
    bound: Callable[..., Any] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal bound
        if bound is None:
            with _loading:
                from panelwise.runtime.compiler import compiled

                bound = bound or compiled(function)
        return bound(arguments)

    return cast(_Function, call)


def or_empty(weights: Array | None) -> Array:
    return NO_WEIGHTS if weights is None else weights
