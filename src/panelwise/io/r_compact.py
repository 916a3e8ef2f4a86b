"""R's compact forms of vectors (ALTREP), where the rdata package expands them wrongly or not at all."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType

_NA_PAYLOAD = 1954
"""R's missing number is the NaN that has this in its lower half."""
_DIGITS = 15


def _info(kind: RObjectType, flags: int = 0) -> RObjectInfo:
    return RObjectInfo(kind, False, False, False, flags, 0)


def _as_character(number: float, penalty: int) -> str:
    """As R writes it: with the fewest of 15 digits, in fixed notation unless that is wider by more than the penalty."""
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    mantissa, _, exponent = f"{number + 0.0:.{_DIGITS - 1}e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(len(mantissa.partition(".")[2]) - int(exponent), 0)
    fixed, scientific = f"{number + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


def _deferred_string(state: RObject) -> tuple[RObjectInfo, Any]:
    """as.character() of numbers keeps the numbers, and the option scipen."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    is_missing, numbers = np.ma.getmaskarray(numbers), np.ma.getdata(numbers)
    if numbers.dtype.kind == "f":
        is_missing = np.isnan(numbers) & (numbers.astype(np.float64).view(np.uint64) % 2**32 == _NA_PAYLOAD)
    spell: Callable[[Any], str] = (lambda one: _as_character(one, penalty)) if numbers.dtype.kind == "f" else str
    texts = (None if gap else spell(one).encode() for one, gap in zip(numbers.tolist(), is_missing, strict=True))
    return _info(RObjectType.STR), [RObject(_info(RObjectType.CHAR, CharFlags.ASCII), text, None) for text in texts]


def _whole_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    count, first, step = map(int, state.value)
    return _info(RObjectType.INT), (first + step * np.arange(count)).astype(np.int32)


def _real_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    count, first, step = state.value
    return _info(RObjectType.REAL), first + step * np.arange(count)


COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"deferred_string": _deferred_string,
    b"compact_intseq": _whole_sequence,
    b"compact_realseq": _real_sequence,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}
