"""Singletons, peeled to a fixed point in linear time (Correia 2015)."""

from collections.abc import Sequence

import numpy as np

from panelwise.absorb.layout import stack_codes
from panelwise.design.factors import Factor
from panelwise.runtime.jit import NO_FLAGS, Array, CodeTable, Flags, OutCodes, OutCodeTable, OutFlags, kernel
from panelwise.runtime.pointers import AHEAD, prefetch


@kernel
def _peel(
    codes: CodeTable, repeated: Flags, levels: OutCodeTable, queue: OutCodes, keep: OutFlags, rounds: OutCodes
) -> int:
    """Each level holds its row count and the XOR of its row numbers, which at count 1 is the row itself."""
    for e in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            if i + 2 * AHEAD < codes.shape[1]:
                prefetch(levels, codes[e, i + 2 * AHEAD])
            levels[codes[e, i], 0] += 2 if len(repeated) and repeated[i] else 1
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
                levels[level, 0] -= 1
                levels[level, 1] ^= row
                if levels[level, 0] == 1:
                    queue[tail] = level
                    tail += 1
        head = end
        n_rounds += rounds[n_rounds] > 0
    return n_rounds


def find_singletons(effects: Sequence[Factor], copies: Array | None = None) -> tuple[Array | None, tuple[int, ...]]:
    """Which rows stay (None if all do), and how many leave in each round. A row may stand for several `copies`."""
    if not any((effect.counts == 1).any() for effect in effects):
        return None, ()
    codes, n_levels = stack_codes(effects), sum(effect.size for effect in effects)
    keep, rounds = np.ones(codes.shape[1], bool), np.zeros(n_levels + 1, np.int32)
    repeated = NO_FLAGS if copies is None else copies > 1
    n_rounds = _peel(codes, repeated, np.zeros((n_levels, 2), np.int32), np.empty(n_levels, np.int32), keep, rounds)
    return (keep if n_rounds else None), tuple(rounds[:n_rounds].tolist())
