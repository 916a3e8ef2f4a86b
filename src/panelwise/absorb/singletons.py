"""Singletons, peeled to a fixed point in linear time (Correia 2015)."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from panelwise.absorb.layout import stack_codes
from panelwise.design.factors import Factor, count_codes
from panelwise.runtime.jit import Array, Codes, CodeTable, FlagTable, OutCodes, OutCodeTable, OutFlags, kernel
from panelwise.runtime.strips import AHEAD, prefetch

_FAST_DECAY = 30


@kernel
def _peel(
    codes: CodeTable, repeated: FlagTable, levels: OutCodeTable, queue: OutCodes, keep: OutFlags, rounds: OutCodes
) -> int:
    """Each level holds its row count and the XOR of its row numbers, which at count 1 is the row itself."""
    for e in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            if i + 2 * AHEAD < codes.shape[1]:
                prefetch(levels, codes[e, i + 2 * AHEAD])
            if keep[i]:
                levels[codes[e, i], 0] += 2 if len(repeated) and repeated[e, i] else 1
                levels[codes[e, i], 1] ^= i
    head = tail = n_rounds = 0
    for level in range(len(levels)):
        if levels[level, 0] == 1:
            queue[tail] = level
            tail += 1
    while head < tail:
        end = tail
        for at in range(head, end):  # name the round's rows before any leaves, so that row order cannot matter
            queue[at] = levels[queue[at], 1] if levels[queue[at], 0] == 1 else -1
        for at in range(head, end):
            row = queue[at]
            if at + AHEAD < end:
                prefetch(keep, queue[at + AHEAD])
                for e in range(codes.shape[0]):
                    prefetch(codes[e], queue[at + AHEAD])
            if row < 0 or not keep[row]:
                continue
            keep[row] = False
            rounds[n_rounds] += 1
            for e in range(codes.shape[0]):
                level = codes[e, row]
                levels[level, 0] -= 2 if len(repeated) and repeated[e, row] else 1
                levels[level, 1] ^= row
                if levels[level, 0] == 1:
                    queue[tail] = level
                    tail += 1
        head = end
        n_rounds += rounds[n_rounds] > 0
    return n_rounds


@kernel
def _take_lone_rows(codes: Codes, counts: Codes, keep: OutFlags, rows: OutCodes) -> int:
    found = 0
    for i in range(len(codes)):
        is_lone = keep[i] & (counts[np.uint32(codes[i])] == 1)
        rows[found] = i
        keep[i] ^= is_lone
        found += is_lone
    return found


def _first_rounds(effects: Sequence[Factor], counts: list[Array], keep: Array) -> list[int]:
    """Scan all rows for each round, while the rounds shrink so fast that there will be few. Updates its arguments."""
    rounds, scratch = list[int](), np.empty(len(keep) + 1, np.int32)
    while True:
        lone = [int(np.count_nonzero(own == 1)) for own in counts]
        if not any(lone) or (rounds and _FAST_DECAY * sum(lone) > rounds[-1]):
            return rounds
        found = 0
        for effect, own in compress(zip(effects, counts, strict=True), lone):
            found += _take_lone_rows(effect.codes, own, keep, scratch[found:])
        for effect, own in zip(effects, counts, strict=True):
            own -= count_codes(effect.codes.take(scratch[:found]), effect.size)
        rounds.append(found)


def _all_rounds(effects: Sequence[Factor], keep: Array, copies: Array | None, exempt: Mapping[int, Array]) -> list[int]:
    codes, n_levels = stack_codes(effects), sum(effect.size for effect in effects)
    repeated = np.zeros(codes.shape if copies is not None or exempt else (0, 0), bool)
    if copies is not None:
        repeated |= copies > 1
    for effect, flags in exempt.items():
        repeated[effect] |= flags
    rounds = np.zeros(n_levels + 1, np.int32)
    n_rounds = _peel(codes, repeated, np.zeros((n_levels, 2), np.int32), np.empty(n_levels, np.int32), keep, rounds)
    return rounds[:n_rounds].tolist()


def find_singletons(
    effects: Sequence[Factor],
    copies: Array | None = None,
    among: Array | None = None,
    exempt: Mapping[int, Array] | None = None,
) -> tuple[Array | None, tuple[int, ...]]:
    """Which of the rows `among` stay (None if all do), and how many leave in each round.

    A row may stand for several `copies`. By effect, `exempt` has the rows that it would not fit even if alone.
    """
    absent = np.empty(0, int) if among is None else np.flatnonzero(~among)
    counts = [effect.counts - count_codes(effect.codes.take(absent), effect.size) for effect in effects]
    if not any(1 in own for own in counts):
        return None, ()
    keep = np.ones(len(effects[0].codes), bool) if among is None else among.copy()
    rounds = _first_rounds(effects, counts, keep) if copies is None and not exempt else []
    if any(1 in own for own in counts):
        rounds += _all_rounds(effects, keep, copies, exempt or {})
    return (keep if rounds else None), tuple(rounds)
