"""The largest chance that the jackknife's t exceeds c, over the units' variances.

With shocks z of variances s, P(|t| > c) = P(z'(11' - c²T'T)z > 0). The matrix S^½(11' - c²T'T)S^½ has one positive
eigenvalue, which gives P, and ∂λ_i/∂log s_g = λ_i v_gi² gives its gradient. This joins the exact distribution of
Meiselman (2021) to the size control of Pötscher and Preinerstorfer (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from panelwise.absorb.dense import eigenpairs
from panelwise.inference.exact.quadratic import log_tail, tail
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.runtime.jit import Array

_WIDEST_RATIO = 1e12
"""Stands for any variances."""
_IMPOSSIBLE = -1e4
_LEADERS = 7
_FIRST_STEPS = 15


class Pattern(NamedTuple):
    """Variances s = base × ratio^place, with each place between 0 and 1."""

    base: Array
    place: Array
    log_p: float = _IMPOSSIBLE


@dataclass(frozen=True, eq=False)
class WorstCaseDistribution:
    """Where units are approximated, they come last, as one unit with one variance."""

    reach: Array
    """T'T."""
    bases: Sequence[Array]
    treated: Array | None
    approximated_dof: float | None
    n_approximated: int

    @classmethod
    def of(cls, estimate: LinearEstimate) -> "WorstCaseDistribution":
        """The families: independent rows; a shock to the whole cluster; disturbances no smaller where weights are
        larger.
        """
        units = estimate.units
        factors = [1.0, units.sizes if units.cluster else None, units.mean_weights]
        families = [units.partial_leverage * factor for factor in factors if factor is not None]
        families = [family / family.sum() for family in families]
        scores = estimate.score_model(np.max(families, axis=0))
        size = len(scores.exact) + bool(scores.n_approximated)
        parts = [scores.split(family) for family in families]
        bases = [np.append(exact, approximated)[:size] for exact, approximated, _ in parts]
        distinct = [base for at, base in enumerate(bases) if not any(np.allclose(base, b, atol=0) for b in bases[:at])]
        transfer = scores.transfer(1)[:, :size]
        treated = None if units.treated is None else np.append(units.treated[scores.exact], False)[:size]
        approximated_dof = min(dof for _, _, dof in parts) if scores.n_approximated else None
        return cls(transfer.T @ transfer, distinct, treated, approximated_dof, scores.n_approximated)

    @cached_property
    def has_unseen_unit(self) -> bool:
        """Whether some unit's shock moves the estimate and no score, as a lone treated cluster's does."""
        return bool((self.reach.diagonal()[: len(self.reach) - bool(self.n_approximated)] < 1e-12).any())

    def _log_p(self, c: float, variances: Array) -> tuple[float, Array]:
        """log P, and its gradient in log s."""
        s = variances / variances.sum()
        values, vectors = eigenpairs(np.sqrt(np.outer(s, s)) * (1 - c**2 * self.reach))
        if (top := values[-1]) <= 1e-15 * abs(values[0]):
            return _IMPOSSIBLE, np.zeros(len(s))
        # The top eigenvalue's place goes to the approximated units.
        eta, multiplicity = np.maximum(-values, 0) / top, np.ones(len(s))
        eta[-1], multiplicity[-1] = (
            (c**2 * s[-1] / self.approximated_dof / top, self.approximated_dof) if self.approximated_dof else (0, 0)
        )
        log_p, slope = log_tail(eta, multiplicity)
        pull = slope * eta
        of_remainder, pull[-1] = pull[-1], -pull.sum()
        gradient = vectors**2 @ pull
        gradient[-1] += of_remainder
        return log_p, gradient

    def _chances_among(self, c: float, sets: Array) -> Array:
        """P where only the units of each set have any variance, and their shocks move the scores alike."""
        root = np.maximum(self.reach.diagonal()[sets], 1e-6) ** -0.5
        values = np.linalg.eigvalsh(
            root[:, :, None] * root[:, None] * (1 - c**2 * self.reach[sets[:, :, None], sets[:, None]])
        )
        top = np.maximum(values[:, -1:], 1e-15 * np.abs(values[:, :1]) + 1e-300)
        return tail(np.maximum(-values[:, :-1], 0) / top, np.ones(values[:, :-1].shape))

    def _climb(self, c: float, ratio: float, start: Pattern, steps: int = 150) -> Pattern:
        span = np.log(min(ratio, _WIDEST_RATIO))
        if not span:
            return start._replace(log_p=self._log_p(c, start.base)[0])

        # In the standard deviations, and not their logarithms, a unit that has become quiet can come back.
        def loss(spread: Array) -> tuple[float, Array]:
            log_p, gradient = self._log_p(c, start.base * spread**2)
            return -log_p, -2 * gradient / spread

        options = {"ftol": 1e-9, "gtol": 1e-7, "maxiter": steps, "maxcor": 20}
        bounds = scipy.optimize.Bounds(np.exp(-span / 2), 1)
        first = np.exp((start.place - 1) * span / 2)
        found = scipy.optimize.minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return Pattern(start.base, np.clip(1 + 2 * np.log(found.x) / span, 0, 1), -float(found.fun))

    def _leading_sets(self, c: float, base: Array) -> list[Array]:
        """For a small c the maximum often sits on two or three units. The best such sets, as flags."""
        n = len(base) - bool(self.n_approximated)
        by_reach = np.argsort(self.reach.diagonal()[:n])
        leaders = {*np.argsort(-base[:n])[: _LEADERS - 3], *by_reach[:3], *by_reach[-2:], *by_reach[n // 2 :][:1]}
        choices = [np.array(list(combinations(sorted(leaders), size))) for size in (2, 3) if size <= len(leaders)]
        best = [sets[self._chances_among(c, sets).argmax()] for sets in choices]
        return [np.isin(np.arange(len(base)), among) for among in best]

    def _starts(self, c: float, ratio: float) -> list[Pattern]:
        starts = []
        for base in self.bases if np.isfinite(ratio) else [np.ones(len(self.reach))]:
            partial_leverage = base if np.isfinite(ratio) else self.bases[0]
            rank = np.argsort(np.argsort(-partial_leverage))
            high = [rank >= 0, rank < 1, *([] if self.treated is None else [self.treated, ~self.treated])]
            high += self._leading_sets(c, partial_leverage) if c < 3 or self.treated is None else []
            # Far apart, but not so far that the gradient of the low ones has vanished.
            gap = min(np.log(30 * len(base)) / max(np.log(min(ratio, _WIDEST_RATIO)), 1e-9), 1)
            starts += [Pattern(base, 1 - gap * ~flags) for flags in high]
            if np.isinf(ratio):
                starts.append(
                    Pattern(
                        base,
                        np.clip(1 + np.log(partial_leverage / partial_leverage.max()) / np.log(_WIDEST_RATIO), 0, 1),
                    )
                )
        return starts

    def worst(self, c: float, ratio: float, known: Sequence[Pattern] = ()) -> Pattern:
        """A short climb from every start, and a long one from the three that got highest."""
        found = [self._climb(c, ratio, start, _FIRST_STEPS) for start in [*known, *self._starts(c, ratio)]]
        highest = sorted(found, key=lambda pattern: pattern.log_p)[-3:]
        return max((self._climb(c, ratio, start) for start in highest), key=lambda pattern: pattern.log_p)

    def pvalue(self, t: float, ratio: float, known: Sequence[Pattern] = ()) -> float:
        if t == 0 or (np.isinf(ratio) and self.has_unseen_unit):
            return 1.0
        return min(float(np.exp(self.worst(abs(t), ratio, known).log_p)), 1.0)

    def _quantile(self, alpha: float, ratio: float, pattern: Pattern, guess: float) -> float:
        variances = pattern.base * min(ratio, _WIDEST_RATIO) ** pattern.place

        def excess(log_c: float) -> float:
            return self._log_p(np.exp(log_c), variances)[0] - np.log(alpha)

        low, high = np.log(guess) - 0.01, np.log(guess) + 0.1
        while excess(low) < 0:
            low, high = low - 1, low
        while excess(high) > 0 and high < 20:
            low, high = high, high + 1
        return float(np.exp(scipy.optimize.brentq(excess, low, high, xtol=1e-8))) if high < 20 else np.inf

    def critical_value(self, alpha: float, ratio: float, known: Sequence[Pattern] = ()) -> tuple[float, list[Pattern]]:
        """The c at which the largest chance is α, and the variances that give it.

        Any pattern's own quantile is a lower bound, so the search alternates between the two until neither moves.
        """
        if np.isinf(ratio) and self.has_unseen_unit:
            return np.inf, []
        c = self._quantile(alpha, 1, Pattern(self.bases[0], np.zeros(len(self.reach))), 2.0)
        for start in known if np.isfinite(c) else ():  # A search near the answer need not be repeated.
            c = max(c, self._quantile(alpha, ratio, self._climb(c, ratio, start), c))
        if np.isinf(c):
            return c, []
        pattern = self.worst(c, ratio, known)
        for _ in range(10):
            searched_at = c
            for _ in range(20):
                previous, c = c, self._quantile(alpha, ratio, pattern, c)
                if np.isinf(c) or c <= previous * (1 + 1e-6):
                    break
                pattern = self._climb(c, ratio, pattern)
            if np.isinf(c) or c <= searched_at * 1.01:
                break
            pattern = self.worst(c, ratio, [pattern])
        return c, [pattern]

    def least_whole_ratio(self, c: float, alpha: float, low: int, high: int) -> tuple[int, Pattern]:
        """The least ratio in this range at which the largest chance of |t| > c reaches α, and its variances."""
        if (pattern := self.worst(c, low)).log_p >= np.log(alpha):
            return low, pattern
        too_low = low
        while True:
            # Any pattern that reaches α bounds the answer from above. A full search then checks the ratio below.
            enough = high
            while enough - too_low > 1:
                middle = int(np.clip(np.sqrt(too_low * enough), too_low + 1, min(enough - 1, 2 * too_low)))
                pattern = self._climb(c, middle, pattern)
                too_low, enough = (too_low, middle) if pattern.log_p >= np.log(alpha) else (middle, enough)
            if too_low == low or (pattern := self.worst(c, too_low, [pattern])).log_p < np.log(alpha):
                return enough, pattern
            too_low, high = low, too_low

    def breakdown_ratio(self, t: float, alpha: float) -> float:
        """The largest ratio of variances at which |t| is still significant: 0 if at none, inf if at all."""
        if self.pvalue(t, 1) > alpha:
            return 0.0
        if self.pvalue(t, np.inf) <= alpha:
            return np.inf
        ratio, pattern = 4.0, self.worst(abs(t), 4)
        for _ in range(3):
            searched_at = ratio

            def excess(log_ratio: float, start: Pattern = pattern) -> float:
                return self._climb(abs(t), np.exp(log_ratio), start).log_p - np.log(alpha)

            if excess(np.log(_WIDEST_RATIO)) <= 0:
                ratio = 1e4 * searched_at
            else:
                ratio = float(np.exp(scipy.optimize.brentq(excess, 0, np.log(_WIDEST_RATIO), xtol=1e-5)))
            pattern = self.worst(abs(t), ratio, [pattern])
            if abs(pattern.log_p - np.log(alpha)) < 1e-3:
                break
        return ratio
