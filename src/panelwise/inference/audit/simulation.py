"""The rates that are simulated: of the methods that read the rows, and of the wild bootstrap."""

from collections.abc import Collection

import numpy as np

from panelwise.estimate.cluster_blocks import RowBlocks
from panelwise.inference.audit.by_rows import RowSimulator
from panelwise.inference.audit.by_sums import ClusterSimulator
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.regression_methods import UNCLUSTERED_WILD_ROWS
from panelwise.inference.audit.replications import Simulator, WildInputs
from panelwise.inference.audit.row_squares import UnclusteredSimulator
from panelwise.inference.bootstrap.multipliers import draw, sign_patterns
from panelwise.inference.bootstrap.wild import advised_weights
from panelwise.inference.bootstrap.wild_interval import TIE_TOLERANCE
from panelwise.inference.constants import ALPHA, ALTERNATIVE
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import add_up, stream

EXACT_ROWS = 2_000
"""Up to here, drawing every row is as quick as drawing sums by cluster, and needs no approximation."""
_MANY_ROWS = 50_000
"""From here, drawing every row takes over ten seconds."""
_SLIGHT = 0.02
"""A leverage this small changes a variance by about as much, which the simulation error hides."""


_ENUMERATE_UP_TO = 12
"""So many clusters have 2,048 sign patterns with distinct |t|, which cost about as much as random draws."""


class WildTest:
    """The wild cluster bootstrap's verdict in each simulated sample (Roodman, MacKinnon, Nielsen and Webb 2019).

    Under the multipliers v, the estimate is n'v and the scores are Jv. A draw is beyond the sample's own t where
    (n'v)²/v'J'Jv ≥ distance²/Σ scores². One set of draws serves a batch of samples. The approximated clusters count as
    one more, with a normal multiplier.
    """

    def __init__(self, rng: np.random.Generator, inputs: WildInputs, distribution: str) -> None:
        units = len(inputs.partial_leverage)
        self.is_random = units > _ENUMERATE_UP_TO or inputs.approximated is not None or distribution != "rademacher"
        if self.is_random:
            v = draw(distribution, rng, 999 if units <= 20 else 399 if units <= 40 else 199, units)
        else:
            v = sign_patterns(range(2 ** (units - 1)), units)  # -v gives the same |t|
        self._v = v if inputs.approximated is None else np.column_stack([v, rng.standard_normal(len(v))])
        self.draws = len(v)
        # v'Av for all samples and draws is one matrix product of the pairs' products with A's upper triangle.
        rows, columns = np.triu_indices(self._v.shape[1])
        self._upper = rows * self._v.shape[1] + columns
        transposed = np.ascontiguousarray(self._v.T)
        self._pairs = transposed[rows] * transposed[columns] * np.where(rows == columns, 1.0, 2.0)[:, None]

    def rejects(self, inputs: WildInputs, distance: Array, alpha: float) -> Array:
        """`distance` is each sample's estimate less the null. Imposing the null moves n and J in proportion to it."""
        parts = inputs.scores + distance[:, None] * inputs.partial_leverage
        transfer = inputs.transfer + distance[:, None, None] * inputs.slope
        approximated = np.zeros(len(distance)) if inputs.approximated is None else inputs.approximated
        if inputs.approximated is not None:
            parts = np.column_stack([parts, np.sqrt(approximated)])
            transfer = np.concatenate(
                [transfer, -np.outer(np.sqrt(approximated), inputs.partial_leverage)[:, :, None]], axis=2
            )
        # From here on, samples × draws.
        upper_triangles = (transfer.mT @ transfer).reshape(len(distance), -1).take(self._upper, axis=1)
        variances = upper_triangles @ self._pairs + approximated[:, None]
        observed_variance = (inputs.scores**2).sum(axis=1) + approximated
        observed = distance**2 * (1 - TIE_TOLERANCE)
        beyond = (parts @ self._v.T) ** 2 * observed_variance[:, None] >= variances * observed[:, None]
        return np.count_nonzero(beyond, axis=1) <= alpha * self.draws


def _has_slight_effects(contrast: Contrast) -> bool:
    """Whether the levels that are not nested are few beside the rows, and no cluster has much of any."""
    assert contrast.cluster is not None
    level_counts, sizes = contrast.regression.level_counts(), contrast.units.sizes
    free = sum(level_counts.levels[effect] for effect in level_counts.split_by_nesting(contrast.cluster)[1]) + sum(
        level_counts.slopes
    )
    return free <= _SLIGHT * len(contrast.rows.values) and sizes.max() <= _SLIGHT * sizes.sum()


def _simulator(contrast: Contrast, design: AuditDesign, names: Collection[str]) -> tuple[Simulator, int]:
    """The simulator for this design, and the replications that it can afford in a few seconds."""
    regression, cluster = contrast.regression, contrast.cluster
    blocks = regression.blocks(cluster) if cluster else None
    affordable = 2_000 if len(design.units.sizes) <= 64 else 1_000
    if cluster is None and regression.nobs > UNCLUSTERED_WILD_ROWS:
        return UnclusteredSimulator(contrast, design), 20_000
    if blocks is not None and (regression.nobs > EXACT_ROWS or not isinstance(blocks, RowBlocks)):
        return ClusterSimulator(contrast, design, blocks, names), affordable if blocks.width <= 200 else 500
    if cluster and regression.nobs > _MANY_ROWS and _has_slight_effects(contrast):
        simulator = ClusterSimulator(contrast, design, contrast.rows.regressor_blocks(cluster), names)
        simulator.approximations.append("They also leave out the fixed effects' small part in each cluster's leverage.")
        return simulator, affordable
    return RowSimulator(contrast, design, names), affordable if regression.nobs <= 20_000 else 400


def simulate(
    contrast: Contrast, design: AuditDesign, methods: Methods, rates: Rates, reps: int | None, seed: int
) -> None:
    simulator, affordable = _simulator(contrast, design, methods.answers)
    names = [*methods.row_rules, *methods.answers.keys() & {"wild"}]
    effects = [ALTERNATIVE * np.sqrt(design.estimate_variances(model).sum()) for model in design.models]

    def run(batch: slice) -> tuple[Array, float]:
        rng, wild, shared = generator(seed, 1, batch.start), None, 0.0
        rejected = np.zeros((len(names), 2, len(effects)))
        for column, sample in enumerate(simulator(rng, batch.stop - batch.start)):
            distances = np.array([sample.errors, sample.errors + effects[column]])
            for row, (variance, critical) in enumerate(methods.row_rules.values()):
                rejected[row, :, column] = (distances**2 > critical**2 * variance(sample.squares)).sum(axis=1)
            if sample.wild is not None:
                wild = wild or WildTest(rng, sample.wild, advised_weights(len(design.units.sizes)))
                rejected[-1, :, column] = [wild.rejects(sample.wild, distance, ALPHA).sum() for distance in distances]
                shared = wild.is_random * len(sample.errors) ** 2 / wild.draws
        return rejected, shared

    rates.reps = reps or affordable
    work = batches(rates.reps, simulator.batch)
    rejected, shared = add_up(tracked(stream(run, work), len(work), "Audit"))
    for name, (size, power) in zip(names, rejected / rates.reps, strict=True):
        # Samples that share bootstrap draws err together.
        rates.add_simulated(name, size, power, 1 + shared / rates.reps if name == "wild" else 1)
    rates.approximations += simulator.approximations
