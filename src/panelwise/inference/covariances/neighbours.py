"""Scores paired with those of their neighbours on the globe, without forming all pairs.

Places are points in space, sorted into cubes whose side is the cutoff's chord. Neighbours then lie in adjacent
cubes, wherever the date line and the poles are.
"""

import numpy as np

from panelwise.runtime.jit import Array, Longs, Matrix, OutCodes, OutMatrix, OutVector, kernel
from panelwise.runtime.strips import STRIP, add_to, load, repeat, strip_of
from panelwise.runtime.threads import sum_chunks

EARTH_RADIUS = 6_371.0
_AT_ONCE = 512


@kernel
def _sum_later_neighbours(
    keys: Longs,
    points: Matrix,
    scores: Matrix,
    side: int,
    chord: float,
    taper: float,
    first: int,
    near: OutCodes,
    squares: OutVector,
    out: OutMatrix,
) -> None:
    """For the places from `first` on, the sum of their later neighbours' scores times 1 - `taper` × angle.

    The cubes above one another have consecutive keys, so the later neighbours lie in five runs of places.
    """
    x, y, z = points[0], points[1], points[2]
    for run in range(5):
        offset = (0, side, side * side - side, side * side, side * side + side)[run]
        low = high = np.searchsorted(keys, keys[first] + offset - 1)
        for i in range(first, first + len(out)):
            while low < len(keys) and keys[low] < keys[i] + offset - 1:
                low += 1
            high = max(high, low)
            while high < len(keys) and keys[high] <= keys[i] + offset + 1:
                high += 1
            for start in range(max(low, i + 1), high, _AT_ONCE):
                count = np.uint64(0)
                for j in range(np.uint64(start), np.uint64(min(start + _AT_ONCE, high))):
                    squared = (x[j] - x[i]) ** 2 + (y[j] - y[i]) ** 2 + (z[j] - z[i]) ** 2
                    near[count], squares[count] = j, squared
                    count += np.uint64(squared <= chord * chord)
                for a in range(count if taper else np.uint64(0)):
                    squares[a] = 1 - taper * 2 * np.arcsin(min(np.sqrt(squares[a]) / 2, 1.0))
                for at in range(0, scores.shape[1], STRIP):
                    strip, summed = strip_of(scores, at), repeat(0.0)
                    for a in range(count):
                        summed += load(scores, near[a], strip) * repeat(squares[a] if taper else 1.0)
                    add_to(out, i - first, strip, summed)


def _unit_vectors(latitude: Array, longitude: Array) -> Array:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def spatial_meat(
    scores: Array, latitude: Array, longitude: Array, periods: Array, cutoff: float, tapers: bool
) -> Array:
    """Σ w s_i s_j' over the places of one period that lie within `cutoff` km, each with itself too."""
    angle = cutoff / EARTH_RADIUS
    chord = 2 * np.sin(min(angle, np.pi) / 2) + 1e-14  # one place may be spelled 180° or -180°
    most_cubes = int((2**62 / (int(periods.max()) + 1)) ** (1 / 3)) - 4
    width = max(chord, 2 / most_cubes)
    points = _unit_vectors(latitude, longitude)
    side = int(2 / width) + 4
    cubes = ((points + 1) / width).astype(np.int64) + 1
    keys = ((periods.astype(np.int64) * side + cubes[0]) * side + cubes[1]) * side + cubes[2]
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    points = points.take(order, axis=1)
    scores = scores.take(order, axis=0)

    def part(chunk: slice) -> Array:
        later = np.zeros((chunk.stop - chunk.start, scores.shape[1]))
        scratch = np.empty(_AT_ONCE + 1, np.int32), np.empty(_AT_ONCE + 1)
        _sum_later_neighbours(keys, points, scores, side, chord, tapers / angle, chunk.start, *scratch, later)
        return scores[chunk].T @ (later + scores[chunk] / 2)

    half = sum_chunks(part, *scores.shape)
    return half + half.T
