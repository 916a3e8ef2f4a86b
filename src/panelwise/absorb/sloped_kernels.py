"""The row loops of `sloped_equations`. Each takes the same first five arguments, which describe the rows."""

import numpy as np

from panelwise.runtime.jit import (
    CodeTable,
    Longs,
    Matrix,
    OutCodes,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
)
from panelwise.runtime.strips import STRIP, add_to, inline, load, repeat, store, strip_of

_NARROW = 16


@inline
def _entry(values: Matrix, e: int, i: int) -> float:
    return values[e, i] if len(values) else 1.0


@kernel
def sweep_groups(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    step: Matrix,
    z: OutMatrix,
    along: OutMatrix,
    rhs: OutMatrix,
    totals: OutMatrix,
) -> None:
    """Subtract D `step` and then the projection, whose coordinates accumulate in `along`."""
    width = basis.shape[1]
    for g in range(len(starts) - 1):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        for at in range(0, z.shape[1], STRIP):
            strip = strip_of(z, at)
            within = between = whole = repeat(0.0)
            for i in rows:
                row = load(z, i, strip)
                for e in range(len(codes) if len(step) else 0):
                    row -= load(step, codes[e, i], strip) * repeat(_entry(values, e, i))
                store(z, i, strip, row)
                whole += row * repeat(weights[i] if len(weights) else 1.0)
            for s in range(width):
                summed = repeat(0.0)
                for i in rows:
                    summed += load(z, i, strip) * repeat(basis[i, s] * (weights[i] if len(weights) else 1.0))
                for i in rows:
                    store(z, i, strip, load(z, i, strip) - summed * repeat(basis[i, s]))
                add_to(along, g * width + s, strip, summed)
                between += summed * summed
            for i in rows:
                row = load(z, i, strip)
                weighted = row * repeat(weights[i] if len(weights) else 1.0)
                within += weighted * row
                for e in range(len(codes)):
                    add_to(rhs, codes[e, i], strip, weighted * repeat(_entry(values, e, i)))
            add_to(totals, 0, strip, within)
            add_to(totals, 1, strip, between)
            add_to(totals, 2, strip, whole)


@kernel
def multiply_groups(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    x: Matrix,
    scratch: OutMatrix,
    out: OutMatrix,
) -> None:
    """out += S x. `scratch` has a row for each row of the largest group. Two columns of the basis ride along."""
    second = min(basis.shape[1] - 1, 1)
    is_usual = basis.shape[1] == 2 and len(codes) == 1 and not len(values) and not len(weights)
    for at in range(0, x.shape[1], STRIP):
        strip = strip_of(x, at)
        for g in range(len(starts) - 1):
            first = np.uint64(starts[g])
            rows = range(first, np.uint64(starts[g + 1]))
            along = across = repeat(0.0)
            if is_usual:
                for i in rows:
                    row = load(x, codes[0, i], strip)
                    along, across = along + row * repeat(basis[i, 0]), across + row * repeat(basis[i, 1])
                for i in rows:
                    fitted = along * repeat(basis[i, 0]) + across * repeat(basis[i, 1])
                    add_to(out, codes[0, i], strip, load(x, codes[0, i], strip) - fitted)
                continue
            for i in rows:
                row = load(x, codes[0, i], strip) * repeat(_entry(values, 0, i))
                for e in range(1, len(codes)):
                    row += load(x, codes[e, i], strip) * repeat(_entry(values, e, i))
                store(scratch, i - first, strip, row)
                row = row * repeat(weights[i] if len(weights) else 1.0)
                along = along + row * repeat(basis[i, 0])
                across = across + row * repeat(basis[i, second] * second)
            for s in range(2, basis.shape[1]):
                summed = repeat(0.0)
                for i in rows:
                    summed += load(scratch, i - first, strip) * repeat(
                        basis[i, s] * (weights[i] if len(weights) else 1.0)
                    )
                for i in rows:
                    store(scratch, i - first, strip, load(scratch, i - first, strip) - summed * repeat(basis[i, s]))
            for i in rows:
                row = load(scratch, i - first, strip) - along * repeat(basis[i, 0]) - across * repeat(basis[i, second])
                row = row * repeat(weights[i] if len(weights) else 1.0)
                add_to(out, codes[0, i], strip, row * repeat(_entry(values, 0, i)))
                for e in range(1, len(codes)):
                    add_to(out, codes[e, i], strip, row * repeat(_entry(values, e, i)))


@kernel
def add_diagonal(
    starts: Longs, basis: Matrix, codes: CodeTable, values: Matrix, weights: Vector, out: OutVector
) -> None:
    """About that of S: Σ w v² (1 - the row's leverage in its group)."""
    for i in range(starts[0], starts[len(starts) - 1]):
        weight, free = weights[i] if len(weights) else 1.0, 1.0
        for s in range(basis.shape[1]):
            free -= weight * basis[i, s] ** 2
        for e in range(len(codes) if free > 1e-9 else 0):
            out[np.uint32(codes[e, i])] += weight * free * _entry(values, e, i) ** 2


@kernel
def add_border(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    n_large: int,
    seen: OutCodes,
    touched: OutCodes,
    mass: OutMatrix,
    out: OutMatrix,
) -> None:
    """Add the last columns of S, those of the components from `n_large` on, as in `crosstabs`."""
    first_small, rank = len(out) - out.shape[1], basis.shape[1]
    for g in range(len(starts) - 1):
        count, count_large, low, high = 0, 0, len(out), 0
        for e in range(len(codes)):
            for i in range(starts[g], starts[g + 1]):
                level, weighted = codes[e, i], _entry(values, e, i) * (weights[i] if len(weights) else 1.0)
                if not seen[level]:
                    touched[count], seen[level] = level, 1
                    count += 1
                    if e >= n_large:
                        low, high = min(low, level), max(high, level + 1)
                for s in range(rank):
                    mass[s, np.uint32(level)] += weighted * basis[i, s]
                for f in range(n_large, len(codes)):
                    out[level, np.uint32(codes[f, i] - first_small)] += weighted * _entry(values, f, i)
            count_large = count if e < n_large else count_large
        for a in range(count):
            level = touched[a]
            if out.shape[1] <= _NARROW and rank == 2:
                for column in range(0, out.shape[1], STRIP):
                    strip = strip_of(out, column)
                    of_mass = first_small + column, strip[1], mass.shape[1]
                    both = load(mass, 0, of_mass) * repeat(mass[0, level]) + load(mass, 1, of_mass) * repeat(
                        mass[1, level]
                    )
                    store(out, level, strip, load(out, level, strip) - both)
                continue
            row, stop = out[level], high if a < count_large else level + 1
            for s in range(0, rank, 2):  # `mass` has a spare row of zeros
                one = mass[s, first_small:]
                other = mass[s + 1, first_small:]
                own = mass[s, level]
                next_own = mass[s + 1, level]
                if 6 * (count - count_large) >= high - low > 0:
                    for j in range(np.uint64(low - first_small), np.uint64(stop - first_small)):
                        row[j] -= own * one[j] + next_own * other[j]
                else:
                    for b in range(count_large, count):
                        at = np.uint32(touched[b] - first_small)
                        row[at] -= own * one[at] + next_own * other[at]
        for a in range(count):
            seen[touched[a]] = 0
            for s in range(rank):
                mass[s, touched[a]] = 0
