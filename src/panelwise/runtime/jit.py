"""Row kernels: compiled by Numba on first use, for one signature, and kept on disk as machine code.

A later process loads that code without importing Numba, which would take longer than most fits. So a kernel works on
the arrays that it is given: it allocates none, raises nothing, and returns at most one whole number.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import numpy as np

from panelwise.runtime.machine_code import loaded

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
Flags = Annotated[Array, Form(np.bool_, 1)]
FlagTable = Annotated[Array, Form(np.bool_, 2)]
OutVector = Annotated[Array, Form(np.float64, 1, True)]
OutMatrix = Annotated[Array, Form(np.float64, 2, True)]
OutCodes = Annotated[Array, Form(np.int32, 1, True)]
OutCodeTable = Annotated[Array, Form(np.int32, 2, True)]
OutLongs = Annotated[Array, Form(np.int64, 1, True)]
OutFlags = Annotated[Array, Form(np.bool_, 1, True)]

# Kernels take an empty array where an optional one is absent.
NO_WEIGHTS = np.empty(0)
NO_FLAGS = np.empty(0, bool)

_SCALARS = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_int64}
_CONTIGUOUS, _WRITEABLE = 0x1, 0x400
_loading = threading.Lock()


def _bound(function: Callable[..., Any]) -> Callable[..., Any]:
    """The machine code trusts its arguments, so they are checked here."""
    hints = dict(function.__annotations__)
    returned = hints.pop("return")
    forms = [hint if hint in _SCALARS else hint.__metadata__[0] for hint in hints.values()]
    arguments: list[Any] = [_SCALARS.get(form, ctypes.py_object) for form in forms]
    native = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, *arguments)(loaded(function, forms))
    checks = [
        (at, np.dtype(form.dtype), form.ndim, _CONTIGUOUS * form.is_contiguous | _WRITEABLE * form.is_written)
        for at, form in enumerate(forms)
        if isinstance(form, Form)
    ]
    room = ctypes.c_int64 * 2

    def call(*given: Any) -> Any:
        for at, dtype, ndim, flags in checks:
            array = given[at]
            if (
                not isinstance(array, np.ndarray)
                or array.dtype != dtype
                or array.ndim != ndim
                or ~array.flags.num & flags
            ):
                raise TypeError(f"{list(hints)[at]} of {function.__name__} must be {forms[at]}")
        if native(result := room(), room(), *given):
            raise RuntimeError(f"{function.__name__} failed")
        return returned and returned(result[0])

    return call


def kernel(function: _Function) -> _Function:
    """Compile `function`, whose annotations are its signature. It releases the GIL, so threads can share the rows."""
    bound: Callable[..., Any] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal bound
        if bound is None:
            with _loading:
                bound = bound or _bound(function)
        return bound(*arguments)

    return cast(_Function, call)


def inline(function: _Function) -> _Function:
    """A function that only kernels call."""
    vars(function)["is_inline"] = True
    return function


def builtin(function: _Function) -> _Function:
    """Declares a function that only kernels call, and whose code is in `lowering`."""
    vars(function)["is_builtin"] = True
    return function


def or_empty(weights: Array | None) -> Array:
    return NO_WEIGHTS if weights is None else weights
