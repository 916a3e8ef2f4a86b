"""Rejection rates under a true null, and power, for every method and error model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy

from panelwise.absorb.basis import dummy_basis
from panelwise.estimate.cluster_blocks import RowBlocks
from panelwise.estimate.in_memory import in_memory
from panelwise.inference.audit.by_rows import RowSimulator
from panelwise.inference.audit.by_sums import ClusterSimulator, UnclusteredSimulator
from panelwise.inference.audit.methods import UNCLUSTERED_WILD_ROWS, Methods, ScoreRule
from panelwise.inference.audit.models import ALPHA, ALTERNATIVE, FEWEST_EXPLICIT, AuditDesign, Simulator
from panelwise.inference.audit.wild_test import WildTest
from panelwise.inference.bootstrap.wild import advised_weights
from panelwise.inference.exact.quadratic import JointLaw
from panelwise.inference.exact.scores import MOST_FOLLOWED, follow, has_sums
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import add_up, stream

EXACT_ROWS = 2_000
_FOLLOWED_CELLS = 2e7
_POWER_DRAWS = 4_000
_MANY_ROWS = 50_000


@dataclass
class Rates:
    """By method, with an entry for each error model."""

    size: dict[str, Array] = field(default_factory=dict)
    size_error: dict[str, Array] = field(default_factory=dict)
    power: dict[str, Array] = field(default_factory=dict)
    width: dict[str, Array] = field(default_factory=dict)
    """The mean half-width of the interval, in true standard errors, for the methods that may be recommended."""
    reps: int = 0
    approximations: list[str] = field(default_factory=list)

    def add_simulated(self, name: str, size: Array, power: Array, inflation: float = 1.0) -> None:
        rate = np.clip(size, 1 / self.reps, 1 - 1 / self.reps)
        self.size[name], self.power[name] = size, power
        self.size_error[name] = np.sqrt(rate * (1 - rate) / self.reps * inflation)


class ExactRates:
    """For the methods whose variance is a sum of squared scores. Only their power is simulated."""

    def __init__(self, design: AuditDesign, rates: Rates, seed: int) -> None:
        most = design.worth_following(MOST_FOLLOWED)
        if not has_sums(design) and (not design.cluster or len(design.sizes) > 64):
            most = min(most, max(int(_FOLLOWED_CELLS / design.regression.nobs), FEWEST_EXPLICIT))
        self._design, self._rates, self._seed = design, rates, seed
        self._scores = follow(design, design.influence, most)
        self._laws: dict[float, list[tuple[JointLaw, Array]]] = {}
        if self._scores.n_pooled:
            rates.approximations.append(
                f"The computed rates are approximate: all but the {len(self._scores.followed)} most influential "
                f"{design.noun} are pooled."
            )

    def _laws_for(self, power: float) -> list[tuple[JointLaw, Array]]:
        """By model: the law, and squared t statistics under the alternative."""
        if power not in self._laws:
            self._laws[power] = []
            for model in self._design.models:
                law = self._scores.law(power, model.noise, self._design.shock_variances(model))
                errors, squares = law.draw(generator(self._seed, 2), _POWER_DRAWS)
                estimates = errors + ALTERNATIVE * np.sqrt(law.covariance[0, 0])
                self._laws[power].append((law, estimates**2 / np.maximum(squares, 1e-300)))
        return self._laws[power]

    def jackknife_critical_value(self, rate: float) -> float:
        """The least at which the jackknife's t rejects no more than `rate` under every model."""
        critical = 1.0
        for law, _ in self._laws_for(1):
            if law.rejection_rate(1e4) > rate:
                return np.inf
            if law.rejection_rate(critical) > rate:
                critical = scipy.optimize.brentq(
                    lambda c, law=law: law.rejection_rate(c) - rate, critical, 1e4, rtol=1e-6
                )
        return critical

    def add(self, rules: Mapping[str, ScoreRule]) -> None:
        rates = self._rates
        for name, (power, critical) in rules.items():
            if name not in rates.size:
                laws = self._laws_for(power)
                rates.size[name] = np.array([law.rejection_rate(critical) for law, _ in laws])
                rates.size_error[name] = np.zeros(len(laws))
                rates.power[name] = np.array([np.mean(squared_t > critical**2) for _, squared_t in laws])
                rates.width[name] = critical * np.array([max(law.mean_root(), 1e-300) for law, _ in laws])


def _blocks_of_slopes(design: AuditDesign) -> RowBlocks | None:
    """Where the levels that are not nested are few beside the rows, and no cluster has much of any."""
    assert design.cluster is not None
    local = in_memory(design.regression, "An audit of this design")
    census = design.regression.census()
    free = sum(census.levels[effect] for effect in census.split_by_nesting(design.cluster)[1]) + sum(census.slopes)
    if 50 * free > len(local.values) or 50 * design.sizes.max() > design.sizes.sum():
        return None
    return RowBlocks(dummy_basis([], [], local.weights, len(local.values)), local.values, local.factor(design.cluster))


def _simulator(design: AuditDesign, methods: Methods) -> tuple[Simulator, int]:
    """The simulator for this design, and the replications that it can afford."""
    regression, names = design.regression, methods.answers.keys()
    blocks = regression.blocks(design.cluster) if design.cluster else None
    affordable = 2_000 if len(design.sizes) <= 64 else 1_000
    if design.cluster is None and regression.nobs > UNCLUSTERED_WILD_ROWS:
        return UnclusteredSimulator(design, names), 20_000
    if blocks is not None and (regression.nobs > EXACT_ROWS or not isinstance(blocks, RowBlocks)):
        return ClusterSimulator(design, blocks, names), affordable if blocks.width <= 200 else 500
    if design.cluster and regression.nobs > _MANY_ROWS and (of_slopes := _blocks_of_slopes(design)):
        simulator = ClusterSimulator(design, of_slopes, names)
        simulator.approximations.append("They also leave out the effects' small part in each cluster's leverage.")
        return simulator, affordable
    return RowSimulator(design, names), affordable if regression.nobs <= 20_000 else 400


def simulate(design: AuditDesign, methods: Methods, rates: Rates, reps: int | None, seed: int) -> None:
    """Add the rates of the methods that read the rows, and of the wild bootstrap."""
    simulator, affordable = _simulator(design, methods)
    names = [*methods.row_rules, *["wild"] * ("wild" in methods.answers)]
    effects = [ALTERNATIVE * np.sqrt(design.estimate_variances(model).sum()) for model in design.models]

    def run(batch: slice) -> tuple[Array, float]:
        rng, wild, shared = generator(seed, 1, batch.start), None, 0.0
        rejected = np.zeros((len(names), 2, len(effects)))
        for column, sample in enumerate(simulator(rng, batch.stop - batch.start)):
            distances = np.array([sample.errors, sample.errors + effects[column]])
            for row, (variance, critical) in enumerate(methods.row_rules.values()):
                rejected[row, :, column] = (distances**2 > critical**2 * variance(sample.squares)).sum(axis=1)
            if sample.wild is not None:
                wild = wild or WildTest(rng, sample.wild, advised_weights(len(design.sizes)))
                rejected[-1, :, column] = [wild.rejects(sample.wild, distance, ALPHA).sum() for distance in distances]
                shared = wild.is_random * len(sample.errors) ** 2 / wild.draws
        return rejected, shared

    rates.reps = reps or affordable
    work = batches(rates.reps, simulator.batch)
    rejected, shared = add_up(tracked(stream(run, work), len(work), "Audit"))
    for name, (size, power) in zip(names, rejected / rates.reps, strict=True):
        # Samples that share bootstrap draws err together.
        rates.add_simulated(name, size, power, 1 + shared / rates.reps * (name == "wild"))
    rates.approximations += simulator.approximations
