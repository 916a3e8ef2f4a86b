"""Rejection rates under a true null, and power, for every method and error model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.estimate.blocks import RowBlocks
from panelwise.inference.audit.by_rows import RowSimulator
from panelwise.inference.audit.by_sums import ClusterSimulator, UnclusteredSimulator
from panelwise.inference.audit.methods import ALPHA, UNCLUSTERED_WILD_ROWS, Methods
from panelwise.inference.audit.models import Design, Simulator
from panelwise.inference.audit.wild_test import WildTest
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import add_up, stream

EXACT_ROWS = 2_000
_ALTERNATIVE = 2.8
"""In true standard errors: where a test that knew the variance would have 80% power."""


class Rates(NamedTuple):
    size: pd.DataFrame
    size_error: pd.DataFrame
    power: pd.DataFrame
    reps: int
    approximations: list[str]


def _simulator(design: Design, methods: Methods) -> tuple[Simulator, int]:
    """The simulator for this design, and the replications that it can afford."""
    regression, names = design.regression, methods.answers.keys()
    blocks = regression.blocks(design.cluster) if design.cluster else None
    affordable = 5_000 if len(design.sizes) <= 64 else 2_000
    if design.cluster is None and regression.nobs > UNCLUSTERED_WILD_ROWS:
        return UnclusteredSimulator(design, names), 20_000
    if blocks is not None and (regression.nobs > EXACT_ROWS or not isinstance(blocks, RowBlocks)):
        return ClusterSimulator(design, blocks, names), affordable
    return RowSimulator(design, names), affordable if regression.nobs <= 20_000 else 1_000


def simulate(design: Design, methods: Methods, reps: int | None, seed: int) -> Rates:
    simulator, affordable = _simulator(design, methods)
    reps, names = reps or affordable, list(methods.answers)
    effects = [_ALTERNATIVE * np.sqrt(design.estimate_variances(model).sum()) for model in design.models]

    def run(batch: slice) -> tuple[Array, float]:
        rng, wild, shared = generator(seed, 1, batch.start), None, 0.0
        rejected = np.zeros((2, len(names), len(effects)))
        for column, sample in enumerate(simulator(rng, batch.stop - batch.start)):
            distances = np.array([sample.errors, sample.errors + effects[column]])
            for name, (variance, critical) in methods.rules.items():
                rejected[:, names.index(name), column] = (distances**2 > critical**2 * variance(sample.squares)).sum(
                    axis=1
                )
            if sample.wild is not None:
                wild = wild or WildTest(rng, sample.wild)
                rejected[:, names.index("wild"), column] = [
                    wild.rejects(sample.wild, d, ALPHA).sum() for d in distances
                ]
                shared = wild.is_random * len(sample.errors) ** 2 / wild.draws
        return rejected, shared

    work = batches(reps, simulator.batch)
    rejected, shared = add_up(tracked(stream(run, work), len(work), "Audit"))
    index, columns = pd.Index(names, name="method"), pd.Index([model.name for model in design.models], name="errors")
    size, power = (pd.DataFrame(counts / reps, index, columns) for counts in rejected)
    error = np.sqrt(size.clip(1 / reps, 1 - 1 / reps).pipe(lambda rate: rate * (1 - rate)) / reps)
    error.loc[index == "wild"] *= np.sqrt(1 + shared / reps)  # samples that share bootstrap draws err together
    return Rates(size, error, power, reps, simulator.approximations)
