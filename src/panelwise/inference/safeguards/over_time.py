"""The checks of disturbances that depend on time: for one series of scores, and for a series in each unit."""

from collections.abc import Iterator

import numpy as np

from panelwise.design.factors import encode
from panelwise.inference.safeguards.dependence import (
    FEWEST_BLOCKS,
    IN_BLOCKS_OF_TIME,
    BiasAndDof,
    DiagnosticTest,
    Neighbours,
    ScoreSums,
    from_neighbours,
    in_blocks,
)
from panelwise.runtime.jit import Array


def series_bias_and_dof(partial_leverage: Array, lag: int) -> BiasAndDof:
    """For Bartlett's weights on one series. `partial_leverage` is periods × terms."""
    weighted = squared = (partial_leverage**2).sum(axis=0)
    for distance in range(1, min(lag + 1, len(partial_leverage))):
        pairs, weight = (
            2 * (partial_leverage[distance:] * partial_leverage[:-distance]).sum(axis=0),
            1 - distance / (lag + 1),
        )
        weighted, squared = weighted + weight * pairs, squared + weight**2 * pairs
    return BiasAndDof.of(weighted, squared)


def block_lengths(lag: int, periods: int, fewest: int) -> list[int]:
    """Three times the lag, and then ever three times longer, up to that which leaves the `fewest` blocks."""
    longest = -(-periods // fewest)
    lengths = [(lag + 1) * 3**power for power in range(1, 12)]
    return [
        *(length for length in lengths if 1.5 * length <= longest),
        *([longest] if longest > 1.5 * (lag + 1) else []),
    ]


def series_tests(periods: ScoreSums, stated: Array, lag: int) -> Iterator[tuple[float, DiagnosticTest]]:
    """`periods` are in the order of time."""
    scores, count = periods.scores, len(periods.scores)
    lengths = block_lengths(lag, count, FEWEST_BLOCKS + 1)
    yield (
        0.6,
        from_neighbours(
            Neighbours.of(scores[1:], scores[:-1]), periods.squares.sum(axis=0), lag, count, IN_BLOCKS_OF_TIME
        ),
    )
    for length in lengths:
        blocks = periods.merged(np.arange(count) // length)
        yield (
            0.4 / len(lengths),
            in_blocks(blocks, stated, 1 - (lag + 1) / length / 1.5, "over time", IN_BLOCKS_OF_TIME),
        )


def nested_blocks_of_time(units: Array, steps: Array, lag: int) -> Iterator[tuple[Array, Array]]:
    """Each unit's periods in blocks of lag + 1, and then of twice as many, until it has about three."""
    place = steps // (lag + 1)
    while (count := int(place.max()) + 1) > 2:
        blocks = encode(units * np.int64(count) + place)
        units, place = np.divmod(blocks.labels.to_numpy(), count)
        yield blocks.codes, place
        place = place // 2
