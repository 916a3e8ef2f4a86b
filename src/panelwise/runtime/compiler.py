"""From a kernel's Python to machine code that needs nothing of Numba to run."""

import functools
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types

from panelwise.runtime import lowering

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@functools.cache
def _for_numba(function: Any) -> Any:
    if vars(function).get("is_builtin"):
        return getattr(lowering, function.__name__)
    names = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    names = {name: _for_numba(value) if isinstance(value, FunctionType) else value for name, value in names.items()}
    copy = FunctionType(function.__code__, names | {"__name__": function.__module__}, function.__name__)
    return numba.njit(inline="always" if vars(function).get("is_inline") else "never", **_OPTIONS)(copy)


def _entry(function: Callable[..., Any], forms: Sequence[Any]) -> Any:
    """Takes each array by its address, and returns an int64."""
    names: dict[str, Any] = {"kernel": _for_numba(function), "__name__": __name__}
    for at, form in enumerate(forms):
        if isinstance(form, type):
            names[f"read{at}"] = form
        else:
            layout = "C" if form.is_contiguous else "A"
            kind = types.Array(numba.from_dtype(form.dtype), form.ndim, layout, readonly=not form.is_written)
            names[f"read{at}"] = lowering.array_reader(kind)
    places = range(len(forms))
    call = f"kernel({', '.join(f'read{at}(a{at})' for at in places)})"
    body = f"return {call}" if function.__annotations__["return"] else f"{call}; return 0"
    exec(f"def entry({', '.join(f'a{at}' for at in places)}): {body}", names)
    signature = types.int64(*(types.float64 if form is float else types.int64 for form in forms))
    return numba.njit(signature, **_OPTIONS)(names["entry"])


def object_code(function: Callable[..., Any], forms: Sequence[Any], name: str, machine: Any) -> bytes:
    """With one public symbol, `name`, in Numba's calling convention: the result's address and an error's come first."""
    entry = _entry(function, forms)
    ((signature, compiled),) = entry.overloads.items()
    module = llvm.parse_assembly(entry.inspect_llvm(signature))
    for each in module.functions:
        if each.is_declaration and each.name.startswith(("numba", "NRT", "Py", "_Py")):
            raise TypeError(f"{function.__name__} needs {each.name}, which is not there without Numba")
        if each.name == compiled.fndesc.mangled_name:
            each.name = name
        elif not each.is_declaration:
            each.linkage = "internal"
    return machine.emit_object(module)
