"""Raw reads and cache hints for the kernels."""

from typing import Any

from panelwise.runtime.jit import builtin

AHEAD = 16
"""How many rows ahead to prefetch."""


@builtin
def load_float(address: Any) -> Any:
    """The float64 at an address: one compiled kernel can then read any number of separate columns."""


@builtin
def load_long(address: Any) -> Any:
    """The eight bytes at an address, as an int64."""


@builtin
def swap_bytes(word: Any) -> Any:
    """An int64 with its bytes in the opposite order."""


@builtin
def prefetch(array: Any, row: Any) -> Any:
    """Start loading array[row], for tables that outgrow the cache. Any row is harmless."""
