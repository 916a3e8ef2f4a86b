"""The placebo rates of a regression's methods that are no sums of cluster scores."""

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.placebo import AFFORDABLE, FEWEST_PERMUTATIONS, PlaceboTreatments
from panelwise.inference.bootstrap.multipliers import draw
from panelwise.inference.bootstrap.wild import advised_weights
from panelwise.inference.constants import ALPHA
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.permuted_regressor import PermutedRegressor
from panelwise.inference.randomization.permuter import Permuted
from panelwise.inference.randomization.regression_permuters import PermutedModel, RegressionPermuter, RowsPermuter
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches, generator

_WILD_DRAWS = 399
"""The usual number in simulations: 5% of one more is whole, and the noise averages out over the placebos."""
_MOST_WILD_UNITS = 300
"""With more clusters the wild bootstrap agrees with CR1, and a bootstrap of every placebo would take minutes."""


def _row_squares(
    permuter: RowsPermuter, contrast: Contrast, assignments: Array, wants_leverage: bool
) -> tuple[Array, dict[str, Array]]:
    """Each permutation's estimate, and the sums of squares that the row rules read."""
    rows, cluster = permuter.rows, contrast.cluster
    x, outcome, _ = permuter.single(assignments)
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    estimates = (outcome * x).sum(axis=0)
    left = outcome - x * estimates
    copies = 1.0 if rows.copies is None or permuter.assignment.source is not None else rows.copies[:, None]
    plain = (x * left) ** 2 / copies
    squares = {"rss": (left**2).sum(axis=0), "HC0": plain.sum(axis=0)}
    if wants_leverage:
        squares["HC3"] = (plain * inflation(permuter.leverage[:, None] + x**2 / copies, 2)).sum(axis=0)
    if cluster is not None:
        sums = group_sums(left * np.sqrt(copies), rows.factor(cluster).codes, rows.factor(cluster).size)
        squares["between"] = (sums**2 / contrast.units.sizes[:, None]).sum(axis=0)
    return estimates, squares


def further_placebo_rates(placebos: PlaceboTreatments, contrast: Contrast, methods: Methods) -> dict[str, float]:
    """The row rules take as many of the permutations as the rows allow.

    The wild bootstrap is tried with few clusters.
    """
    permuter = placebos.permuter
    assert isinstance(permuter, RegressionPermuter)
    model = PermutedModel(contrast.rows, contrast.weights[None], contrast.value)
    by_rows = (
        permuter
        if isinstance(permuter, RowsPermuter)
        else RowsPermuter(model, permuter.assignment, permuter.choice).for_placebos()
    )
    count = min(placebos.permutations.count, max(int(AFFORDABLE / by_rows.cost), FEWEST_PERMUTATIONS))
    rates = dict.fromkeys(methods.row_rules, 0.0)
    for batch in batches(count, by_rows.batch):
        estimates, squares = _row_squares(by_rows, contrast, placebos.permutations.assignments(batch), "HC3" in rates)
        for name, (variance, critical) in methods.row_rules.items():
            rates[name] += np.count_nonzero(estimates**2 > critical**2 * variance(squares)) / count
    if "wild" in methods.answers and (units := len(permuter.observed().scores(0))) <= _MOST_WILD_UNITS:
        multipliers = draw(advised_weights(units), generator(0, 4), _WILD_DRAWS, units).T

        def rejects(permuted: Permuted) -> tuple[Array]:
            assert isinstance(permuted, PermutedRegressor)
            return (np.isfinite(permuted.estimate) & (permuted.wild_pvalues(multipliers) <= ALPHA),)

        rates["wild"] = float(permuter.over(placebos.permutations, rejects)[0].mean())
    return rates
