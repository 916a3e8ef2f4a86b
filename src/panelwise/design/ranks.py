"""Each id's rank among the distinct ones, for sparse whole numbers and for text in Arrow's buffers."""

from typing import Any

import numpy as np

from panelwise.runtime.jit import Array, Codes, Longs, Octets, OutCodes, OutLongs, kernel
from panelwise.runtime.strips import AHEAD, inline, load_long, prefetch, swap_bytes

_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_DIGIT_BITS = 12
_SIGN = np.int64(-(2**63))


@kernel
def renumber(codes: OutCodes, table: Codes) -> None:
    for i in range(len(codes)):
        codes[i] = table[np.uint32(codes[i])]


@kernel
def _number_runs(keys: Longs, codes: OutCodes, distinct: OutLongs) -> int:
    """Returns how many there are, or 0 if the keys are not sorted."""
    count, previous = 0, keys[0]
    for i in range(len(keys)):
        if keys[i] < previous:
            return 0
        count += keys[i] != previous
        codes[i], distinct[np.uint64(count)], previous = count, keys[i], keys[i]
    return count + 1


@inline
def _slot(key: int, shift: int) -> Any:
    word = np.uint64(key)
    return ((word ^ (word >> np.uint64(32))) * _SPREAD) >> np.uint64(shift)


@kernel
def _look_up(keys: Longs, shift: int, slots: OutCodes, distinct: OutLongs, count: OutLongs, codes: OutCodes) -> int:
    """Number the keys as they come. Returns how many were done before the table was a third full."""
    mask, found, code = np.uint64(len(slots) - 1), count[0], 0
    for i in range(len(keys)):
        if i + AHEAD < len(keys) and len(slots) > 1 << 15:
            prefetch(slots, _slot(keys[i + AHEAD], shift))
        if i == 0 or keys[i] != keys[i - 1]:
            slot = _slot(keys[i], shift)
            while slots[slot] and distinct[np.uint32(slots[slot] - 1)] != keys[i]:
                slot = (slot + np.uint64(1)) & mask
            if not slots[slot]:
                if 3 * found > len(slots):
                    count[0] = found
                    return i
                distinct[found], slots[slot] = keys[i], found + 1
                found += 1
            code = slots[slot] - 1
        codes[i] = code
    count[0] = found
    return len(keys)


def _numbered(keys: Array) -> tuple[Array, Array]:
    """Codes in order of first appearance, and the distinct keys."""
    codes = np.empty(len(keys), np.int32)
    distinct = np.empty(len(keys), np.int64)
    count = np.zeros(1, np.int64)
    if runs := _number_runs(keys, codes, distinct):
        return codes, distinct[:runs].copy()
    done, bits = 0, min(len(keys).bit_length() + 1, 14)
    while done < len(keys):
        slots, known, count[0] = np.zeros(1 << bits, np.int32), distinct[: count[0]].copy(), 0
        _look_up(known, 64 - bits, slots, distinct, count, np.empty(len(known), np.int32))
        done += _look_up(keys[done:], 64 - bits, slots, distinct, count, codes[done:])
        bits = min(bits + 3, len(keys).bit_length() + 2)
    return codes, distinct[: count[0]]


def _reorder(codes: Array, order: Array) -> None:
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    renumber(codes, rank)


@kernel
def _sort_by_digit(keys: Longs, order: Codes, shift: int, starts: OutCodes, out: OutCodes) -> None:
    mask = len(starts) - 2
    for i in range(len(keys)):
        starts[np.uint64((((keys[i] ^ _SIGN) >> shift) & mask) + 1)] += 1
    for at in range(mask + 1):
        starts[at + 1] += starts[at]
    for i in range(len(order)):
        digit = np.uint64(((keys[np.uint32(order[i])] ^ _SIGN) >> shift) & mask)
        out[np.uint32(starts[digit])] = order[i]
        starts[digit] += 1


def _sorting_order(keys: Array) -> Array:
    """A radix sort on the bits that vary, which is several times quicker than NumPy's."""
    if len(keys) < 2_000:
        return np.argsort(keys)
    order, spare = np.arange(len(keys), dtype=np.int32), np.empty(len(keys), np.int32)
    varying = int(np.bitwise_or.reduce(keys ^ keys[0])) % 2**64
    while varying:
        shift = min((varying & -varying).bit_length() - 1, 64 - _DIGIT_BITS)
        _sort_by_digit(keys, order, shift, np.zeros(2**_DIGIT_BITS + 1, np.int32), spare)
        order, spare, varying = spare, order, varying >> (shift + _DIGIT_BITS) << (shift + _DIGIT_BITS)
    return order


def ranks(keys: Array) -> tuple[Array, Array]:
    """Also the distinct keys, sorted."""
    codes, distinct = _numbered(keys)
    if (distinct[1:] > distinct[:-1]).all():
        return codes, distinct.copy()
    _reorder(codes, order := _sorting_order(distinct))
    return codes, distinct[order]


@inline
def _word(data: int, start: int, stop: int, end: int) -> Any:
    """Up to eight bytes, first byte highest, padded with zeros. Nothing is read at or after `end`."""
    if stop <= start:
        return np.uint64(0)
    first = min(start, end - 8)
    word = np.uint64(swap_bytes(load_long(data + first))) << np.uint64(8 * (start - first))
    spare = np.uint64(8 * max(8 - (stop - start), 0))
    return word >> spare << spare


@kernel
def _short_keys(offsets: Longs, data: int, prefix: int, keys: OutLongs) -> bool:
    """The bytes after a shared prefix, which sort as the text does. Fails unless all texts have eight at most."""
    end = offsets[len(keys)]
    shared = _word(data, offsets[0], offsets[0] + prefix, end)
    for i in range(len(keys)):
        start, stop = offsets[i] + prefix, offsets[i + 1]
        word = _word(data, start, stop, end)
        if not 0 <= stop - start <= 8 or _word(data, offsets[i], start, end) != shared:
            return False
        if stop > start and not (word >> np.uint64(64 - 8 * (stop - start))) & np.uint64(255):
            return False  # a final zero byte would pass for padding
        keys[i] = np.int64(word) ^ _SIGN
    return True


@kernel
def _hashes(offsets: Longs, data: int, keys: OutLongs) -> None:
    for i in range(len(keys)):
        mixed = np.uint64(offsets[i + 1] - offsets[i])
        for start in range(offsets[i], offsets[i + 1], 8):
            mixed = (
                mixed ^ np.uint64(swap_bytes(np.int64(_word(data, start, offsets[i + 1], offsets[len(keys)]))))
            ) * _SPREAD
            mixed ^= mixed >> np.uint64(29)
        keys[i] = np.int64(mixed)


@kernel
def _are_alike(offsets: Longs, data: int, codes: Codes, examples: Codes) -> bool:
    """Whether each text is that of its code's example, as it is unless two have the same hash."""
    end = offsets[len(codes)]
    for i in range(len(codes)):
        start, other, length = offsets[i], offsets[examples[codes[i]]], offsets[i + 1] - offsets[i]
        if offsets[examples[codes[i]] + 1] - other != length:
            return False
        for at in range(0, length, 8):
            if _word(data, start + at, start + length, end) != _word(data, other + at, other + length, end):
                return False
    return True


@kernel
def _find_examples(codes: Codes, examples: OutCodes) -> None:
    for i in range(len(codes)):
        examples[np.uint32(codes[i])] = i


def _shared_bytes(offsets: Array, content: memoryview) -> int:
    """A guess, from a few rows."""
    rows = range(0, len(offsets) - 1, len(offsets) // 16 + 1)
    texts = [bytes(content[offsets[row] : offsets[row + 1]]) for row in (*rows, len(offsets) - 2)]
    shared = next(
        (at for at, letters in enumerate(zip(*texts, strict=False)) if len(set(letters)) > 1), min(map(len, texts))
    )
    return max(min(shared, max(map(len, texts)) - 6, 8), 0)


def _buffers(values: Any) -> tuple[Any, Array, Any] | None:
    """The Arrow array, its offsets and its bytes. None for a column that is not complete text in Arrow's form."""
    if getattr(values.dtype, "storage", None) != "pyarrow" or not len(values):
        return None
    import pyarrow as pa

    text = values.__arrow_array__()
    if text.null_count or text.type not in (pa.string(), pa.large_string()):
        return None
    text = text.cast(pa.large_string()) if text.type == pa.string() else text
    text = text.chunk(0) if text.num_chunks == 1 else text.combine_chunks()
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(text) + 1, 8 * text.offset)
    return (text, offsets, data) if offsets[-1] >= 8 else None


@kernel
def _loose_hashes(offsets: Longs, data: Octets, rows: Codes, keys: OutLongs) -> bool:
    """Without case, spaces, final full stops, and whatever is not ASCII. Fails at full-width letters."""
    for at in range(len(rows)):
        if at + 2 * AHEAD < len(rows):
            prefetch(offsets, rows[at + 2 * AHEAD])
            prefetch(data, offsets[rows[at + AHEAD]])
        mixed = kept = np.uint64(0)
        for i in range(offsets[rows[at]], offsets[rows[at] + 1]):
            if data[i] == 0xEF:
                return False
            if 32 < data[i] < 128:
                mixed = (mixed ^ np.uint64(data[i] | 32 * (65 <= data[i] <= 90))) * _SPREAD + np.uint64(1)
                kept = kept if data[i] == 46 else mixed
        keys[at] = np.int64(kept)
    return True


def may_look_alike(values: Any, codes: Array, size: int) -> bool | None:
    """A quick screen for texts that differ only in those things. None where it does not apply."""
    if (buffers := _buffers(values)) is None:
        return None
    _find_examples(codes, examples := np.empty(size, np.int32))
    data, keys = np.frombuffer(buffers[2], np.uint8), np.empty(size, np.int64)
    return not _loose_hashes(buffers[1], data, examples, keys) or len(_numbered(keys)[1]) < size


def text_ranks(values: Any) -> tuple[Array, Array] | None:
    """Also a row for each rank. None for a column that is not complete text in Arrow's form."""
    if (buffers := _buffers(values)) is None:
        return None
    (text, offsets, data), keys = buffers, np.empty(len(values), np.int64)
    if is_short := _short_keys(offsets, data.address, _shared_bytes(offsets, memoryview(data)), keys):
        codes, distinct = ranks(keys)
    else:
        _hashes(offsets, data.address, keys)
        codes, distinct = _numbered(keys)
    _find_examples(codes, examples := np.empty(len(distinct), np.int32))
    if is_short:
        return codes, examples
    if not _are_alike(offsets, data.address, codes, examples):
        return None
    import pyarrow.compute as pc

    _reorder(codes, order := pc.sort_indices(text.take(examples)).to_numpy())
    return codes, examples[order]
