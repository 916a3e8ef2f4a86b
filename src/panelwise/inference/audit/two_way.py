"""The audit under two-way clustering. Its variances are no sums of squares, so every row's disturbance is simulated.

With V_G, V_H and V_GH the sums of squared scores by each cluster variable and by their intersection, the margins are

    CR1             t √(q (V_G + V_H - V_GH))                   Cameron, Gelbach and Miller (2011)
    CR3             t √max(V_G + V_H - V_GH, V_G, V_H)          MacKinnon, Nielsen and Webb (2024)
    Hansen, summed  √(c_G² V_G + c_H² V_H), with each one-way critical value c
    worst case      the larger one-way critical value × √(V_G + V_H)

The last two are ours, for where the others fail. Their only evidence is their rates on the design at hand.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from panelwise.absorb.sums import group_sums
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import in_memory
from panelwise.inference.audit.methods import Answer, Methods
from panelwise.inference.audit.models import VARIANCE_RATIO, noisier_clusters
from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.regression_methods import RegressionMethods
from panelwise.inference.constants import ALPHA, ALTERNATIVE, CORRELATION, NO_LEVERAGE
from panelwise.inference.corrections.choose import corrected_weights
from panelwise.inference.covariances.clustered import CR1, intersections
from panelwise.inference.covariances.covariance import CovarianceChoice, CovarianceKind
from panelwise.inference.covariances.two_way_jackknife import TwoWayJackknife
from panelwise.inference.distributions import critical_value
from panelwise.inference.exact.search import WorstCaseDistribution
from panelwise.inference.exact.worst_test import worst_case_test
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.student_rules import hansen_rule, jackknife_rule
from panelwise.inference.randomization.permuted_regressor import PermutedMultiway
from panelwise.inference.randomization.permuter import Permuted
from panelwise.inference.small_sample import Counts
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import add_up, stream

_CELLS = 1 << 21
"""A batch's disturbances take 16 MB."""
_AFFORDABLE_CELLS = 3e7
"""Rows times replications: a few seconds' work."""
Squares = dict[tuple[float, int], Array]
"""Sums of squared scores, by exponent and by grouping: the first, the second, and their intersection."""


class _Model(NamedTuple):
    name: str
    description: str
    noise: Array | float
    shocks: tuple[Array | float, Array | float]
    """Standard deviations, by row."""


class TwoWayAudit:
    def __init__(self, contrast: Contrast, choice: CovarianceChoice) -> None:
        if len(choice.clusters) > 2:
            raise PanelwiseError(
                f"The audit takes one or two cluster variables, and this fit has {len(choice.clusters)}."
            )
        self._local = local = in_memory(contrast.regression, "The audit under two-way clustering")
        self._choice, self._contrast, self._coef = choice, contrast, contrast.value
        self._groupings = [joint for _, joint in intersections(choice.clusters)]
        self._factors = [local.factor(grouping) for grouping in self._groupings]
        self._one_way = [contrast.by(cluster) for cluster in choice.clusters]
        self._units = [one.units for one in self._one_way]
        self._a = local.values[:, :-1] @ self._contrast.direction
        self._weights = {(0.0, at): self._a for at in range(3)}
        self._margins: dict[str, Callable[[Squares], Array]] = {}
        self.methods, self.models = Methods(), self._disturbance_models()
        self.methods.attempt("CR1", self._add_cr1)
        self.methods.attempt("The jackknife", self._add_jackknives)

    def _disturbance_models(self) -> list[_Model]:
        first, second = map(grouping_name, self._choice.clusters)
        fewer = int(self._factors[1].size < self._factors[0].size)
        dimension = next((at for at in (0, 1) if self._units[at].treated is not None), fewer)
        if all(units.treated is not None for units in self._units):
            dimension = int(np.argmin([np.mean(units.treated) for units in self._units if units.treated is not None]))
        noisier, where = noisier_clusters(self._units[dimension])
        unequal = np.sqrt(1 + (VARIANCE_RATIO - 1) * noisier)[self._factors[dimension].codes]
        noise, shock, half = np.sqrt([1 - CORRELATION, CORRELATION, CORRELATION / 2])
        follows = f"{CORRELATION:.0%} of the variance is a shock that follows the regressor, to each cluster of"
        of = grouping_name(self._choice.clusters[dimension])
        return [
            _Model("iid", "independent normal disturbances of equal variance", 1.0, (0.0, 0.0)),
            _Model(f"by {first}", f"{follows} {first}", noise, (shock, 0.0)),
            _Model(f"by {second}", f"{follows} {second}", noise, (0.0, shock)),
            _Model("correlated", "half of each of those shocks", noise, (half, half)),
            _Model(
                "both",
                f"correlated, with variance up to {VARIANCE_RATIO:g} times as high in {where} of {of}",
                noise * unequal,
                (half * unequal, half * unequal),
            ),
        ]

    def _add_kind(self, kind: CovarianceKind) -> tuple[Counts, float]:
        counts = RegressionMethods(self._contrast, self._choice, self.methods).add_answer(kind.name, kind)
        return counts, float(critical_value(1 - ALPHA, counts.df))

    def _add_cr1(self) -> None:
        counts, critical = self._add_kind(CR1())
        self._margins["CR1"] = lambda s: critical * np.sqrt(counts.q * np.maximum(s[0, 0] + s[0, 1] - s[0, 2], 0))

    def _add_jackknives(self) -> None:
        local = self._local
        _, critical = self._add_kind(TwoWayJackknife())
        for at, grouping in enumerate(self._groupings):
            self._weights[1, at] = corrected_weights(local, grouping, self._contrast.direction, 1)

        def largest(squares: Squares) -> Array:
            first, second, both = (
                jackknife_rule(factor.size).q * squares[1, at] for at, factor in enumerate(self._factors)
            )
            return critical * np.sqrt(np.max([first + second - both, first, second], axis=0))

        self._margins["CR3"] = largest
        moments = [one.moments(1) for one in self._one_way]
        if local.fits_exactly or any(one.unidentified.any() for one in moments):
            return
        errors = np.sqrt([one.meat[0, 0] for one in moments])
        rules = [hansen_rule(one, self._contrast.length) for one in moments]
        dofs, scales = np.array([(rule.dof[0], rule.scale[0]) for rule in rules]).T

        def multipliers(alpha: float) -> Array:
            return critical_value(1 - alpha, dofs) / scales

        # The p-value is the level at which the margin reaches the estimate.
        def excess(log_alpha: float) -> float:
            return float(np.linalg.norm(multipliers(np.exp(log_alpha)) * errors)) - abs(self._coef)

        lowest, usual = np.log(1e-15), multipliers(ALPHA)
        pvalue = 1e-15 if excess(lowest) < 0 else float(np.exp(scipy.optimize.brentq(excess, lowest, 0)))
        margin = float(np.linalg.norm(usual * errors))
        self.methods.answers["Hansen, summed"] = Answer(
            float(np.linalg.norm(errors)), np.nan, pvalue, self._coef - margin, self._coef + margin
        )
        self._margins["Hansen, summed"] = lambda s: np.sqrt(usual[0] ** 2 * s[1, 0] + usual[1] ** 2 * s[1, 1])
        self.methods.notes.append("Hansen, summed: the squared margin is the sum of the two one-way squared margins.")

    def add_worst_case(self) -> None:
        distributions = [WorstCaseDistribution.of(one) for one in self._one_way]
        errors = [one.jackknife_se for one in self._one_way]
        error = float(np.sqrt(np.nansum(np.square(errors)))) or np.nan
        found = [worst_case_test(distribution, self._coef / error, np.inf, 1 - ALPHA) for distribution in distributions]
        critical = max(one.critical_value for one in found)
        pvalue = max(one.pvalue for one in found)
        name, margin = "worst case, summed", critical * error
        self.methods.answers[name] = Answer(error, np.nan, pvalue, self._coef - margin, self._coef + margin)
        self._margins[name] = lambda s: critical * np.sqrt(s[1, 0] + s[1, 1])
        self.methods.notes.append(
            f"{name}: the two jackknife variances are added, under the stricter one-way worst case."
        )

    def rejects(self, permuted: Permuted, name: str) -> Array:
        """Under placebo treatments."""
        assert isinstance(permuted, PermutedMultiway)
        squares = {(exponent, at): permuted.parts[at].squares(exponent) for exponent, at in self._weights}
        return np.abs(permuted.estimate) > self._margins[name](squares)

    def _disturbances(self, rng: np.random.Generator, reps: int) -> Iterator[tuple[Array, float]]:
        """By model: rows × replications, and the estimate's true standard error."""
        a, noise = self._a, rng.standard_normal((len(self._a), reps))
        draws = [rng.standard_normal((factor.size, reps))[factor.codes] for factor in self._factors[:2]]
        for model in self.models:
            errors = noise * np.reshape(model.noise, (-1, 1))
            variance = ((a * model.noise) ** 2).sum()
            for spread, units, factor, drawn in zip(model.shocks, self._units, self._factors, draws, strict=False):
                loading = (
                    spread * a * np.sqrt(units.sizes / np.maximum(units.partial_leverage, NO_LEVERAGE))[factor.codes]
                )
                if loading.any():
                    errors += loading[:, None] * drawn
                    variance += (np.bincount(factor.codes, a * loading) ** 2).sum()
            yield errors, float(np.sqrt(variance))

    def rates(self, reps: int | None) -> Rates:
        """From a stream of its own, so that the recommendation does not depend on the seed."""
        rates = Rates(reps=reps or int(np.clip(_AFFORDABLE_CELLS / len(self._a), 200, 10_000)))

        def run(batch: slice) -> Array:
            totals = np.zeros((len(self._margins), 3, len(self.models)))
            for column, (errors, se) in enumerate(
                self._disturbances(generator(0, 3, batch.start), batch.stop - batch.start)
            ):
                estimates = self._a @ errors
                self._local.residualise(errors)
                squares = {
                    key: (
                        group_sums((errors, weights), self._factors[key[1]].codes, self._factors[key[1]].size) ** 2
                    ).sum(axis=0)
                    for key, weights in self._weights.items()
                }
                for row, rule in enumerate(self._margins.values()):
                    margin = rule(squares)
                    found = np.abs(estimates) > margin, np.abs(estimates + ALTERNATIVE * se) > margin, margin / se
                    totals[row, :, column] = np.sum(found, axis=1)
            return totals

        work = batches(rates.reps, min(max(_CELLS // len(self._a), 8), 500))
        means = add_up(tracked(stream(run, work), len(work), "Audit")) / rates.reps
        for name, (size, power, width) in zip(self._margins, means, strict=True):
            rates.add_simulated(name, size, power)
            rates.width[name] = width
        return rates
